"""The scikit-learn estimators: one base and two thin public classes."""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from superlearn._folds import make_splits
from superlearn._library import make_library
from superlearn._metalearners import check_metalearner
from superlearn._parallel import one_thread
from superlearn._problem import Problem, make_problem
from superlearn._stack import Stack
from superlearn._stacking import Stacker
from superlearn._tables.columns import as_frame
from superlearn._tables.features import Schema
from superlearn._types import Floats, TargetType


class BaseSuperLearner(BaseEstimator):  # type: ignore[misc]
    """The base of the regressor and the classifier, which differ in how they code the target."""

    def __init__(
        self,
        learners: Any = "default",
        *,
        metalearner: Any = "nnls",
        cv: Any = 5,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.learners = learners
        self.metalearner = metalearner
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Cross-validate the learners, choose their weights, and refit those of positive weight.

        Parameters
        ----------
        X : DataFrame or array
            Rows × columns. Text, categories, lists of codes and missing values are allowed.
        y : array
            The target of each row, matched by position.
        sample_weight : array, optional
            A sampling weight for each row.
        groups : array, optional
            A cluster label for each row. A cluster is never divided between folds.

        Returns
        -------
        self
            The fitted model.
        """
        problem = self._problem(X, y, sample_weight, groups)
        check_metalearner(self.metalearner, problem.target_type)
        library = make_library(self.learners, problem)
        table = problem.features.given
        target = problem.target
        splits = make_splits(self.cv, table, target, problem.strata, problem.groups, problem.seed)
        everyone = [np.arange(len(target))]
        stacker = Stacker(problem, library, splits, everyone, self.metalearner, self.n_jobs)
        (stack,) = stacker.nested([range(len(splits))])

        self._keep(
            problem.features.schema, stack, problem.outputs, stack.summary(problem), problem.missing
        )
        columns = getattr(self, "classes_", None) if problem.outputs > 1 else None
        frames = {n: pd.DataFrame(p, stack.scored, columns) for n, p in stack.held_out.items()}
        held_out = pd.concat(frames, axis=1).sort_index(kind="stable")
        self.cv_predictions_ = held_out.droplevel(1, axis=1) if columns is None else held_out
        stack.held_out = {}
        return self

    def summary(self) -> pd.DataFrame:
        """Return how each learner did.

        Returns
        -------
        DataFrame
            A row for each learner, with `risk` (the cross-validated mean squared error), its
            `std_error`, `weight`, `seconds` and any `failure`.
        """
        check_is_fitted(self)
        return self._summary.copy()

    def _keep(
        self, schema: Schema, stack: Stack, outputs: int, summary: pd.DataFrame, missing: pd.Series
    ) -> None:
        self._schema = schema
        self._stack = stack
        self._outputs = outputs
        self._summary = summary
        self.weights_ = summary["weight"]
        self.cv_risk_ = summary["risk"]
        self.failures_ = stack.failures
        self.missing_ = missing

    def _problem(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Problem:
        if y is None:
            raise ValueError("A Super Learner requires y to be passed, but the target y is None.")
        if _is_table(X):
            X = as_frame(X)
            self.n_features_in_ = X.shape[1]
            self.feature_names_in_ = np.asarray(X.columns, dtype=object)
        else:
            X = validate_data(self, X, dtype=None, ensure_all_finite=False, ensure_min_samples=2)
        y = column_or_1d(y, warn=True) if np.ndim(np.asarray(y)) != 1 else np.asarray(y)
        target, target_type = self._code_target(y)
        problem = make_problem(X, target, target_type, sample_weight, groups, self.random_state)
        return replace(problem, classes=getattr(self, "classes_", None))

    def _code_target(self, y: Any) -> tuple[Any, TargetType]:
        raise NotImplementedError

    def _predict(self, X: Any) -> Floats:
        check_is_fitted(self)
        named = hasattr(self, "feature_names_in_")
        if not (named and _is_table(X)):
            X = np.asarray(as_frame(X)) if _is_table(X) else X
            checks = {"dtype": None, "ensure_all_finite": False, "ensure_min_samples": 0}
            X = validate_data(self, X, reset=False, **checks)
            X = pd.DataFrame(X, columns=self.feature_names_in_) if named else X
        features = self._schema.encode(X)
        rows = np.arange(len(features.codes))
        if not len(rows):
            return np.empty((0, self._outputs))
        with one_thread():
            return np.array(self._stack.predict(lambda model: model.predict(features, rows)))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "weights_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags


def _is_table(X: Any) -> bool:
    is_lazy = type(X).__name__ == "LazyFrame"  # `as_frame` refuses it with a helpful message
    return isinstance(X, pd.DataFrame) or is_lazy or (hasattr(X, "to_pandas") and len(X.shape) == 2)


class SuperLearnerRegressor(RegressorMixin, BaseSuperLearner):  # type: ignore[misc]
    """A weighted mix of regressions, with the weights chosen by cross-validation.

    Parameters
    ----------
    learners : str, estimator or list
        A preset ("default", "fast"), one learner or a list. A learner is a built-in name, a
        scikit-learn estimator or Pipeline, or a (name, estimator) pair.
    metalearner : str or callable
        "nnls", "nnls_rescaled", "log_loss", "discrete", or a function of (held-out predictions,
        target, row weights) that returns the learners' weights.
    cv : int, splitter or list
        A number of folds, a scikit-learn splitter, or (train, test) pairs.
    target_type : {"continuous", "fractional", "rate"}
        "fractional" is for a proportion: the learners use a logistic loss, and predictions stay
        within [0, 1]. "rate" is for events / time, with the time as `sample_weight`: the learners
        use a Poisson loss.
    n_jobs : int, optional
        The number of workers, each of which uses one thread. Results do not depend on it.
    random_state : int, optional
        Seeds the folds and every learner that has no seed of its own.

    Attributes
    ----------
    weights_, cv_risk_
        Series by learner. Risk is held-out mean squared error, and NaN for a failed learner.
    cv_predictions_
        Held-out predictions, indexed by row number, with a column for each learner that worked.
    failures_
        The cause for each learner that was dropped.
    missing_
        The number of missing values in each column that had any.

    Examples
    --------
    >>> x = np.linspace(0, 1, 50).reshape(-1, 1)
    >>> model = SuperLearnerRegressor(["mean", "glm"], random_state=0).fit(x, 3 * x[:, 0])
    >>> model.weights_.round(3).to_dict()
    {'mean': 0.0, 'glm': 1.0}
    """

    def __init__(
        self,
        learners: Any = "default",
        *,
        metalearner: Any = "nnls",
        cv: Any = 5,
        target_type: Literal["continuous", "fractional", "rate"] = "continuous",
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        super().__init__(
            learners, metalearner=metalearner, cv=cv, n_jobs=n_jobs, random_state=random_state
        )
        self.target_type = target_type

    def predict(self, X: Any) -> Floats:
        """Predict by the weighted mix of the learners.

        Parameters
        ----------
        X : DataFrame or array
            The rows to predict, with the same columns as in `fit`.

        Returns
        -------
        ndarray
            A prediction for each row.
        """
        return self._predict(X)[:, 0]

    def _code_target(self, y: Any) -> tuple[Any, TargetType]:
        if self.target_type not in ("continuous", "fractional", "rate"):
            raise ValueError(
                f"target_type={self.target_type!r}: use 'continuous', 'fractional' or 'rate'."
            )
        return y, self.target_type


class SuperLearnerClassifier(ClassifierMixin, BaseSuperLearner):  # type: ignore[misc]
    """A weighted mix of class probabilities, for two classes or thousands.

    It has the attributes of `SuperLearnerRegressor`, and also `classes_`. Folds are stratified, and
    risk is the Brier score. With two classes, `cv_predictions_` holds the probability of the
    second. With more, it has a column for each (learner, class).

    Parameters
    ----------
    learners, metalearner, cv, n_jobs, random_state : optional
        As for `SuperLearnerRegressor`.

    Examples
    --------
    >>> table = pd.DataFrame({"dose": range(40), "ward": ["a", "b"] * 20})
    >>> y = ["well"] * 20 + ["ill"] * 20
    >>> model = SuperLearnerClassifier(["mean", "glm"], random_state=0).fit(table, y)
    >>> model.predict(table.iloc[[0, 39]]).tolist()
    ['well', 'ill']
    """

    def predict_proba(self, X: Any) -> Floats:
        """Predict the probability of each class.

        Parameters
        ----------
        X : DataFrame or array
            The rows to predict, with the same columns as in `fit`.

        Returns
        -------
        ndarray
            Rows × classes, in the order of `classes_`. Each row sums to 1.
        """
        values = self._predict(X).astype(float)
        if values.shape[1] == 1:
            values = np.hstack([1 - values, values])[:, : len(self.classes_)]
        values = np.maximum(values, 0)
        return np.asarray(values / values.sum(axis=1, keepdims=True))

    def predict(self, X: Any) -> Any:
        """Predict each row's likeliest class.

        Parameters
        ----------
        X : DataFrame or array
            The rows to predict, with the same columns as in `fit`.

        Returns
        -------
        ndarray
            One of `classes_` for each row.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def _code_target(self, y: Any) -> tuple[Any, TargetType]:
        if bad := int(np.sum(~np.isfinite(y) if y.dtype.kind == "f" else pd.isna(y))):
            raise ValueError(f"y has {bad} missing (NaN) or infinite labels. Remove those rows.")
        if y.dtype.kind == "f" and np.any(y != np.round(y)):
            raise ValueError("Unknown label type: y is continuous. Use SuperLearnerRegressor.")
        codes, self.classes_ = pd.factorize(y, sort=True)
        return codes, "multiclass" if len(self.classes_) > 2 else "binary"
