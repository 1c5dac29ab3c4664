"""What every named learner is given, and what it gives back."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from superlearn._folds import make_folds
from superlearn._types import Floats, Integers, TargetType


@dataclass(frozen=True)
class Training:
    """The rows of one fit. Weights are positive with mean 1; classes are coded from 0."""

    codes: Floats
    sizes: Integers
    target: Floats
    weights: Floats
    groups: Integers | None
    target_type: TargetType
    outputs: int
    seed: int

    @property
    def is_multiclass(self) -> bool:
        return self.target_type == "multiclass"

    @property
    def is_continuous(self) -> bool:
        return self.target_type == "continuous"

    def take(self, rows: Integers) -> "Training":
        weights = self.weights[rows]
        return replace(
            self,
            codes=self.codes[rows],
            target=self.target[rows],
            weights=weights / weights.mean(),
            groups=None if self.groups is None else self.groups[rows],
        )

    def at_most(self, count: int) -> "Training":
        """Return a random sample of the rows, for learners that would gain little from more."""
        if len(self.target) <= count:
            return self
        generator = np.random.default_rng(self.seed)
        return self.take(np.sort(generator.choice(len(self.target), count, replace=False)))

    def tuning_splits(self) -> list[tuple[Integers, Integers]]:
        """Return up to five splits that keep groups whole; none if there is one group."""
        units = len(self.target) if self.groups is None else len(np.unique(self.groups))
        if units < 2:
            return []
        count = min(5, units)
        folds = make_folds(len(self.target), count, groups=self.groups, random_state=self.seed)
        return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(count)]


class Model(Protocol):
    """A fitted learner. It may also offer `predict_each(codes, column)`: see `LinearModel`."""

    def predict(self, codes: Floats) -> Floats:
        """Return rows × outputs: one column, or one for each of three or more classes."""


@dataclass(frozen=True)
class Constant:
    """Predicts the same for every row."""

    value: Floats

    def predict(self, codes: Floats) -> Floats:
        return np.broadcast_to(self.value, (len(codes), len(self.value)))

    def predict_each(self, codes: Floats, column: int) -> Floats:
        return self.predict(codes)


def fit_mean(training: Training) -> Constant:
    """The weighted mean, or the share of each class."""
    if not training.is_multiclass:
        return Constant(np.array([np.average(training.target, weights=training.weights)]))
    totals = np.bincount(training.target.astype(int), training.weights, training.outputs)
    return Constant((totals / totals.sum()).astype(precision(training.outputs)))


def precision(columns: int) -> type[np.floating]:
    """Very wide predictions are single precision, which halves their time and memory."""
    return np.float32 if columns > 200 else np.float64


def target_matrix(target: Floats, outputs: int) -> Floats:
    """Return the target in the shape of a prediction."""
    return target[:, None] if outputs == 1 else 1.0 * (target[:, None] == np.arange(outputs))
