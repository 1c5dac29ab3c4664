"""A learner behaves in the ensemble as it does alone, whatever the labels, groups and origin."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, RidgeCV
from xgboost import XGBClassifier

from superlearn import LearnerWarning, SuperLearnerClassifier, SuperLearnerRegressor

X = np.random.default_rng(0).normal(size=(400, 2))


@pytest.mark.parametrize("labels", [(1, 2), ("ill", "well"), (-1, 1)])
def test_a_classifier_gets_the_users_labels(labels):
    y, learner = np.resize(labels, 400), LogisticRegression(class_weight={labels[0]: 5})
    found = SuperLearnerClassifier([learner]).fit(X, y).predict_proba(X)
    np.testing.assert_allclose(found, learner.fit(X, y).predict_proba(X))


def test_one_that_needs_labels_from_zero_gets_those():
    y = np.where(X[:, 0] > 0, 7, 3)
    assert SuperLearnerClassifier([XGBClassifier(n_estimators=5)]).fit(X, y).score(X, y) > 0.98


def test_an_estimator_whose_cv_takes_no_splits_keeps_its_own():
    y, learner = X @ [1, 2], RidgeCV(store_cv_results=True)
    with pytest.warns(LearnerWarning, match="cannot keep groups whole"):
        model = SuperLearnerRegressor([learner]).fit(X, y, groups=np.arange(400) // 4)
    np.testing.assert_allclose(model.predict(X), learner.fit(X, y).predict(X))


@pytest.mark.parametrize("name", ["xgboost", "forest"])
def test_a_shift_changes_nothing(name):
    x = np.round(X * 64) / 64
    near, far = (
        SuperLearnerRegressor(name, random_state=0).fit(x + by, X[:, 0]).predict(x + by)
        for by in (0, 2**30)
    )
    np.testing.assert_array_equal(far, near)
