"""What is assumed of scikit-learn, xgboost and the warnings module."""

import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.ensemble import BaggingClassifier, StackingClassifier, VotingClassifier
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from superlearn import LearnerWarning, SuperLearnerClassifier, SuperLearnerRegressor, cross_fit

X = np.random.default_rng(0).normal(size=(120, 2))
Y = (X[:, 0] + np.random.default_rng(1).normal(size=120) > 0).astype(int)
WEIGHTS = 1.0 + 4 * Y


def chances(learner, **options):
    model = SuperLearnerClassifier(learner, cv=2, random_state=0)
    return model.fit(X, Y, **options).predict_proba(X)[:, 1]


@pytest.mark.parametrize(
    "wrapper",
    [
        OneVsRestClassifier(LogisticRegression()),
        RFECV(LogisticRegression(), min_features_to_select=2, cv=2),
        VotingClassifier([("glm", LogisticRegression())], voting="soft"),
        make_pipeline(RFECV(LogisticRegression(), min_features_to_select=2), LogisticRegression()),
    ],
    ids=lambda wrapper: type(wrapper).__name__,
)
def test_weights_reach_the_model_inside_a_wrapper(wrapper):
    wanted = LogisticRegression().fit(X, Y, WEIGHTS / WEIGHTS.mean()).predict_proba(X)[:, 1]
    np.testing.assert_allclose(chances(wrapper, sample_weight=WEIGHTS), wanted, atol=1e-4)


def test_a_vote_with_a_member_that_takes_no_weights_is_resampled():
    members = [("glm", LogisticRegression()), ("knn", KNeighborsClassifier())]
    with pytest.warns(LearnerWarning, match="resampled"):
        found = chances(VotingClassifier(members, voting="soft"), sample_weight=WEIGHTS)
    assert found.mean() > Y.mean() + 0.1


def test_a_default_stacker_is_a_learner():
    stacker = StackingClassifier([("glm", LogisticRegression())])
    np.testing.assert_allclose(chances(stacker), stacker.fit(X, Y).predict_proba(X)[:, 1])


def test_tuning_beneath_a_bootstrap_works_and_says_that_groups_are_split():
    bagged = BaggingClassifier(GridSearchCV(LogisticRegression(), {"C": [1]}, cv=2), 2)
    with pytest.warns(LearnerWarning, match="cannot keep groups whole"):
        found = chances(bagged, groups=np.arange(120) // 4)
    assert np.corrcoef(found, X[:, 0])[0, 1] > 0.8


@pytest.mark.parametrize("cuts", [[0], [-0.5, 0.5]])
def test_the_elastic_net_sets_idle_columns_to_zero(cuts):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(150, 30))
    y = np.digitize(x[:, 0] + generator.normal(size=150), cuts)
    model = SuperLearnerClassifier("elastic_net", cv=2, random_state=0).fit(x, y)
    moved = model.predict_proba(np.eye(30)) - model.predict_proba(np.zeros((1, 30)))
    assert np.abs(moved[0]).max() > 0.05
    assert np.sum(np.abs(moved).max(axis=1) < 1e-12) >= 8


@pytest.mark.parametrize("events", [1, 2])
def test_xgboost_copes_with_very_few_events(events):
    y = np.arange(120) < events
    for seed in range(3):
        fit = cross_fit(X, y, target_type="binary", learners="quick_xgboost", random_state=seed)
        assert 0 < fit.predict().mean() < 0.05


def test_xgboost_is_imported_only_when_used():
    script = "import sys, standardization, superlearn, tmle; sys.exit('xgboost' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_no_warning_is_lost_among_threads():
    inside, warned = threading.Barrier(4, timeout=60), threading.Barrier(4, timeout=60)

    class Noisy(LinearRegression):
        def __init__(self, label=""):
            super().__init__()
            self.label = label

        def fit(self, x, y):
            if len(x) == len(X):  # all three refits are under way while the main thread warns
                inside.wait()
                warnings.warn(self.label, stacklevel=1)
                warned.wait()
            return self

        def predict(self, x):
            return x[:, 0]

    def fit(label):
        return SuperLearnerRegressor(Noisy(label), cv=[(range(60), range(60, 120))]).fit(X, Y)

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(3) as pool:
        warnings.simplefilter("always")
        fits = pool.map(fit, "abc")
        inside.wait()
        warnings.warn("during", stacklevel=1)
        warned.wait()
        list(fits)
        warnings.warn("after", stacklevel=1)
    wanted = [*(f"Learner 'Noisy': {label}" for label in "abc"), "after", "during"]
    assert sorted(str(warning.message) for warning in caught) == wanted


def test_no_rows_give_no_predictions_and_a_lazy_frame_the_remedy():
    table = pd.DataFrame(X).add_prefix("x")
    assert SuperLearnerRegressor("fast").fit(X, Y).predict(X[:0]).shape == (0,)
    model = SuperLearnerClassifier("fast").fit(table, np.arange(120) % 3)
    assert model.predict_proba(table[:0]).shape == (0, 3)
    assert model.predict(table[:0]).shape == (0,)
    assert cross_fit(X, Y, learners="glm").predict(rows=[]).shape == (0, 1)
    for call in (model.predict, lambda lazy: SuperLearnerRegressor().fit(lazy, Y)):
        with pytest.raises(ValueError, match=r"\.collect\(\)"):
            call(pl.from_pandas(table).lazy())


def test_dates_as_text_are_read_as_dates_and_that_is_said():
    dates = pd.DataFrame({"admitted": pd.date_range("2024-01-01", periods=120)})
    text = pd.DataFrame({"admitted": dates.admitted.dt.strftime("%d/%m/%Y")})
    wanted = SuperLearnerRegressor("glm").fit(dates, Y).predict(dates)
    with pytest.warns(LearnerWarning, match="'admitted': text read as dates, day first"):
        model = SuperLearnerRegressor("glm").fit(text, Y)
    np.testing.assert_allclose(model.predict(text[:5]), wanted[:5])  # ambiguous on their own
    with pytest.warns(LearnerWarning, match="'stay' looks like an identifier"):
        SuperLearnerRegressor("glm").fit(pd.DataFrame({"stay": "S" + text.admitted}), Y)
