"""The sampling distribution of a weighted count of each level's events.

K(t) is a sum's cumulant generating function. A *step* is what one event adds to the sum.
"""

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

# The normal term has at least this variance, in units of a squared step, so that r* gives the mid-p
# value of a count. The inversion integral for a mid-p tail has 1 / (2 tanh(t/2)) ≈ (1 + t²/12) / t
# in place of 1 / t, and a normal term of variance 1/6 supplies that extra factor.
MID_P_BLUR = 1 / 6
# For speed, rows are pooled if their risks fall in one band of this width on the logit scale. The
# width is a judgement. A pool keeps the mean and variance of its sum, so it can be coarse.
LOGIT_WIDTH = 0.5
# Steps and dispersions are banded likewise, with this width on the log scale.
LOG_WIDTH = 0.3
# A burst of events takes one of this many sizes. Two quadrature points are the fewest that match
# the first three moments of its size.
BURST_SIZES = 2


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
    """A sum, less an independent sum of the same kind that has ρ (`ratios`) times its variance.

    K(t) = K₀(t) + K₀(−ρ t) / ρ, where K₀ (`terms`) belongs to the first sum.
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
    """Return each level's mean count and step, if every level's sum is a plain Poisson count.

    That needs a rate with no overdispersion or other inflation of its variance, and the same
    step = share / exposure for all the rows of a level. The mean count is then the level's mean
    predicted rate over its step.
    """
    steps = rows.shares * rows.per_exposure
    step = rows.mean(steps)
    is_even = np.allclose(steps[steps > 0], step[rows.levels[steps > 0]], 1e-6, 0)
    means = rows.mean(rows.predictions) / np.maximum(step, TINY)
    is_poisson = rows.is_rate and rows.dispersions.max() == 1 and rows.inflations is None
    is_plain = is_poisson and is_even and means.min() > 0
    return (means, step) if is_plain else None


def of_events(rows: Rows, coefficients: Floats, normal: Floats | float = 0.0) -> Distribution:
    """Return the distribution of Σ c (Y − risk), plus a normal term of variance `normal`.

    A row with the coefficient c and the exposure x has the step φ c / x, where φ is the variance
    inflation from clustering and censoring. So the sum has 1/φ times as many events, each φ times
    as large, which keeps its mean and multiplies its variance by φ. The normal term's variance is
    raised, if need be, to MID_P_BLUR × the level's mean squared step.
    """
    inflation = rows.inflation(coefficients)[rows.levels]
    steps = np.maximum(coefficients * rows.per_exposure * inflation, TINY)
    own = (_poissons if rows.is_rate else _binomials)(rows, coefficients, steps)
    blur = MID_P_BLUR * rows.total(steps**2) / np.maximum(rows.counts, 1)
    padded = np.maximum(normal, blur + TINY)
    return Distribution(padded, own, counts_events=True, blur=blur, padding=padded - normal)


def _binomials(rows: Rows, coefficients: Floats, steps: Floats) -> Binomials:
    pools = Pools.of(rows.levels, logit(rows.risks) / LOGIT_WIDTH, _bands(rows, steps))
    return pooled_binomials(pools, np.maximum(coefficients, TINY), rows.risks, steps)


def pooled_binomials(pools: Pools, coefficients: Floats, risks: Floats, steps: Floats) -> Binomials:
    """Replace each pool of similar rows by one binomial with the same range, mean and variance.

    If a row has the coefficient c, the risk p and the step h, the pool's binomial has

        risk = Σ c p / Σ c
        step = Σ c h p (1 − p) / (risk (1 − risk) Σ c)
        trials = Σ c / step
    """
    span = pools.total(coefficients)
    risk = pools.total(coefficients * risks) / span
    step = pools.total(coefficients * steps * risks * (1 - risks)) / (span * risk * (1 - risk))
    return Binomials(pools.levels, span / step, risk, step)


def _poissons(rows: Rows, coefficients: Floats, steps: Floats) -> Poissons:
    """Replace each pool of similar rows by Poisson counts with the same mean and variance.

    If a row has the coefficient c, the rate μ, the step h and the dispersion dᵢ, the pool has

        the mean M = Σ c μ,    the step h̄ = Σ c μ h / M,    the dispersion d = Σ c μ h dᵢ / (M h̄)

    Its events come in bursts. The burst that contains a randomly chosen event has the size
    1 + (d − 1) X, with X standard exponential. That is close to a negative binomial count, which is
    not used because its K has a pole. Gauss–Laguerre quadrature gives X a few values x with weights
    q. Each value becomes one Poisson count, with

        the step h̄ (1 + (d − 1) x),    the mean q M / step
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
    """Return log(step / the level's mean step) / LOG_WIDTH, which does not depend on the units."""
    typical = np.maximum(rows.mean(steps), TINY)
    return np.asarray(np.log(steps / typical[rows.levels]) / LOG_WIDTH)
