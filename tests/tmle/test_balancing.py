"""Balancing against closed forms, and the bias that it is there to remove."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import tmle
from tmle._balancing import basis


def test_one_column_of_levels_gives_the_mean_of_the_other_folds():
    generator = np.random.default_rng(0)
    codes, folds = np.arange(600) % 20, np.arange(600) // 200
    residuals = generator.normal(size=600)
    found = basis.regress_out_of_fold([basis.indicators(codes)], [], residuals, np.ones(600), folds)
    others = [
        residuals[(codes == c) & (folds != k)].mean() for c, k in zip(codes, folds, strict=True)
    ]
    np.testing.assert_allclose(found, others, rtol=2e-3)


def test_a_treatment_s_effect_is_not_taken_for_case_mix():
    generator = np.random.default_rng(0)
    codes = generator.integers(5, size=2_000)
    treated = generator.binomial(1, 0.1 + 0.2 * codes)
    terms = [basis.indicators(codes)], [basis.indicators(treated)]
    found = basis.regress_out_of_fold(*terms, 3.0 * treated - codes, np.ones(2_000), codes * 0)
    np.testing.assert_allclose(found, codes.mean() - codes, atol=1e-3)


def test_a_level_needs_two_clusters_and_levels_stay_few():
    codes, units = np.array([0, 0, 1, 1, 2, *[3] * 7]), np.array([0, 0, *range(1, 11)])
    assert basis.pool_rare_levels([codes], np.arange(12), units)[0][:6].tolist() == [
        0,
        0,
        1,
        1,
        0,
        2,
    ]
    assert not basis.pool_rare_levels([np.arange(40) // 2], np.arange(40), None)[0].any()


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
    assert "'idle' has levels too rare to be balanced" in " ".join(repr(fit).split())
