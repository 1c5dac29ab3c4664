"""The saddlepoint approximation, for all parameters at once.

A statistic has the cumulant function K, and its alternatives are the exponential tilts of its
distribution: at tilt t its mean is K′(t). Barndorff-Nielsen's r* compares two tilts. Holding the
observed one fixed gives the p-value and the interval; holding the null fixed, the control limits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root

from tmle._numerics.guards import ROUNDING, TINY
from tmle._types import Floats


class Cumulants(NamedTuple):
    """K, K′ and K″ at a tilt, each with a value for each level."""

    value: Floats
    mean: Floats
    variance: Floats


@dataclass(frozen=True)
class Onwards:
    """Terms that are already tilted by `start`: K(t) = K₀(start + t) − K₀(start)."""

    terms: Callable[[Floats], Cumulants]
    start: Floats
    at_start: Floats

    def __call__(self, tilt: Floats) -> Cumulants:
        value, mean, variance = self.terms(self.start + tilt)
        return Cumulants(value - self.at_start, mean, variance)


@dataclass(frozen=True)
class Distribution:
    """The sum of a level's `own` rows' terms, if any, and a term of variance `normal`.

    K(t) = K_own(t) + normal × t² / 2. If it is a `plain` Poisson count, that has its mean and step.
    """

    normal: Floats
    own: Callable[[Floats], Cumulants] | None = None
    counts_events: bool = False
    plain: tuple[Floats, Floats] | None = None

    def __call__(self, tilt: Floats) -> Cumulants:
        value, mean, variance = (0.0, 0.0, 0.0) if self.own is None else self.own(tilt)
        normal = self.normal
        return Cumulants(value + normal * tilt**2 / 2, mean + normal * tilt, variance + normal)

    def widened(self, variance: Floats | float) -> "Distribution":
        return (
            replace(self, normal=self.normal + variance, plain=None) if np.any(variance) else self
        )

    def starting_at(self, start: Floats) -> "Distribution":
        """Return this with its own terms already tilted so far, and its normal term not."""
        if self.own is None:
            return self
        return Distribution(self.normal, Onwards(self.own, start, self.own(start).value))

    @property
    def untilted(self) -> Floats:
        return np.zeros(len(self.normal))

    @cached_property
    def std_dev(self) -> Floats:
        return np.sqrt(self(self.untilted).variance)

    def tilt_to(self, mean: Floats) -> Floats:
        return self.solve(lambda tilt: (self(tilt).mean - mean) / self.std_dev, self.untilted)

    def variance_at(self, mean: Floats) -> Floats:
        return self(self.tilt_to(mean)).variance

    def solve(self, rising: Callable[[Floats], Floats], start: Floats) -> Floats:
        """Return the tilt at which a function crosses zero, walking out from `start`."""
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

    K(t) = −log(1 − v (K₀(t) + t a)) / v − t a, where the total is a + the statistic
    """

    terms: Distribution
    offsets: Floats
    variances: Floats

    def __call__(self, tilt: Floats) -> Cumulants:
        value, mean, variance = self.terms(tilt)
        a = self.offsets
        v = self.variances
        x = v * (value + tilt * a)
        beyond = np.maximum(
            x - (1 - ROUNDING), 0
        )  # K goes on straight past its pole, for the search
        factor = 1 / (1 - np.minimum(x, 1 - ROUNDING))
        total = mean + a
        value = (beyond * factor - np.log1p(-np.minimum(x, 1 - ROUNDING))) / v - tilt * a
        return Cumulants(value, factor * total - a, factor * variance + v * (factor * total) ** 2)


class Tilts:
    """The tilts at which the statistic's mean is its `observed` value, and the `null`."""

    def __init__(self, distribution: Distribution, observed: Floats, null: Floats) -> None:
        self.distribution = distribution
        self.observed_tilt, self.null_tilt = map(distribution.tilt_to, (observed, null))
        self.observed = distribution(self.observed_tilt)
        self.null = distribution(self.null_tilt)
        self.z = _r_star(self.observed_tilt, self.observed, self.null_tilt, self.null.value)

    # Each search starts from the side that decides the test, so the two can never disagree.

    def confidence_limit(self, z: float) -> Floats:
        """Return the mean that the observed value exceeds by z: a lower limit if z > 0."""
        tilt = _limit_tilt(self.distribution, self.observed_tilt, self.null_tilt, z)
        limit = self.distribution(tilt).mean
        return self._again(tilt, limit, z) if self.distribution.counts_events else limit

    def _again(self, tilt: Floats, limit: Floats, z: float) -> Floats:
        """Solve for a limit again, with its own rows tilted to the first solution.

        Far from the null the normal term has taken up part of the shift, so the first solution
        falls short where events are rare: 6.7% of the time, for 10 rows at 50 times the usual risk.
        """
        null = self.null.mean
        tilted = self.distribution.starting_at(tilt)
        observed_tilt = tilted.tilt_to(self.observed.mean)
        again = tilted(_limit_tilt(tilted, observed_tilt, tilted.untilted, z)).mean
        is_wider = ((limit - again) * z > 0) & ((limit - null) * (again - null) > 0)
        return np.where(is_wider, again, limit)

    def control_limit(self, z: float) -> Floats:
        """Return the observed value that would exceed the null by z."""

        def gap(tilt: Floats) -> Floats:
            return _r_star(tilt, self.distribution(tilt), self.null_tilt, self.null.value) - z

        return self.distribution(self.distribution.solve(gap, self.observed_tilt)).mean

    def likelihoods(self) -> tuple[Floats, Floats]:
        """Return points × levels of means, and the signed root r, which falls along them."""
        first, last = (
            _limit_tilt(self.distribution, self.observed_tilt, self.null_tilt, z) for z in (8, -8)
        )
        tilts = np.linspace(first, last, 81)
        value, mean, _ = self.observed
        values, means, _ = np.transpose([self.distribution(tilt) for tilt in tilts], (1, 0, 2))
        deviances = 2 * np.maximum((self.observed_tilt - tilts) * mean - value + values, 0)
        return means, np.sign(self.observed_tilt - tilts) * np.sqrt(deviances)


def _limit_tilt(
    distribution: Distribution, observed_tilt: Floats, start: Floats, z: float
) -> Floats:
    observed = distribution(observed_tilt)
    return distribution.solve(
        lambda tilt: z - _r_star(observed_tilt, observed, tilt, distribution(tilt).value), start
    )


def _r_star(tilt: Floats, observed: Cumulants, null_tilt: Floats, null_value: Floats) -> Floats:
    """r* = r + log(u/r)/r, where r² = 2 [(t − t₀) K′(t) − K(t) + K(t₀)], u = (t − t₀) √K″(t)."""
    value, mean, variance = observed
    distance = np.abs(tilt - null_tilt)
    root = np.sqrt(2 * np.maximum((tilt - null_tilt) * mean - value + null_value, TINY))
    correction = np.log(np.maximum(distance * np.sqrt(variance), TINY) / root) / root
    # At the centre the correction is 0/0, and nothing hangs on it.
    size = np.where(root > 1e-2, np.maximum(root + correction, 0), root)
    return np.asarray(np.sign(tilt - null_tilt) * size)
