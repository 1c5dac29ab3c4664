"""The sampling distribution of a weighted count of each level's events."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.laguerre import laggauss
from scipy.special import expit, logit

from tmle._corrections.calibrated.pooling import Pools
from tmle._corrections.calibrated.rows import Rows
from tmle._corrections.calibrated.saddlepoint import Cumulants, Distribution
from tmle._numerics.guards import TINY
from tmle._types import Floats, Integers

MID_P_BLUR = 1 / 6  # of a squared step: with this variance added, r* gives the mid-p of a count
LOGIT_WIDTH, LOG_WIDTH = 0.5, 0.3  # rows this much alike are pooled, for speed
BURST_SIZES = 2  # enough to give the bursts their first three moments


@dataclass(frozen=True)
class Binomials:
    """Σ step × (events − trials × risk) over each level's binomial counts.

    K(t) = Σ trials × [log(1 − risk + risk e^(t step)) − t step risk]
    """

    levels: Integers
    trials: Floats
    risks: Floats
    steps: Floats

    def __call__(self, tilt: Floats) -> Cumulants:
        shift = tilt[self.levels] * self.steps
        logits = self._logits + shift
        tilted = expit(logits)
        value = np.logaddexp(0, logits) + np.log1p(-self.risks) - shift * self.risks
        mean = self.steps * (tilted - self.risks)
        variance = self.steps**2 * tilted * (1 - tilted)
        totals = (np.bincount(self.levels, self.trials * k) for k in (value, mean, variance))
        return Cumulants._make(totals)

    @cached_property
    def _logits(self) -> Floats:
        return np.asarray(logit(self.risks))


@dataclass(frozen=True)
class Poissons:
    """Σ step × (events − mean) over each level's Poisson counts.

    K(t) = Σ mean × (e^(t step) − 1 − t step)
    """

    levels: Integers
    means: Floats
    steps: Floats

    def __call__(self, tilt: Floats) -> Cumulants:
        shift = np.minimum(tilt[self.levels] * self.steps, 100)  # so that nothing overflows
        rise = np.expm1(shift)
        terms = rise - shift, self.steps * rise, self.steps**2 * (rise + 1)
        return Cumulants._make(np.bincount(self.levels, self.means * k) for k in terms)


@dataclass(frozen=True)
class Mirrored:
    """A sum, less a like one of the same weight that has ρ (`ratios`) times its variance.

    K(t) = K₀(t) + K₀(−ρ t) / ρ
    """

    terms: Any
    ratios: Floats

    def __call__(self, tilt: Floats) -> Cumulants:
        own = self.terms(tilt)
        others = self.terms(-self.ratios * tilt)
        value = others.value / self.ratios
        variance = others.variance * self.ratios
        return Cumulants(own.value + value, own.mean - others.mean, own.variance + variance)


def plain_counts(rows: Rows) -> tuple[Floats, Floats] | None:
    """Return each level's mean count and an event's step, if every sum is a plain Poisson count."""
    steps = rows.shares * rows.per_exposure
    step = rows.mean(steps)
    is_even = np.allclose(steps[steps > 0], step[rows.levels[steps > 0]], 1e-6, 0)
    means = rows.mean(rows.predictions) / np.maximum(step, TINY)
    is_plain = rows.is_rate and is_even and rows.dispersions.max() == 1 and means.min() > 0
    return (means, step) if is_plain else None


def of_events(rows: Rows, coefficients: Floats, normal: Floats | float = 0.0) -> Distribution:
    """The distribution of Σ c (Y − risk), plus a normal term of this variance."""
    # Correlated rows count as fewer, larger steps.
    inflation = rows.inflation(coefficients)[rows.levels]
    steps = np.maximum(coefficients * rows.per_exposure * inflation, TINY)
    own = (_poissons if rows.is_rate else _binomials)(rows, coefficients, steps)
    blur = MID_P_BLUR * rows.total(steps**2) / np.maximum(rows.counts, 1)
    return Distribution(np.maximum(normal, blur + TINY), own, counts_events=True)


def _binomials(rows: Rows, coefficients: Floats, steps: Floats) -> Binomials:
    """Each pool of like rows is one binomial, with the range, mean and variance of its sum."""
    risks = rows.risks
    coefficients = np.maximum(coefficients, TINY)
    pools = Pools.of(rows.levels, logit(risks) / LOGIT_WIDTH, _bands(rows, steps))
    span = pools.total(coefficients)
    risk = pools.total(coefficients * risks) / span
    step = pools.total(coefficients * steps * risks * (1 - risks)) / (span * risk * (1 - risk))
    return Binomials(pools.levels, span / step, risk, step)


def _poissons(rows: Rows, coefficients: Floats, steps: Floats) -> Poissons:
    """Each pool of like rows is a count of dispersion d, with the mean and variance of its sum.

    Its events come in bursts of 1 + (d − 1) X, with X exponential. That is close to a negative
    binomial count, whose own K has a pole. Gauss–Laguerre quadrature gives X a few values.
    """
    means = np.maximum(coefficients, TINY) * rows.risks
    dispersions = rows.dispersions
    pools = Pools.of(rows.levels, _bands(rows, steps), np.log(dispersions) / LOG_WIDTH)
    mean = pools.total(means)
    single = pools.total(means * steps)
    d = pools.total(means * steps * dispersions) / single
    sizes, shares = laggauss(BURST_SIZES)
    bursts = (single / mean)[:, None] * (1 + np.outer(d - 1, sizes))
    counts = np.outer(mean, shares) / bursts
    return Poissons(pools.levels.repeat(BURST_SIZES), counts.ravel(), bursts.ravel())


def _bands(rows: Rows, steps: Floats) -> Floats:
    """Each step against its level's mean step, so that pools do not depend on the unit."""
    typical = np.maximum(rows.mean(steps), TINY)
    return np.asarray(np.log(steps / typical[rows.levels]) / LOG_WIDTH)
