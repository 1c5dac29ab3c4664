"""The sample: the user's table as independent units, with survey weights and clusters."""

import numpy as np
import pandas as pd
from pandas.api import types

from tmle._data.inputs import require_columns, require_complete, require_finite
from tmle._types import Floats, Integers


class Sample:
    """`weights` have mean 1. `clusters` codes each row's cluster, and is None without clusters."""

    def __init__(self, data: pd.DataFrame, weights: str | None, cluster: str | None) -> None:
        # A later edit of the user's table must not reach the fit. pandas 3 copies on write.
        self.data = data.copy(deep=int(pd.__version__.partition(".")[0]) < 3)
        self.size, self.cluster = len(data), cluster
        self.weights: Floats = np.ones(self.size)
        self.clusters: Integers | None = None
        named = [name for name in (weights, cluster) if name is not None]
        require_columns(data, named)
        for name in named:
            require_complete(data[name])
        if weights is not None:
            self.weights = _checked_weights(data[weights])
        if cluster is not None:
            self.clusters = data[cluster].factorize()[0]
        self.units = np.arange(self.size) if self.clusters is None else self.clusters
        self.count = int(np.count_nonzero(np.bincount(self.units, self.weights)))
        if self.count < 2:
            raise ValueError("A standard error needs at least two rows or clusters with weight.")

    def require_same(self, other: "Sample") -> None:
        """Influence functions add up, and predictions carry over, only row for row."""
        if self is other:
            return
        shared = self.data.columns.intersection(other.data.columns)
        if not (
            len(shared)
            and self.data[shared].equals(other.data[shared])
            and np.array_equal(self.weights, other.weights)
            and np.array_equal(self.units, other.units)
        ):
            raise ValueError("The fits differ in data, weights or cluster. Give both the same.")

    def design_effects(self, residuals: Floats, spreads: Floats, strata: Integers) -> Floats:
        """Return the factor by which clustering inflates the variance of each stratum's total.

        `residuals` are standardized, and `spreads` are the standard deviations of the terms that
        are totalled. One correlation serves all strata: few events cannot estimate their own.
        """
        count = int(strata.max()) + 1
        if self.clusters is None:
            return np.ones(count)
        cells, keys = pd.factorize(self.clusters * count + strata)

        def pairs(values: Floats) -> Floats:
            within = np.bincount(cells, values) ** 2 - np.bincount(cells, values**2)
            return np.bincount(keys % count, within, count).astype(float)

        counted = 1.0 * (spreads > 0)
        chance = pairs(counted).sum() * np.average(residuals**2, weights=counted)
        correlation = np.clip(pairs(residuals * counted).sum() / chance, 0, 1) if chance else 0
        variances = np.maximum(np.bincount(strata, spreads**2), 1e-300)
        return np.asarray(1 + correlation * np.maximum(pairs(spreads), 0) / variances)


def _checked_weights(column: pd.Series) -> Floats:
    if not types.is_numeric_dtype(column):
        raise ValueError(f"Weights {column.name!r} are not numeric. Convert them to numbers.")
    require_finite(column)
    weights = column.to_numpy(dtype=float)
    if (negative := int(np.sum(weights < 0))) or not weights.any():
        raise ValueError(
            f"Weights {column.name!r} have {negative} negative values and "
            f"{np.sum(weights > 0)} positive ones. Make none negative and some positive."
        )
    return np.asarray(weights / weights.mean())
