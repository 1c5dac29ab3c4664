"""Exact mid-p limits for a number of events, which need not be a whole number.

The upper mid-p tail of a count X at the observed x is P(X > x) + P(X = x) / 2. The incomplete beta
and gamma functions extend it to fractional x.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import betainc, gammainc, gammaincc, ndtri

from tmle._corrections.calibrated.rows import Rows
from tmle._numerics.guards import ALMOST_NEVER, ROUNDING, TINY
from tmle._types import Floats

# An effective count of at most this many events is treated as none. The value is a judgement: it is
# well below one event, and well above rounding error.
_NO_EVENTS = 0.1


@dataclass(frozen=True)
class Counts:
    """Whether each level had an event and a non-event, and its effective size or exposure."""

    had_event: Any
    had_other: Any
    sizes: Floats
    is_rate: bool

    @classmethod
    def of(cls, rows: Rows, added: Floats | float = 0.0) -> "Counts | None":
        """Return each level's effective size n, or None for a continuous outcome.

            1 / n = φ Σ s² d / x + added / v

        A row has the share s, the dispersion d and the exposure x. The factor φ is the variance
        inflation from clustering and censoring, and `added` is any further variance of the mean.
        For the level's mean outcome Ȳ, v is Ȳ (1 − Ȳ), or Ȳ for a rate.
        """
        if rows.family == "continuous":
            return None
        shares = rows.shares
        events = rows.outcomes * rows.exposures
        had_event, had_other = (rows.mean(1.0 * had) > 0 for had in (events > 0.5, events < 0.5))
        squares = rows.total(shares**2 * rows.per_exposure * rows.dispersions)
        sizes = 1 / np.maximum(squares * rows.inflation(shares), TINY)
        counts = cls(had_event, had_other, sizes, rows.is_rate)
        return counts.widened(added, rows.mean(rows.outcomes)) if np.any(added) else counts

    def widened(self, added: Floats | float, means: Floats) -> "Counts":
        """Return the effective sizes if `means` with these values had a further variance."""
        unit_variance = np.maximum(means if self.is_rate else means * (1 - means), TINY)
        return replace(self, sizes=1 / (1 / self.sizes + added / unit_variance))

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

        The normal term of the statistic is unbounded, so it could take a lower limit to zero
        although an event was seen. These limits prevent that.

        The count has the effective size, but no more than p (L − p) / V for a risk, or p / V for a
        rate. Here L is the width of the `possible` range, p is the value `at`, measured from the
        low end of that range, and V is the estimate's variance there (`variances`). `slopes` is
        d value / d statistic, which converts an exposure to the parameter's scale. A rate gets a
        lower limit only.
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
        # Each bound applies only in its own half of the range. Beyond the middle, the saddlepoint
        # approximation already allows for the skewness.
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
        """Return the ratio's mid-p limits given the total count, which no limit may pass.

        Given the total, `own` is binomial. A limit p for its probability gives the limit p / (1 −
        p) / `variance_ratio` for the ratio.
        """
        total = self.own + self.others + ROUNDING
        low, high = (
            lowest_risk(n / total, total, tail) * (n > _NO_EVENTS) for n in (self.own, self.others)
        )
        with np.errstate(divide="ignore"):
            return low / (1 - low) / self.variance_ratio, (1 - high) / high / self.variance_ratio


class PoissonTails:
    """The exact mid-p test of the statistic step × (count − mean), for a Poisson count.

    It has the same `z`, `confidence_limit` and `control_limit` as `Tilts`, and takes its place.
    """

    def __init__(self, means: Floats, steps: Floats, observed: Floats, null: Floats) -> None:
        self.means = means
        self.steps = steps
        self.counts, self.null = (np.maximum(means + each / steps, 0) for each in (observed, null))
        self.z = _mid_z(self.counts.round(9), self.null)

    def confidence_limit(self, z: Floats | float) -> Floats:
        return self._solve(lambda mean, count, z: _mid_z(count, mean) - z, self.counts.round(9), z)

    def control_limit(self, z: Floats | float) -> Floats:
        return self._solve(lambda count, mean, z: _mid_z(count, mean) - z, self.null, z)

    def _solve(self, gap: Callable[..., Floats], fixed: Floats, z: Floats | float) -> Floats:
        found = find_root(gap, (0 * fixed + ALMOST_NEVER, 2 * fixed + 200), args=(fixed, z))
        return np.asarray(self.steps * (np.where(found.success, found.x, 0) - self.means))


def _mid_z(counts: Floats, means: Floats) -> Floats:
    """Return the z for which 1 − Φ(z) = P(X > count) + P(X = count) / 2, with X Poisson."""
    above, below = (
        (tail(counts, means) + tail(counts + 1, means)) / 2 + np.finfo(float).tiny
        for tail in (gammainc, gammaincc)
    )
    return np.asarray(np.where(above < below, -ndtri(above), ndtri(below)))


def lowest_risk(risks: Floats, sizes: Floats, tail: float) -> Floats:
    """Return the p at which P(X > x) + P(X = x) / 2 = `tail`, for X binomial(size, p).

    The observed count is x = risk × size. The size is raised if need be, so that x is at least 1.
    """
    risks = np.clip(risks, ALMOST_NEVER, 1)
    sizes = np.maximum(sizes, 1 / risks)
    events = risks * sizes
    others = (1 - risks) * sizes

    def mid_p(p: Floats, events: Floats, others: Floats) -> Floats:
        return np.asarray((betainc(events, others + 1, p) + betainc(events + 1, others, p)) / 2)

    return _solve(mid_p, tail, risks, events, np.maximum(others, TINY))


def lowest_rate(rates: Floats, exposures: Floats, tail: float) -> Floats:
    """Return the rate at which P(X > x) + P(X = x) / 2 = `tail`, for a Poisson count X.

    The observed count is x = rate × exposure. The exposure is raised if need be, so that x is at
    least 1.
    """
    rates = np.maximum(rates, 0)
    events = np.maximum(rates * exposures, 1)

    def mid_p(mean: Floats, events: Floats) -> Floats:
        return np.asarray((gammainc(events, mean) + gammainc(events + 1, mean)) / 2)

    return np.asarray(_solve(mid_p, tail, events, events) * rates / events)


def _solve(mid_p: Callable[..., Floats], tail: float, highest: Floats, *counts: Floats) -> Floats:
    bracket = np.zeros(len(highest)), highest
    found = find_root(lambda x, *counts: mid_p(x, *counts) - tail, bracket, args=counts)
    return np.asarray(np.where(found.success, found.x, highest))
