"""Every kind of result has the arithmetic of a single fit: pools, subgroups and parts of fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import tmle
from tmle._data import blocks

QUICK = {"learners": "glm", "folds": 1, "balancing": False}
LIMITS = ["ci_low", "ci_high"]


def trial_fits(estimand, treated_events=8):
    """Some events in 200 treated rows against 20 in 200, with a covariate that is imputed."""
    events = np.r_[np.arange(200) < treated_events, np.arange(200) < 20]
    data = pd.DataFrame({"a": [1] * 200 + [0] * 200, "y": 1 * events})
    imputed = np.random.default_rng(0).normal(size=(3, 400))
    return [tmle.estimate(estimand("y", "a", ["w"]), data.assign(w=w), **QUICK) for w in imputed]


@pytest.fixture(scope="module")
def ratios():
    return trial_fits(tmle.RiskRatio)


@pytest.fixture(scope="module")
def table():
    generator = np.random.default_rng(0)
    w, noise = generator.normal(size=(2, 600))
    z = generator.binomial(1, 0.5, 600)
    a = generator.binomial(1, expit(w / 2 + 2 * z - 1))
    data = pd.DataFrame({"w": w, "z": z, "a": a, "y": 3 + w + 2 * a + noise})
    data["time"] = generator.integers(1, 5, 600)
    data["status"] = generator.binomial(1, 0.7, 600)
    data["sex"] = generator.choice(["F", "M"], 600)
    data["stage"] = generator.choice([1, 2], 600)
    return data


def test_one_minus_a_pooled_ratio_keeps_its_test_and_its_limits(ratios):
    ratio = tmle.pool(ratios).table().iloc[0]
    assert 0.02 < ratio.p_value < 0.04
    for efficacy in (1 - tmle.pool(ratios), tmle.pool(1 - fit for fit in ratios)):
        found = efficacy.table().iloc[0]
        assert found.p_value == pytest.approx(ratio.p_value)
        assert found.std_error == pytest.approx(ratio.std_error)
        assert found[LIMITS].tolist() == pytest.approx([1 - ratio.ci_high, 1 - ratio.ci_low])


def test_a_pooled_number_needed_to_treat_inverts_the_pooled_difference(ratios):
    pooled = tmle.pool(ratios)
    saved = pooled[0] - pooled[1]
    low, high = saved.interval()
    assert (1 / saved).interval() == pytest.approx((1 / high, 1 / low))
    assert (1 / saved).std_error == pytest.approx(saved.std_error / saved.value**2)


def test_a_pooled_arm_with_no_events_keeps_its_exact_limit():
    with pytest.warns(tmle.BoundaryWarning):
        fits = trial_fits(tmle.RiskRatio, treated_events=0)
    with pytest.warns(UserWarning, match="allows nothing"):
        pooled = tmle.pool(fits)
    assert pooled[1].interval() == pytest.approx((0, 1 - 0.025 ** (1 / 200)), rel=0.03)
    assert pooled.interval() == pytest.approx(fits[0].interval(), rel=0.05)


def test_an_arm_with_no_events_in_only_some_data_sets(ratios):
    with pytest.warns(tmle.BoundaryWarning):
        none = trial_fits(tmle.RiskRatio, treated_events=0)[0]
    with pytest.raises(ValueError, match="zero or infinite in some data set"):
        tmle.pool([none, ratios[0]])
    risks = [none[1], ratios[0][1]]
    variance = np.mean([each.std_error**2 for each in risks])
    variance += 1.5 * np.var([each.value for each in risks], ddof=1)
    assert tmle.pool(risks).std_error == pytest.approx(np.sqrt(variance))


def test_a_pooled_instrument_has_the_limits_of_anderson_and_rubin(table):
    late = tmle.LATE("y", "a", ["w"], instrument="z")
    noises = np.random.default_rng(1).normal(size=(4, 600)) / 4
    fits = [tmle.estimate(late, table.assign(y=table.y + noise), **QUICK) for noise in noises]
    pooled = tmle.pool(fits)
    scores = []
    for limit in pooled.interval():
        margins = [fit["intention to treat"] - limit * fit["first stage"] for fit in fits]
        values = [each.value for each in margins]
        variance = np.mean([each.std_error**2 for each in margins]) + 1.25 * np.var(values, ddof=1)
        scores.append(np.mean(values) / np.sqrt(variance))
    quantile = stats.t.isf(0.025, pooled.degrees_of_freedom)
    assert scores == pytest.approx([quantile, -quantile], rel=1e-3)
    again = pooled["intention to treat"].fieller_ratio(denominator=pooled["first stage"])
    np.testing.assert_allclose(again.table(), pooled.table())


def test_a_pool_has_the_other_methods_of_a_fit(ratios):
    pooled = tmle.pool(ratios)
    means = pooled[[0, 1]]
    values = np.array([fit[[0, 1]].value for fit in ratios])
    within = np.mean([fit[[0, 1]].covariance() for fit in ratios], axis=0)
    np.testing.assert_allclose(means.covariance(), within + 4 / 3 * np.cov(values.T))
    difference = pooled[1] - pooled[0]
    slope = tmle.working_model(means, {"dose": [0, 1]})["dose"]
    np.testing.assert_allclose(slope.table(), difference.table())
    together = tmle.joint({"ratio": pooled, "difference": difference})
    np.testing.assert_allclose(together.table(), pd.concat([pooled.table(), difference.table()]))
    wald = pooled[1].table(inference="wald").iloc[0]
    assert wald.ci_high - wald.estimate == pytest.approx(wald.estimate - wald.ci_low)
    assert pooled[1].interval()[1] > wald.ci_high
    pd.testing.assert_frame_equal(pooled.overlap().loc[2], ratios[2].overlap())
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(1 - pooled)).table(), (1 - pooled).table()
    )

    shares = {"outcome_share": 0.05, "treatment_share": 0.05}
    bounds = [fit.sensitivity(**shares).bound_high.item() for fit in ratios]
    assert pooled.sensitivity(**shares).bound_high.item() == pytest.approx(stats.gmean(bounds))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fits: tmle.pool(fits) - tmle.pool(fits[:2]), "different numbers of data sets"),
        (lambda fits: tmle.pool([tmle.pool(fits)] * 2), "pooled already"),
        (lambda fits: tmle.pool(fits).influence(), "no influence function"),
        (lambda fits: tmle.pool(fits)[1].overlap(), "Only whole fits"),
        (lambda fits: tmle.pool(fits)[1].table(inference="calibrated"), "a pooled fit"),
        (lambda fits: (tmle.pool(fits)[1] - 1).log(), "not positive"),
        (lambda fits: fits[0] @ [1, 2], "a coefficient for each"),
    ],
)
def test_what_cannot_be_done_is_explained(ratios, call, message):
    with pytest.raises(ValueError, match=message):
        call(ratios)


def test_a_risks_p_value_agrees_with_its_limits_in_few_clusters(table):
    data = table.assign(site=np.arange(600) % 5)
    risk = tmle.estimate(tmle.Means("status", "a", []), data, cluster="site", **QUICK)[1]
    for limit in risk.interval():
        assert risk.table(null=limit).p_value.item() == pytest.approx(0.05, rel=1e-4)


def test_each_subgroup_has_its_own_degrees_of_freedom(table):
    data = table.assign(site=np.where(table.sex == "F", table.index % 4, table.index % 40))
    fit = tmle.estimate(tmle.ATE("y", "a", ["w"]), data, by="sex", cluster="site", **QUICK)
    found = fit.table()
    quantiles = (found.ci_high - found.estimate) / found.std_error
    np.testing.assert_allclose(quantiles, stats.t.isf(0.025, [3, 39]))


@pytest.mark.parametrize("design", [{}, {"cluster": "site", "strata": "stage"}])
def test_a_sum_over_subgroups_does_not_depend_on_the_blocks(table, design, monkeypatch):
    def fit():
        data = table.assign(site=table.index // 5)
        return tmle.estimate(tmle.ATE("y", "a", ["w"]), data, by="sex", **design, **QUICK)

    covariance = fit().covariance().to_numpy()
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 100)
    assert (fit() @ [1, -2]).std_error ** 2 == pytest.approx([1, -2] @ covariance @ [1, -2])


INCIDENCE = tmle.CumulativeIncidence("status", "time", "a", ["w"], times=[2, 3])


def test_two_curves_differ_at_each_time(table):
    fit = tmle.estimate(INCIDENCE, table, **QUICK)
    expected = tmle.joint({time: fit[1, time] - fit[0, time] for time in (2, 3)}).table()
    pd.testing.assert_frame_equal((fit[1] - fit[0]).table(), expected)
    survival = 1 - fit
    pd.testing.assert_frame_equal((survival[0] - survival[1]).table(), expected)
    assert fit[:, 3].value.to_dict() == {0: fit[0, 3].value, 1: fit[1, 3].value}
    assert list(fit[[1]]) == [(1, 2), (1, 3)]
    with pytest.raises(KeyError, match="No estimate is labelled 7"):
        fit[7]


@pytest.mark.parametrize(
    "estimand", [INCIDENCE, tmle.RestrictedMean("status", "time", "a", ["w"], horizon=3)]
)
def test_two_arms_differ_in_each_subgroup(table, estimand):
    fit = tmle.estimate(estimand, table, by="sex", **QUICK)
    expected = tmle.joint({sex: fit[sex][1] - fit[sex][0] for sex in "FM"}).table()
    pd.testing.assert_frame_equal((fit[1] - fit[0]).table(), expected)
    pd.testing.assert_frame_equal(((1 * fit)[1] - (1 * fit)[0]).table(), expected)


def test_subgroups_of_two_columns_are_selected_by_either(table):
    fit = tmle.estimate(tmle.ATE("y", "a", ["w"]), table, by=["sex", "stage"], **QUICK)
    gaps = {stage: (fit["F", stage] - fit["M", stage]).value for stage in (1, 2)}
    assert (fit["F"] - fit["M"]).value.to_dict() == gaps
    assert fit[:, 2].value.to_dict() == {sex: fit[sex, 2].value for sex in "FM"}
    assert fit["F", 2, 0].value == fit[("F", 2), 0].value == fit["F", 2][0].value


def test_a_subgroup_is_never_mistaken_for_an_arm(table):
    fit = tmle.estimate(tmle.Means("y", "a", ["w"]), table, by="stage", **QUICK)
    for result in (fit, 1 * fit):
        assert list(result[1]) == [0, 1]  # stage 1, with its two arms
        with pytest.raises(KeyError, match=r"\[:, 0\]"):
            result[0]
        effects = (result[:, 1] - result[:, 0]).value
        assert effects.to_dict() == {k: (fit[k, 1] - fit[k, 0]).value for k in (1, 2)}
