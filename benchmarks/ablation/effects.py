"""Designs for a treatment's effect, in which each data set gives one interval."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import tmle
from benchmarks import overlap_designs
from benchmarks.ablation.figures import of_intervals
from benchmarks.overlap_designs import Question


def judged(draw, learners="glm"):
    """Return the design whose questions come from `draw`."""

    def design(seed):
        question = draw(seed)
        options = {"learners": learners, "short_stacking": True} | question.options

        def analysis():
            fit = tmle.estimate(question.estimand, question.data, **options)
            table = question.contrast(fit).table()
            figures = of_intervals(table, question.truth)
            if question.contrast is not ratio:  # which can be infinite
                figures["absolute error"] = abs(table.estimate.item() - question.truth)
            return figures

        return analysis

    return design


def _covariates(generator, rows, columns):
    data = pd.DataFrame(generator.normal(size=(rows, columns))).add_prefix("x")
    return data, list(data)


def good_overlap(seed, rows=500, columns=3, sway=0.5):
    """Only the first covariate matters, and it sways the treatment a little."""
    generator = np.random.default_rng(seed)
    data, covariates = _covariates(generator, rows, columns)
    data["a"] = generator.binomial(1, expit(sway * data.x0))
    data["y"] = data.x0 + data.a + generator.normal(size=rows)
    return Question(tmle.ATE("y", "a", covariates), data, 1.0)


def events_with_good_overlap(seed):
    """The treatment does nothing."""
    question = good_overlap(seed)
    data = question.data
    return Question(question.estimand, data.assign(y=data.y - data.a > 1), 0.0)


def small_arm(seed):
    """Four of 200 people are treated, at random."""
    question = good_overlap(seed, rows=200, columns=1)
    data = question.data
    is_treated = 1 * (data.index < 4)
    return Question(question.estimand, data.assign(a=is_treated, y=data.y - data.a + is_treated), 1)


def lowered_dose(seed, share_at_zero):
    """Every dose is lowered by a fifth. The outcome follows the root of the dose."""
    generator = np.random.default_rng(seed)
    w = generator.normal(size=1_000)
    dose = generator.gamma(4, 1, 1_000) * (generator.random(1_000) >= share_at_zero)
    y = w + 2 * np.sqrt(dose) + generator.normal(0, 0.5, 1_000)
    estimand = tmle.ModifiedPolicy(
        "y", ["dose"], [["w"]], policies={"lower": lambda dose, history: 0.8 * dose}
    )
    mean_root = (1 - share_at_zero) * stats.gamma(4).expect(np.sqrt)
    data = pd.DataFrame({"w": w, "dose": dose, "y": y})
    return Question(estimand, data, 2 * np.sqrt(0.8) * mean_root)


def censoring(seed, columns, rate):
    """The risk by time 1 among 150 people is a half, and censoring follows the first covariate."""
    generator = np.random.default_rng(seed)
    data, covariates = _covariates(generator, 150, columns)
    event = generator.exponential(1 / np.log(2), 150)
    loss = generator.exponential(np.exp(-data.x0 / 2) / rate)
    data = data.assign(time=np.minimum(event, loss), y=1 * (event < loss), a=data.index % 2)
    estimand = tmle.CumulativeIncidence("y", "time", "a", covariates, times=[1])
    return Question(estimand, data, 0.5, contrast=lambda fit: fit[1, 1])


def trial(seed, risks, contrast):
    """Each arm has 100 people."""
    a = np.arange(200) % 2
    data = pd.DataFrame({"a": a, "y": np.random.default_rng(seed).binomial(1, np.take(risks, a))})
    return Question(tmle.Means("y", "a", []), data, contrast(risks), {"folds": 1}, contrast)


def _thin(seed, mean, spread=None):
    """Hardly anyone with a low x0 is treated. Return the data and both arms' true means."""
    generator = np.random.default_rng(seed)
    data, _ = _covariates(generator, 1_500, 2)
    data["a"] = generator.binomial(1, expit(3 * data.x0 - 1))
    means = mean(data.x0, data.a)
    is_event = spread is None
    data["y"] = (
        generator.binomial(1, means) if is_event else generator.normal(means, spread(data.x0))
    )
    everyone = stats.norm.ppf((np.arange(2_000) + 0.5) / 2_000)
    return data, np.mean(mean(everyone, 0)), np.mean(mean(everyone, 1))


def events_unreached(seed):
    """Events are common only where nobody is treated, and the treated arm's risk is wanted."""
    data, _, treated = _thin(seed, lambda x, a: expit(-1.5 * x - 3 - a * np.minimum(x, 0) / 2))
    estimand = tmle.Regimes("y", ["a"], [["x0", "x1"]], regimes={"treated": [1]})
    return Question(estimand, data, treated)


def noise_unreached(seed, is_noisy=True):
    """Where nobody is treated, the effect is largest and the outcome noisiest (or quietest)."""
    side = -1 if is_noisy else 1
    data, control, treated = _thin(
        seed, lambda x, a: -2 * x - a * np.minimum(x, 0), lambda x: np.exp(0.8 * side * x)
    )
    return Question(tmle.ATE("y", "a", ["x0", "x1"]), data, treated - control)


def inverse_weights(seed):
    """The log odds of treatment are linear and steep, and trees are among the learners."""
    data, *_ = _thin(seed, lambda x, a: x, lambda x: 1)
    true_weights = 1 / expit(3 * data.x0 - 1)

    def analysis():
        learners = {"treatment": ["glm", "forest"], "outcome": "glm"}
        effect = tmle.ATE("y", "a", ["x0", "x1"])
        fit = tmle.estimate(effect, data, learners=learners, short_stacking=True, balancing=False)
        ratios = true_weights * fit.predictions("treatment", raw=True)[1]
        return {"error of the log weight": np.sqrt(np.mean(np.log(ratios) ** 2))}

    return analysis


def one_risk(means):
    return means[0]


def ratio(means):
    return means[1] / means[0]


DESIGNS = {
    "good overlap": judged(good_overlap),
    "good overlap, events": judged(events_with_good_overlap),
    "good overlap, ensemble": judged(good_overlap, "fast"),
    "25 idle covariates": judged(partial(good_overlap, rows=100, columns=25)),
    "fair overlap": judged(partial(good_overlap, rows=300, sway=1.2)),
    "half the doses are 0": judged(partial(lowered_dose, share_at_zero=0.5)),
    "no dose is 0": judged(partial(lowered_dose, share_at_zero=0.0)),
    "censoring, idle covariates": judged(partial(censoring, columns=25, rate=0.2)),
    "censoring, one covariate": judged(partial(censoring, columns=1, rate=0.5)),
    "a risk of 4%": judged(partial(trial, risks=[0.04, 0.04], contrast=one_risk)),
    "a risk of 30%": judged(partial(trial, risks=[0.3, 0.3], contrast=one_risk)),
    "a ratio of rare risks": judged(partial(trial, risks=[0.05, 0.01], contrast=ratio)),
    "a ratio of common risks": judged(partial(trial, risks=[0.3, 0.2], contrast=ratio)),
    "thin, linear": judged(overlap_designs.linear),
    "thin, hidden bend": judged(overlap_designs.hidden_bend, "fast"),
    "thin, prognosis": judged(overlap_designs.prognosis, "fast"),
    "thin, events unreached": judged(events_unreached, "fast"),
    "thin, noise unreached": judged(noise_unreached),
    "thin, noise reached": judged(partial(noise_unreached, is_noisy=False)),
    "thin, with trees": inverse_weights,
    "seldom followed": judged(overlap_designs.seldom_followed),
    "an arm of four": judged(small_arm),
}
