"""Balancing scores: what kind of level of the treatment does such a row get?

A feature t(A) of the levels is regressed on the covariates. That is one regression however many
levels there are, so it can be as nonlinear as assignment is, where a model of all levels cannot.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmle._corrections.balancing.predictors import RARE, Predictors, standardized
from tmle._corrections.balancing.residuals import Residuals
from tmle._corrections.balancing.threads import in_chunks
from tmle._types import Floats, Integers

# A few large steps, fitted in sample, make the score nearly a projection of the feature, and
# balancing on a projection removes the bias along all that was projected on.
ROUNDS, ROWS_PER_LEAF, MOST_LEAVES = 8, 1_000, 64
TREES = {"learning_rate": 0.5, "grow_policy": "lossguide", "max_depth": 0, "min_child_weight": 20}
MOST_ROWS = 200_000  # to fit on; the trees have reached their full size long before
PRIOR_ROWS = 8  # a code's mean feature is shrunk as if it had this many more average rows


@dataclass(frozen=True)
class Scores:
    """A linear and a boosted regression of a standardized feature on the covariates.

    A category, and the sets of codes, enter by their `effects`: the feature's shrunken means. Trees
    are poor at sums of many columns, so they are given the linear score too.
    """

    effects: list[Floats]
    slopes: Floats
    trees: Any

    @classmethod
    def fit(
        cls, predictors: Predictors, widths: list[int], feature: Floats, weights: Floats
    ) -> "Scores":
        """`widths` counts each category's ranks."""
        import xgboost

        sums = [
            (np.bincount(ranks, weights * feature, width), np.bincount(ranks, weights, width))
            for ranks, width in zip(predictors.ranks.T, widths, strict=True)
        ]
        sums.append((weights * feature @ predictors.sets, weights @ predictors.sets))
        scores = cls([total / (rows + PRIOR_ROWS) for total, rows in sums], np.zeros(0), None)

        used = np.flatnonzero(weights)
        used = used[:: len(used) // MOST_ROWS + 1]
        filled = np.nan_to_num(scores._columns(predictors.take(used))).astype(float)
        weighted = filled.T * weights[used]
        slopes = np.linalg.lstsq(weighted @ filled, weighted @ feature[used], rcond=1e-9)[0]
        scores = replace(scores, slopes=slopes.astype(np.float32))

        matrix = scores._with_linear_score(predictors.take(used))
        leaves = int(np.clip(len(used) // ROWS_PER_LEAF, 2, MOST_LEAVES))
        settings = TREES | {"max_leaves": leaves, "max_bin": 64, "nthread": 1}
        training = xgboost.DMatrix(matrix, feature[used], weight=weights[used], nthread=1)
        return replace(scores, trees=xgboost.train(settings, training, ROUNDS))

    def __call__(self, predictors: Predictors) -> Floats:
        """Return the linear score and the boosted one, as 2 × rows."""

        def of_chunk(chunk: Predictors) -> Floats:
            matrix = self._with_linear_score(chunk)
            return np.array([matrix[:, -1], self.trees.inplace_predict(matrix)], dtype=float)

        return in_chunks(of_chunk, predictors)

    def _columns(self, predictors: Predictors) -> Floats:
        by_level = [
            own[ranks] for own, ranks in zip(self.effects, predictors.ranks.T, strict=False)
        ]
        columns = [predictors.numbers, *by_level, predictors.sets @ self.effects[-1]]
        return np.column_stack([column.astype(np.float32, copy=False) for column in columns])

    def _with_linear_score(self, predictors: Predictors) -> Floats:
        """For the linear score a blank is the mean. The trees take it as it is."""
        # A tree may split at a score's last digit. A product of matrices, or another layout in
        # memory, would let that digit depend on the other rows.
        columns = np.ascontiguousarray(self._columns(predictors))
        return np.column_stack([columns, np.einsum("ij,j->i", np.nan_to_num(columns), self.slopes)])


def oriented(feature: Floats, weights: Floats) -> tuple[Floats, int]:
    """Return the feature standardized, and its sign. Trees break ties one way, so it is fixed."""
    feature = standardized(feature, weights)
    sign = -1 if weights @ feature**3 < -1e-6 else 1
    return sign * feature, sign


def likely_risks(residuals: Residuals, predictors: Predictors, widths: list[int]) -> Floats:
    """Return the predictions, with whatever a few trees find that the learners missed."""
    errors = residuals.errors
    weights = residuals.weights
    if not (std_dev := np.sqrt(np.cov(errors, aweights=weights, ddof=0))):
        return residuals.fitted
    feature, sign = oriented(errors, weights)
    missed = Scores.fit(predictors, widths, feature, weights)(predictors)[-1]
    return np.asarray(residuals.fitted + sign * std_dev * missed)


def mean_of_others(levels: Integers, values: Floats, weights: Floats) -> Floats:
    """Return the mean of `values` over the other rows at each row's level, less that of all."""
    weighted = weights * (values - np.average(values, weights=weights))
    others = np.bincount(levels, weights)[levels] - weights
    totals = np.bincount(levels, weighted)[levels] - weighted
    return np.asarray(totals / np.maximum(others, weights.mean()))


def rare_level_scores(
    predictors: Predictors, ranks: list[Integers], feature: Floats, weights: Floats
) -> list[Floats]:
    """Return for each category the mean feature of each rare level, and 0 for a common one.

    All that shows the risk of a row with a rare code is the kind of treatment that it got. Where
    such rows are the majority, this would absorb real effects instead.
    """
    scores = []
    for levels, by_level in zip(predictors.levels.T, ranks, strict=True):
        rows, totals = (np.bincount(levels, weights * x, len(by_level)) for x in (1, feature))
        is_scored = (
            (by_level == RARE) & (rows > 0) & (rows[by_level == RARE].sum() < rows.sum() / 2)
        )
        scores.append(np.divide(totals, rows, np.zeros(len(rows)), where=is_scored))
    return scores
