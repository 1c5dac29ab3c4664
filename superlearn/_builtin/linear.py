"""Linear, logistic and Poisson models: main terms, splines and products."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from superlearn._builtin.base import Training, chunks, in_chunks, levels_of, precision
from superlearn._builtin.curves import (
    MOST_HINGES,
    MOST_PRODUCTS,
    NO_PAIRS,
    Expansion,
    promising_pairs,
)
from superlearn._builtin.design import Basis, Design, model_matrix, narrow_design
from superlearn._builtin.families import Family, family_of
from superlearn._builtin.ridge import Solution, solve_ridge
from superlearn._types import Floats, Integers

_MOST_CELLS = 12_000_000  # of an expanded matrix; curves are fitted on a sample that stays below


@dataclass(frozen=True)
class LinearModel:
    """mean(intercept + basis(x) · slopes + Σ the effect of each absorbed column's category)."""

    basis: Basis
    slopes: Floats
    effects: dict[int, Floats]  # by column: one for each category, and a last for a missing one
    family: Family

    def predict(self, codes: Floats) -> Floats:
        return self.family.mean(self._linear(codes))[:, None]

    def predict_each(self, codes: Floats, column: int, values: Floats) -> Floats | None:
        if column not in self.effects:
            return None
        dtype, effects = precision(len(values)), self.effects[column][values.astype(int)]
        rest = self._linear(codes, without=column)
        return self.family.outer_mean(rest.astype(dtype), effects.astype(dtype))

    def _linear(self, codes: Floats, without: int | None = None) -> Floats:
        slopes = self.slopes[1:].astype(codes.dtype)
        linear: Floats = self.slopes[:1] + in_chunks(lambda x: self.basis(x) @ slopes, codes)
        for column, effects in self.effects.items():
            if column != without:
                linear += effects[levels_of(codes[:, column], len(effects) - 1)]
        return linear


def fit_glm(training: Training) -> LinearModel:
    """Main terms with no penalty, and shrunken effects for the categories of each wide column."""
    design, solution = training.shared(narrow_design), training.shared(solve_main_terms)
    return LinearModel(design, solution.slopes, solution.effects, family_of(training.target_type))


def fit_splines(training: Training, products: bool = False) -> LinearModel:
    """An additive model of penalized linear splines, each with its own smoothness."""
    basis, solution = solve_curves(training, training.wide, products)
    return LinearModel(basis, solution.slopes, solution.effects, family_of(training.target_type))


def fit_interactions(training: Training) -> LinearModel:
    """Splines, and a penalized product for each promising pair of columns."""
    return fit_splines(training, products=True)


def solve_main_terms(training: Training) -> Solution:
    return _solve_plain(training, training.shared(narrow_design), training.wide)


def solve_curves(
    training: Training, absorbed: Sequence[int], products: bool
) -> tuple[Expansion, Solution]:
    """Fit curves on as many rows as memory allows, and the rest of the model on every row."""
    if absorbed == training.wide:
        design, start = training.shared(narrow_design), training.shared(solve_main_terms)
    else:
        design = Design(training, absorbed)
        start = _solve_plain(training, design, absorbed)
    width = 1 + len(design.scale)
    chosen = training.sample(_MOST_CELLS // (width + MOST_HINGES + MOST_PRODUCTS))
    sample = training if len(chosen) == len(training.rows) else training.take(chosen)
    pairs = _screen(sample, design, start.linear[chosen]) if products else NO_PAIRS
    basis = Expansion(design, sample, pairs)
    terms = np.append(0, basis.terms)
    solution = solve_ridge(sample, model_matrix(sample, basis), terms, absorbed, start=start)
    if sample is training:
        return basis, solution

    curves = solution.slopes[width:].astype(training.table.dtype)
    offset = np.concatenate(
        [
            basis(training.codes(part))[:, width - 1 :] @ curves
            for part in chunks(len(training.rows))
        ]
    )
    start = replace(start, slopes=solution.slopes[:width])
    rest = _solve_plain(training, basis.main_terms, absorbed, offset, start)
    return basis, replace(rest, slopes=np.append(rest.slopes, curves))


def _solve_plain(
    training: Training,
    basis: Basis,
    absorbed: Sequence[int],
    offset: Floats | float = 0.0,
    start: Solution | None = None,
) -> Solution:
    matrix = model_matrix(training, basis)
    return solve_ridge(training, matrix, np.zeros(matrix.shape[1], int), absorbed, offset, start)


def _screen(training: Training, design: Design, linear: Floats) -> Integers:
    family = family_of(training.target_type)
    mean = family.mean(linear)
    residuals = training.weights * (training.target - mean)
    variances = training.weights**2 * family.variance(mean) + 1e-30
    variances *= residuals @ residuals / variances.sum()  # the dispersion
    return promising_pairs(design(training.codes()), residuals[:, None], variances[:, None])
