"""What a user's estimand can say, and what its author is told of mistakes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import tmle


def grid(**values):
    return pd.MultiIndex.from_product(values.values(), names=list(values)).to_frame(index=False)


@dataclass(frozen=True)
class DoubledOdds(tmle.Estimand):
    """E[Y] with the odds of treatment doubled. Its influence function has a term in A − g."""

    kind: type = tmle.Propensity
    targeted: bool = True
    outcome: str = "y"

    def nuisances(self):
        return {
            "treatment": self.kind("a", ["w"], targeted=self.targeted),
            "outcome": tmle.Regression("y", ["a", "w"], varying="a"),
        }

    def tilt(self, block):
        return np.array([[1, 2]]) / (1 + block["treatment"][:, [-1]])

    def clever_covariate(self, block, name):
        if name == "outcome":
            return tmle.Clever(self.tilt(block), where=block.indicator("a"))
        return tmle.Clever(np.diff(block["outcome"]) * self.tilt(block).prod(axis=1, keepdims=True))

    def plug_in(self, block):
        g = block["treatment"][:, [-1]]
        return (self.tilt(block) * np.hstack([1 - g, g]) * block["outcome"]).sum(1, keepdims=True)

    def influence(self, block, value):
        of_outcome = self.clever_covariate(block, "outcome").observed * block.residual("outcome")
        of_treatment = self.clever_covariate(block, "treatment").values
        of_treatment = of_treatment * block.residual("treatment")[:, [-1]]
        return of_outcome.sum(1, keepdims=True) + of_treatment + self.plug_in(block) - value


@pytest.mark.parametrize("kind", [tmle.Propensity, tmle.Probability])
def test_a_propensity_can_be_targeted(kind):
    support = grid(w=[0, 1], a=[0, 1], y=[0.0, 1.0, 5.0])
    tmle.check_estimand(DoubledOdds(kind), support, robust_to=["outcome"])


def test_an_unsolved_influence_function_warns_and_fails_the_check(data):
    data["y"] += 4 * data.a
    learners = {"treatment": tmle.Known(expit(data.w + 0.6)), "outcome": "glm"}
    with pytest.warns(UserWarning, match="influence function unsolved"):
        unsolved = tmle.estimate(DoubledOdds(targeted=False), data, learners=learners)
    left = unsolved.influence().mean().item() / unsolved.table(inference="wald").std_error.item()
    assert unsolved.mean_influence.item() == pytest.approx(left)
    assert f"{abs(left):.2f} standard errors" in repr(unsolved)
    solved = tmle.estimate(DoubledOdds(), data, learners=learners)
    assert abs(solved.mean_influence.item()) < 1e-6
    truth = np.mean(5 + data.w + 5 * expit(data.w + np.log(2)))
    assert abs(solved.value - truth) < 2 * solved.std_error
    with pytest.raises(AssertionError, match="whole influence function"):
        tmle.check_estimand(DoubledOdds(targeted=False), grid(w=[0, 1], a=[0, 1], y=[0, 1]))


@dataclass(frozen=True)
class SurvivesTwice(tmle.Estimand):
    """E[(1 − λ₁)(1 − λ₂)], by targeting hazards: the first one's covariate reads the second."""

    outcome: str = "second"

    def prepare(self, data):
        return data.assign(alive=1 - data["first"])

    def nuisances(self):
        return {
            "first": tmle.Regression("first", ["w"]),
            "second": tmle.Regression("second", ["w"], where="alive"),
        }

    def clever_covariate(self, block, name):
        return tmle.Clever(block["second"] - 1 if name == "first" else -1.0)

    def plug_in(self, block):
        return (1 - block["first"]) * (1 - block["second"])

    def influence(self, block, value):
        terms = [
            self.clever_covariate(block, n).values * block.residual(n) for n in self.nuisances()
        ]
        return sum(terms) + self.plug_in(block) - value


class SurvivesByHazard(SurvivesTwice):
    def prepare(self, data):
        return data.assign(time=2 - data["first"], ended=data["first"] | (data.second > 0))

    def nuisances(self):
        return {"hazard": tmle.Hazard("ended", ["w"], time="time", targeted=True)}

    def clever_covariate(self, block, name):
        return tmle.Clever(np.hstack([block["hazard"][:, [1]] - 1, -np.ones((len(block.rows), 1))]))

    def plug_in(self, block):
        return (1 - block["hazard"]).prod(axis=1, keepdims=True)

    def influence(self, block, value):
        terms = self.clever_covariate(block, "hazard").values * block.residual("hazard")
        return terms.sum(axis=1, keepdims=True) + self.plug_in(block) - value


@pytest.mark.parametrize("estimand", [SurvivesTwice(), SurvivesByHazard()])
def test_a_clever_covariate_reads_a_later_nuisance_and_0_1_columns_are_binary(estimand, data):
    data = data.assign(first=data.a, second=1 * (data.y > 5))
    fit = tmle.estimate(estimand, data, learners="glm")
    assert fit.value == pytest.approx(np.mean((data.a == 0) & (data.y <= 5)), abs=1e-7)
    raw = fit.predictions(next(iter(estimand.nuisances())), raw=True)
    assert 0 < raw.min(axis=None) < raw.max(axis=None) < 1


@dataclass(frozen=True)
class TwoShifts(tmle.Estimand):
    """Both doses raised by one, up to 2."""

    outcome: str = "y"

    def prepare(self, data):
        return data.assign(new1=np.minimum(data.a1 + 1, 2), new2=np.minimum(data.a2 + 1, 2))

    def nuisances(self):
        one, two = {"a1": "new1"}, {"a2": "new2"}
        return {
            "treatment:1": tmle.DensityRatio(one, ["a1"], views={"new": one}),
            "treatment:2": tmle.DensityRatio(two, ["a1", "a2"], views={"new": two}),
            "outcome:2": tmle.Regression("y", ["a1", "a2"], views={"new": two}),
            "outcome:1": tmle.Regression(
                ("outcome:2", "new"), ["a1"], views={"new": one}, sequential=True
            ),
        }

    def clever_covariate(self, block, name):
        ratio = name.replace("outcome", "treatment")
        before = block["treatment:1"] if name == "outcome:2" else 1
        return tmle.Clever(before * block[ratio], views={"new": before * block[ratio, "new"]})

    def plug_in(self, block):
        return block["outcome:1", "new"]

    def influence(self, block, value):
        names = ["outcome:1", "outcome:2"]
        terms = sum(self.clever_covariate(block, n).values * block.residual(n) for n in names)
        return terms + self.plug_in(block) - value


def test_a_sequential_target_can_be_a_view():
    def truth(data, mass):
        cells = data.assign(mass=mass, total=mass * data.y).groupby(["a1", "a2"]).sum()
        chances, raised = cells.mass.unstack().to_numpy(), [1, 2, 2]
        means = (cells.total / cells.mass).unstack().to_numpy()
        second = (chances * means[:, raised]).sum(axis=1) / chances.sum(axis=1)
        return chances.sum(axis=1) @ second[raised]

    tmle.check_estimand(TwoShifts(), grid(a1=[0, 1, 2], a2=[0, 1, 2], y=[0.0, 3.0]), truth=truth)


def regression(*arguments, **options):
    treatment = {"treatment": tmle.Propensity("a", ["w"])}
    return {"nuisances": lambda: treatment | {"outcome": tmle.Regression(*arguments, **options)}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plug_in": lambda b: b["outcom"]}, "No nuisance is named 'outcom'.*'outcome'"),
        ({"plug_in": lambda b: b["y"]}, "use block.column"),
        ({"plug_in": lambda b: b["outcome", "new"]}, "has no view 'new'"),
        ({"plug_in": lambda b: b["outcome"][:, 1]}, r"a vector needs \[:, None\]"),
        ({"plug_in": lambda b: b["outcome"][:, [1]]}, "`parameters` names 2"),
        ({"plug_in": lambda b: b["outcome"] * b.codes("a")}, r"'outcome': \(400, 2\)"),
        ({"plug_in": lambda b: b["outcome"] * np.nan}, "plug_in gave NaN"),
        ({"influence": lambda b, value: b["outcome"] * np.nan}, "influence gave NaN"),
        ({"clever_covariate": lambda b, name: b["treatment"]}, r"Wrap it: Clever\("),
        ({"clever_covariate": lambda b, name: tmle.Clever(b.weights)}, "for 'outcome' returned"),
        ({"clever_covariate": lambda b, name: tmle.Clever(np.ones((1, 3)))}, "has 3 columns"),
        ({"prepare": lambda data: data[data.w > 0]}, "all its rows"),
        ({"report": lambda parameters: parameters.value}, "must return an Estimate"),
        (regression("y", "w"), "flat list"),
        (regression("y", ["w"], varying="a"), "add that to `on`"),
        (regression("y", ["a"], at={"a": 1}), "substitute 1, but"),
        (regression("y", ["a"], views={"a": "p"}), "views={view"),
        (regression("treatment", ["w"]), "sequential=True"),
        (regression("later", ["w"], sequential=True), "listed before it"),
    ],
)
def test_mistakes_are_told_in_the_author_s_terms(data, changes, message):
    mistaken = type("Mine", (tmle.Means,), {n: staticmethod(f) for n, f in changes.items()})
    with pytest.raises((ValueError, TypeError), match=message):
        tmle.estimate(mistaken("y", "a", ["w"]), data, learners="mean")


def test_a_treatment_may_be_blank_outside_where(data):
    class InTrial(tmle.Means):
        def nuisances(self):
            return {n: replace(x, where="trial") for n, x in super().nuisances().items()}

    data["trial"] = np.arange(400) % 4 > 0
    blanked = data.assign(a=data.a.where(data.trial), y=(data.w + data.a).where(data.trial))
    fit = tmle.estimate(InTrial("y", "a", ["w"]), blanked, learners="glm")
    np.testing.assert_allclose(fit.value, data.w.mean() + np.arange(2), atol=0.01)


def test_a_rate_is_targeted_on_the_log_scale(data):
    generator = np.random.default_rng(1)
    years = generator.uniform(0.1, 3, 400)
    data = data.assign(years=years, y=generator.poisson(years * np.exp(data.w + data.a)) / years)
    options = {"weights": "years", "outcome_type": "rate", "learners": "glm"}
    fit = tmle.estimate(tmle.Means("y", "a", ["w"]), data, **options)
    assert abs(fit.mean_influence).max() < 1e-6
    ratio = fit[1] / fit[0]
    assert abs(ratio.value - np.e) < 3 * ratio.std_error
    factors = fit.gather(lambda b: {"f": b["outcome"] / b.initial("outcome")}, {"f": "rows"})["f"]
    assert np.ptp(factors, axis=0).max() < 1e-9
