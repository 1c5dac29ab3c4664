"""Whether a provider has changed, allowing for regression to the mean.

The plain test asks whether the last period and the earlier ones share one true value. It calls a
provider that was flagged by bad luck improved. The adjusted test, after Jones and Spiegelhalter,
sets the last period against what the earlier ones predict once they are shrunken. It calls a
provider that stays high worse. So a change needs both, and the p-value is the larger.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import tmle
from standardization._shrinkage.likelihoods import Likelihoods
from standardization._types import Floats
from standardization._verdicts.statuses import NO_HISTORY

Period = tuple[tmle.SaddlepointTest, Any, pd.DataFrame]  # and which of its levels have a verdict


def changes(periods: Sequence[Period], is_ratio: bool, level: float) -> pd.DataFrame:
    """Return a row for each provider of the last period. Only rows with a verdict take part."""
    *earlier, last = (table[table["flag"].notna()] for *_, table in periods)
    index = periods[-1][2].index
    everyone = pd.Index(list(dict.fromkeys(label for table in earlier for label in table.index)))
    both = last.index[last.index.isin(everyone)]
    names = ["earlier", "last", "estimate", "ci_low", "ci_high", "p_value", "flag"]
    found = pd.DataFrame(np.nan, index[:0], names).astype({"flag": object})
    if len(both):
        *each, now = Likelihoods.of([period[:2] for period in periods], is_ratio)
        pooled = np.zeros((len(everyone), len(now.grid)))
        precisions, totals = np.zeros((2, len(everyone)))
        for likelihoods, table in zip(each, earlier, strict=True):
            rows, weights = everyone.get_indexer(table.index), table["null_error"].to_numpy() ** -2
            pooled[rows] += likelihoods.logs
            precisions[rows] += weights
            totals[rows] += weights * table["estimate"].to_numpy()
        before, rows = Likelihoods.from_logs(now, pooled), everyone.get_indexer(both)
        predicted, now = before.posteriors()[rows], now.take(last.index.get_indexer(both))
        estimates = (totals / precisions)[rows], last["estimate"].loc[both].to_numpy()
        columns = _compared(before.take(rows), now, predicted, estimates, level)
        found = pd.DataFrame(dict(zip(names, [*estimates, *columns], strict=True)), both)
    status = periods[-1][2]["status"]
    has_none = periods[-1][2]["flag"].notna() & ~index.isin(both)
    return found.reindex(index).assign(status=status.mask(has_none, NO_HISTORY))


def _compared(
    before: Likelihoods,
    now: Likelihoods,
    predicted: Floats,
    estimates: tuple[Floats, Floats],
    level: float,
) -> list[Floats]:
    (y1, y2), z = estimates, stats.norm.isf((1 - level) / 2)
    deviance = 2 * (before.logs.max(1) + now.logs.max(1) - (before.logs + now.logs).max(1))
    below = np.sum(predicted * stats.norm.cdf(now.roots), axis=1)
    adjusted = 2 * np.where(y2 > y1, 1 - below, below)
    p_values = np.clip(np.maximum(stats.chi2.sf(deviance, 1), adjusted), 0, 1)

    # Each one's own limits give those of the contrast, by Zou and Donner's method.
    (l1, u1), (l2, u2) = before.limits(z, y1), now.limits(z, y2)
    with np.errstate(divide="ignore", invalid="ignore"):
        if now.is_logged:
            null, change = 1.0, y2 / y1
            low, high = _least_ratio(y2, l2, y1, u1), 1 / _least_ratio(y1, l1, y2, u2)
        else:
            null, change = 0.0, y2 - y1
            low, high = change - np.hypot(y2 - l2, u1 - y1), change + np.hypot(u2 - y2, y1 - l1)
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


def _least_ratio(top: Floats, its_low: Floats, bottom: Floats, its_high: Floats) -> Floats:
    """Solve (top − R bottom)² = (top − its low)² + R² (its high − bottom)² for the lower R."""
    product, c = top * bottom, its_low * (2 * top - its_low)
    root = np.sqrt(np.maximum(product**2 - c * its_high * (2 * bottom - its_high), 0))
    return np.nan_to_num(c / (product + root))
