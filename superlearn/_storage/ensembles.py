"""The stored form of a fitted Super Learner: what it needs to predict, but no row-level data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from superlearn._estimators import BaseSuperLearner, SuperLearnerClassifier, SuperLearnerRegressor
from superlearn._learners import Fitted
from superlearn._library import entries_of
from superlearn._stack import Stack
from superlearn._tables.features import Schema
from superlearn._types import Floats


@dataclass(frozen=True)
class StoredEnsemble:
    """A fitted Super Learner as it is stored.

    `learners` is the estimator's argument of that name. `weights` has an entry for each learner,
    and `risks` (cross-validated mean squared errors) and `std_errors` follow its order.
    """

    target_type: Any  # None for a classifier
    learners: Any
    metalearner: str | None
    classes: list[Any] | None
    is_named: bool  # True if it was fitted to a table with column names, and not to an array
    schema: Schema
    outputs: int
    weights: dict[str, float]
    risks: Floats
    std_errors: Floats
    failures: dict[str, str]
    missing: dict[Any, int]
    models: dict[str, Fitted]

    @classmethod
    def of(cls, model: BaseSuperLearner) -> "StoredEnsemble":
        check_is_fitted(model)
        if refused := list(_unstorable(model.learners)):
            raise ValueError(
                f"The learners {refused} cannot be saved: an estimator of your own would need a "
                "pickle, and 'knn' holds the training rows. Fit again with other named "
                "learners, or a preset."
            )
        classes = getattr(model, "classes_", None)
        return cls(
            getattr(model, "target_type", None),
            model.learners,
            model.metalearner if isinstance(model.metalearner, str) else None,
            None if classes is None else classes.tolist(),
            hasattr(model, "feature_names_in_"),
            model._schema,
            model._outputs,
            dict(zip(model.weights_.index, model.weights_, strict=True)),
            model._summary["risk"].to_numpy(float),
            model._summary["std_error"].to_numpy(float),
            model.failures_,
            model.missing_.to_dict(),
            model._stack.models,
        )

    def estimator(self) -> BaseSuperLearner:
        """Rebuild the fitted estimator, and check that it can predict some made-up rows."""
        model: BaseSuperLearner
        if self.classes is None:
            model = SuperLearnerRegressor(self.learners, target_type=self.target_type)
        else:
            model = SuperLearnerClassifier(self.learners)
            is_text = any(isinstance(each, str) for each in self.classes)
            model.classes_ = np.array(self.classes, object if is_text else None)
        model.set_params(metalearner=self.metalearner or "nnls")
        model.n_features_in_ = len(self.schema.names)
        if self.is_named:
            model.feature_names_in_ = np.asarray(self.schema.names, dtype=object)

        names = pd.Index(list(self.weights), name="learner")
        columns = {"risk": self.risks, "std_error": self.std_errors}
        summary = pd.DataFrame(columns | {"weight": list(self.weights.values())}, names)
        summary = summary.assign(seconds=np.nan, failure=[self.failures.get(n, "") for n in names])
        stack = Stack(list(names), np.empty(0, int), {}, self.weights, self.models, self.failures)
        model._keep(self.schema, stack, self.outputs, summary, pd.Series(self.missing, dtype=int))

        rows = self.schema.examples()
        given = rows if self.is_named else rows.to_numpy()
        if model._predict(given).shape != (len(rows), self.outputs):
            raise ValueError("its predictions have the wrong shape")
        model.predict(given)
        return model


def _unstorable(learners: Any) -> Iterator[str]:
    for name, learner in entries_of(learners):
        if not isinstance(learner, str) or learner == "knn":
            yield name
