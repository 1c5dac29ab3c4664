"""Curves and products, added to a design."""

import numpy as np
from scipy.stats import chi2

from superlearn._builtin.base import Training, sums_by
from superlearn._builtin.design import Design
from superlearn._guards import TINY_SINGLE
from superlearn._types import Floats, Integers

MOST_HINGES = 150  # over all columns; the cost of a fit is the square of its columns
MOST_PRODUCTS = 66  # every pair of 12 columns
_CHANCE_PRODUCTS = 5  # the number of idle products that screening lets through, on average
_ROWS_A_KNOT = 25  # fewer rows could not place a bend
_MOST_SLOPES, _LEAST_SLOPE_Z = 8, 3  # each random slope is one more entry in every row
NO_PAIRS = np.empty((0, 2), dtype=int)


class Expansion:
    """A design, then hinges |x − knot| for each numeric column, then the products of `pairs`.

    `terms` numbers the columns that share a penalty; 0 marks the unpenalized ones.
    """

    def __init__(self, design: Design, training: Training, pairs: Integers) -> None:
        self.design = design
        self.pairs = pairs
        matrix = design(training.codes(training.sample(20_000)))
        self.low = np.where(design.is_indicator, -np.inf, matrix.min(axis=0)).astype(matrix.dtype)
        self.high = np.where(design.is_indicator, np.inf, matrix.max(axis=0)).astype(matrix.dtype)
        ordered = {j: np.sort(matrix[:, j]) for j in np.flatnonzero(~design.is_indicator)}
        curved = [j for j, values in ordered.items() if np.count_nonzero(np.diff(values)) >= 3]
        count = min(len(matrix) // _ROWS_A_KNOT, MOST_HINGES // max(len(curved), 1))
        places = np.linspace(0, len(matrix) - 1, int(np.clip(count, 2, 12)) + 2)[1:-1]
        knots = [np.unique(ordered[j][places.round().astype(int)]) for j in curved]
        self.hinged = np.repeat(curved, list(map(len, knots))).astype(int)
        self.knots = np.concatenate([matrix[0, :0], *knots])
        widths = [matrix.shape[1], *map(len, knots), *[1] * len(pairs)]
        self.terms: Integers = np.repeat(np.arange(len(widths)), widths)

    def __call__(self, codes: Floats) -> Floats:
        columns = self.main_terms(codes).T.copy()
        hinges = columns[self.hinged]
        hinges -= self.knots[:, None]
        products = columns[self.pairs[:, 0]] * columns[self.pairs[:, 1]]
        return np.vstack([columns, np.abs(hinges, out=hinges), products]).T

    def main_terms(self, codes: Floats) -> Floats:
        """Curves are held level beyond the range that they were fitted on."""
        return np.clip(self.design(codes), self.low, self.high)


def promising_pairs(matrix: Floats, residuals: Floats, variances: Floats) -> Integers:
    """Return every pair of columns or, if they are many, those with the largest score statistics.

    For the product of columns j and k that is (Σ r xⱼ xₖ)² / Σ v xⱼ² xₖ², where r is the residual
    of the main terms and v its variance. Where r² in place of v gives less, that is used, so
    that no product rests on one outlying row. The statistic is summed over the outputs.
    """
    left, right = np.triu_indices(matrix.shape[1], 1)
    pairs = np.column_stack([left, right])
    if len(pairs) <= MOST_PRODUCTS:
        return pairs
    squares = matrix**2
    statistics = np.zeros(len(pairs))
    for residual, variance in zip(residuals.T, variances.T, strict=True):
        scores = matrix.T * residual @ matrix
        information = np.maximum(squares.T * variance @ squares, squares.T * residual**2 @ squares)
        statistics += (scores**2 / (information + TINY_SINGLE))[left, right]
    best = np.argsort(-statistics, kind="stable")[:MOST_PRODUCTS]
    least = chi2.isf(_CHANCE_PRODUCTS / len(pairs), residuals.shape[1])
    return np.asarray(pairs[np.sort(best[statistics[best] > least])])


def varying_slopes(
    matrix: Floats, levels: dict[int, Integers], residuals: Floats, variances: Floats
) -> list[tuple[int, int]]:
    """Return the pairs (wide column, column of `matrix`) whose slope differs by category.

    The score test of a variance component is Σ_categories [(Σ r x)² − Σ r² x²] over its standard
    error √(2 Σ [(Σ v x²)² − Σ v² x⁴]). Only pairs of different rows count, so no one row decides.
    """
    scores = {}
    for wide, codes in levels.items():
        for place, x in enumerate(matrix.T):
            terms = residuals * x
            information = variances * x**2
            excess = np.sum(sums_by(codes, terms) ** 2) - terms @ terms
            variance = np.sum(sums_by(codes, information) ** 2) - information @ information
            scores[wide, place] = excess / np.sqrt(2 * variance) if variance > 0 else 0
    best = sorted(scores, key=lambda pair: -scores[pair])[:_MOST_SLOPES]
    return sorted(pair for pair in best if scores[pair] > _LEAST_SLOPE_Z)
