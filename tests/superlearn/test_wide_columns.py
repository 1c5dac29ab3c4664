"""Every category of every column counts, and no order of columns or categories does."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, softmax
from sklearn.linear_model import LinearRegression

from superlearn import SuperLearnerClassifier, SuperLearnerRegressor, cross_fit

NAMES = ["glm", "elastic_net", "splines", "interactions", "knn", "forest", "xgboost"]
NAMES += ["quick_xgboost", "effects_forest", "effects_xgboost"]


def coded(rows, sizes, seed=0):
    """Return a table of code columns, and each column's effect on each row."""
    generator = np.random.default_rng(seed)
    codes = [generator.integers(size, size=rows) for size in sizes]
    table = pd.DataFrame({f"c{j}": pd.Categorical(code) for j, code in enumerate(codes)})
    effects = [generator.normal(size=size)[code] for size, code in zip(sizes, codes, strict=True)]
    return table, np.column_stack(effects), generator


def draw(chances, generator):
    return (np.log(chances) + generator.gumbel(size=chances.shape)).argmax(axis=1)


@pytest.mark.parametrize("name", NAMES)
def test_each_wide_column_counts_to_its_last_level(name):
    table, effects, generator = coded(3000, [150, 200, 250])
    truth = effects[:, 0] + effects[:, 1]  # the widest is idle
    model = cross_fit(table, truth + generator.normal(size=3000), learners=name, random_state=0)
    assert np.mean((model.predict()[:, 0] - truth) ** 2) < 0.2 * truth.var()


@pytest.mark.parametrize("name", ["discriminant", "glm", "forest", "quick_xgboost"])
def test_each_wide_column_counts_for_classes(name):
    table, effects, generator = coded(6000, [120, 150, 250])
    truth = softmax(effects[:, :2] @ [[-1, 0, 1, 0, 0], [0, 1, 0, -1, 0]], axis=1)
    y = draw(truth, generator)
    found = cross_fit(table, y, target_type="multiclass", learners=name, random_state=0).predict()
    assert np.mean((found - truth) ** 2) < 0.35 * truth.var()


def test_crossed_effects_are_those_of_the_mixed_model():
    table, effects, generator = coded(1500, [60, 100])
    y = effects @ [1, 0.5] + generator.normal(size=1500)
    indicators = pd.get_dummies(table, dtype=float).to_numpy()
    matrix = np.column_stack([np.ones(1500), indicators])
    gram, moments = matrix.T @ matrix, matrix.T @ y

    def henderson(log_penalties):
        system = gram + np.diag(np.repeat([0, *np.exp(log_penalties)], [1, 60, 100]))
        solution = np.linalg.solve(system, moments)
        determinants = np.linalg.slogdet(system)[1] - log_penalties @ [60, 100]
        return determinants + 1499 * np.log(y @ y - solution @ moments), matrix @ solution

    reml = minimize(lambda point: henderson(point)[0], [0, 0]).x
    found = SuperLearnerRegressor("glm").fit(table, y).predict(table)
    np.testing.assert_allclose(found, henderson(reml)[1], atol=0.02)


def test_postcodes_find_their_own_of_many_classes():
    generator = np.random.default_rng(0)
    postcode = generator.integers(600, size=12_000)
    y = np.where(
        generator.random(12_000) < 0.8, postcode // 2, generator.integers(300, size=12_000)
    )
    table = pd.DataFrame({"postcode": pd.Categorical(postcode)})
    found = cross_fit(table, y, target_type="multiclass", learners="discriminant", random_state=0)
    chances, is_local = found.predict(), y == postcode // 2
    assert chances[np.arange(12_000), postcode // 2].mean() == pytest.approx(0.8, abs=0.07)
    np.testing.assert_allclose(chances.sum(axis=1), 1, atol=1e-5)
    assert np.quantile(chances[~is_local, y[~is_local]], 0.05) > 0.1 * 0.2 / 300


@pytest.mark.parametrize("name", ["discriminant", "glm", "forest"])
def test_rare_codes_that_mean_nothing_leave_the_chances_alone(name):
    table, _, generator = coded(2000, [700, 300])
    table["ward"] = pd.Categorical(np.maximum(generator.integers(-500, 15, size=2000), 0))
    table["flag"] = 1.0 * (generator.random(2000) < 0.003)
    y = generator.integers(20, size=2000)
    found = cross_fit(table, y, target_type="multiclass", learners=name, random_state=0).predict()
    assert 0.25 < 20 * found.min() < 20 * found.max() < 8


@pytest.mark.parametrize("target_type", ["binary", "multiclass"])
def test_no_order_of_columns_or_categories_matters(target_type):
    table, effects, generator = coded(400, [30, 30, 4])
    numbers = generator.normal(size=(400, 14))
    table = table.join(pd.DataFrame(numbers).add_prefix("x"))
    signal = effects.sum(axis=1) + numbers[:, 0] * numbers[:, 1] + generator.normal(size=400)
    y = np.digitize(signal, [0] if target_type == "binary" else [-1, 1])
    other = table.iloc[:, ::-1].copy()
    for name in "c0", "c2":
        other[name] = other[name].cat.reorder_categories(other[name].cat.categories[::-1])
    names = ["glm", "interactions", "forest", "xgboost", "effects_xgboost", "discriminant"]
    first, second = (
        SuperLearnerClassifier(names, cv=2, random_state=0).fit(x, y) for x in (table, other)
    )
    pd.testing.assert_frame_equal(first.cv_predictions_, second.cv_predictions_, check_exact=True)


def test_a_product_is_found_wherever_its_columns_are():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(1500, 40))
    truth = x[:, 0] * x[:, 39] + x[:, 25] * x[:, 30]
    y = truth + generator.normal(size=1500)
    found, mirrored = (
        cross_fit(table, y, learners="interactions", random_state=0).predict()[:, 0]
        for table in (x, x[:, ::-1])
    )
    assert np.mean((found - truth) ** 2) < 0.1 * truth.var()
    np.testing.assert_array_equal(found, mirrored)


def test_no_product_is_chosen_for_one_outlying_row():
    generator = np.random.default_rng(0)
    x = np.exp(generator.normal(size=(600, 40)) + generator.normal(size=(600, 1)) / 2)
    y = generator.binomial(1, 0.1, size=600)
    errors = [
        np.mean(
            (cross_fit(x, y, target_type="binary", learners=name, random_state=0).predict() - 0.1)
            ** 2
        )
        for name in ("interactions", "splines")
    ]
    assert errors[0] < 1.3 * errors[1]


def test_curves_on_a_sample_leave_every_row_to_the_categories(monkeypatch):
    monkeypatch.setattr("superlearn._builtin.linear._MOST_CELLS", 100_000)  # 450 rows
    table, effects, generator = coded(8000, [400])
    table["x"] = generator.normal(size=8000)
    truth = effects[:, 0] + table.x.abs()
    found = cross_fit(
        table, truth + generator.normal(size=8000), learners="splines", random_state=0
    )
    assert np.mean((found.predict()[:, 0] - truth) ** 2) < 0.1


def test_a_user_s_estimator_gets_an_indicator_for_every_category():
    table, effects, _ = coded(3000, [150])
    table = "C" + table.astype(str)
    model = SuperLearnerRegressor(LinearRegression()).fit(table, effects[:, 0])
    np.testing.assert_allclose(model.predict(table), effects[:, 0], atol=1e-8)


@pytest.mark.parametrize(("name", "levels"), [("quick_xgboost", 12), ("effects_xgboost", 40)])
def test_walking_the_trees_once_gives_xgboost_s_own_predictions(name, levels):
    table, effects, generator = coded(3000, [levels, 5, 30])
    x = generator.normal(size=3000)
    table["x"] = np.where(x > 1, np.nan, x)
    y = generator.binomial(1, expit(effects.sum(axis=1) + x * effects[:, 0]))
    fit = cross_fit(table, y, target_type="binary", learners=name, varying="c0", random_state=0)
    rows = np.arange(200)
    altered = [fit.predict(table.assign(c0=level), rows=rows) for level in range(levels)]
    np.testing.assert_allclose(fit.predict_each(rows=rows), np.hstack(altered), atol=2e-6)


def test_each_category_can_have_a_slope_of_its_own():
    table, effects, generator = coded(3000, [60])
    table["x"] = generator.normal(size=3000)
    truth = effects[:, 0] * table.x
    y = truth + generator.normal(size=3000)
    found = cross_fit(table, y, learners="fast", folds=3, random_state=0).predict()[:, 0]
    assert np.mean((found - truth) ** 2) < 0.06 * truth.var()


def test_boosting_sees_two_codes_interact_though_neither_has_an_effect():
    table, effects, generator = coded(12_000, [24, 24])
    truth = np.prod(np.sign(effects - np.median(effects, axis=0)), axis=1)
    y = truth + generator.normal(size=12_000)
    found = cross_fit(table, y, learners="xgboost", folds=3, random_state=0).predict()[:, 0]
    assert np.mean((found - truth) ** 2) < 0.1
