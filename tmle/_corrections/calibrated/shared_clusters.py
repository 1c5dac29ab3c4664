"""The variance that is added when a cluster has rows in several fits, whose errors are summed.

A *cell* is one cluster's rows at one level in one fit. It has the total residual T = Σ c (Y − Q),
and the total modelled standard deviation S = Σ c σ. As within a fit, the rows of a cluster share
one correlation, which all levels help to estimate:

    ρ = Σ T T′ / Σ S S′,        clipped to [0, 1]

Both sums are over the ordered pairs of cells that have the same cluster and level, in different
fits. A level's variance gains ρ Σ S S′, over its own pairs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tmle._corrections.calibrated.adding import Mixture
from tmle._corrections.calibrated.rows import Rows
from tmle._numerics.guards import TINY
from tmle._types import Floats, Integers

_CELLS_AT_ONCE = 4_000_000  # More cells than this are paired a batch at a time, to save memory.


class ClusterTotals(NamedTuple):
    """Each cell's cluster, as a hash of its label, and its level, T and S."""

    clusters: Any
    levels: Integers
    residuals: Floats
    std_devs: Floats

    @classmethod
    def of(cls, rows: Rows, coefficients: Floats) -> "ClusterTotals | None":
        if (name := rows.sample.cluster) is None:
            return None
        codes, labels = rows.sample.data[name].factorize()
        # As text, a label has one hash whether a fit held it as a number or as a category.
        hashes = pd.util.hash_array(np.array([str(x).removesuffix(".0") for x in labels], object))
        count = len(rows.counts)
        cells, keys = pd.factorize(codes * count + rows.levels)
        totals = (
            np.bincount(cells, coefficients * each).astype(np.float32)
            for each in (rows.residuals, rows.std_devs)
        )
        return cls(hashes[keys // count], (keys % count).astype(np.int32), *totals)


def covariances(parts: Sequence[ClusterTotals], mixture: Mixture, sizes: Floats) -> Floats:
    """Return ρ Σ S S′ for each level of the sum. `sizes` are those levels' total weights."""
    of_residuals = np.zeros(mixture.count)
    of_std_devs = np.zeros(mixture.count)
    batches = sum(len(part.levels) for part in parts) // _CELLS_AT_ONCE + 1
    for batch in range(batches):
        cells = _joined(parts, mixture, batch, batches)
        codes, keys = pd.factorize(pd.factorize(cells.clusters)[0] * mixture.count + cells.levels)
        for total, values in [(of_residuals, cells.residuals), (of_std_devs, cells.std_devs)]:
            pairs = np.bincount(codes, values) ** 2 - np.bincount(codes, values**2)
            total += np.bincount(keys % mixture.count, pairs, mixture.count)
    # The sums are on the scale of means. As totals, each pair of rows counts alike.
    correlation = sizes**2 @ of_residuals / (sizes**2 @ of_std_devs + TINY)
    return np.asarray(np.clip(correlation, 0, 1) * of_std_devs)


def _joined(
    parts: Sequence[ClusterTotals], mixture: Mixture, batch: int, batches: int
) -> ClusterTotals:
    """Return one batch of the clusters, with the levels and the scale that the sum has."""
    pieces = []
    for part, places, shares in zip(parts, mixture.levels, mixture.shares, strict=True):
        is_used = (part.clusters % batches == batch) & (places[part.levels] >= 0)
        clusters, levels, residuals, std_devs = (each[is_used] for each in part)
        scale = shares[levels]
        pieces.append((clusters, places[levels], scale * residuals, scale * std_devs))
    return ClusterTotals(*map(np.concatenate, zip(*pieces, strict=True)))
