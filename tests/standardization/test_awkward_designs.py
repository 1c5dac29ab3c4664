"""Designs in which a careless test would be too sure of itself."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tmle
from standardization import direct, indirect

COLUMNS = {"outcome": "y", "provider": "provider", "covariates": ["x"]}
SIMPLE = {"learners": {"outcome": "glm", "provider": "mean"}}


def stays(providers, patients, seed=0):
    generator = np.random.default_rng(seed)
    x, noise, frailty = generator.normal(size=(3, len(providers)))
    y = 10 + x + noise + 1.5 * frailty[patients]
    return pd.DataFrame({"provider": providers, "patient": patients, "x": x, "y": y})


def test_repeat_patients_elsewhere_widen_a_provider_s_test():
    rows = np.arange(800)
    data = stays(rows >= 120, np.where(rows < 120, rows // 8, rows))
    profile = indirect(data, **COLUMNS, **SIMPLE, cluster="patient")
    errors = [profile.table("difference", inference=i).std_error for i in ("calibrated", "wald")]
    assert errors[0][True] == pytest.approx(errors[1][True], rel=0.2)


def test_expected_allows_for_patients_who_move_between_providers():
    rows = np.arange(900)
    fits = [
        indirect(stays(rows % 5, rows // 6, seed), **COLUMNS, **SIMPLE, cluster="patient")
        for seed in range(25)
    ]
    tables = pd.concat([profile.table("expected") for profile in fits])
    assert tables.std_error.mean() == pytest.approx(np.std(tables.estimate), rel=0.25)


@pytest.mark.parametrize("kind", ["binary", "continuous"])
def test_a_provider_with_no_peers_gets_no_verdict(kind):
    data = stays(np.arange(400) % 4, np.arange(400))
    data["y"] = data.y > 11 if kind == "binary" else data.y
    data["ward"] = data.provider.astype(str) + np.where(data.x > 0, "a", "b")
    for provider in ("glm", tmle.Known(np.eye(4)[data.provider])):
        learners = {"outcome": "glm", "provider": provider}
        with pytest.warns(UserWarning, match="'ward' has each value at one provider"):
            profile = indirect(data, **COLUMNS | {"covariates": ["x", "ward"]}, learners=learners)
        table = profile.table(fdr=True)
        assert (table.status == "no other provider sees such patients").all()
        assert table[["flag", "ci_low"]].isna().all(axis=None)


def test_no_events_anywhere_still_leaves_room_for_some():
    data = stays(np.arange(400) % 4, np.arange(400)).assign(y=0)
    exact_mid_p_limit = 1 - 0.05 ** (1 / 100)
    assert (direct(data, **COLUMNS, **SIMPLE).table().ci_high > 0.8 * exact_mid_p_limit).all()


@pytest.mark.parametrize(("size", "events"), [(10, 0), (10, 1), (30, 0), (30, 3)])
def test_an_upper_limit_far_from_a_rare_average_is_the_exact_mid_p(size, events):
    rows = np.arange(3_000)
    data = pd.DataFrame({"provider": rows < size, "y": (rows < events) | (rows > 2_990), "x": 0})
    limit = indirect(data, **COLUMNS, learners="mean").table("observed").ci_high[True]
    tail = stats.binom.cdf(events, size, limit) - stats.binom.pmf(events, size, limit) / 2
    assert tail == pytest.approx(0.025, abs=0.007)


def test_rows_of_weight_zero_add_no_volume():
    data = stays(np.arange(400) % 4, np.arange(400))
    data["weight"] = (data.provider > 0) | (data.index < 20)
    table = indirect(data, **COLUMNS, **SIMPLE, weights="weight").table(min_volume=25)
    assert table.n.tolist() == [5, 100, 100, 100]
    assert table.observed[0] == pytest.approx(data.y[:20:4].sum())
    assert pd.isna(table.flag[0])


def test_borrowing_never_narrows_a_provider_that_is_seen_to_vary_more():
    generator = np.random.default_rng(0)
    provider = np.arange(1_200) % 40
    y = generator.standard_t(4, 1_200) * np.where(provider < 10, 3, 1)
    data = pd.DataFrame({"provider": provider, "x": 0, "y": y})
    profile = indirect(data, **COLUMNS, learners="mean")
    errors = [profile.table("difference", inference=i).std_error for i in ("calibrated", "wald")]
    assert (errors[0] > 0.95 * errors[1])[:10].all()


def test_no_covariates_are_spelt_as_an_empty_list():
    data = stays(np.repeat([0, 1], 50), np.arange(100))
    with pytest.raises(ValueError, match=r"covariates=None.*give \[\]"):
        indirect(data, **COLUMNS | {"covariates": None})
    with pytest.raises(ValueError, match=r"covariates=None.*give \[\]"):
        tmle.ATE("y", "provider", None)
    crude = data.groupby("provider").y.mean() - data.y.mean()
    table = indirect(data, **COLUMNS | {"covariates": []}).table("difference")
    np.testing.assert_allclose(table.estimate, crude, atol=0.02)
