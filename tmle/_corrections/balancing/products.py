"""Undoing the shrinkage of nonlinear terms and interactions, for a continuous outcome.

Trees underfit a product of two or three covariates, in the outcome model and in the propensity
alike, and the two errors multiply into bias. A continuous outcome is informative enough for a
search to find such terms B(A, W) one by one, where A is the treatment and W the covariates. The
residuals are then regressed on those terms and on the prediction Q̂, with no penalty:

    δ(a, W) = B(a, W) β + γ Q̂(a, W)

The slope γ removes the part of Q̂ that the terms replace.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from tmle._corrections.balancing.correction import FINE_FOLDS
from tmle._corrections.balancing.predictors import Predictors, rounded, standardized
from tmle._corrections.balancing.residuals import Residuals
from tmle._corrections.balancing.term_search import RIDGE, Term, evaluate, search_terms
from tmle._corrections.balancing.threads import CHUNK, in_threads
from tmle._numerics.guards import TINY
from tmle._types import Floats, Integers

# Each numeric column is clipped at this share of its rows from either end, so that a hinge is not
# extrapolated to outliers. The value is a judgement.
TAIL = 0.005
# A level of a category is searched only if it has this share of the rows. The value is a judgement:
# a rarer level has too few rows to show an interaction.
RAREST_LEVEL = 0.02
# One search reads at most this many rows × columns, so that it takes under a second.
MOST_CELLS = 1_000_000


@dataclass(frozen=True)
class Products:
    """Each member's `terms` and `slopes`, in the columns that `_columns` makes.

    `ends` has the values at which each numeric column is clipped. `levels` counts each category's
    common levels, and `varied` lists the columns that are kept. No prediction is moved out of the
    outcome's `limits`.
    """

    ends: Floats
    levels: list[int]
    varied: Integers
    first_arm: int
    centre: float
    limits: tuple[float, float]
    terms: list[list[Term]]
    slopes: list[Floats]

    # The result of one search is noisy, so each row gets the mean of two searches.
    served: ClassVar[Sequence[Sequence[int]]] = [
        [k, (k + 1) % FINE_FOLDS] for k in range(FINE_FOLDS)
    ]

    def steps(self, member: int, predictors: Predictors, fits: Floats) -> Floats:
        terms = self.terms[member]
        slopes = self.slopes[member]
        steps = np.empty(fits.shape)
        for start in range(0, len(fits), CHUNK):
            rows = slice(start, start + CHUNK)
            for arm in (0, 1):
                columns = self._columns(predictors.take(rows), np.full(len(fits[rows]), arm))
                steps[rows, arm] = slopes @ self._basis(terms, columns, fits[rows, arm])
        low, high = self.limits
        return np.clip(steps, np.minimum(low - fits, 0), np.maximum(high - fits, 0))

    def _basis(self, terms: list[Term], columns: Floats, fits: Floats) -> Floats:
        return np.vstack([evaluate(terms, columns), fits - self.centre])

    def _columns(self, predictors: Predictors, arms: Integers) -> Floats:
        """Return columns × rows: the arm, the numbers, their missingness and the common levels."""
        numbers = predictors.numbers.T
        columns = [arms != self.first_arm, *np.clip(np.nan_to_num(rounded(numbers)), *self.ends)]
        columns += list(np.isnan(numbers))
        for ranks, count in zip(predictors.ranks.T, self.levels, strict=True):
            columns += [ranks == rank for rank in range(1, count + 1)]
        return np.array(columns, np.float32)[self.varied]


def fit_products(
    residuals: Residuals,
    predictors: Predictors,
    arms: Integers,
    folds: Integers,
    n_jobs: int | None,
) -> Products:
    """Search for the terms and fit their slopes, once for each member.

    `arms` has the arm that each row received. Neither labels nor units change what is found.
    """
    weights = residuals.weights
    seen = residuals.target[residuals.weights > 0]
    numbers = np.nan_to_num(rounded(predictors.numbers))
    ends = np.quantile(numbers, [TAIL, 1 - TAIL], axis=0, method="nearest")[..., None]
    levels = [int(np.sum(np.bincount(r)[1:] >= RAREST_LEVEL * len(r))) for r in predictors.ranks.T]
    every = np.arange(1 + 2 * numbers.shape[1] + sum(levels))
    centre = float(residuals.fitted.mean())
    limits = (float(seen.min()), float(seen.max()))
    products = Products(ends, levels, every, int(arms[0]), centre, limits, [], [])
    columns = products._columns(predictors, arms)
    varied = np.flatnonzero((np.ptp(columns, axis=1) > 0) | (every == 0))
    columns = columns[varied]
    target = standardized(residuals.target, weights)

    def search(member: int) -> tuple[list[Term], Floats]:
        is_searched = ~np.isin(folds, products.served[member]) & (weights > 0)
        rows = np.flatnonzero(is_searched)[: MOST_CELLS // len(columns)]
        terms = search_terms(columns[:, rows], target[rows], weights[rows])
        basis = products._basis(terms, columns[:, rows], residuals.fitted[rows])
        gram = basis * weights[rows] @ basis.T
        gram += np.diag(RIDGE * np.diag(gram) + TINY)
        return terms, np.linalg.solve(gram, basis @ (weights * residuals.errors)[rows])

    terms, slopes = zip(*in_threads(search, range(FINE_FOLDS), n_jobs), strict=True)
    return replace(products, varied=varied, terms=list(terms), slopes=list(slopes))
