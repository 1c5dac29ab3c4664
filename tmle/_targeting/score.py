"""The score Σ H (Y − Q) of one nuisance, as a function of the fluctuation's ε.

A pass over rows × levels is dear, so the first one keeps a summary from which the score follows at
any ε, where the estimand's arrays allow it:

- If H is sparse, as I/π is, only each row's own cell counts, and those cells are kept.
- If Q has one column and all rows move alike, Q* is a smooth function of Q. It is interpolated
  between a few nodes, and Σ H × (a node's interpolation weight) is kept.

Otherwise each ε takes a pass.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from tmle._interface.sparse import is_sparse
from tmle._targeting.replay import Replay
from tmle._targeting.solution import OfBlock, Solution
from tmle._targeting.update import EDGE, Update
from tmle._types import Booleans, Floats

_NODES = 16  # the error is about tanh(|ε| / 4) to this power: 2e-10 at ε = 1
_CELLS = ("level", "weight", "start", "direction")


class Score:
    """Made by one pass, in which `also` gathers sums of the caller's.

    Attributes
    ----------
    left, mass, observed
        By column, on the scale of [0, 1]: the score as it stands, Σ |H|, and the part of Σ |H| that
        the targets fill.
    support
        Σ |H|, Σ H² and Σ |H| Y.
    reach
        The typical size of the direction.
    read
        The nuisances that H and the target depend on.
    """

    def __init__(self, solution: Solution, update: Update, also: OfBlock) -> None:
        self._solution = solution
        survey = partial(_survey, update, solution.estimator.targeting is not None, also)
        self.sums = sums = solution.gather(survey, dict.fromkeys(_CELLS, "rows"))
        self.update = replace(update, is_uniform=sums["uniform blocks"] == sums["blocks"])
        self.read = {name for name in solution.study.nuisances if f"read {name}" in sums}
        names = ["mass", "squares", "events", "total", "targets", "predictions"]
        mass, squares, events, total, self._targets, predictions = np.broadcast_arrays(
            *(self._pooled(sums[name]) for name in names)
        )
        self.mass, self.left = mass, self._targets - predictions
        self.observed = self._targets + (mass - total) / 2
        self.support = np.array([mass, squares, events])
        self.reach = 1 if update.is_weighted else np.maximum(squares, 1e-300) / (mass + 1e-300)

    def is_at_limit(self, tolerance: float) -> Booleans:
        """Mark the columns whose targets average beyond a limit that predictions have reached."""
        predicted, near = self.observed - self.left, 10 * tolerance * self.mass
        at_zero = (self.observed <= 0) & (predicted <= near)
        at_one = (self.observed >= self.mass) & (predicted >= self.mass - near)
        return np.asarray((at_zero | at_one) & (self.update.link == "logit"))

    def after(self, update: Update) -> tuple[Floats, Floats]:
        """Return the score after an update, and minus its derivative in ε."""
        sums = self.sums
        if sums["sparse blocks"] == sums["blocks"]:
            parts = self._from_cells(update)
        elif sums["smooth blocks"] == sums["blocks"] and self._interpolates(update):
            nodes, one = _nodes(update)[:, None], np.ones((1, 1))
            moved = update.move(nodes, one)
            parts = [np.sum(sums["nodes"] * x, axis=0) for x in (moved, update.slope(moved, one))]
        else:
            totals = self._solution.gather(partial(_predictions, update))
            parts = [self._pooled(totals[name]) for name in ("predictions", "slope")]
        return self._targets - parts[0], parts[1]

    def _from_cells(self, update: Update) -> list[Floats]:
        level, weight, start, direction = (self.sums[name] for name in _CELLS)
        moved = replace(update, epsilon=update.epsilon[level]).move(start, direction)
        terms = moved, update.slope(moved, direction)
        return [np.bincount(level, weight * x, len(self.mass)).astype(float) for x in terms]

    def _interpolates(self, update: Update) -> bool:
        error = np.tanh(np.abs(update.epsilon).max() / 4) ** _NODES
        return update.link != "logit" or error < self._solution.tolerance

    def _pooled(self, sums: Floats) -> Floats:
        """A propensity's levels share one ε."""
        return sums.sum(keepdims=True) if self.update.link == "softmax" else sums


def _survey(update: Update, moves: bool, also: OfBlock, block: Replay) -> dict[str, Any]:
    name, inside = update.name, block.counted(update.name)
    clever, target = block.clever(name), update.scale(block.target(name))
    sums: dict[str, Any] = {f"read {other}": 1 for other in block.read}
    direction, covariate = update.direction(clever), clever.observed
    is_uniform = update.is_weighted and direction.shape == (1, 1) and direction[0, 0] == 1
    is_positive = is_uniform and (clever.where is None or _least(clever.where) >= 0)
    size = covariate if is_positive else np.abs(covariate)
    sums["squares"] = block.total(*inside, block.weights[:, None], size, size)

    cells: Any = covariate
    start = update.scale(block.at_cells(name, cells) if is_sparse(cells) else block[name])
    weights = block.weights * (inside[0][:, 0] if inside else 1)
    can_summarise = moves and update.link != "softmax" and all(x.shape[1] == 1 for x in inside)
    is_smooth = can_summarise and is_positive and not is_sparse(cells)
    is_smooth = is_smooth and start.shape[1] == target.shape[1] == 1
    sums |= {"blocks": 1, "uniform blocks": is_uniform, "smooth blocks": is_smooth}
    sums["sparse blocks"] = can_summarise and is_sparse(cells)
    if sums["sparse blocks"]:
        entries = weights * cells.entries, start[:, 0], cells.pick(direction)
        sums |= dict(zip(_CELLS, [cells.codes, *(x.astype(float) for x in entries)], strict=True))

    factors = {"total": [], "targets": [target], "predictions": [start]}
    if is_smooth:  # every sum is of H times a vector, so one product of matrices gives them all
        vectors = [np.ones(len(weights)), target.T, start.T, _interpolation(update, start[:, 0])]
        matrix = np.broadcast_to(covariate, (len(weights), covariate.shape[1]))
        products = (np.vstack(vectors) * weights).astype(
            np.result_type(matrix, np.float32)
        ) @ matrix
        sums |= dict(zip(factors, products, strict=False)) | {"nodes": products[len(factors) :]}
    else:
        sums |= {key: block.total(*inside, covariate, *more) for key, more in factors.items()}
    sums["mass"] = sums["total"] if is_positive else block.total(*inside, size)
    sums["events"] = sums["targets"] if is_positive else block.total(*inside, size, target)
    return sums | dict(also(block))


def _predictions(update: Update, block: Replay) -> dict[str, Floats]:
    clever, inside = block.clever(update.name), block.counted(update.name)
    covariate, direction = clever.observed, update.direction(clever)
    moved = update.move(update.scale(block[update.name]), direction)
    return {
        "predictions": block.total(*inside, covariate, moved),
        "slope": block.total(*inside, covariate, update.slope(moved, direction)),
    }


def _least(values: Any) -> float:
    return float((values.entries if is_sparse(values) else values).min())


def _nodes(update: Update) -> Floats:
    """Chebyshev's points on (0, 1). The other links are linear in Q, and need only two."""
    return np.asarray(chebyshev.chebpts1(_NODES if update.link == "logit" else 2) + 1) / 2


def _interpolation(update: Update, start: Floats) -> Floats:
    """Return nodes × rows of weights L, such that f(start) = Σ L f(node) for a smooth f."""
    nodes, start = _nodes(update), start.astype(float)
    if update.link != "identity":
        start = np.clip(start, *((EDGE, 1 - EDGE) if update.link == "logit" else (EDGE**2, None)))
    gaps = start - nodes[:, None]
    gaps[gaps == 0] = 1e-300
    # The barycentric formula, with the weights that belong to Chebyshev's points.
    signs = (-1.0) ** np.arange(len(nodes)) * np.sqrt(nodes * (1 - nodes))
    terms = signs[:, None] / gaps
    return np.asarray(terms / terms.sum(axis=0))
