"""From a measure and its test to the table: interval, p-value, flag and funnel limits."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from standardization._types import Floats
from standardization._verdicts.measure import Measure
from standardization._verdicts.random_effects import overdispersion_variance, shrink
from standardization._verdicts.saddlepoint import Test
from standardization._verdicts.statuses import (
    OK,
    WITHOUT_INTERVAL,
    ZERO_ERROR,
    is_caution,
    reason_of,
)


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level={level} must lie between 0 and 1, such as 0.95.")


def verdicts(
    measure: Measure,
    sizes: pd.Series,
    *,
    level: float,
    min_volume: int,
    fdr: bool,
    overdispersion: bool,
    shrinkage: bool,
) -> pd.DataFrame:
    """Return a row for each provider. One test gives its p-value, flag, interval and limits."""
    check_level(level)
    if measure.reference is None and (fdr or overdispersion or shrinkage):
        raise ValueError("This measure is compared with nothing. Use 'ratio' or 'difference'.")
    statuses = measure.statuses | {f"fewer than {min_volume} patients": sizes < min_volume}
    status = _first_status(statuses)
    judged = np.isin(status, [OK, *filter(is_caution, statuses)]) & (measure.reference is not None)

    estimates = np.where(np.isfinite(measure.estimates), measure.estimates, 0)
    null = estimates if measure.reference is None else np.full(len(sizes), measure.reference)
    law, null_errors, between = measure.law, measure.std_errors(null), 0.0
    if overdispersion and judged.any():
        between = overdispersion_variance((estimates - null)[judged], null_errors[judged] ** 2)
        law = law.widened(between / measure.slope(null) ** 2)
    # A one-step estimate can be impossible, which is no more evidence than the nearest possible.
    possible = np.clip(estimates, *measure.possible)
    statistics = measure.scale.statistic(possible), measure.scale.statistic(null)
    test = Test(law.widened(measure.reference_variance), *statistics)
    if not np.isfinite(test.z[judged]).all():
        raise ArithmeticError("The calibrated test has no solution here. Try inference='wald'.")
    p_values = np.where(judged, 2 * stats.norm.sf(np.abs(test.z)), np.nan)

    optional, alpha = {}, 1 - level
    if fdr and judged.any():
        optional["q_value"], alpha = _benjamini_hochberg(p_values, judged, alpha)
    if shrinkage:
        shrunk = shrink((estimates - null)[judged], null_errors[judged] ** 2)
        optional["shrunken"] = null + _among(judged, shrunk.deviations)
        optional["reliability"] = _among(judged, shrunk.reliabilities)

    z = float(stats.norm.isf(alpha / 2))
    low, high = measure.limits(test, z)
    if np.any(measure.reference_variance):
        # Doubt about the reference is no doubt about the provider's own value.
        own = measure.limits(Test(law, *statistics), z)
        low, high = _narrowed(low, high, *own, np.where(judged, null, estimates))
    variances = (null_errors**2 + between) * (measure.reference is not None)
    low, high = _narrowed(low, high, *measure.exact_limits(null, variances, alpha / 2), null)
    flags = np.select([test.z > z, test.z < -z], ["higher", "lower"], "as expected")
    fieller = measure.fieller
    columns = {
        "n": sizes,
        "estimate": measure.estimates,
        "std_error": measure.std_errors(possible) if fieller is None else fieller.std_errors,
        "ci_low": np.minimum(low, estimates),
        "ci_high": np.maximum(high, estimates),
        "p_value": p_values,
        "flag": pd.Series(flags, sizes.index).where(judged),
        "status": status,
    }
    if measure.reference is not None:
        columns |= {"reference": null, "null_error": np.where(judged, null_errors, np.nan)}
        for name, side in [("limit_low", -z), ("limit_high", z)]:
            columns[name] = np.where(judged, measure.scale.value(test.control_limit(side)), np.nan)
    table = pd.DataFrame(columns | optional, sizes.index)
    for reason, marked in statuses.items():
        if reason_of(reason) in WITHOUT_INTERVAL:
            table.loc[marked, ["std_error", "ci_low", "ci_high"]] = np.nan
    table.loc[status == ZERO_ERROR, "std_error"] = 0.0
    return table


def _narrowed(
    low: Floats, high: Floats, least: Floats, most: Floats, null: Floats
) -> tuple[Floats, Floats]:
    """Bring an interval within `least` and `most`, but never past a `null` that it holds."""
    least = np.where(low <= null, np.minimum(least, null), least)
    most = np.where(high >= null, np.maximum(most, null), most)
    return np.fmax(low, least), np.fmin(high, most)


def _first_status(statuses: dict[str, Any]) -> Any:
    """Return the first status that holds for each provider, taking cautions last."""
    reasons = sorted(statuses, key=is_caution)
    return np.select([np.asarray(statuses[reason]) for reason in reasons], reasons, OK)


def _benjamini_hochberg(p_values: Floats, judged: Any, alpha: float) -> tuple[Floats, float]:
    """Return the q-values, and the cut-off for p at which intervals agree with the flags."""
    q_values = stats.false_discovery_control(p_values[judged])
    return _among(judged, q_values), alpha * max(np.sum(q_values <= alpha), 1) / len(q_values)


def _among(judged: Any, values: Floats) -> Floats:
    """Spread the judged providers' values over all providers."""
    spread = np.full(len(judged), np.nan)
    spread[judged] = values
    return spread
