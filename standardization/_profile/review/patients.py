"""Each row's expected outcome, such that a provider's rows add up to its total in the table."""

from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.verdicts.peers import Peers
from standardization._profile.verdicts.rounding import without_rounding_error
from standardization._types import Floats, Integers

# The odds are rescaled this many times. Each round leaves under half of the gap to the target mean,
# unless most risks are near 0 or 1.
_ROUNDS = 12


def matched(predictions: Floats, means: Floats, peers: Peers, possible: Any) -> Floats:
    """Adjust the predictions to average to each provider's entry in `means`, within their range.

    Probabilities are scaled on the odds scale, so that a small one stays small. A final linear step
    removes any remaining gap exactly.
    """
    low, high = possible
    own = peers.providers
    predictions = np.clip(predictions, low, high)
    for _ in range(_ROUNDS if (low, high) == (0, 1) else 0):
        found = peers.mean(predictions)
        is_inside = (np.minimum(found, means) > 0) & (np.maximum(found, means) < 1)
        ratios = np.divide(means * (1 - found), found * (1 - means), 1 + 0 * found, where=is_inside)
        scaled = predictions * ratios[own]
        predictions = scaled / (1 - predictions + scaled)
    found = peers.mean(predictions)
    with np.errstate(divide="ignore", invalid="ignore"):
        edges = np.where((means > found) & np.isfinite(high), high, low)
        moved = edges[own] + ((means - edges) / (found - edges))[own] * (predictions - edges[own])
    return np.where(np.isfinite(moved), moved, predictions + (means - found)[own])


def as_given(rows: pd.DataFrame, sources: Integers | None, index: pd.Index) -> pd.DataFrame:
    """Add up the patients, or the pieces of person-time, that came from one row of totals."""
    if sources is not None:
        parts = rows.groupby(sources)
        totals = parts[["observed", "expected"]].sum(min_count=1).apply(without_rounding_error)
        rows = totals.join(parts["prediction"].mean()).reindex(range(len(index)))
        rows.loc[~rows.index.isin(sources), ["observed", "expected"]] = 0.0
    return rows.set_axis(index)
