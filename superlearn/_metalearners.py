"""Metalearners, which turn held-out predictions into an ensemble weight for each learner.

Each takes predictions (rows × outputs × learners), the target (rows × outputs) and row weights.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from superlearn._builtin.base import target_matrix
from superlearn._guards import ALMOST_NEVER, TINY
from superlearn._types import Floats, Integers, TargetType

Metalearner = Callable[[Floats, Floats, Floats], Floats]

# A learner's weight below this is taken to be zero. It is well above the solvers' error of about
# 1e-8, and far too small to affect a prediction.
_NEGLIGIBLE_WEIGHT = 1e-6
# The weights from a user's metalearner must sum to 1 within this. The value is a judgement, loose
# enough for an iterative solver.
_SUM_TOLERANCE = 1e-4


def nnls(predictions: Floats, target: Floats, weights: Floats) -> Floats:
    """Least squares over weights that are non-negative and sum to one."""
    # With weights that sum to one, the ensemble's error is the same mix of the learners' errors.
    root = _root(predictions - target[:, :, None], weights)
    sizes = np.linalg.norm(root, axis=0)
    if sizes.min() == 0:
        return discrete(predictions, target, weights)
    scale = sizes.min() / sizes
    return np.asarray(scale * _least_squares(root / sizes, np.zeros(len(root)), total=scale))


def nnls_rescaled(predictions: Floats, target: Floats, weights: Floats) -> Floats:
    """Non-negative least squares, divided by its sum afterwards: the default in R."""
    root = _root(np.dstack([predictions, target]), weights)
    sizes = np.maximum(np.linalg.norm(root, axis=0), TINY)
    solution = _least_squares(root[:, :-1] / sizes[:-1], root[:, -1] / sizes[-1], total=None)
    if solution.max() < _NEGLIGIBLE_WEIGHT:  # no learner helps, so there is no sum to divide by
        return discrete(predictions, target, weights)
    return np.asarray(solution / sizes[:-1])


def log_loss(predictions: Floats, target: Floats, weights: Floats) -> Floats:
    """The mixture of highest likelihood."""
    if target.shape[1] == 1:
        predictions = np.hstack([1 - predictions, predictions])
        target = np.hstack([1 - target, target])
    seen = target > 0
    likelihoods = np.maximum(predictions[seen], ALMOST_NEVER)
    mass = (target * weights[:, None])[seen] / weights.sum()
    count = likelihoods.shape[1]

    # With the sum of the ensemble weights added to the loss, that sum is 1 at the optimum, so no
    # constraint is needed.
    def loss(mix: Floats) -> tuple[float, Floats]:
        mixed = likelihoods @ mix
        return mix.sum() - mass @ np.log(mixed), 1 - (mass / mixed) @ likelihoods

    start = np.full(count, 1 / count)
    options = {"ftol": 1e-15, "gtol": 1e-9}
    bounds = [(ALMOST_NEVER, 1)] * count
    return np.asarray(minimize(loss, start, jac=True, bounds=bounds, options=options).x)


def _poisson_loss(predictions: Floats, target: Floats, weights: Floats) -> Floats:
    """`log_loss` for a rate: the mixture of highest Poisson likelihood."""
    unit = np.average(target[:, 0], weights=weights) or 1.0
    rates = np.maximum(predictions[:, 0] / unit, ALMOST_NEVER)
    mass = weights / weights.sum()
    observed = target[:, 0] / unit
    count = rates.shape[1]

    def loss(mix: Floats) -> tuple[float, Floats]:
        mixed = rates @ mix
        return mass @ (mixed - observed * np.log(mixed)), mass * (1 - observed / mixed) @ rates

    simplex = {
        "bounds": [(ALMOST_NEVER, 1)] * count,
        "constraints": LinearConstraint(np.ones(count), 1, 1),
    }
    start = np.full(count, 1 / count)
    return np.asarray(minimize(loss, start, jac=True, method="SLSQP", tol=1e-12, **simplex).x)


def discrete(predictions: Floats, target: Floats, weights: Floats) -> Floats:
    """Put all the weight on the learner with the lowest mean squared error."""
    risks = weights @ np.sum((predictions - target[:, :, None]) ** 2, axis=1)
    return np.asarray(np.eye(len(risks))[risks.argmin()])


_NAMED: dict[str, Metalearner] = {f.__name__: f for f in (nnls, nnls_rescaled, log_loss, discrete)}


def check_metalearner(metalearner: Any, target_type: TargetType) -> None:
    if not callable(metalearner) and not (isinstance(metalearner, str) and metalearner in _NAMED):
        raise ValueError(f"Unknown metalearner {metalearner!r}. Use {list(_NAMED)} or a function.")
    if metalearner == "log_loss" and target_type == "continuous":
        raise ValueError(
            "log_loss is for probabilities and rates. Use 'nnls' for a continuous target."
        )


def solve_weights(
    metalearner: Any,
    held_out: list[Floats],
    truth: Floats,
    weights: Floats,
    target_type: TargetType,
) -> Floats:
    """Return ensemble weights that sum to one. Those that are only solver error are set to 0."""
    count = len(held_out)
    outputs = held_out[0].shape[1]
    if count == 1:
        return np.ones(1)
    target: Floats
    if outputs > 1 and metalearner in ("nnls", "discrete"):
        predictions = _root_of_class_errors(held_out, truth.astype(int), weights)[:, None]
        target = np.zeros((count, 1))
        weights = np.ones(count)
    else:
        predictions = np.stack(held_out, axis=2)
        target = target_matrix(truth, outputs)
    if metalearner == "log_loss" and target_type == "rate":
        mix = _poisson_loss(predictions, target, weights)
    elif isinstance(metalearner, str):
        mix = _NAMED[metalearner](predictions, target, weights)
    else:
        if target.shape[1] == 1:
            predictions = predictions[:, 0]
            target = target[:, 0]
        mix = np.asarray(metalearner(predictions, target, weights), dtype=float)
        if mix.shape != (count,) or not (
            mix.min() > -_NEGLIGIBLE_WEIGHT and abs(mix.sum() - 1) < _SUM_TOLERANCE
        ):
            raise ValueError(
                f"The metalearner returned {mix}. It must return {count} non-negative weights "
                "that sum to one."
            )
    mix = np.where(mix > _NEGLIGIBLE_WEIGHT * mix.sum(), mix, 0)
    return np.asarray(mix / mix.sum())


def _root(columns: Floats, weights: Floats) -> Floats:
    """Return a triangular R for which RᵀR is the weighted cross-product matrix of the columns.

    Least squares on R has the same solution, at a cost that does not depend on the number of rows.
    """
    flat = (columns * np.sqrt(weights)[:, None, None]).reshape(-1, columns.shape[2])
    return np.asarray(np.linalg.qr(flat, mode="r"))


def _root_of_class_errors(held_out: list[Floats], classes: Integers, weights: Floats) -> Floats:
    """Return R for which RᵀR is the cross-product matrix of the learners' errors over all classes.

    Unlike `_root`, this never forms an array of rows × classes × learners.
    """
    own = [
        probabilities[np.arange(len(classes)), classes].astype(float) for probabilities in held_out
    ]
    products = np.empty((len(held_out),) * 2)
    for j, k in combinations_with_replacement(range(len(held_out)), 2):
        inner = np.einsum("ia,ia->i", held_out[j], held_out[k])
        products[j, k] = products[k, j] = weights @ (inner - own[j] - own[k] + 1)
    sizes, axes = np.linalg.eigh(products)
    return np.asarray(np.sqrt(np.maximum(sizes, 0))[:, None] * axes.T)


def _least_squares(matrix: Floats, target: Floats, total: Floats | None) -> Floats:
    import cvxpy  # slow to import, and workers never need it

    mix = cvxpy.Variable(matrix.shape[1], nonneg=True)
    constraints = [] if total is None else [total @ mix == 1]
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(matrix @ mix - target)), constraints)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    if mix.value is None:
        raise RuntimeError(f"The metalearner's solver ended as {problem.status}. Try 'discrete'.")
    return np.asarray(mix.value)
