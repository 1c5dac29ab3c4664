"""A profile's sensitivity to hidden confounding, against its formulas and its own table."""

import numpy as np
import pandas as pd
import pytest

from standardization import direct, indirect, simulate_providers

pytestmark = pytest.mark.filterwarnings("ignore:Positivity fails")
COLUMNS = {"outcome": "outcome", "provider": "provider", "covariates": ["age", "severity"]}


@pytest.fixture(scope="module")
def data():
    data, _ = simulate_providers(providers=20, patients=3_000, effect_sd=0.6)
    return pd.concat([data, data[:12].assign(provider="Small", outcome=[1] * 9 + [0] * 3)])


@pytest.fixture(scope="module", params=[indirect, direct])
def profile(request, data):
    return request.param(data, **COLUMNS, learners="glm", balancing=False)


def keeps_flag(profile, outcome_share, provider_share):
    bounds = profile.sensitivity(outcome_share=outcome_share, provider_share=provider_share)
    reference = profile.table().reference
    return (bounds.ci_low > reference) | (bounds.ci_high < reference)


def test_zero_shares_give_the_table_s_own_verdict(profile):
    table, bounds = profile.table(), profile.sensitivity(outcome_share=0, provider_share=0)
    pd.testing.assert_frame_equal(bounds[["ci_low", "ci_high"]], table[["ci_low", "ci_high"]])
    assert table.flag["Small"] == "higher"
    assert ((bounds.robustness_value_ci > 0) == table.flag.isin(["higher", "lower"])).all()


def test_a_flag_is_lost_at_its_robustness_value_and_at_its_strength(profile):
    values = profile.sensitivity().robustness_value_ci
    benchmarks = profile.benchmarks(["age"]).xs("age", level="covariate")
    provider = values.where(benchmarks.provider_share > 0).idxmax()
    shares = benchmarks.loc[provider, ["outcome_share", "provider_share"]].to_numpy()
    for lost_at in (np.full(2, values[provider]), benchmarks.strength[provider] * shares):
        assert keeps_flag(profile, *(0.999 * lost_at))[provider]
        assert not keeps_flag(profile, *(1.001 * lost_at))[provider]


def test_the_ratio_s_bounds_are_those_of_the_formula(data):
    profile = indirect(data, **COLUMNS, learners="glm", balancing=False)
    pi, risks = (profile.fit.predictions(name, raw=True) for name in ("provider", "outcome"))
    own = pd.get_dummies(data.provider)
    nu2 = (2 * own * pi - pi**2).mean() / own.mean() ** 2
    bias = np.sqrt(0.1 * 0.2 / 0.8 * np.mean((data.outcome - risks[0]) ** 2) * nu2)
    table, bounds = profile.table(), profile.sensitivity(outcome_share=0.1, provider_share=0.2)
    expected = table.observed / (table.expected + table.n * bias)
    np.testing.assert_allclose(bounds.bound_low.drop("Small"), expected.drop("Small"), rtol=1e-6)
    with pytest.raises(ValueError, match=r"Write 3% as 0\.03"):
        profile.sensitivity(outcome_share=3)
