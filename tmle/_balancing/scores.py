"""Balancing scores: what kind of level of the treatment does such a row get?

A feature t(A) of the levels is regressed on the covariates. That is one regression however many
levels there are, so it can be as nonlinear as assignment is, where a model of all levels cannot.
"""

from collections.abc import Iterator

import numpy as np

from tmle._balancing.predictors import Predictors, centre_and_scale
from tmle._types import Floats, Integers

# A few large steps, fitted in sample, make the score nearly a projection of the feature, and
# balancing on a projection removes the bias along all that was projected on. The price is about
# 3 / ROWS_PER_LEAF of any real effect that goes with the feature, for each round.
ROUNDS, STEP, ROWS_PER_LEAF, MOST_LEAVES = 8, 0.5, 1_000, 64
MOST_ROWS = 200_000  # to fit on; the trees have reached their full size long before
PRIOR_ROWS = 8  # a code's mean feature is shrunk as if it had this many more average rows
CHUNK = 200_000


def mean_of_others(levels: Integers, values: Floats, weights: Floats) -> Floats:
    """The mean of `values` over the other rows at each row's level, less the overall mean."""
    weighted = weights * (values - np.average(values, weights=weights))
    others = np.bincount(levels, weights)[levels] - weights
    totals = np.bincount(levels, weighted)[levels] - weighted
    return np.asarray(totals / np.maximum(others, weights.mean()))


def first_axis(propensities: Floats) -> Floats:
    """Each level's place on the axis along which the propensities (rows × levels) vary most."""
    shares = np.maximum(propensities.mean(axis=0), 1e-12)
    deviations = (propensities - shares) / np.sqrt(shares)  # as in correspondence analysis
    rows_axis = np.linalg.eigh(deviations @ deviations.T)[1][:, -1]
    return np.asarray(rows_axis @ deviations / np.sqrt(shares), dtype=float)


def standardized(feature: Floats, weights: Floats) -> Floats:
    """Rounding makes the scores the same in any units, even where trees meet ties."""
    feature = feature - np.average(feature, weights=weights)
    std_dev = np.sqrt(np.average(feature**2, weights=weights))
    return np.asarray(np.round(feature / std_dev * 2**12) / 2**12)


def regress_feature(predictors: Predictors, feature: Floats, weights: Floats) -> Floats:
    """Return a linear and a boosted regression of a standardized feature on the covariates.

    Trees are poor at sums of many columns, so they are given the linear score too.
    """
    import xgboost

    if weights @ feature**3 < -1e-6:  # trees break ties one way, yet 1 − Y must mirror Y
        return -regress_feature(predictors, -feature, weights)
    by_code = [
        has @ ((weights * feature) @ has / (weights @ has + PRIOR_ROWS))
        for has in predictors.indicators()
    ]

    used = np.flatnonzero(weights)
    used = used[:: len(used) // MOST_ROWS + 1]

    def columns(rows: Integers | slice) -> Iterator[Floats]:
        return (column[rows] for column in (*predictors.numbers, *by_code))

    moments = [centre_and_scale(column) for column in columns(used)]

    def features(rows: Integers | slice) -> Floats:
        """Standardized, in single precision, and with a last column left for the linear score."""
        matrix = np.zeros((len(moments) + 1, len(weights[rows])), np.float32)
        for place, (column, (centre, scale)) in enumerate(zip(columns(rows), moments, strict=True)):
            matrix[place] = (column.astype(float) - centre) / scale
        return matrix.T

    matrix = features(used)
    filled = _filled(matrix).astype(float)
    weighted = filled.T * weights[used]
    slopes = np.linalg.lstsq(weighted @ filled, weighted @ feature[used], rcond=1e-9)[0]

    def with_linear_score(matrix: Floats) -> Floats:
        # Unlike a product of matrices, this gives equal rows equal scores, to the last digit.
        matrix[:, -1] = np.einsum("ij,j->i", _filled(matrix), slopes.astype(np.float32))
        return matrix

    settings = {
        "learning_rate": STEP,
        "grow_policy": "lossguide",
        "max_depth": 0,
        "max_leaves": int(np.clip(len(used) // ROWS_PER_LEAF, 2, MOST_LEAVES)),
        "min_child_weight": 20,
        "max_bin": 64,
        "nthread": 1,
    }
    training = xgboost.DMatrix(
        with_linear_score(matrix), feature[used], weight=weights[used], nthread=1
    )
    trees = xgboost.train(settings, training, ROUNDS)
    scores = np.empty((2, len(feature)))
    for start in range(0, len(feature), CHUNK):
        rows = slice(start, start + CHUNK)
        matrix = with_linear_score(features(rows))
        scores[:, rows] = matrix[:, -1], trees.inplace_predict(matrix)
    return scores


def _filled(matrix: Floats) -> Floats:
    """For the linear score a missing value is the mean. The trees take it as it is."""
    missing = np.isnan(matrix)
    return np.where(missing, 0, matrix) if missing.any() else matrix
