"""The command's side of a scorecard: what each indicator reads, and what is written of them all."""

import argparse
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from standardization._app.command.files.request import loosely, split
from standardization._app.command.outputs import paths_of
from standardization._app.command.settings_tables import COMPOSITE
from standardization._app.command.tables import as_csv
from standardization._app.command.terminal import Terminal
from standardization._app.report.pages.folder import links_to, write_folder
from standardization._app.report.saving import Content, write_together
from standardization._app.report.scorecard.overview import Overview
from standardization._app.report.scorecard.pages import CardPages
from standardization._app.report.scorecard.report import card_as_html
from standardization._app.report.surroundings import Run

# The columns in these roles are not known before care begins, or are no trait of a patient.
_RESULTS = ("outcome", "time", "entry", "trials", "exposure", "expected", "weights")


def settle_covariates(flags: argparse.Namespace) -> None:
    """Fit the shared --all-covariates and --categorical to each indicator."""
    indicators: Mapping[str, argparse.Namespace] = flags.by_indicator
    results = [getattr(own, role) for own in indicators.values() for role in _RESULTS]
    anyones = {name for own in indicators.values() for name in _columns(own.covariates)}
    for name, own in indicators.items():
        if own.all_covariates:
            own.exclude = list(dict.fromkeys([*own.exclude, *filter(None, results)]))
        elif "categorical" not in flags.indicators[name]:
            others = anyones - _columns(own.covariates)
            own.categorical = [
                part
                for text in own.categorical
                for part in ([text] if text in own.covariates else split(text))
                if loosely(part) not in others
            ]


def _columns(texts: list[str]) -> set[str]:
    return {loosely(part) for text in texts for part in split(text)}


def write_scorecard(
    overview: Overview, flags: argparse.Namespace, made_by: Run, terminal: Terminal
) -> None:
    """Make every output, and then replace the old ones together."""
    files: dict[Path, Content] = {}
    if flags.csv is not None:
        files[Path(flags.csv)] = as_csv(_long_table(overview), ["provider", "indicator"])
    if flags.report is not None:
        terminal.tell("Drawing the report")
        links = (
            None if flags.pages is None else links_to(overview.shared, flags.pages, flags.report)
        )
        files[Path(flags.report)] = card_as_html(overview, flags.title, made_by, links)
    if flags.pages is None:
        write_together(files)
    else:
        terminal.tell("Writing a page for each provider")
        breakdown = [part for text in flags.breakdown for part in _named(text, overview)]
        pages = CardPages(overview, flags.title, breakdown, flags.refit, rescale=flags.rescale)
        spared = [path for own in flags.by_indicator.values() for path in paths_of(own)]
        paths = write_folder(overview.shared, flags.pages, pages.page, pages.title, spared, files)
        terminal.tell(f"Wrote {len(paths):,} pages in {flags.pages}")
    for path in filter(None, [flags.csv, flags.report]):
        terminal.tell(f"Wrote {path}")


def _named(text: str, overview: Overview) -> list[str]:
    return [text] if text in overview.shared.profile.data else split(text)


def _long_table(overview: Overview) -> pd.DataFrame:
    """Return each provider's indicators and then its composite, with each `verdict` in words."""
    tables = {
        name: overview.table.xs(name, level="indicator").assign(
            higher_is_better=part.higher_is_better, verdict=overview.verdicts[name]
        )
        for name, part in overview.parts.items()
    }
    tables[COMPOSITE] = overview.composite.astype({"n": "Int64", "indicators": "Int64"}).assign(
        measure=COMPOSITE, higher_is_better=False, verdict=overview.overall
    )
    rows = pd.MultiIndex.from_product([overview.providers, list(tables)])
    return pd.concat(tables).swaplevel().reindex(rows)
