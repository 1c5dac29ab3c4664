"""Fitting any learner to wide columns, by replacing each category with its estimated effects.

A wide column is one with many categories. Trees that split on the categories themselves regroup
them at every node, on ever fewer rows, and indicators for thousands of categories do not fit in
memory. Effects are instead estimated once, from every row. Boosting gets the categories as well,
because their effects do not show how they interact with other columns.

The effects are cross-fitted: a training row gets those estimated from the other tuning folds.
Otherwise they would contain the row's own target, and the learner would trust a rare category far
too much.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from superlearn._builtin.base import (
    FEW_ROWS,
    Model,
    Training,
    fit_mean,
    levels_of,
    predict_each,
    sums_by,
)
from superlearn._builtin.class_effects import class_axes, class_counts, tuning_rows, with_counts
from superlearn._builtin.families import LEAST_VARIANCE, family_of
from superlearn._builtin.linear import Factor, solve_curves, solve_main_terms
from superlearn._builtin.ridge import RidgeFit
from superlearn._guards import TINY_SINGLE
from superlearn._types import Floats

# The learner is fitted to at most this many rows, to bound its time and memory. The effects are
# still estimated from all the rows.
_MOST_ROWS = 1_000_000
# Boosting gets a column's categories only if they average at least this many rows. With fewer, they
# reveal no interaction and only slow the trees. The cut-off is a judgement.
_ROWS_A_CATEGORY = 10


@dataclass(frozen=True)
class Encoding:
    """Replaces categorical columns by their categories' effects.

    The result has the other columns first, then the effects, and last the original category numbers
    of the `kept` columns.
    """

    effects: dict[int, Floats]  # by column: categories × effects, the last row for a missing one
    kept: tuple[int, ...] = ()

    def __call__(self, codes: Floats) -> Floats:
        parts = [
            effects[levels_of(codes[:, column], len(effects) - 1)]
            for column, effects in self.effects.items()
        ]
        others = np.delete(codes, list(self.effects), axis=1)
        return np.hstack([others, *parts, codes[:, self.kept]], dtype=codes.dtype)

    def position(self, column: int, width: int) -> int:
        """Return where a column is after encoding, if each encoded column has one effect."""
        return [*(j for j in range(width) if j not in self.effects), *self.effects].index(column)


@dataclass(frozen=True)
class OnEffects:
    """A model that was fitted to encoded columns, together with their encoding."""

    model: Model
    encoding: Encoding

    def predict(self, codes: Floats) -> Floats:
        return self.model.predict(self.encoding(codes))

    def predict_each(self, codes: Floats, column: int, values: Floats) -> Floats | None:
        if any(effects.shape[1] != 1 for effects in self.encoding.effects.values()):
            return None
        if column in self.encoding.effects:
            values = self.encoding.effects[column][values.astype(int), 0]
        position = self.encoding.position(column, codes.shape[1])
        return predict_each(self.model, self.encoding(codes), position, values)


def fit_on_effects(
    fit: Callable[[Training], Model], training: Training, keep: bool = False
) -> Model:
    """Replace each wide column by its effects, and fit. `keep` passes on the categories too."""
    if not training.wide:
        return fit(training)
    encoding, encoded = training.shared(encode_wide)
    if keep and not training.is_multiclass:
        encoding, encoded = _with_categories(training, encoding, encoded)
    model = fit(encoded) if len(encoded.sizes) else fit_mean(encoded)
    if not training.is_multiclass:
        return OnEffects(model, encoding)
    tuning = encoded.sample(tuning_rows(training.outputs))
    rows = training.sample(_MOST_ROWS)[tuning]
    fitted = model.predict(encoded.codes(tuning))
    return with_counts(OnEffects(model, encoding), training, rows, fitted)


def fit_on_ordered_levels(
    fit: Callable[[Training], Model], training: Training, keep: bool = False
) -> Model:
    """Like `fit_on_effects`, but also encode the varying column, or else the widest column.

    The effects come from an additive spline model. Trees then group similar levels together, so a
    level borrows from similar ones in regions of the covariates where it has no rows.
    """
    column = int(training.sizes.argmax()) if training.varying is None else training.varying
    if training.is_multiclass or training.sizes[column] < 3:
        return fit_on_effects(fit, training, keep)
    _, solution = solve_curves(training, sorted({*training.wide, column}), products=False)
    effects = {j: _regression_effects(training, solution, j) for j, _ in solution.effects}
    if column == training.varying:
        # These effects are what the fit is for, so the trees see them without cross-fitting.
        effects[column] = effects[column][0], effects[column][0][training.levels(column)]
    encoding, encoded = _encode(training, effects)
    if keep:
        encoding, encoded = _with_categories(training, encoding, encoded)
    return OnEffects(fit(encoded), encoding)


def _with_categories(
    training: Training, encoding: Encoding, encoded: Training
) -> tuple[Encoding, Training]:
    """Append the original categories of the wide columns that have enough rows for each category.

    The varying column is left out, so that setting it to a level changes only one column.
    """
    # With few rows, splits on categories fit noise: they add 4% to the error on the `mlc_churn`
    # data.
    most = len(encoded.rows) / _ROWS_A_CATEGORY if len(encoded.rows) >= FEW_ROWS else 0
    kept = [j for j in training.wide if j != training.varying and training.sizes[j] <= most]
    categories = training.codes(training.sample(_MOST_ROWS))[:, kept]
    return replace(encoding, kept=tuple(kept)), replace(
        encoded,
        table=np.hstack([encoded.table, categories]),
        sizes=np.append(encoded.sizes, training.sizes[kept]),
        flags=np.append(encoded.flags, training.flags[kept]),
    )


def encode_wide(training: Training) -> tuple[Encoding, Training]:
    """Return the encoding of the wide columns, and the encoded training data."""
    if not training.is_multiclass:
        solution = training.shared(solve_main_terms)
        effects = {j: _regression_effects(training, solution, j) for j in training.wide}
        return _encode(training, effects)
    effects = {}
    for column in training.wide:
        scores, penalties = class_axes(training, class_counts(training, column))
        values = scores[training.target.astype(int)]
        effects[column] = _shrunken_means(training, column, values, training.weights, penalties)
    return _encode(training, effects)


def _regression_effects(
    training: Training, solution: RidgeFit, column: int
) -> tuple[Floats, Floats]:
    """Return a column's effects in a ridge fit: for each category, and cross-fitted for each row.

    A category's ridge effect equals the shrunken mean of its rows' partial residuals. A partial
    residual is the working residual plus the effect itself.
    """
    family = family_of(training.target_type)
    mean = family.mean(solution.linear)
    variance = np.maximum(family.variance(mean), LEAST_VARIANCE)
    partial = (
        solution.effects[Factor(column)][training.levels(column)]
        + (training.target - mean) / variance
    )
    penalty = np.array([solution.penalties[Factor(column)]])
    return _shrunken_means(training, column, partial[:, None], training.weights * variance, penalty)


def _shrunken_means(
    training: Training, column: int, values: Floats, weights: Floats, penalties: Floats
) -> tuple[Floats, Floats]:
    """Return Σ w v / (Σ w + λ) for each category, and for each row the same without its fold."""
    levels = training.levels(column)
    folds = training.shared(Training.tuning_folds)
    shape = training.sizes[column] + 1, folds.max() + 1
    cells = np.ravel_multi_index((levels, folds), shape)

    def by_cell(terms: Floats) -> Floats:
        return sums_by(cells, terms, shape[0] * shape[1]).reshape(*shape, 1)

    mass = by_cell(weights)
    sums = np.concatenate([mass[..., :0], *(by_cell(weights * v) for v in values.T)], axis=2)
    all_mass = mass.sum(axis=1, keepdims=True)
    all_sums = sums.sum(axis=1, keepdims=True)
    others = (all_sums - sums) / (all_mass - mass + penalties)
    return (all_sums / (all_mass + penalties))[:, 0], others.astype(np.float32)[levels, folds]


def _encode(
    training: Training, effects: dict[int, tuple[Floats, Floats]]
) -> tuple[Encoding, Training]:
    chosen = training.sample(_MOST_ROWS)
    columns = list(effects)
    # Scale each effect to a largest size of 1. Trees treat values within 1e-7 as equal, and heavily
    # shrunken effects can be smaller than that.
    units = {j: np.abs(final).max(axis=0) + TINY_SINGLE for j, (final, _) in effects.items()}
    by_row = np.hstack([effects[j][1][chosen] / units[j] for j in columns])
    kept = np.delete(training.codes(chosen), columns, axis=1)
    added = by_row.shape[1]
    encoded = replace(
        training.take(chosen),
        table=np.hstack([kept, by_row], dtype=kept.dtype),
        sizes=np.pad(np.delete(training.sizes, columns), (0, added)),
        flags=np.pad(np.delete(training.flags, columns), (0, added)),
        varying=None,
        rows=np.arange(len(chosen)),
    )
    return Encoding({j: effects[j][0] / units[j] for j in columns}), encoded
