"""Variation between providers beyond chance: overdispersion and empirical-Bayes shrinkage."""

from typing import NamedTuple

import numpy as np

from standardization._types import Floats

WINSORISED_MEAN_SQUARE = 0.679  # of a standard normal, winsorised at its 10% and 90% points


class Shrunk(NamedTuple):
    deviations: Floats
    reliabilities: Floats


def winsorised_dispersion(deviations: Floats, variances: Floats) -> float:
    """Return Spiegelhalter's φ: the mean square of the z-scores, the outer tenths pulled in."""
    scores = deviations / np.sqrt(variances)
    return float(np.mean(np.clip(scores, *np.quantile(scores, [0.1, 0.9])) ** 2))


def between_variance(dispersion: float, variances: Floats) -> float:
    """Return τ² by the method of moments, given the mean squared z-score."""
    count, weights = len(variances), variances.min() / variances
    scale = (weights.sum() - weights @ weights / weights.sum()) / variances.min()
    return max(0.0, float((count * dispersion - (count - 1)) / scale)) if scale > 0 else 0.0


def overdispersion_variance(deviations: Floats, variances: Floats) -> float:
    """Return the τ² that widens the limits. A few true outliers hardly change it."""
    dispersion = winsorised_dispersion(deviations, variances) / WINSORISED_MEAN_SQUARE
    return between_variance(dispersion, variances)


def shrink(deviations: Floats, variances: Floats, doubt: float = 0) -> Shrunk:
    """Return deviations shrunk towards zero, and their reliabilities τ² / (τ² + s²).

    The dispersion counts only in so far as it exceeds `doubt` of its own standard errors.
    """
    known = variances > 1e-150
    if not known.any():
        return Shrunk(deviations, np.ones(len(deviations)))
    squares = deviations[known] ** 2 / variances[known]
    dispersion = float(squares.mean() - doubt * np.sqrt(2 / len(squares)))
    between = between_variance(dispersion, variances[known])
    reliability = between / (between + variances)
    return Shrunk(reliability * deviations, reliability)
