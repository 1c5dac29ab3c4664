"""Linear, logistic and Poisson models: main terms, splines and products."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from superlearn._builtin.base import Training, chunks, in_chunks, levels_of, precision
from superlearn._builtin.curves import (
    MOST_HINGES,
    MOST_PRODUCTS,
    NO_PAIRS,
    Expansion,
    promising_pairs,
    varying_slopes,
)
from superlearn._builtin.design import Basis, Design, model_matrix, narrow_design
from superlearn._builtin.families import Family, family_of
from superlearn._builtin.ridge import RidgeFit, solve_ridge
from superlearn._guards import TINY_SINGLE
from superlearn._types import Floats, Integers

# Splines and products are fitted to a sample of rows whose model matrix has at most about this many
# cells. The limit is a judgement, which bounds memory and time.
_MOST_CELLS = 12_000_000
# A spline model's prediction of a continuous target may go beyond the target's range by at most
# this share of that range. Without a limit, on columns with long tails, five rows in 5,000 can
# account for nine tenths of an ensemble's error. The exact share is a judgement.
_MARGIN = 0.1


class Factor(NamedTuple):
    """A random effect for each category of `column`, and one more for missing values.

    The effect is multiplied by column number `times` of the model matrix. Column 0 holds ones, and
    gives a random intercept. Any other column gives a random slope.
    """

    column: int
    times: int = 0


@dataclass(frozen=True)
class LinearModel:
    """Predicts mean(intercept + basis(x) · slopes + Σ factors' effects), clipped to `limits`."""

    basis: Basis
    slopes: Floats
    effects: dict[Factor, Floats]
    family: Family
    limits: tuple[float, float] | None = None

    def predict(self, codes: Floats) -> Floats:
        return self._held(self.family.mean(self._linear(codes))[:, None])

    def predict_each(self, codes: Floats, column: int, values: Floats) -> Floats | None:
        if Factor(column) not in self.effects:
            return None
        dtype = precision(len(values))
        effects = self.effects[Factor(column)][values.astype(int)]
        rest = self._linear(codes, without=column)
        return self._held(self.family.outer_mean(rest.astype(dtype), effects.astype(dtype)))

    def _held(self, means: Floats) -> Floats:
        return means if self.limits is None else np.clip(means, *self.limits, out=means)

    def _linear(self, codes: Floats, without: int | None = None) -> Floats:
        def of_chunk(codes: Floats) -> Floats:
            matrix = self.basis(codes)
            linear: Floats = self.slopes[:1] + matrix @ self.slopes[1:].astype(codes.dtype)
            for (column, times), effects in self.effects.items():
                if column != without:
                    own = effects[levels_of(codes[:, column], len(effects) - 1)]
                    linear += own * matrix[:, times - 1] if times else own
            return linear

        return in_chunks(of_chunk, codes)


def fit_glm(training: Training) -> LinearModel:
    """Main terms with no penalty, and shrunken effects for the categories of each wide column."""
    design = training.shared(narrow_design)
    solution = training.shared(solve_main_terms)
    return LinearModel(design, solution.slopes, solution.effects, family_of(training.target_type))


def fit_splines(training: Training, products: bool = False) -> LinearModel:
    """An additive model of penalized linear splines, each with its own smoothness."""
    basis, solution = solve_curves(training, training.wide, products)
    low, high = float(training.target.min()), float(training.target.max())
    margin = _MARGIN * (high - low)
    family = family_of(training.target_type)
    limits = (low - margin, high + margin) if training.is_continuous else None
    return LinearModel(basis, solution.slopes, solution.effects, family, limits)


def fit_interactions(training: Training) -> LinearModel:
    """Splines, a penalized product for each promising pair of columns, and random slopes."""
    return fit_splines(training, products=True)


def solve_main_terms(training: Training) -> RidgeFit:
    return _solve_plain(training, training.shared(narrow_design), list(map(Factor, training.wide)))


def solve_curves(
    training: Training, absorbed: Sequence[int], products: bool
) -> tuple[Expansion, RidgeFit]:
    """Fit the splines and products on as many rows as memory allows, and the rest on every row.

    The `absorbed` columns get random effects in place of indicators.
    """
    factors = list(map(Factor, absorbed))
    if absorbed == training.wide:
        design = training.shared(narrow_design)
        start = training.shared(solve_main_terms)
    else:
        design = Design(training, absorbed)
        start = _solve_plain(training, design, factors)
    width = 1 + len(design.scale)
    chosen = training.sample(_MOST_CELLS // (width + MOST_HINGES + MOST_PRODUCTS))
    sample = training if len(chosen) == len(training.rows) else training.take(chosen)
    pairs, sloped = _screen(sample, design, start.linear[chosen]) if products else (NO_PAIRS, [])
    basis = Expansion(design, sample, pairs)
    factors = factors + sloped
    terms = np.append(0, basis.terms)
    matrix = model_matrix(sample, basis)
    solution = solve_ridge(
        sample, matrix, terms, factor_columns(sample, matrix, factors), start=start
    )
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
    rest = _solve_plain(training, basis.main_terms, factors, offset, start)
    return basis, replace(rest, slopes=np.append(rest.slopes, curves))


def _solve_plain(
    training: Training,
    basis: Basis,
    factors: Sequence[Factor],
    offset: Floats | float = 0.0,
    start: RidgeFit | None = None,
) -> RidgeFit:
    matrix = model_matrix(training, basis)
    absorbed = factor_columns(training, matrix, factors)
    return solve_ridge(training, matrix, np.zeros(matrix.shape[1], int), absorbed, offset, start)


def factor_columns(
    training: Training, matrix: Floats, factors: Sequence[Factor]
) -> dict[Any, sparse.csr_array]:
    """Return each factor's block of Z: rows × categories, with one entry a row."""
    starts = np.arange(len(matrix) + 1, dtype=np.int32)
    return {
        factor: sparse.csr_array(
            (matrix[:, factor.times].copy(), training.levels(factor.column), starts),
            (len(matrix), training.sizes[factor.column] + 1),
        )
        for factor in factors
    }


def _screen(training: Training, design: Design, linear: Floats) -> tuple[Integers, list[Factor]]:
    """Return the products and the random slopes that are selected by score tests."""
    family = family_of(training.target_type)
    mean = family.mean(linear)
    residuals = training.weights * (training.target - mean)
    variances = training.weights**2 * family.variance(mean) + TINY_SINGLE
    variances *= residuals @ residuals / variances.sum()  # scale by the estimated dispersion
    matrix = design(training.codes())
    levels = {j: training.levels(j) for j in training.wide if j != training.varying}
    sloped = [Factor(j, 1 + k) for j, k in varying_slopes(matrix, levels, residuals, variances)]
    return promising_pairs(matrix, residuals[:, None], variances[:, None]), sloped
