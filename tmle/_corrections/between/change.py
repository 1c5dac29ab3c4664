"""Whether a level has changed over time, allowing for regression to the mean.

The plain test asks whether the last period and the earlier ones share one true value. It tends to
find a change in a level that was extreme only by chance. The adjusted test, after Jones and
Spiegelhalter, compares the last period with what the earlier ones predict after shrinkage. It tends
to find a change in a level that is truly extreme and stays so. A change is therefore reported only
if both tests find it, and the p-value is the larger of the two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from tmle._corrections.between.likelihoods import Likelihoods
from tmle._numerics.fieller import fieller_limit
from tmle._types import Booleans, Floats, Integers

COLUMNS = ["earlier", "last", "estimate", "ci_low", "ci_high", "p_value", "flag"]


class Period(NamedTuple):
    """One period's results, with an entry for each level.

    `units` identifies each level by the same number in all periods. `errors` are the standard
    errors at the null.
    """

    units: Integers
    estimates: Floats
    errors: Floats
    likelihoods: Likelihoods


def changes(earlier: Sequence[Period], last: Period, level: float) -> pd.DataFrame:
    """Return a row for each unit that is in the last period and in an earlier one."""
    everyone = pd.Index(pd.unique(np.concatenate([period.units for period in earlier])))
    logs = np.zeros((len(everyone), len(last.likelihoods.grid)))
    precisions, totals = np.zeros((2, len(everyone)))
    for period in earlier:
        rows = everyone.get_indexer(pd.Index(period.units))
        weights = period.errors**-2
        logs[rows] += period.likelihoods.logs
        precisions[rows] += weights
        totals[rows] += weights * period.estimates
    before = Likelihoods.from_logs(last.likelihoods, logs)

    now = np.flatnonzero(np.isin(last.units, everyone))
    then = everyone.get_indexer(pd.Index(last.units[now]))
    estimates = (totals / precisions)[then], last.estimates[now]
    predicted = before.posteriors()[then]
    columns = _compared(before.take(then), last.likelihoods.take(now), predicted, estimates, level)
    return pd.DataFrame(dict(zip(COLUMNS, [*estimates, *columns], strict=True)), last.units[now])


def _compared(
    before: Likelihoods,
    now: Likelihoods,
    predicted: Floats,
    estimates: tuple[Floats, Floats],
    level: float,
) -> list[Floats]:
    y1, y2 = estimates
    z = stats.norm.isf((1 - level) / 2)
    deviance = 2 * (before.logs.max(1) + now.logs.max(1) - (before.logs + now.logs).max(1))
    adjusted = _adjusted_p_values(now, predicted, y2 > y1)
    p_values = np.clip(np.maximum(stats.chi2.sf(deviance, 1), adjusted), 0, 1)

    # The limits of the two periods are combined into limits for the change, by Zou and Donner's
    # method.
    l1, u1 = before.limits(z, y1)
    l2, u2 = now.limits(z, y2)
    with np.errstate(divide="ignore", invalid="ignore"):
        if now.is_logged:
            null = 1.0
            change = y2 / y1
            low, high = _least_ratio(y2, l2, y1, u1), 1 / _least_ratio(y1, l1, y2, u2)
        else:
            null = 0.0
            change = y2 - y1
            low, high = change - np.hypot(y2 - l2, u1 - y1), change + np.hypot(u2 - y2, y1 - l1)
    # A change also needs limits that exclude the null. Otherwise the limits and the p-value are
    # both adjusted, if need be, to agree that there is none.
    is_changed = (p_values < 1 - level) & ((low > null) | (high < null))
    low, high = (
        np.where(is_changed, end, f(end, null)) for end, f in [(low, np.fmin), (high, np.fmax)]
    )
    flags = np.where(is_changed, np.where(y2 > y1, "higher", "lower"), "as expected")
    return [
        change,
        low,
        high,
        np.where(is_changed, p_values, np.maximum(p_values, 1 - level)),
        flags,
    ]


def _adjusted_p_values(now: Likelihoods, predicted: Floats, has_risen: Booleans) -> Floats:
    """Return twice the chance of so extreme a result, averaged over the earlier posterior.

    `predicted` is the posterior of each unit's true value, given the earlier periods.
    """
    below = np.sum(predicted * stats.norm.cdf(now.roots), axis=1)
    return np.asarray(2 * np.where(has_risen, 1 - below, below))


def _least_ratio(top: Floats, its_low: Floats, bottom: Floats, its_high: Floats) -> Floats:
    """Return the lower limit of the ratio R = top / bottom.

    It is the lower root of (top − R bottom)² = (top − its_low)² + R² (its_high − bottom)², where
    `its_low` is the lower limit of `top`, and `its_high` is the upper limit of `bottom`.
    """
    margins = (top - its_low) ** 2, 0.0, (its_high - bottom) ** 2
    return np.nan_to_num(fieller_limit(top, bottom, *margins, side=-1))
