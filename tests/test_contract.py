"""One contract for every estimand, against each parameter's definition written out by hand."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import tmle
from standardization._parameters import Direct, Expected, Observed


def grid(**values):
    return pd.MultiIndex.from_product(values.values(), names=list(values)).to_frame(index=False)


def conditional(data, mass, values, by, where=True, at=None):
    """E[values | by] among the rows `where`, for every row with the columns `at` replaced."""
    weights = mass * (np.asarray(where) & values.notna())
    keys = [data[column] for column in by]
    means = (values.fillna(0) * weights).groupby(keys).sum() / weights.groupby(keys).sum()
    changed = data.assign(**(at or {}))
    return changed[by].join(means.rename("mean"), on=by)["mean"]


def under(data, mass, level):
    return conditional(data, mass, data.y, ["a", "w"], at={"a": level})


def means(data, mass, among=True):
    return [np.average(under(data, mass, a), weights=mass * among) for a in sorted(set(data.a))]


def observed(data, mass):
    own = under(data, mass, data.a)
    return [np.average(own, weights=mass * (data.a == a)) for a in sorted(set(data.a))]


def expected(data, mass):
    average = conditional(data, mass, under(data, mass, data.a), ["w"])
    return [np.average(average, weights=mass * (data.a == a)) for a in sorted(set(data.a))]


def odds_ratio(data, mass):
    control, treated = means(data, mass)
    return treated / (1 - treated) / (control / (1 - control))


def rule(covariates):
    return np.where(covariates.w > 0, "x", "z")


def lottery(covariates):
    return pd.DataFrame({"x": 0.2 + 0.3 * covariates.w, "y": 0.8 - 0.3 * covariates.w})


def under_lottery(data, mass):
    return mass @ sum(chance * under(data, mass, a) for a, chance in lottery(data).items())


def regimes(data, mass):
    def follow(first, second):
        history = ["w", "a1", "l", "a2"]
        last = conditional(data, mass, data.y, history, at={"a1": first, "a2": second})
        return mass @ conditional(data, mass, last, ["w", "a1"], data.seen1 == 1, {"a1": first})

    return [follow(1, 1), follow(0, data.l)]


def path_probability(data, mass, column, value, by, among=True):
    """P(column = value | by) among some rows, for every row."""
    return conditional(data, mass, 1.0 * (data[column] == value), by, among)


def reweighted(data, mass, ratios, outcome):
    """The mean under another law, which differs by these factors of the likelihood."""
    return np.sum(mass * np.prod(ratios, axis=0) * outcome.fillna(0))


def with_deaths(data, mass):
    """By inverse weighting, which shares no step with sequential regression."""
    alive, dead = data.died1 == 0, (data.died1 == 1) | (data.y == 1)

    def follow(first, second):
        ratios = [
            (data.a1 == first) / path_probability(data, mass, "a1", first, ["w"]),
            data.seen1 / path_probability(data, mass, "seen1", 1, ["w", "a1"]),
        ]
        if second is not None:
            chance = path_probability(data, mass, "a2", second, ["w", "a1", "l"], alive)
            ratios.append(((data.a2 == second) / chance).where(alive, 1).fillna(0))
        return reweighted(data, mass, ratios, 1.0 * dead)

    return follow


def capped(dose, history):
    return (dose + 1).clip(upper=2)


def unless_high(dose, history):
    return dose.where(history.l == 1, 0)


def modified(data, mass):
    """Each dose is drawn as it would be after the changed history, and is then changed."""
    last = conditional(data, mass, data.y, ["w", "a1", "l", "a2"], at={"a2": data.a2 * data.l})
    return mass @ conditional(data, mass, last, ["w", "a1"], at={"a1": capped(data.a1, None)})


def incremental(data, mass):
    g = conditional(data, mass, data.a, ["w"])
    shifted = [odds * g / (odds * g + 1 - g) for odds in (0.5, 3)]
    return [mass @ (q * under(data, mass, 1) + (1 - q) * under(data, mass, 0)) for q in shifted]


def effect_line(data, mass):
    design, roots = np.c_[np.ones(len(data)), data.w, data.v == "q"], np.sqrt(mass)
    first, second = sorted(set(data.a))
    low, high = (
        conditional(data, mass, data.y, ["a", "w", "v"], at={"a": a}) for a in (first, second)
    )
    return np.linalg.lstsq(design * roots[:, None], (high - low) * roots)[0]


def overlap_effect(data, mass):
    g = conditional(data, mass, data.a, ["w"])
    return np.average(under(data, mass, 1) - under(data, mass, 0), weights=mass * g * (1 - g))


def local_effect(data, mass):
    weights = (2 * data.z - 1) / conditional(data, mass, data.z, ["w"]).where(
        data.z == 1, lambda g: 1 - g
    )
    return (mass @ (weights * data.y)) / (mass @ (weights * data.a))


def natural_effects(data, mass):
    """By Pearl's formula, with the mediator's own distribution."""

    def mean(a, b):
        return mass @ sum(
            conditional(data, mass, data.y, ["a", "m", "w"], at={"a": a, "m": m})
            * conditional(data, mass, 1.0 * (data.m == m), ["a", "w"], at={"a": b})
            for m in set(data.m)
        )

    return [mean(1, 0) - mean(0, 0), mean(1, 1) - mean(1, 0), mean(1, 1) - mean(0, 0)]


@dataclass(frozen=True)
class SquaredRegression(tmle.Estimand):
    """E[Q(W)²], whose clever covariate 2Q moves with the regression, and may be negative."""

    outcome: str = "y"

    def nuisances(self):
        return {"outcome": tmle.Regression("y", ["w"])}

    def clever_covariate(self, block, name):
        return tmle.Clever(2 * block["outcome"])

    def plug_in(self, block):
        return block["outcome"] ** 2

    def influence(self, block, value):
        return 2 * block["outcome"] * block.residual("outcome") + self.plug_in(block) - value


COLUMNS = "y", "a", ["w"]
TWO = grid(w=[0, 1, 2], a=[0, 1], y=[0, 1])
THREE = grid(w=[0, 1, 2], a=["x", "y", "z"], y=[-1.0, 2.0, 7.0])
GAPS = grid(w=[0, 1], a=["x", "y", "z"], y=[0, 1, np.nan])
VISITS = pd.concat(
    [
        grid(w=[0, 1], a1=[0, 1], seen1=[1], l=[0, 1], a2=[0, 1], seen2=[1], y=[0, 1]),
        grid(w=[0, 1], a1=[0, 1], seen1=[1], l=[0, 1], a2=[0, 1], seen2=[0]),
        grid(w=[0, 1], a1=[0, 1], seen1=[0]),
    ],
    ignore_index=True,
)
DEATHS = pd.concat(
    [
        grid(w=[0, 1], a1=[0, 1], seen1=[1], died1=[0], l=[0, 1], a2=[0, 1], y=[0, 1]),
        grid(w=[0, 1], a1=[0, 1], seen1=[1], died1=[1]),
        grid(w=[0, 1], a1=[0, 1], seen1=[0]),
    ],
    ignore_index=True,
)
DOSES = pd.concat(
    [
        grid(w=[0, 1], a1=[0, 1, 2], seen1=[1], l=[0, 1], a2=[0, 1], y=[-1.0, 4.0]),
        grid(w=[0, 1], a1=[0, 1, 2], seen1=[0]),
    ],
    ignore_index=True,
)
TWO_VISITS = "y", ["a1", "a2"], [["w"], ["l"]]
ENDS = {"observed": ["seen1", None], "events": ["died1", "y"]}
PLANS = {"always": [1, 1], "if needed": [0, lambda history: history.l]}
CASES = {
    "means": (tmle.Means(*COLUMNS), THREE, means),
    "means, missing": (tmle.Means(*COLUMNS, missing="model"), GAPS, means),
    "ATE": (tmle.ATE(*COLUMNS), TWO, lambda d, m: np.diff(means(d, m))),
    "risk ratio": (tmle.RiskRatio(*COLUMNS), TWO, lambda d, m: np.divide(*means(d, m)[::-1])),
    "odds ratio": (tmle.OddsRatio(*COLUMNS), TWO, odds_ratio),
    "ATT": (tmle.ATT(*COLUMNS), TWO, lambda d, m: np.diff(means(d, m, d.a == 1))),
    "ATC, missing": (
        tmle.ATC(*COLUMNS, missing="model"),
        GAPS[GAPS.a != "z"],
        lambda d, m: np.diff(means(d, m, d.a == "x")),
    ),
    "rule": (tmle.PolicyMean(*COLUMNS, policy=rule), THREE, lambda d, m: m @ under(d, m, rule(d))),
    "lottery": (tmle.PolicyMean(*COLUMNS, policy=lottery), THREE, under_lottery),
    "regimes": (
        tmle.Regimes("y", ["a1", "a2"], [["w"], ["l"]], observed=["seen1", "seen2"], regimes=PLANS),
        VISITS,
        regimes,
    ),
    "regimes, deaths": (
        tmle.Regimes(*TWO_VISITS, regimes={"late": [0, 1]}, **ENDS),
        DEATHS,
        lambda d, m: with_deaths(d, m)(0, 1),
    ),
    "regimes, baseline only": (
        tmle.Regimes("y", ["a1", None], [["w"], ["l"]], regimes={"treated": [1]}, **ENDS),
        DEATHS,
        lambda d, m: with_deaths(d, m)(1, None),
    ),
    "regimes, nobody stops": (
        tmle.Regimes(*TWO_VISITS, regimes={"always": [1, 1]}, **ENDS),
        DEATHS[(DEATHS.a1 == 0) | (DEATHS.a2 != 0)].reset_index(drop=True),
        lambda d, m: with_deaths(d, m)(1, None),
    ),
    "dose": (
        tmle.ModifiedPolicy("y", ["a"], [["w"]], policies={"raised": capped}),
        grid(w=[0, 1], a=[0, 1, 2], y=[0, 1]),
        lambda d, m: m @ under(d, m, capped(d.a, None)),
    ),
    "two doses, drop-out": (
        tmle.ModifiedPolicy(
            *TWO_VISITS, policies={"new": [capped, unless_high]}, observed=["seen1", None]
        ),
        DOSES,
        modified,
    ),
    "effect model": (
        tmle.EffectModel(*COLUMNS, modifiers=["w", "v"]),
        grid(w=[0, 1, 3], v=["p", "q"], a=[0, 1], y=[-1.0, 4.0]),
        effect_line,
    ),
    "effect model, missing": (
        tmle.EffectModel(*COLUMNS, modifiers=["w", "v"], missing="model"),
        grid(w=[0, 1, 3], v=["p", "q"], a=["x", "y"], y=[0, 1, np.nan]),
        effect_line,
    ),
    "mediation": (
        tmle.Mediation(*COLUMNS, mediators=["m"]),
        grid(w=[0, 1], a=[0, 1], m=["p", "q", "r"], y=[0, 1]),
        natural_effects,
    ),
    "LATE": (
        tmle.LATE(*COLUMNS, instrument="z"),
        grid(w=[0, 1], z=[0, 1], a=[0, 1], y=[-1.0, 4.0], copy=range(4))
        .query("a == z or copy == 0")
        .reset_index(drop=True),
        local_effect,
    ),
    "LATE, one-sided": (
        tmle.LATE(*COLUMNS, instrument="z"),
        grid(w=[0, 1], z=[0, 1], a=[0, 1], y=[0, 1]).query("a <= z").reset_index(drop=True),
        local_effect,
    ),
    "direct": (Direct(*COLUMNS), THREE, means),
    "observed": (Observed(*COLUMNS), THREE, observed),
    "expected": (Expected(*COLUMNS), THREE, expected),
    "direct, missing": (Direct(*COLUMNS, True), GAPS, means),
    "observed, missing": (Observed(*COLUMNS, True), GAPS, observed),
    "expected, missing": (Expected(*COLUMNS, True), GAPS, expected),
}


@pytest.mark.parametrize(("estimand", "support", "truth"), CASES.values(), ids=CASES)
def test_contract(estimand, support, truth):
    tmle.check_estimand(estimand, support, truth=truth)


def test_an_incremental_effect_meets_the_contract_if_its_propensity_is_right():
    estimand = tmle.Incremental(*COLUMNS, odds=[0.5, 3])
    tmle.check_estimand(estimand, TWO, truth=incremental, robust_to=["outcome"])


@pytest.mark.parametrize("y", [[0, 1], [0, 1, np.nan]])
def test_the_overlap_effect_meets_the_contract_if_its_propensity_is_right(y):
    estimand, support = tmle.ATO(*COLUMNS, missing="model"), grid(w=[0, 1, 2], a=[0, 1], y=y)
    tmle.check_estimand(estimand, support, truth=overlap_effect, robust_to=["outcome", "observed"])


def test_an_estimand_that_needs_iterating_meets_the_contract():
    tmle.check_estimand(SquaredRegression(), THREE, robust_to=[])


def test_iterated_targeting_solves_a_moving_score():
    generator = np.random.default_rng(0)
    w = generator.normal(size=300)
    data = pd.DataFrame({"w": w, "y": 2 * w + generator.normal(size=300)})
    fit = tmle.estimate(SquaredRegression(), data, learners={"outcome": tmle.Known(w + 0.5)})
    targeted = fit.predictions("outcome")[0]
    assert abs(np.mean(2 * targeted * (data.y - targeted))) < 1e-6


def test_an_unsolved_score_warns():
    class Restless(SquaredRegression):
        def clever_covariate(self, block, name):
            return tmle.Clever(np.sign(block.residual("outcome")) * np.sin(1e6 * block["outcome"]))

    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["w", "y"])
    with pytest.warns(UserWarning, match="score unsolved"):
        tmle.estimate(
            Restless(), data, learners="glm", estimator=tmle.TMLE(fluctuation="covariate")
        )


class NoResidual(tmle.Means):
    def influence(self, block, value):
        return block["outcome"] - value


class WrongCovariate(tmle.Means):
    def clever_covariate(self, block, name):
        return tmle.Clever(block["treatment"], where=block.indicator("a"))

    def influence(self, block, value):
        return tmle.Means(*COLUMNS).influence(block, value)


@pytest.mark.parametrize(
    ("estimand", "truth", "message"),
    [
        (NoResidual(*COLUMNS), None, "not the derivative"),
        (WrongCovariate(*COLUMNS), None, "does not solve the score"),
        (tmle.Means(*COLUMNS), observed, "not the parameter"),
        (SquaredRegression(), None, "biased when 'outcome' is wrong"),
    ],
)
def test_the_contract_catches_mistakes(estimand, truth, message):
    with pytest.raises(AssertionError, match=message):
        tmle.check_estimand(estimand, THREE, truth=truth)
