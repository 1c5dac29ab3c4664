"""Any learner on sets of codes: each set is replaced by the sum of its codes' fitted effects.

With Z the rows × codes indicators and P those of the codes' prefixes, the effects are those of the
mixed model link(mean) = Xβ + Zu + Pv. A rare code has u ≈ 0, and so takes its prefix's effect. As
with a wide column, a training row is given the effects that the other tuning folds estimate.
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

# The codes that matter most also get columns of their own, so that learners can see them interact.
_SHOWN_CODES, _FEWEST_SHOWN_ROWS = 20, 50
_MOST_AXES = 3  # codes that occur together make further axes out of noise
_MOST_STEPS = 25  # 40,000 stays ask for 8 to 35; later steps only part a code from its prefix


@dataclass(frozen=True)
class SetEncoding:
    """Appends the sums of `effects` (codes × sums), and the indicators of the `shown` codes."""

    effects: Floats
    shown: Integers

    def __call__(self, codes: Floats, sets: sparse.csr_array, sums: Floats | None = None) -> Floats:
        sums = sets @ self.effects if sums is None else sums
        return np.hstack([codes, sums, sets[:, self.shown].toarray()], dtype=codes.dtype)


def encode_sets(training: Training) -> tuple[SetEncoding, Training]:
    """Return the encoding, and the training rows under it."""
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

    # Shown codes keep their effects in every fold. Beside their own columns, a difference between
    # folds would give away the fold's targets.
    is_rest = ~np.isin(np.arange(len(effects)), shown)
    folds = training.shared(Training.tuning_folds)
    rest = sets[:, is_rest]
    sums = sets[:, shown] @ effects[shown]
    for k, (target, penalty) in enumerate(zip(values - sums.T, penalties[:, is_rest], strict=True)):
        for inside in (folds == fold for fold in range(folds.max() + 1) if is_rest.any()):
            without = _ridge(rest, target, weights * ~inside, penalty, effects[is_rest, k])
            sums[inside, k] += rest[inside] @ without
    unit = np.abs(sums).max(axis=0) + TINY_SINGLE  # trees take values within 1e-7 for equal
    return _encoded(training, SetEncoding(effects / unit, np.sort(shown)), sums / unit)


def encode_every_code(training: Training) -> tuple[SetEncoding, Training]:
    """The same, with an indicator for each code and prefix, and no effects."""
    count = sum(training.set_widths)
    return _encoded(training, SetEncoding(np.empty((count, 0)), np.arange(count)))


def _working_values(training: Training, sets: sparse.csr_array) -> tuple[Floats, Floats, Floats]:
    """Fit the mixed model. Return the values, weights and penalties of its last Newton step.

    Prefixes are fitted first, and codes to what they leave. Together, the codes would take it all.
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
    tolerance = 0.02 if start.any() else 1e-3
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
