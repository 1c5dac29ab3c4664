"""Penalized likelihood with dense columns, sparse categories, and penalties learned from the data.

scikit-learn has no model that takes a fractional target, estimates several penalties at once, and
handles columns of thousands of categories without expanding them. One Newton loop does all three.
The penalties are estimated by MacKay's fixed-point iteration for the marginal likelihood, so no
rows need to be held out.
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

# A fit takes at most this many Newton steps, the conventional limit for a GLM.
_MOST_STEPS = 25
# Each estimated penalty starts at this value. It is only a starting point for the iteration.
_FIRST_PENALTY = 10.0
# The penalties are updated this many times in each Newton step. A continuous target gets more
# updates because it may take only one step. Both counts are judgements.
_CONTINUOUS_UPDATES = 15
_OTHER_UPDATES = 3
# A coefficient that has a penalty to itself, such as a product's, is shrunk to zero unless its z²
# exceeds this. MacKay's update alone keeps it if z² > 1, as a third of the products with no true
# effect would be. A threshold of 3 keeps about 8% of them.
_LONE_HURDLE = 3
# An estimated penalty is at least this, for a continuous target and for any other. The second floor
# is higher because separation can drive coefficients to infinity. It corresponds to a prior
# standard deviation of about 3 on the link scale. Both are judgements.
_LEAST_CONTINUOUS_PENALTY = 1e-3
_LEAST_OTHER_PENALTY = 0.1
# An estimated penalty is at most this, which is large enough in effect to remove its term.
_LARGEST_PENALTY = 1e8
# Even the "unpenalized" columns get a ridge: the first value for a continuous target or the second
# for any other, and at least the third for each row. These are too small to matter, except that
# they keep the coefficients finite when the data are separated or collinear.
_CONTINUOUS_RIDGE = 1e-8
_OTHER_RIDGE = 1e-5
_RIDGE_PER_ROW = 1e-12
# A fit stops once a step's root mean square change in the linear predictor is below a tolerance.
# Newton's next step would be far smaller still. The tolerance is loosest when penalties are being
# estimated, and otherwise depends on the matrix's precision. All three are judgements. At
# the second, the next step would be about 1e-8, and only separated data would move further.
_PENALIZED_TOLERANCE = 1e-2
_DOUBLE_TOLERANCE = 1e-4
_SINGLE_TOLERANCE = 1e-3
# In single precision, the curvature is reused after a step that changes the linear predictor by
# less than this. Such a step changes the working weights by only about 10% or less.
_STALE_AFTER = 0.1
# ZᵀWZ is formed only if the rows of Z average at most this many entries. With more, it is cheaper
# to multiply by its factors in turn.
_FEW_ENTRIES = 5


@dataclass(frozen=True)
class RidgeFit:
    """A fit: the slopes, each sparse block's effects and penalty, and the linear predictor."""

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

    X is `matrix`, whose first column is ones. Z is the sparse `absorbed` blocks side by side. A
    typical block has an indicator for every category of a column.

    `terms` gives the number of the penalty for each column of X, where 0 means unpenalized. Each
    block of Z has a penalty of its own. `start` is an earlier fit, which gives starting values for
    the leading columns of X and of Z.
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
    ridge = _CONTINUOUS_RIDGE if training.is_continuous else _OTHER_RIDGE
    penalties[0] = max(ridge, _RIDGE_PER_ROW * len(target))

    def predictor(coefficients: Floats) -> Floats:
        rounded = coefficients.astype(matrix.dtype)
        return np.asarray(matrix @ rounded[:width] + members @ rounded[width:], dtype=float)

    def loss(linear: Floats, coefficients: Floats) -> float:
        fit = weights @ (family.cumulant(linear) - target * linear)
        return float(fit + penalties[terms] @ coefficients**2 / 2)

    learns = terms.any()
    is_exact = matrix.dtype == np.float64
    tolerance = (
        _PENALIZED_TOLERANCE if learns else _DOUBLE_TOLERANCE if is_exact else _SINGLE_TOLERANCE
    )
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
        updates = _CONTINUOUS_UPDATES if training.is_continuous else _OTHER_UPDATES
        for _ in range(updates if learns else 0):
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
    least = _LEAST_CONTINUOUS_PENALTY if training.is_continuous else _LEAST_OTHER_PENALTY
    return np.clip(penalties, least, _LARGEST_PENALTY)[1:]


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
                # Iterations are costly here, and the next Newton step corrects a rough solution.
                self.tolerance = 1e-2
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
        # A block's degrees of freedom are approximated by those that it would have in a model with
        # only an intercept besides.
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
        raise ValueError("the features are so large that their squares overflow")
