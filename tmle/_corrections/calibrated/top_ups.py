"""What is added to a modelled variance, where the residuals show that it is too small."""

import numpy as np

from tmle._corrections.calibrated.rows import Rows
from tmle._numerics.guards import TINY
from tmle._types import Floats


def top_up(empirical: Floats, modelled: Floats, reliability: Floats | float = 1.0) -> Floats:
    """reliability × max(0, empirical − modelled)"""
    return np.asarray(reliability * np.maximum(empirical - modelled, 0))


def noise_of_correction(rows: Rows, coefficients: Floats, corrections: Floats) -> Floats:
    """κ Σ (c δ)²: what the correction δ for bias adds to the variance of Σ c (Y − risk).

    Noise in δ adds its variance to Y − risk, and takes as much again from risk (1 − risk). So κ
    runs from 0, if δ is all signal, to 2, if it is all noise. All levels' rows estimate it:

        κ = Σ w² [(Y − risk)² − risk (1 − risk)] / Σ w² δ²
    """
    weights = rows.weights**2
    excess = weights @ (rows.residuals**2 - rows.std_devs**2)
    kappa = np.clip(excess / (weights @ corrections**2 + TINY), 0, 2)
    return np.asarray(kappa * rows.total((coefficients * corrections) ** 2))
