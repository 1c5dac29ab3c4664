"""Inputs that are easy to get wrong in silence, each with its right answer."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import tmle


def shifted(data, change, learners):
    estimand = tmle.ModifiedPolicy("y", ["dose"], [["w"]], policies={"new": change})
    return tmle.estimate(estimand, data, learners=learners)


@pytest.mark.parametrize(("by", "is_unsupported"), [(1, True), (0.5, True), (0.05, False)])
def test_a_dose_that_no_similar_patient_took_gets_a_warning(by, is_unsupported):
    generator = np.random.default_rng(0)
    w, offset = generator.normal(size=1000), generator.uniform(-0.5, 0.5, 1000)
    y = w + offset**2 + generator.normal(size=1000)
    data = pd.DataFrame({"w": w, "dose": 2 * w + offset, "y": y})
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = shifted(data, lambda dose, history: dose + by, "glm")
    assert any("no observed row" in str(each.message) for each in caught) == is_unsupported
    assert (fit.positivity().share_unsupported.item() > 0.02) == is_unsupported
    assert (abs(fit.positivity().ratio_mean.item() - 1) < 0.05) != is_unsupported


def test_a_mass_at_zero_keeps_a_density_ratio_of_one():
    generator = np.random.default_rng(0)
    w, dose = generator.normal(size=3000), generator.gamma(4, 1, 3000) * (np.arange(3000) % 2)
    data = pd.DataFrame({"w": w, "dose": dose, "y": w + np.sqrt(dose)})
    data["y"] += generator.normal(size=3000)
    fit = shifted(data, lambda dose, history: 0.8 * dose, "glm")
    assert fit.predictions("treatment:new:1")[dose == 0].mean().item() == pytest.approx(1, abs=0.03)
    assert fit.value - data.y.mean() == pytest.approx(
        (0.8**0.5 - 1) * np.sqrt(dose).mean(), abs=0.02
    )


def incidence(data, horizon, censored=0, **options):
    estimand = tmle.CumulativeIncidence("status", "t", "a", [], times=[horizon], censored=censored)
    return tmle.estimate(estimand, data, **options).table()


@pytest.fixture
def visits():
    generator = np.random.default_rng(0)
    event, lost = generator.geometric([[0.08], [0.05]], (2, 600))
    last = np.minimum(np.minimum(event, lost), 10)
    return pd.DataFrame({"t": 28 * last, "status": 1 * (event == last), "a": np.arange(600) % 2})


def test_several_statuses_can_mean_censored(visits):
    coded = visits.assign(status=np.where(visits.status, 3, 1 + np.arange(600) // 300))
    found = incidence(coded, 280, censored=[1, 2], event=3)
    pd.testing.assert_frame_equal(found, incidence(visits, 280))


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_times_within_round_off_are_ties(visits, precision):
    entry = np.random.default_rng(1).uniform(20, 90, 600).astype(precision)
    years = (entry + visits.t / 365.25).astype(precision) - entry
    found = incidence(visits.assign(t=years), 280 / 365.25)
    np.testing.assert_allclose(found, incidence(visits, 280), rtol=1e-6)


def test_times_may_be_timedeltas(visits):
    spans, horizon = visits.assign(t=pd.to_timedelta(visits.t, "D")), pd.Timedelta(weeks=40)
    found = incidence(spans, horizon)
    assert found.index[0] == (0, horizon)
    np.testing.assert_allclose(found, incidence(visits, 280))
    means = (
        tmle.estimate(tmle.RestrictedMean("status", "t", "a", [], horizon=h), data).value
        for data, h in [(spans, horizon), (visits, 280)]
    )
    np.testing.assert_allclose(*means)
    with pytest.raises(ValueError, match="both as Timedeltas"):
        incidence(spans, 280)


@pytest.mark.filterwarnings("ignore::tmle.BoundaryWarning")
def test_twelve_visits_bring_no_warning_from_pandas():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.binomial(1, 0.95, (200, 12))).add_prefix("a")
    regimes = {name: [1] * 12 for name in "xyz"}
    estimand = tmle.Regimes("y", list(data), [[]] * 12, regimes=regimes)
    with warnings.catch_warnings(action="error", category=pd.errors.PerformanceWarning):
        fit = tmle.estimate(
            estimand, data.assign(y=data.a0 + 2.0 * data.a1), learners="mean", folds=2
        )
    assert fit["x"].value == pytest.approx(3, abs=0.01)


@pytest.fixture(scope="module")
def curved():
    generator = np.random.default_rng(0)
    w = generator.normal(size=2000)
    data = pd.DataFrame({"w": w, "a": generator.binomial(1, expit(w**2 - 1))})
    return data.assign(y=w**2 + generator.normal(size=2000))


def test_the_printed_fit_says_what_balancing_did(curved):
    fits = [
        tmle.estimate(tmle.ATE("y", "a", "w"), curved, learners="glm", balancing=b) for b in (1, 0)
    ]
    assert ["was undersmoothed" in repr(fit) for fit in fits] == [True, False]


def test_balancing_does_without_xgboost_and_says_so(curved, monkeypatch):
    monkeypatch.setitem(sys.modules, "xgboost", None)
    with pytest.warns(UserWarning, match="brew install libomp"):
        fit = tmle.estimate(tmle.ATE("y", "a", "w"), curved, learners="splines")
    assert abs(fit.value) < 3 * fit.std_error


def test_reuse_takes_the_learners_that_are_asked_for(curved):
    estimand, data = tmle.ATE("y", "a", "w"), curved[:200]
    first = tmle.estimate(estimand, data, learners="glm", folds=2)
    kept, asked = (
        tmle.estimate(estimand, data, reuse=first, **o) for o in ({}, {"learners": "default"})
    )
    assert set(kept.learners().index.get_level_values("learner")) == {"glm"}
    assert "xgboost" in asked.learners().index.get_level_values("learner")


@pytest.mark.parametrize("learners", ["glm", "fast"])
@pytest.mark.parametrize("renamed", ["a", "ward"])
def test_a_label_changes_no_figure(renamed, learners):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.repeat(list("bcdef"), 80), "age": generator.integers(8, size=400)})
    data["ward"] = generator.choice(list("bcdef"), 400)
    data["y"] = generator.binomial(1, expit(data.age / 4 - 2))
    before, after = (
        tmle.estimate(tmle.Means("y", "a", ["age", "ward"]), each, learners=learners).table()
        for each in (data, data.replace({renamed: {"b": "z"}}))
    )
    np.testing.assert_allclose(after.rename({"z": "b"}).sort_index(), before, atol=1e-6)


def test_the_odds_ratio_of_a_fraction_has_limits_on_the_log_scale():
    data = pd.DataFrame({"a": [0, 1] * 30, "y": [0.9, 0.8] * 3 + [0.01] * 54})
    fit = tmle.estimate(tmle.OddsRatio("y", "a", []), data, outcome_type="fractional")
    low, high = fit.interval()
    assert low > 0
    assert low * high == pytest.approx(fit.value**2)


@pytest.fixture(scope="module")
def trial():
    data = pd.DataFrame({"a": np.repeat([0, 1], 200), "y": 0})
    data.loc[[*range(20), *range(200, 208)], "y"] = 1
    return tmle.estimate(tmle.RiskRatio("y", "a", []), data)


@pytest.mark.parametrize(
    "function",
    [lambda r: 1 - r, lambda r: 100 - 100 * r, lambda r: r - 1, lambda r: -r, lambda r: 1 - 1 / r],
)
def test_a_monotone_function_keeps_the_p_value_and_maps_the_limits(trial, function):
    assert function(trial).table().p_value.item() == pytest.approx(trial.table().p_value.item())
    assert function(trial).interval() == pytest.approx(sorted(map(function, trial.interval())))


def test_so_does_the_number_needed_to_treat(trial):
    saved = trial[0] - trial[1]
    assert (1 / saved).interval() == pytest.approx([1 / end for end in saved.interval()[::-1]])
    assert (1 / saved).table().p_value.item() == pytest.approx(saved.table().p_value.item())
    assert (1 / saved).interval(0.999) == (-np.inf, np.inf)
    assert trial[1].log().interval() == pytest.approx(np.log(trial[1].interval()))


@pytest.mark.filterwarnings("ignore::tmle.BoundaryWarning")
@pytest.mark.parametrize("days", [1, 30, 365])
def test_an_arm_with_no_events_has_the_poisson_limit_whenever_the_others_came(days):
    data = pd.DataFrame({"a": np.repeat([0, 1], 100), "years": 1.0, "events": 0})
    data.loc[:49, "years"], data.loc[50:99, "years"] = 0.2, 1.8
    data.loc[100:129, "events"], data.loc[100, "years"] = 1, days / 365
    data["y"] = data.events / data.years
    fit = tmle.estimate(tmle.RiskRatio("y", "a", []), data, weights="years", outcome_type="rate")
    assert fit[0].interval() == pytest.approx((0, stats.gamma.isf(0.025, 1) / 100), rel=0.02)
    assert fit.table().p_value.item() < 0.001


@pytest.mark.filterwarnings("ignore::tmle.BoundaryWarning")
def test_only_wald_limits_leave_the_possible_range():
    data = pd.DataFrame({"a": np.repeat([0, 1], 6), "risk": [0] * 5 + [1] * 6 + [0]})
    data["cost"] = 50.0 * data.risk + data.index
    effect, costs = (
        tmle.estimate(e, data) for e in (tmle.ATE("risk", "a", []), tmle.Means("cost", "a", []))
    )
    assert effect.table(inference="wald").ci_high.item() > effect.interval()[1] == 1
    assert costs[0].table(inference="wald").ci_low.item() < costs[0].interval()[0] == 0


def test_a_risk_ratio_is_bounded_exactly_where_the_difference_is(curved):
    data = curved.assign(y=1 * (curved.y + curved.a > 1.5))
    ratio = tmle.estimate(tmle.RiskRatio("y", "a", "w"), data, learners="splines")
    shares = {"outcome_share": 0.05, "treatment_share": 0.05}
    found = ratio.sensitivity(**shares).iloc[0]
    for side in ("bound_low", "bound_high"):
        at_bound = (ratio[1] - found[side] * ratio[0]).sensitivity(**shares)[side]
        assert at_bound.item() == pytest.approx(0, abs=1e-6)
    difference = (ratio[1] - ratio[0]).sensitivity(**shares).iloc[0]
    assert found.robustness_value == pytest.approx(difference.robustness_value, rel=1e-4)
    assert found.ci_low < found.bound_low < ratio.value < found.bound_high < found.ci_high
    for name, value in [("e_value", ratio.value), ("e_value_ci", ratio.interval()[0])]:
        assert found[name] ** 2 / (2 * found[name] - 1) == pytest.approx(value)  # the bias factor
    none = ratio.sensitivity(outcome_share=0, treatment_share=0).iloc[0]
    assert (none.ci_low, none.ci_high) == pytest.approx(ratio.interval(0.9))
    odds = tmle.estimate(tmle.OddsRatio("y", "a", "w"), data, reuse=ratio).sensitivity(**shares)
    assert odds.robustness_value.item() == pytest.approx(difference.robustness_value, rel=1e-4)


def test_idle_covariates_do_not_ruin_a_small_study():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(100, 25))).add_prefix("x")
    estimand = tmle.CumulativeIncidence("status", "t", "a", list(data), times=[1])
    event, lost = generator.exponential(1 / np.log(2), 100), generator.exponential(6, 100)
    data = data.assign(t=np.minimum(event, lost), status=1 * (event < lost), a=data.index % 2)
    fit = tmle.estimate(estimand, data, learners="glm")
    low, high = fit.interval()
    assert ((low < 0.5) & (high > 0.5) & (high - low < 0.4)).all()
    assert "has few cases" in repr(fit)


def test_sensitivity_follows_a_function_of_an_estimate_even_through_a_pole():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"w": generator.normal(size=800), "a": generator.integers(2, size=800)})
    data["y"] = generator.binomial(1, expit(data.w / 2 - 3))
    fit = tmle.estimate(tmle.Means("y", "a", ["w"]), data, learners="glm")
    efficacy, limits = 1 - fit[1] / fit[0], ["ci_low", "ci_high"]
    at_zero = efficacy.sensitivity(outcome_share=0, treatment_share=0, level=0.975)
    np.testing.assert_allclose(at_zero[limits], efficacy.table()[limits])
    centred = fit[0] - fit[0].value + 0.001
    for ratio in 1 / (fit[1] - fit[0]), fit[1] / centred:
        bounds = ratio.sensitivity(outcome_share=0.2, treatment_share=0.2)
        assert bounds[["bound_low", "bound_high"]].to_numpy().tolist() == [[-np.inf, np.inf]]
