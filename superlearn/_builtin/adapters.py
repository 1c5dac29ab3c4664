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

# Candidates, from the smoothest fit to the roughest.
_PENALTIES = [0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0001]
_NEIGHBOURS = [100, 40, 15, 5]
_MOST_NET_ROWS, _MOST_KNN_ROWS = 100_000, 20_000  # each candidate is a fit of its own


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
    for _ in range(25):
        mean = family.mean(linear)
        variance = np.maximum(family.variance(mean), LEAST_VARIANCE)
        weights = training.weights * variance
        net.set_params(alpha=penalty / weights.mean())  # it scales the weights to a mean of 1
        net.fit(matrix, linear + (target - mean) / variance, sample_weight=weights)
        change = net.predict(matrix) - linear
        if training.is_continuous or weights @ change**2 < 1e-6 * weights.sum():
            break
        linear = linear + np.clip(change, -2, 2)  # a full step can diverge
    return LinearModel(design, np.append(net.intercept_, net.coef_), {}, family)


def _multinomial_net(training: Training, penalty: float) -> Model:
    design = training.shared(Design)
    strength = 1 / (penalty * len(training.rows))
    net = LogisticRegression(
        C=strength, l1_ratio=0.5, solver="saga", tol=1e-3, random_state=training.seed
    )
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
    for train, test in training.tuning_splits()[: 1 if len(training.rows) > 2_000 else 3]:
        part = training.take(train)
        truth = target_matrix(training.target[test], training.outputs)
        for position, candidate in enumerate(candidates):
            errors = fit_or_mean(part, candidate).predict(training.codes(test)) - truth
            risks[position] += training.weights[test] @ np.sum(errors**2, axis=1)
    return fit_or_mean(training, candidates[int(risks.argmin())])
