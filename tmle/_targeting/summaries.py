"""Two shortcuts that give Σ H Q and its slope at any ε without another pass over the rows.

Without them, a fit of 2,000 levels takes 1.8 times as long.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from tmle._interface.sparse import OnePerRow
from tmle._numerics.guards import TINY
from tmle._targeting.update import EDGE, Update
from tmle._types import Floats

RULES = dict.fromkeys(["level", "weight", "start", "direction"], "rows")
# Q* is interpolated between this many Chebyshev nodes. The error is about tanh(|ε| / 4) to this
# power, which is 2e-10 at ε = 1. If that exceeds the tolerance, a full pass is made instead.
_NODES = 16


def own_cells(
    cells: OnePerRow, weights: Floats, start: Floats, direction: Floats
) -> dict[str, Any]:
    """Keep the one cell of each row that has weight. This applies if H is sparse, as I/π is."""
    entries = (
        x.astype(float) for x in (weights * cells.entries, start[:, 0], cells.pick(direction))
    )
    return {"sparse blocks": 1} | dict(zip(RULES, [cells.codes, *entries], strict=True))


def at_nodes(covariate: Floats, weights: Floats, start: Floats, update: Update) -> dict[str, Any]:
    """Keep the weights with which Σ H Q* can be computed from Q* at a few nodes.

    This applies if Q has one column and the direction is 1 for every row. Q* is then the same
    smooth function of Q in every row, and can be interpolated.
    """
    matrix = np.broadcast_to(covariate, (len(weights), covariate.shape[1]))
    vectors = _interpolation(update, start[:, 0]) * weights
    return {
        "smooth blocks": 1,
        "nodes": vectors.astype(np.result_type(matrix, np.float32)) @ matrix,
    }


def recall(sums: Mapping[str, Any], update: Update, tolerance: float) -> list[Floats] | None:
    """Return Σ H Q after an update, and its slope, if every block kept the same summary."""
    if sums.get("sparse blocks") == sums["blocks"]:
        level, weight, start, direction = (sums[name] for name in RULES)
        moved = replace(update, epsilon=update.epsilon[level]).move(start, direction)
        terms = moved, update.slope(moved, direction)
        return [np.bincount(level, weight * x, len(sums["mass"])).astype(float) for x in terms]
    is_precise = (
        update.link != "logit" or np.tanh(np.abs(update.epsilon).max() / 4) ** _NODES < tolerance
    )
    if sums.get("smooth blocks") == sums["blocks"] and is_precise:
        one = np.ones((1, 1))
        moved = update.move(_nodes(update)[:, None], one)
        return [np.sum(sums["nodes"] * x, axis=0) for x in (moved, update.slope(moved, one))]
    return None


def _nodes(update: Update) -> Floats:
    """Chebyshev's points on (0, 1). The other links are linear in Q, and need only two."""
    return np.asarray(chebyshev.chebpts1(_NODES if update.link == "logit" else 2) + 1) / 2


def _interpolation(update: Update, start: Floats) -> Floats:
    """Return nodes × rows of weights L, such that f(start) = Σ L f(node) for a smooth f."""
    nodes = _nodes(update)
    start = start.astype(float)
    if update.link != "identity":
        start = np.clip(start, *((EDGE, 1 - EDGE) if update.link == "logit" else (EDGE**2, None)))
    gaps = start - nodes[:, None]
    gaps[gaps == 0] = TINY
    # The barycentric formula, with the weights that belong to Chebyshev's points.
    signs = (-1.0) ** np.arange(len(nodes)) * np.sqrt(nodes * (1 - nodes))
    terms = signs[:, None] / gaps
    return np.asarray(terms / terms.sum(axis=0))
