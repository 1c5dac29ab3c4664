"""The bound on unmeasured confounding: against a law with a known confounder, and DoubleML."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import tmle

SHARES = {"outcome_share": 0.04, "treatment_share": 0.07}
COLUMNS = "y", "a", ["w"]


def exact(estimand, law, **options):
    """On a table of every combination, a full-grown tree is the true nuisance."""
    learners = {"outcome": DecisionTreeRegressor(), "treatment": DecisionTreeClassifier()}
    options = {"folds": 1, "bound": 0, "weights": "mass", "estimator": "one_step"} | options
    return tmle.estimate(estimand, law, learners=learners, **options)


def hidden_law(seed):
    values = {"w": [0, 1, 2], "u": [0, 1], "a": [0, 1], "noise": [-1, 1]}
    law = pd.MultiIndex.from_product(values.values(), names=list(values)).to_frame(index=False)
    mass = np.repeat(np.random.default_rng(seed).uniform(0.3, 1, 12), 2)
    return law.assign(mass=mass / mass.sum())


def given(law, values, by):
    totals = law.assign(total=values * law.mass).groupby(by)[["total", "mass"]].transform("sum")
    return totals.total / totals.mass


def weights(law, name, by):
    g, a, p = given(law, law.a, by), law.a, law.mass @ law.a
    tilt = {"ATE": 1, "ATT": g / p, "ATC": (1 - g) / (1 - p)}
    return a / g if name == "Means" else tilt[name] * (a / g - (1 - a) / (1 - g))


@pytest.mark.parametrize("name", ["Means", "ATE", "ATT", "ATC"])
@pytest.mark.parametrize("seed", range(2))
def test_the_bound_holds_and_the_worst_confounder_attains_it(name, seed):
    law = hidden_law(seed)
    long, short = weights(law, name, ["w", "u"]), weights(law, name, ["w"])
    arbitrary = np.repeat(np.random.default_rng([seed, 1]).normal(size=12), 2)
    for effect, end in [(long - short, "high"), (short - long, "low"), (arbitrary, None)]:
        law["y"] = law.w + law.a * law.w + effect + law.noise
        truth = law.mass @ (long * law.y)
        seen, whole = given(law, law.y, ["w", "a"]), given(law, law.y, ["w", "u", "a"])
        shares = {
            "outcome_share": (law.mass @ (whole - seen) ** 2) / (law.mass @ (law.y - seen) ** 2),
            "treatment_share": 1 - (law.mass @ short**2) / (law.mass @ long**2),
        }
        row = exact(getattr(tmle, name)(*COLUMNS), law).sensitivity(**shares).iloc[-1]
        assert row.bound_high - row.bound_low > 0.01
        if end:
            assert row[f"bound_{end}"] == pytest.approx(truth)
        else:
            assert row.bound_low < truth < row.bound_high


@pytest.mark.parametrize("name", ["Means", "ATE", "ATT", "ATC"])
def test_the_scale_s_influence_function_is_its_derivative_at_fixed_nuisances(name):
    # With exact nuisances the derivative through them vanishes, so they may move with the law.
    law = hidden_law(0).assign(y=lambda d: d.w * d.a + d.u + d.noise * (1 + d.a))
    direction = np.random.default_rng(1).normal(size=len(law))
    direction = law.mass * (direction - law.mass @ direction)

    def scale(step):
        moved = law.assign(mass=law.mass + step * direction)
        return exact(getattr(tmle, name)(*COLUMNS), moved).bias_scale()

    slope = (scale(1e-4).value - scale(-1e-4).value) / 2e-4
    np.testing.assert_allclose(direction @ scale(0).influence(), slope, rtol=1e-5)


@pytest.mark.parametrize("name", ["ATE", "ATT"])
def test_against_doubleml(reference, name):
    data = reference("providers_continuous").assign(a=lambda d: 1 * (d.provider == "A"))
    control = sum(data[f"mu_{k}"] * data[f"pi_{k}"] for k in "BCD") / (1 - data.pi_A)
    outcome = tmle.Known(pd.DataFrame({0: control, 1: data.mu_A}))
    learners = {"treatment": tmle.Known(data.pi_A), "outcome": outcome}
    estimand = getattr(tmle, name)("y", "a", ["w1", "w2"])
    fit = tmle.estimate(estimand, data, learners=learners, estimator="one_step", bound=0)
    row = fit.sensitivity(**SHARES).iloc[0]
    wanted = reference("sensitivity_expected").set_index("estimand").loc[name]
    assert fit.bias_scale().value ** 2 == pytest.approx(wanted.sigma2 * wanted.nu2, rel=1e-8)
    assert (row.bound_low, row.bound_high) == pytest.approx((wanted.bound_low, wanted.bound_high))
    assert row.robustness_value == pytest.approx(wanted.robustness_value, abs=1e-5)
    if name == "ATE":  # DoubleML swaps the two standard errors, and divides by n
        quantile = stats.norm.ppf(0.95) * np.sqrt(400 / 399)
        assert row.bound_low - row.ci_low == pytest.approx(quantile * wanted.std_error_high)
        assert row.ci_high - row.bound_high == pytest.approx(quantile * wanted.std_error_low)


@pytest.mark.parametrize(("null", "end"), [(0, "low"), (3, "high")])
def test_robustness_values_are_the_shares_that_reach_the_null(data, supplied, null, end):
    fit = supplied(data, tmle.ATE)
    row = fit.sensitivity(outcome_share=0, treatment_share=0, null=null).iloc[0]
    assert (row.ci_low, row.ci_high) == pytest.approx(fit.interval(0.9))
    for column, share in [("bound", row.robustness_value), ("ci", row.robustness_value_ci)]:
        table = fit.sensitivity(outcome_share=share, treatment_share=share)
        assert table[f"{column}_{end}"].item() == pytest.approx(null, abs=1e-9)
    assert fit.sensitivity(**SHARES, null=fit.value + 0.01).robustness_value_ci.item() == 0


def test_contrasts_clusters_and_blocks_agree(data, supplied, monkeypatch):
    wanted = supplied(data, tmle.ATE).sensitivity(**SHARES).to_numpy()
    monkeypatch.setattr("tmle._data.blocks.BLOCK_CELLS", 100)
    means = supplied(data)
    np.testing.assert_allclose((means[1] - means[0]).sensitivity(**SHARES), wanted)
    copies = pd.concat([data.assign(patient=range(400))] * 3)
    clustered = supplied(copies, tmle.ATE, cluster="patient").sensitivity(**SHARES)
    np.testing.assert_allclose(clustered, wanted, rtol=1e-3)  # Student's quantile


def test_each_subgroup_has_its_own_bound_and_a_contrast_adds_them(data):
    data["sex"] = ["F", "M"] * 200
    fit = tmle.estimate(tmle.ATE(*COLUMNS), data, learners="glm", by="sex", repeats=2)
    apart = pd.concat([fit[sex].sensitivity(**SHARES) for sex in "FM"])
    np.testing.assert_allclose(fit.sensitivity(**SHARES), apart, rtol=2e-3)  # n − 1 differs
    assert (fit["F"] - fit["M"]).bias_scale().value == pytest.approx(fit.bias_scale().value.sum())


def test_hundreds_of_levels_give_the_formula():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.arange(2500) % 250, "y": generator.normal(size=2500), "w": 0})
    learners = {"treatment": tmle.Known(np.full((2500, 250), 1 / 250)), "outcome": tmle.Known(0)}
    fit = tmle.estimate(tmle.Means(*COLUMNS), data, learners=learners, estimator="one_step")
    table = fit.sensitivity(**SHARES)
    wanted = np.sqrt(np.mean(data.y**2) * 250 * 0.04 * 0.07 / 0.93)
    np.testing.assert_allclose(table.bound_high - fit.value, wanted, rtol=1e-4)
    np.testing.assert_allclose(table.iloc[[7]], fit[7].sensitivity(**SHARES), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::tmle.BoundaryWarning")
def test_a_few_huge_weights_do_not_make_an_estimate_look_immune(data, supplied):
    data.loc[data.index[data.a == 1][:3], "p"] = 0.011
    assert np.mean(2 / data.p - data.a / data.p**2) < 0
    with pytest.warns(UserWarning, match="few rows have huge weights"):
        row = supplied(data, estimator="one_step")[1].sensitivity(**SHARES).iloc[0]
    residual = data.y - data.q0 - data.a
    scale = np.sqrt(np.mean(residual**2) * np.mean(1 / data.p))
    assert row.bound_high - row.bound_low == pytest.approx(2 * scale * np.sqrt(0.04 * 0.07 / 0.93))


@dataclass(frozen=True)
class OwnRows(tmle.Means):
    def representer(self, block):
        own = block.indicator("a")
        chance = block["treatment"]
        return tmle.Representer(own / chance, 1 / chance, own * block.residual("outcome"))


def test_a_user_s_estimand_may_take_the_variance_over_its_own_rows(data, supplied):
    fit = supplied(data, OwnRows, estimator="one_step")
    wanted = np.mean(data.a * (data.y - data.q1) ** 2) * np.mean(2 / data.p - data.a / data.p**2)
    assert fit.bias_scale()[1].value ** 2 == pytest.approx(wanted)


def test_what_has_no_bound_is_refused(data, supplied):
    class Halved(tmle.Means):
        def plug_in(self, block):
            return block["outcome"] / 2

    with pytest.raises(NotImplementedError, match="representer is not defined"):
        supplied(data, Halved, estimator="plug_in").sensitivity(**SHARES)
    with pytest.raises(ValueError, match="Write 3% as"):
        supplied(data).sensitivity(outcome_share=3, treatment_share=3)


def test_a_benchmark_gives_the_shares_of_a_measured_covariate():
    law = hidden_law(0).assign(y=lambda d: d.w + d.a + d.u + d.noise)
    long, short = (law.mass @ weights(law, "ATE", by) ** 2 for by in (["w", "u"], ["w"]))
    unexplained = law.mass @ (law.y - given(law, law.y, ["w", "a"])) ** 2
    fit = exact(tmle.ATE("y", "a", ["w", "u"]), law)
    table = fit.benchmark()
    assert table.index.get_level_values("covariate").tolist() == ["w", "u"]
    change = exact(tmle.ATE(*COLUMNS), law).value - fit.value
    assert table.loc["u"].iloc[0].tolist() == pytest.approx(
        [unexplained - 1, long / short - 1, change]
    )


def test_benchmarks_take_groups_and_refuse_what_cannot_be_refitted(data, supplied):
    generator = np.random.default_rng(1)
    data["idle"] = generator.normal(size=400)
    data["y"] = generator.binomial(1, expit(2 * data.w))
    fit = tmle.estimate(tmle.ATE("y", "a", ["w", "idle"]), data, learners="glm")
    table = fit.benchmark({"both": ["w", "idle"], "idle": ["idle"]}).droplevel("parameter")
    assert table.outcome_share["both"] > 0.2
    assert 0 <= table.outcome_share["idle"] < 0.01
    with pytest.raises(ValueError, match="not among the covariates"):
        fit.benchmark(["a"])
    with pytest.raises(ValueError, match="Known"):
        supplied(data.assign(y=data.w)).benchmark()
