"""The warning that a frozen estimator was fitted on the rows that are now to judge it.

A `FrozenEstimator` ignores `fit`, so it may have seen the held-out rows. It keeps no record of its
training rows, but its predictions give them away. A thawed copy, which does learn, is fitted to all
the rows and is also cross-validated. That gives each row a prediction that has seen it, and one
that has not. The frozen learner's held-out predictions should resemble the second.
"""

import warnings
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from superlearn._folds import make_folds, splits_of
from superlearn._learners import fit_learner, make_training
from superlearn._parallel import one_thread
from superlearn._problem import Problem
from superlearn._types import Floats, Integers
from superlearn._warnings import collect_warnings

# The check is made on at most this many rows, in this many folds. Both are judgements, which keep
# its cost near that of one more learner.
_MOST_ROWS = 20_000
_FOLDS = 3
# Below this ratio of squared distances, the frozen learner is the thawed one up to rounding.
_IDENTICAL = 1e-4
# A learner overfits if its error on its training rows is below this share of its held-out error.
# The value is a judgement. With less overfitting, having seen the rows is of little advantage.
_OVERFITS_BELOW = 0.8
# A model that was fitted on far more rows, all of them others, also has a low error. The next two
# judgements tell it apart. The frozen learner's error must be nearer to the training error than to
# the held-out error on the log scale, or else below this share of the held-out error.
_FAR_TOO_GOOD = 0.25
# Its squared distance from the predictions that saw the rows must also be below this share of its
# distance from those that did not.
_NEARER = 0.75


def warn_if_fitted_here(name: str, learner: Any, problem: Problem, category: type[Warning]) -> None:
    if not (hasattr(learner, "get_params") and _frozen_parts(learner)):
        return
    try:
        with one_thread(), collect_warnings():
            if not _has_seen_the_rows(learner, problem):
                return
        finding = "seems to have been fitted on these rows"
    except Exception as error:  # The user's estimator may raise anything.
        finding = f"could not be refitted to check whether it has seen these rows ({error})"
    warnings.warn(
        f"Learner {name!r} is frozen, and {finding}. If it has seen them, its cross-validated "
        "error is too low, its weight too high, and any interval that rests on it too narrow. "
        "Pass it without FrozenEstimator, or fit it on other rows.",
        category,
        stacklevel=4,
    )


def _has_seen_the_rows(learner: Any, problem: Problem) -> bool:
    rows = np.flatnonzero(problem.weights)
    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(problem.seed).choice(rows, _MOST_ROWS, replace=False)
    thawed = _thawed(learner)
    frozen = _held_out(learner, problem, rows)
    unseen = _held_out(thawed, problem, rows)
    seen = _predictions(thawed, problem, rows, rows)
    target = problem.target[rows, None]
    if problem.outputs > 1:
        target = 1.0 * (target == np.arange(problem.outputs))

    def distance(one: Floats, other: Floats) -> float:
        return float(problem.weights[rows] @ np.sum((one - other) ** 2, axis=1))

    if distance(frozen, seen) < _IDENTICAL * distance(frozen, unseen):
        return not np.allclose(seen, unseen, atol=0)  # If they agree, the rows make no difference.
    error = distance(frozen, target)
    error_if_seen = distance(seen, target)
    error_if_unseen = distance(unseen, target)
    between = max(np.sqrt(error_if_seen * error_if_unseen), _FAR_TOO_GOOD * error_if_unseen)
    overfits = error_if_seen < _OVERFITS_BELOW * error_if_unseen
    is_as_if_seen = error_if_seen / 2 <= error < between
    return (
        overfits and is_as_if_seen and distance(frozen, seen) < _NEARER * distance(frozen, unseen)
    )


def _held_out(learner: Any, problem: Problem, rows: Integers) -> Floats:
    strata = None if problem.strata is None else problem.strata[rows]
    folds = make_folds(len(rows), _FOLDS, strata=strata, random_state=problem.seed)
    predictions = np.empty((len(rows), problem.outputs))
    for train, test in splits_of(folds):
        predictions[test] = _predictions(learner, problem, rows[train], rows[test])
    return predictions


def _predictions(learner: Any, problem: Problem, train: Integers, test: Integers) -> Floats:
    model = fit_learner(learner, make_training(problem, train, is_minor=False), problem)
    return np.asarray(model.predict(problem.features, test))


def _frozen_parts(learner: Any) -> dict[str, Any]:
    """Return each FrozenEstimator by its parameter's name, which is "" for the learner itself."""
    parts = {"": learner} if isinstance(learner, FrozenEstimator) else learner.get_params()
    return {key: part for key, part in parts.items() if isinstance(part, FrozenEstimator)}


def _thawed(learner: Any) -> Any:
    """Return an unfitted copy in which every part learns."""
    parts = {key: _thawed(part.estimator) for key, part in _frozen_parts(learner).items()}
    return parts[""] if "" in parts else clone(learner).set_params(**parts)
