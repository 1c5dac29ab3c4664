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


@pytest.mark.parametrize("outcome_type", ["binary", "continuous"])
@pytest.mark.parametrize("design", ["plain", "missing", "weighted"])
def test_standard_errors_describe_the_actual_errors(outcome_type, design):
    data, truth = simulate_providers(providers=60, patients=15_000, outcome_type=outcome_type)
    chance = np.where(data.severity > 1, 0.5, 0.9)
    kept, options = np.random.default_rng(1).random(len(data)) < chance, {}
    if design == "missing":
        data, options = data.assign(outcome=data.outcome.where(kept)), {"missing": "model"}
    elif design == "weighted":
        data, options = data.assign(weight=1 / chance)[kept], {"weights": "weight"}
    learners = {"provider": "discriminant", "outcome": "interactions"}
    options["learners"] = learners | ({"observed": "splines"} if design == "missing" else {})
    profile = indirect(data, **COLUMNS, **options)
    tables = {measure: profile.table(measure) for measure in INDIRECT}
    tables["direct"] = direct(data, **COLUMNS, **options).table()
    for measure, table in tables.items():
        scores = (table.estimate - truth[measure]) / table.std_error
        assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.3, measure
        assert truth[measure].between(table.ci_low, table.ci_high).mean() > 0.86, measure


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
