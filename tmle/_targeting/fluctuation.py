"""The targeting step: move a regression along its clever covariate until Σ H (Y − Q) = 0."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import logit

from tmle._data.sample import column_sums
from tmle._interface.block import Block, State
from tmle._interface.estimand import Clever, Estimand
from tmle._types import Floats

EDGE = 1e-5  # the logit link keeps a scaled prediction this far inside (0, 1)
_MOST_STEPS = 60


@dataclass(frozen=True, kw_only=True)
class TMLE:
    """The targeted minimum loss-based estimator.

    Parameters
    ----------
    fluctuation
        "weighted" puts the clever covariate in the weights of an intercept-only fit, which is
        steadier when propensities are small. "covariate" regresses on it.
    link
        "logit" scales the outcome to [0, 1] and keeps predictions in its range; "identity" adds.
    """

    fluctuation: Literal["weighted", "covariate"] = "weighted"
    link: Literal["logit", "identity"] = "logit"

    def __post_init__(self) -> None:
        if self.fluctuation not in ("weighted", "covariate"):
            raise ValueError(f"fluctuation={self.fluctuation!r}: use 'weighted' or 'covariate'.")
        if self.link not in ("logit", "identity"):
            raise ValueError(f"link={self.link!r}: use 'logit' or 'identity'.")


@dataclass(frozen=True)
class Update:
    """One fluctuation of regression `name`: link(Q*) = link(Q) + ε × direction."""

    estimand: Estimand
    name: str
    method: TMLE
    limits: tuple[float, float]
    epsilon: Floats

    def apply(self, before: Block, view: str | None) -> Floats:
        values = before[self.name, view]
        direction = self.direction(self.estimand.clever_covariate(before, self.name), view)
        low, high = self.limits
        moved = self.move(self.scale(values), direction)
        return moved if self.limits == (0, 1) else low + (high - low) * moved

    def direction(self, clever: Clever, view: str | None = None) -> Floats:
        if view is not None and view not in clever.views:
            raise ValueError(f"The clever covariate of {self.name!r} needs its view {view!r}.")
        values = clever.values if view is None else clever.views[view]
        if self.method.fluctuation == "covariate":
            return values
        # Weights cannot be negative, so the sign stays behind as the covariate.
        return np.ones((1, 1), values.dtype) if values.min() >= 0 else np.where(values < 0, -1.0, 1)

    def scale(self, values: Floats) -> Floats:
        low, high = self.limits
        return values if self.limits == (0, 1) else (values - low) / (high - low)

    def move(self, scaled: Floats, direction: Floats) -> Floats:
        shift = self.epsilon.astype(scaled.dtype) * direction
        if self.method.link == "identity":
            return scaled + shift
        scaled = np.clip(scaled, EDGE, 1 - EDGE)
        # On the odds, the exponential is taken once for each level rather than for each cell.
        against = (1 / scaled - 1) * np.exp(-np.clip(shift, -60, 60))
        against += 1
        return np.asarray(np.reciprocal(against, out=against))


def fluctuate(state: State, name: str, method: TMLE, tolerance: float) -> Update:
    """Solve for every column's ε at once, by Newton steps kept inside a bracket."""
    study = state.study
    update = Update(study.estimand, name, method, study.limits(name), np.zeros(1))
    score, slope, mass, positive = _sums(state, update, first=True)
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
        score, slope = _sums(state, update, first=False)
    return update


def fitting_weights(state: State, block: Block, name: str) -> Floats:
    weights, where = state.study.sample.weights[block.rows], state.study.regressions[name].where
    return weights if where is None else weights * block.column(where)[:, 0]


def _sums(state: State, update: Update, first: bool) -> list[Floats]:
    """Return the score and minus its derivative; on the first pass also Σ|H| and the goal's sum."""
    totals: list[Floats] = []
    for block in state.blocks():
        weights = fitting_weights(state, block, update.name)
        clever = update.estimand.clever_covariate(block, update.name)
        covariate, direction = clever.observed, update.direction(clever)
        target = update.scale(block.target(update.name))
        moved = update.move(update.scale(block[update.name]), direction)
        curve = [moved * (1 - moved)] if update.method.link == "logit" else []
        sums = [
            column_sums(weights, covariate, target - moved),
            column_sums(weights, covariate, direction, *curve),
        ]
        if first:
            # Where H is negative, 1 − Y plays the part of Y.
            total = column_sums(weights, covariate)
            mass = total if covariate.min() >= 0 else column_sums(weights, np.abs(covariate))
            sums += [mass, column_sums(weights, covariate, target) + (mass - total) / 2]
        totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
    return list(np.broadcast_arrays(*totals))
