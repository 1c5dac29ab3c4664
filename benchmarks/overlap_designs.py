"""Designs in which one arm hardly reaches part of the population. Each returns a `Question`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import tmle

COVARIATES = ["w0", "w1", "w2", "w3"]
ROWS, POPULATION = 1_500, 1_000_000


@dataclass
class Question:
    estimand: tmle.Estimand
    data: pd.DataFrame
    truth: float
    options: dict = field(default_factory=dict)
    contrast: Callable = lambda fit: fit


def _point(seed, propensity, mean, is_binary=False):
    generator = np.random.default_rng(seed)
    everyone = np.random.default_rng(0).normal(size=(4, POPULATION))
    w = generator.normal(size=(4, ROWS))
    a = generator.binomial(1, propensity(w))
    y = generator.binomial(1, mean(w, a)) if is_binary else generator.normal(mean(w, a))
    data = pd.DataFrame(w.T, columns=COVARIATES).assign(a=a, y=y)
    truth = np.mean(mean(everyone, 1) - mean(everyone, 0))
    return Question(tmle.ATE("y", "a", COVARIATES), data, truth)


def linear(seed):
    """The outcome model extrapolates perfectly, so any allowance for the unseen rows is wasted."""
    return _point(seed, lambda w: expit(3 * w[0] - 1), lambda w, a: w[0] + w[1] / 2 + a)


def hidden_bend(seed):
    """The effect grows just where nobody is treated."""

    def mean(w, a):
        return w[0] + w[1] / 2 + a * (1 + 1.2 * np.maximum(-w[0], 0) ** 1.5)

    return _point(seed, lambda w: expit(2.5 * w[0] + w[1] - 1), mean)


def prognosis(seed):
    """Treatment follows a prognosis that is no linear function of the covariates."""

    def score(w):
        return w[0] + 0.7 * w[1] + w[2] * w[3] / 2 + (w[2] > 0)

    def mean(w, a):
        return 2 * (2 * np.tanh(score(w)) + score(w)) + a / 2

    return _point(seed, lambda w: expit(2 * score(w) - 2.5), mean)


def binary(seed):
    def risk(w, a):
        curve = 0.8 * w[0] + 0.4 * w[0] ** 2 + w[1] * w[2] / 2
        return expit(curve - 0.5 + a * (0.5 - 0.6 * w[0]))

    return _point(seed, lambda w: expit(2.2 * w[0] + 1.2 * w[1] - 1.2), risk, is_binary=True)


def _followed(seed, propensity, censoring_rate):
    """The difference in the risk by time 2. The event's hazard rises with time."""

    def rate(w, a):
        return 0.1 * np.exp(0.5 * w[0] + 0.3 * w[1] ** 2 - a * (0.4 + 0.5 * w[0]))

    generator = np.random.default_rng(seed)
    everyone = np.random.default_rng(0).normal(size=(4, POPULATION))
    w = generator.normal(size=(4, ROWS))
    a = generator.binomial(1, propensity(w))
    event = np.sqrt(generator.exponential(1 / rate(w, a)))
    lost = generator.exponential(1 / censoring_rate(w, a))
    data = pd.DataFrame(w.T, columns=COVARIATES)
    data = data.assign(a=a, time=np.minimum(event, lost), y=1 * (event <= lost))
    truth = np.mean(np.exp(-4 * rate(everyone, 0)) - np.exp(-4 * rate(everyone, 1)))
    estimand = tmle.CumulativeIncidence("y", "time", "a", COVARIATES, times=[2])
    return Question(estimand, data, truth, contrast=lambda fit: fit[1, 2] - fit[0, 2])


def censored(seed):
    """Overlap in treatment is thin, and a quarter are censored."""
    return _followed(
        seed, lambda w: expit(2.5 * w[0] + w[1] - 1), lambda w, a: 0.15 * np.exp(w[1] / 2 + a / 3)
    )


def seldom_followed(seed):
    """Overlap in treatment is good, but one kind of person is hardly ever followed to the end."""
    return _followed(seed, lambda w: expit(w[1] / 2), lambda w, a: 0.5 * np.exp(-1.5 * w[0]))


OWN = {f.__name__: f for f in (linear, hidden_bend, prognosis, binary, censored, seldom_followed)}
TABLES = "earnings", "targeted"


def table(folder, name, draw):
    """One of 40 draws on real covariates, from `name`.csv.gz in a folder that you supply.

    Its columns are the covariates, each row's true `effect`, and t0, y0, t1, y1 and so on.
    "earnings" is RealCause's model of LaLonde's PSID sample (Neal, Huang and Raghupathi).
    "targeted" is setting 22 of the 2017 ACIC challenge (Hahn, Dorie and Murray).
    """
    rows = pd.read_csv(Path(folder, f"{name}.csv.gz"))
    covariates = list(rows.columns[: rows.columns.get_loc("effect")])
    data = rows[covariates].assign(a=rows[f"t{draw}"], y=rows[f"y{draw}"])
    return Question(tmle.ATE("y", "a", covariates), data, rows.effect.mean())


def _visits(generator, rows, visits):
    columns, total, treated = {}, np.zeros(rows), np.zeros(rows)
    marker = generator.normal(size=rows)
    for visit in range(visits):
        chance = expit(0.8 * (marker + treated) - 0.5)
        treated = 1 * (generator.random(rows) < chance)
        columns |= {f"marker{visit}": marker, f"a{visit}": treated}
        marker = 0.6 * marker - 0.3 * treated + 0.8 * generator.normal(size=rows)
        total += treated
    return pd.DataFrame(columns).assign(y=marker - total / 10 + generator.normal(size=rows))


def few_followers(seed, visits, rows=1_000):
    """Of 1,000 people, about five are treated at each of eight visits."""
    treatments = [f"a{visit}" for visit in range(visits)]
    markers = [[f"marker{visit}"] for visit in range(visits)]
    estimand = tmle.Regimes("y", treatments, markers, regimes={"always": [1] * visits})
    truth = -0.3 * (1 - 0.6**visits) / (1 - 0.6) - visits / 10
    data = _visits(np.random.default_rng(seed), rows, visits)
    return Question(estimand, data, truth, {"learners": "glm"})
