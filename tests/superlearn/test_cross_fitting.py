from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, PredefinedSplit

from superlearn import SuperLearnerRegressor, cross_fit, ensemble_risk, make_folds, plot_risk

generator = np.random.default_rng(0)
X = generator.normal(size=(150, 3))
Y = X[:, 0] + X[:, 1] ** 2 + generator.normal(size=150)
FOLDS = np.arange(150) % 5


@pytest.mark.parametrize(("count", "target_type"), [(5, "continuous"), (2, "binary")])
def test_a_fold_s_predictions_have_not_seen_its_outcomes(count, target_type):
    folds, y = np.arange(150) % count, Y if target_type == "continuous" else 1.0 * (Y > 1)
    before, after = (
        cross_fit(X, values, folds=folds, target_type=target_type, random_state=0).predict()
        for values in (y, np.where(folds == 0, 1 - y, y))
    )
    np.testing.assert_array_equal(before[folds == 0], after[folds == 0])
    assert np.abs(before - after)[folds == 1].max() > 0.05


def test_shared_fits_give_the_fully_nested_result():
    learners = ["mean", "glm", "splines"]
    found = cross_fit(X, Y, learners=learners, folds=FOLDS).predict()[:, 0]
    for fold in range(5):
        out = fold == FOLDS
        model = SuperLearnerRegressor(learners, cv=PredefinedSplit(FOLDS[~out]))
        np.testing.assert_allclose(found[out], model.fit(X[~out], Y[~out]).predict(X[out]))


class Counting(LinearRegression):
    sizes: ClassVar = []

    def fit(self, x, y):
        self.sizes.append(len(y))
        return super().fit(x, y)


@pytest.mark.parametrize(("short", "sizes"), [(False, [90] * 10 + [120] * 5), (True, [120] * 5)])
def test_number_of_fits(short, sizes):
    Counting.sizes.clear()
    cross_fit(X, Y, learners=["mean", Counting()], folds=FOLDS, short_stacking=short)
    assert Counting.sizes == sizes


@pytest.mark.parametrize("learner", ["glm", "effects_xgboost", LinearRegression()])
def test_predicting_at_each_level_equals_altering_the_table(learner):
    levels = [f"site {k:02}" for k in range(25)]
    table = pd.DataFrame({"x": X[:, 0], "site": levels * 6})
    fit = cross_fit(table, Y + np.arange(150) % 25, learners=learner, varying="site")
    altered = np.hstack([fit.predict(table.assign(site=level)) for level in levels])
    np.testing.assert_allclose(fit.predict_each(), altered)
    np.testing.assert_allclose(fit.predict_each(rows=[7, 3]), altered[[7, 3]])


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 3)), min_size=5, max_size=100))
def test_folds_keep_groups_whole_spread_strata_and_are_never_empty(rows):
    groups, strata = np.array(rows).T
    count = min(4, len(set(groups)))
    folds = make_folds(len(rows), count, strata=strata, groups=groups)
    assert set(folds) == set(range(count))
    assert (pd.Series(folds).groupby(groups).nunique() == 1).all()
    counts = pd.crosstab(strata, make_folds(len(rows), 4, strata=strata)).to_numpy()
    assert np.ptp(counts, axis=1).max() <= 1


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (KFold(5), "groups .* on both sides"),
        ([(np.arange(100), np.arange(90, 150))], "10 rows on both sides"),
        ([(np.arange(150), [])], "empty side"),
        ([([0], [150])], "below 150"),
        (1, "at least 2"),
    ],
)
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_the_user_s_splits_are_checked(cv, message):
    with pytest.raises(ValueError, match=message):
        SuperLearnerRegressor("mean", cv=cv).fit(X, Y, groups=np.arange(150) % 75)


def test_risks_and_their_errors_match_the_formula():
    model = SuperLearnerRegressor(["mean", "glm", "splines"], cv=PredefinedSplit(FOLDS))
    risks = ensemble_risk(model, X, Y)
    losses = model.fit(X, Y).cv_predictions_.sub(Y, axis=0) ** 2
    np.testing.assert_allclose(model.summary().std_error, losses.sem())
    nested = cross_fit(X, Y, learners=model.learners, folds=FOLDS).predict()[:, 0]
    np.testing.assert_allclose(risks.risk, [*losses.mean(), np.mean((nested - Y) ** 2)])
    labels = [label.get_text() for label in plot_risk(risks).get_yticklabels()]
    assert labels == risks.risk.sort_values(ascending=False).index.tolist()


def test_a_learner_of_little_weight_is_refitted_cheaply_at_little_cost(monkeypatch):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(7_000, 4))
    truth = x.sum(axis=1) + 0.25 * np.sign(x[:, 0] * x[:, 1])
    y = generator.normal(truth)

    def refits():
        fit = cross_fit(x, y, learners=["glm", "forest"], random_state=0)
        sizes = {
            (stack.weights["forest"] < 0.25, len(stack.models["forest"].model.trees))
            for stack in fit._stacks
        }
        return sizes, np.mean((fit.predict()[:, 0] - truth) ** 2)

    sizes, error = refits()
    assert sizes == {(True, 20), (False, 40)}  # the weights lie about a quarter
    monkeypatch.setattr("superlearn._stacking._MINOR_WEIGHT", 0)
    sizes, least_error = refits()
    assert sizes == {(True, 40), (False, 40)}
    assert error < 1.03 * least_error
