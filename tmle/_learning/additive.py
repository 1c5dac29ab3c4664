"""An additive model in categories, by backfitting."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tmle._numerics.guards import TINY
from tmle._types import Floats, Integers

# Backfitting makes this many sweeps. A few are enough for a screen, because each removes most of
# the remaining error unless the categories are nearly collinear.
SWEEPS = 4


def additive_effects(
    values: Any, levels: Any, categories: Sequence[Any], *, weights: Any = None
) -> tuple[Floats, Floats]:
    """Compare the levels' means, adjusted for some categorical variables with no interactions.

    This is a quick way to screen many columns. It has none of the guarantees of `estimate`.

    Parameters
    ----------
    values : array
        A number for each row.
    levels : array
        The code of each row's level, from 0.
    categories : list of array
        Each has a code for each row, from 0, or −1 where that category is unknown.
    weights : array, optional
        Each row's weight.

    Returns
    -------
    effects : ndarray
        Each level's mean, adjusted to average values of the categories.
    residuals : ndarray
        One for each row.

    Examples
    --------
    >>> effects, _ = additive_effects([0, 5, 1, 6], [0, 0, 1, 1], [[0, 1, 0, 1]])
    >>> effects.tolist()
    [2.5, 3.5]
    """
    values = np.asarray(values, float)
    levels = np.asarray(levels)
    weights = np.ones(len(values)) if weights is None else np.asarray(weights, float)
    effects = _means(levels, values, weights)
    residuals = values - effects[levels]
    for _ in range(SWEEPS):
        for codes in map(np.asarray, categories):
            is_known = codes >= 0
            known = weights * is_known
            codes = np.maximum(codes, 0)
            centre = known @ residuals / (known.sum() + TINY)
            residuals -= is_known * (_means(codes, residuals, known) - centre)[codes]
        step = _means(levels, residuals, weights)
        effects = effects + step
        residuals = residuals - step[levels]
    return effects, residuals


def _means(codes: Integers, values: Floats, weights: Floats) -> Floats:
    return np.asarray(np.bincount(codes, weights * values) / (np.bincount(codes, weights) + TINY))
