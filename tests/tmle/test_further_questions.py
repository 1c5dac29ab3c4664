"""Effect modification, working models, mediation, instruments and overlap weights."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import tmle

COLUMNS = "y", "a", ["w", "group"]
ESTIMANDS = {
    "EffectModel": tmle.EffectModel(*COLUMNS, modifiers=["w", "group"]),
    "LATE": tmle.LATE(*COLUMNS, instrument="z"),
    "Mediation": tmle.Mediation(*COLUMNS, mediators=["m", "kind"]),
    "ATO": tmle.ATO(*COLUMNS),
}


def draw(rows=600, strength=3.0, slope=1.0, seed=0):
    generator = np.random.default_rng(seed)
    w, noise, other = generator.normal(size=(3, rows))
    z = generator.binomial(1, expit(w / 2))
    a = generator.binomial(1, expit(w / 2 + strength * (z - 0.5)))
    data = pd.DataFrame({"w": w, "z": z, "a": a, "m": a / 2 + other})
    data["group"] = generator.choice(["north", "south", "west"], rows)
    data["kind"] = generator.choice(["x", "y"], rows)
    return data.assign(y=w + a * (1 + slope * w) + data.m + noise)


def guesses(data):
    """Predictions that are all a little wrong."""
    w = data.w
    return {
        "outcome": pd.DataFrame({0: 0.8 * w, 1: 1 + 1.5 * w}),
        "propensity": expit(0.4 * w),
        "uptake": pd.DataFrame({0: expit(w / 3 - 1), 1: expit(w / 3 + 1)}),
    }


def supplied(name, data):
    given = guesses(data)
    roles = {"outcome": "outcome", "treatment": "propensity"}
    if name == "LATE":
        roles |= {"instrument": "propensity", "treatment": "uptake"}
    return {role: tmle.Known(given[key]) for role, key in roles.items()}


@pytest.mark.parametrize("name", ["EffectModel", "LATE"])
def test_one_step_matches_doubleml(name, reference):
    data, expected = draw(), reference("doubleml_expected").query("estimand == @name")
    fit = tmle.estimate(ESTIMANDS[name], data, learners=supplied(name, data), estimator="one_step")
    assert np.ravel(fit.value) == pytest.approx(expected.estimate, abs=1e-8)
    # DoubleML divides the variance by n, and not by n − 1.
    assert np.ravel(fit.std_error) * np.sqrt(599 / 600) == pytest.approx(
        expected.std_error, abs=1e-8
    )


def test_weighting_for_the_overlap_effect_is_that_of_li_morgan_and_zaslavsky():
    data = draw()
    weights = np.abs(data.a - guesses(data)["propensity"])
    control, treated = (np.average(data.y, weights=weights * (data.a == a)) for a in (0, 1))
    fit = tmle.estimate(
        ESTIMANDS["ATO"], data, learners=supplied("ATO", data), estimator="weighting"
    )
    assert fit.value == pytest.approx(treated - control)


def test_poor_overlap_points_to_the_overlap_effect_which_does_not_warn():
    data = draw()
    data["a"] = 1 * (data.w + data.m / 4 > 0)
    with pytest.warns(tmle.BoundaryWarning, match="ATO"):
        fit = tmle.estimate(tmle.ATE(*COLUMNS), data, learners="glm")
    assert np.isfinite(tmle.estimate(ESTIMANDS["ATO"], data, reuse=fit).table()).all(axis=None)


@pytest.mark.parametrize("name", ESTIMANDS)
def test_weights_are_copies_and_clusters_undo_them(name):
    data = draw(300).assign(copies=[1, 2, 3] * 100, person=range(300))
    copied = data.loc[data.index.repeat(data.copies)]
    options = {"learners": "glm", "folds": 1, "balancing": False}
    weighted = tmle.estimate(ESTIMANDS[name], data, weights="copies", **options).table()
    clustered = tmle.estimate(ESTIMANDS[name], copied, cluster="person", **options).table()
    columns = ["estimate", "std_error"]
    assert weighted[columns].to_numpy() == pytest.approx(clustered[columns].to_numpy(), abs=1e-4)


def test_they_agree_with_the_average_effect_whose_fits_they_reuse():
    data = draw()
    ate = tmle.estimate(tmle.ATE(*COLUMNS), data, learners="glm")
    constant = tmle.estimate(tmle.EffectModel(*COLUMNS, modifiers=[]), data, reuse=ate)
    parts = tmle.estimate(ESTIMANDS["Mediation"], data, reuse=ate, learners="glm")
    for same in (constant["intercept"], parts["total"], parts["direct"] + parts["indirect"]):
        assert (same.value, same.std_error) == pytest.approx((ate.value, ate.std_error))


def test_a_weak_instrument_warns_and_its_limits_are_the_nulls_not_rejected():
    with pytest.warns(UserWarning, match="is weak: its first-stage F is"):
        fit = tmle.estimate(ESTIMANDS["LATE"], draw(strength=0.7), learners="glm")
    for limit in fit.interval():
        margin = fit["intention to treat"] - limit * fit["first stage"]
        assert abs(margin.value / margin.std_error) == pytest.approx(stats.norm.isf(0.025))
        assert fit.table(null=limit).p_value.item() == pytest.approx(0.05)
    assert (100 * fit).interval() == pytest.approx(100 * np.array(fit.interval()))
    assert fit.interval(0.9999) == (-np.inf, np.inf)
    assert np.isfinite(fit.table(0.9999, inference="wald").ci_high.item())


def test_one_sided_uptake_needs_no_warning():
    data = draw()
    data = data.assign(a=np.where(data.a * data.z, "yes", "no"))
    fit = tmle.estimate(ESTIMANDS["LATE"], data, learners="glm")
    assert fit.predictions("treatment")[0].max() < 1e-6
    assert fit["first stage"].value == pytest.approx(
        (data.a[data.z == 1] == "yes").mean(), abs=0.05
    )


def test_the_plot_shows_the_line_and_each_category():
    fit = tmle.estimate(ESTIMANDS["EffectModel"], draw(), learners="glm")
    x, y = tmle.plot_effects(fit).lines[-1].get_data()
    assert np.diff(y) / np.diff(x) == pytest.approx(fit["w"].value)
    ax = tmle.plot_effects(fit, "group")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["north", "south", "west"]
    points = ax.lines[-1].get_ydata()
    assert points[1:] - points[0] == pytest.approx(fit[["group=south", "group=west"]].value)


def test_a_working_model_is_weighted_least_squares_on_the_means():
    data = draw()
    means = tmle.estimate(tmle.Means("y", "group", ["w"]), data, learners="glm")
    design = pd.DataFrame({"x": [5.0, 1, 2]}, ["west", "north", "south"])
    fit = tmle.working_model(means, design, weights=[1, 2, 3])
    x, h = np.array([[1, 1], [1, 2], [1, 5]]), np.diag([1, 2, 3])
    slopes = np.linalg.solve(x.T @ h @ x, x.T @ h)
    assert list(fit) == ["intercept", "x"]
    assert fit.value.to_numpy() == pytest.approx(slopes @ means.value)
    assert fit.covariance().to_numpy() == pytest.approx(
        slopes @ means.covariance().to_numpy() @ slopes.T
    )
    assert tmle.working_model(means, np.eye(3)).value.tolist() == pytest.approx(
        means.value.tolist()
    )


def test_conditional_effects_find_a_slope_and_none_where_there_is_none():
    def learned(**design):
        fit = tmle.estimate(tmle.ATE("y", "a", ["w"]), draw(**design), learners="interactions")
        return tmle.conditional_effects(fit, "glm")

    sloped = learned(rows=2000)
    assert sloped.predict(pd.DataFrame({"w": [-1, 1]})) == pytest.approx([0.5, 2.5], abs=0.25)
    assert sloped.p_value < 1e-6
    statistics = [learned(rows=300, slope=0, seed=seed).statistic for seed in range(25)]
    assert abs(np.mean(statistics)) < 0.6
    assert 0.6 < np.std(statistics) < 1.4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: tmle.EffectModel(*COLUMNS, modifiers=["a"]), "its own effect"),
        (lambda d: tmle.estimate(ESTIMANDS["EffectModel"], d.assign(w=2.0)), "'w' is constant"),
        (lambda d: tmle.estimate(ESTIMANDS["EffectModel"], d.assign(w=d.w.shift())), "1 missing"),
        (lambda d: tmle.estimate(tmle.EffectModel(*COLUMNS, modifiers=["ww"]), d), "Did you mean"),
        (lambda d: tmle.Mediation(*COLUMNS, mediators=["w"]), "leave them out of the covariates"),
        (lambda d: tmle.estimate(ESTIMANDS["Mediation"], d.assign(y=d.y.shift())), "tmle.pool"),
        (lambda d: tmle.estimate(ESTIMANDS["LATE"], d.assign(a=d.a.shift())), "'a' has 1 missing"),
        (lambda d: tmle.estimate(ESTIMANDS["LATE"], d.assign(z=d.m)), "two levels"),
        (lambda d: tmle.conditional_effects(quick(tmle.ATT, d)), "fit of an ATE"),
        (lambda d: tmle.plot_effects(quick(tmle.ATE, d)), "fit of an EffectModel"),
        (lambda d: tmle.working_model(quick(tmle.Means, d), {"x": [1]}), "a row for each"),
        (lambda d: tmle.working_model(quick(tmle.Means, d), {"x": [1, 2], "u": [2, 4]}), "'u' is"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(draw(100))


def quick(kind, data):
    return tmle.estimate(kind("y", "a", ["w"]), data, learners="glm")
