"""Fitting one learner, which is either a named (built-in) learner or the user's estimator."""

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

# The standardized target is rounded to multiples of 1 / this, or about 1.5e-8. That is far coarser
# than the rounding error left by a change of units, and far too fine to matter statistically.
_STEPS_PER_UNIT = 2**26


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
    """Return the training data for those `rows` whose weight is positive."""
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
        # A fit that has not converged still predicts, and its cross-validated error will show how
        # well. So warnings about convergence are not passed on.
        is_about_classes = "number of unique classes" in str(warning.message)
        if warning.category is not ConvergenceWarning and not is_about_classes:
            warnings.warn(warning.message, stacklevel=2)
    return FittedNamed(model, centre, scale, encoding)


def _standardized(training: Training) -> tuple[Training, float, float]:
    """Rescale the target to the units that the penalties assume. Return centre and scale too."""
    target = training.target
    weights = training.weights
    if training.target_type == "binary" and target.mean() > 0.5:
        # The rarer outcome is always modelled as the event, so that swapping 0 and 1 turns each
        # prediction p into exactly 1 − p.
        return replace(training, target=1 - target), 1.0, -1.0
    if training.is_continuous:
        centre = float(target.mean())
        scale = float(target.std())
    elif training.target_type == "rate":
        # Divide by the estimated dispersion, so that weight × target has a variance equal to its
        # mean, as a Poisson count does.
        residuals = weights * (target - np.average(target, weights=weights))
        centre = 0.0
        scale = float(residuals @ residuals / (weights @ target))
    else:
        return replace(training), 0.0, 1.0
    # A change of units alters the last digits of the target, which could break a tie between two
    # splits of a tree. Rounding makes the fit the same in any units.
    standard = np.round((target - centre) / scale * _STEPS_PER_UNIT) / _STEPS_PER_UNIT
    return replace(training, target=standard), centre, scale
