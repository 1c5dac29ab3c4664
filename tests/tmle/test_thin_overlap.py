"""The variance of the rows that were never seen, the warning of them, and the sample effect."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import standardization
import tmle
from benchmarks import overlap_designs
from tests.tmle.test_weights import SignedEffect

pytestmark = pytest.mark.filterwarnings("ignore::tmle.BoundaryWarning")
COLUMNS = "y", "a", ["w"]


def wald(estimate):
    return estimate.table(inference="wald").std_error.squeeze()


@pytest.fixture
def gap():
    """Nobody below the 30th percentile is treated. The outcome is linear, with a variance of 1."""
    generator = np.random.default_rng(0)
    w = generator.random(3000)
    g = np.where(w < 0.3, 0.02, 0.5)
    a = generator.binomial(1, g * (w >= 0.3))
    return pd.DataFrame({"w": w, "a": a, "g": g, "y": w + a + generator.normal(size=3000)})


def fitted(estimand, data, **options):
    learners = {"treatment": tmle.Known(data.g), "outcome": "glm"}
    return tmle.estimate(estimand, data, learners=learners, balancing=False, **options)


def test_the_unreached_count_as_one_row(gap):
    fit, share = fitted(tmle.Means(*COLUMNS), gap), np.mean(gap.w < 0.3)
    assert fit.overlap().share_unreached.tolist() == pytest.approx([0, share])
    added = fit[1].std_error ** 2 - wald(fit[1]) ** 2
    assert added == pytest.approx(share**2, rel=0.3)  # σ² has an error of 0.1
    assert fit[0].std_error == pytest.approx(wald(fit[0]), rel=0.01)
    assert wald(fit[1]) == pytest.approx(fit[1].influence().std().item() / np.sqrt(3000))


def test_a_regression_that_bends_is_trusted_less_beyond_the_data(gap):
    curve = 8 * (gap.w - 0.5) ** 2
    curve *= 1 / curve.std()

    def unseen(bent):
        data = gap.assign(y=gap.y + bent * curve)
        known = tmle.Known(pd.DataFrame({a: data.w + a + bent * curve for a in (0, 1)}))
        learners = {"treatment": "splines", "outcome": known}
        fit = tmle.estimate(tmle.Means(*COLUMNS), data, learners=learners)
        return (fit[1].std_error / fit.overlap().share_unreached[1]) ** 2

    assert unseen(1) - unseen(0) == pytest.approx(1, abs=0.3)


def unreached_variance(gap, outcome, predictions):
    """Return the σ² that the treated arm's variance implies for the rows that it never reaches."""
    known = tmle.Known(pd.DataFrame({0: predictions, 1: predictions}))
    learners = {"treatment": "splines", "outcome": known}
    fit = tmle.estimate(tmle.Means(*COLUMNS), gap.assign(y=outcome), learners=learners)
    return (fit[1].std_error / fit.overlap().share_unreached[1]) ** 2


def test_the_other_arm_shows_how_noisy_the_unreached_are(gap):
    noise = (gap.y - gap.w - gap.a) * np.where(gap.w < 0.3, 3, 1)
    assert unreached_variance(gap, 10 * gap.w + noise, 10 * gap.w) == pytest.approx(9, rel=0.3)


def test_an_event_among_the_unreached_has_the_variance_of_its_risk(gap):
    risks = np.where(gap.w < 0.3, 0.5, 0.01)
    events = np.random.default_rng(1).binomial(1, 0.01, len(gap))
    assert unreached_variance(gap, events, risks) > 0.5 * (1 - 0.5)


def test_everything_that_reads_the_error_agrees(gap):
    fit = fitted(tmle.Means(*COLUMNS), gap)
    effect, covariance = fit[1] - fit[0], fit.covariance().to_numpy()
    assert effect.std_error**2 == pytest.approx([-1, 1] @ covariance @ [-1, 1])
    assert np.diff(effect.interval()).item() == pytest.approx(2 * 1.959964 * effect.std_error)
    assert effect.draws().std() == pytest.approx(effect.std_error, rel=0.02)
    assert (3 * effect).std_error == pytest.approx(3 * effect.std_error)
    assert (fit[1] - fit[1]).std_error == 0
    shifted = fitted(tmle.Means(*COLUMNS), gap.assign(y=gap.y + 1e-6))
    assert tmle.pool([fit, shifted])[1].std_error == pytest.approx(fit[1].std_error, rel=1e-4)
    assert pickle.loads(pickle.dumps(effect * 1)).std_error == pytest.approx(effect.std_error)
    repeated = fitted(tmle.Means(*COLUMNS), gap, repeats=3)
    assert repeated[1].std_error == pytest.approx(fit[1].std_error, rel=0.05)


def test_the_textbook_figure_stands_without_cross_fitting(gap):
    fit = fitted(tmle.ATE(*COLUMNS), gap, folds=1)
    assert fit.std_error == wald(fit) == pytest.approx(fit.influence().std().item() / np.sqrt(3000))


def test_wald_limits_of_a_ratio_leave_it_out_too(gap):
    fit = fitted(tmle.Means(*COLUMNS), gap)
    ratio = fit[1].fieller_ratio(fit[0])
    widths = [ratio.table(inference=i).eval("ci_high - ci_low").item() for i in (None, "wald")]
    assert widths[1] == pytest.approx(3.92 * wald(ratio), rel=0.05)
    assert widths[0] == pytest.approx(3.92 * ratio.std_error, rel=0.05)


def test_units_copies_and_subgroups_change_nothing(gap):
    gap = gap.assign(row=range(3000), fold=np.arange(3000) % 5, half=np.arange(3000) // 1500)
    effect = tmle.ATE(*COLUMNS)
    error = fitted(effect, gap, folds=gap.fold).std_error
    rescaled = fitted(effect, gap.assign(y=100 * gap.y + 50), folds=gap.fold)
    assert rescaled.std_error == pytest.approx(100 * error)
    copies = pd.concat([gap] * 3, ignore_index=True)
    copied = fitted(effect, copies, folds=copies.fold, cluster="row")
    assert copied.std_error == pytest.approx(error, rel=1e-3)
    idle = fitted(effect, gap.assign(batch=gap.row // 20), cluster="batch")
    assert idle.std_error == pytest.approx(error, rel=0.1)
    halves = fitted(effect, gap, by="half")
    assert (halves[0] - halves[1]).std_error == pytest.approx(np.hypot(*halves.std_error), rel=1e-3)


def _survival(data):
    data = data.assign(time=np.exp(data.y), y=1)
    return tmle.CumulativeIncidence("y", "time", "a", ["w"], times=[4]), data, lambda f: f[1, 4]


def _missing(data):
    data = data.assign(y=data.y.where(data.a == 1), a=data.index % 2)
    return tmle.Means(*COLUMNS, missing="model"), data, lambda fit: fit[1]


def _mediation(data):
    data = data.assign(m=data.w.sample(frac=1, random_state=0).to_numpy() + data.a / 10)
    return tmle.Mediation(*COLUMNS, mediators=["m"]), data, lambda fit: fit["direct"]


def _instrument(data):
    data = data.assign(took=data.a * (data.index % 5 > 0))
    return (
        tmle.LATE("y", "took", ["w"], instrument="a"),
        data,
        lambda fit: fit["intention to treat"],
    )


def _later_visit(data):
    regime = tmle.Regimes("y", ["first", "a"], [[], ["w"]], regimes={"always": [1, 1]})
    return regime, data.assign(first=1 * (data.index % 4 > 0)), lambda fit: fit


KINDS = {
    "policy": lambda data: (tmle.PolicyMean(*COLUMNS, policy=lambda w: 1), data, lambda fit: fit),
    "the user's own": lambda data: (SignedEffect(), data, lambda fit: fit),
    "survival": _survival,
    "missing outcomes": _missing,
    "mediation": _mediation,
    "instrument": _instrument,
    "a later visit": _later_visit,
}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_every_kind_of_inverse_weight_gets_the_variance_and_the_warning(gap, kind):
    estimand, data, chosen = kind(gap)
    with pytest.warns(tmle.BoundaryWarning, match=r"[23]\d% of the population is unreached"):
        fit = tmle.estimate(estimand, data, learners="glm", balancing=False)
    assert chosen(fit).std_error > 3 * wald(chosen(fit))
    assert fit.overlap().share_unreached.max() == pytest.approx(0.3, abs=0.02)


def test_those_who_are_always_censored_are_unreached(gap):
    lost = np.where(gap.w < 0.3, 0.5 * gap.index / 3000, np.inf)
    event = np.random.default_rng(1).exponential(5, 3000)
    data = gap.assign(a=gap.index % 2, time=np.minimum(event, lost), y=1 * (event < lost))
    risks = tmle.CumulativeIncidence("y", "time", "a", ["w"], times=[0.02, 2])
    with pytest.warns(tmle.BoundaryWarning, match="ask for an earlier one"):
        fit = tmle.estimate(risks, data, learners="glm")
    assert fit[1, 2].std_error > 2 * wald(fit[1, 2])
    assert fit[1, 0.02].std_error < 1.1 * wald(fit[1, 0.02])


@pytest.mark.parametrize(
    ("estimand", "is_flipped", "advice"),
    [
        (tmle.ATE, False, "answer tmle.ATT"),
        (tmle.ATE, True, "answer tmle.ATC"),
        (tmle.ATC, False, "answer tmle.ATO"),
    ],
)
def test_the_warning_names_a_question_that_has_an_answer(gap, estimand, is_flipped, advice):
    data = gap.assign(a=1 - gap.a, g=1 - gap.g) if is_flipped else gap
    with pytest.warns(tmle.BoundaryWarning, match=advice) as caught:
        fit = fitted(estimand(*COLUMNS), data)
    assert caught[0].filename == __file__
    assert (
        f"Warning: {caught[0].message}".split()
        == repr(fit).split()[-len(str(caught[0].message).split()) - 1 :]
    )


@pytest.mark.filterwarnings("error::tmle.BoundaryWarning")
@pytest.mark.parametrize("estimand", [tmle.ATT, tmle.ATO])
def test_the_questions_that_it_names_get_no_warning(gap, estimand):
    fit = tmle.estimate(estimand(*COLUMNS), gap, learners="splines")
    assert fit.std_error < 1.05 * wald(fit)
    assert abs(fit.value - 1) < 3 * fit.std_error


@pytest.mark.filterwarnings("error::tmle.BoundaryWarning")
@pytest.mark.parametrize("estimand", [tmle.ATT, tmle.ATO])
def test_a_great_many_needless_controls_leave_nobody_unreached(estimand):
    generator = np.random.default_rng(0)
    w = np.append(generator.uniform(-9, -5, 20_000), generator.uniform(-1, 1, 400))
    a = np.append(np.zeros(20_000, int), generator.binomial(1, 0.5, 400))
    data = pd.DataFrame({"w": w, "a": a, "y": w + generator.normal(size=len(w))})
    fit = tmle.estimate(estimand(*COLUMNS), data, learners="splines", balancing=False)
    assert fit.overlap().share_unreached[0] < 0.05


def test_one_mean_has_one_error_by_any_name(gap):
    everyone = fitted(tmle.PolicyMean(*COLUMNS, policy=lambda w: 1), gap)
    # The two differ a little, because `Means` also has the other arm's residuals to estimate σ².
    assert (fitted(tmle.Means(*COLUMNS), gap)[1] - everyone).std_error < 1e-3 * everyone.std_error


def test_a_regime_that_few_follow_gets_a_warning():
    question = overlap_designs.few_followers(0, visits=8)
    with pytest.warns(tmle.BoundaryWarning, match="a shorter regime"):
        fit = tmle.estimate(question.estimand, question.data, learners="glm")
    assert fit.overlap().effective_n.item() < 10


def test_a_modifiers_level_with_one_arm_is_not_estimable(data):
    data["kind"] = np.where((data.a == 0) & (data.index < 45), "rare", "common")
    with pytest.warns(tmle.BoundaryWarning, match=r"\['rare'\].*not estimable"):
        fit = tmle.estimate(tmle.EffectModel(*COLUMNS, modifiers=["kind"]), data, learners="glm")
    assert fit["kind=rare"].std_error > 0.8


def test_intervals_cover_where_the_unreached_differ_as_one_person_might(gap):
    covered = []
    for seed in range(60):
        generator = np.random.default_rng(seed)
        data = gap[:600].assign(y=gap.w[:600] + gap.a[:600] + generator.normal(size=600))
        truth = 1 + 0.3 * generator.normal()  # of the effect among the unreached, nothing shows
        fit = fitted(tmle.ATE(*COLUMNS), data)
        covered.append(abs(fit.value - truth) < 1.96 * np.array([fit.std_error, wald(fit)]))
    ours, textbooks = np.mean(covered, axis=0)
    assert ours >= 0.88
    assert textbooks < 0.65


def test_a_propensitys_learners_are_weighed_by_their_likelihood(data):
    options = {"learners": ["mean", "glm"], "folds": data.index % 5, "short_stacking": True}
    fit = tmle.estimate(tmle.ATE(*COLUMNS), data, **options)
    mean, glm = (
        tmle.estimate(fit.estimand, data, **options | {"learners": name})
        .predictions("treatment", raw=True)
        .to_numpy()[data.index, data.a]
        for name in options["learners"]
    )
    shares = np.linspace(0, 1, 2001)[:, None]
    best = shares[np.log(shares * mean + (1 - shares) * glm).sum(axis=1).argmax(), 0]
    assert fit.learners().weight["treatment", 0, "mean"] == pytest.approx(best, abs=1e-3)


def test_the_sample_effect_has_the_residuals_variance_alone(data):
    data["y"] += 3 * data.a * data.w
    everyone = tmle.estimate(tmle.ATE(*COLUMNS), data, learners="interactions")
    these = tmle.estimate(everyone.estimand, data, reuse=everyone, population="sample")
    own = [these.predictions(n).to_numpy()[data.index, data.a] for n in ("treatment", "outcome")]
    terms = (2 * data.a - 1) / own[0] * (data.y - own[1])
    assert these.value == everyone.value
    assert wald(these) == pytest.approx(terms.std() / 20)
    assert these.std_error < 0.75 * everyone.std_error
    assert "the sample effect" in repr(these)


def test_the_sample_effects_interval_covers_it():
    covered = []
    for seed in range(100):
        generator = np.random.default_rng(seed)
        w, noise = generator.normal(size=(2, 300))
        a, effects = generator.binomial(1, expit(w / 2)), 1 + 3 * w
        data = pd.DataFrame({"w": w, "a": a, "aw": a * w, "y": w + a * effects + noise})
        known = tmle.Known(pd.DataFrame({0: w, 1: w + effects}))
        options = {"learners": {"treatment": "glm", "outcome": known}, "population": "sample"}
        low, high = tmle.estimate(tmle.ATT(*COLUMNS), data, **options).interval()
        covered.append(low < effects[a == 1].mean() < high)
    assert 0.9 <= np.mean(covered) <= 0.99


def test_the_sample_effect_is_refused_where_it_has_no_meaning(data):
    options = {"learners": "glm", "population": "sample"}
    with pytest.raises(ValueError, match="Incremental is not one"):
        tmle.estimate(tmle.Incremental(*COLUMNS, odds=2), data, **options)
    with pytest.raises(ValueError, match="'population' or 'sample'"):
        tmle.estimate(tmle.ATE(*COLUMNS), data, population="treated")
    with pytest.raises(ValueError, match="without population="):
        tmle.conditional_effects(tmle.estimate(tmle.ATE(*COLUMNS), data, **options))
    with pytest.raises(ValueError, match="does not apply to a profile"):
        standardization.direct(data, outcome="y", provider="a", covariates=["w"], **options)
