"""Totals as they would be if computers did not round."""

from typing import Any

import numpy as np

from standardization._profile.guards import ROUNDING

# Times at risk and expected counts are seldom given to more decimals than this. It is a judgement.
_DECIMALS = 6
# A total is cut to those decimals only if that changes it by less than this fraction, which is
# about the rounding error of a sum of 10,000 equal terms. Few estimates come so close by chance.
_SUM_ERROR = 1e-12


def without_rounding_error(totals: Any) -> Any:
    """Return 21 for 20.999999999999996, and 6.8 for 6.800000000000386. Other values stay."""
    totals = np.asarray(totals)
    if totals.dtype.kind != "f":
        return totals
    for decimals, error in [(_DECIMALS, _SUM_ERROR), (0, ROUNDING)]:
        rounded = totals.round(decimals)
        totals = np.where(np.isclose(totals, rounded, rtol=error, atol=0), rounded, totals)
    return totals
