"""A scorecard's page for each provider: an overview, and then each indicator's own page."""

import os
import re
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path

from standardization._app.report.findings import HIDDEN
from standardization._app.report.fragility import Fragility
from standardization._app.report.pages.anonymity import AnonymousLabels
from standardization._app.report.pages.folder import write_folder
from standardization._app.report.pages.writing import Pages, paragraphs_of
from standardization._app.report.scorecard.cells import cells_by_provider
from standardization._app.report.scorecard.overview import LACKING, Overview
from standardization._app.report.scorecard.sentences import CardSentences
from standardization._app.report.templating import template


class CardPages:
    """Unless `refit` is True no model is fitted again, as that would be done for each indicator."""

    def __init__(
        self,
        overview: Overview,
        title: str | None,
        breakdown: Sequence[str] | None,
        refit: bool | None,
        *,
        rescale: bool,
    ) -> None:
        self._overview = overview
        self.title = title or "Scorecard"
        self._sentences = CardSentences(overview)
        self._guide = self._sentences.guide()
        self._cells = cells_by_provider(overview)
        columns = _checked(breakdown, overview)
        self._pages = {
            name: Pages(
                part,
                Fragility.of(part, bool(refit)),
                [column for column in columns if column in part.profile.data],
                title,
                rescale=rescale,
                template_name="scorecard_indicator.html",
                # One indicator's groups could be subtracted from another's.
                shows_groups=not part.suppress,
            )
            for name, part in overview.parts.items()
        }
        self._template = template("scorecard_provider.html", overview.shared)
        labels = AnonymousLabels(overview.shared)
        for name in filter(labels.spells_out, overview.names.values()):
            warnings.warn(
                f"The indicator {name!r} names a {overview.provider}, and is on every page. If "
                "that is not meant, rename it.",
                stacklevel=3,
            )

    def write(self, folder: str | os.PathLike[str]) -> dict[Hashable, Path]:
        return write_folder(self._overview.shared, folder, self.page, self.title)

    def page(self, label: Hashable) -> str:
        overview = self._overview
        cells = self._cells[label]
        sections = {
            name: _as_section(pages.page(label), place)
            for place, (name, pages) in enumerate(self._pages.items(), start=1)
            if cells[name].verdict not in (LACKING, HIDDEN)
        }
        page: str = self._template.render(
            title=self.title,
            label=label,
            overview=overview,
            sentences=self._sentences,
            cells=cells,
            sections=sections,
            guide=self._guide,
            paragraphs=paragraphs_of(overview.shared.paragraph),
        )
        return page


def _checked(breakdown: Sequence[str] | None, overview: Overview) -> list[str]:
    columns = [breakdown] if isinstance(breakdown, str) else list(breakdown or [])
    if columns and overview.suppress:
        raise ValueError(
            "A scorecard's pages have no breakdown under suppression, since one indicator's kinds "
            "of case could be subtracted from another's. Leave one of them out."
        )
    for column in columns:
        if not any(column in part.profile.data for part in overview.parts.values()):
            raise ValueError(f"No indicator's data have a column {column!r} for breakdown=.")
    return columns


def _as_section(html: str, place: int) -> str:
    """Give a part of a page anchors of its own, and put its headings a level down."""
    html = re.sub(r'(<\w+[^<>]* id="[^"]+)"', rf'\1-{place}"', html)
    return re.sub(r"<(/?)h2\b", r"<\1h3", html)
