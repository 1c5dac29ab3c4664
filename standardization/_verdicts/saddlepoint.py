"""One test for every verdict, for all providers at once.

A statistic has the cumulant function K, and its alternatives are the exponential tilts of that
law: at tilt θ its mean is K′(θ). Barndorff-Nielsen's r* compares two tilts. Holding the observed
one fixed gives the p-value and the interval; holding the null fixed gives the funnel limits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root

from standardization._types import Floats


class Cumulants(NamedTuple):
    """K, K′ and K″ at a tilt, each with a value for each provider."""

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
class Law:
    """The sum of a provider's `own` patients' terms, if any, and a term of variance `normal`.

    K(t) = K_own(t) + normal × t² / 2
    """

    normal: Floats
    own: Callable[[Floats], Cumulants] | None = None
    counts_events: bool = False

    def __call__(self, tilt: Floats) -> Cumulants:
        value, mean, variance = (0.0, 0.0, 0.0) if self.own is None else self.own(tilt)
        normal = self.normal
        return Cumulants(value + normal * tilt**2 / 2, mean + normal * tilt, variance + normal)

    def widened(self, variance: Floats | float) -> "Law":
        return replace(self, normal=self.normal + variance)

    def starting_at(self, start: Floats) -> "Law":
        """Return the law whose own terms are already tilted so far, and whose normal is not."""
        if self.own is None:
            return self
        return Law(self.normal, Onwards(self.own, start, self.own(start).value))

    @property
    def untilted(self) -> Floats:
        return np.zeros(len(self.normal))

    @cached_property
    def spread(self) -> Floats:
        return np.sqrt(self(self.untilted).variance)

    def tilt_to(self, mean: Floats) -> Floats:
        return self.solve(lambda tilt: (self(tilt).mean - mean) / self.spread, self.untilted)

    def variance_at(self, mean: Floats) -> Floats:
        return self(self.tilt_to(mean)).variance

    def solve(self, rising: Callable[[Floats], Floats], start: Floats) -> Floats:
        """Return the tilt at which a function crosses zero, walking out from `start`."""
        below = rising(start) < 0
        near, step = start, np.where(below, 2, -2) / self.spread
        far = start + step
        for _ in range(60):
            short = (rising(far) < 0) == below
            if not short.any():
                break
            step = np.where(short, 3 * step, 0)
            near, far = np.where(short, far, near), far + step

        def unfinished(scaled: Floats, providers: Floats) -> Floats:
            tilt, chosen = start.astype(float), providers.astype(int)
            tilt[chosen] = scaled / self.spread[chosen]
            return np.asarray(rising(tilt)[chosen])

        bracket = np.sort([near * self.spread, far * self.spread], axis=0)
        precision = {"xatol": 1e-10, "xrtol": 1e-10, "fatol": 1e-10}
        found = find_root(unfinished, bracket, args=(np.arange(len(start)),), tolerances=precision)
        return np.asarray(found.x / self.spread)


class Test:
    """Tests that the statistic's mean is `null`, given its `observed` value."""

    def __init__(self, law: Law, observed: Floats, null: Floats) -> None:
        self.law = law
        self.observed_tilt, self.null_tilt = law.tilt_to(observed), law.tilt_to(null)
        self.observed, self.null = law(self.observed_tilt), law(self.null_tilt)
        self.z = _r_star(self.observed_tilt, self.observed, self.null_tilt, self.null.value)

    # Each search starts from the side that decides the flag, so the two can never disagree.

    def confidence_limit(self, z: float) -> Floats:
        """Return the mean that the observed value exceeds by z: a lower limit if z > 0."""
        tilt = _limit_tilt(self.law, self.observed_tilt, self.null_tilt, z)
        limit = self.law(tilt).mean
        return self._again(tilt, limit, z) if self.law.counts_events else limit

    def _again(self, tilt: Floats, limit: Floats, z: float) -> Floats:
        """Solve for a limit again, from the law that the first solution gives its own patients.

        Far from the null the normal term has taken up part of the shift, so the first solution
        falls short where events are rare.
        """
        null = self.null.mean
        law = self.law.starting_at(tilt)
        again = law(_limit_tilt(law, law.tilt_to(self.observed.mean), law.untilted, z)).mean
        is_wider = ((limit - again) * z > 0) & ((limit - null) * (again - null) > 0)
        return np.where(is_wider, again, limit)

    def control_limit(self, z: float) -> Floats:
        """Return the observed value that would exceed the null by z."""

        def gap(tilt: Floats) -> Floats:
            return _r_star(tilt, self.law(tilt), self.null_tilt, self.null.value) - z

        return self.law(self.law.solve(gap, self.observed_tilt)).mean


def _limit_tilt(law: Law, observed_tilt: Floats, start: Floats, z: float) -> Floats:
    observed = law(observed_tilt)
    return law.solve(
        lambda tilt: z - _r_star(observed_tilt, observed, tilt, law(tilt).value), start
    )


def _r_star(tilt: Floats, observed: Cumulants, null_tilt: Floats, null_value: Floats) -> Floats:
    """r* = r + log(u/r)/r, where r² = 2 [(t − t₀) K′(t) − K(t) + K(t₀)], u = (t − t₀) √K″(t)."""
    value, mean, variance = observed
    distance = np.abs(tilt - null_tilt)
    root = np.sqrt(2 * np.maximum((tilt - null_tilt) * mean - value + null_value, 1e-300))
    correction = np.log(np.maximum(distance * np.sqrt(variance), 1e-300) / root) / root
    # At the centre the correction is 0/0, and nothing hangs on it.
    size = np.where(root > 1e-2, np.maximum(root + correction, 0), root)
    return np.asarray(np.sign(tilt - null_tilt) * size)
