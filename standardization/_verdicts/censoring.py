"""How much censoring adds to the variance of a provider's risk.

Ỹ − Q is a sum over times of martingale steps, each divided by G(t−), the chance of not yet being
censored. With v(t) the variance that time t gives a patient who is never censored, var Ỹ is the
uncensored variance times

    implied = Σ v(t) / G(t−) / Σ v(t),    or    realised = Σ v(t) U(t) / G(t−)² / Σ v(t)

where U(t) = 1[not censored before t]. The first sees times to which nobody happened to be
followed, and the second holds even where G is wrong.
"""

import numpy as np

import tmle
from standardization._types import Floats


def censoring_factors(follow_up: tmle.FollowUp, block: tmle.Block) -> dict[str, Floats]:
    """Return both factors for each row."""
    course = follow_up.course(block)
    uncensored, surviving = _before(course.uncensored, 1), _before(course.surviving, 1)

    # At t a patient has the event (1), a competing one (0), or goes on with the risk that is left.
    later = course.density.sum(axis=1, keepdims=True) - np.cumsum(course.density, axis=1)
    left, goes_on = np.clip(later / course.surviving, 0, 1), 1 - course.event - course.competing
    mean = course.event + goes_on * left
    variances = np.maximum(surviving * (course.event + goes_on * left**2 - mean**2), 1e-100)
    variances /= variances.sum(axis=1, keepdims=True)

    # An event hides the time of censoring, so from then on U(t) is its mean, G(t−) / G(X−).
    ended = (course.had_event + course.had_competing) / uncensored
    gone = course.had_event + course.had_competing + course.was_censored
    followed = 1 - _before(np.cumsum(gone, axis=1), 0)
    followed += uncensored * _before(np.cumsum(ended, axis=1), 0)
    return {
        "implied": np.sum(variances / uncensored, axis=1),
        "realised": np.sum(variances * followed / uncensored**2, axis=1),
    }


def _before(curves: Floats, first: float) -> Floats:
    return np.pad(curves[:, :-1], [(0, 0), (1, 0)], constant_values=first)
