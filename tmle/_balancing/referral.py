"""Referral scores: what kind of provider, or level of treatment, does such a patient get?

A trait t(A) of the levels is regressed on the covariates. That is one regression however many
levels there are, so it can be as nonlinear as referral is, where a model of all the levels cannot.
"""

from collections.abc import Iterator

import numpy as np

from tmle._balancing.predictors import Predictors, centre_and_scale
from tmle._types import Floats, Integers

# A few large steps, fitted in sample, make the score nearly a projection of the trait, and
# balancing on a projection removes the bias along all that was projected on. The price is about
# 3 / ROWS_PER_LEAF of any real effect that goes with the trait, for each round.
ROUNDS, STEP, ROWS_PER_LEAF, MOST_LEAVES = 8, 0.5, 1_000, 64
MOST_ROWS = 200_000  # to fit on; the trees have reached their full size long before
PRIOR_ROWS = 8  # a code's mean trait is shrunk as if it had this many more average rows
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
    patients = np.linalg.eigh(deviations @ deviations.T)[1][:, -1]
    return np.asarray(patients @ deviations / np.sqrt(shares), dtype=float)


def standardized(trait: Floats, weights: Floats) -> Floats:
    """Rounding makes the scores the same in any units, even where trees meet ties."""
    trait = trait - np.average(trait, weights=weights)
    spread = np.sqrt(np.average(trait**2, weights=weights))
    return np.asarray(np.round(trait / spread * 2**12) / 2**12)


def regress_trait(predictors: Predictors, trait: Floats, weights: Floats) -> Floats:
    """Return a linear and a boosted regression of a standardized trait on the covariates.

    Trees are poor at sums of many columns, so they are given the linear score too.
    """
    import xgboost

    if weights @ trait**3 < -1e-6:  # trees break ties one way, yet 1 − Y must mirror Y
        return -regress_trait(predictors, -trait, weights)
    by_code = [
        has @ ((weights * trait) @ has / (weights @ has + PRIOR_ROWS))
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
    slopes = np.linalg.lstsq(weighted @ filled, weighted @ trait[used], rcond=1e-9)[0]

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
        with_linear_score(matrix), trait[used], weight=weights[used], nthread=1
    )
    trees = xgboost.train(settings, training, ROUNDS)
    scores = np.empty((2, len(trait)))
    for start in range(0, len(trait), CHUNK):
        rows = slice(start, start + CHUNK)
        matrix = with_linear_score(features(rows))
        scores[:, rows] = matrix[:, -1], trees.inplace_predict(matrix)
    return scores


def _filled(matrix: Floats) -> Floats:
    """For the linear score a missing value is the mean. The trees take it as it is."""
    missing = np.isnan(matrix)
    return np.where(missing, 0, matrix) if missing.any() else matrix
