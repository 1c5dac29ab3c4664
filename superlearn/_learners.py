"""Fitting one learner on some rows, whether it is a named one or the user's estimator."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from superlearn._builtin.adapters import as_classes, predict_outputs
from superlearn._builtin.base import Model, Training, fit_mean
from superlearn._builtin.design import Design
from superlearn._features import Features, as_frame
from superlearn._problem import Problem
from superlearn._types import Floats, Integers
from superlearn._warnings import collect_warnings


@dataclass(frozen=True)
class FittedNamed:
    """A named learner, fitted to (target − centre) / scale."""

    model: Model
    centre: float = 0.0
    scale: float = 1.0

    def predict(self, features: Features, rows: Integers) -> Floats:
        return self._rescale(self.model.predict(features.codes[rows]))

    def predict_each(self, problem: Problem, rows: Integers) -> Floats:
        schema, codes = problem.features.schema, problem.features.codes[rows]
        column = list(schema.categories).index(problem.varying)
        if hasattr(self.model, "predict_each"):
            at_once = self.model.predict_each(codes, column)
            if at_once is not None:
                return self._rescale(at_once)
        parts = []
        for code in range(len(problem.levels)) if schema.sizes[column] else problem.levels:
            codes[:, column] = code
            parts.append(self.model.predict(codes))
        return self._rescale(np.hstack(parts))

    def _rescale(self, values: Floats) -> Floats:
        return values if (self.centre, self.scale) == (0, 1) else self.centre + self.scale * values


@dataclass(frozen=True)
class FittedEstimator:
    """The user's estimator. `design` is set if it could not take the columns as given."""

    estimator: Any
    design: Design | None
    outputs: int
    is_probability: bool

    def predict(self, features: Features, rows: Integers) -> Floats:
        table = self.design(features.codes[rows]) if self.design else features.given_rows(rows)
        values = predict_outputs(self.estimator, table, self.outputs)
        if self.is_probability and np.isfinite(values).all():
            if values.min() < 0 or values.max() > 1:
                warnings.warn("predictions outside [0, 1] were moved into it", stacklevel=2)
            return np.clip(values, 0, 1)
        return values

    def predict_each(self, problem: Problem, rows: Integers) -> Floats:
        tables = (problem.features.assign(rows, problem.varying, value) for value in problem.levels)
        return np.hstack([self.predict(table, np.arange(len(rows))) for table in tables])


Fitted = FittedNamed | FittedEstimator


def fit_learner(learner: Any, problem: Problem, rows: Integers) -> Fitted:
    """Fit on those of `rows` that have weight."""
    rows = rows[problem.weights[rows] > 0]
    if not len(rows):
        raise ValueError("no training row has a positive weight")
    training = Training(
        problem.features.codes,
        problem.features.schema.sizes,
        problem.target,
        problem.weights,
        problem.groups,
        problem.target_type,
        problem.outputs,
        problem.seed,
    ).take(rows)
    if np.ptp(training.target) == 0:
        return FittedNamed(fit_mean(training.take(np.arange(1))))
    if hasattr(learner, "fit"):
        return _fit_estimator(learner, training, problem.features.given_rows(rows))
    return _fit_named(learner, training)


def _fit_named(fit: Callable[[Training], Model], training: Training) -> FittedNamed:
    centre, scale = 0.0, 1.0
    if training.is_continuous and fit is not fit_mean:
        centre, scale = float(training.target.mean()), float(training.target.std())
        # Rounding makes the fit the same in any units, even where trees meet ties.
        standard = np.round((training.target - centre) / scale * 2**26) / 2**26
        training = replace(training, target=standard)
    elif training.target_type == "binary" and training.target.mean() > 0.5:
        # Fitting in one orientation makes predictions mirror exactly when the event is swapped.
        centre, scale = 1.0, -1.0
        training = replace(training, target=1 - training.target)
    with collect_warnings() as caught:
        model = fit(training)
    for warning in caught:
        # An unfinished optimum is still a predictor, and held-out risk judges it.
        is_about_classes = "number of unique classes" in str(warning.message)
        if warning.category is not ConvergenceWarning and not is_about_classes:
            warnings.warn(warning.message, stacklevel=2)
    return FittedNamed(model, centre, scale)


def _fit_estimator(learner: Any, training: Training, given: Any) -> FittedEstimator:
    def fit(table: Any, design: Design | None) -> FittedEstimator:
        estimator = _fit_clone(learner, training, table)
        return FittedEstimator(estimator, design, training.outputs, not training.is_continuous)

    try:
        return fit(given, None)
    except Exception as refusal:
        awkward_names = any(set(str(name)) & set("[]<") for name in as_frame(given).columns)
        if not (training.sizes.any() or np.isnan(training.codes).any() or awkward_names):
            raise
        design = Design(training)
        try:
            return fit(design(training.codes), design)
        except Exception:
            raise refusal from None


def _fit_clone(learner: Any, training: Training, table: Any) -> Any:
    estimator = clone(learner)
    rows: Integers = np.arange(len(table))
    target, weights = training.target, training.weights
    if is_classifier(estimator):
        rows, labels, weights = as_classes(target, weights)
        present, target = np.unique(labels, return_inverse=True)  # type: ignore[assignment]
    names = _weight_arguments(estimator) if np.ptp(weights) > 0 else []
    if np.ptp(weights) > 0 and not names:
        warnings.warn("it takes no sample_weight, so rows were resampled by weight", stacklevel=2)
        generator = np.random.default_rng(training.seed)
        drawn = generator.choice(len(rows), len(rows), p=weights / weights.sum())
        rows, target = rows[drawn], target[drawn]
    if not np.array_equal(rows, np.arange(len(table))):
        table = table.iloc[rows] if isinstance(table, pd.DataFrame) else table[rows]
        training = training.take(rows)
    estimator.set_params(**_seeds_and_splits(estimator, training))
    with config_context(enable_metadata_routing=False):
        estimator.fit(table, target, **dict.fromkeys(names, weights))
    return _Relabelled(estimator, present) if is_classifier(estimator) else estimator


class _Relabelled:
    """A classifier fitted to consecutive labels, as xgboost needs, under the original codes."""

    def __init__(self, classifier: Any, present: Integers) -> None:
        self.predict_proba = classifier.predict_proba
        self.classes_ = present[np.asarray(classifier.classes_, dtype=int)]


def _weight_arguments(estimator: Any) -> list[str]:
    """Return the arguments of `fit` that carry weights to the final model and the steps before."""
    if isinstance(estimator, Pipeline):
        if not _weight_arguments(estimator[-1]):
            return []
        steps = [(name, step) for name, step in estimator.steps if hasattr(step, "fit")]
        return [f"{name}__{inner}" for name, step in steps for inner in _weight_arguments(step)]
    if has_fit_parameter(estimator, "sample_weight"):
        return ["sample_weight"]
    inner = getattr(estimator, "estimator", None) or getattr(estimator, "regressor", None)
    passes_on = any(has_fit_parameter(estimator, name) for name in ("params", "fit_params"))
    return _weight_arguments(inner) if inner is not None and passes_on else []


def _seeds_and_splits(estimator: Any, training: Training) -> dict[str, Any]:
    """Seed whatever is unseeded, and keep groups whole in the estimator's own tuning."""
    parameters = estimator.get_params()

    def named(name: str) -> list[str]:
        return [key for key in parameters if key.rpartition("__")[2] == name]

    settings: dict[str, Any] = {
        key: training.seed for key in named("random_state") if parameters[key] is None
    }
    if training.groups is not None:
        owners = [key.removesuffix("cv") for key in named("cv")]
        # Row numbers mean nothing to tuning that is nested in other tuning.
        outermost = [a for a in owners if not any(a != b and a.startswith(b) for b in owners)]
        settings |= {f"{owner}cv": training.tuning_splits() for owner in outermost}
    return settings
