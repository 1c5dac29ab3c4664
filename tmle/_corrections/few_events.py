"""Inference where events are few or none, and the normal approximation fails.

A risk gets the Clopper–Pearson interval at its effective size (Korn and Graubard). An arm with no
events has an influence function of zero, so whatever is derived from it is simulated instead.
A rate is a risk for each instant, so the same formulas give it Poisson limits.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from tmle._numerics.guards import ROUNDING, TINY
from tmle._targeting.replay import Replay
from tmle._targeting.solution import Solution
from tmle._types import Floats

_NO_EVENT = 0.01  # a mean that amounts to less than this many events in the sample has none
INSTANTS = 1e6  # in the time that the highest rate in the data takes for one event


@dataclass(frozen=True, eq=False)
class AtLimit:
    """A mean of `size` outcomes, in effect, that all equal `limit` and could have been `far`."""

    limit: float
    far: float
    size: float

    def draws(self, uniform: Floats) -> Floats:
        """Each draw is the exact confidence limit that leaves this much probability beyond it."""
        share = np.where(uniform < 0.5, 1 - uniform ** (1 / self.size), 0)
        return np.asarray(self.limit + ((self.far - self.limit) or np.nan) * share)


def find_limits(solution: Solution, low: float, high: float) -> list[AtLimit | None]:
    """Return which parameters, each a mean of values from `low` to `high`, sit at one of those."""
    sample = solution.study.sample
    values = solution.values
    if not solution.has_interval:
        return [None] * len(values)
    middle = (low + high) / 2
    gaps = np.minimum(values - low, high - values)
    is_near = np.abs(gaps) * sample.size < _NO_EVENT * (high - low)
    at_limit = np.full(len(values), low == high)
    sizes = np.full(len(values), float(sample.size))
    for mass, squares, events in solution.support.values():
        flat = np.minimum(events, mass - events) < ROUNDING * mass  # every target is at one limit
        effective = np.where(flat, mass**2 / np.maximum(squares, TINY), np.inf)
        if len(solution.support) == 1 and len(flat) == len(values):  # a column for each parameter
            at_limit = at_limit | flat
            sizes = np.minimum(sizes, effective)
        else:
            at_limit = at_limit | (is_near & flat.any())
            sizes = np.minimum(sizes, effective.min())
    if solution.study.outcome.type == "rate" and low == 0 and at_limit.any() and solution.support:
        high = INSTANTS * (high or 1)
        at_limit = at_limit & (values <= middle)
        sizes = high * _effective_exposures(solution)
    # With no events nothing shows how alike a cluster's rows are, so each cluster counts once.
    sizes = sizes * sample.count / sample.size
    return [
        AtLimit(*((low, high) if value < middle or value <= low else (high, low)), size)
        if found
        else None
        for found, value, size in zip(at_limit, values, sizes, strict=True)
    ]


def _effective_exposures(solution: Solution) -> Floats:
    """Return (Σ w H)² / Σ (w H)² / T for each parameter, or the least if H is not by parameter."""
    study = solution.study
    name = list(solution.support)[-1]
    times = study.sample.exposures(study.data[study.outcome.name].to_numpy(float))
    sums = solution.gather(partial(_squares, name, study.sample.weights / (times + TINY)))
    exposures = solution.support[name][0] ** 2 / sums["squares"]
    fits = len(exposures) == len(solution.values)
    return np.asarray(exposures if fits else np.full(len(solution.values), exposures.min()))


def _squares(name: str, factors: Floats, block: Replay) -> dict[str, Floats]:
    clever = block.clever(name).observed
    return {"squares": block.total(*block.counted(name), factors[block.rows, None], clever, clever)}


def effective_size(risk: Floats, std_error: Floats) -> Floats:
    """Return the number of independent trials that would give a risk this standard error."""
    return risk * (1 - risk) / std_error**2


def exact_limits(risk: Floats, size: Floats, alpha: Any) -> tuple[Floats, Floats]:
    events = risk * size
    others = (1 - risk) * size
    low = stats.beta.ppf(alpha / 2, events, others + 1)
    high = stats.beta.isf(alpha / 2, events + 1, others)
    return np.where(risk > 0, low, 0), np.where(risk < 1, high, 1)


def exact_p_values(risk: Floats, size: Floats, null: Floats) -> Floats:
    events = risk * size
    others = (1 - risk) * size
    above = np.where(risk > 0, stats.beta.cdf(null, events, others + 1), 1)
    below = np.where(risk < 1, stats.beta.sf(null, events + 1, others), 1)
    return np.asarray(np.minimum(2 * np.minimum(above, below), 1))


def on_own_scale(
    normal: Floats, value: float, std_error: float, top: float | None, is_logged: bool
) -> Floats:
    """Turn normal draws of an estimate into ones whose quantiles are its confidence limits."""
    if top is not None and 0 < value < top and std_error > 0:
        risk = np.asarray(value / top)
        size = effective_size(risk, np.asarray(std_error / top))
        low, high = exact_limits(risk, size, 2 * stats.norm.sf(np.abs(normal - value) / std_error))
        return np.asarray(top * np.where(normal < value, low, high))
    return np.asarray(value * np.exp(normal / value - 1)) if is_logged else normal


def simulated_limits(draws: Floats, alpha: float) -> Floats:
    """Return the central interval of the draws that are defined, which 0 / 0 is not."""
    draws = draws[~np.isnan(draws)]
    if not len(draws):
        return np.full(2, np.nan)
    return np.asarray(np.quantile(draws, [alpha / 2, 1 - alpha / 2], method="nearest"))


def simulated_p_value(draws: Floats, null: float) -> float:
    """A draw that is undefined is no evidence against the null, on either side."""
    if np.isnan(draws).all() or np.isnan(null):
        return np.nan
    beyond = len(draws) - max(np.sum(draws > null), np.sum(draws < null))
    return float(min(2 * (beyond + 1) / (len(draws) + 1), 1))
