"""The score of one nuisance, as a function of the fluctuation parameter ε.

    S(ε) = Σ w H (Y − Q_ε)        −S′(ε) = Σ w H ∂Q_ε/∂ε

Here w is the survey weight, H the clever covariate for the data as observed, Y the nuisance's
target, and Q_ε the prediction after `Update.move`. Y and Q are scaled to [0, 1]. The sums run over
the rows that the nuisance learns from, and H stays fixed while ε varies. Each column has its own
score and its own ε, except that a propensity's columns are added up and share one ε.

Evaluating S at a new ε takes a pass over rows × levels, unless the first pass could keep one of the
`summaries`.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tmle._interface.sparse import is_sparse
from tmle._numerics.guards import TINY
from tmle._targeting import summaries
from tmle._targeting.replay import Replay
from tmle._targeting.solution import OfBlock, Solution
from tmle._targeting.update import Update
from tmle._types import Booleans, Floats


class Score:
    """The sums that make up S(ε). One pass computes them, along with the caller's sums in `also`.

    Attributes
    ----------
    left
        S(0) for each column: the score that is left to solve.
    mass
        Σ w |H| for each column.
    observed
        Σ w |H| Y for each column, with 1 − Y in place of Y where H is negative.
    support
        Σ w |H|, Σ (w H)² and Σ w |H| Y, from which the warnings count effective rows and events.
    reach
        The typical size of the direction d: 1 for the weighted fluctuation, and otherwise Σ
        (w H)² / Σ w |H|.
    read
        The names of the nuisances that H and the target depend on.
    """

    def __init__(self, solution: Solution, update: Update, also: OfBlock) -> None:
        self._solution = solution
        first_pass = partial(_first_pass, update, solution.estimator.targeting is not None, also)
        self.sums = sums = solution.gather(first_pass, summaries.RULES)
        self.update = replace(update, is_uniform=sums["uniform blocks"] == sums["blocks"])
        self.read = {name for name in solution.study.nuisances if f"read {name}" in sums}
        names = ["mass", "squares", "events", "total", "targets", "predictions"]
        mass, squares, events, total, self._targets, predictions = np.broadcast_arrays(
            *(self._pooled(sums[name]) for name in names)
        )
        self.mass = mass
        self.left = self._targets - predictions
        self.observed = self._targets + (mass - total) / 2
        self.support = np.array([mass, squares, events])
        self.reach = 1 if update.is_weighted else np.maximum(squares, TINY) / (mass + TINY)

    def is_at_limit(self, tolerance: float) -> Booleans:
        """Mark the columns whose score the logit link cannot reduce any further.

        In such a column the weighted mean of Y is at or beyond 0 or 1, and the predictions have
        already reached that limit.
        """
        predicted = self.observed - self.left
        near = 10 * tolerance * self.mass
        at_zero = (self.observed <= 0) & (predicted <= near)
        at_one = (self.observed >= self.mass) & (predicted >= self.mass - near)
        return np.asarray((at_zero | at_one) & (self.update.link == "logit"))

    def after(self, update: Update) -> tuple[Floats, Floats]:
        """Return S(ε) and −S′(ε) at the update's ε."""
        parts = summaries.recall(self.sums, update, self._solution.tolerance)
        if parts is None:
            totals = self._solution.gather(partial(_predictions, update))
            parts = [self._pooled(totals[name]) for name in ("predictions", "slope")]
        return self._targets - parts[0], parts[1]

    def _pooled(self, sums: Floats) -> Floats:
        """Add up a propensity's columns, since its levels share one ε."""
        return sums.sum(keepdims=True) if self.update.link == "softmax" else sums


def _first_pass(update: Update, moves: bool, also: OfBlock, block: Replay) -> dict[str, Any]:
    name = update.name
    inside = block.counted(update.name)
    clever = block.clever(name)
    target = update.scale(block.target(name))
    sums: dict[str, Any] = {f"read {other}": 1 for other in block.read}
    direction = update.direction(clever)
    covariate = clever.observed
    is_uniform = update.is_weighted and direction.shape == (1, 1) and direction[0, 0] == 1
    is_positive = is_uniform and (clever.where is None or _least(clever.where) >= 0)
    size = covariate if is_positive else np.abs(covariate)
    sums["squares"] = block.total(*inside, block.weights[:, None], size, size)

    cells: Any = covariate
    start = update.scale(block.at_cells(name, cells) if is_sparse(cells) else block[name])
    sums |= {"blocks": 1, "uniform blocks": is_uniform}
    if moves and update.link != "softmax" and all(x.shape[1] == 1 for x in inside):
        weights = block.weights * (inside[0][:, 0] if inside else 1)
        if is_sparse(cells):
            sums |= summaries.own_cells(cells, weights, start, direction)
        elif is_positive and start.shape[1] == 1:
            sums |= summaries.at_nodes(covariate, weights, start, update)

    factors = {"total": [], "targets": [target], "predictions": [start]}
    sums |= {key: block.total(*inside, covariate, *more) for key, more in factors.items()}
    sums["mass"] = sums["total"] if is_positive else block.total(*inside, size)
    sums["events"] = sums["targets"] if is_positive else block.total(*inside, size, target)
    return sums | dict(also(block))


def _predictions(update: Update, block: Replay) -> dict[str, Floats]:
    clever = block.clever(update.name)
    inside = block.counted(update.name)
    covariate = clever.observed
    direction = update.direction(clever)
    moved = update.move(update.scale(block[update.name]), direction)
    return {
        "predictions": block.total(*inside, covariate, moved),
        "slope": block.total(*inside, covariate, update.slope(moved, direction)),
    }


def _least(values: Any) -> float:
    return float((values.entries if is_sparse(values) else values).min())
