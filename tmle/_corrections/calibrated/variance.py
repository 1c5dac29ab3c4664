"""How an outcome's variance depends on its mean, estimated from all levels together."""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from tmle._corrections.between.moments import shrink
from tmle._numerics.guards import ROUNDING, TINY
from tmle._types import Floats, Integers

# A band of predictions has at least this many rows, which give its standard deviation to within
# about a tenth.
BAND_ROWS = 100
# There are at most this many bands. Using deciles is a convention.
MOST_BANDS = 10
# The dispersion is fitted this many times, each with weights from the fit before. The number is a
# judgement: the weights affect only the precision of the fit, so they need not converge.
REWEIGHTINGS = 3
# A band's standard deviation is at least this fraction of the average, because a band whose
# residuals happen to be zero does not prove that its outcome is certain. Without a floor, an
# outcome that is mostly zero gets far too wide intervals. The value is a judgement.
LEAST_STD_DEV = 0.25


def fitted_std_devs(predictions: Floats, residuals: Floats, used: Any) -> Floats:
    """Return a continuous outcome's standard deviation σ(Q) = k g(Q) at each prediction Q.

    The `used` rows are cut into bands at quantiles of Q. The shape g interpolates linearly between
    the bands' means of |residual|. The scale k makes the mean of (residual / σ)² equal to 1.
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

    The term a comes from events that occur in bursts, and b from people who differ in frailty. For
    a count Y, the excess (Y − m)² − Y has the mean a m + b m², which is zero if Y is Poisson. So a
    and b are fitted to that excess, by non-negative least squares.

    A real difference between levels must not be mistaken for noise. So the excess is computed as

        (Y − m (1 + e))² / (1 − h) − Y,        h = (m / Σ m) (1 − (1 − λ)²)

    where the sums are over the row's level, and e is Σ Y / Σ m − 1 after shrinkage by its
    reliability λ. The share h of the row's variance is absorbed by estimating e.
    """
    if events.max() < 1.5:  # no count reaches 2, so no event recurs
        return np.ones(len(events))
    expected = np.maximum(np.bincount(levels, means), TINY)
    effects = shrink(np.bincount(levels, events) / expected - 1, 1 / expected)
    fitted = means * (1 + effects.deviations)[levels]
    part = means / expected[levels]
    absorbed = part * (1 - (1 - effects.reliabilities) ** 2)[levels]
    excess = (events - fitted) ** 2 / np.maximum(1 - absorbed, ROUNDING) - events

    # The weights are inverse variances: the excess has a variance of about m (1 + m) d². They are
    # multiplied by 1 − m / Σ m, so that a level's only row gets no weight. In such a row, noise
    # cannot be told from the level's effect.
    roots = np.sqrt(np.maximum(1 - part, 0) / np.maximum(means * (1 + means), TINY))
    design = np.column_stack([means, means**2])
    d = np.ones(len(means))
    for _ in range(REWEIGHTINGS):
        bursts, frailty = nnls((roots / d)[:, None] * design, roots / d * excess)[0]
        d = 1 + bursts + frailty * means
    return d
