"""Exact mid-p limits for a number of events, which need not be whole."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import betainc, gammainc, gammaincc, ndtri

from tmle._corrections.calibrated.rows import Rows
from tmle._numerics.guards import ALMOST_NEVER, ROUNDING, TINY
from tmle._types import Floats


@dataclass(frozen=True)
class Counts:
    """Whether each level had an event and a non-event, and its effective size or exposure."""

    had_event: Any
    had_other: Any
    sizes: Floats
    is_rate: bool

    @classmethod
    def of(cls, rows: Rows, added: Floats | float = 0.0) -> "Counts | None":
        """The size is 1 / Σ (share² / T), less what clusters and an `added` variance take away."""
        if rows.family == "continuous":
            return None
        shares = rows.shares
        events = rows.outcomes * rows.exposures
        had_event, had_other = (rows.mean(1.0 * had) > 0 for had in (events > 0.5, events < 0.5))
        mean = rows.mean(rows.outcomes)
        unit_variance = np.maximum(mean if rows.is_rate else mean * (1 - mean), TINY)
        squares = rows.total(shares**2 * rows.per_exposure * rows.dispersions)
        inverse = squares * rows.inflation(shares) + added / unit_variance
        return cls(had_event, had_other, 1 / np.maximum(inverse, TINY), rows.is_rate)

    def limits(
        self,
        estimates: Floats,
        possible: Any,
        at: Floats,
        variances: Floats,
        slopes: Floats,
        *,
        tail: float,
    ) -> tuple[Floats, Floats]:
        """Return the mid-p limits of a plain count with this estimate, which no limit may pass.

        A normal term has no end, so it could take a limit to zero in spite of an event. The
        count's size is no larger than the estimate's `variances` imply, where it is `at`.
        """
        lowest, highest = (np.broadcast_to(end, at.shape) for end in possible)
        above = np.nan_to_num(estimates) - lowest
        at = at - lowest
        variances = variances + TINY
        if self.is_rate:
            exposures = np.minimum(self.sizes / slopes, at / variances)
            return lowest + self.had_event * lowest_rate(above, exposures, tail), highest
        span = highest - lowest
        risks = above / span
        sizes = np.minimum(self.sizes, at * (span - at) / variances)
        # Each end matters only in its own half: beyond it, the saddlepoint knows the skewness.
        low, high = (np.minimum(lowest_risk(p, sizes, tail), 0.5) for p in (risks, 1 - risks))
        return lowest + span * low * self.had_event, highest - span * high * self.had_other


@dataclass(frozen=True)
class TwoCounts:
    """The effective numbers of events in a ratio's numerator and denominator.

    `variance_ratio` is the denominator's variance over the numerator's, under the null.
    """

    own: Floats
    others: Floats
    variance_ratio: Floats

    def limits(self, *known: Any, tail: float) -> tuple[Floats, Floats]:
        """Return the mid-p limits of the ratio given their total, which no limit may pass."""
        total = self.own + self.others + ROUNDING
        low, high = (
            lowest_risk(n / total, total, tail) * (n > 0.1) for n in (self.own, self.others)
        )
        with np.errstate(divide="ignore"):
            return low / (1 - low) / self.variance_ratio, (1 - high) / high / self.variance_ratio


class PoissonTails:
    """The exact mid-p test of a statistic that is step × (count − mean). It serves as `Tilts`."""

    def __init__(self, means: Floats, steps: Floats, observed: Floats, null: Floats) -> None:
        self.means = means
        self.steps = steps
        self.counts, self.null = (np.maximum(means + each / steps, 0) for each in (observed, null))
        self.z = _mid_z(self.counts.round(9), self.null)

    def confidence_limit(self, z: float) -> Floats:
        return self._solve(lambda mean, count: _mid_z(count, mean) - z, self.counts.round(9))

    def control_limit(self, z: float) -> Floats:
        return self._solve(lambda count, mean: _mid_z(count, mean) - z, self.null)

    def _solve(self, gap: Callable[..., Floats], fixed: Floats) -> Floats:
        found = find_root(gap, (0 * fixed + ALMOST_NEVER, 2 * fixed + 200), args=(fixed,))
        return np.asarray(self.steps * (np.where(found.success, found.x, 0) - self.means))


def _mid_z(counts: Floats, means: Floats) -> Floats:
    above, below = (
        (tail(counts, means) + tail(counts + 1, means)) / 2 + np.finfo(float).tiny
        for tail in (gammainc, gammaincc)
    )
    return np.asarray(np.where(above < below, -ndtri(above), ndtri(below)))


def lowest_risk(risks: Floats, sizes: Floats, tail: float) -> Floats:
    """Return the p at which P(X > x) + P(X = x)/2 = `tail`, for x = risk × size events.

    The size is raised where need be, so that x is at least one event.
    """
    risks = np.clip(risks, ALMOST_NEVER, 1)
    sizes = np.maximum(sizes, 1 / risks)
    events = risks * sizes
    others = (1 - risks) * sizes

    def mid_p(p: Floats, events: Floats, others: Floats) -> Floats:
        return np.asarray((betainc(events, others + 1, p) + betainc(events + 1, others, p)) / 2)

    return _solve(mid_p, tail, risks, events, np.maximum(others, TINY))


def lowest_rate(rates: Floats, exposures: Floats, tail: float) -> Floats:
    """Return the same for a Poisson count of rate × exposure events."""
    rates = np.maximum(rates, 0)
    events = np.maximum(rates * exposures, 1)

    def mid_p(mean: Floats, events: Floats) -> Floats:
        return np.asarray((gammainc(events, mean) + gammainc(events + 1, mean)) / 2)

    return np.asarray(_solve(mid_p, tail, events, events) * rates / events)


def _solve(mid_p: Callable[..., Floats], tail: float, highest: Floats, *counts: Floats) -> Floats:
    bracket = np.zeros(len(highest)), highest
    found = find_root(lambda x, *counts: mid_p(x, *counts) - tail, bracket, args=counts)
    return np.asarray(np.where(found.success, found.x, highest))
