"""Each diagnostic against a longhand calculation, from the fit's own predictions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import standardization
import tmle
from benchmarks import follow_up, overlap_designs
from tmle._estimands.follow_up_data import GRID_TIME

pytestmark = pytest.mark.filterwarnings("ignore::tmle.BoundaryWarning")
COLUMNS = "y", "a", ["w"]


@dataclass(frozen=True)
class Untreated(tmle.Estimand):
    """E[Y(0) | A = 1]. Its clever covariate lacks a constant factor, and it reads Y itself."""

    outcome: str = "y"

    def prepare(self, data):
        return data.assign(untreated=1 - data.a)

    def nuisances(self):
        outcome = tmle.Regression("y", ["w"], where="untreated")
        return {"treatment": tmle.Propensity("a", ["w"]), "outcome": outcome}

    def clever_covariate(self, block, name):
        return tmle.Clever(block["treatment"][:, [1]] / block["treatment"][:, [0]])

    def plug_in(self, block):
        return block.column("a") / block.share("a")[0, 1] * block["outcome"]

    def influence(self, block, value):
        weights = self.clever_covariate(block, "outcome").values * block.column("untreated")
        residuals = weights * (block.column("y") - block["outcome"])
        deviations = block.column("a") * (block["outcome"] - value)
        return (residuals + deviations) / block.share("a")[0, 1]


@dataclass(frozen=True)
class SignedEffect(tmle.Estimand):
    """The ATE with the textbook's one clever covariate, of both signs."""

    outcome: str = "y"
    covariates: tuple = ("w",)

    def prepare(self, data):
        return data.assign(one=1, zero=0)

    def nuisances(self):
        views = {"treated": {"a": "one"}, "control": {"a": "zero"}}
        outcome = tmle.Regression("y", ["a", *self.covariates], views=views)
        return {"treatment": tmle.Propensity("a", self.covariates), "outcome": outcome}

    def clever_covariate(self, block, name):
        signed = [-1, 1] / block["treatment"]
        views = {"control": signed[:, [0]], "treated": signed[:, [1]]}
        return tmle.Clever(block.own(signed, "a"), views=views)

    def plug_in(self, block):
        return block["outcome", "treated"] - block["outcome", "control"]

    def influence(self, block, value):
        weighted = self.clever_covariate(block, "outcome").values * block.residual("outcome")
        return weighted + self.plug_in(block) - value


def summary(weights):
    weights = weights[weights > 0]
    return [len(weights), weights.sum() ** 2 / (weights**2).sum(), weights.max() / weights.sum()]


def check_arm(fit, label, values, weights, population, survey):
    np.testing.assert_allclose(fit.overlap().loc[label].iloc[:3], summary(survey * weights))
    goal = np.average(values, weights=survey * population)
    means = [np.average(values, weights=survey * each) for each in (weights > 0, weights)]
    std_dev = np.sqrt(np.cov(values, aweights=survey, ddof=0))
    found = fit.balance().loc[values.name, label][["before", "after"]]
    np.testing.assert_allclose(found, (means - goal) / std_dev, atol=1e-9)


# Given the treatment and the propensity: a control's weight, a treated row's, and the population.
LONGHAND = {
    "ATE": (tmle.ATE(*COLUMNS), lambda a, g: (1 / (1 - g), 1 / g, 1 + 0 * g)),
    "ATT": (tmle.ATT(*COLUMNS), lambda a, g: (g / (1 - g), 1, a)),
    "ATC": (tmle.ATC(*COLUMNS), lambda a, g: (1, (1 - g) / g, 1 - a)),
    "ATO": (tmle.ATO(*COLUMNS), lambda a, g: (g, 1 - g, (a - g) ** 2)),
    "the user's ATE": (SignedEffect(), lambda a, g: (1 / (1 - g), 1 / g, 1 + 0 * g)),
}


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(("estimand", "longhand"), LONGHAND.values(), ids=LONGHAND)
def test_two_arms(data, estimand, longhand, is_weighted):
    survey = data["survey"] = 1.0 + is_weighted * (data.index % 3)
    fit = tmle.estimate(estimand, data, learners="glm", weights="survey")
    control, treated, population = longhand(data.a, fit.predictions("treatment")[1])
    arms = (1 - data.a) * control, data.a * treated
    for level, weights in enumerate(arms):
        check_arm(fit, level, data.w, weights, population, survey)
    np.testing.assert_allclose(fit.positivity().effective_n, fit.overlap().effective_n)

    means = [np.average(data.w, weights=survey * weights) for weights in arms]
    variances = [np.cov(data.w, aweights=survey * (data.a == a), ddof=0) for a in (0, 1)]
    difference = (means[1] - means[0]) / np.sqrt(np.mean(variances))
    np.testing.assert_allclose(fit.balance().difference, difference)


def test_a_missing_outcome(data):
    seen = np.random.default_rng(1).random(400) < expit(1 - data.w)
    effect = tmle.ATE(*COLUMNS, missing="model")
    fit = tmle.estimate(effect, data.assign(y=data.y.where(seen)), learners="glm")
    for a in (0, 1):
        chance = fit.predictions("treatment")[a] * fit.predictions("observed")[a]
        check_arm(fit, a, data.w, seen * (data.a == a) / chance, 1, np.ones(400))


def test_an_estimand_of_the_users_own(data):
    fit = tmle.estimate(Untreated(), data, learners="glm")
    g = fit.predictions("treatment")[1]
    check_arm(fit, "Untreated", data.w, (1 - data.a) * g / (1 - g), data.a, np.ones(400))
    beyond = g[data.a == 1] > g[data.a == 0].max()
    assert fit.overlap().share_unreached.item() == pytest.approx(beyond.mean())
    assert beyond.any()


def test_regimes_have_the_weights_of_all_visits():
    question = overlap_designs.few_followers(0, visits=3)
    data, fit = question.data, tmle.estimate(question.estimand, question.data, learners="glm")
    steps = [data[f"a{v}"] / fit.predictions(f"treatment:always:{v + 1}")[1] for v in range(3)]
    cumulative = np.cumprod(steps, axis=0)
    for visit, population in enumerate([1, *cumulative[:2]]):
        check_arm(fit, "always", data[f"marker{visit}"], cumulative[-1], population, np.ones(1000))
    assert fit.positivity().effective_n.tolist() == pytest.approx([0, summary(cumulative[-1])[1]])
    assert fit.positivity("treatment:always:3").effective_n.min() > 200
    (legend,) = fit.plot_overlap().get_legend().get_texts()
    assert f"{np.count_nonzero(cumulative[-1])} rows" in legend.get_text()


def test_a_death_keeps_the_weight_of_its_visit():
    question = overlap_designs.few_followers(0, visits=2)
    died = 1 * (question.data.marker1 > 1)
    data = question.data.assign(died=died, y=np.maximum(died, question.data.y > 0))
    plan = {"regimes": {"always": [1, 1]}, "events": ["died", "y"]}
    regime = tmle.Regimes("y", ["a0", "a1"], [["marker0"], ["marker1"]], **plan)
    fit = tmle.estimate(regime, data, learners="glm")
    first, second = (
        data[f"a{v}"] / fit.predictions(f"treatment:always:{v + 1}")[1] for v in (0, 1)
    )
    np.testing.assert_allclose(
        fit.overlap().iloc[0, :3], summary(first * second.mask(died == 1, 1))
    )


def test_censoring_is_in_the_weights():
    data = follow_up.follow_up(800, 0)
    risks = tmle.CumulativeIncidence(**follow_up.COLUMNS, times=[3])
    fit = tmle.estimate(risks, data, learners="glm", event=1)
    ends = fit.gather(lambda block: {"t": block.codes(GRID_TIME)}, {"t": "rows"})["t"]
    hazards = fit.predictions("censoring").to_numpy()
    staying = np.array([np.prod(1 - row[:end]) for row, end in zip(hazards, ends, strict=True)])
    is_known = (data.status > 0) | (data.time >= 3)
    for a in (0, 1):
        weights = is_known / staying * (data.a == a) / fit.predictions("treatment")[a]
        np.testing.assert_allclose(fit.overlap().loc[a].iloc[:3], summary(weights))


@pytest.mark.parametrize("is_wide", [False, True])
def test_providers_have_a_row_each(is_wide, monkeypatch):
    monkeypatch.setattr("tmle._data.study.WIDE_LEVELS", 1 if is_wide else 200)
    data, _ = standardization.simulate_providers(providers=6, patients=900)
    columns = {"outcome": "outcome", "provider": "provider", "covariates": ["age", "severity"]}
    direct = standardization.direct(data, **columns, learners="glm")
    shown = ["n", "effective_n"]
    np.testing.assert_allclose(direct.fit.overlap()[shown], direct.table()[shown], rtol=1e-4)
    indirect = standardization.indirect(data, **columns, learners="glm").fit
    longhand = [summary(column) for _, column in indirect.predictions("provider").items()]
    np.testing.assert_allclose(indirect.overlap().iloc[:, :3], longhand, rtol=1e-4)


def test_a_sample_of_the_population_serves_for_very_many_rows(monkeypatch):
    question = overlap_designs.linear(0)
    whole = tmle.estimate(question.estimand, question.data, learners="glm")
    monkeypatch.setattr("tmle._weights.reading._MOST_CELLS", 0)
    monkeypatch.setattr("tmle._weights.reading._FEWEST_ROWS", 750)
    sampled = tmle.estimate(question.estimand, question.data, learners="glm")
    np.testing.assert_allclose(sampled.overlap(), whole.overlap(), atol=0.03)
    assert sampled.std_error == pytest.approx(whole.std_error, rel=0.15)
    assert sampled.std_error != whole.std_error


def test_a_small_arm_is_plotted_on_its_own_scale(data):
    data = pd.concat([data[data.a == 0]] * 20 + [data[data.a == 1][:30]], ignore_index=True)
    fit = tmle.estimate(tmle.ATT(*COLUMNS), data, learners="glm")
    control, treated, weighted_control, _ = (
        p.get_data().values for p in fit.plot_overlap().patches
    )
    np.testing.assert_allclose([control.sum(), treated.sum(), weighted_control.sum()], 1)
    assert np.abs(weighted_control - treated).sum() < np.abs(control - treated).sum()


def test_subgroups_have_a_part_each(data):
    fit = tmle.estimate(tmle.ATT(*COLUMNS), data.assign(g=data.index % 2), learners="glm", by="g")
    pd.testing.assert_frame_equal(fit.overlap().loc[1], fit[1].overlap())


def test_a_constant_covariate_is_balanced_under_survey_weights():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.random((300, 3)), columns=["w", "y", "survey"])
    data = data.assign(a=np.arange(300) % 2, same=1.1)
    effect = tmle.ATE("y", "a", ["w", "same"])
    table = tmle.estimate(effect, data, learners="glm", weights="survey").balance()
    assert not table.loc["same"].to_numpy().any()
