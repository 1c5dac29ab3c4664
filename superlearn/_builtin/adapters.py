"""The named learners that scikit-learn fits: elastic net, neighbours, multinomial GLM."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.neighbors import NearestNeighbors

from superlearn._builtin.base import Model, Training, fit_mean, target_matrix
from superlearn._builtin.design import Design, in_chunks
from superlearn._types import Floats, Integers


def predict_outputs(estimator: Any, matrix: Any, outputs: int) -> Floats:
    """Return a scikit-learn estimator's predictions, a class's column placed by `classes_`."""
    if not hasattr(estimator, "classes_"):
        return np.asarray(estimator.predict(matrix), dtype=float).reshape(len(matrix), 1)
    probabilities = np.zeros((len(matrix), max(outputs, 2)))
    probabilities[:, np.asarray(estimator.classes_, dtype=int)] = estimator.predict_proba(matrix)
    return probabilities[:, -outputs:]


def as_classes(target: Floats, weights: Floats) -> tuple[Integers, Integers, Floats]:
    """Return rows, labels and weights for a classifier: a fraction is part event, part not."""
    if np.all(target == np.round(target)):
        return np.arange(len(target)), target.astype(int), weights
    parts = np.concatenate([weights * (1 - target), weights * target])
    kept = np.flatnonzero(parts > 0)
    return kept % len(target), kept // len(target), parts[kept]


@dataclass(frozen=True)
class Adapted:
    """A scikit-learn estimator behind its preprocessing."""

    basis: Callable[[Floats], Floats]
    estimator: Any
    outputs: int

    def predict(self, codes: Floats) -> Floats:
        return in_chunks(
            lambda chunk: predict_outputs(self.estimator, self.basis(chunk), self.outputs), codes
        )


def _fit(estimator: Any, training: Training, basis: Callable[[Floats], Floats]) -> Model:
    matrix, target, weights = basis(training.codes), training.target, training.weights
    if matrix.shape[1] == 0 or np.ptp(target) == 0:
        return fit_mean(training)
    if hasattr(estimator, "predict_proba"):
        rows, labels, weights = as_classes(target, weights)
        estimator.fit(matrix[rows].astype(np.float32), labels, sample_weight=weights)
    else:
        estimator.fit(matrix, target, sample_weight=weights)
    return Adapted(basis, estimator, training.outputs)


def fit_multinomial(training: Training, basis: Callable[[Floats], Floats]) -> Model:
    """Multinomial logistic regression. A weak ridge keeps the smallest classes finite."""
    return _fit(LogisticRegression(max_iter=200), training, basis)


def fit_elastic_net(training: Training) -> Model:
    """Half lasso, half ridge, with the penalty tuned on held-out groups."""

    def fit(part: Training, penalty: float) -> Model:
        if part.is_continuous:
            return _fit(ElasticNet(alpha=penalty), part, Design(part))
        strength = 1 / (penalty * len(part.target))
        estimator = LogisticRegression(
            C=strength, l1_ratio=0.5, solver="saga", tol=1e-3, random_state=part.seed
        )
        return _fit(estimator, part, Design(part))

    return _tuned(fit, [0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0001], training.at_most(100_000))


@dataclass(frozen=True)
class Neighbours:
    """The weighted mean target of the nearest training rows."""

    design: Design
    search: NearestNeighbors
    training: Training

    def predict(self, codes: Floats) -> Floats:
        return in_chunks(self._average, codes)

    def _average(self, codes: Floats) -> Floats:
        nearest = self.search.kneighbors(self.design(codes), return_distance=False).T
        target, weights = self.training.target, self.training.weights
        total = sum(
            weights[rows, None] * target_matrix(target[rows], self.training.outputs)
            for rows in nearest
        )
        average: Floats = total / weights[nearest].sum(axis=0)[:, None]
        return average


def fit_knn(training: Training) -> Model:
    """Nearest neighbours, with their number tuned on held-out groups."""

    def fit(part: Training, count: float) -> Model:
        design = Design(part)
        if len(design.scale) == 0:
            return fit_mean(part)
        search = NearestNeighbors(n_neighbors=min(int(count), len(part.target)))
        return Neighbours(design, search.fit(design(part.codes)), part)

    return _tuned(fit, [100, 40, 15, 5], training.at_most(20_000))


def _tuned(
    fit: Callable[[Training, float], Model], candidates: Sequence[float], training: Training
) -> Model:
    risks = np.zeros(len(candidates))
    for train, test in training.tuning_splits()[: 1 if len(training.target) > 2_000 else 3]:
        part, truth = training.take(train), target_matrix(training.target[test], training.outputs)
        for position, candidate in enumerate(candidates):
            errors = fit(part, candidate).predict(training.codes[test]) - truth
            risks[position] += training.weights[test] @ np.sum(errors**2, axis=1)
    return fit(training, candidates[int(risks.argmin())])
