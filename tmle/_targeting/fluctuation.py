"""The targeting step: move a nuisance along its clever covariate until Σ H (Y − Q) = 0."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from tmle._numerics.guards import ALMOST_NEVER, TINY
from tmle._targeting.score import Score
from tmle._targeting.update import Update
from tmle._types import Floats

_MOST_STEPS = 60
_LONGEST_STEP = 2  # on the log scale, where Newton's steps overshoot


def fluctuate(score: Score, tolerance: float) -> tuple[Update, Floats]:
    """Solve for every column's ε at once, by Newton steps kept inside a bracket.

    Return the step, and what it leaves of each score, as a share of Σ |H|.
    """
    update = score.update
    mass = np.where(score.mass > 0, score.mass, np.inf)
    # Where H is negative, 1 − Y plays the part of Y.
    observed = score.observed / mass
    goal = observed
    if update.link == "logit" or (update.link == "log" and update.is_uniform):
        # A mean at or beyond a limit is approached as far as the link allows.
        goal = np.clip(observed, ALMOST_NEVER, 1 - ALMOST_NEVER if update.link == "logit" else None)
    update = replace(update, epsilon=np.zeros(len(mass)))
    below, above = np.full(len(mass), -np.inf), np.full(len(mass), np.inf)
    for _ in range(_MOST_STEPS):
        left, slope = score.after(update)
        gap = np.where(score.mass > 0, left / mass + goal - observed, 0)
        unsolved = np.abs(gap) > tolerance
        if not unsolved.any():
            break
        rate = np.maximum(slope / mass, TINY)
        step = gap / rate
        if update.link == "logit":
            # The weighted mean prediction is nearly linear in ε on the logit scale.
            mean = np.clip(goal - gap, ALMOST_NEVER, 1 - ALMOST_NEVER)
            step = np.clip((logit(goal) - logit(mean)) * mean * (1 - mean) / rate, -30, 30)
        elif update.link != "identity":
            step = np.clip(step, -_LONGEST_STEP / score.reach, _LONGEST_STEP / score.reach)
        step = np.where(unsolved, step, 0)
        below = np.where(step > 0, update.epsilon, below)
        above = np.where(step < 0, update.epsilon, above)
        epsilon = update.epsilon + step
        overshot = (step != 0) & ((epsilon <= below) | (epsilon >= above))
        epsilon[overshot] = (below[overshot] + above[overshot]) / 2
        update = replace(update, epsilon=epsilon)
    return update, gap
