"""Input, reuse, workers, diagnostics and printing."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import tmle

ATE = tmle.ATE("y", "a", ["w"])


def first(data, column, value):
    return data.assign(**{column: data[column].astype(float).mask(data.index < 3, value)})


@pytest.mark.parametrize(
    ("estimand", "change", "message"),
    [
        (ATE, ("y", np.nan), "'y' has 3 missing.*missing=\"model\""),
        (ATE, ("a", np.nan), "'a' has 3 missing.*remove those rows"),
        (ATE, ("w", np.inf), "'w' has 3 infinite.*Replace"),
        (ATE, ("y", -np.inf), "'y' has 3 infinite"),
        (ATE, ("a", 2), "needs two levels"),
        (tmle.ATE("y", "a", ["ww"]), None, "no column 'ww'. Did you mean 'w'"),
        (tmle.ATE("y", "aa", ["w"]), None, "no column 'aa'"),
        (tmle.ATE("y", "a", ["w", "y"]), None, "'y' is also among the covariates"),
        (tmle.ATE("y", "a", ["w", "a"]), None, "'a' is also among the covariates"),
        (tmle.OddsRatio("y", "a", ["w"]), None, "inside \\(0, 1\\)"),
        (tmle.PolicyMean("y", "a", ["w"], policy=lambda _: 2), None, "fails for 400 rows"),
        (tmle.Regimes("y", ["a"], [["w"]], regimes={"x": [3]}), None, "must set 'a' to one of"),
    ],
)
def test_bad_data_is_named(data, estimand, change, message):
    with pytest.raises(ValueError, match=message):
        tmle.estimate(estimand, first(data, *change) if change else data, learners="glm")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learners": {"treatmnt": "glm"}}, "the nuisances are"),
        ({"learners": {"treatment": tmle.Known([0.5])}}, "Give 400 rows"),
        ({"learners": {"treatment": tmle.Known(1.5)}}, "not probabilities"),
        ({"learners": {"treatment": tmle.Known({0: 0.4, 1: 0.6})}}, "dict that is not all numbers"),
        ({"learners": {"treatment": tmle.Known("p")}}, "str that is not all numbers"),
        ({"learners": {"treatment": tmle.Known(np.full((400, 2), 0.4))}}, "do not sum to 1"),
        ({"learners": {"treatment": tmle.Known(pd.Series(0.5, range(399, -1, -1)))}}, "order"),
        ({"estimator": "aipw"}, "Unknown estimator"),
        ({"weights": "w"}, "negative"),
        ({"repeats": 2, "folds": 1}, "repeats"),
        ({"event": 1}, "needs a binary outcome"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        tmle.estimate(ATE, data, **options)


def test_the_outcome_s_type_is_settled_once_and_shown(data):
    def fit(y, **options):
        return tmle.estimate(ATE, data.assign(y=y), learners="glm", **options)

    high = data.y > 5.5
    shares = np.array([0.1, 0.4, 0.9])[np.arange(400) % 3]
    assert "y (continuous)" in repr(fit(data.y.round().astype(int)))
    assert fit(shares).outcome.type == "continuous"
    assert fit(shares, outcome_type="fractional").outcome.type == "fractional"
    assert "binary, event = True" in repr(fit(high))
    words = high.map({True: "yes", False: "no"})
    assert fit(words, event="yes").value == fit(high).value
    assert fit(words, event="no").value == pytest.approx(-fit(high).value)
    with pytest.raises(ValueError, match="which of two is the event"):
        fit(words)
    with pytest.warns(UserWarning, match="treated as continuous"):
        fit(high + 1)


def test_any_table_any_index_and_missing_covariates(data):
    data = first(data, "w", np.nan)
    shuffled = data.set_axis(np.arange(400)[::-1] % 7)
    tables = [data, shuffled, pl.from_pandas(data), pa.Table.from_pandas(data)]
    fits = [tmle.estimate(ATE, table, learners="glm") for table in tables]
    assert len({fit.value for fit in fits}) == 1
    assert "Missing covariate values: {'w': 3}" in repr(fits[0])


def test_numeric_levels_are_not_taken_for_a_dose(data):
    a = np.array([10, 20, 30])[np.arange(400) % 3]
    learners = {"treatment": LogisticRegression(), "outcome": LinearRegression()}
    data = data.assign(a=a, y=data.w + (a == 20))
    fit = tmle.estimate(tmle.Means("y", "a", ["w"]), data, learners=learners, estimator="plug_in")
    assert (fit[20] - fit[30]).value == pytest.approx(1)


def test_with_no_covariates_the_effect_is_the_difference_of_means(data):
    fit = tmle.estimate(tmle.ATE("y", "a", []), data, learners="glm", folds=1)
    assert fit.value == pytest.approx(data.groupby("a").y.mean().diff().iloc[1])


def test_reuse_fits_nothing_and_changes_nothing(data, monkeypatch):
    att = tmle.ATT("y", "a", ["w"])
    fresh = tmle.estimate(att, data, learners="fast", estimator="one_step")
    earlier = tmle.estimate(ATE, data, learners="fast")
    monkeypatch.setattr("tmle._learning.split.cross_fit", None)
    reused = tmle.estimate(att, data, estimator="one_step", reuse=earlier)
    pd.testing.assert_frame_equal(reused.table(), fresh.table())
    with pytest.raises(ValueError, match="differ in data"):
        tmle.estimate(att, data.assign(y=data.y + 1), reuse=earlier)


def test_one_worker_and_two_agree_exactly(data):
    one, two = (tmle.estimate(ATE, data, n_jobs=n).table() for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_positivity_balance_and_overlap(data, supplied):
    fit, weights = supplied(data), data.a / data.p
    treated = fit.positivity().loc[1]
    assert treated.effective_n == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert (treated.propensity_min, treated.propensity_max) == (data.p.min(), data.p.max())
    means = [data.w[data.a == 1].mean(), np.average(data.w, weights=weights)]
    wanted = (means - data.w.mean()) / data.w.std(ddof=0)
    np.testing.assert_allclose(fit.balance().loc["w", 1][["before", "after"]], wanted)
    among_treated = fit.balance(population=1).loc["w", 1]
    np.testing.assert_allclose(among_treated[["before", "after"]], 0, atol=1e-12)


def test_a_fit_prints_and_pickles_and_an_estimand_is_a_value(data):
    data = data.assign(a=data.a.map({0: "<none>", 1: "drug"}))
    fit = tmle.estimate(ATE, data, learners=["mean", "glm"])
    assert all(word in repr(fit) for word in ["drug vs <none>", "5 folds", "glm", "risk", "score"])
    assert "&lt;none&gt;" in fit._repr_html_()
    assert fit.learners().loc["outcome"].weight.sum() == pytest.approx(5)
    assert pickle.loads(pickle.dumps(fit)).interval() == fit.interval()
    assert len({ATE, tmle.ATE(outcome="y", treatment="a", covariates=("w",))}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        ATE.outcome = "z"


def test_unordered_categories_are_not_averaged_in_silence(data):
    data["y"] = pd.Categorical(np.arange(400) % 3)
    with pytest.warns(UserWarning, match="3 unordered categories"):
        tmle.estimate(ATE, data, learners="mean")


@pytest.mark.parametrize(
    "stored",
    [
        lambda days: days.dt.date,
        lambda days: days.dt.to_period("D"),
        lambda days: days.astype("timestamp[ms][pyarrow]"),
        lambda days: days.astype("date32[pyarrow]"),
    ],
)
def test_dates_give_the_same_result_however_they_are_stored(data, stored):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta((200 * data.w).round(), "D")
    wanted, found = (
        tmle.estimate(ATE, data.assign(w=w), learners="glm") for w in (days, stored(days))
    )
    assert found.value == pytest.approx(wanted.value, abs=1e-9)


def test_text_that_is_numbers_and_identifiers_are_reported(data):
    with pytest.warns(UserWarning, match="'w': text read as numbers"):
        fit = tmle.estimate(ATE, data.assign(w=data.w.map(repr)), learners="glm")
    assert fit.value == pytest.approx(tmle.estimate(ATE, data, learners="glm").value)
    assert "text read as numbers" in repr(fit)
    with pytest.warns(UserWarning, match="'id' looks like an identifier"):
        tmle.estimate(tmle.ATE("y", "a", ["id"]), data.assign(id=range(400)), learners="mean")


def test_a_foreign_categorical_s_first_row_does_not_choose_the_treated(data):
    data = data.assign(a=data.a.map({0: "control", 1: "treated"})).sort_values("a", ascending=False)
    arrow = pa.Table.from_pandas(data)
    tables = [
        pl.from_pandas(data).with_columns(pl.col("a").cast(pl.Categorical)),
        arrow.set_column(1, "a", arrow["a"].dictionary_encode()),
    ]
    wanted = tmle.estimate(ATE, data, learners="glm").value
    assert [tmle.estimate(ATE, table, learners="glm").value for table in tables] == [wanted] * 2
