"""How an outcome's variance depends on its mean, estimated from all levels together."""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from tmle._corrections.between.moments import shrink
from tmle._numerics.guards import ROUNDING, TINY
from tmle._types import Floats, Integers

BAND_ROWS, MOST_BANDS = 100, 10  # enough rows a band to know its sd to a tenth
REWEIGHTINGS = 3
# Of the average: a band in which nothing happened is no proof of certainty. For an outcome that is
# mostly zero, intervals are otherwise three times as wide.
LEAST_STD_DEV = 0.25


def fitted_std_devs(predictions: Floats, residuals: Floats, used: Any) -> Floats:
    """Return a continuous outcome's standard deviation at each prediction.

    Its shape is the mean |residual| in bands of the prediction, and its scale makes the mean square
    of the standardized residuals 1.
    """
    known = predictions[used]
    sizes = np.abs(residuals[used])
    count = np.clip(len(known) // BAND_ROWS, 1, MOST_BANDS)
    bands = np.searchsorted(np.quantile(known, np.arange(1, count) / count), known)
    rows = np.bincount(bands)
    centres, typical = (np.bincount(bands, v)[rows > 0] / rows[rows > 0] for v in (known, sizes))
    if np.ptp(centres) <= ROUNDING * sizes.mean():
        typical[:] = sizes.mean()
    typical = np.maximum(typical, LEAST_STD_DEV * sizes.mean())
    shape = np.interp(predictions, centres, typical) + TINY
    return np.asarray(shape * np.sqrt(np.mean((sizes / shape[used]) ** 2)) + TINY)


def dispersions(levels: Integers, events: Floats, means: Floats) -> Floats:
    """Return each count's variance over its mean m, as d = 1 + a + b m.

    Events that come in bursts give a, and people who differ in frailty give b. Both are fitted to
    (Y − m)² − Y, which has mean zero for Poisson counts. A level's probable effect is first
    taken into m, so that a real difference is not mistaken for noise.
    """
    if events.max() < 1.5:  # nothing recurs
        return np.ones(len(events))
    expected = np.maximum(np.bincount(levels, means), TINY)
    effects = shrink(np.bincount(levels, events) / expected - 1, 1 / expected)
    fitted = means * (1 + effects.deviations)[levels]
    part = means / expected[levels]
    leverage = part * (1 - (1 - effects.reliabilities) ** 2)[levels]
    excess = (events - fitted) ** 2 / np.maximum(1 - leverage, ROUNDING) - events

    # Weighted least squares: the excess has a variance of about m (1 + m) d². A level's only
    # row cannot tell noise from its effect, and so has no weight.
    roots = np.sqrt(np.maximum(1 - part, 0) / np.maximum(means * (1 + means), TINY))
    design = np.column_stack([means, means**2])
    d = np.ones(len(means))
    for _ in range(REWEIGHTINGS):
        bursts, frailty = nnls((roots / d)[:, None] * design, roots / d * excess)[0]
        d = 1 + bursts + frailty * means
    return d
