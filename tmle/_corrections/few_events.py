"""Inference where events are few or none, and the normal approximation fails.

A risk gets the Clopper–Pearson interval at its effective sample size (Korn and Graubard). An arm
with no events has an influence function of zero, so the limits of anything derived from that arm
are simulated instead. A rate is treated as the risk in a very short instant, so the same formulas
give it Poisson limits.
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

# A mean that amounts to fewer than this many events in the whole sample counts as having none. The
# value is a judgement: it is far below one event, but allows for targeting that stops short of
# zero.
_NO_EVENT = 0.01
# The time in which the highest rate in the data gives one event is cut into this many instants. The
# risk in an instant is then so small that binomial limits equal Poisson limits.
INSTANTS = 1e6


@dataclass(frozen=True, eq=False)
class AtLimit:
    """A mean of outcomes that all equal `limit`, one end of their range.

    `far` is the other end of the range, and `size` is the effective number of outcomes.
    """

    limit: float
    far: float
    size: float

    def draws(self, uniform: Floats) -> Floats:
        """Turn uniform draws u into draws whose quantiles are the exact confidence limits.

        A draw lies the share 1 − u^(1 / size) of the way from `limit` to `far` if u < 1/2.
        Otherwise it is `limit` itself.
        """
        share = np.where(uniform < 0.5, 1 - uniform ** (1 / self.size), 0)
        return np.asarray(self.limit + ((self.far - self.limit) or np.nan) * share)


def find_limits(solution: Solution, low: float, high: float) -> list[AtLimit | None]:
    """Return an `AtLimit` for each parameter that equals `low` or `high`, and None for the rest.

    Each parameter is a mean of values that range from `low` to `high`.
    """
    sample = solution.study.sample
    values = solution.values
    if not solution.has_interval:
        return [None] * len(values)
    rows = int(sample.has_weight.sum())
    middle = (low + high) / 2
    gaps = np.minimum(values - low, high - values)
    is_near = np.abs(gaps) * rows < _NO_EVENT * (high - low)
    at_limit = np.full(len(values), low == high)
    sizes = np.full(len(values), float(rows))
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
    # With no events the intracluster correlation cannot be estimated, so each cluster counts as one
    # observation.
    sizes = sizes * sample.count / rows
    return [
        AtLimit(*((low, high) if value < middle or value <= low else (high, low)), size)
        if found
        else None
        for found, value, size in zip(at_limit, values, sizes, strict=True)
    ]


def _effective_exposures(solution: Solution) -> Floats:
    """Return each parameter's effective time at risk, (Σ w H)² / Σ [(w H)² / T].

    A row has the survey weight w, the clever covariate H and the time at risk T. If H does not have
    a column for each parameter, every parameter gets the smallest of the columns' results.
    """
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
    """Return the Clopper–Pearson limits for risk × size events in `size` trials."""
    events = risk * size
    others = (1 - risk) * size
    low = stats.beta.ppf(alpha / 2, events, others + 1)
    high = stats.beta.isf(alpha / 2, events + 1, others)
    return np.where(risk > 0, low, 0), np.where(risk < 1, high, 1)


def exact_p_values(risk: Floats, size: Floats, null: Floats) -> Floats:
    """Return twice the smaller binomial tail, which agrees with `exact_limits`."""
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
    """Return the central interval of the draws, leaving out undefined ones such as 0 / 0."""
    draws = draws[~np.isnan(draws)]
    if not len(draws):
        return np.full(2, np.nan)
    return np.asarray(np.quantile(draws, [alpha / 2, 1 - alpha / 2], method="nearest"))


def simulated_p_value(draws: Floats, null: float) -> float:
    """Return the two-sided p-value. An undefined draw counts for the null, on both sides."""
    if np.isnan(draws).all() or np.isnan(null):
        return np.nan
    beyond = len(draws) - max(np.sum(draws > null), np.sum(draws < null))
    return float(min(2 * (beyond + 1) / (len(draws) + 1), 1))
