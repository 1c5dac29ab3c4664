"""A FrozenEstimator is warned of if, and only if, it has seen the rows."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import tmle
from superlearn import LearnerWarning, SuperLearnerClassifier, SuperLearnerRegressor

SEEN = "frozen, and seems to have been fitted on these rows"


def rows(seed, size=200):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame({"a": 1.0 * (generator.random(size) < 0.5), "w": generator.normal(size=size)})
    return X, X.a + X.w + generator.normal(size=size)


def forest():
    return RandomForestRegressor(10, random_state=1)


FORMS = {
    "a forest": lambda X, y: FrozenEstimator(forest().fit(X, y)),
    "a line": lambda X, y: FrozenEstimator(LinearRegression().fit(X, y)),
    "in a pipeline": lambda X, y: make_pipeline(
        FunctionTransformer(), FrozenEstimator(forest().fit(X, y))
    ),
    "on most of the rows": lambda X, y: FrozenEstimator(forest().fit(X[:160], y[:160])),
}


@pytest.mark.parametrize("form", FORMS)
def test_only_a_learner_fitted_on_the_same_rows_is_warned_of(form):
    X, y = rows(0)
    with pytest.warns(LearnerWarning, match=SEEN):
        SuperLearnerRegressor(["glm", FORMS[form](X, y)], random_state=0).fit(X, y)
    honest = SuperLearnerRegressor(["glm", FORMS[form](*rows(1))], random_state=0).fit(X, y)
    assert honest.cv_risk_.min() > 0.8  # The noise has variance 1.


def test_a_frozen_scaler_has_not_seen_the_target():
    X, y = rows(0)
    scaled = make_pipeline(FrozenEstimator(StandardScaler().fit(X)), DecisionTreeRegressor())
    assert SuperLearnerRegressor(scaled, random_state=0).fit(X, y).cv_risk_.item() > 1


def test_a_classifier_of_three_classes():
    X, y = rows(0)
    classes = np.digitize(y, [0, 1])
    frozen = FrozenEstimator(RandomForestClassifier(10, random_state=1).fit(X, classes))
    with pytest.warns(LearnerWarning, match=SEEN):
        SuperLearnerClassifier(frozen, random_state=0).fit(X, classes)


def test_the_warning_reaches_an_effect():
    X, y = rows(0)
    learners = {"treatment": "glm", "outcome": FORMS["a forest"](X, y)}
    with pytest.warns(LearnerWarning, match=SEEN):
        tmle.estimate(tmle.ATE("y", "a", ["w"]), X.assign(y=y), learners=learners)
