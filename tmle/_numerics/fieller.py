"""Fieller's limits for a ratio."""

import numpy as np

from tmle._types import Floats


def fieller_limit(
    numerator: Floats,
    denominator: Floats,
    of_numerator: Floats,
    of_both: Floats | float,
    of_denominator: Floats,
    side: Floats | float,
) -> Floats:
    """Return the lower (`side` = −1) or upper (+1) R at which N − R D is at its margin from zero.

        (N − R D)² = `of_numerator` − 2 R `of_both` + R² `of_denominator`

    Those three are the variances and the covariance, each times the squared quantile. The equation
    is a R² − 2 b R + c = 0, and its two roots bound an interval only if a > 0.
    """
    a = denominator**2 - of_denominator
    b = numerator * denominator - of_both
    c = numerator**2 - of_numerator
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray((b + side * np.sqrt(np.maximum(b**2 - a * c, 0))) / a)
