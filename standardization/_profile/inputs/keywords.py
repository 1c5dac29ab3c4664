"""The keywords that say what kind of outcome the data hold, and the rules for combining them."""

from collections.abc import Iterable, Sequence
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.inputs.columns import require_column

# These are what a row can stand for.
PATIENTS = "patients"
TOTALS = "totals"
# This setting holds each covariate's values that stand for unknown, once they have been inferred.
UNKNOWN = "unknown"

DEFAULTS = {
    "time": None,
    "horizon": None,
    "censored": 0,
    "entry": None,
    "exposure": None,
    "trials": None,
    "frequency": None,
    "record": None,
    "dispersion": None,  # A risk model supplies this.
}
COMPARISONS = ("within", "period", "baseline", "expected", "separately")
# These say what the data mean, where that would otherwise be inferred.
DECLARATIONS = ("rows", "sum_rows", "na_values", "not_missing", "same_codes")
DECLARATIONS_OF_COMPARISONS = {"expected_unit": "expected", "period_order": "period"}
DEFAULTS |= dict.fromkeys([*COMPARISONS, *DECLARATIONS, *DECLARATIONS_OF_COMPARISONS, UNKNOWN])


def given(**keywords: Any) -> dict[str, Any]:
    """Return the keywords that are not at their defaults."""
    return {name: value for name, value in keywords.items() if _differs(value, DEFAULTS[name])}


def _differs(value: Any, default: Any) -> bool:
    return value is not None if default is None else np.ndim(value) > 0 or value != default


def as_columns(covariates: Any) -> list[str]:
    if not isinstance(covariates, Iterable):
        raise ValueError(f"covariates={covariates!r}: list the columns, or give [].")
    return [covariates] if isinstance(covariates, str) else list(covariates)


def check_keywords(options: dict[str, Any]) -> None:
    kinds = [f"{name}=" for name in ("time", "exposure", "trials") if name in options]
    if len(kinds) > 1:
        raise ValueError(
            f"{' and '.join(kinds)} cannot go together. Use time= for the risk by a horizon, "
            "exposure= for events over person-time, or trials= for events among patients."
        )
    if ("time" in options) != ("horizon" in options):
        raise ValueError(
            "time= and horizon= go together: the column of follow-up times, and the time by "
            "which the risk is wanted. For events over person-time, use exposure=."
        )
    if "censored" in options and "time" not in options:
        raise ValueError("censored= names a status, so it needs time= and horizon=.")
    if "entry" in options and "time" not in options:
        raise ValueError("entry= needs time= and horizon=. For a rate, count exposure= from entry.")
    horizon = options.get("horizon", 1)
    is_span = isinstance(horizon, timedelta | np.timedelta64)  # The engine checks these.
    if not (is_span or (isinstance(horizon, Real) and float(horizon) > 0)):
        raise ValueError(f"horizon={horizon!r}: give one positive time, such as 365.")
    if "trials" in options and options.get("event") is not None:
        raise ValueError("With trials= the outcome counts events, so leave out event=.")
    if kinds and options.get("outcome_type") is not None:
        raise ValueError(f"{kinds[0]} implies the outcome's type, so leave out outcome_type=.")
    _check_declarations(options)
    if options.get("population", "population") != "population":
        raise ValueError(
            "population= does not apply to a profile, which says how a provider does in the long "
            "run. Leave it out."
        )
    if options.get("randomized") is not None or options.get("blocks") is not None:
        raise ValueError(
            "randomized= and blocks= do not apply to a profile. To compare the arms of a trial, "
            "use tmle.estimate with tmle.Means."
        )
    if options.get("by") is not None:
        raise ValueError(
            "by= does not apply to a profile. Compare providers with their own group by "
            "indirect(within=...) or direct(groups=...), and over time by indirect(period=...). "
            "For models of their own for groups of patients, use indirect(separately=...)."
        )


def _check_declarations(options: dict[str, Any]) -> None:
    for keyword, needed in DECLARATIONS_OF_COMPARISONS.items():
        if keyword in options and not isinstance(options.get(needed), str | int):
            raise ValueError(f"{keyword}= describes a column, so name that with {needed}=.")
    rows = options.get("rows")
    if rows is not None and not (isinstance(rows, str) and rows in (PATIENTS, TOTALS)):
        raise ValueError(f"rows= takes {PATIENTS!r} or {TOTALS!r}, for what each row stands for.")
    counted = sorted(options.keys() & {"trials", "frequency"})
    if rows == PATIENTS and counted:
        raise ValueError(f"With {counted[0]}= a row stands for several patients. Leave out rows=.")
    has_size = "time" not in options and options.keys() & {"exposure", "expected"}
    if rows == TOTALS and not (counted or has_size):
        raise ValueError(
            "Rows of totals need their size. Name the column of patients with trials= or "
            "frequency=, of person-time with exposure=, or of expected counts with expected=."
        )


def check_columns(
    data: pd.DataFrame,
    outcome: str,
    provider: str,
    covariates: Sequence[str],
    options: dict[str, Any],
) -> None:
    """Each column that a keyword names must exist, and have no other role."""
    if pd.api.types.is_list_like(outcome) and not (isinstance(outcome, tuple) and outcome in data):
        raise ValueError(
            "outcome= takes the name of one column. For several outcomes, make a profile of each, "
            "and put them together by standardization.scorecard({name: profile, ...})."
        )
    roles = {outcome: "the outcome", provider: "the provider", options.get("weights"): "weights="}
    for role in ("time", "entry", "exposure", "trials", "frequency"):
        if role not in options:
            continue
        name = options[role]
        for required in [(name, role), (outcome, "outcome"), (provider, "provider")]:
            require_column(data, *required)
        # A rate may depend on the length of the spell.
        if name in roles or (name in covariates and role != "exposure"):
            other = roles.get(name, "a covariate")
            raise ValueError(f"{role}={name!r} is also {other}. Use it once only.")
        roles[name] = f"{role}="
    if (name := options.get("separately")) is not None:
        require_column(data, name, "separately")
        roles |= {options.get(role): f"{role}=" for role in ("period", "cluster", "record")}
        if name in roles:
            raise ValueError(
                f"separately={name!r} is also {roles[name]}. Name a column that groups the "
                "patients, such as their diagnosis group."
            )
