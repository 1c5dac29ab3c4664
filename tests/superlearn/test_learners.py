"""The named learners and presets, on known truths and on awkward tables."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.special import expit, softmax
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from xgboost import XGBRegressor

from superlearn import SuperLearnerClassifier, SuperLearnerRegressor, cross_fit

NAMES = ["glm", "elastic_net", "splines", "interactions", "knn", "forest", "xgboost"]
NAMES += ["quick_xgboost", "effects_forest", "effects_xgboost"]


def awkward_table(rows=300):
    generator = np.random.default_rng(0)
    x = generator.normal(size=rows)
    table = pd.DataFrame(
        {
            "bmi [kg/m2]": np.where(generator.random(rows) < 0.1, np.nan, x),
            "age<65": pd.array(generator.choice([True, False, None], rows), dtype="boolean"),
            "band": pd.cut(x, [-9, -1, 0, 1, 9]),
            "ward": generator.choice(["north", "south", None], rows),
            "rare": np.where(np.arange(rows) == 0, 1.0, np.nan),
            "admitted": pd.date_range("2020-01-01", periods=rows),
        }
    )
    return table, 2 * x, generator


@pytest.mark.parametrize("target", ["continuous", "fractional", "binary", "multiclass"])
def test_every_learner_beats_the_mean_on_a_raw_table(target):
    table, signal, generator = awkward_table()
    noisy = signal + generator.normal(size=len(signal))
    if target in ("continuous", "fractional"):
        model = SuperLearnerRegressor(["mean", *NAMES], target_type=target, cv=3, random_state=0)
        model.fit(table, noisy if target == "continuous" else expit(noisy))
    else:
        model = SuperLearnerClassifier(["mean", *NAMES, "discriminant"], cv=3, random_state=0)
        model.fit(table, np.digitize(noisy, [0] if target == "binary" else [-1, 1]))
    assert (model.cv_risk_.drop("mean") < 0.8 * model.cv_risk_["mean"]).all()
    assert model.missing_["rare"] == len(table) - 1
    if target != "continuous":
        assert (
            0 <= model.cv_predictions_.min(axis=None) <= model.cv_predictions_.max(axis=None) <= 1
        )


@pytest.mark.parametrize(
    "truth",
    [
        lambda x: np.sin(2 * x[:, 0]) + x[:, 1] ** 2 / 2,
        lambda x: 2.0 * (x[:, 0] > 0.3) - 1.5 * (x[:, 1] < -0.5),
        lambda x: x[:, 0] * x[:, 1] + (x[:, 2] > 0) * x[:, 3],
    ],
    ids=["smooth", "stepped", "interacting"],
)
def test_the_default_learns_from_200_rows(truth):
    generator = np.random.default_rng(0)
    x, new = generator.normal(size=(200, 5)), generator.normal(size=(2000, 5))
    model = SuperLearnerRegressor(random_state=0).fit(x, truth(x) + generator.normal(0, 0.5, 200))
    assert np.mean((model.predict(new) - truth(new)) ** 2) < 0.2 * truth(new).var()


def test_many_categories_get_the_random_effects_estimate():
    generator = np.random.default_rng(0)
    site = np.arange(200).repeat(5)
    y = generator.normal(size=200)[site] + generator.normal(size=1000)
    table = pd.DataFrame({"site": pd.Categorical(site)})
    means = pd.Series(y).groupby(site).transform("mean")
    reliability = 1 - np.sum((y - means) ** 2) / 800 / 5 / means[::5].var()
    found = SuperLearnerRegressor("glm").fit(table, y).predict(table)
    np.testing.assert_allclose(found, y.mean() + reliability * (means - y.mean()), atol=1e-3)


def test_the_discriminant_recovers_the_true_probabilities_of_many_classes():
    generator = np.random.default_rng(0)
    centres, y = generator.normal(0, 0.5, (300, 3)), np.arange(300).repeat(100)
    x = centres[y] + generator.normal(size=(len(y), 3))
    model = SuperLearnerClassifier(random_state=0).fit(x, y)
    truth = softmax(x[::50] @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
    assert np.mean((model.predict_proba(x[::50]) - truth) ** 2) < 0.1 * truth.var()


def test_rows_stay_paired_and_columns_are_matched_by_name():
    table, y, generator = awkward_table()
    plain = SuperLearnerRegressor("fast", random_state=0).fit(table, y)
    index = generator.integers(0, 20, len(y))
    shuffled = SuperLearnerRegressor("fast", random_state=0)
    shuffled.fit(table.set_axis(index), pd.Series(y, index[::-1]))
    np.testing.assert_array_equal(plain.predict(table), shuffled.predict(table.iloc[:, ::-1]))
    np.testing.assert_array_equal(  # a new category counts as missing
        plain.predict(table.assign(ward="west")), plain.predict(table.assign(ward=None))
    )
    with pytest.raises(ValueError, match=r"'ward'.*absent"):
        plain.predict(table.drop(columns="ward"))


def test_a_user_s_estimator_gets_the_columns_as_given_or_else_encoded():
    table, y, _ = awkward_table()
    pick = FunctionTransformer(lambda given: (given[["ward"]] == "north").astype(float))
    model = SuperLearnerRegressor(make_pipeline(pick, LinearRegression()))
    north = (table.ward == "north").to_numpy()
    assert model.fit(table, y).predict(table)[north] == pytest.approx(y[north].mean())
    for model, target in [
        (SuperLearnerClassifier(LogisticRegression()), y > 0),
        (SuperLearnerRegressor(XGBRegressor(n_estimators=20)), y),
    ]:
        assert model.fit(table, target).score(table, target) > 0.9


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_pyarrow_tables(convert):
    table, y, _ = awkward_table()
    table = table.drop(columns="band")
    found, wanted = (
        SuperLearnerRegressor("glm").fit(t, y).predict(t) for t in (convert(table), table)
    )
    np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": pd.DataFrame({"dose": [np.inf] * 2 + [1] * 8})}, "'dose' has 2 infinite"),
        ({"y": [np.nan] + [1] * 9}, "1 missing"),
        ({"sample_weight": [-1] + [1] * 9}, "1 negative"),
        ({"groups": [None] + [1] * 9}, "1 missing labels"),
        ({"groups": [0, 1] * 5}, "5 folds of 2 groups"),
        ({"learners": "forrest"}, "Unknown learner 'forrest'"),
        ({"learners": "discriminant"}, "is for classes"),
        ({"learners": LogisticRegression()}, "Use a regressor"),
        ({"metalearner": "log_loss"}, "for probabilities"),
        ({"target_type": "fractional"}, "between 0 and 1"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        cross_fit(**{"X": np.arange(10.0)[:, None], "y": np.arange(10.0)} | change)


def test_a_forest_over_thousands_of_classes_is_refused():
    y = np.arange(100_000) % 5_000
    with pytest.raises(MemoryError, match="discriminant"):
        SuperLearnerClassifier(RandomForestClassifier()).fit(y[:, None], y)


def test_a_forest_over_many_classes_finds_the_one_column_that_matters():
    generator = np.random.default_rng(0)
    x = generator.random((2000, 10))
    y = generator.integers(5, size=2000) + 5 * (x[:, 0] > 0.5)
    chances = cross_fit(x, y, target_type="multiclass", learners="forest", folds=2).predict()
    assert chances[x[:, 0] > 0.5, 5:].sum(axis=1).mean() > 0.95


@pytest.mark.parametrize("apart", [0.3, 2.0])
def test_the_multinomial_fit_reaches_scikit_learn_s_optimum(apart):
    generator = np.random.default_rng(0)
    classes = np.append(generator.integers(7, size=600), [7, 7, 7])
    x = generator.normal(0, apart, (8, 4))[classes] + generator.exponential(size=(603, 4))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    wanted = LogisticRegression(tol=1e-10, max_iter=10_000).fit(x, classes).predict_proba(x)
    found = SuperLearnerClassifier("glm").fit(x, classes).predict_proba(x)
    np.testing.assert_allclose(found, wanted, atol=2e-3)
