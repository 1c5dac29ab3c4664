"""The maps that lead from a parameter to its statistic, and back."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tmle._corrections.calibrated.rows import Rows
from tmle._numerics.fieller import fieller_limit
from tmle._numerics.guards import TINY
from tmle._types import Floats

MOST_RELATIVE_VARIANCE = 0.75  # of E at a limit: at 1, Fieller's interval would be unbounded


class Scale(Protocol):
    """An increasing map from a parameter's values to its statistic, and back."""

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


@dataclass(frozen=True)
class SharedTotal:
    """The ratio of two means O and E whose difference is the statistic, given the total E + ρ O.

    ρ is the `variance_ratio`, of E to O.
    """

    total: Floats
    variance_ratio: Floats

    def statistic(self, values: Floats) -> Floats:
        return self.total * (values - 1) / (1 + self.variance_ratio * values)

    def value(self, statistics: Floats) -> Floats:
        left = self.total - self.variance_ratio * statistics
        return np.where(left > 0, (self.total + statistics) / np.maximum(left, TINY), np.inf)


def shift_scale(rows: Rows, centres: Floats, untilted: Floats) -> Scale:
    """Lead from a population's risk or rate to that of a level's weighted rows, less `untilted`.

    The two keep the odds ratio, or the rate ratio, that they have at the rows' predictions.
    """
    own = rows.off_the_ends(rows.mean(rows.predictions))
    centres = rows.off_the_ends(centres)
    if rows.is_rate:
        return Linear(untilted * centres / own, own / centres)
    return Odds(untilted, centres / (1 - centres) * (1 - own) / own)


def _scale_odds(rates: Floats, factor: Floats) -> Floats:
    inside = np.clip(rates, 0, 1)
    return np.asarray(factor * inside / (1 - inside + factor * inside) + rates - inside)


@dataclass(frozen=True)
class Fieller:
    """Carries a limit for the difference D over to the ratio, allowing for error in E.

    The ratio is 1 + x, where D − xE is just within its margin of zero. At x = 0 that is the test of
    the difference, so the two reject together. Without it, a ratio near 2 whose covariates explain
    most of the variance is missed 58% of the time.
    """

    difference: Floats
    expected: Floats
    difference_variance: Floats
    expected_variance: Floats
    covariance: Floats

    def limit(self, of_difference: Floats, z: float) -> Floats:
        """Solve (D − xE)² = m² − 2x m k cov(D, E) / sd(D) + x² k² var(E).

        m = |limit − D| is D's calibrated margin, and k = |z| is E's in standard errors.
        """
        margin = np.abs(of_difference - self.difference)
        k2 = np.minimum(z**2, MOST_RELATIVE_VARIANCE * self.expected**2 / self.expected_variance)
        shared = margin * np.sqrt(k2 / self.difference_variance) * self.covariance
        moments = margin**2, shared, k2 * self.expected_variance
        return 1 + fieller_limit(self.difference, self.expected, *moments, side=-np.sign(z))

    @property
    def std_errors(self) -> Floats:
        """sd(D − xE) / E at the estimate."""
        x = self.difference / self.expected
        variance = (
            self.difference_variance - 2 * x * self.covariance + x**2 * self.expected_variance
        )
        return np.asarray(np.sqrt(np.maximum(variance, 0)) / self.expected)
