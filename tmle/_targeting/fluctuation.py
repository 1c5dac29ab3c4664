"""The targeting step: find the ε for which the fluctuated nuisance solves its score equation.

For each column of the clever covariate H, with w the survey weights, the equation is

    S(ε) = Σ w H (Y − Q_ε) = 0        link(Q_ε) = link(Q) + ε d

`Update` defines the direction d and the links, and `Score` computes the sums. S never rises with ε.
Under the logit link, its root is the maximum likelihood estimate of ε in a logistic regression of Y
on d, with the offset logit Q and the weights w |H| (weighted fluctuation) or w (covariate
fluctuation).
"""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from tmle._numerics.guards import ALMOST_NEVER, TINY
from tmle._targeting.score import Score
from tmle._targeting.update import Update
from tmle._types import Floats

_MOST_STEPS = 60  # Newton's method needs far fewer. The rest leave room for bisection.
# Newton's steps can overshoot under the log and softmax links, so ε × the typical direction may
# change by at most this much in one step. The value affects the path, and not the root.
_LONGEST_STEP = 2
_LONGEST_LOGIT_STEP = 30  # A step under the logit link is capped, as the slope may be nearly zero.


def fluctuate(score: Score, tolerance: float) -> tuple[Update, Floats]:
    """Solve S(ε) = 0 for every column at once, by Newton's method from ε = 0.

    Let m = Σ w |H|. Then S(ε) / m = ȳ − q̄(ε), where ȳ and q̄ are the means of Y and Q_ε with the
    weights w |H|. (Where H is negative, 1 − Y and 1 − Q_ε take their places.) The steps are

        ε ← ε + (ȳ − q̄) / q̄′                                  identity, log and softmax links
        ε ← ε + (logit ȳ − logit q̄) q̄ (1 − q̄) / q̄′            logit link

    where q̄′ = −S′(ε) / m. A step that would leave the interval known to contain the root goes to
    that interval's midpoint instead. A column is solved once |ȳ − q̄| ≤ `tolerance`.

    Return the update with its ε, and the remaining ȳ − q̄ of each column.
    """
    update = score.update
    mass = np.where(score.mass > 0, score.mass, np.inf)
    observed = score.observed / mass
    goal = observed
    if update.link == "logit" or (update.link == "log" and update.is_uniform):
        # The link cannot reach a ȳ at or beyond the end of its range, so aim just inside.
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
            # logit q̄ is nearly linear in ε, so Newton's method is applied on that scale.
            mean = np.clip(goal - gap, ALMOST_NEVER, 1 - ALMOST_NEVER)
            step = (logit(goal) - logit(mean)) * mean * (1 - mean) / rate
            step = np.clip(step, -_LONGEST_LOGIT_STEP, _LONGEST_LOGIT_STEP)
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
