"""An option means the same in any container, and none is overruled in silence."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import tmle
from superlearn import SuperLearnerRegressor

ATE = tmle.ATE("y", "a", ["w"])
FORMS = [tuple, set, iter, np.array, pd.Index, lambda names: dict.fromkeys(names).keys()]


def test_learners_in_any_container_keep_the_safeguard_for_few_cases():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(150, 6)), columns=list("uvwxzy"))
    data["a"] = 1 * (data.index < 20)
    effect = tmle.ATE("y", "a", list("uvwxz"))
    names = ["glm", "splines"]
    listed = tmle.estimate(effect, data, learners=names, folds=3, short_stacking=True)
    assert "mean" in listed.learners().loc["treatment", 0].index
    by_nuisance = {"treatment": tuple(names), "outcome": iter(names)}
    for learners in [by_nuisance, *(form(names) for form in FORMS)]:
        assert (
            tmle.estimate(effect, data, learners=learners, folds=3, short_stacking=True).value
            == listed.value
        )


@pytest.mark.parametrize(
    ("learners", "names"),
    [
        (("mine", LinearRegression()), ["mine"]),
        (("glm", LinearRegression()), ["glm"]),
        (("mine", "glm"), ["mine"]),
        (("mean", ("mine", LinearRegression())), ["mean", "mine"]),
        (("fast", "splines"), ["mean", "glm", "interactions", "quick_xgboost", "splines"]),
        (np.array(["mean", "glm"]), ["mean", "glm"]),
    ],
)
def test_a_pair_is_told_from_two_learners(data, learners, names):
    model = SuperLearnerRegressor(learners, cv=2, random_state=0).fit(data[["w"]], data.y)
    assert list(model.weights_.index) == names


@pytest.mark.parametrize("form", [tuple, iter, pd.Series])
def test_covariates_and_subgroups_in_any_container(data, form):
    data = data.assign(site=data.index % 2, late=data.index >= 200)
    listed, other = (
        tmle.estimate(
            tmle.ATE("y", "a", each(["w"])),
            data,
            by=each(["site", "late"]),
            learners="glm",
            folds=2,
        ).table()
        for each in (list, form)
    )
    pd.testing.assert_frame_equal(listed, other)


@pytest.mark.parametrize(
    ("earlier", "asked"),
    [
        ({"folds": 10}, {"folds": 5}),
        ({"folds": 3, "by": "site"}, {"folds": 5, "by": "site"}),
        ({"repeats": 2}, {"repeats": 1}),
        ({"short_stacking": True}, {"short_stacking": False}),
        ({}, {"random_state": 1}),
        ({"random_state": 1}, {"random_state": 0}),
    ],
)
def test_reuse_says_which_option_it_overrules(data, earlier, asked):
    data = data.assign(site=data.index % 2)
    fit = tmle.estimate(ATE, data, learners="glm", **earlier)
    with pytest.warns(UserWarning, match=f"{next(iter(asked))}=.* has no effect") as caught:
        again = tmle.estimate(ATE, data, reuse=fit, **asked)
    assert len(caught) == 1
    assert np.array_equal(again.value, fit.value)
    # There is no warning if the option is left out, or is the earlier fit's own.
    tmle.estimate(ATE, data, reuse=fit, by=earlier.get("by"))
    tmle.estimate(ATE, data, reuse=fit, **earlier)


@pytest.mark.parametrize(
    "options",
    [
        {"balancing": True, "textbook": True},
        {"balancing": True, "estimator": "plug_in"},
        {"short_stacking": True, "folds": 1},
    ],
)
def test_an_option_that_another_turns_off_is_warned_of(data, options):
    with pytest.warns(UserWarning, match=f"{next(iter(options))}=True has no effect"):
        tmle.estimate(ATE, data, learners="glm", **options)


def test_the_textbook_form_of_a_fit_gives_no_such_warning(data):
    fit = tmle.estimate(ATE, data, learners="glm", balancing=True, random_state=3)
    assert np.array_equal(fit.textbook().folds, fit.folds)


@pytest.mark.parametrize("option", [{"balancing": True}, {"outcome_type": "rate"}])
def test_options_that_do_not_apply_to_hazards_are_warned_of(data, option):
    risks = tmle.CumulativeIncidence("died", "y", "a", ["w"], times=[5])
    with pytest.warns(UserWarning, match=f"{next(iter(option))}=.* has no effect"):
        tmle.estimate(risks, data.assign(died=1), learners="glm", folds=2, **option)


def test_a_tuple_of_the_mean_alone_is_not_undersmoothed(data):
    data = data.assign(w=pd.qcut(data.w, 4).astype(str))
    crude = data.groupby("a").y.mean().diff()[1]
    assert tmle.estimate(ATE, data, learners=("mean",)).value == pytest.approx(crude, abs=0.02)


def test_fold_labels_in_another_order_than_the_rows_are_told_of():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"w": generator.normal(size=200), "a": generator.integers(2, size=200)})
    data["y"] = data.w + generator.normal(size=200)
    with pytest.warns(UserWarning, match="index in another order, but is matched by position"):
        tmle.estimate(ATE, data, learners="glm", folds=pd.Series(data.index % 2)[::-1])
