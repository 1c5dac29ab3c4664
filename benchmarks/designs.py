"""The designs of the paper's two studies: those that reproduce its tables, not those it prints.

Each provider has a type, 0 or 1. `pull` is proportional to the chance of going to a provider of
that type, and `mean` is the mean outcome there.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import qmc


def by_third(w, values):
    return np.asarray(values)[np.digitize(w[:, 0], [0.4, 0.7], right=True)]


class StudyOne:
    providers, covariates = 10, 1

    def pull(self, kind, w):
        return expit(np.where((w[:, 0] > 0.7) == kind, 2, -2))

    def mean(self, kind, w):
        return by_third(w, [0.3, 1.5, 1] if kind else [0.7, 0, 0.5])


class StudyTwo:
    providers, covariates = 75, 10

    def pull(self, kind, w):
        middle = (w[:, 1] > 0.4) & (w[:, 1] < 0.7)
        return 1 + 20 * kind * by_third(w, [0, 1.5, 1]) + middle - 0.5 * w[:, 4]

    def mean(self, kind, w):
        shared = 2 + w[:, 1] ** 2 + by_third(w, [0, 3, 1]) - (w[:, 3] + 1) * w[:, 4]
        return shared - 2 * kind * np.where(w[:, 0] <= 0.5, 1, -1)


@dataclass
class Draw:
    """One data set, its true nuisances (rows × providers), and the population values."""

    data: pd.DataFrame
    covariates: list
    propensities: np.ndarray
    means: np.ndarray
    truth: pd.DataFrame


def draw(design, rows, binary, generator):
    kinds = generator.binomial(1, 0.5, design.providers)
    counts = np.bincount(kinds, minlength=2)

    def by_kind(w):
        pulls = np.column_stack([design.pull(kind, w) for kind in (0, 1)])
        means = np.column_stack([design.mean(kind, w) for kind in (0, 1)])
        return pulls / (pulls @ counts)[:, None], means

    chances, means = by_kind(qmc.Sobol(design.covariates, seed=0).random_base2(17))
    centre = np.mean((chances * means) @ counts)
    link = (lambda mean: expit(mean - centre)) if binary else (lambda mean: mean)
    means = link(means)
    observed = np.sum(chances * means, axis=0) / chances.sum(axis=0)
    expected = (chances * means) @ counts @ chances / chances.sum(axis=0)
    truth = pd.DataFrame({"direct": means.mean(axis=0), "expected": expected})
    truth = truth.assign(difference=observed - expected, ratio=observed / expected)

    w = generator.random((rows, design.covariates))
    chances, means = (matrix[:, kinds] for matrix in by_kind(w))
    means = link(means)
    provider = np.sum(chances.cumsum(axis=1)[:, :-1] < generator.random((rows, 1)), axis=1)
    own = means[np.arange(rows), provider]
    outcome = generator.binomial(1, own) if binary else generator.normal(own, 0.1)
    names = [f"w{k + 1}" for k in range(design.covariates)]
    data = pd.DataFrame(w, columns=names).assign(provider=provider, y=outcome)
    return Draw(data, names, chances, means, truth.iloc[kinds].reset_index(drop=True))
