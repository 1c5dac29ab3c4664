"""Balancing scores, which predict the kind of treatment level that a row receives.

A numeric feature t(A) of the level A is regressed on the covariates. That takes one regression
however many levels there are. So it can afford to be nonlinear, where a propensity model for all
the levels cannot.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmle._corrections.balancing.predictors import RARE, Predictors, standardized
from tmle._corrections.balancing.residuals import Residuals
from tmle._corrections.balancing.threads import in_chunks
from tmle._types import Floats, Integers

# The boosted score has this many rounds. A few large steps, fitted in sample, make it nearly a
# projection of the feature. Balancing on a projection removes the bias along every direction that
# was projected on. The number is a judgement.
ROUNDS = 8
# A tree gets one leaf for every this many rows, so that the score overfits little. The value is a
# judgement.
ROWS_PER_LEAF = 1_000
# A tree has at most this many leaves, as many as a full tree of depth 6. The value is a judgement.
MOST_LEAVES = 64
# The trees cut each column into at most this many bins. The value is a judgement, made for speed.
_BINS = 64
# The large learning rate gives those large steps. A tree's size is limited by its leaves, and not
# by its depth.
TREES = {"learning_rate": 0.5, "grow_policy": "lossguide", "max_depth": 0, "min_child_weight": 20}
# The scores are fitted on at most this many rows. The trees reach their full size long before that.
MOST_ROWS = 200_000
# The mean feature of a level or a code is shrunk as if it had this many more rows at the overall
# mean. The value is a judgement: it matters only for levels and codes with few rows.
PRIOR_ROWS = 8


@dataclass(frozen=True)
class Scores:
    """A linear and a boosted regression of a standardized feature on the covariates.

    Categories and sets of codes enter through their `effects`, which are the shrunken means of the
    feature for each level or code. Trees are poor at sums of many columns, so they also get the
    linear score as a column.
    """

    effects: list[Floats]
    slopes: Floats
    trees: Any

    @classmethod
    def fit(
        cls, predictors: Predictors, widths: list[int], feature: Floats, weights: Floats
    ) -> "Scores":
        """Fit both regressions. `widths` has each category's number of ranks."""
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
        settings = TREES | {"max_leaves": leaves, "max_bin": _BINS, "nthread": 1}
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
        """Return the columns, followed by the linear score.

        The linear score takes a missing value as the mean. The trees get it as missing.
        """
        # A tree may split on the last digit of a score. A matrix product, or another layout in
        # memory, would let that digit depend on which other rows are predicted at the same time.
        columns = np.ascontiguousarray(self._columns(predictors))
        return np.column_stack([columns, np.einsum("ij,j->i", np.nan_to_num(columns), self.slopes)])


def oriented(feature: Floats, weights: Floats) -> tuple[Floats, int]:
    """Return the feature, standardized and signed so that it is not skewed left, and that sign.

    Trees break ties in one direction, so the sign must not depend on how the feature was coded.
    """
    feature = standardized(feature, weights)
    sign = -1 if weights @ feature**3 < -1e-6 else 1
    return sign * feature, sign


def likely_risks(residuals: Residuals, predictors: Predictors, widths: list[int]) -> Floats:
    """Return the predicted outcomes, plus what a few trees find in the residuals."""
    errors = residuals.errors
    weights = residuals.weights
    if not (std_dev := np.sqrt(np.cov(errors, aweights=weights, ddof=0))):
        return residuals.fitted
    feature, sign = oriented(errors, weights)
    missed = Scores.fit(predictors, widths, feature, weights)(predictors)[-1]
    return np.asarray(residuals.fitted + sign * std_dev * missed)


def mean_of_others(levels: Integers, values: Floats, weights: Floats) -> Floats:
    """Return the mean of `values` over the other rows of a row's level, less the overall mean."""
    weighted = weights * (values - np.average(values, weights=weights))
    others = np.bincount(levels, weights)[levels] - weights
    totals = np.bincount(levels, weighted)[levels] - weighted
    return np.asarray(totals / np.maximum(others, weights.mean()))


def rare_level_scores(
    predictors: Predictors, ranks: list[Integers], feature: Floats, weights: Floats
) -> list[Floats]:
    """Return for each category the mean feature of each rare level, and 0 for a common one.

    For a row with a rare level, the kind of treatment that it received is the only sign of its
    expected outcome. If rare levels hold half of the rows or more, this score would absorb real
    treatment effects, so it is then 0 throughout.
    """
    scores = []
    for levels, by_level in zip(predictors.levels.T, ranks, strict=True):
        rows, totals = (np.bincount(levels, weights * x, len(by_level)) for x in (1, feature))
        is_scored = (
            (by_level == RARE) & (rows > 0) & (rows[by_level == RARE].sum() < rows.sum() / 2)
        )
        scores.append(np.divide(totals, rows, np.zeros(len(rows)), where=is_scored))
    return scores
