"""Rows of weight zero decide nothing: a fit is that of the other rows, whatever they hold."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import tmle

COLUMNS = ("y", "a", ["w", "kind"])
ESTIMANDS = {
    "Means": tmle.Means(*COLUMNS),
    "missing": tmle.ATE("partly", "a", ["w"], missing="model"),
    "RiskRatio": tmle.RiskRatio("died", "a", ["w"]),
    "ATT": tmle.ATT(*COLUMNS),
    "Incremental": tmle.Incremental(*COLUMNS, odds=[2]),
    "EffectModel": tmle.EffectModel(*COLUMNS, modifiers=["kind"]),
    "Mediation": tmle.Mediation("y", "a", covariates=["w"], mediators=["dose"]),
    "LATE": tmle.LATE("y", "took", covariates=["w"], instrument="a"),
    "Regimes": tmle.Regimes("y", ["a", "took"], [["w"], []], regimes={"both": [1, 1]}),
    "ModifiedPolicy": tmle.ModifiedPolicy(
        "y", ["dose"], [["w"]], policies={"more": lambda dose, _: dose + 0.2}
    ),
    "CumulativeIncidence": tmle.CumulativeIncidence("died", "day", "a", ["w"], times=[4]),
}


def members(size=300):
    generator = np.random.default_rng(0)
    w, dose, noise = generator.normal(size=(3, size))
    a = generator.binomial(1, expit(w / 2))
    data = pd.DataFrame({"w": w, "a": a, "dose": dose, "y": 5 + a + w + noise, "weight": 1.0})
    return data.assign(
        kind=generator.choice(["p", "q"], size),
        took=generator.binomial(1, 0.2 + 0.6 * a),
        died=generator.binomial(1, 0.4, size),
        day=generator.integers(1, 8, size),
        partly=data.y.mask(generator.random(size) < 0.2),
    )


def with_outsiders(data, **values):
    """Put three outsiders after each member."""
    outsiders = data.assign(weight=0.0, **values)
    return pd.concat([data, *[outsiders] * 3]).sort_index(kind="stable").reset_index(drop=True)


OUTSIDERS = {
    "blank": dict.fromkeys(["y", "a", "w", "kind", "dose", "took", "died", "day"], np.nan),
    "coded": {"y": -999, "partly": 999, "a": 9, "w": np.inf, "kind": "r", "died": 7, "day": -1},
}


@pytest.mark.parametrize("name", ESTIMANDS)
def test_every_estimand_gives_the_fit_of_the_rows_with_weight(name):
    options = {"learners": "glm", "folds": 2, "weights": "weight"}
    alone = tmle.estimate(ESTIMANDS[name], members(), **options).table()
    for values in OUTSIDERS.values():
        among = tmle.estimate(ESTIMANDS[name], with_outsiders(members(), **values), **options)
        np.testing.assert_allclose(among.table(), alone, rtol=1e-5, atol=1e-8)


def test_the_printed_fit_names_a_level_that_was_left_out():
    everyone = with_outsiders(members(), a=9)
    fit = tmle.estimate(tmle.Means("y", "a", []), everyone, learners="glm", weights="weight")
    assert list(fit) == [0, 1]
    assert "Levels [9] of 'a' have no weight" in repr(fit)


def test_an_arm_with_no_events_has_the_exact_limit_of_its_own_rows():
    rows = np.arange(3000)
    data = pd.DataFrame({"a": rows % 2, "weight": 1.0 * (rows < 116)})
    data["y"] = 1 * ((rows % 8 == 1) | ((rows >= 116) & (rows % 3 == 0)))
    with pytest.warns(tmle.BoundaryWarning, match="no events"):
        fit = tmle.estimate(tmle.Means("y", "a", []), data, learners="glm", weights="weight")
    assert fit[0].interval()[1] == pytest.approx(stats.beta.isf(0.025, 1, 58), abs=1e-3)


def test_a_subgroup_or_a_supplied_prediction_may_be_blank_there():
    data = members().assign(p=0.5)
    everyone = with_outsiders(data, kind=["r", None] * 150, p=np.nan)
    alone, among = (
        tmle.estimate(
            tmle.ATE("y", "a", ["w"]),
            each,
            learners={"treatment": tmle.Known(each.p), "outcome": "glm"},
            weights="weight",
            by="kind",
        ).table()
        for each in (data, everyone)
    )
    pd.testing.assert_frame_equal(among, alone, rtol=1e-5)


def test_they_are_still_predicted_from_their_own_covariates():
    data = members().assign(y=lambda rows: rows.a + 2 * rows.w)
    everyone = with_outsiders(data, w=0.123, y=np.nan)
    fit = tmle.estimate(tmle.ATE("y", "a", ["w"]), everyone, learners="glm", weights="weight")
    predicted = fit.predictions("outcome", raw=True)[0][everyone.weight == 0]
    np.testing.assert_allclose(predicted, 0.246, atol=1e-4)
