"""The targeting step: move a regression along its clever covariate until Σ H (Y − Q) = 0."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from tmle._interface.block import Block
from tmle._targeting.estimators import TMLE
from tmle._targeting.solution import Solution
from tmle._targeting.update import Update
from tmle._types import Floats

_MOST_STEPS = 60


def fluctuate(solution: Solution, name: str, method: TMLE, tolerance: float) -> Update:
    """Solve for every column's ε at once, by Newton steps kept inside a bracket."""
    study = solution.study
    update = Update(study.estimand, name, method, study.limits(name), np.zeros(1))
    score, slope, mass, positive = _sums(solution, update, first=True)
    mass = np.where(mass > 0, mass, np.inf)
    goal = np.clip(positive / mass, 1e-12, 1 - 1e-12)
    below, above = np.full_like(score, -np.inf), np.full_like(score, np.inf)
    for _ in range(_MOST_STEPS):
        gap, rate = score / mass, np.maximum(slope / mass, 1e-300)
        step, left = gap / rate, 0 * gap
        if method.link == "logit":
            # The weighted mean prediction is nearly linear in ε on the logit scale.
            mean = np.clip(positive / mass - gap, 1e-12, 1 - 1e-12)
            step = np.clip((logit(goal) - logit(mean)) * mean * (1 - mean) / rate, -30, 30)
            left = gap**2 / (mean * (1 - mean)) / 10  # about what this step will leave
        step = np.where(np.abs(gap) > tolerance, step, 0)
        below = np.where(step > 0, update.epsilon, below)
        above = np.where(step < 0, update.epsilon, above)
        epsilon = update.epsilon + step
        overshot = (step != 0) & ((epsilon <= below) | (epsilon >= above))
        epsilon[overshot] = (below[overshot] + above[overshot]) / 2
        update = replace(update, epsilon=epsilon)
        if not overshot.any() and np.all((left < 10 * tolerance) | (step == 0)):
            break  # the caller measures the score, so a pass to confirm it would be wasted
        score, slope = _sums(solution, update, first=False)
    return update


def counted(solution: Solution, block: Block, name: str) -> list[Floats]:
    """Return the factors that confine a sum to the rows that `name` learns from."""
    where = solution.study.regressions[name].where
    return [] if where is None else [block.column(where)]


def _sums(solution: Solution, update: Update, first: bool) -> list[Floats]:
    """Return the score and minus its derivative; on the first pass also Σ|H| and the goal's sum."""
    totals: list[Floats] = []
    for block in map(solution.block, solution.blocks):
        inside = counted(solution, block, update.name)
        clever = update.estimand.clever_covariate(block, update.name)
        covariate, direction = clever.observed, update.direction(clever)
        target = update.scale(block.target(update.name))
        moved = update.move(update.scale(block[update.name]), direction)
        curve = [moved * (1 - moved)] if update.method.link == "logit" else []
        sums = [
            block.total(*inside, covariate, target - moved),
            block.total(*inside, covariate, direction, *curve),
        ]
        if first:
            # Where H is negative, 1 − Y plays the part of Y.
            total = block.total(*inside, covariate)
            mass = total if covariate.min() >= 0 else block.total(*inside, np.abs(covariate))
            sums += [mass, block.total(*inside, covariate, target) + (mass - total) / 2]
        totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
    return list(np.broadcast_arrays(*totals))
