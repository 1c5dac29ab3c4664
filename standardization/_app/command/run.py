"""From an analyst's file to a table and a report."""

import argparse
import dataclasses
import difflib
import os
import textwrap
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from standardization import (
    IndirectProfile,
    RiskModel,
    SuspectDataWarning,
    load_model,
    scorecard,
)
from standardization._app.command.by_parts import ByParts, joined_patients
from standardization._app.command.disclosure import HiddenNames
from standardization._app.command.files import Extract, Request, read_extract, read_extracts
from standardization._app.command.files.formats import scratch_folder
from standardization._app.command.files.spelling import fold
from standardization._app.command.fitting import given, profile_of, providers_of, rows_of
from standardization._app.command.held import (
    read_as_the_model_does,
    revisions_as_text,
    with_revisions,
)
from standardization._app.command.outputs import paths_of
from standardization._app.command.scorecard import settle_covariates, write_scorecard
from standardization._app.command.settings import as_toml
from standardization._app.command.settings_tables import OF_THE_COMPOSITE
from standardization._app.command.tables import full_table
from standardization._app.command.terminal import Terminal
from standardization._app.command.writing import Results, write_outputs
from standardization._app.report.findings import AnyProfile, Comparison, Findings
from standardization._app.report.labels import Labels
from standardization._app.report.over_time import Monitoring
from standardization._app.report.scorecard.hidden import warn_of_hidden
from standardization._app.report.scorecard.overview import Overview
from standardization._app.report.scorecard.text import card_as_text
from standardization._app.report.surroundings import Run
from standardization._app.report.text import as_text
from superlearn import cross_fit, on_cluster, run_parts

_TABLE_FLAGS = "level min_volume overdispersion fdr suppress keep_verdicts"
_TABLE_FLAGS += " inference alarm_level shrinkage"
_WORDING_FLAGS = "highlight outcome_name provider_name patient_name time_unit per paragraph"
_SENSITIVITY_FLAGS = "outcome_share provider_share"


def run(flags: argparse.Namespace, command: str, terminal: Terminal) -> None:
    with ExitStack() as stack:
        if flags.scheduler is not None:
            stack.enter_context(on_cluster(flags.scheduler))
        if flags.indicators:
            _run_scorecard(flags, command, terminal)
        else:
            _run_one(flags, command, terminal, stack)


def _run_one(flags: argparse.Namespace, command: str, terminal: Terminal, stack: ExitStack) -> None:
    _check_learners(flags.learners)
    if flags.save_model is not None and "knn" in flags.learners:
        raise ValueError(
            "--save-model cannot store 'knn', which holds patients' rows. Leave it out."
        )
    made_by = _made_by(flags, [flags], command, terminal)
    if flags.suppress:
        terminal.hold_warnings()
    patients = None
    profile: AnyProfile
    if (by_parts := ByParts.of(flags, _request(flags), terminal)) is None:
        extract, profile = _fit(flags, terminal)
    else:
        extract = by_parts.pilot
        profile, patients = _fit_by_parts(by_parts, flags, terminal, stack)

    terminal.tell("Testing each provider")
    measure: Comparison | None = "difference" if flags.difference else None
    options = given(flags, f"{_TABLE_FLAGS} {_WORDING_FLAGS} {_SENSITIVITY_FLAGS}")
    findings = Findings(profile, measure, options | _from_file(extract, profile))
    monitoring = Monitoring(findings, flags.monitor, limit=flags.limit) if flags.monitor else None
    if findings.lacks_ratio and not flags.difference:
        terminal.tell(
            "Ratios have no meaning here, as the expected outcome may be zero or negative, so the "
            "difference is shown. Add --difference to have --csv write it in place of the ratio."
        )
    revisions = None
    if flags.revises is not None:
        revisions = profile.revisions(**given(flags, _TABLE_FLAGS) | findings.choice)
    table = None
    if flags.csv is not None:
        table = full_table(findings, monitoring, given(flags, _TABLE_FLAGS), measure)
        table = table if revisions is None else with_revisions(table, revisions)

    # Files come first, so that a reader who stops early, as `head` does, loses nothing.
    write_outputs(Results(extract, findings, monitoring, table, patients), flags, made_by, terminal)
    # Only this warning names hidden providers, since the analyst alone can follow up their flags.
    # It comes after the report, which repeats the warnings before it.
    terminal.hide(None, is_settled=True)
    findings.warn_of_hidden_flags()
    text = as_text(findings, monitoring, title=flags.title, rest=_rest(flags))
    terminal.show(text if revisions is None else f"{text}\n\n{revisions_as_text(revisions)}")


def _run_scorecard(flags: argparse.Namespace, command: str, terminal: Terminal) -> None:
    indicators: dict[str, argparse.Namespace] = flags.by_indicator
    made_by = _made_by(flags, indicators.values(), command, terminal)
    extracts, profiles = _fit_indicators(flags, terminal)

    terminal.tell("Testing each provider")
    keys = {name: OF_THE_COMPOSITE | own for name, own in flags.indicators.items()}
    card = scorecard(profiles, higher_is_better=[k for k in keys if keys[k]["higher_is_better"]])
    options = given(flags, f"{_TABLE_FLAGS} {_WORDING_FLAGS}")
    options |= {"measure": "difference"} if flags.difference else {}
    own_options = {
        name: given(indicators[name], "outcome_name patient_name time_unit per")
        | _from_file(each, profiles[name], warns=False)
        for name, each in extracts.items()
    }
    options["labels"] = flags.labels  # which may name an indicator
    overview = Overview(card, options, {k: keys[k]["weight"] for k in keys}, own_options)
    if flags.suppress:
        hidden = providers_of(extracts.values()) - overview.never_hidden
        terminal.hide(HiddenNames(flags.provider, hidden), is_settled=True)

    write_scorecard(overview, flags, made_by, terminal)
    terminal.hide(None, is_settled=True)
    warn_of_hidden(overview)
    terminal.show(card_as_text(overview, title=flags.title, rest=_rest(flags)))


def _fit_indicators(
    flags: argparse.Namespace, terminal: Terminal
) -> tuple[dict[str, Extract], dict[str, AnyProfile]]:
    """Read the file once, and profile the providers on each indicator."""
    indicators: dict[str, argparse.Namespace] = flags.by_indicator
    models = {}
    for name, own in indicators.items():
        with terminal.about(name):
            _check_learners(own.learners)
            if own.model is not None:
                models[name] = load_model(own.model)
                read_as_the_model_does(own, models[name])
    settle_covariates(flags)
    if flags.suppress:
        terminal.hold_warnings()
    requests = {name: _request(own) for name, own in indicators.items()}
    extracts = read_extracts(flags.file, requests)
    for name, extract in extracts.items():
        terminal.tell(f"{name}:\n{textwrap.indent(extract.describe(), '  ')}")
        if flags.where and not set(flags.where) <= set(indicators[name].where):
            terminal.tell(f"  Its own where takes the place of {' and '.join(flags.where)}")
        _refuse_settings_among_labels(flags, extract)
    providers = providers_of(extracts.values())
    _hand_over(flags, terminal, providers, providers)

    terminal.tell(f"Profiling {', '.join(indicators)}")
    calls = {
        f"For the indicator {name!r}": partial(_tested, extracts[name], own, models.get(name))
        for name, own in indicators.items()
    }
    sizes = [len(extract.data) for extract in extracts.values()]
    profiles = run_parts(calls, sizes, n_jobs=flags.jobs, label="Indicators done")
    return extracts, dict(zip(indicators, profiles, strict=True))


def _tested(extract: Extract, flags: argparse.Namespace, model: RiskModel | None) -> AnyProfile:
    """Return a profile that has made its first table, which is much of the work."""
    profile = profile_of(extract, flags, model)
    with suppress(ArithmeticError):  # The flags may ask for another test than the default.
        profile.table()
    return profile


def _made_by(
    flags: argparse.Namespace, each: Iterable[argparse.Namespace], command: str, terminal: Terminal
) -> Run:
    files = [path for own in each for path in paths_of(own)]
    files += [] if flags.pages is None else [flags.pages]
    return Run(command, as_toml(flags), terminal.warnings, files)


def _from_file(extract: Extract, profile: AnyProfile, *, warns: bool = True) -> dict[str, Any]:
    """Return the options of the findings that the reader has worked out."""
    wording = extract.wording
    labels = Labels(wording.labels, profile, wording.defaults, warns=warns)
    return {"labels": labels, "cohort": wording.cohort, "mergers": extract.mergers}


def _rest(flags: argparse.Namespace) -> str:
    holder = flags.csv or flags.report
    return f"Every row is in {holder}." if holder else "For every row, add --csv or --report."


def _fit(flags: argparse.Namespace, terminal: Terminal) -> tuple[Extract, AnyProfile]:
    """Read the file, and any that it revises, and profile the providers."""
    model = None if flags.model is None else load_model(flags.model)
    if model is not None:
        read_as_the_model_does(flags, model)
    extract = _read(flags.file, flags, terminal)
    original = extract
    if flags.revises is not None:
        terminal.tell(f"Reading the original, {flags.revises}")
        original = _read(flags.revises, flags, terminal)
    _refuse_settings_among_labels(flags, extract)
    providers = providers_of([extract, original])
    _hand_over(flags, terminal, providers_of([extract]), providers)

    if flags.expected is None and model is None:
        terminal.tell(f"Fitting the models (learners: {' '.join(flags.learners)})")
    profile = published = profile_of(original, flags, model)
    if original is not extract:
        terminal.tell("Scoring the corrected rows by those models")
        profile = published.revise(rows_of(extract, flags, model)[0])
    if flags.suppress:
        shown = _shown(profile, flags.suppress) & _shown(published, flags.suppress)
        terminal.hide(HiddenNames(flags.provider, providers - shown), is_settled=True)
    return extract, profile


def _fit_by_parts(
    by_parts: ByParts, flags: argparse.Namespace, terminal: Terminal, stack: ExitStack
) -> tuple[IndirectProfile, Path | None]:
    """Return the profile, and the draft of any --patients, which lasts as long as the `stack`."""
    _refuse_settings_among_labels(flags, by_parts.pilot)
    providers = providers_of([by_parts.partitions.census])
    _hand_over(flags, terminal, providers, providers)
    scratch = None
    if flags.patients is not None:
        scratch = scratch_folder(stack, Path(os.path.realpath(flags.patients)).parent)
    terminal.tell(f"Fitting the models (learners: {' '.join(flags.learners)})")
    profile = by_parts.profile(scratch)
    if flags.suppress:
        hidden = providers - _shown(profile, flags.suppress)
        terminal.hide(HiddenNames(flags.provider, hidden), is_settled=True)
    return profile, scratch and joined_patients(scratch)


def _hand_over(
    flags: argparse.Namespace, terminal: Terminal, current: set[Any], everyone: set[Any]
) -> None:
    """Find the provider to highlight, and prepare the terminal for the library's messages."""
    if flags.highlight is not None:
        flags.highlight = _provider_named(flags.highlight, current)
    if flags.suppress:
        terminal.hide(HiddenNames(flags.provider, everyone), is_settled=False)
    terminal.hand_over(hide_numbers=bool(flags.suppress), countless=SuspectDataWarning)


def _shown(profile: AnyProfile, suppress: int) -> set[Any]:
    """Return the providers that have a row in the table, and are hidden in no period."""
    listed = set(profile.counts.index.unique(0))
    for each in profile.periods.values() or [profile]:
        is_hidden = each.suppression(suppress).hides(each.counts)
        listed -= set(each.counts.index[is_hidden])
    return listed


def _refuse_settings_among_labels(flags: argparse.Namespace, extract: Extract) -> None:
    """In TOML every line below [labels] is a label, so a setting there would be lost."""
    for key in extract.wording.labels:
        if key.replace("-", "_") in flags and key not in extract.data:
            raise ValueError(
                f"In {flags.settings}, {key!r} is below [labels], but is no column. If it is a "
                "setting, move it above [labels]."
            )


def _check_learners(learners: list[str]) -> None:
    """Check the learners' names, by a fit to constant data that returns at once."""
    nothing = np.zeros(4)
    cross_fit(nothing[:, None], nothing, target_type="binary", learners=learners, folds=2)


def _read(path: str, flags: argparse.Namespace, terminal: Terminal) -> Extract:
    extract = read_extract(path, **_reading(flags))
    terminal.tell(extract.describe())
    return extract


def _request(flags: argparse.Namespace) -> Request:
    return Request(**_reading(flags))


def _reading(flags: argparse.Namespace) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(Request) if field.name in flags]
    return {name: getattr(flags, name) for name in names}


def _provider_named(name: str, providers: Iterable[Any]) -> str:
    labels = {fold(label): str(label) for label in providers}
    if fold(name) not in labels:
        close = difflib.get_close_matches(fold(name), labels, n=1)
        remedy = f"Did you mean {labels[close[0]]!r}?" if close else "Spell it as the file does."
        raise ValueError(f"--highlight: there is no provider {name!r}. {remedy}")
    return labels[fold(name)]
