"""The correction to one regression.

A doubly robust estimate is biased by E[(π − π̂)(Q − Q̂)]. Both models shrink, and they shrink the
same things, so their errors line up. The residuals Y − Q̂ are therefore regressed, with no penalty,
on a basis B(W) that spans what the propensity is likely to have missed: every level of every
categorical covariate, and curves in two balancing scores. Then

    Q̂*(a, W) = Q̂(a, W) + v(Q̂(a, W)) B(W) β,        v the outcome's variance function,

has no bias left in the span of B. β is fitted without the row that it corrects, so that a real
effect is not absorbed, and so that its noise shows in the residuals and the standard error.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from tmle._balancing import basis
from tmle._balancing.predictors import Predictors
from tmle._balancing.residuals import Residuals
from tmle._balancing.scores import regress_feature
from tmle._types import Floats, Integers

ROWS_PER_PIECE, MOST_PIECES = 200, 10  # of a score's curve, which so adds 0.5% to the variance
LEAST_PIECES = 4  # with fewer rows than that, a score would be mostly noise
# Scores fitted in sample leave less bias (a mean z of 0.07 against 0.82, for `glm` on `extremes`),
# but absorb about 3% of a real effect that goes with the feature. As the typical level's z passes
# from the first of these to the second, that reaches 0.1, and they give way to out-of-fold scores.
Z_IN_SAMPLE, Z_OUT_OF_FOLD = 2, 3


def pieces(residuals: Residuals) -> int:
    """How many pieces a score's curve can afford."""
    count = int(residuals.count * residuals.worth / ROWS_PER_PIECE)
    return min(count, MOST_PIECES) if count >= LEAST_PIECES else 0


def balancing_shifts(
    residuals: Residuals,
    applied: Sequence[sparse.csr_array],
    treatments: Sequence[Integers],
    folds: Integers,
    n_jobs: int | None,
) -> Floats:
    """Return B β, where B is the `applied` columns."""
    weights, information = residuals.weights, residuals.weights * residuals.variances
    if not applied or not information.any():
        return np.zeros(len(weights))
    held, errors = [basis.indicators(codes) for codes in treatments], weights * residuals.errors
    return basis.regress_out_of_fold(applied, held, errors, information, folds, n_jobs)


def score_curves(
    residuals: Residuals,
    predictors: Predictors,
    feature: Floats,
    folds: Integers,
    levels: int | None,
) -> list[sparse.csr_array]:
    """Return a curve in each balancing score.

    `levels` counts the treatment's, if it is left out of the regression and so in the residuals.
    """
    weights = residuals.weights
    scores = regress_feature(predictors, feature, weights)
    terms = weights * (feature - scores[-1]) * residuals.errors
    z = abs(terms.sum()) / np.sqrt(levels * (terms @ terms) + 1e-300) if levels else 0
    if share := np.interp(z, [Z_IN_SAMPLE, Z_OUT_OF_FOLD], [0, 1]):
        even, odd = (
            regress_feature(predictors, feature, weights * (folds % 2 == k)) for k in (0, 1)
        )
        scores = (1 - share) * scores + share * np.where(folds % 2 == 0, odd, even)
    return [basis.linear_spline(score, pieces(residuals)) for score in scores]


def rare_level_terms(
    predictors: Predictors, feature: Floats, weights: Floats
) -> list[sparse.csr_array]:
    """Return the feature itself, on the rows of each column's rare levels.

    All that shows the risk of a row with a rare code is the kind of treatment that it got: without
    this the mean z on `rare codes` is 0.76, and with it 0.08. Where such rows are the majority,
    it would absorb real effects instead.
    """
    rare = (codes == basis.RARE for codes in predictors.categories.values())
    few = [rows for rows in rare if 0 < np.average(rows, weights=weights) < 0.5]
    return [sparse.csr_array((rows * feature)[:, None]) for rows in few]
