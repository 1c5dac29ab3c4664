"""From an extract and the flags to a profile."""

import argparse
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from standardization import RiskModel, direct, indirect
from standardization._app.command.declared import declarations, periods_named
from standardization._app.command.files import Extract
from standardization._app.command.held import with_the_models_codes
from standardization._app.report.findings import AnyProfile

_FIT_FLAGS = "missing learners cluster weights trials frequency exposure time horizon groups"
_FIT_FLAGS += " within period expected entry strata record repeats separately"


def profile_of(extract: Extract, flags: argparse.Namespace, model: RiskModel | None) -> AnyProfile:
    data, options = arguments_for(extract, flags, model)
    return (direct if flags.direct else indirect)(data, **options)


def arguments_for(
    extract: Extract, flags: argparse.Namespace, model: RiskModel | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the data and the keywords for `indirect` or `direct`."""
    data, options = rows_of(extract, flags, model)
    options |= given(flags, f"outcome provider {_FIT_FLAGS}")
    options |= {"covariates": extract.covariates, "n_jobs": flags.jobs, "random_state": flags.seed}
    options |= {} if model is None else {"expected": model}
    if flags.baseline:
        options["baseline"] = periods_named(flags.baseline, data[flags.period])
    options |= declarations(flags, extract)
    if not flags.balancing:
        options["balancing"] = False
    if flags.textbook:
        options["textbook"] = True
    return data, options


def rows_of(
    extract: Extract, flags: argparse.Namespace, model: RiskModel | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the data for a profile, and the options that say how to read its outcome."""
    data = extract.data if model is None else with_the_models_codes(extract, model)
    options: dict[str, Any] = {}
    if extract.censored is not None:
        options |= {"event": extract.event, "censored": extract.censored}
    elif extract.event not in (None, "1"):  # so that the results name the event as the file does
        codes = data[flags.outcome].fillna(-1).astype(np.int8)
        labels = pd.Index([f"not {extract.event}", extract.event])
        data[flags.outcome] = pd.Categorical.from_codes(codes, labels)
        options["event"] = extract.event
    return data, options


def providers_of(extracts: Iterable[Extract]) -> set[Any]:
    return {name for each in extracts for name in each.data[each.request.provider].unique()}


def given(flags: argparse.Namespace, names: str) -> dict[str, Any]:
    return {name: value for name in names.split() if (value := getattr(flags, name)) is not None}
