"""The five measures against R and against known truths."""

import numpy as np
import pandas as pd
import pytest

import tmle
from standardization import direct, indirect, simulate_providers

COLUMNS = {"outcome": "outcome", "provider": "provider"}
COLUMNS["covariates"] = ["age", "severity", "emergency"]
INDIRECT = ["observed", "expected", "difference", "ratio"]


@pytest.mark.parametrize("outcome", ["binary", "continuous"])
def test_matches_targeted_risk(reference, outcome):
    data = reference(f"providers_{outcome}")
    targeted = tmle.TMLE(
        fluctuation="covariate", link="logit" if outcome == "binary" else "identity"
    )

    def known(prefix):
        return tmle.Known(data.filter(like=prefix).rename(columns=lambda name: name[-1]))

    wanted = reference("providers_expected").query("outcome == @outcome")
    for (estimator, measure), rows in wanted.groupby(["estimator", "measure"]):
        regression = known("mu_") if measure == "direct" else tmle.Known(data.mu)
        profile = (direct if measure == "direct" else indirect)(
            data,
            outcome="y",
            provider="provider",
            covariates=["w1", "w2"],
            learners={"provider": known("pi_"), "outcome": regression},
            estimator=targeted if estimator == "tmle" else estimator,
            textbook=True,
        )
        table = profile.table() if measure == "direct" else profile.table(measure)
        columns = ["estimate", "std_error"]
        np.testing.assert_allclose(table[columns], rows[columns], rtol=0, atol=1e-6)


def errors_in_standard_errors(outcome_type, design, seed):
    """Return, for each measure and provider, the z of its error and whether it is covered."""
    data, truth = simulate_providers(
        providers=100, patients=15_000, outcome_type=outcome_type, random_state=seed
    )
    chance = np.where(data.severity > 1, 0.5, 0.9)
    kept = np.random.default_rng(seed).random(len(data)) < chance
    options = {"learners": {"provider": "discriminant", "outcome": "interactions"}, "folds": 3}
    if design == "missing":
        data = data.assign(outcome=data.outcome.where(kept))
        options["missing"] = "model"
        options["learners"]["observed"] = "splines"
    elif design == "weighted":
        data = data.assign(weight=1 / chance)[kept]
        options["weights"] = "weight"
    profile = indirect(data, **COLUMNS, **options)
    tables = {measure: profile.table(measure) for measure in INDIRECT}
    tables["direct"] = direct(data, **COLUMNS, **options, reuse=profile.fit).table()
    parts = []
    for measure, table in tables.items():
        z = (table.estimate - truth[measure]) / table.std_error
        covered = truth[measure].between(table.ci_low, table.ci_high)
        found = {"measure": measure, "design": design, "square": z**2, "covered": covered}
        parts.append(pd.DataFrame(found).dropna())
    return pd.concat(parts)


@pytest.mark.filterwarnings("ignore:Positivity fails")
@pytest.mark.parametrize("outcome_type", ["binary", "continuous"])
def test_standard_errors_describe_the_actual_errors(outcome_type):
    designs = enumerate(["plain", "missing", "weighted"] * 2)
    found = pd.concat(errors_in_standard_errors(outcome_type, d, seed) for seed, d in designs)
    # Of 600 intervals, the share that cover has a standard error of 0.9%, and the root mean square
    # of z has one of 0.03. Each limit is three of those from what it should be.
    by_measure = found.groupby("measure")
    assert by_measure.size().min() > 550
    assert by_measure.covered.mean().min() > 0.923
    assert np.sqrt(by_measure.square.mean()).between(0.85, 1.1).all()
    # The same for the 200 of each design, lest one of them hide among the others.
    by_design = found.groupby(["measure", "design"])
    assert by_design.covered.mean().min() > 0.903
    assert np.sqrt(by_design.square.mean()).between(0.8, 1.17).all()


@pytest.mark.filterwarnings("ignore:Positivity fails")
def test_streamed_blocks_give_the_kept_result(monkeypatch):
    data, _ = simulate_providers(providers=25, patients=2_000, outcome_type="continuous")

    def tables():
        return [f(data, **COLUMNS, learners="glm").table() for f in (indirect, direct)]

    kept = tables()
    monkeypatch.setattr("tmle._data.study.KEPT_CELLS", 0)
    monkeypatch.setattr("tmle._data.blocks.BLOCK_CELLS", 5_000)
    for streamed, whole in zip(tables(), kept, strict=True):
        pd.testing.assert_frame_equal(streamed, whole, rtol=1e-6)


def test_a_large_matrix_is_refused_with_the_alternative(monkeypatch):
    data, _ = simulate_providers(providers=5, patients=300)
    fit = indirect(data, **COLUMNS, learners="glm").fit
    monkeypatch.setattr("tmle._inference.linearization.KEPT_CELLS", 100)
    with pytest.raises(MemoryError, match="std_error"):
        fit.influence()
    assert fit["P1"].influence().std().item() == pytest.approx(fit["P1"].std_error * 300**0.5)


def test_single_precision_for_many_providers_loses_nothing_that_matters():
    data, _ = simulate_providers(providers=250, patients=10_000)
    profile = indirect(data, **COLUMNS, learners={"provider": "discriminant", "outcome": "glm"})
    propensity, targeted = (profile.fit.predictions(name) for name in ("provider", "outcome"))
    own = pd.get_dummies(data.provider)
    influence = propensity * targeted.rsub(data.outcome, axis=0) + own * (
        targeted - profile.fit.value
    )
    table = profile.table("expected", inference="wald")
    np.testing.assert_allclose((influence / own.mean()).sem(), table.std_error, rtol=1e-4)
    assert ((influence / own.mean()).mean().abs() < 0.01 * table.std_error).all()
