"""A measure: estimates, the law of a statistic, and the scale that leads from one to the other."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from standardization._types import Floats
from standardization._verdicts.exact import Events, lowest_rate, lowest_risk
from standardization._verdicts.patients import Patients
from standardization._verdicts.saddlepoint import Law, Test
from standardization._verdicts.statuses import NO_INTERVAL, ZERO_ERROR

MOST_RELATIVE_VARIANCE = 0.75  # of E at a limit: at 1, Fieller's interval would be unbounded


class Scale(Protocol):
    """An increasing map from a measure's values to its statistic, and back."""

    def statistic(self, values: Floats) -> Floats: ...

    def value(self, statistics: Floats) -> Floats: ...


@dataclass(frozen=True)
class Linear:
    """statistic = (value − centre) × unit"""

    centre: Floats | float = 0.0
    unit: Floats | float = 1.0

    def statistic(self, values: Floats) -> Floats:
        return (values - self.centre) * self.unit

    def value(self, statistics: Floats) -> Floats:
        return self.centre + statistics / self.unit


@dataclass(frozen=True)
class Odds:
    """statistic = risk − `own`, where the value's odds are `factor` times those of the risk."""

    own: Floats
    factor: Floats

    def statistic(self, values: Floats) -> Floats:
        return _scale_odds(values, 1 / self.factor) - self.own

    def value(self, statistics: Floats) -> Floats:
        return _scale_odds(statistics + self.own, self.factor)


def shift_scale(patients: Patients, overall: Floats | float) -> Scale:
    """Lead from a population's risk or rate, `overall` at the null, to that of its own patients.

    The two keep their odds ratio, or their rate ratio, as a provider's effect grows.
    """
    own = np.maximum(patients.mean(patients.risks), 1e-9 * overall)
    if patients.is_rate:
        return Linear(overall, own / overall)
    return Odds(own, overall / (1 - overall) * (1 - own) / own)


def _scale_odds(rates: Floats, factor: Floats) -> Floats:
    inside = np.clip(rates, 0, 1)
    return np.asarray(factor * inside / (1 - inside + factor * inside) + rates - inside)


@dataclass(frozen=True)
class Fieller:
    """Carries a limit for the difference D over to the ratio, allowing for error in E.

    The ratio is 1 + x, where D − xE is just within its margin of zero. At x = 0 that is the test of
    the difference, so the two give the same flags.
    """

    difference: Floats
    expected: Floats
    difference_variance: Floats
    expected_variance: Floats
    covariance: Floats

    def limit(self, of_difference: Floats, z: float) -> Floats:
        """Solve (D − xE)² = m² − 2x m k cov(D, E) / sd(D) + x² k² var(E).

        m = |limit − D| is the margin of D's own law, and k = |z| is E's in standard errors.
        """
        margin = np.abs(of_difference - self.difference)
        k2 = np.minimum(z**2, MOST_RELATIVE_VARIANCE * self.expected**2 / self.expected_variance)
        shared = margin * np.sqrt(k2 / self.difference_variance) * self.covariance
        a = self.expected**2 - k2 * self.expected_variance
        b = self.difference * self.expected - shared
        c = self.difference**2 - margin**2
        return np.asarray(1 + (b - np.sign(z) * np.sqrt(np.maximum(b**2 - a * c, 0))) / a)

    @property
    def std_errors(self) -> Floats:
        """sd(D − xE) / E at the estimate."""
        x = self.difference / self.expected
        variance = (
            self.difference_variance - 2 * x * self.covariance + x**2 * self.expected_variance
        )
        return np.asarray(np.sqrt(np.maximum(variance, 0)) / self.expected)


@dataclass(frozen=True)
class Measure:
    """Estimates, with the law of a statistic that each is an increasing function of.

    `reference` is None for a measure that only describes. `reference_variance` is what an estimated
    reference adds to the statistic's. `statuses` marks providers, by the reason for care.
    `events` keeps the limits of a risk or rate off the ends of the `possible` range.
    """

    estimates: Floats
    law: Law
    reference: Floats | float | None
    scale: Scale = field(default_factory=Linear)
    possible: tuple[Any, Any] = (-np.inf, np.inf)
    reference_variance: Floats | float = 0.0
    fieller: Fieller | None = None
    events: Events | None = None
    statuses: dict[str, Any] = field(default_factory=dict)

    def with_statuses(self, statuses: dict[str, Any]) -> "Measure":
        """Add statuses, which go before the present ones."""
        return replace(self, statuses=statuses | self.statuses)

    def std_errors(self, at: Floats) -> Floats:
        """Return the estimates' standard errors if the true values were `at`."""
        variance = self.law.variance_at(self.scale.statistic(at))
        return np.asarray(np.sqrt(variance) * self.slope(at))

    def limits(self, test: Test, z: float) -> tuple[Floats, Floats]:
        """Return the lower and upper confidence limits, within the possible range."""

        def limit(z: float) -> Floats:
            statistic = test.confidence_limit(z)
            fieller = self.fieller
            value = self.scale.value(statistic) if fieller is None else fieller.limit(statistic, z)
            return np.asarray(np.clip(value, *self.possible))

        return limit(z), limit(-z)

    def exact_limits(self, null: Floats, variances: Floats, tail: float) -> tuple[Floats, Floats]:
        """Return the mid-p limits of a plain count with this estimate, which no limit may pass.

        A normal term has no end, so the law alone could take a limit to zero in spite of an event.
        The count's size is no larger than the estimate's `variances` at the `null` imply.
        """
        lowest, highest = (np.broadcast_to(end, null.shape) for end in self.possible)
        events, variances = self.events, np.maximum(variances, 1e-100)
        if events is None:
            return lowest, highest
        above, null = np.nan_to_num(self.estimates) - lowest, null - lowest
        if events.is_rate:
            exposures = np.minimum(events.sizes / self.slope(null + lowest), null / variances)
            return lowest + events.had_event * lowest_rate(above, exposures, tail), highest
        span = highest - lowest
        risks, sizes = above / span, np.minimum(events.sizes, null * (span - null) / variances)
        # Each end matters only in its own half: beyond it, the law knows the skewness better.
        low, high = (np.minimum(lowest_risk(p, sizes, tail), 0.5) for p in (risks, 1 - risks))
        return lowest + span * low * events.had_event, highest - span * high * events.had_survivor

    def slope(self, at: Floats) -> Floats:
        """Return d value / d statistic."""
        statistic, step = self.scale.statistic(at), self.law.spread / 100
        rise = self.scale.value(statistic + step) - self.scale.value(statistic - step)
        return np.asarray(np.abs(rise) / (2 * step))


def wald_measure(table: pd.DataFrame, reference: Floats | float | None) -> Measure:
    """The paper's method: a normal law with the influence function's variance."""
    estimates, errors = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    unknown = ~np.isfinite(errors)
    # With no events the error is zero, up to what targeting leaves.
    zero = errors <= 1e-6 * np.median(errors[~unknown]) if not unknown.all() else ~unknown
    law = Law(np.where(unknown | zero, 1.0, errors**2))
    centre = np.nan_to_num(estimates, posinf=0, neginf=0)  # far from zero, tilts lose precision
    statuses = {NO_INTERVAL: unknown, ZERO_ERROR: zero}
    return Measure(estimates, law, reference, Linear(centre), statuses=statuses)
