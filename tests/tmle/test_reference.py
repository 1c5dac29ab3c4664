"""Main-terms GLMs, no cross-fitting and the weighted logit fluctuation, against R."""

import numpy as np
import pytest

import tmle

COVARIATES = ["sex", "race", "age", "smokeintensity", "smokeyrs", "wt71"]


@pytest.mark.parametrize("case", ["death", "weight_complete", "weight_missing"])
def test_nhefs(reference, nhefs, case):
    outcome = "death" if case == "death" else "wt82_71"
    missing = "model" if case == "weight_missing" else "refuse"
    data = nhefs if missing == "model" else nhefs.dropna(subset=outcome)

    def fit(estimand):
        estimand = estimand(outcome, "qsmk", COVARIATES, missing=missing)
        return tmle.estimate(estimand, data, learners="glm", folds=1)

    ate = fit(tmle.ATE)
    found = {"mean_0": ate[0], "mean_1": ate[1], "ate": ate}
    if case == "death":
        found["log_risk_ratio"] = fit(tmle.RiskRatio).log()
        found["log_odds_ratio"] = fit(tmle.OddsRatio).log()
    wanted = reference("nhefs_expected").query("case == @case").set_index("parameter")
    table = tmle.joint(found).table().loc[wanted.index]
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(table[columns], wanted[columns], rtol=0, atol=1e-5)


def test_two_visits(reference):
    regimes = tmle.Regimes(
        outcome="y",
        treatments=["a1", "a2"],
        covariates=[["w"], ["l"]],
        observed=["observed1", "observed2"],
        regimes={"always": [1, 1], "never": [0, 0]},
    )
    fit = tmle.estimate(regimes, reference("two_visits"), learners="glm", folds=1)
    found = [fit["always"], fit["never"], fit["always"] - fit["never"]]
    wanted = reference("two_visits_expected")[["estimate", "std_error"]]
    np.testing.assert_allclose([[e.value, e.std_error] for e in found], wanted, rtol=0, atol=1e-5)
