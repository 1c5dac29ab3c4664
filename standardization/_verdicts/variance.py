"""How an outcome's variance depends on its mean, estimated from all providers together."""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from standardization._types import Floats, Integers
from standardization._verdicts.random_effects import shrink

BAND_ROWS, MOST_BANDS = 100, 10  # enough rows a band to know its spread to a tenth
REWEIGHTINGS = 3
LEAST_SPREAD = 0.25  # of the average: a band in which nothing happened is no proof of certainty


def fitted_spreads(predictions: Floats, residuals: Floats, used: Any) -> Floats:
    """Return a continuous outcome's standard deviation at each prediction.

    Its shape is the mean |residual| in bands of the prediction, and its scale makes the mean square
    of the standardized residuals 1.
    """
    known, sizes = predictions[used], np.abs(residuals[used])
    count = np.clip(len(known) // BAND_ROWS, 1, MOST_BANDS)
    bands = np.searchsorted(np.quantile(known, np.arange(1, count) / count), known)
    rows = np.bincount(bands)
    centres, typical = (np.bincount(bands, v)[rows > 0] / rows[rows > 0] for v in (known, sizes))
    if np.ptp(centres) <= 1e-9 * sizes.mean():
        typical[:] = sizes.mean()
    typical = np.maximum(typical, LEAST_SPREAD * sizes.mean())
    shape = np.interp(predictions, centres, typical) + 1e-100
    return np.asarray(shape * np.sqrt(np.mean((sizes / shape[used]) ** 2)) + 1e-100)


def dispersions(providers: Integers, events: Floats, means: Floats) -> Floats:
    """Return each count's variance over its mean m, as d = 1 + a + b m.

    Events that come in bursts give a, and patients who differ in frailty give b. Both are fitted to
    (Y − m)² − Y, which has mean zero for Poisson counts. A provider's probable effect is first
    taken into m, so that a real difference is not mistaken for noise.
    """
    if events.max() < 1.5:  # nothing recurs
        return np.ones(len(events))
    expected = np.maximum(np.bincount(providers, means), 1e-100)
    effects = shrink(np.bincount(providers, events) / expected - 1, 1 / expected)
    fitted = means * (1 + effects.deviations)[providers]
    part = means / expected[providers]
    leverage = part * (1 - (1 - effects.reliabilities) ** 2)[providers]
    excess = (events - fitted) ** 2 / np.maximum(1 - leverage, 1e-9) - events

    # Weighted least squares: the excess has a variance of about m (1 + m) d². A provider's only
    # row cannot tell noise from its effect, and so has no weight.
    roots = np.sqrt(np.maximum(1 - part, 0) / np.maximum(means * (1 + means), 1e-100))
    design, d = np.column_stack([means, means**2]), np.ones(len(means))
    for _ in range(REWEIGHTINGS):
        bursts, frailty = nnls((roots / d)[:, None] * design, roots / d * excess)[0]
        d = 1 + bursts + frailty * means
    return d
