"""Equal care must not be flagged, however sick the patients, and real effects must survive."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tmle
from benchmarks import case_mix_designs as designs
from benchmarks.case_mix import oracle_z
from standardization import direct, indirect, simulate_providers

pytestmark = pytest.mark.filterwarnings("ignore:Positivity fails")
SMALL_DESIGNS = {
    "codes": lambda seed: designs.codes(seed, rows=4_000, providers=20, diagnoses=200),
    "rare codes": lambda seed: designs.codes(seed, 4_000, 20, 1_500, long_tail=True),
    "tertiary": lambda seed: designs.tertiary(seed, rows=8_000, providers=20),
    "extremes": lambda seed: designs.extremes(seed, rows=8_000, providers=20),
    "lectures": lambda seed: designs.referred("lectures", seed, rows=6_000, providers=20),
    "incomes": lambda seed: designs.referred("incomes", seed, rows=6_000, providers=20),
}
QUICK = {"learners": {"outcome": "glm", "provider": "discriminant"}, "folds": 3}


def table(design, standardize=indirect, **options):
    columns = {"outcome": "y", "provider": "provider", "covariates": design.covariates}
    profile = standardize(design.data, **columns, **QUICK | options)
    return profile.table("difference") if standardize is indirect else profile.table()


def sickest_z(design, *arguments, **options):
    found = table(design, *arguments, **options)
    z = stats.norm.isf(found.p_value / 2) * np.sign(found.estimate - found.reference)
    return z[design.sickest].mean()


@pytest.mark.parametrize("name", SMALL_DESIGNS)
def test_the_sickest_providers_are_not_held_to_be_worse(name):
    drawn = [SMALL_DESIGNS[name](seed) for seed in range(3)]
    # Each mean is of about 14 providers, so chance moves it by 0.27.
    assert abs(np.mean([sickest_z(design) for design in drawn])) < 0.7
    assert abs(np.mean([sickest_z(design, direct) for design in drawn])) < 0.8


def test_without_balancing_they_are():
    drawn = [SMALL_DESIGNS["extremes"](seed) for seed in range(3)]
    assert np.mean([sickest_z(design, balancing=False) for design in drawn]) > 0.9


def test_codes_that_are_too_rare_for_effects_of_their_own_still_leave_no_bias(monkeypatch):
    drawn = [designs.codes(seed, 6_000, 10, 4_000, long_tail=True) for seed in range(3)]

    def bias():
        """A test that knows the true risks has the same chance errors, so they cancel."""
        return np.mean([sickest_z(each) - oracle_z(each)[each.sickest].mean() for each in drawn])

    assert abs(bias()) < 0.4
    monkeypatch.setattr("tmle._corrections.balancing.fitting.rare_level_scores", lambda *_: [])
    assert bias() > 0.6


def test_real_effects_survive():
    found, true = [], []
    for seed in range(6):
        design, doubled, excess = designs.with_doubled_odds(SMALL_DESIGNS["codes"](seed), seed)
        found += [*table(design).estimate[doubled]]
        true += [*excess[doubled]]
    assert np.mean(found) == pytest.approx(np.mean(true), rel=0.2)


def test_with_one_code_and_no_folds_it_is_the_textbook_ratio():
    design = designs.codes(0, rows=3_000, providers=5, diagnoses=30)
    data = design.data
    expected = data.groupby("diagnosis").y.transform("mean").groupby(data.provider).sum()
    np.testing.assert_allclose(table(design, folds=1).expected, expected, rtol=2e-3)


@pytest.mark.parametrize("standardize", [indirect, direct])
def test_the_order_of_rows_and_covariates_changes_nothing(standardize):
    design = designs.referred("incomes", 0, rows=1_500, providers=8)
    columns = {"outcome": "y", "provider": "provider", "learners": "fast", "folds": 3}
    given = standardize(design.data, covariates=design.covariates, **columns)
    shuffled = design.data.sample(frac=1, random_state=0).iloc[:, ::-1]
    other = standardize(shuffled, covariates=design.covariates[::-1], **columns)
    pd.testing.assert_frame_equal(given.table(), other.table(), rtol=1e-7)


def test_a_provider_with_codes_of_its_own_is_cautioned_and_keeps_its_verdict():
    design = designs.codes(0, rows=3_000, providers=6, diagnoses=20)
    data = design.data
    data.loc[(data.provider == 2) & (data.index % 2 == 0), "diagnosis"] = "burns"
    found = table(design)
    assert found.index[found.status != "ok"].tolist() == [2]
    assert "nobody else has" in found.status[2]
    assert found.flag.notna().all()
    assert found.own_share.idxmax() == 2


@pytest.mark.parametrize("standardize", [indirect, direct])
def test_an_outcome_model_that_misses_a_provider_s_patients_is_cautioned(standardize):
    design = designs.tertiary(0, rows=8_000, providers=10)
    wrong, right = (
        table(
            design,
            standardize,
            learners={"outcome": known, "provider": tmle.Known(design.propensities)},
        )
        for known in (tmle.Known(design.data.y.mean()), tmle.Known(design.risks))
    )
    assert wrong.status[design.sickest].str.contains("case mix").all()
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


def large_effect(seed):
    """Return its estimate with balancing and without, and its true size."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(6_000, 6))
    chance = 1 / (1 + np.exp(-x[:, 0]))
    is_worse = generator.random(6_000) < chance
    data = pd.DataFrame(x).add_prefix("x").assign(provider=is_worse, y=is_worse + x[:, 1] / 10)
    columns = {"outcome": "y", "provider": "provider", "covariates": list(data)[:6]}
    on, off = (
        indirect(data, **columns, learners=["glm", "splines"], balancing=b).table("difference")
        for b in (True, False)
    )
    return on.estimate[True], off.estimate[True], np.mean(1 - chance[is_worse])


def test_large_effects_that_go_with_case_mix_are_not_absorbed():
    on, off, truth = np.mean([large_effect(seed) for seed in range(3)], axis=0)
    assert on == pytest.approx(truth, rel=0.02)
    assert on > 0.996 * off
