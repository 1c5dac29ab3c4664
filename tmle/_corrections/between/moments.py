"""Variation between levels beyond chance: overdispersion, shrinkage and their median."""

from typing import NamedTuple

import numpy as np

from tmle._numerics.guards import TINY
from tmle._types import Booleans, Floats, Integers

WINSORISED_MEAN_SQUARE = 0.679  # of a standard normal, winsorised at its 10% and 90% points
# Standard errors: levels count as alike until they are seen not to be. With none, tails of 2.5% on
# 10 lognormal rows fall to 1.5%.
DOUBT = 2
MEDIAN_DRAWS = 1_000


class Shrunk(NamedTuple):
    deviations: Floats
    reliabilities: Floats


def dispersion(scores: Floats) -> float:
    """Return Spiegelhalter's φ: the mean square of z-scores with the outer tenths pulled in.

    A few true outliers hardly change it. It is scaled to be 1 for standard normal scores.
    """
    winsorised = np.clip(scores, *np.quantile(scores, [0.1, 0.9]))
    return float(np.mean(winsorised**2) / WINSORISED_MEAN_SQUARE)


def between_variance(dispersion: float, variances: Floats) -> float:
    """Return τ² by the method of moments, given the mean squared z-score."""
    count = len(variances)
    weights = variances.min() / variances
    scale = (weights.sum() - weights @ weights / weights.sum()) / variances.min()
    return max(0.0, float((count * dispersion - (count - 1)) / scale)) if scale > 0 else 0.0


def shrink(deviations: Floats, variances: Floats, doubt: float = 0) -> Shrunk:
    """Return deviations shrunk towards zero, and their reliabilities τ² / (τ² + s²).

    The dispersion counts only in so far as it exceeds `doubt` of its own standard errors.
    """
    known = variances > TINY**0.5  # a level with no rows has only a guard
    if not known.any():
        return Shrunk(deviations, np.ones(len(deviations)))
    squares = deviations[known] ** 2 / variances[known]
    dispersion = float(squares.mean() - doubt * np.sqrt(2 / len(squares)))
    between = between_variance(dispersion, variances[known])
    reliability = between / (between + variances)
    return Shrunk(reliability * deviations, reliability)


def medians(
    estimates: Floats, variances: Floats, groups: Integers, among: Booleans
) -> tuple[Floats, Floats]:
    """Return the median of each level's group, and what its error adds to a comparison with it."""
    errors = np.random.default_rng(0).normal(size=(MEDIAN_DRAWS, len(variances)))
    errors = errors[:, np.argsort(np.argsort(variances))]  # not by label
    errors = np.sqrt(variances) * np.vstack([errors, -errors])  # so that 1 − Y mirrors Y
    found, added = np.empty((2, len(variances)))
    for members in (groups == group for group in np.unique(groups)):
        # Small levels' estimates are skewed, so their plain median is biased: with rare events it
        # is zero. Shrinking first removes that, and leaves large levels alone.
        counted = members & among
        centre = np.average(estimates[counted], weights=1 / variances[counted])
        likely = centre + shrink(estimates[counted] - centre, variances[counted]).deviations
        drawn = np.median(likely + errors[:, counted], axis=1, keepdims=True)
        found[members] = np.median(likely)
        added[members] = (errors[:, members] - drawn).var(axis=0) - errors[:, members].var(axis=0)
    return found, np.maximum(added, 0)
