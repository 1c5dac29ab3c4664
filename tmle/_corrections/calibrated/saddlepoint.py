"""The saddlepoint approximation, for all parameters at once.

A statistic T has the cumulant generating function K(t) = log E e^(t T). The alternatives are the
exponential tilts of its distribution, which multiply the density by e^(t T − K(t)). At the tilt t,
T has the mean K′(t) and the variance K″(t).

Barndorff-Nielsen's r* compares the tilt whose mean is the observed value with the tilt whose mean
is the null. Varying the null gives confidence limits, and varying the observed value gives control
limits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root

from tmle._numerics.guards import ROUNDING, TINY
from tmle._types import Floats

# A likelihood is tabulated between the values at which r* is plus and minus this. A normal
# likelihood has there fallen to e^(−32) of its peak, so nothing that matters is cut off.
_LIKELIHOOD_REACH = 8
# It is tabulated at this many tilts, which are then about a fifth of a standard error apart.
_LIKELIHOOD_POINTS = 81
# Where |r| is below this, r* is taken to be r, because the correction log(u/r)/r approaches 0/0.
# The p-value is then near 1, so no decision depends on the exact cut-off.
_LEAST_CORRECTED_ROOT = 1e-2


class Cumulants(NamedTuple):
    """K, K′ and K″ at a tilt, each with a value for each level."""

    value: Floats
    mean: Floats
    variance: Floats


@dataclass(frozen=True)
class Onwards:
    """A sum that is already tilted by `start`: K(t) = K₀(start + t) − K₀(start).

    `terms` is K₀, the cumulant generating function before that tilt, and `at_start` is K₀(start).
    """

    terms: Callable[[Floats], Cumulants]
    start: Floats
    at_start: Floats

    def __call__(self, tilt: Floats) -> Cumulants:
        value, mean, variance = self.terms(self.start + tilt)
        return Cumulants(value - self.at_start, mean, variance)


@dataclass(frozen=True)
class Distribution:
    """The sum over a level's own rows, if any, plus an independent normal term.

        K(t) = K_own(t) + σ² t² / 2

    `own` is K_own, and `normal` is σ². If the statistic is simply step × (count − mean) for a
    Poisson count, `plain` holds that mean and step. For events, `blur` is the least σ² that gives a
    mid-p value. `padding` is the part of σ² that only raises it to a floor, such as that one. A sum
    over fits leaves their padding out, and has a floor of its own.
    """

    normal: Floats
    own: Callable[[Floats], Cumulants] | None = None
    counts_events: bool = False
    plain: tuple[Floats, Floats] | None = None
    blur: Floats | float = 0.0
    padding: Floats | float = 0.0

    def __call__(self, tilt: Floats) -> Cumulants:
        value, mean, variance = (0.0, 0.0, 0.0) if self.own is None else self.own(tilt)
        normal = self.normal
        return Cumulants(value + normal * tilt**2 / 2, mean + normal * tilt, variance + normal)

    def widened(self, variance: Floats | float) -> "Distribution":
        """Return the distribution with this variance added to σ²."""
        return (
            replace(self, normal=self.normal + variance, plain=None) if np.any(variance) else self
        )

    def starting_at(self, start: Floats) -> "Distribution":
        """Return the distribution with the own sum tilted by `start`, and the same normal term."""
        if self.own is None:
            return self
        return Distribution(self.normal, Onwards(self.own, start, self.own(start).value))

    @property
    def untilted(self) -> Floats:
        return np.zeros(len(self.normal))

    @cached_property
    def std_dev(self) -> Floats:
        """√K″(0), the standard deviation with no tilt."""
        return np.sqrt(self(self.untilted).variance)

    def tilt_to(self, mean: Floats) -> Floats:
        """Return the tilt t at which K′(t) = `mean`."""
        return self.solve(lambda tilt: (self(tilt).mean - mean) / self.std_dev, self.untilted)

    def variance_at(self, mean: Floats) -> Floats:
        """Return K″(t) at the tilt t for which K′(t) = `mean`."""
        return self(self.tilt_to(mean)).variance

    def solve(self, rising: Callable[[Floats], Floats], start: Floats) -> Floats:
        """Return the tilt at which an increasing function is zero, searching out from `start`."""
        below = rising(start) < 0
        near = start
        step = np.where(below, 2, -2) / self.std_dev
        far = start + step
        for _ in range(60):
            short = (rising(far) < 0) == below
            if not short.any():
                break
            step = np.where(short, 3 * step, 0)
            near, far = np.where(short, far, near), far + step

        def unfinished(scaled: Floats, levels: Floats) -> Floats:
            tilt = start.astype(float)
            chosen = levels.astype(int)
            tilt[chosen] = scaled / self.std_dev[chosen]
            return np.asarray(rising(tilt)[chosen])

        bracket = np.sort([near * self.std_dev, far * self.std_dev], axis=0)
        precision = {"xatol": 1e-10, "xrtol": 1e-10, "fatol": 1e-10}
        found = find_root(unfinished, bracket, args=(np.arange(len(start)),), tolerances=precision)
        return np.asarray(found.x / self.std_dev)


@dataclass(frozen=True)
class Frail:
    """A total whose size is multiplied by a gamma variable of mean 1, as in a negative binomial.

        K(t) = −log(1 − v (K₀(t) + t a)) / v − t a

    K₀ (`terms`) is the statistic's cumulant generating function without that factor. The total is
    the statistic plus a (`offsets`), and v (`variances`) is the variance of the gamma variable.
    """

    terms: Distribution
    offsets: Floats
    variances: Floats

    def __call__(self, tilt: Floats) -> Cumulants:
        value, mean, variance = self.terms(tilt)
        a = self.offsets
        v = self.variances
        x = v * (value + tilt * a)
        # K has a pole at x = 1. It is continued linearly in x, so that a search can step past it.
        beyond = np.maximum(x - (1 - ROUNDING), 0)
        factor = 1 / (1 - np.minimum(x, 1 - ROUNDING))
        total = mean + a
        value = (beyond * factor - np.log1p(-np.minimum(x, 1 - ROUNDING))) / v - tilt * a
        return Cumulants(value, factor * total - a, factor * variance + v * (factor * total) ** 2)


class Tilts:
    """The tilts t and t₀ at which K′(t) is the `observed` value and K′(t₀) is the `null`.

    `z` is the r* that compares them.
    """

    def __init__(self, distribution: Distribution, observed: Floats, null: Floats) -> None:
        self.distribution = distribution
        self.observed_tilt, self.null_tilt = map(distribution.tilt_to, (observed, null))
        self.observed = distribution(self.observed_tilt)
        self.null = distribution(self.null_tilt)
        self.z = _r_star(self.observed_tilt, self.observed, self.null_tilt, self.null.value)

    # The search for a limit starts at the null or at the observed value, where r* is the test's
    # own. So the limits can never disagree with the test.

    def confidence_limit(self, z: Floats | float) -> Floats:
        """Return the null K′(t₀) at which r* = z. It is a lower limit if z > 0."""
        tilt = _limit_tilt(self.distribution, self.observed_tilt, self.null_tilt, z)
        limit = self.distribution(tilt).mean
        return self._again(tilt, limit, z) if self.distribution.counts_events else limit

    def _again(self, tilt: Floats, limit: Floats, z: Floats | float) -> Floats:
        """Solve for a confidence limit again, with only the own rows tilted to the first solution.

        A tilt also shifts the normal term. Far from the null, that term takes up part of the shift,
        so where events are rare the first `limit` is too close to the estimate. The second solution
        is returned if it is wider and lies on the same side of the null.
        """
        null = self.null.mean
        tilted = self.distribution.starting_at(tilt)
        observed_tilt = tilted.tilt_to(self.observed.mean)
        again = tilted(_limit_tilt(tilted, observed_tilt, tilted.untilted, z)).mean
        is_wider = ((limit - again) * z > 0) & ((limit - null) * (again - null) > 0)
        return np.where(is_wider, again, limit)

    def control_limit(self, z: Floats | float) -> Floats:
        """Return the observed value K′(t) at which r* = z, for the same null."""

        def gap(tilt: Floats) -> Floats:
            return _r_star(tilt, self.distribution(tilt), self.null_tilt, self.null.value) - z

        return self.distribution(self.distribution.solve(gap, self.observed_tilt)).mean

    def likelihoods(self) -> tuple[Floats, Floats]:
        """Return a grid of increasing means K′(s), and the signed root r of the deviance at each.

            r = sign(t − s) √(2 [(t − s) K′(t) − K(t) + K(s)])

        Here t is the observed tilt, so r decreases along the grid. Both are points × levels.
        """
        first, last = (
            _limit_tilt(self.distribution, self.observed_tilt, self.null_tilt, z)
            for z in (_LIKELIHOOD_REACH, -_LIKELIHOOD_REACH)
        )
        tilts = np.linspace(first, last, _LIKELIHOOD_POINTS)
        value, mean, _ = self.observed
        values, means, _ = np.transpose([self.distribution(tilt) for tilt in tilts], (1, 0, 2))
        deviances = 2 * np.maximum((self.observed_tilt - tilts) * mean - value + values, 0)
        return means, np.sign(self.observed_tilt - tilts) * np.sqrt(deviances)


def _limit_tilt(
    distribution: Distribution, observed_tilt: Floats, start: Floats, z: Floats | float
) -> Floats:
    """Return the null tilt t₀ at which r* = z, searching out from `start`."""
    observed = distribution(observed_tilt)
    return distribution.solve(
        lambda tilt: z - _r_star(observed_tilt, observed, tilt, distribution(tilt).value), start
    )


def _r_star(tilt: Floats, observed: Cumulants, null_tilt: Floats, null_value: Floats) -> Floats:
    """Return Barndorff-Nielsen's r* for the observed tilt t and the null tilt t₀.

        r* = r + log(u/r) / r,    r² = 2 [(t − t₀) K′(t) − K(t) + K(t₀)],    u = (t − t₀) √K″(t)

    r has the sign of u, and r* is set to 0 if the correction would reverse that sign. `observed`
    holds K and its derivatives at t, and `null_value` is K(t₀).
    """
    value, mean, variance = observed
    distance = np.abs(tilt - null_tilt)
    root = np.sqrt(2 * np.maximum((tilt - null_tilt) * mean - value + null_value, TINY))
    correction = np.log(np.maximum(distance * np.sqrt(variance), TINY) / root) / root
    size = np.where(root > _LEAST_CORRECTED_ROOT, np.maximum(root + correction, 0), root)
    return np.asarray(np.sign(tilt - null_tilt) * size)
