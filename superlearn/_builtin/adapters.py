"""The named learners that scikit-learn fits: elastic net and nearest neighbours."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.neighbors import NearestNeighbors

from superlearn._builtin.base import Model, Training, fit_mean, in_chunks, precision, target_matrix
from superlearn._builtin.design import Design
from superlearn._builtin.families import LEAST_VARIANCE, family_of
from superlearn._builtin.linear import LinearModel
from superlearn._builtin.softmax import NEVER, Softmax
from superlearn._types import Floats

# These are the candidate penalties and numbers of neighbours, from the smoothest fit to the
# roughest. Each grid is a judgement: it is coarse and roughly geometric, to cover a wide range in
# few fits.
_PENALTIES = [0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0001]
_NEIGHBOURS = [100, 40, 15, 5]
# The two learners train on at most this many rows. The limits bound the time, since every candidate
# needs a separate fit.
_MOST_NET_ROWS = 100_000
_MOST_KNN_ROWS = 20_000
# Candidates are compared on this many tuning splits, to average out the noise of a small sample.
_TUNING_SPLITS = 3
# With more rows than this, one tuning split is judged to be enough.
_ONE_SPLIT_ABOVE = 2_000
# This is the lasso's share of the multinomial penalty. One half is also the default of
# scikit-learn's ElasticNet, which fits the other targets.
_LASSO_SHARE = 0.5
# The elastic net takes at most this many Newton steps, the conventional limit for a GLM.
_MOST_STEPS = 25
# It stops sooner once the mean squared change in the linear predictor is below this. A change of
# 0.001 is too small to matter to a prediction.
_CONVERGED_BELOW = 1e-6
# One step changes a row's linear predictor by at most this, because a full Newton step can diverge.
# The value is a judgement.
_LARGEST_CHANGE = 2


def fit_elastic_net(training: Training) -> Model:
    """Half lasso, half ridge, with the penalty tuned on held-out groups."""
    fit = _multinomial_net if training.is_multiclass else _net
    return _tuned(fit, _PENALTIES, training.at_most(_MOST_NET_ROWS))


def _net(training: Training, penalty: float) -> Model:
    """As glmnet does, solve a weighted least-squares elastic net at each Newton step."""
    design = training.shared(Design)
    family = family_of(training.target_type)
    matrix = design(training.codes()).astype(float)
    target = training.target
    linear = np.full(len(target), family.link(np.average(target, weights=training.weights)))
    net = ElasticNet(warm_start=True, precompute=True)
    for _ in range(_MOST_STEPS):
        mean = family.mean(linear)
        variance = np.maximum(family.variance(mean), LEAST_VARIANCE)
        weights = training.weights * variance
        net.set_params(alpha=penalty / weights.mean())  # ElasticNet rescales weights to mean 1
        net.fit(matrix, linear + (target - mean) / variance, sample_weight=weights)
        change = net.predict(matrix) - linear
        if training.is_continuous or weights @ change**2 < _CONVERGED_BELOW * weights.sum():
            break
        linear = linear + np.clip(change, -_LARGEST_CHANGE, _LARGEST_CHANGE)
    return LinearModel(design, np.append(net.intercept_, net.coef_), {}, family)


def _multinomial_net(training: Training, penalty: float) -> Model:
    design = training.shared(Design)
    net = LogisticRegression(
        l1_ratio=_LASSO_SHARE, solver="saga", tol=1e-3, random_state=training.seed
    )
    strength = penalty * len(training.rows)
    # scikit-learn 1.10 replaced C by its inverse, alpha.
    net.set_params(**{"alpha": strength} if "alpha" in net.get_params() else {"C": 1 / strength})
    if net.get_params().get("penalty") == "l2":  # before scikit-learn 1.8, l1_ratio is not enough
        net.set_params(penalty="elasticnet")
    net.fit(design(training.codes()), training.target.astype(int), training.weights)
    fitted = np.vstack([net.intercept_, net.coef_.T])
    coefficients = np.zeros((len(fitted), training.outputs), dtype=precision(training.outputs))
    coefficients[0] = NEVER
    # With two classes present, scikit-learn gives the second's scores against the first.
    coefficients[:, net.classes_] = np.pad(fitted, [(0, 0), (int(len(net.classes_) == 2), 0)])
    return Softmax(design, coefficients)


@dataclass(frozen=True)
class Neighbours:
    """The weighted mean target of the nearest training rows."""

    design: Design
    search: NearestNeighbors
    target: Floats
    weights: Floats
    outputs: int

    def predict(self, codes: Floats) -> Floats:
        return in_chunks(self._average, codes)

    def _average(self, codes: Floats) -> Floats:
        nearest = self.search.kneighbors(self.design(codes), return_distance=False).T
        total = sum(
            self.weights[rows, None] * target_matrix(self.target[rows], self.outputs)
            for rows in nearest
        )
        average: Floats = total / self.weights[nearest].sum(axis=0)[:, None]
        return average


def fit_knn(training: Training) -> Model:
    """Nearest neighbours, with their number tuned on held-out groups."""

    def fit(part: Training, count: float) -> Model:
        design = part.shared(Design)
        search = NearestNeighbors(n_neighbors=min(int(count), len(part.rows)))
        search.fit(design(part.codes()))
        return Neighbours(design, search, part.target, part.weights, part.outputs)

    return _tuned(fit, _NEIGHBOURS, training.at_most(_MOST_KNN_ROWS))


def _tuned(
    fit: Callable[[Training, float], Model], candidates: Sequence[float], training: Training
) -> Model:
    def fit_or_mean(part: Training, candidate: float) -> Model:
        varies = len(part.shared(Design).scale) and np.ptp(part.target)
        return fit(part, candidate) if varies else fit_mean(part)

    risks = np.zeros(len(candidates))
    for train, test in training.tuning_splits()[
        : 1 if len(training.rows) > _ONE_SPLIT_ABOVE else _TUNING_SPLITS
    ]:
        part = training.take(train)
        truth = target_matrix(training.target[test], training.outputs)
        for position, candidate in enumerate(candidates):
            errors = fit_or_mean(part, candidate).predict(training.codes(test)) - truth
            risks[position] += training.weights[test] @ np.sum(errors**2, axis=1)
    return fit_or_mean(training, candidates[int(risks.argmin())])
