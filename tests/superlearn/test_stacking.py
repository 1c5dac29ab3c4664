"""Weights, failures, groups and row weights: the faults that other stackers are known for."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize, minimize_scalar
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from xgboost import XGBClassifier

from superlearn import LearnerWarning, SuperLearnerClassifier, SuperLearnerRegressor

generator = np.random.default_rng(0)
X = generator.normal(size=(100, 3))
Y = X[:, 0] + X[:, 1] ** 2 + generator.normal(size=100)


def regress(learners, x=X, y=Y, metalearner="nnls", **arguments):
    model = SuperLearnerRegressor(learners, metalearner=metalearner, random_state=0)
    return model.fit(x, y, **arguments)


def on(columns, estimator):
    return make_pipeline(ColumnTransformer([("keep", "passthrough", columns)]), estimator)


@pytest.mark.parametrize("metalearner", ["nnls", "nnls_rescaled"])
@pytest.mark.parametrize("outcome", ["wt82_71", "qsmk"])
def test_matches_r(reference, nhefs, outcome, metalearner):
    data = nhefs.dropna(subset=outcome)
    binary = outcome == "qsmk"
    glm = LogisticRegression(C=np.inf, solver="newton-cholesky") if binary else LinearRegression()
    rest = ["race", "smokeintensity", "smokeyrs", "wt71"]
    learners = ["mean", ("first_two", on(["age", "sex"], glm)), ("the_rest", on(rest, glm))]
    model = (SuperLearnerClassifier if binary else SuperLearnerRegressor)(
        learners, metalearner=metalearner, cv=PredefinedSplit(np.arange(len(data)) % 5)
    ).fit(data[["age", "sex", *rest]], data[outcome])
    wanted = reference("super_learner_expected").set_index(["outcome", "metalearner"]).sort_index()
    wanted = wanted.loc[outcome, metalearner].set_index("learner").loc[model.weights_.index]
    np.testing.assert_allclose(model.weights_, wanted.weight, atol=1e-4)
    np.testing.assert_allclose(model.cv_risk_, wanted.cv_mean_squared_error, atol=1e-4)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_nnls_is_the_optimum_on_the_simplex(seed):
    y = X[:, 0] + np.random.default_rng(seed).normal(size=100) + X[:, 1]
    model = regress(["mean", *(on([j], LinearRegression()) for j in range(3))], y=y)
    held_out = model.cv_predictions_.to_numpy()
    sums_to_one = {"type": "eq", "fun": lambda w: w.sum() - 1}

    def risk(w):
        return np.mean((held_out @ w - y) ** 2)

    best = minimize(risk, np.ones(4) / 4, bounds=[(0, 1)] * 4, constraints=sums_to_one, tol=1e-12)
    np.testing.assert_allclose(model.weights_, best.x, atol=1e-4)


def test_log_loss_discrete_and_own_metalearners():
    y = Y > 1
    model = SuperLearnerClassifier(["glm", "knn"], metalearner="log_loss", random_state=0).fit(X, y)
    likelihoods = np.where(y[:, None], model.cv_predictions_, 1 - model.cv_predictions_)
    best = minimize_scalar(lambda w: -np.log(likelihoods @ [w, 1 - w]).sum(), bounds=(0, 1))
    assert model.weights_["glm"] == pytest.approx(best.x, abs=1e-4)

    model = regress(["mean", "glm", "splines"], metalearner="discrete")
    assert model.weights_[model.cv_risk_.idxmin()] == 1

    model = regress(["mean", "glm"], metalearner=lambda predictions, y, weights: [0.5, 0.5])
    halfway = (Y.mean() + LinearRegression().fit(X, Y).predict(X)) / 2
    np.testing.assert_allclose(model.predict(X), halfway, atol=1e-6)
    with pytest.raises(ValueError, match="sum to one"):
        regress(["mean", "glm"], metalearner=lambda *_: [2, 1])


@pytest.mark.parametrize("metalearner", ["nnls", "nnls_rescaled"])
def test_noise_never_gives_zero_weights(metalearner):
    noise = Y[:40] - Y[:40].mean()
    assert regress("mean", X[:40], noise, metalearner).weights_.tolist() == [1]
    assert regress(["mean", "mean"], X[:40], noise, metalearner).weights_.sum() == 1


def test_the_same_learner_twice():
    once, twice = regress(["mean", "forest"]), regress(["mean", "forest", "forest"])
    np.testing.assert_allclose(once.predict(X), twice.predict(X), atol=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1e8])
def test_the_outcome_s_scale_changes_no_weight(scale):
    np.testing.assert_allclose(
        regress("default", y=Y * scale).weights_, regress("default").weights_, atol=1e-6
    )


class Faulty(RegressorMixin, BaseEstimator):
    def __init__(self, fault):
        self.fault = fault

    def fit(self, x, y):
        now = {"always": True, "one fold": X[0, 0] not in x[:, 0], "refit": len(y) == len(Y)}
        if now.get(self.fault):
            raise RuntimeError("out of ink")
        return self

    def predict(self, x):
        return x[:, 0] + x[:, 1] ** 2 + (np.nan if self.fault == "nan" else 0)


@pytest.mark.parametrize("fault", ["always", "one fold", "refit", "nan"])
def test_a_failing_learner_is_dropped_with_one_warning(fault):
    with pytest.warns(LearnerWarning, match=r"'Faulty'.*(out of ink|NaN)") as caught:
        model = regress(["mean", "glm", Faulty(fault)])
    assert len(caught) == 1
    assert list(model.failures_) == ["Faulty"]
    assert model.summary().loc["Faulty", "failure"]
    np.testing.assert_allclose(model.predict(X), regress(["mean", "glm"]).predict(X))
    with pytest.raises(ValueError, match="Every learner failed"):
        regress(Faulty(fault))


def test_a_learner_of_weight_zero_is_not_refitted():
    model = regress(["glm", Faulty("refit")], y=X[:, 2], metalearner="discrete")
    assert model.weights_["Faulty"] == 0
    assert not model.failures_


class Backwards(ClassifierMixin, BaseEstimator):
    def fit(self, x, y):
        self.model_ = LogisticRegression().fit(x, y)
        self.classes_ = self.model_.classes_[::-1]
        return self

    def predict_proba(self, x):
        return self.model_.predict_proba(x)[:, ::-1]


@pytest.mark.parametrize("edges", [[1], [0, 2]])
def test_classifiers_need_probabilities_and_are_read_by_their_classes(edges):
    y = np.digitize(Y, edges)
    with pytest.raises(ValueError, match="no probabilities"):
        SuperLearnerClassifier(["mean", LinearSVC()]).fit(X, y)
    np.testing.assert_allclose(
        SuperLearnerClassifier(Backwards()).fit(X, y).predict_proba(X),
        LogisticRegression().fit(X, y).predict_proba(X),
    )


@pytest.mark.parametrize("events", [0, 1, 2])
def test_one_column_one_row_and_hardly_any_events(events):
    y = (np.arange(100) < events).astype(int)
    model = SuperLearnerClassifier(random_state=0).fit(X[:, :1], y)
    assert model.predict_proba(X[50:51, :1])[0, 0] > 0.9
    assert regress("default", X[:, :1], np.full(100, 0.1)).predict(X[:1, :1]) == [0.1]


@pytest.mark.parametrize("labels", [[3, 7, 12], ["a", "b", "c"]])
def test_every_class_keeps_its_column(labels):
    y = np.where(X[:, 0] > 0, labels[0], labels[2])
    y[0] = labels[1]
    model = SuperLearnerClassifier(["default", XGBClassifier(n_estimators=5)], random_state=0)
    probabilities = model.fit(X, y).predict_proba(X)
    assert model.classes_.tolist() == labels
    assert model.cv_predictions_["glm"].columns.tolist() == labels
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert np.mean(model.predict(X) == y) > 0.95


def test_no_skill_is_found_in_repeated_patients():
    x, groups = X[:50].repeat(4, axis=0), np.arange(50).repeat(4)
    y = np.random.default_rng(1).normal(size=50).repeat(4)
    learners = ["mean", ("nearest", KNeighborsRegressor(1)), "knn", "xgboost"]
    assert regress(learners, x, y).cv_risk_["nearest"] < 0.2
    risks = regress(learners, x, y, groups=groups).cv_risk_
    assert risks.min() > 0.9 * risks["mean"]

    order = np.random.default_rng(2).permutation(200)
    search = GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [1, 60]})
    tuned = regress(search, x[order], y[order], groups=groups[order])
    assert np.mean((tuned.predict(x) - y) ** 2) > 0.5  # one neighbour would reproduce y


def test_weights_reach_every_stage_and_their_scale_changes_nothing():
    weights = np.where(np.arange(100) % 2, generator.uniform(1, 5, 100), 0)
    pipeline = make_pipeline(StandardScaler(), LinearRegression())
    learners = ["default", pipeline]
    clean = regress(learners, sample_weight=weights)
    corrupt = regress(learners, y=np.where(weights, Y, 1e6), sample_weight=weights / weights.sum())
    np.testing.assert_allclose(clean.predict(X), corrupt.predict(X))
    np.testing.assert_allclose(clean.cv_risk_, corrupt.cv_risk_)
    wanted = LinearRegression().fit(X, Y, weights).predict(X)
    for learner in ["glm", pipeline, GridSearchCV(pipeline, {})]:
        found = regress(learner, sample_weight=weights).predict(X)
        np.testing.assert_allclose(found, wanted, atol=1e-5)
    with pytest.warns(LearnerWarning, match="resampled"):
        regress(KNeighborsRegressor(), sample_weight=weights)


def test_one_worker_and_two_agree_exactly():
    learners = ["default", make_pipeline(StandardScaler(), RandomForestRegressor(10))]
    one, two = (SuperLearnerRegressor(learners, n_jobs=n, random_state=3).fit(X, Y) for n in (1, 2))
    pd.testing.assert_frame_equal(one.cv_predictions_, two.cv_predictions_, check_exact=True)
    np.testing.assert_array_equal(one.predict(X), two.predict(X))
