"""From an analyst's file to a table and a report."""

import argparse
import dataclasses
import difflib
import os
import re
from typing import Any

import numpy as np
import pandas as pd

from standardization._checks import SuspectDataWarning
from standardization._command.files import Extract, Request, read_extract
from standardization._command.files.request import split
from standardization._command.files.spelling import fold
from standardization._command.terminal import Terminal
from standardization._direct import direct
from standardization._indirect import indirect
from standardization._report.findings import AnyProfile, Comparison, Findings
from standardization._report.over_time import Monitoring
from standardization._report.page import as_html
from standardization._report.saving import write_whole
from standardization._report.text import as_text
from superlearn import cross_fit

_FIT_FLAGS = "missing learners cluster weights trials frequency exposure time horizon groups"
_FIT_FLAGS += " within period expected"
_TABLE_FLAGS = "level min_volume overdispersion fdr suppress"
_WORDING_FLAGS = "highlight outcome_name provider_name patient_name time_unit"
_SENSITIVITY_FLAGS = "outcome_share provider_share"
_SLOW_BYTES = 20_000_000  # a smaller file is read before anyone could wonder


def run(flags: argparse.Namespace, command: str, terminal: Terminal) -> None:
    _check_learners(flags.learners)
    extract = _read(flags, terminal)
    if flags.highlight is not None:
        flags.highlight = _provider_named(flags.highlight, extract.data[flags.provider])
    terminal.hand_over(hide_numbers=bool(flags.suppress), countless=SuspectDataWarning)
    if flags.expected is None:
        terminal.tell(f"Fitting the models (learners: {' '.join(flags.learners)})")
    profile = _profile(extract, flags)

    terminal.tell("Testing each provider")
    options = _given(flags, _TABLE_FLAGS)
    measure: Comparison | None = "difference" if flags.difference else None
    extras = _given(flags, _WORDING_FLAGS) | _given(flags, _SENSITIVITY_FLAGS)
    findings = Findings(profile, measure, options | extras)
    monitoring = flags.monitor and Monitoring(findings, flags.monitor)
    table = findings.table
    if profile.periods:
        table = profile.table(**findings.options, suppress=flags.suppress)
    if findings.lacks_ratio and not flags.difference:
        terminal.tell(
            "Ratios have no meaning here, as the expected outcome may be zero or negative, so the "
            "difference is shown. Add --difference to have --csv write it in place of the ratio."
        )
        table = profile.table(**options)
    if monitoring:
        signals = monitoring.table.drop(columns="n").add_prefix("cusum_")
        table = table.join(signals.reindex(table.index.get_level_values(0)).set_axis(table.index))

    # Files come first, so that a reader who stops early, as `head` does, loses nothing.
    if flags.csv is not None:
        write_whole(flags.csv, _as_csv(table))
        terminal.tell(f"Wrote {flags.csv}")
    if flags.report is not None:
        terminal.tell("Drawing the report")
        page = as_html(findings, monitoring, title=flags.title, command=command, refit=flags.refit)
        write_whole(flags.report, page)
        terminal.tell(f"Wrote {flags.report}")
    terminal.show(as_text(findings, monitoring, title=flags.title))


def _check_learners(learners: list[str]) -> None:
    """With nothing to learn this returns at once, having checked the names."""
    nothing = np.zeros(4)
    cross_fit(nothing[:, None], nothing, target_type="binary", learners=learners, folds=2)


def _read(flags: argparse.Namespace, terminal: Terminal) -> Extract:
    if os.path.isfile(flags.file) and os.path.getsize(flags.file) > _SLOW_BYTES:
        terminal.tell(f"Reading {flags.file}")
    names = [field.name for field in dataclasses.fields(Request) if field.name in flags]
    extract = read_extract(flags.file, **{name: getattr(flags, name) for name in names})
    terminal.tell(extract.describe())
    return extract


def _provider_named(name: str, providers: pd.Series) -> str:
    labels = {fold(label): str(label) for label in providers.cat.categories}
    if fold(name) not in labels:
        close = difflib.get_close_matches(fold(name), labels, n=1)
        remedy = f"Did you mean {labels[close[0]]!r}?" if close else "Spell it as the file does."
        raise ValueError(f"--highlight: there is no provider {name!r}. {remedy}")
    return labels[fold(name)]


def _profile(extract: Extract, flags: argparse.Namespace) -> AnyProfile:
    data, options = extract.data, _given(flags, _FIT_FLAGS)
    if extract.censored is not None:
        options |= {"event": extract.event, "censored": extract.censored}
    elif extract.event not in (None, "1"):  # so that the results name the event as the file does
        codes = data[flags.outcome].fillna(-1).astype(np.int8)
        labels = pd.Index([f"not {extract.event}", extract.event])
        data[flags.outcome] = pd.Categorical.from_codes(codes, labels)
        options["event"] = extract.event
    if flags.baseline:
        periods = data[flags.period].cat.categories
        names = [
            part for text in flags.baseline for part in ([text] if text in periods else split(text))
        ]
        options["baseline"] = names
    if flags.no_balancing:
        options["balancing"] = False
    return (direct if flags.direct else indirect)(
        data,
        outcome=flags.outcome,
        provider=flags.provider,
        covariates=extract.covariates,
        n_jobs=flags.jobs,
        random_state=flags.seed,
        **options,
    )


def _given(flags: argparse.Namespace, names: str) -> dict[str, Any]:
    return {name: value for name in names.split() if (value := getattr(flags, name)) is not None}


def _as_csv(table: pd.DataFrame) -> str:
    # A spreadsheet runs a cell that starts with = + - or @, unless an apostrophe comes first.
    is_formula = re.compile(r"(?![+-]\d+(\.\d+)?\Z)\s*[=+\-@＝＋－＠]|[\t\r]").match

    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and is_formula(cell) else cell

    texts = {str(n): cells.map(guarded) for n, cells in table.items() if cells.dtype.kind == "O"}
    table = table.assign(**texts).rename(index=guarded)
    text = table.to_csv(
        index_label=["provider", "period"][: table.index.nlevels], lineterminator="\r\n"
    )
    return text if text.isascii() else f"\ufeff{text}"  # Excel needs the mark to see UTF-8
