"""What is added to a modelled variance, where the residuals show that it is too small."""

import numpy as np

from tmle._corrections.calibrated.rows import Rows
from tmle._numerics.guards import TINY
from tmle._types import Floats


def top_up(empirical: Floats, modelled: Floats, reliability: Floats | float = 1.0) -> Floats:
    """Return reliability × max(0, empirical − modelled), for two estimates of a variance."""
    return np.asarray(reliability * np.maximum(empirical - modelled, 0))


def noise_of_correction(rows: Rows, coefficients: Floats, corrections: Floats) -> Floats:
    """Return κ Σ (c δ)², which undersmoothing adds to the variance of Σ c (Y − risk).

    Here c is a row's coefficient, and δ is the change that undersmoothing made to its prediction.
    Noise in δ raises the mean of (Y − risk)² by its own variance, and lowers the mean of the
    modelled variance σ² = risk (1 − risk) by as much. So κ runs from 0, if δ is all signal, to 2,
    if it is all noise. It is estimated from the rows of all levels, with their weights w:

        κ = Σ w² [(Y − risk)² − σ²] / Σ w² δ²,        clipped to [0, 2]

    For a rate, σ² is the modelled variance of the rate.
    """
    weights = rows.weights**2
    excess = weights @ (rows.residuals**2 - rows.std_devs**2)
    kappa = np.clip(excess / (weights @ corrections**2 + TINY), 0, 2)
    return np.asarray(kappa * rows.total((coefficients * corrections) ** 2))
