import pickle

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from superlearn import SuperLearnerClassifier, SuperLearnerRegressor

EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": (
        "Weights are sampling weights, whose scale changes nothing. Repeating rows instead changes "
        "the folds, and the strength of any penalty."
    )
}


@parametrize_with_checks(
    [SuperLearnerRegressor("fast", cv=3), SuperLearnerClassifier("fast", cv=3)],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipeline_search_clone_and_pickle():
    x = np.random.default_rng(0).normal(size=(60, 2))
    pipeline = make_pipeline(StandardScaler(), SuperLearnerClassifier(random_state=0))
    grid = {"superlearnerclassifier__learners": ["mean", "default"]}
    search = GridSearchCV(clone(pipeline), grid, cv=2).fit(x, x[:, 0] > 0)
    assert list(search.best_params_.values()) == ["default"]
    restored = pickle.loads(pickle.dumps(search))
    np.testing.assert_array_equal(restored.predict_proba(x), search.predict_proba(x))
