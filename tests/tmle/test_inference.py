"""Estimates and standard errors against closed forms and invariances."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tmle

MEANS = tmle.Means("y", "a", ["w"])


def test_the_estimators_match_their_formulas(data, supplied):
    terms = data.a / data.p * (data.y - data.q1) + data.q1
    one_step = supplied(data, estimator="one_step")[1]
    assert (one_step.value, one_step.std_error) == pytest.approx((terms.mean(), terms.sem()))
    assert one_step.interval(0.9) == pytest.approx(
        stats.norm.interval(0.9, terms.mean(), terms.sem())
    )
    weighted = np.average(data.y, weights=data.a / data.p)
    for name, value in [("plug_in", data.q1.mean()), ("weighting", weighted)]:
        fit = supplied(data, estimator=name)
        assert fit[1].value == pytest.approx(value)
        assert fit.table().drop(columns="estimate").isna().all(axis=None)
        assert np.isnan((fit[1] - fit[0]).std_error)


def test_arithmetic_is_the_delta_method(data, supplied):
    fit = supplied(data)

    def formula(a, b, log, exp):
        return 2 - log(a / b) * b + exp(-a / 3) + 1 / a + b**2 * np.float64(0.5)

    values, steps = fit.value.to_numpy(), 1e-6 * np.eye(2)
    slopes = [
        formula(*values + h, np.log, np.exp) - formula(*values - h, np.log, np.exp) for h in steps
    ]
    gradient = np.array(slopes) / 2e-6
    found = formula(fit[0], fit[1], tmle.Estimate.log, tmle.Estimate.exp)
    assert found.value == pytest.approx(formula(*values, np.log, np.exp))
    assert found.std_error**2 == pytest.approx(gradient @ fit.covariance() @ gradient)
    np.testing.assert_allclose(fit.covariance(), fit.influence().cov() / len(data))


def test_a_ratio_s_interval_and_test_are_on_the_log_scale(data, supplied):
    ratio = supplied(data, tmle.RiskRatio)
    assert ratio.interval() == pytest.approx(np.exp(ratio.log().interval()))
    assert ratio.table().p_value.item() == pytest.approx(ratio.log().table().p_value.item())


def test_simultaneous_intervals(data, supplied):
    fit = supplied(data)
    twice = tmle.joint({"a": fit[0], "b": fit[0]}).table(simultaneous=True)
    assert twice.ci_high["a"] == pytest.approx(fit[0].interval()[1], abs=0.003)
    table = fit.table(simultaneous=True)
    z = ((table.ci_high - table.estimate) / table.std_error).to_numpy()
    law = stats.multivariate_normal(cov=fit.influence().corr())
    assert law.cdf(z, lower_limit=-z) == pytest.approx(0.95, abs=0.003)


def test_a_change_of_units_carries_through_exactly(data):
    before, after = (tmle.estimate(MEANS, d) for d in (data, data.assign(y=100 * data.y + 50)))
    np.testing.assert_allclose(after.value, 100 * before.value + 50, rtol=1e-8)
    np.testing.assert_allclose(after.covariance(), 1e4 * before.covariance(), rtol=1e-6)


@pytest.mark.parametrize("estimand", [tmle.Means, tmle.ATE, tmle.ATT, tmle.RiskRatio])
def test_copies_within_a_cluster_add_no_information(data, supplied, estimand, monkeypatch):
    monkeypatch.setattr("tmle._data.blocks.BLOCK_CELLS", 6)  # so that clusters span blocks
    data = data[:60]
    copies = pd.concat([data.assign(patient=range(60))] * 5)
    once, five = supplied(data, estimand), supplied(copies, estimand, cluster="patient")
    np.testing.assert_allclose(once.std_error, five.std_error)


def test_weights_act_as_repeated_rows_in_one_cluster(data):
    data = data.assign(weight=np.arange(400) % 3 + 1, row=range(400), fold=np.arange(400) % 5)
    repeated = data.loc[data.index.repeat(data.weight)]
    weighted = tmle.estimate(MEANS, data, learners="glm", weights="weight", folds=data.fold)
    copied = tmle.estimate(MEANS, repeated, learners="glm", cluster="row", folds=repeated.fold)
    np.testing.assert_allclose(weighted.value, copied.value, rtol=1e-6)
    np.testing.assert_allclose(weighted.std_error, copied.std_error, rtol=1e-6)


def test_clusters_stay_within_a_fold(data):
    data["patient"] = np.arange(400) % 37
    fit = tmle.estimate(MEANS, data, learners="glm", cluster="patient")
    assert (pd.Series(fit.folds).groupby(data.patient).nunique() == 1).all()
    with pytest.raises(ValueError, match="on both sides"):
        tmle.estimate(MEANS, data, cluster="patient", folds=np.arange(400) % 5)


@pytest.mark.parametrize("fluctuation", ["weighted", "covariate"])
def test_extremes_give_finite_results_and_report_the_bounds(data, supplied, fluctuation):
    data = data.assign(y=(data.y > 5) * (1 - data.a), q0=1.0 * (data.w > 0), q1=0.0)
    data.loc[:39, "p"] = 0.001
    with pytest.warns(tmle.BoundaryWarning, match="no events"):
        fit = supplied(data, tmle.RiskRatio, estimator=tmle.TMLE(fluctuation=fluctuation))
    assert np.isfinite(fit.table()).all(axis=None)
    assert fit.predictions("treatment", raw=True)[1].min() == 0.001
    assert fit.predictions("treatment")[1].min() == pytest.approx(0.02 * data.a.mean())
    assert fit.bounded.to_dict() == pytest.approx({"treatment": 0.05, "outcome": 1})
    assert fit.positivity().share_bounded.tolist() == [0, 0.1]


def test_repeats_steady_the_estimate(data):
    def spread(repeats):
        options = {"learners": "glm", "repeats": repeats, "folds": 2}
        fits = [tmle.estimate(MEANS, data[:100], random_state=s, **options) for s in range(8)]
        return np.std([fit[1].value for fit in fits]), np.mean([fit[1].std_error for fit in fits])

    once, many = spread(1), spread(9)
    assert many[0] < 0.7 * once[0]
    assert many[1] == pytest.approx(once[1], rel=0.2)


def test_estimates_from_different_data_do_not_combine(data, supplied):
    with pytest.raises(ValueError, match="differ in data"):
        supplied(data[:200])[1] - supplied(data[200:].reset_index(drop=True))[1]


def test_no_overlap_gets_a_warning():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(200, 2)), columns=["w", "y"])
    with pytest.warns(tmle.BoundaryWarning, match="almost no chance"):
        tmle.estimate(tmle.ATE("y", "a", ["w"]), data.assign(a=data.w > 0), learners="glm")


@pytest.mark.parametrize("estimator", ["tmle", "one_step"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.assign(y=(d.y > 0) * d.a), "at one limit"),
        (lambda d: d.assign(a=d.index == 3), "fewer than 3 rows"),
    ],
)
def test_an_arm_that_shows_no_variance_gets_a_warning(estimator, change, cause):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["w", "y"])
    data = change(data.assign(a=data.index % 2))
    effect = tmle.ATE("y", "a", ["w"], missing="model")
    with pytest.warns(tmle.BoundaryWarning, match=cause):
        tmle.estimate(effect, data, learners="glm", estimator=estimator)
    with pytest.raises(ValueError, match="no recorded outcome"):
        tmle.estimate(effect, data.assign(y=data.y.where(data.a == 0)), estimator=estimator)


def test_series_are_matched_by_label_and_reuse_overrides_nothing():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["w", "y"])
    data["a"] = data.index % 2
    fit = tmle.estimate(tmle.Means("y", "a", ["w"]), data, learners="glm")
    assert (fit * pd.Series({1: 10, 0: 0})).value.tolist() == [0, 10 * fit[1].value]

    def value(rule):
        return tmle.estimate(tmle.PolicyMean("y", "a", ["w"], policy=rule), data, reuse=fit).value

    assert value(lambda h: h.w.sort_values() > 0) == value(lambda h: h.w > 0)
    with pytest.raises(ValueError, match="Add it to the covariates"):
        value(lambda h: h["y"] > 0)
    for option in ({"folds": 10}, {"repeats": 3}, {"folds": data.index % 5}):
        with pytest.raises(ValueError, match="keeps the earlier fit's"):
            tmle.estimate(fit.estimand, data, reuse=fit, **option)


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: days.map(Decimal),
        lambda days: pd.to_datetime(days, unit="D"),
        lambda days: pd.to_datetime(days, unit="D").dt.date,
        lambda days: pd.to_datetime(days, unit="D").dt.to_period("D"),
        lambda days: pd.to_timedelta(days, unit="D"),
    ],
    ids=["Decimal", "datetime64", "date", "Period", "timedelta"],
)
def test_balance_takes_dates_and_decimals_as_numbers(data, supplied, convert):
    days = (100 * data.w).round().astype(int) + 19_000
    before = supplied(data.assign(w=convert(days))).balance().before["w", 1]
    assert before == pytest.approx((days[data.a == 1].mean() - days.mean()) / days.std(ddof=0))
