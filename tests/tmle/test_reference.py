"""Main-terms GLMs, no cross-fitting and the weighted logit fluctuation, against R."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import tmle

COVARIATES = ["sex", "race", "age", "smokeintensity", "smokeyrs", "wt71"]


@pytest.mark.parametrize("textbook", [True, False])
@pytest.mark.parametrize("case", ["death", "weight_complete", "weight_missing"])
def test_nhefs(reference, nhefs, case, textbook):
    outcome = "death" if case == "death" else "wt82_71"
    missing = "model" if case == "weight_missing" else "refuse"
    data = nhefs if missing == "model" else nhefs.dropna(subset=outcome)

    def fit(estimand):
        estimand = estimand(outcome, "qsmk", COVARIATES, missing=missing)
        return tmle.estimate(estimand, data, learners="glm", folds=1, textbook=textbook)

    ate = fit(tmle.ATE)
    found = {"mean_0": ate[0], "mean_1": ate[1], "ate": ate}
    if case == "death":
        found["log_risk_ratio"] = fit(tmle.RiskRatio).log()
        found["log_odds_ratio"] = fit(tmle.OddsRatio).log()
    wanted = reference("nhefs_expected").query("case == @case").set_index("parameter")
    table = tmle.joint(found).table().loc[wanted.index]
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(table[columns], wanted[columns], rtol=0, atol=1e-5)


def test_supplied_predictions_need_no_option_but_the_textbook(reference, nhefs):
    def probabilities(columns, target, rows):
        model = LogisticRegression(solver="newton-cholesky", tol=1e-10)
        model.set_params(**{"alpha": 0} if "alpha" in model.get_params() else {"C": np.inf})
        return model.fit(nhefs[columns], nhefs[target]).predict_proba(rows[columns])[:, 1]

    risks = {a: probabilities(["qsmk", *COVARIATES], "death", nhefs.assign(qsmk=a)) for a in (0, 1)}
    learners = {
        "treatment": tmle.Known(probabilities(COVARIATES, "qsmk", nhefs)),
        "outcome": tmle.Known(pd.DataFrame(risks, nhefs.index)),
    }
    effect = tmle.ATE("death", "qsmk", COVARIATES)
    fit = tmle.estimate(effect, nhefs, learners=learners, textbook=True)
    wanted = reference("nhefs_expected").query("case == 'death' and parameter == 'ate'").iloc[0]
    assert [fit.value, fit.std_error] == pytest.approx(
        [wanted.estimate, wanted.std_error], abs=1e-5
    )


@pytest.mark.parametrize("textbook", [True, False])
def test_two_visits(reference, textbook):
    regimes = tmle.Regimes(
        outcome="y",
        treatments=["a1", "a2"],
        covariates=[["w"], ["l"]],
        observed=["observed1", "observed2"],
        regimes={"always": [1, 1], "never": [0, 0]},
    )
    fit = tmle.estimate(
        regimes, reference("two_visits"), learners="glm", folds=1, textbook=textbook
    )
    found = [fit["always"], fit["never"], fit["always"] - fit["never"]]
    wanted = reference("two_visits_expected")[["estimate", "std_error"]]
    np.testing.assert_allclose([[e.value, e.std_error] for e in found], wanted, rtol=0, atol=1e-5)
