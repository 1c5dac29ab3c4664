"""Linear splines and products of columns, added to a design matrix."""

import numpy as np
from scipy.stats import chi2

from superlearn._builtin.base import Training, sums_by
from superlearn._builtin.design import Design
from superlearn._guards import TINY_SINGLE
from superlearn._types import Floats, Integers

# The numeric columns share a budget of about this many hinges, because the cost of a fit grows as
# the square of its number of columns. The value is a judgement.
MOST_HINGES = 150
# A model has at most this many products, for the same reason. It allows every pair of 12 columns.
MOST_PRODUCTS = 66
# When pairs are screened, the test's level is set so that on average this many products with no
# true effect pass. The value is a judgement. It can be lenient because products are penalized.
_CHANCE_PRODUCTS = 5
# A column gets at most one knot for this many rows, since fewer rows are judged too few to locate a
# bend.
_ROWS_A_KNOT = 25
# Whatever those limits give, a column's knots are placed at no fewer than the first and no more
# than the second of these numbers of quantiles. Both are judgements: the penalty sets the
# smoothness, so the exact number matters little.
_FEWEST_KNOTS = 2
_MOST_KNOTS = 12
# A column gets a spline only if it has at least this many distinct values. One with fewer has
# little room to bend, and enters linearly. The cut-off is a judgement.
_FEWEST_CURVED_VALUES = 4
# The knots and each column's range come from at most this many rows, which is ample for a dozen
# quantiles.
_MOST_KNOT_ROWS = 20_000
# A model has at most this many random slopes, because each adds an entry to every row of the sparse
# matrix. The value is a judgement.
_MOST_SLOPES = 8
# A random slope is included only if its score test has a z above this. Three is a conventional
# strict threshold, used because many pairs are tested.
_LEAST_SLOPE_Z = 3
NO_PAIRS = np.empty((0, 2), dtype=int)


class Expansion:
    """A basis: the design's columns, hinges |x − knot| for numeric ones, and products of `pairs`.

    `terms` gives each column the number of its penalty. The hinges of one column share a penalty,
    each product has its own, and 0 marks the unpenalized main terms.
    """

    def __init__(self, design: Design, training: Training, pairs: Integers) -> None:
        self.design = design
        self.pairs = pairs
        matrix = design(training.codes(training.sample(_MOST_KNOT_ROWS)))
        self.low = np.where(design.is_indicator, -np.inf, matrix.min(axis=0)).astype(matrix.dtype)
        self.high = np.where(design.is_indicator, np.inf, matrix.max(axis=0)).astype(matrix.dtype)
        ordered = {j: np.sort(matrix[:, j]) for j in np.flatnonzero(~design.is_indicator)}
        curved = [
            j
            for j, values in ordered.items()
            if np.count_nonzero(np.diff(values)) + 1 >= _FEWEST_CURVED_VALUES
        ]
        count = min(len(matrix) // _ROWS_A_KNOT, MOST_HINGES // max(len(curved), 1))
        count = int(np.clip(count, _FEWEST_KNOTS, _MOST_KNOTS))
        places = np.linspace(0, len(matrix) - 1, count + 2)[1:-1]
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
        """Return the design, clipped to the fitted range so that curves are flat beyond it."""
        return np.clip(self.design(codes), self.low, self.high)


def promising_pairs(matrix: Floats, residuals: Floats, variances: Floats) -> Integers:
    """Return every pair of columns or, if they are many, those with the largest score statistics.

    For the product of columns j and k, the statistic is (Σ r xⱼ xₖ)² / Σ v xⱼ² xₖ², where r is the
    residual from the main terms and v is its variance. If putting r² in place of v gives a smaller
    statistic, the smaller is used, so that no product is chosen because of one outlying row. The
    statistic is summed over the outputs.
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
    error √(2 Σ [(Σ v x²)² − Σ v² x⁴]). Only pairs of different rows count, so no one row dominates.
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
