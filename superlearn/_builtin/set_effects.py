"""Fitting any learner to sets of codes, by replacing each set with its codes' total effect.

Let Z be the rows × codes matrix of indicators, and P the same for the codes' prefixes. The effects
come from the mixed model link(mean) = Xβ + Zu + Pv. A rare code has u ≈ 0, and so takes its
prefix's effect. As for a wide column, the effects are cross-fitted: a training row gets those
estimated from the other tuning folds.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from superlearn._builtin.base import Training
from superlearn._builtin.class_effects import class_axes
from superlearn._builtin.design import model_matrix, narrow_design
from superlearn._builtin.families import LEAST_VARIANCE, family_of
from superlearn._builtin.linear import Factor, factor_columns
from superlearn._builtin.ridge import solve_ridge
from superlearn._guards import TINY_SINGLE
from superlearn._types import Floats, Integers

# Up to this many of the codes that explain most are "shown": they also get indicator columns, so
# that learners can find their interactions. The value is a judgement, which keeps the table narrow.
_SHOWN_CODES = 20
# A code is shown only if at least this many rows have it. Fewer are judged too few to reveal an
# interaction.
_FEWEST_SHOWN_ROWS = 50
# A multiclass target gets at most this many axes, because codes that occur together create further
# axes out of noise. The value is a judgement.
_MOST_AXES = 3
# Conjugate gradients take at most this many steps. On 40,000 hospital stays they need 8 to 35 to
# converge, but the late steps only separate a code's effect from its prefix's.
_MOST_STEPS = 25
# They stop once the residual has fallen to this fraction of its starting size. The value is a
# judgement: the effects are only inputs to a learner, so they need not be exact.
_COLD_TOLERANCE = 1e-3
# This looser fraction applies when they start from an earlier solution, which is already close.
_WARM_TOLERANCE = 0.02


@dataclass(frozen=True)
class SetEncoding:
    """Appends each row's sums of `effects` (codes × axes), and indicators of the `shown` codes."""

    effects: Floats
    shown: Integers

    def __call__(self, codes: Floats, sets: sparse.csr_array, sums: Floats | None = None) -> Floats:
        sums = sets @ self.effects if sums is None else sums
        return np.hstack([codes, sums, sets[:, self.shown].toarray()], dtype=codes.dtype)


def encode_sets(training: Training) -> tuple[SetEncoding, Training]:
    """Return the encoding, and the encoded training data."""
    sets = training.set_rows()
    if training.is_multiclass:
        weights = training.weights
        members = sparse.eye_array(training.outputs, format="csr")[training.target.astype(int)]
        scores, strengths = class_axes(training, sets.T @ members.multiply(weights[:, None]))
        values = scores[training.target.astype(int), :_MOST_AXES].T
        penalties = np.outer(strengths[:_MOST_AXES], np.ones(sets.shape[1]))
    else:
        values, weights, penalties = _working_values(training, sets)
    effects = np.zeros((sets.shape[1], len(values)))
    for k, (target, penalty) in enumerate(zip(values, penalties, strict=True)):
        effects[:, k] = _ridge(sets, target, weights, penalty, effects[:, k])
    explained = (weights @ sets) * np.sum(effects**2, axis=1)
    explained[sets.sum(axis=0) < _FEWEST_SHOWN_ROWS] = 0
    shown = np.argsort(-explained, kind="stable")[: min(_SHOWN_CODES, np.count_nonzero(explained))]

    # The effects of the shown codes are not cross-fitted. A learner also sees those codes'
    # indicators, so it could use a difference in effect between folds to infer a fold's targets.
    is_rest = ~np.isin(np.arange(len(effects)), shown)
    folds = training.shared(Training.tuning_folds)
    rest = sets[:, is_rest]
    sums = sets[:, shown] @ effects[shown]
    for k, (target, penalty) in enumerate(zip(values - sums.T, penalties[:, is_rest], strict=True)):
        for inside in (folds == fold for fold in range(folds.max() + 1) if is_rest.any()):
            without = _ridge(rest, target, weights * ~inside, penalty, effects[is_rest, k])
            sums[inside, k] += rest[inside] @ without
    # Scale the sums to a largest size of 1, since trees treat values within 1e-7 as equal.
    unit = np.abs(sums).max(axis=0) + TINY_SINGLE
    return _encoded(training, SetEncoding(effects / unit, np.sort(shown)), sums / unit)


def encode_every_code(training: Training) -> tuple[SetEncoding, Training]:
    """Like `encode_sets`, but with an indicator for every code and prefix, and no effects."""
    count = sum(training.set_widths)
    return _encoded(training, SetEncoding(np.empty((count, 0)), np.arange(count)))


def _working_values(training: Training, sets: sparse.csr_array) -> tuple[Floats, Floats, Floats]:
    """Fit the mixed model. Return the values, weights and penalties of its last Newton step.

    The values are partial residuals. The prefixes are fitted first, and the codes are then fitted
    to what remains. In a joint fit the codes would absorb the prefixes' effects.
    """
    matrix = model_matrix(training, training.shared(narrow_design))
    wide = factor_columns(training, matrix, [Factor(column) for column in training.wide])
    spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *training.set_widths]))]
    effects, penalties = np.zeros((2, sets.shape[1]))
    for stage in (spans[1::2], spans[::2]):
        blocks = {k: sets[:, span] for k, span in enumerate(stage) if span.stop > span.start}
        terms = np.zeros(matrix.shape[1], int)
        solution = solve_ridge(training, matrix, terms, wide | blocks, offset=sets @ effects)
        for k in blocks:
            effects[stage[k]] = solution.effects[k]
            penalties[stage[k]] = solution.penalties[k]
    family = family_of(training.target_type)
    mean = family.mean(solution.linear)
    variance = np.maximum(family.variance(mean), LEAST_VARIANCE)
    partial = sets @ effects + (training.target - mean) / variance
    return partial[None], training.weights * variance, penalties[None]


def _ridge(
    sets: sparse.csr_array, target: Floats, weights: Floats, penalties: Floats, start: Floats
) -> Floats:
    """Solve (ZᵀWZ + Λ) u = ZᵀW target, by conjugate gradients on the step from `start`."""
    transposed = sets.T

    def times(effects: Floats) -> Floats:
        return np.asarray(transposed @ (weights * (sets @ effects)) + penalties * effects)

    system = LinearOperator((len(penalties),) * 2, times, dtype=float)
    scaling = sparse.diags_array(1 / (transposed @ weights + penalties))
    left = transposed @ (weights * target) - times(start)
    tolerance = _WARM_TOLERANCE if start.any() else _COLD_TOLERANCE
    return np.asarray(start + cg(system, left, rtol=tolerance, maxiter=_MOST_STEPS, M=scaling)[0])


def _encoded(
    training: Training, encoding: SetEncoding, sums: Floats | None = None
) -> tuple[SetEncoding, Training]:
    is_flag = np.repeat([False, True], [encoding.effects.shape[1], len(encoding.shown)])
    return encoding, replace(
        training,
        table=encoding(training.codes(), training.set_rows(), sums),
        sizes=np.pad(training.sizes, (0, len(is_flag))),
        flags=np.append(training.flags, is_flag),
        rows=np.arange(len(training.rows)),
        sets=None,
        set_widths=(),
    )
