"""Fitting one learner on some rows, whether it is a named one or the user's estimator."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from superlearn._builtin.base import Model, Training, fit_mean, predict_each
from superlearn._builtin.set_effects import SetEncoding, encode_sets
from superlearn._foreign import FittedEstimator, fit_estimator
from superlearn._problem import Problem
from superlearn._tables.features import Features
from superlearn._types import Floats, Integers
from superlearn._warnings import collect_warnings


@dataclass(frozen=True)
class FittedNamed:
    """A named learner, fitted to (target − centre) / scale."""

    model: Model
    centre: float = 0.0
    scale: float = 1.0
    encoding: SetEncoding | None = None

    def predict(self, features: Features, rows: Integers) -> Floats:
        return self._rescale(self.model.predict(self._codes(features, rows)))

    def predict_each(self, problem: Problem, rows: Integers) -> Floats:
        codes = self._codes(problem.features, rows)
        column = problem.features.schema.position(problem.varying)
        return self._rescale(predict_each(self.model, codes, column, problem.level_codes))

    def _codes(self, features: Features, rows: Integers) -> Floats:
        codes = features.codes.take(rows, axis=0)
        return codes if self.encoding is None else self.encoding(codes, features.sets[rows])

    def _rescale(self, values: Floats) -> Floats:
        return values if (self.centre, self.scale) == (0, 1) else self.centre + self.scale * values


Fitted = FittedNamed | FittedEstimator


def make_training(problem: Problem, rows: Integers, is_minor: bool) -> Training:
    """Return those of `rows` that have weight."""
    rows = rows[problem.weights[rows] > 0]
    if not len(rows):
        raise ValueError("no training row has a positive weight")
    schema = problem.features.schema
    weights = problem.weights[rows]
    return Training(
        table=problem.features.codes,
        sizes=schema.sizes,
        flags=np.array([column.is_flag for column in schema.columns.values()]),
        varying=None if problem.varying is None else schema.position(problem.varying),
        rows=rows,
        target=problem.target[rows],
        weights=weights / weights.mean(),
        groups=None if problem.groups is None else problem.groups[rows],
        target_type=problem.target_type,
        outputs=problem.outputs,
        seed=problem.seed,
        is_minor=is_minor,
        sets=problem.features.sets,
        set_widths=schema.set_widths,
    )


def fit_learner(learner: Any, training: Training, problem: Problem) -> Fitted:
    if np.ptp(training.target) == 0:
        return FittedNamed(fit_mean(training.take(np.arange(1))))
    if hasattr(learner, "fit"):
        given = problem.features.given_rows(training.rows)
        return fit_estimator(learner, training, given, problem.classes)
    if learner is fit_mean:
        return FittedNamed(fit_mean(training))
    return _fit_named(learner, training)


def _fit_named(fit: Callable[[Training], Model], training: Training) -> FittedNamed:
    standard, centre, scale = training.shared(_standardized)
    with collect_warnings() as caught:
        encoding, encoded = (
            standard.shared(encode_sets) if standard.set_widths else (None, standard)
        )
        model = fit(encoded)
    for warning in caught:
        # An unfinished optimum is still a predictor, and held-out risk judges it.
        is_about_classes = "number of unique classes" in str(warning.message)
        if warning.category is not ConvergenceWarning and not is_about_classes:
            warnings.warn(warning.message, stacklevel=2)
    return FittedNamed(model, centre, scale, encoding)


def _standardized(training: Training) -> tuple[Training, float, float]:
    """Return the training with the target in units that the learners' penalties assume."""
    target = training.target
    weights = training.weights
    if training.target_type == "binary" and target.mean() > 0.5:
        # Fitting in one orientation makes predictions mirror exactly when the event is swapped.
        return replace(training, target=1 - target), 1.0, -1.0
    if training.is_continuous:
        centre = float(target.mean())
        scale = float(target.std())
    elif training.target_type == "rate":
        # In units of the dispersion, weight × target varies as a Poisson count does.
        residuals = weights * (target - np.average(target, weights=weights))
        centre = 0.0
        scale = float(residuals @ residuals / (weights @ target))
    else:
        return replace(training), 0.0, 1.0
    # Rounding makes the fit the same in any units, even where trees meet ties.
    standard = np.round((target - centre) / scale * 2**26) / 2**26
    return replace(training, target=standard), centre, scale
