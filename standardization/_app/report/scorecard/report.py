"""One self-contained HTML page about a scorecard."""

from collections.abc import Hashable, Mapping
from typing import Any

from standardization._app.report.guide import how_to_read
from standardization._app.report.plots.panels import FUNNEL
from standardization._app.report.prose import Prose
from standardization._app.report.scorecard.cells import cells_by_provider
from standardization._app.report.scorecard.indicator import IndicatorFindings
from standardization._app.report.scorecard.overview import CARD_VERDICTS, JUDGEMENTS, Overview
from standardization._app.report.scorecard.plot import Grid
from standardization._app.report.scorecard.sentences import CardSentences
from standardization._app.report.settings import settings
from standardization._app.report.surroundings import Run, surroundings, with_small_counts
from standardization._app.report.templating import template


def card_as_html(
    overview: Overview, title: str | None, run: Run, links: Mapping[Hashable, str] | None
) -> str:
    counts = overview.overall.value_counts()
    cells = cells_by_provider(overview)
    page: str = template("scorecard.html", overview.shared, links).render(
        title=title or f"Scorecard by {overview.provider}",
        overview=overview,
        sentences=CardSentences(overview),
        tiles={v: counts.get(v, 0) for v in CARD_VERDICTS if v in counts or v in JUDGEMENTS},
        JUDGEMENTS=JUDGEMENTS,
        grid=Grid(overview).as_image(),
        cells=cells,
        indicators={name: _indicator(part) for name, part in overview.parts.items()},
        has_small_counts=not overview.suppress and _has_small_counts(overview),
        **surroundings(overview.shared, run, links),
    )
    return page


def _indicator(part: IndicatorFindings) -> dict[str, Any]:
    prose = Prose(part)
    funnels = [
        (each.group_name(each.group), FUNNEL.as_address(each))
        for each in part.by_group()
        if len(each.judged)
    ]
    covariates = [] if part.is_given else part.adjusted_for
    return {
        "findings": part,
        "prose": prose,
        "cautions": prose.cautions(),
        "funnels": funnels,
        "covariates": list(map(part.labels.column, covariates)),
        "guide": list(how_to_read(part)),
        "settings": settings(part),
    }


def _has_small_counts(overview: Overview) -> bool:
    return any(with_small_counts(part.profile) for part in overview.parts.values())
