"""Balancing against closed forms, and the bias that it is there to remove."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit

import tmle
from tmle._corrections.balancing import regression
from tmle._corrections.balancing.predictors import RARE, indicators, rank_levels
from tmle._corrections.balancing.residuals import Residuals


def with_ones(codes):
    return sparse.hstack([indicators(0 * codes, 1), indicators(codes, codes.max() + 1)], "csr")


@pytest.mark.parametrize("family", ["continuous", "probability", "rate"])
def test_one_column_of_levels_gives_the_mean_of_the_other_folds(family):
    codes, folds = np.arange(5_000) % 10, np.arange(5_000) // 1_000
    y = 1.0 * (np.random.default_rng(0).random(5_000) < 0.2 + codes / 20)
    residuals = Residuals(y, np.full(5_000, 0.4), np.ones(5_000), family)
    slopes = regression.fit_members(with_ones(codes), [], residuals, folds, None)
    for fold in range(5):
        found = residuals.moved(with_ones(codes) @ slopes[fold]).fitted[:10]
        others = [y[(codes == code) & (folds != fold)].mean() for code in range(10)]
        np.testing.assert_allclose(found, others, rtol=2e-3)


def test_a_treatment_s_effect_is_not_taken_for_case_mix():
    generator = np.random.default_rng(0)
    codes = generator.integers(5, size=2_000)
    treated = generator.binomial(1, 0.1 + 0.2 * codes)
    residuals = Residuals(3.0 * treated - codes, np.zeros(2_000), np.ones(2_000), "continuous")
    held = [indicators(treated, 2)]
    slopes = regression.fit_members(with_ones(codes), held, residuals, 0 * codes, None)
    np.testing.assert_allclose(with_ones(codes) @ slopes[0], 3 * treated.mean() - codes, atol=1e-3)


def test_a_level_needs_two_clusters_and_levels_stay_few():
    codes, units = np.array([0, 0, 1, 1, 2, *[3] * 7]), np.array([0, 0, *range(1, 11)])
    assert rank_levels([codes], np.array([4]), units)[0].tolist() == [RARE, 2, RARE, 1]
    assert not rank_levels([np.arange(40) // 2], np.array([20]), np.arange(40))[0].any()


def test_where_nothing_needs_correcting_nothing_is_done():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"w": generator.normal(size=4_000)})
    data["idle"] = pd.Categorical(generator.integers(200, size=4_000))
    data["a"], data["y"] = generator.binomial(1, 0.5, 4_000), generator.binomial(1, expit(data.w))
    effect = tmle.ATE("y", "a", ["w", "idle"])
    on, off = (tmle.estimate(effect, data, learners="glm", balancing=b) for b in (True, False))
    assert (on.value, on.std_error) == (off.value, off.std_error)


def confounded(seed, rows=3_000):
    generator = np.random.default_rng(seed)
    code, idle = generator.integers([[150], [200]], size=(2, rows))
    severity = generator.normal(size=150)[code]
    data = pd.DataFrame({"code": pd.Categorical(code), "idle": pd.Categorical(idle)})
    noise = generator.normal(0, 2, rows)
    return data.assign(a=generator.binomial(1, expit(severity)), y=severity + noise)


def test_an_effect_confounded_by_a_code_is_covered_with_the_right_standard_error():
    effect = tmle.ATE("y", "a", ["code", "idle"])
    fits = [tmle.estimate(effect, confounded(s), learners="glm", folds=3) for s in range(25)]
    scores = np.array([fit.value / fit.std_error for fit in fits])
    assert abs(scores.mean()) < 0.5
    assert scores.std() == pytest.approx(1, abs=0.3)


def test_rare_levels_are_not_pooled_in_silence():
    data = confounded(0, rows=600)
    fit = tmle.estimate(tmle.ATE("y", "a", ["idle"]), data, learners="glm")
    assert "'idle' has levels too rare for undersmoothing" in " ".join(repr(fit).split())
