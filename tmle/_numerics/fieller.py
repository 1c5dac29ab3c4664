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
    """Return Fieller's lower (`side` = −1) or upper (+1) limit for the ratio R = N / D.

    At a limit, N − R D is exactly its margin of error away from zero:

        (N − R D)² = `of_numerator` − 2 R `of_both` + R² `of_denominator`

    Those three arguments are var(N), cov(N, D) and var(D), each times the squared critical value.
    The equation is a R² − 2 b R + c = 0, and its two roots bound an interval only if a > 0.
    """
    a = denominator**2 - of_denominator
    b = numerator * denominator - of_both
    c = numerator**2 - of_numerator
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray((b + side * np.sqrt(np.maximum(b**2 - a * c, 0))) / a)
