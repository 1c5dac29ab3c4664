"""One method for a provider's risk, limits that are possible, and tables of person-time."""

import numpy as np
import pandas as pd
import pytest

import tmle
from standardization import direct, indirect, simulate_providers

COLUMNS = {"outcome": "y", "provider": "area", "covariates": ["band"], "exposure": "years"}


@pytest.mark.filterwarnings("ignore:Positivity fails", "ignore::tmle.BoundaryWarning")
def test_direct_and_means_give_a_risk_the_same_interval():
    data, _ = simulate_providers(providers=20, patients=1500)
    data["outcome"] *= data.index % 5 == 0
    options = {
        "outcome": "outcome",
        "provider": "provider",
        "covariates": ["age"],
        "learners": "glm",
    }
    profile, limits = direct(data, **options), ["ci_low", "ci_high"]
    means = tmle.estimate(tmle.Means("outcome", "provider", ["age"]), data, learners="glm").table()
    for table in (profile.table(), profile.fit.table()):
        np.testing.assert_allclose(table[limits], means[limits], atol=1e-6)
    assert (means.estimate == 0).any()
    assert means.ci_low.min() == 0 > profile.fit.table(inference="wald").ci_low.min()
    assert indirect(data, **options).fit.table().ci_low.min() >= 0


def person_time(rates, years, seed=0):
    cells = pd.DataFrame(rates).rename_axis(index="area", columns="band").stack().rename("rate")
    data = cells.reset_index().assign(years=years).astype({"band": "category"})
    return data.assign(y=np.random.default_rng(seed).poisson(data.rate * data.years))


def test_a_tables_standard_population_is_fixed():
    rates = np.outer([1.025] + [1] * 7, np.geomspace(0.001, 0.18, 12))
    data = person_time(rates, 1e6)
    profile = direct(data, **COLUMNS, learners="glm")
    textbook = np.sqrt(data.groupby("area").y.sum()) / 12e6
    for inference in ("calibrated", "wald"):
        table = profile.table(inference=inference)
        np.testing.assert_allclose(table.std_error, textbook, rtol=0.1)
        assert table.flag[0] == "higher"


def test_a_tables_rows_are_not_patients():
    data = person_time(np.outer(np.ones(6), np.geomspace(0.002, 0.05, 8)), 1e4)
    for standardize in (direct, indirect):
        profile = standardize(data, **COLUMNS, learners="glm")
        assert profile.table(min_volume=25).flag.notna().all()
    assert (profile.table(min_volume=10**5).status == "exposure under 100000").all()


def test_masked_cells_are_not_missing_at_random():
    data = person_time(np.outer(np.ones(20), np.geomspace(1, 50, 8)), 1.0)
    data["y"] = data.y.mask(data.y.between(1, 9))
    with pytest.warns(UserWarning, match="not missing at random"):
        indirect(data, **COLUMNS, missing="model", learners="glm")
    counts = data.assign(n=1000).drop(columns="years")
    with pytest.warns(UserWarning, match="not missing at random"):
        indirect(
            counts[:24],
            outcome="y",
            provider="area",
            covariates=["band"],
            trials="n",
            missing="model",
            learners="mean",
        )


def test_an_overdispersed_ratio_varies_by_a_factor():
    generator = np.random.default_rng(0)
    providers = np.repeat(np.arange(600), generator.integers(200, 801, 600))
    data = pd.DataFrame(
        {"a": providers, "y": generator.binomial(1, generator.beta(3, 97, 600)[providers])}
    )
    profile = indirect(data, outcome="y", provider="a", covariates=[], learners="mean", folds=2)
    table = profile.table(overdispersion=True)
    assert table.flag.value_counts()[["lower", "higher"]].between(7, 24).all()
    assert table.limit_low.min() > 0
    assert ((table.ci_low > 1) | (table.ci_high < 1)).equals(table.flag != "as expected")
    assert (table.estimate < table.limit_low).equals(table.flag == "lower")


def test_follow_up_takes_several_censored_codes_ties_and_timedeltas():
    generator = np.random.default_rng(0)
    visits = generator.integers(1, 11, 400)
    data = pd.DataFrame(
        {"a": np.arange(400) % 4, "s": generator.integers(1, 4, 400), "t": 28 * visits}
    )
    options = {"outcome": "s", "provider": "a", "covariates": [], "time": "t", "learners": "mean"}
    wanted = indirect(data.assign(s=1 * (data.s == 3)), horizon=280, **options).table()
    entry = generator.uniform(20, 90, 400)
    for times, horizon in [
        (entry + data.t / 365.25 - entry, 280 / 365.25),
        (pd.to_timedelta(data.t, "D"), pd.Timedelta(days=280)),
    ]:
        found = indirect(data.assign(t=times), horizon=horizon, censored=[1, 2], event=3, **options)
        pd.testing.assert_frame_equal(found.table(), wanted, rtol=1e-5)
