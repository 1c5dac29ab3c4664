"""Equal care must not be flagged, however sick the patients, and real effects must survive."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tmle
from benchmarks import worlds
from standardization import direct, indirect, simulate_providers

pytestmark = pytest.mark.filterwarnings("ignore:Positivity fails")
SMALL_WORLDS = {
    "codes": lambda seed: worlds.codes(seed, rows=4_000, providers=20, diagnoses=200),
    "rare codes": lambda seed: worlds.codes(seed, 4_000, 20, 1_500, long_tail=True),
    "tertiary": lambda seed: worlds.tertiary(seed, rows=8_000, providers=20),
    "extremes": lambda seed: worlds.extremes(seed, rows=8_000, providers=20),
    "lectures": lambda seed: worlds.referred("lectures", seed, rows=6_000, providers=20),
    "incomes": lambda seed: worlds.referred("incomes", seed, rows=6_000, providers=20),
}
QUICK = {"learners": {"outcome": "glm", "provider": "discriminant"}, "folds": 3}


def table(world, standardize=indirect, **options):
    columns = {"outcome": "y", "provider": "provider", "covariates": world.covariates}
    profile = standardize(world.data, **columns, **QUICK | options)
    return profile.table("difference") if standardize is indirect else profile.table()


def sickest_z(world, *arguments, **options):
    found = table(world, *arguments, **options)
    z = stats.norm.isf(found.p_value / 2) * np.sign(found.estimate - found.reference)
    return z[world.sickest].mean()


@pytest.mark.parametrize("name", SMALL_WORLDS)
def test_the_sickest_providers_are_not_held_to_be_worse(name):
    drawn = [SMALL_WORLDS[name](seed) for seed in range(3)]
    # Each mean is of about 14 providers, so chance moves it by 0.27.
    assert abs(np.mean([sickest_z(world) for world in drawn])) < 0.7
    assert abs(np.mean([sickest_z(world, direct) for world in drawn])) < 0.8


def test_without_balancing_they_are():
    drawn = [SMALL_WORLDS["extremes"](seed) for seed in range(3)]
    assert np.mean([sickest_z(world, balancing=False) for world in drawn]) > 0.9


def test_real_effects_survive():
    found, true = [], []
    for seed in range(6):
        world, doubled, excess = worlds.with_doubled_odds(SMALL_WORLDS["codes"](seed), seed)
        found += [*table(world).estimate[doubled]]
        true += [*excess[doubled]]
    assert np.mean(found) == pytest.approx(np.mean(true), rel=0.2)


def test_with_one_code_and_no_folds_it_is_the_textbook_ratio():
    world = worlds.codes(0, rows=3_000, providers=5, diagnoses=30)
    data = world.data
    expected = data.groupby("diagnosis").y.transform("mean").groupby(data.provider).sum()
    np.testing.assert_allclose(table(world, folds=1).expected, expected, rtol=2e-3)


@pytest.mark.parametrize("standardize", [indirect, direct])
def test_the_order_of_rows_and_covariates_changes_nothing(standardize):
    world = worlds.referred("incomes", 0, rows=1_500, providers=8)
    columns = {"outcome": "y", "provider": "provider", "learners": "fast", "folds": 3}
    given = standardize(world.data, covariates=world.covariates, **columns)
    shuffled = world.data.sample(frac=1, random_state=0).iloc[:, ::-1]
    other = standardize(shuffled, covariates=world.covariates[::-1], **columns)
    pd.testing.assert_frame_equal(given.table(), other.table(), rtol=1e-7)


def test_a_provider_with_codes_of_its_own_is_cautioned_and_keeps_its_verdict():
    world = worlds.codes(0, rows=3_000, providers=6, diagnoses=20)
    data = world.data
    data.loc[(data.provider == 2) & (data.index % 2 == 0), "diagnosis"] = "burns"
    found = table(world)
    assert found.index[found.status != "ok"].tolist() == [2]
    assert "nobody else has" in found.status[2]
    assert found.flag.notna().all()
    assert found.own_share.idxmax() == 2


@pytest.mark.parametrize("standardize", [indirect, direct])
def test_an_outcome_model_that_misses_a_provider_s_patients_is_cautioned(standardize):
    world = worlds.tertiary(0, rows=8_000, providers=10)
    wrong, right = (
        table(
            world, standardize, learners={"outcome": known, "provider": tmle.Known(world.chances)}
        )
        for known in (tmle.Known(world.data.y.mean()), tmle.Known(world.risks))
    )
    assert wrong.status[world.sickest].str.contains("case mix").all()
    assert (right.status == "ok").all()


def test_supplied_predictions_are_used_as_given():
    data, _ = simulate_providers(providers=6, patients=3_000)
    risks = data.groupby("severity").outcome.transform("mean")
    columns = {"outcome": "outcome", "provider": "provider", "covariates": ["age", "severity"]}
    for options in (
        {"learners": {"outcome": tmle.Known(risks), "provider": "mean"}},
        {"learners": {"outcome": tmle.Known(risks), "provider": "glm"}, "estimator": "one_step"},
    ):
        on, off = (indirect(data, **columns, **options, balancing=b) for b in (True, False))
        pd.testing.assert_frame_equal(on.table(), off.table())


def test_large_effects_that_go_with_case_mix_are_not_absorbed():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(6_000, 6))
    chance = 1 / (1 + np.exp(-x[:, 0]))
    is_worse = generator.random(6_000) < chance
    data = pd.DataFrame(x).add_prefix("x").assign(provider=is_worse, y=is_worse + x[:, 1] / 10)
    columns = {"outcome": "y", "provider": "provider", "covariates": list(data)[:6]}
    on, off = (
        indirect(data, **columns, learners=["glm", "splines"], balancing=b).table("difference")
        for b in (True, False)
    )
    assert on.estimate[True] == pytest.approx(np.mean(1 - chance[is_worse]), rel=0.02)
    assert on.estimate[True] == pytest.approx(off.estimate[True], rel=0.004)
