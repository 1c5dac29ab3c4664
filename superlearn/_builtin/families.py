"""The losses: squared error, logistic and Poisson, each with its canonical link."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from superlearn._types import Floats, TargetType

# This floor on the variance function keeps a Newton step finite where the data are separated. It is
# small enough to apply only where a fitted probability is within about 1e-6 of 0 or 1, or a fitted
# rate is that close to 0.
LEAST_VARIANCE = 1e-6
# Exponents are clipped to ± this, because the square of e⁴⁰ is still finite in single precision.
_LARGEST_LOG = 40.0


@dataclass(frozen=True)
class Family:
    """The loss of a linear predictor η is cumulant(η) − y η.

    The cumulant's derivative is the mean, and its second derivative the variance.
    """

    name: str
    link: Callable[[Any], Any]
    cumulant: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]  # the variance as a function of the mean

    def outer_mean(self, rows: Floats, columns: Floats) -> Floats:
        """Return mean(row + column) for every pair, without taking an exponential in each cell."""
        if self.name == "gaussian":
            return np.add.outer(rows, columns)
        if self.name == "poisson":
            return np.outer(_exp(rows), _exp(columns))
        left = np.column_stack([_exp(-rows), np.ones_like(rows)])
        inverse: Floats = left @ np.vstack([_exp(-columns), np.ones_like(columns)])
        return np.divide(1, inverse, out=inverse)


def family_of(target_type: TargetType) -> Family:
    if target_type == "continuous":
        return Family("gaussian", np.asarray, _half_square, np.asarray, np.ones_like)
    if target_type == "rate":
        return Family("poisson", np.log, _exp, _exp, np.asarray)
    return Family("binomial", _logit, _softplus, _expit, _bernoulli_variance)


# SciPy's logit and expit are wrapped for the sake of pickling. They would be pickled under the name
# of the first module found to hold them, which may be a user's module that workers lack.
def _logit(mean: Any) -> Any:
    return logit(mean)


def _expit(linear: Floats) -> Floats:
    return np.asarray(expit(linear))


def _exp(linear: Floats) -> Floats:
    return np.exp(np.clip(linear, -_LARGEST_LOG, _LARGEST_LOG))


def _half_square(linear: Floats) -> Floats:
    return linear**2 / 2


def _softplus(linear: Floats) -> Floats:
    return np.maximum(linear, 0) + np.log1p(_exp(-np.abs(linear)))


def _bernoulli_variance(mean: Floats) -> Floats:
    return mean * (1 - mean)
