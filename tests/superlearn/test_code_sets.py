"""A column of lists is a set of codes: in any container and order, with rare codes borrowing."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.linear_model import LinearRegression

from superlearn import LearnerWarning, SuperLearnerRegressor, cross_fit, read_column


def stays(rows=1_200, families=12, noise=0.5, seed=0):
    generator = np.random.default_rng(seed)
    names = np.array([f"D{family:02}.{k}" for family in range(families) for k in range(5)])
    effects = generator.normal(size=families).repeat(5)
    has = generator.random((rows, len(names))) < 0.05
    table = pd.DataFrame({"dx": [names[row].tolist() for row in has]})
    truth = has @ effects
    return table, truth + generator.normal(0, noise, rows), truth, effects[::5]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.lists(st.sampled_from(["I21.4", "I21.9", "I214", "E11", "4019"])), min_size=1))
def test_the_indicators_say_which_codes_and_prefixes_a_row_has(lists):
    matrix, labels = read_column(pd.Series(lists, dtype=object)).indicators()
    for codes, row in zip(lists, matrix.toarray(), strict=True):
        wanted = {*codes, *(f"{code[:3]}*" for code in codes)}
        assert row.tolist() == [label in wanted for label in labels]
    assert {code for codes in lists for code in codes} <= set(labels)


def test_blanks_repeats_and_spellings_within_a_cell_do_not_count():
    cells = [[" A", "A", None, ""], np.array([250.0, np.nan]), {250}, None, (), "A"]
    reading = read_column(pd.Series(cells, dtype=object))
    assert reading.kind == "codes"
    assert reading.values.dropna().tolist() == [("A",), ("250",), ("250",), (), ("A",)]
    np.testing.assert_array_equal(reading.numbers(), [1, 1, 1, np.nan, 0, 1])


def test_no_container_and_no_order_changes_a_prediction():
    table, y, *_ = stays(300)
    lists = table.dx.tolist()
    others = [
        pd.DataFrame({"dx": [tuple(codes[::-1] * 2) for codes in lists]}),
        pd.DataFrame({"dx": [set(codes) for codes in lists]}),
        pl.DataFrame({"dx": lists}),
        pl.DataFrame({"dx": lists}).to_arrow(),
        pl.DataFrame({"dx": lists}).to_pandas(use_pyarrow_extension_array=True),
    ]
    first, *rest = (
        cross_fit(x, y, learners="glm", folds=2, random_state=0).predict() for x in [table, *others]
    )
    for predictions in rest:
        np.testing.assert_array_equal(predictions, first)


@pytest.mark.parametrize("name", ["glm", "interactions", "forest", "xgboost", "elastic_net"])
def test_every_learner_finds_the_codes_effects(name):
    table, y, truth, _ = stays()
    found = cross_fit(table, y, learners=name, folds=3, random_state=0).predict()[:, 0]
    assert np.mean((found - truth) ** 2) < 0.15 * truth.var()  # ignoring the codes leaves it all


def test_with_no_prefixes_it_is_near_the_mixed_model():
    generator = np.random.default_rng(0)
    has = generator.random((1_500, 80)) < 0.04
    y = has @ generator.normal(0, 0.5, 80) + generator.normal(size=1_500)
    matrix = np.column_stack([np.ones(1_500), has])
    gram, moments = matrix.T @ matrix, matrix.T @ y

    def henderson(log_penalty):
        system = gram + np.diag([0, *[np.exp(log_penalty[0])] * 80])
        solution = np.linalg.solve(system, moments)
        determinants = np.linalg.slogdet(system)[1] - 80 * log_penalty[0]
        return determinants + 1_499 * np.log(y @ y - solution @ moments), matrix @ solution

    best = henderson(minimize(lambda point: henderson(point)[0], [0]).x)[1]
    table = pd.DataFrame({"dx": [np.flatnonzero(row) for row in has]})
    found = SuperLearnerRegressor("glm", random_state=0).fit(table, y).predict(table)
    assert np.mean((found - best) ** 2) < 0.03 * best.var()


def test_a_code_that_was_never_seen_takes_its_prefix_s_effect():
    table, y, _, effects = stays()
    model = SuperLearnerRegressor("glm", cv=2, random_state=0).fit(table, y)
    new = pd.DataFrame({"dx": [[f"D{family:02}.9"] for family in range(12)] + [["Z99.9"]]})
    found = model.predict(new)
    assert np.corrcoef(found[:-1], effects)[0, 1] > 0.97
    assert np.ptp(found[:-1]) > 0.7 * np.ptp(effects)


def test_codes_that_mean_nothing_are_not_trusted():
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"dx": list(generator.integers(1_000, 3_000, (1_000, 6)))})
    y = generator.normal(size=1_000)
    found = cross_fit(table, y, learners="glm", folds=3, random_state=0).predict()
    assert found.var() < 0.03


def test_classes_are_told_by_their_codes():
    table, _, truth, _ = stays(2_000)
    classes = np.digitize(truth, np.quantile(truth, [1 / 3, 2 / 3]))
    fit = cross_fit(table, classes, target_type="multiclass", learners="fast", random_state=0)
    assert np.mean(fit.predict().argmax(axis=1) == classes) > 0.7


def test_a_user_s_estimator_gets_an_indicator_for_every_code():
    table, _, truth, _ = stays(400)
    model = SuperLearnerRegressor(LinearRegression(), cv=2).fit(table, truth)
    np.testing.assert_allclose(model.predict(table), truth, atol=1e-6)


def test_what_is_no_set_of_codes_is_refused_by_name():
    table, y, *_ = stays(100)
    with pytest.raises(ValueError, match=r"'dx' has lists within lists.*one flat list"):
        cross_fit(table.assign(dx=[[["A"]]] * 100), y)
    model = SuperLearnerRegressor("glm", cv=2).fit(table, y)
    with pytest.raises(ValueError, match="'dx' held lists of codes in fit"):
        model.predict(pd.DataFrame({"dx": ["A"]}))


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("cell", ["E{}.9;J{}.9", "I{}, N{}", "4{}.1|25{}"])
def test_joined_codes_are_told_of_the_better_way(cell, kind):
    codes = np.random.default_rng(0).integers(10, 17, size=(400, 2))
    cells = pd.DataFrame({"dx": [cell.format(*row) for row in codes]}, dtype=kind)
    with pytest.warns(LearnerWarning, match="lists of codes.*--codes 'dx'"):
        cross_fit(cells, codes[:, 0], learners="glm", folds=2)


def test_slots_are_told_of_the_better_way():
    codes = np.random.default_rng(0).integers(40, size=(200, 3))
    slots = "C" + pd.DataFrame(codes, columns=["dx1", "dx2", "dx3"]).astype(str)
    with pytest.warns(LearnerWarning, match=r"slots for one list.*--codes 'dx\*'"):
        cross_fit(slots, codes[:, 0], learners="glm", folds=2)
