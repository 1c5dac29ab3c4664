"""From a measure and its test to the table: interval, p-value, flag and funnel limits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from standardization._types import Floats
from standardization._verdicts.random_effects import overdispersion_variance, shrink
from standardization._verdicts.saddlepoint import Law, Test

OK = "ok"
NO_INTERVAL = "no interval from this estimator"
ZERO_ERROR = "standard error is zero"
NO_OUTCOMES = "no recorded outcome"
NO_RATIO = "expected may be zero or negative: use the difference"
NO_PEERS = "no other provider sees such patients"
NO_POSITIVITY = "positivity fails: use indirect"


@dataclass(frozen=True)
class Measure:
    """Estimates, with the law of a statistic that each is an increasing function of.

    `reference` is None for a measure that only describes. `extra` is a variance that an
    estimated reference adds. Where `from_statistic` would not do, `interval` converts a limit of
    the statistic, given its z, and `errors` gives the standard errors.
    `statuses` marks providers that can have no verdict.
    """

    estimates: Floats
    law: Law
    reference: float | None
    to_statistic: Callable[[Floats], Floats] = np.asarray
    from_statistic: Callable[[Floats], Floats] = np.asarray
    possible: tuple[Any, Any] = (-np.inf, np.inf)
    extra: Floats | float = 0.0
    interval: Callable[[Floats, float], Floats] | None = None
    errors: Floats | None = None
    statuses: dict[str, Any] = field(default_factory=dict)

    def std_errors(self, at: Floats) -> Floats:
        """Return the estimates' standard errors if the true values were `at`."""
        statistic = self.to_statistic(at)
        return np.asarray(np.sqrt(self.law(self.law.tilt_to(statistic))[2]) * self.slope(at))

    def limits(self, test: Test, z: float) -> list[Floats]:
        """Return the lower and upper confidence limits, within the possible range."""
        convert = self.interval or (lambda limit, _: self.from_statistic(limit))
        return [np.clip(convert(test.confidence_limit(s), s), *self.possible) for s in (z, -z)]

    def slope(self, at: Floats) -> Floats:
        statistic, step = self.to_statistic(at), self.law.spread / 100
        rise = self.from_statistic(statistic + step) - self.from_statistic(statistic - step)
        return np.asarray(np.abs(rise) / (2 * step))


def wald_measure(table: pd.DataFrame, reference: float | None) -> Measure:
    """The paper's method: a normal law with the influence function's variance."""
    estimates, errors = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    unknown = ~np.isfinite(errors)
    # With no events the error is zero, up to what targeting leaves.
    zero = errors <= 1e-6 * np.median(errors[~unknown]) if not unknown.all() else ~unknown
    statuses = {NO_INTERVAL: unknown, ZERO_ERROR: zero}
    law = Law(np.where(unknown | zero, 1.0, errors**2))
    centre = np.nan_to_num(estimates, posinf=0, neginf=0)  # far from zero, tilts lose precision
    maps = lambda value: value - centre, lambda statistic: statistic + centre
    return Measure(estimates, law, reference, *maps, statuses=statuses)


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
    check_level(level)
    if measure.reference is None and (fdr or overdispersion or shrinkage):
        raise ValueError("This measure is compared with nothing. Use 'ratio' or 'difference'.")
    statuses = measure.statuses | {f"fewer than {min_volume} patients": sizes < min_volume}
    status = np.select(list(map(np.asarray, statuses.values())), list(statuses), OK)
    judged = (status == OK) & (measure.reference is not None)

    estimates = np.where(np.isfinite(measure.estimates), measure.estimates, 0)
    null = estimates if measure.reference is None else np.full(len(sizes), measure.reference)
    law, null_errors = measure.law, measure.std_errors(null)
    if overdispersion and judged.any():
        between = overdispersion_variance((estimates - null)[judged], null_errors[judged] ** 2)
        law = law.widened(between / measure.slope(null) ** 2)
    # A one-step estimate can be impossible, which is no more evidence than the nearest possible.
    possible = np.clip(estimates, *measure.possible)
    statistics = measure.to_statistic(possible), measure.to_statistic(null)
    test = Test(law.widened(np.asarray(measure.extra)), *statistics)
    if not np.isfinite(test.z[judged]).all():
        raise ArithmeticError("The calibrated test has no solution here. Try inference='wald'.")
    p_values = np.where(judged, 2 * stats.norm.sf(np.abs(test.z)), np.nan)

    optional, alpha = {}, 1 - level
    if fdr and judged.any():
        optional["q_value"] = q_values = np.full(len(sizes), np.nan)
        q_values[judged] = stats.false_discovery_control(p_values[judged])
        # Benjamini and Hochberg's cut-off, so that intervals and limits agree with the flags.
        alpha *= max(np.sum(q_values <= alpha), 1) / judged.sum()
    if shrinkage:
        optional["shrunken"], optional["reliability"] = np.full((2, len(sizes)), np.nan)
        moved, reliability = shrink((estimates - null)[judged], null_errors[judged] ** 2)
        optional["shrunken"][judged] = null[judged] + moved
        optional["reliability"][judged] = reliability

    z = float(stats.norm.isf(alpha / 2))
    low, high = measure.limits(test, z)
    if np.any(measure.extra):
        # Doubt about the reference is no doubt about the provider's own value, so its interval
        # stretches only as far as is needed to agree with the flag.
        own_low, own_high = measure.limits(Test(law, *statistics), z)
        low = np.where(judged & (low <= null), np.minimum(own_low, null), np.maximum(own_low, low))
        high = np.where(
            judged & (high >= null), np.maximum(own_high, null), np.minimum(own_high, high)
        )
    flags = np.select([test.z > z, test.z < -z], ["higher", "lower"], "as expected")
    columns = {
        "n": sizes,
        "estimate": measure.estimates,
        "std_error": measure.std_errors(possible) if measure.errors is None else measure.errors,
        "ci_low": np.minimum(low, estimates),
        "ci_high": np.maximum(high, estimates),
        "p_value": p_values,
        "flag": pd.Series(flags, sizes.index).where(judged),
        "status": status,
    }
    if measure.reference is not None:
        columns |= {"reference": null, "null_error": np.where(judged, null_errors, np.nan)}
        for name, side in [("limit_low", -z), ("limit_high", z)]:
            columns[name] = np.where(
                judged, measure.from_statistic(test.control_limit(side)), np.nan
            )
    table = pd.DataFrame(columns | optional, sizes.index)
    for reason in statuses.keys() & {NO_INTERVAL, ZERO_ERROR, NO_OUTCOMES, NO_RATIO, NO_PEERS}:
        table.loc[statuses[reason], ["std_error", "ci_low", "ci_high"]] = np.nan
    table.loc[status == ZERO_ERROR, "std_error"] = 0.0
    return table
