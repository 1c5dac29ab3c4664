"""Risks, ratios and arms with no events, against exact methods."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tmle

pytestmark = pytest.mark.filterwarnings("ignore::tmle.BoundaryWarning")


def trial(estimand, control, treated, size=50, value=1, **options):
    y = value * np.r_[np.arange(size) < control, np.arange(size) < treated]
    data = pd.DataFrame({"a": np.repeat([0, 1], size), "y": y})
    return tmle.estimate(estimand("y", "a", []), data, **{"learners": "glm", "folds": 1} | options)


@pytest.mark.parametrize("estimator", ["tmle", "one_step"])
@pytest.mark.parametrize("events", [0, 1, 3, 30, 298, 300])
def test_a_risk_has_the_exact_interval(events, estimator):
    risk = trial(tmle.Means, 100, events, 300, estimator=estimator)[1]
    exact = stats.binomtest(events, 300).proportion_ci()
    assert risk.interval() == pytest.approx(exact, abs=2e-4)
    assert (100 * (1 - risk)).interval()[::-1] == pytest.approx(
        100 - 100 * np.array(exact), abs=0.02
    )
    assert risk.table(null=exact.low or exact.high).p_value.item() == pytest.approx(0.05, abs=0.002)


@pytest.mark.parametrize("options", [{}, {"estimator": "one_step"}, {"folds": 5, "repeats": 2}])
@pytest.mark.parametrize("estimand", [tmle.RiskRatio, tmle.OddsRatio])
def test_a_ratio_with_an_empty_arm_claims_no_more_than_the_data_show(estimand, options):
    fewer, more, none = (
        trial(estimand, *e, **options).table().iloc[0] for e in [(1, 0), (0, 1), (0, 0)]
    )
    assert (fewer.estimate, fewer.ci_low) == (0, 0)
    assert 19 < fewer.ci_high < 45  # the exact conditional limit is 39, or 19 by mid-p
    assert (more.estimate, more.ci_high) == (np.inf, np.inf)
    assert more.ci_low == pytest.approx(1 / fewer.ci_high, rel=0.2)
    assert min(fewer.p_value, more.p_value) > 0.3
    assert np.isnan(none.estimate)
    assert (none.ci_low, none.ci_high, none.p_value) == (0, np.inf, 1)


@pytest.mark.parametrize("estimand", [tmle.ATE, tmle.ATT, tmle.RiskRatio])
@pytest.mark.parametrize("events", [2, 4, 6])
def test_p_values_with_an_empty_arm_are_near_fisher_s(estimand, events):
    fisher = stats.fisher_exact([[0, 50], [events, 50 - events]]).pvalue
    assert 0.5 * fisher < trial(estimand, events, 0).table().p_value.item() < 1.1 * fisher


def test_no_events_at_all_leave_a_difference_of_positive_width():
    row = trial(tmle.ATE, 0, 0).table().iloc[0]
    assert (row.estimate, row.p_value) == (0, 1)
    # For 0 of 50 alone the limit is 0.058 by mid-p, and 0.071 exactly.
    assert 0.058 < min(-row.ci_low, row.ci_high) < max(-row.ci_low, row.ci_high) < 0.072


def test_sensitivity_limits_allow_for_an_arm_with_no_events():
    fit = trial(tmle.Means, 5, 0)
    table = fit.sensitivity(outcome_share=0, treatment_share=0)
    assert table.ci_high[1] == pytest.approx(1 - 0.05 ** (1 / 50))


def test_an_outlier_in_one_arm_does_not_put_the_other_at_the_limit():
    data = pd.DataFrame({"a": np.repeat([0, 1], 50), "y": np.r_[np.arange(99) % 2, 1e5]})
    control = tmle.estimate(tmle.Means("y", "a", []), data, folds=1, estimator="one_step")[0]
    assert control.value == pytest.approx(0.5)


def test_a_count_that_is_always_zero_in_one_arm():
    fit = trial(tmle.RiskRatio, 1, 0, value=3, outcome_type="continuous")
    assert fit.table().p_value.item() > 0.3
    assert fit.interval()[1] > 5


def test_each_contrast_is_tested_against_no_effect():
    fit = trial(tmle.Means, 10, 20)
    ratio, difference = fit[1] / fit[0], fit[1] - fit[0]

    def p_value(estimate, **options):
        return estimate.table(**options).p_value.item()

    wanted = 2 * stats.norm.sf(np.log(2) / np.sqrt((1 / 10 + 1 / 20 - 2 / 50) * 100 / 99))
    for same in (ratio, trial(tmle.RiskRatio, 10, 20), 100 * ratio, 1 / ratio, ratio.log()):
        assert p_value(same) == pytest.approx(wanted)
    assert [p_value(ratio, null=2), p_value(difference - 0.2)] == pytest.approx([1, 1])
    assert p_value(difference / fit[0]) == pytest.approx(p_value(ratio - 1, inference="wald"))
    assert np.isnan(p_value(difference / (2 * difference)))
    equal = trial(tmle.Means, 10, 10, value=3, outcome_type="continuous")
    assert p_value(equal[1] / equal[0]) == pytest.approx(1)


def test_a_subclass_with_its_own_formula_is_not_taken_for_a_risk():
    class Excess(tmle.Means):
        def plug_in(self, block):
            return block["outcome"] - 0.05

        def influence(self, block, value):
            return super().influence(block, value) - 0.05

    assert trial(Excess, 3, 3)[1].interval()[0] < 0


def test_a_regime_under_which_nobody_has_the_event():
    data = pd.DataFrame({"a": np.repeat([0, 1], 50), "d1": 0, "d2": 1 * (np.arange(100) == 0)})
    regimes = tmle.Regimes(
        "d2", ["a", None], [[], []], events=["d1", "d2"], regimes={"no": [0], "yes": [1]}
    )
    fit = tmle.estimate(regimes, data, learners="glm")
    assert fit["yes"].interval() == pytest.approx(stats.binomtest(0, 50).proportion_ci(), abs=0.005)
    assert (fit["yes"] / fit["no"]).table().p_value.item() > 0.3
