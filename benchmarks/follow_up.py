"""Censored follow-up with a known truth, for the coverage of the survival estimands."""

import numpy as np
import pandas as pd
from scipy.special import expit

COLUMNS = {"outcome": "status", "time": "time", "treatment": "a", "covariates": ["w", "v"]}


def _rates(a, w, v):
    """The event's and the competing cause's rates. Time runs as t^1.3, so hazards are not flat."""
    return 0.25 * np.exp(0.7 * w + 0.4 * v - 0.5 * a), 0.08 * np.exp(0.3 * w)


def follow_up(rows, seed):
    """The sick are treated and censored more. Status is 0 (censored), 1 (the event) or 2."""
    generator = np.random.default_rng(seed)
    w, v = generator.uniform(-1.5, 1.5, rows), generator.binomial(1, 0.5, rows)
    a = generator.binomial(1, expit(0.6 * w - 0.4 * v))
    event, other = (generator.exponential(1 / rate) ** (1 / 1.3) for rate in _rates(a, w, v))
    censoring = generator.exponential(1 / (0.2 * np.exp(0.7 * w + 0.4 * a)))
    ends = np.array([censoring, event, other])
    return pd.DataFrame({"w": w, "v": v, "a": a, "time": ends.min(0), "status": ends.argmin(0)})


def _population(a, people=None):
    w, v = np.meshgrid((np.arange(400) + 0.5) / 400 * 3 - 1.5, [0, 1])
    w, v = (w, v) if people is None else people[["w", "v"]].to_numpy().T
    event, other = _rates(a, w.ravel(), v.ravel())
    return event, event + other


def true_incidence(a, time, people=None):
    event, total = _population(a, people)
    return float(np.mean(event / total * -np.expm1(-total * time**1.3)))


def true_restricted_mean(a, horizon):
    times = (np.arange(1000) + 0.5) / 1000 * horizon
    return float(horizon * np.mean(np.exp(-np.outer(_population(a)[1], times**1.3))))
