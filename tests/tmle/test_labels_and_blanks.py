"""Results name their arms, rows meet the right labels, and a blank is never guessed in silence."""

import numpy as np
import pandas as pd
import pytest

import tmle

QUICK = {"learners": "glm", "folds": 1, "balancing": False}
COLUMNS = "y", "arm", ["w"]
LATE = tmle.LATE(*COLUMNS, instrument="letter")
MEDIATION = tmle.Mediation(*COLUMNS, mediators=["m", "kind"])
LINE = tmle.EffectModel(*COLUMNS, modifiers=["kind"])


@pytest.fixture(scope="module")
def data():
    """The drug raises the outcome by 2, and each unit of the dose raises it by 1."""
    generator = np.random.default_rng(0)
    w, m, noise = generator.normal(size=(3, 400))
    z = generator.binomial(1, 0.5, 400)
    a = generator.binomial(1, 0.1 + 0.8 * z)
    data = pd.DataFrame({"w": w, "m": m, "a": a, "dose": generator.integers(0, 3, 400)})
    data["arm"] = np.where(a, "drug", "placebo")
    data["letter"] = np.where(z, "sent", "none")
    data["kind"] = generator.choice(["x", "y"], 400)
    return data.assign(y=w + 2 * a + data.dose + noise / 4)


@pytest.mark.parametrize(
    ("estimand", "key"), [(LATE, "LATE"), (MEDIATION, "direct"), (LINE, "intercept")]
)
def test_a_result_names_its_arms_and_keeps_its_keys(data, estimand, key):
    fit = tmle.estimate(estimand, data, **QUICK)
    assert fit.table().loc[key, "estimate"] == pytest.approx(-2, abs=0.3)
    pooled = tmle.pool([fit, tmle.estimate(estimand, data.assign(y=data.y + data.m), **QUICK)])
    for shown in (repr(fit), fit._repr_html_(), str(fit.table()), repr(fit[key]), repr(pooled)):
        assert "placebo vs drug" in shown
    assert "placebo vs drug" not in repr(-fit)


def test_the_other_results_name_their_arms(data):
    effect = tmle.ATE(*COLUMNS)
    assert "placebo vs drug" in repr(tmle.estimate(effect, data, by="kind", **QUICK))
    assert "placebo vs drug" in repr(tmle.estimate(tmle.ATO(*COLUMNS), data, by="kind", **QUICK))
    nudged = tmle.estimate(tmle.Incremental(*COLUMNS, odds=[2]), data, **QUICK)
    assert "odds of placebo vs drug" in repr(nudged)
    late = tmle.estimate(LATE, data, **QUICK)
    assert "sent vs none" in repr(late["intention to treat"])
    assert "share on placebo, sent vs none" in repr(late["first stage"])
    average = tmle.estimate(effect, data, **QUICK | {"folds": 2})
    assert repr(average).count("placebo vs drug") == 1
    assert "placebo vs drug" in repr(tmle.conditional_effects(average, "glm"))
    assert "placebo vs drug" in tmle.plot_effects(tmle.estimate(LINE, data, **QUICK)).get_ylabel()


def test_zero_and_one_are_named_only_if_reversed(data):
    line = tmle.EffectModel("y", "a", ["w"], modifiers=[])
    assert tmle.estimate(line, data, **QUICK).table().columns.name is None
    backwards = data.assign(a=pd.Categorical(data.a, [1, 0]))
    assert "0 vs 1" in repr(tmle.estimate(line, backwards, **QUICK))


@pytest.fixture(scope="module")
def descending(data):
    doses = data.assign(dose=pd.Categorical(data.dose, [2, 1, 0]))
    return tmle.estimate(tmle.Means("y", "dose", ["w", "a"]), doses, **QUICK)


@pytest.mark.parametrize(
    "design",
    [
        pd.DataFrame({"dose": [2, 1, 0]}),
        pd.DataFrame({"dose": [0, 1, 2]}),
        pd.DataFrame({"dose": [11, 10, 12]}, index=[1, 0, 2]),
        pd.DataFrame({"dose": [10, 11, 12]}, index=[0, 1, 2]),
        {"dose": [12, 11, 10]},
        np.array([[12], [11], [10]]),
    ],
)
def test_a_design_meets_the_right_levels(descending, design):
    assert tmle.working_model(descending, design).value.iloc[1] == pytest.approx(1, abs=0.1)


def test_weights_without_an_index_follow_the_fits_order(descending):
    mean = tmle.working_model(descending, pd.DataFrame(index=[0, 1, 2]), weights=[1, 0, 0])
    assert mean.value == pytest.approx(descending[2].value)


def test_a_default_index_that_could_mean_either_order_is_refused(descending):
    with pytest.raises(ValueError, match="either order"):
        tmle.working_model(descending, pd.DataFrame({"mg": [20, 10, 0]}))
    with pytest.raises(ValueError, match="`weights` has the default index"):
        tmle.working_model(descending, {"mg": [20, 10, 0]}, weights=pd.Series([1, 5, 3]))


def test_labels_in_another_order_than_the_fits_are_warned_of(descending):
    fit = tmle.joint({10 * dose: descending[dose] for dose in descending})
    with pytest.warns(UserWarning, match="has those labels in another order"):
        tmle.working_model(fit, pd.DataFrame({"mg": [0, 10, 20]}))


def test_a_rule_that_sorts_its_rows_is_matched_by_label(data):
    def mean(rule):
        policy = tmle.PolicyMean("y", "a", ["w"], policy=rule)
        return tmle.estimate(policy, data.sample(frac=1, random_state=0), **QUICK).value

    expected = mean(lambda history: 1 * (history.w > 0))
    assert mean(lambda history: 1 * (history.w.sort_index() > 0)) == expected
    assert mean(lambda history: pd.Series(np.where(history.w > 0, 1, 0))) == expected


def blanked(data, column, blank=np.nan):
    return data.assign(**{column: data[column].mask(data.index % 5 < 2, blank)})


def lowered(dose, history):
    return dose.clip(upper=1)


REGIMES = tmle.Regimes("y", ["a", "kind"], [["w"], []], regimes={"plan": [1, "x"]})


@pytest.mark.parametrize(
    ("estimand", "column", "blank", "message"),
    [
        (MEDIATION, "m", np.nan, "Mediator 'm' is blank in 160 rows.*tmle.pool"),
        (MEDIATION, "kind", None, "Mediator 'kind' is blank in 160 rows"),
        (MEDIATION, "kind", " ", "Mediator 'kind' is blank in 160 rows"),
        (LATE, "letter", None, "'letter' has 160 missing"),
        (LINE, "kind", None, "'kind' has 160 missing"),
        (REGIMES, "kind", None, "'kind' has 160 missing"),
        (
            tmle.ModifiedPolicy("y", ["dose"], [["w"]], policies={"low": lowered}),
            "dose",
            np.nan,
            "'dose' has 160 missing",
        ),
    ],
)
def test_a_blank_in_the_question_itself_is_refused(data, estimand, column, blank, message):
    with pytest.raises(ValueError, match=message):
        tmle.estimate(estimand, blanked(data, column, blank), **QUICK)


@pytest.mark.parametrize(
    ("estimand", "column", "blank", "message"),
    [
        (LINE, "kind", "", "Modifier 'kind' is empty text in 160 rows"),
        (REGIMES, "kind", "", "Treatment 'kind' is empty text in 160 rows"),
        (
            tmle.ModifiedPolicy("y", ["m", "dose"], [["w"], []], policies={"low": [None, lowered]}),
            "m",
            np.nan,
            "Dose 'm' is blank in 160 rows",
        ),
    ],
)
def test_a_blank_that_may_be_meant_is_warned_of(data, estimand, column, blank, message):
    with pytest.warns(UserWarning, match=message):
        tmle.estimate(estimand, blanked(data, column, blank), **QUICK)


def test_a_mediator_may_be_blank_outside_the_subpopulation(data):
    weighted = data.assign(weight=1 * (data.index % 5 >= 2))
    expected = tmle.estimate(MEDIATION, weighted, weights="weight", **QUICK)
    found = tmle.estimate(MEDIATION, blanked(weighted, "m"), weights="weight", **QUICK)
    np.testing.assert_allclose(found.table(), expected.table(), 1e-6)
