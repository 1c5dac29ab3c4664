"""Fitting the user's own scikit-learn estimator: its table, weights, seeds and inner splits."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter, signature
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from superlearn._builtin.base import Training
from superlearn._builtin.design import Design
from superlearn._builtin.effects import Encoding, encode_wide
from superlearn._builtin.set_effects import SetEncoding, encode_every_code, encode_sets
from superlearn._problem import Problem
from superlearn._tables.columns import as_frame
from superlearn._tables.features import Features
from superlearn._types import Floats, Integers, TargetType

# If indicators for the wide columns and the codes would take more cells than this, the estimator
# gets their estimated effects instead. The limit is for memory: this many cells take 400 MB.
_MOST_INDICATOR_CELLS = 50_000_000
# These wrappers pass every row on in order, so our row numbers are valid for what they wrap.
_KEEP_ROWS = {"Pipeline", "ColumnTransformer", "FeatureUnion", "TransformedTargetRegressor"}
_KEEP_ROWS |= {"VotingClassifier", "VotingRegressor", "OneVsRestClassifier", "SelectFromModel"}


@dataclass(frozen=True)
class FittedEstimator:
    """The user's estimator, fitted.

    If it refused the columns as they were given, `steps` turn the coded table into a numeric matrix
    for it. Otherwise `steps` is empty.
    """

    estimator: Any
    steps: list[Design | Encoding]
    outputs: int
    target_type: TargetType
    of_sets: SetEncoding | None = None

    def predict(self, features: Features, rows: Integers) -> Floats:
        table = features.codes[rows] if self.steps else features.given_rows(rows)
        if self.of_sets is not None:
            table = self.of_sets(table, features.sets[rows])
        for step in self.steps:
            table = step(table)
        values = self._outputs(table)
        if self.target_type == "continuous" or not np.isfinite(values).all():
            return values
        highest, possible = (np.inf, "[0, ∞)") if self.target_type == "rate" else (1, "[0, 1]")
        if values.min() < 0 or values.max() > highest:
            warnings.warn(f"predictions outside {possible} were clipped to it", stacklevel=2)
        return np.clip(values, 0, highest)

    def predict_each(self, problem: Problem, rows: Integers) -> Floats:
        levels = zip(problem.levels, problem.level_codes, strict=True)
        tables = (problem.features.assign(rows, problem.varying, *level) for level in levels)
        return np.hstack([self.predict(table, np.arange(len(rows))) for table in tables])

    def _outputs(self, table: Any) -> Floats:
        if not isinstance(self.estimator, _Relabelled):
            return np.array(self.estimator.predict(table), dtype=float).reshape(len(table), 1)
        probabilities = np.zeros((len(table), max(self.outputs, 2)))
        probabilities[:, self.estimator.classes_] = self.estimator.predict_proba(table)
        return probabilities[:, -self.outputs :]


class _Relabelled:
    """Wraps a classifier that was fitted to `labels`, so that `classes_` holds our class codes."""

    def __init__(self, classifier: Any, labels: Any, codes: Integers) -> None:
        self.predict_proba = classifier.predict_proba
        self.classes_ = codes[pd.Index(labels).get_indexer(classifier.classes_)]


def fit_estimator(learner: Any, training: Training, given: Any, classes: Any) -> FittedEstimator:
    """Fit to the columns as given. If that fails, fit to a numeric matrix with blanks imputed."""
    try:
        estimator = _fit_clone(learner, training, given, classes)
        return FittedEstimator(estimator, [], training.outputs, training.target_type)
    except Exception as refusal:
        frame = as_frame(given)
        has_awkward_names = any(set(str(name)) & set("[]<") for name in frame.columns)
        is_numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
        if is_numeric and not has_awkward_names and not frame.isna().any(axis=None):
            raise
        steps: list[Design | Encoding] = []
        indicators = training.sizes[training.wide].sum() + sum(training.set_widths)
        of_sets = None
        if are_many := len(training.rows) * indicators > _MOST_INDICATOR_CELLS:
            warnings.warn(
                "there are too many categories for indicators, so it was given their estimated "
                "effects instead",
                stacklevel=2,
            )
        if training.set_widths:
            of_sets, training = training.shared(encode_sets if are_many else encode_every_code)
        if are_many and training.wide:
            encoding, training = training.shared(encode_wide)
            steps.append(encoding)
        steps.append(training.shared(Design))
        try:
            estimator = _fit_clone(learner, training, steps[-1](training.codes()), classes)
        except Exception:
            raise refusal from None
        return FittedEstimator(estimator, steps, training.outputs, training.target_type, of_sets)


def gives_probabilities(classifier: Any) -> bool:
    """Say whether a classifier will have `predict_proba` once it is fitted.

    A StackingClassifier with the default final estimator lacks the method until then.
    """
    if isinstance(classifier, Pipeline):
        return gives_probabilities(classifier[-1])
    if getattr(classifier, "final_estimator", True) is None or hasattr(classifier, "predict_proba"):
        return True
    inner = getattr(classifier, "estimator", None)
    passes_on = inner is not None and hasattr(type(classifier), "predict_proba")
    return passes_on and gives_probabilities(inner)


def _fit_clone(learner: Any, training: Training, table: Any, classes: Any) -> Any:
    """Fit a copy of the estimator, trying each way of calling it until one works.

    A classifier gets the user's class labels first, and then 0, 1, 2 and so on, which xgboost
    needs. If there are groups, any `cv` parameter is first set to splits that keep them whole, and
    then left as the user set it.
    """
    is_tuned = training.groups is not None and bool(_named(learner, "cv"))
    labellings = [classes, None] if classes is not None and is_classifier(learner) else [None]
    failures = []
    for regroups, labels in product([True, False] if is_tuned else [False], labellings):
        try:
            estimator = _fit_once(learner, training, table, labels, regroups)
        except (TypeError, ValueError) as failure:
            failures.append(failure)
            continue
        if is_tuned and not regroups:
            warnings.warn(
                "its `cv` does not accept a list of splits, so it cannot keep groups whole",
                stacklevel=2,
            )
        return estimator
    raise failures[-1]


def _fit_once(learner: Any, training: Training, table: Any, classes: Any, regroups: bool) -> Any:
    rows: Integers = np.arange(len(table))
    target: Any = training.target
    weights = training.weights
    if is_classifier(learner):
        rows, codes, weights = _as_classes(target, weights)
        present, places = np.unique(codes, return_inverse=True)
        labels = np.arange(len(present)) if classes is None else np.asarray(classes)[present]
        target = labels[places]

    def fit(part: Any, routing: bool = False, **arguments: Floats) -> Any:
        chosen = rows[part]
        estimator = clone(learner)
        is_whole = np.array_equal(chosen, np.arange(len(table)))
        given = table.iloc if isinstance(table, pd.DataFrame) else table
        estimator.set_params(**_settings(estimator, training.take(chosen), regroups))
        with config_context(enable_metadata_routing=routing):
            if routing:
                _request_weights(estimator)
            estimator.fit(table if is_whole else given[chosen], target[part], **arguments)
        return _Relabelled(estimator, labels, present) if is_classifier(learner) else estimator

    if np.ptp(weights) == 0:
        return fit(slice(None))
    return _fit_weighted(fit, _weight_arguments(learner), weights, training.seed)


def _fit_weighted(fit: Callable[..., Any], names: list[str], weights: Floats, seed: int) -> Any:
    """Fit with the row weights or, if the estimator takes none, on rows resampled by weight.

    Some wrappers pass weights on only with metadata routing off, and some only with it on, so both
    ways are tried.
    """
    ways = [(False, names), (True, ["sample_weight"])] if names else []
    for routing, arguments in ways:
        try:
            return fit(slice(None), routing, **dict.fromkeys(arguments, weights))
        except (TypeError, ValueError, NotImplementedError) as error:
            if not routing and not re.search("sample.weight|routing", str(error)):
                raise
    generator = np.random.default_rng(seed)
    estimator = fit(generator.choice(len(weights), len(weights), p=weights / weights.sum()))
    warnings.warn("it takes no sample_weight, so rows were resampled by weight", stacklevel=2)
    return estimator


def _request_weights(estimator: Any) -> None:
    for part in [estimator, *estimator.get_params().values()]:
        for method in ("fit", "score"):
            request = getattr(part, f"set_{method}_request", None)
            if request and "sample_weight" in signature(request).parameters:
                request(sample_weight=True)
        if hasattr(part, "estimator") and isinstance(getattr(part, "scoring", 0), str | None):
            scorer = get_scorer(part.scoring or ("accuracy" if is_classifier(part) else "r2"))
            part.scoring = scorer.set_score_request(sample_weight=True)


def _as_classes(target: Floats, weights: Floats) -> tuple[Integers, Integers, Floats]:
    """Return rows, labels and weights for a classifier.

    A row with a fractional target y becomes two rows: an event that has the share y of its weight,
    and a non-event that has the rest.
    """
    if np.all(target == np.round(target)):
        return np.arange(len(target)), target.astype(int), weights
    parts = np.concatenate([weights * (1 - target), weights * target])
    kept = np.flatnonzero(parts > 0)
    return kept % len(target), kept // len(target), parts[kept]


def _weight_arguments(estimator: Any) -> list[str]:
    """Return the arguments of `fit` that carry weights to the final model and the steps before."""
    if isinstance(estimator, Pipeline):
        if not _weight_arguments(estimator[-1]):
            return []
        steps = [(name, step) for name, step in estimator.steps if hasattr(step, "fit")]
        return [f"{name}__{inner}" for name, step in steps for inner in _weight_arguments(step)]
    if has_fit_parameter(estimator, "sample_weight"):
        return ["sample_weight"]
    parameters = signature(estimator.fit).parameters.values()
    if not any(parameter.kind is Parameter.VAR_KEYWORD for parameter in parameters):
        return []
    if isinstance(getattr(estimator, "estimators", None), list):  # a vote or a stack
        members = [member for _, member in estimator.estimators if member != "drop"]
        return ["sample_weight"] if all(map(_weight_arguments, members)) else []
    inners = (getattr(estimator, name, None) for name in ("estimator", "regressor"))
    return next((_weight_arguments(inner) for inner in inners if inner is not None), [])


def _named(estimator: Any, name: str) -> list[str]:
    return [key for key in estimator.get_params() if key.rpartition("__")[2] == name]


def _settings(estimator: Any, training: Training, regroups: bool) -> dict[str, Any]:
    """Seed whatever is unseeded, use one thread, and keep groups whole in any tuning."""
    parameters = estimator.get_params()
    settings: dict[str, Any] = {
        key: training.seed for key in _named(estimator, "random_state") if parameters[key] is None
    }
    settings |= {key: 1 for key in _named(estimator, "n_jobs") if parameters[key] is not None}
    for key in _named(estimator, "cv") if regroups else []:
        path = key.split("__")[:-1]
        wrappers = [
            parameters.get("__".join(path[:depth]), estimator) for depth in range(len(path))
        ]
        if all(map(_keeps_rows, wrappers)):
            settings[key] = training.tuning_splits()
        elif not any(hasattr(wrapper, "cv") for wrapper in wrappers):
            warnings.warn(
                f"its inner `{key}` sees a sample of the rows, so it cannot keep groups whole",
                stacklevel=2,
            )
    return settings


def _keeps_rows(wrapper: Any) -> bool:
    return any(kind.__name__ in _KEEP_ROWS for kind in type(wrapper).__mro__)
