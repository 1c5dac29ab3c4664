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
            error = abs(table.estimate.item() - question.truth)
            return of_intervals(table, question.truth) | {"absolute error": error}

        return analysis

    return design


def _covariates(generator, rows, columns):
    data = pd.DataFrame(generator.normal(size=(rows, columns))).add_prefix("x")
    return data, list(data)


def good_overlap(seed, rows=500, columns=3):
    """Only the first covariate matters, and it sways the treatment a little."""
    generator = np.random.default_rng(seed)
    data, covariates = _covariates(generator, rows, columns)
    data["a"] = generator.binomial(1, expit(data.x0 / 2))
    data["y"] = data.x0 + data.a + generator.normal(size=rows)
    return Question(tmle.ATE("y", "a", covariates), data, 1.0)


def missing_outcomes(seed, count, columns):
    """Of 200 outcomes, `count` are missing, and the more likely the greater the first covariate."""
    generator = np.random.default_rng(seed)
    data = good_overlap(seed + 1, 200, columns).data
    chances = np.exp(data.x0) / np.exp(data.x0).sum()
    data.loc[generator.choice(200, count, replace=False, p=chances), "y"] = np.nan
    return Question(tmle.ATE("y", "a", list(data)[:columns], missing="model"), data, 1.0)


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


def noisy_where_unreached(seed, is_noisy=True):
    """The outcome's variance grows, or falls, toward the people who are seldom treated."""
    generator = np.random.default_rng(seed)
    data, covariates = _covariates(generator, 1_000, 2)
    data["a"] = generator.binomial(1, expit(3 * data.x0 - 1))
    risk = 0.5 * expit(-2 * data.x0 - 3 if is_noisy else 3 * data.x0 - 3)
    bend = 0.3 * (data.x0 < -1) * data.a
    data["y"] = generator.binomial(1, risk + bend)
    truth = 0.3 * stats.norm.cdf(-1)
    return Question(tmle.ATE("y", "a", covariates), data, truth)


def one_risk(means):
    return means[0]


def ratio(means):
    return means[1] / means[0]


DESIGNS = {
    "good overlap": judged(good_overlap),
    "good overlap, ensemble": judged(good_overlap, "fast"),
    "25 idle covariates": judged(partial(good_overlap, rows=100, columns=25)),
    "6 missing outcomes": judged(partial(missing_outcomes, count=6, columns=12)),
    "6 missing, one covariate": judged(partial(missing_outcomes, count=6, columns=1)),
    "half the doses are 0": judged(partial(lowered_dose, share_at_zero=0.5)),
    "no dose is 0": judged(partial(lowered_dose, share_at_zero=0.0)),
    "censoring, idle covariates": judged(partial(censoring, columns=25, rate=0.2)),
    "censoring, one covariate": judged(partial(censoring, columns=1, rate=0.5)),
    "a risk of 2%": judged(partial(trial, risks=[0.02, 0.02], contrast=one_risk)),
    "a risk of 30%": judged(partial(trial, risks=[0.3, 0.3], contrast=one_risk)),
    "a ratio of rare risks": judged(partial(trial, risks=[0.05, 0.01], contrast=ratio)),
    "a ratio of common risks": judged(partial(trial, risks=[0.3, 0.2], contrast=ratio)),
    "thin, linear": judged(overlap_designs.linear),
    "thin, hidden bend": judged(overlap_designs.hidden_bend, "fast"),
    "thin, prognosis": judged(overlap_designs.prognosis, "fast"),
    "thin, events unreached": judged(noisy_where_unreached),
    "thin, events reached": judged(partial(noisy_where_unreached, is_noisy=False)),
    "seldom followed": judged(overlap_designs.seldom_followed),
    "few followers": judged(partial(overlap_designs.few_followers, visits=6)),
}
