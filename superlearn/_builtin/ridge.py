"""Penalized likelihood with dense columns, sparse categories, and penalties learned from the data.

scikit-learn has no model that takes a fractional target, estimates several penalties at once, and
absorbs columns of thousands of categories without expanding them. One Newton loop does all three.
Penalties follow MacKay's fixed point for the marginal likelihood, so no split is needed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from superlearn._builtin.base import Training, chunks, sums_by
from superlearn._builtin.design import gram
from superlearn._builtin.families import LEAST_VARIANCE, family_of
from superlearn._guards import TINY, TINY_SINGLE
from superlearn._types import Floats, Integers

_MOST_STEPS = 25
_FIRST_PENALTY = 10.0  # only a start for the fixed point
# The fixed point keeps a lone coefficient if z² > 1, as a third of idle products would.
_LONE_HURDLE = 3
# After a step in the linear predictor smaller than this, the old curvature serves for the next.
_STALE_AFTER = 0.1
_FEW_ENTRIES = 5  # in a row of Z; with more, ZᵀWZ is dearer to form than to apply as a product


@dataclass(frozen=True)
class RidgeFit:
    """Slopes, each sparse block's effects and their penalty, and the rows' linear predictor."""

    slopes: Floats
    effects: dict[Any, Floats]
    penalties: dict[Any, float]
    linear: Floats


def solve_ridge(
    training: Training,
    matrix: Floats,
    terms: Integers,
    absorbed: Mapping[Any, sparse.csr_array],
    offset: Floats | float = 0.0,
    start: RidgeFit | None = None,
) -> RidgeFit:
    """Minimize Σ w loss(offset + Xβ + Zu) + ½ Σₜ λₜ ‖θₜ‖² over θ = (β, u).

    X is `matrix`, whose first column is ones, and Z is the `absorbed` blocks side by side,
    such as an indicator for every category of a column. `terms` says which penalty each column of
    X has, and 0 is none. Each block has its own. `start` is a fit of the leading columns of each.
    """
    family = family_of(training.target_type)
    target = training.target
    weights = training.weights
    sizes = [block.shape[1] for block in absorbed.values()]
    nothing = sparse.csr_array((len(target), 0))
    members = sparse.hstack([*absorbed.values()] or [nothing], format="csr", dtype=matrix.dtype)
    width = matrix.shape[1]
    dense_terms = terms.max() + 1
    terms = np.append(terms, dense_terms + np.repeat(np.arange(len(sizes)), sizes)).astype(int)
    penalties = np.full(terms.max() + 1, _FIRST_PENALTY)
    coefficients = np.zeros(len(terms))
    coefficients[0] = family.link(np.average(target, weights=weights))
    if start is not None:
        coefficients[: len(start.slopes)] = start.slopes
        effects = np.concatenate([[], *start.effects.values()])
        coefficients[width:][: len(effects)] = effects
        penalties[dense_terms:][: len(start.penalties)] = list(start.penalties.values())
    # Too small to matter, except to keep separated or collinear data finite.
    penalties[0] = max(1e-8 if training.is_continuous else 1e-5, 1e-12 * len(target))

    def predictor(coefficients: Floats) -> Floats:
        rounded = coefficients.astype(matrix.dtype)
        return np.asarray(matrix @ rounded[:width] + members @ rounded[width:], dtype=float)

    def loss(linear: Floats, coefficients: Floats) -> float:
        fit = weights @ (family.cumulant(linear) - target * linear)
        return float(fit + penalties[terms] @ coefficients**2 / 2)

    learns = terms.any()
    is_exact = matrix.dtype == np.float64
    tolerance = 1e-2 if learns else 1e-5 if is_exact else 1e-3  # the next step would be far smaller
    linear = offset + predictor(coefficients)
    moved = np.inf
    for number in range(_MOST_STEPS):
        mean = family.mean(linear)
        residuals = weights * (target - mean)
        if not number or (not training.is_continuous and (moved > _STALE_AFTER or is_exact)):
            curvature = weights * np.maximum(family.variance(mean), LEAST_VARIANCE)
            system = _System(matrix, members, curvature)
        rounded = residuals.astype(matrix.dtype)
        score = np.append(rounded @ matrix, members.T @ rounded).astype(float)

        step: Floats = np.zeros(len(terms))
        for _ in range((15 if training.is_continuous else 3) if learns else 0):
            step, freedom = system.solve(score, coefficients, penalties, terms, step)
            if training.is_continuous:
                squares = residuals @ (target - mean) - step @ (2 * score - system.times(step))
                noise = squares / max(len(target) - freedom.sum(), 1)
            else:
                noise = 1.0
            penalties[1:] = _next_penalties(training, terms, coefficients + step, noise * freedom)
        step, _ = system.solve(score, coefficients, penalties, terms, step)

        change = predictor(step)
        if np.abs(change).max() > 1 and not training.is_continuous:  # Newton can overshoot
            before = loss(linear, coefficients)
            while np.abs(change).max() > 1 and loss(linear + change, coefficients + step) > before:
                step = step / 2
                change = change / 2
        coefficients = coefficients + step
        linear = linear + change
        moved = np.sqrt(curvature @ change**2 / curvature.sum())
        if moved < tolerance or (training.is_continuous and is_exact):
            break
    slopes, *blocks = np.split(coefficients, width + np.cumsum([0, *sizes])[:-1])
    return RidgeFit(
        slopes,
        dict(zip(absorbed, blocks, strict=True)),
        dict(zip(absorbed, penalties[dense_terms:], strict=True)),
        linear,
    )


def _next_penalties(
    training: Training, terms: Integers, coefficients: Floats, explained: Floats
) -> Floats:
    """MacKay's update: λ = noise variance × a term's degrees of freedom / ‖its coefficients‖²."""
    hurdles = np.where(np.bincount(terms) == 1, _LONE_HURDLE, 1)
    penalties = hurdles * explained / (sums_by(terms, coefficients**2) + TINY_SINGLE)
    return np.clip(penalties, 1e-3 if training.is_continuous else 0.1, 1e8)[1:]


class _System:
    """The curvature of the loss, in three blocks: XᵀWX, ZᵀWX and the sparse ZᵀWZ."""

    def __init__(self, matrix: Floats, members: sparse.csr_array, weights: Floats) -> None:
        self.dense = gram(matrix, weights)
        self.rounding = 100 * float(np.finfo(matrix.dtype).eps)
        self.tolerance = max(100 * self.rounding, 1e-7)
        self.cross = np.zeros((members.shape[1], matrix.shape[1]))
        self.sparse = sparse.csr_array((members.shape[1],) * 2)
        self.mass: Floats = np.zeros(0)
        if members.shape[1]:
            weighted = members.copy()
            weighted.data *= np.repeat(weights, np.diff(members.indptr))
            for part in chunks(len(matrix)):
                self.cross += weighted[part].T @ matrix[part]
            self.mass = sums_by(members.indices, weighted.data * members.data, members.shape[1])
            if members.nnz <= _FEW_ENTRIES * len(matrix):
                self.sparse = (members.T @ weighted.astype(float)).tocsr()
            else:
                self.tolerance = 1e-2  # iterations are dear, and Newton's next step mends this one
                self.sparse = aslinearoperator(members.T.astype(float)) @ aslinearoperator(
                    weighted.astype(float)
                )

    def times(self, vector: Floats) -> Floats:
        slopes, effects = np.split(vector, [len(self.dense)])
        upper = self.dense @ slopes + effects @ self.cross
        return np.append(upper, self.cross @ slopes + self.sparse @ effects)

    def solve(
        self, score: Floats, coefficients: Floats, penalties: Floats, terms: Integers, guess: Floats
    ) -> tuple[Floats, Floats]:
        """Return Newton's step and each term's degrees of freedom."""
        width = len(self.dense)
        penalty = penalties[terms]
        upper, lower = np.split(score - penalty * coefficients, [width])
        root = self._inverse_root(penalty[:width])
        freedom = sums_by(terms[:width], 1 - penalty[:width] * np.sum(root**2, axis=0))
        if not len(lower):
            return upper @ root.T @ root, freedom

        # With the dense block eliminated, conjugate gradients need only sparse products.
        def reduced(effects: Floats) -> Floats:
            through_slopes = self.cross @ (effects @ self.cross @ root.T @ root)
            return np.asarray(self.sparse @ effects + penalty[width:] * effects - through_slopes)

        shape = self.sparse.shape
        diagonal = self.mass + penalty[width:]
        effects, _ = cg(
            LinearOperator(shape, reduced, dtype=float),
            lower - self.cross @ (upper @ root.T @ root),
            guess[width:],
            rtol=self.tolerance,
            maxiter=200,
            M=LinearOperator(shape, lambda residual: residual / diagonal, dtype=float),
        )
        slopes = (upper - effects @ self.cross) @ root.T @ root
        # A column's degrees of freedom are those that it would have beside the intercept alone.
        reliability = self.mass / diagonal
        columns = terms[width:] - len(freedom)
        total = sums_by(columns, reliability)
        freedom = np.append(freedom, total - sums_by(columns, reliability**2) / (total + TINY))
        return np.append(slopes, effects), freedom

    def _inverse_root(self, penalty: Floats) -> Floats:
        """Return R with RᵀR = (XᵀWX + Λ)⁻¹, damped by as much as rounding calls for.

        Damping shortens a step but does not move the optimum, since the score is not damped.
        """
        for damping in self.rounding * 10.0 ** np.arange(16):
            damped = self.dense + np.diag(penalty + damping * np.diag(self.dense))
            factor, failed = dpotrf(damped, lower=True)
            if not failed:
                return np.asarray(dtrtri(factor, lower=True)[0])
        raise ValueError("the features are too large for their squares to be finite")
