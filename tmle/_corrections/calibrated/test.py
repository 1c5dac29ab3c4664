"""Estimates with the distribution of their statistic: p-values, limits and control limits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from tmle._corrections.between import change, moments
from tmle._corrections.between.likelihoods import Curves, Likelihoods
from tmle._corrections.calibrated.exact import Counts, PoissonTails, TwoCounts
from tmle._corrections.calibrated.saddlepoint import Distribution, Frail, Tilts
from tmle._corrections.calibrated.scales import Fieller, Linear, Scale
from tmle._numerics.guards import ROUNDING
from tmle._types import Booleans, Floats


@dataclass(frozen=True)
class SaddlepointTest:
    """A test for each of some `estimates`, whose limits are the values that it would not reject.

    Get one from `Fit.calibration`, or from `wald`. `null` is the value tested, if there is one.
    Every array has an entry for each parameter.

    Examples
    --------
    >>> test = SaddlepointTest.wald(np.array([1.0, 3.0]), np.array([1.0, 1.0])).against(0)
    >>> test.p_values.round(3).tolist(), test.limits(0.95)[0].round(2).tolist()
    ([0.317, 0.003], [-0.96, 1.04])
    """

    estimates: Floats
    distribution: Distribution
    scale: Scale
    possible: tuple[Any, Any] = (-np.inf, np.inf)
    degrees_of_freedom: float = np.inf
    null: Floats | None = None
    counts: Counts | TwoCounts | None = None  # keeps limits for events off the ends of their range
    fieller: Fieller | None = None
    shared_variances: Floats | float = 0.0  # the part of the error that all the levels share
    null_variances: Floats | float = 0.0  # what an estimated null adds to the statistic's

    @classmethod
    def wald(cls, estimates: Floats, std_errors: Floats) -> Self:
        """Return Wald's test, which is the saddlepoint test of a normal distribution.

        Parameters
        ----------
        estimates, std_errors : ndarray
            One of each for every parameter.

        Returns
        -------
        SaddlepointTest
            With no null.
        """
        centres = np.nan_to_num(estimates, posinf=0, neginf=0)  # far from 0, tilts lose precision
        return cls(estimates, Distribution(std_errors**2), Linear(centres))

    def against(self, null: Floats | float) -> Self:
        """Choose what to test.

        Parameters
        ----------
        null : float or ndarray
            One value, or one for each parameter.

        Returns
        -------
        SaddlepointTest
            Of those values.
        """
        return replace(self, null=np.full(len(self.estimates), null), null_variances=0.0)

    def against_median(self, groups: Any, among: Booleans) -> Self:
        """Test each level against the median of its group.

        Parameters
        ----------
        groups : array
            Each level's group.
        among : ndarray of bool
            The levels that count towards a median.

        Returns
        -------
        SaddlepointTest
            It allows for the medians' own error.
        """
        variances = self.std_errors(self._null) ** 2
        # An error that all levels share moves none past the others.
        variances = np.maximum(variances - self.shared_variances, 0.01 * variances)
        medians, added = moments.medians(self.estimates, variances, groups, among)
        return replace(self, null=medians, null_variances=added / self._slopes(medians) ** 2)

    def overdispersed(self, among: Booleans) -> Self:
        """Allow for the variation τ² between levels.

        Risks, rates and ratios vary by a factor, and other measures by a normal amount.

        Parameters
        ----------
        among : ndarray of bool
            The levels from which τ² is estimated.

        Returns
        -------
        SaddlepointTest
            The wider test.
        """
        variances = self.std_errors(self._null)[among] ** 2
        dispersion = moments.dispersion((self._finite - self._null)[among] / np.sqrt(variances))
        tau2 = moments.between_variance(dispersion, variances)
        is_relative = self.counts or self.fieller
        if not (tau2 and is_relative and np.isfinite(self.possible[0]).all()):
            return self._varying(tau2, 0.0)
        # As much of τ² is a factor as gives a risk p the skewness of a beta distribution.
        low, high = self.possible
        p = np.minimum(self._null - low, high - self._null) / (high - low)
        part = np.sqrt(np.maximum(1 - 2 * p, ROUNDING) / (1 - p))
        # Winsorising takes too much off skewed scores, so it is done again on normal ones.
        dispersion *= moments.dispersion(self._varying(tau2, part).z[among])
        return self._varying(moments.between_variance(dispersion, variances), part)

    def shrunken(self, among: Booleans) -> tuple[Floats, Floats]:
        """Shrink the estimates toward the null, by empirical Bayes.

        Parameters
        ----------
        among : ndarray of bool
            The levels to shrink, and to learn their variation from.

        Returns
        -------
        tuple of ndarray
            Their shrunken estimates, and their reliabilities.
        """
        null = self._null
        shrunk = moments.shrink((self._finite - null)[among], self.std_errors(null)[among] ** 2)
        return null[among] + shrunk.deviations, shrunk.reliabilities

    def shrunken_limits(self, among: Booleans, level: float) -> tuple[Floats, Floats]:
        """Return the limits of each true value's posterior, given how much the levels vary.

        Parameters
        ----------
        among : ndarray of bool
            The levels to give limits for, and to learn their variation from.
        level : float
            The posterior probability between the limits.

        Returns
        -------
        tuple of ndarray
            The lower and the upper.
        """
        return self._on_one_grid(among).posterior_limits(level)

    def exceeds(self, among: Booleans, value: float) -> Floats:
        """Return the posterior probability that each true value is above some value.

        Parameters
        ----------
        among : ndarray of bool
            As for `shrunken_limits`.
        value : float
            On the estimates' scale.

        Returns
        -------
        ndarray
            One for each of those levels.
        """
        return self._on_one_grid(among).above(value)

    def change_from(
        self,
        earlier: Sequence["SaddlepointTest"],
        *,
        units: Sequence[Any],
        as_ratio: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Set these estimates against earlier periods', allowing for regression to the mean.

        Parameters
        ----------
        earlier : list of SaddlepointTest
            One for each earlier period, from rows of its own.
        units : list of array
            For each of those tests and then for this one, a number for each level. Levels with the
            same number are one unit, and those with −1 are left out.
        as_ratio : bool
            Divide by the earlier value, in place of subtracting it.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            By unit, for those in this period and an earlier one: the `earlier` and `last` values,
            the `estimate` of the change, `ci_low`, `ci_high`, `p_value` and `flag`.
        """
        tests = [*earlier, self]
        units = [np.asarray(each) for each in units]
        if not earlier or list(map(len, units)) != [len(test.estimates) for test in tests]:
            raise ValueError(
                "Give one earlier test or more, and a unit for each level of each test."
            )
        if not np.isin(units[-1][units[-1] >= 0], np.concatenate(units[:-1])).any():
            return pd.DataFrame(columns=change.COLUMNS, dtype=float).astype({"flag": object})
        curves = [test._curves(own >= 0) for test, own in zip(tests, units, strict=True)]
        grids = Likelihoods.of(curves, tests[0].possible, as_ratio)
        periods = []
        for test, own, likelihoods in zip(tests, units, grids, strict=True):
            used = own >= 0
            errors = test.std_errors(test.null)[used]
            periods.append(change.Period(own[used], test.estimates[used], errors, likelihoods))
        return change.changes(periods[:-1], periods[-1], level)

    @property
    def z(self) -> Floats:
        """The signed statistic r*, which is standard normal at the null."""
        return self._tilts.z

    @property
    def p_values(self) -> Floats:
        """Two-sided."""
        return np.asarray(2 * stats.t.sf(np.abs(self.z), self.degrees_of_freedom))

    def std_errors(self, at: Floats | None = None) -> Floats:
        """Return the standard errors, which may depend on the true values.

        Parameters
        ----------
        at : ndarray, optional
            Those values. By default the estimates.

        Returns
        -------
        ndarray
            One for each parameter.
        """
        if at is None and self.fieller:
            return self.fieller.std_errors
        at = self._nearest_possible if at is None else at
        variances = self.distribution.variance_at(self.scale.statistic(at))
        return np.asarray(np.sqrt(variances) * self._slopes(at))

    def limits(self, level: float) -> tuple[Floats, Floats]:
        """Return confidence limits, which hold the null exactly if the test does not reject it.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        tuple of ndarray
            The lower and the upper.
        """
        z = self._quantile(level)
        null = self._null
        low, high = self._limit(z), self._limit(-z)
        if np.any(self.null_variances):  # doubt about the null is none about the estimate
            known = self.against(null)
            low, high = _narrowed(low, high, known._limit(z), known._limit(-z), null)
        if self.counts:
            at = self._finite
            variances = 0 * null
            if self.null is not None:
                at = self.scale.value(self.distribution.untilted)
                variances = self.std_errors(at) ** 2
            ends = self.counts.limits(
                self.estimates, self.possible, at, variances, self._slopes(at), tail=(1 - level) / 2
            )
            low, high = _narrowed(low, high, *ends, null)
        inside = self._nearest_possible
        return np.minimum(low, inside), np.maximum(high, inside)

    def control_limits(self, level: float) -> tuple[Floats, Floats]:
        """Return the estimates beyond which the test would reject, as in a funnel plot.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        tuple of ndarray
            The lower and the upper.
        """
        z = self._quantile(level)
        low, high = (self.scale.value(self._tilts.control_limit(side)) for side in (-z, z))
        return np.clip(low, *self.possible), np.clip(high, *self.possible)

    def likelihoods(self) -> tuple[Floats, Floats]:
        """Return each parameter's likelihood on a grid.

        Returns
        -------
        tuple of ndarray
            Parameters × points of rising values, and the deviance's signed root there.
        """
        statistics, roots = Tilts(self.distribution, *self._statistics).likelihoods()
        return np.minimum(self.scale.value(statistics), 1e300).T, roots.T

    def _curves(self, among: Booleans) -> Curves:
        values, roots = self.likelihoods()
        return values[among], roots[among]

    def _on_one_grid(self, among: Booleans) -> Likelihoods:
        """Risks, rates and their ratios vary by a factor, so their logs are taken as normal."""
        is_logged = bool(np.all(self.possible[0] == 0))
        return Likelihoods.of([self._curves(np.asarray(among))], self.possible, is_logged)[0]

    def _varying(self, tau2: float, part: Any) -> Self:
        """Add the variance τ², of which this `part` comes from a gamma factor."""
        null = self._null
        low, high = self.possible
        distribution = self.distribution.widened((1 - part) * tau2 / self._slopes(null) ** 2)
        if np.all(part * tau2 > 0):
            ends = np.where(null - low <= high - null, low, high)
            variances = part * tau2 / np.maximum((null - ends) ** 2, tau2 / 100)
            frail = Frail(distribution, -self.scale.statistic(ends), variances)
            distribution = Distribution(np.zeros(len(null)), frail)
        return replace(self, distribution=distribution)

    def _quantile(self, level: float) -> float:
        return float(stats.t.isf((1 - level) / 2, self.degrees_of_freedom))

    def _limit(self, z: float) -> Floats:
        statistic = self._tilts.confidence_limit(z)
        value = self.fieller.limit(statistic, z) if self.fieller else self.scale.value(statistic)
        return np.asarray(np.clip(value, *self.possible))

    def _slopes(self, at: Floats) -> Floats:
        """Return d value / d statistic."""
        statistic = self.scale.statistic(at)
        step = self.distribution.std_dev / 100
        rise = self.scale.value(statistic + step) - self.scale.value(statistic - step)
        return np.asarray(np.minimum(np.abs(rise) / (2 * step), 1e100))

    @property
    def _finite(self) -> Floats:
        return np.where(np.isfinite(self.estimates), self.estimates, 0)

    @property
    def _nearest_possible(self) -> Floats:
        """A one-step estimate can be impossible, which is no more evidence than this."""
        return np.asarray(np.clip(self._finite, *self.possible))

    @property
    def _null(self) -> Floats:
        return self._finite if self.null is None else self.null

    @cached_property
    def _tilts(self) -> Tilts | PoissonTails:
        distribution = self.distribution.widened(self.null_variances)
        if distribution.plain is not None:
            return PoissonTails(*distribution.plain, *self._statistics)
        return Tilts(distribution, *self._statistics)

    @property
    def _statistics(self) -> tuple[Floats, Floats]:
        return self.scale.statistic(self._nearest_possible), self.scale.statistic(self._null)


def _narrowed(
    low: Floats, high: Floats, least: Floats, most: Floats, null: Floats
) -> tuple[Floats, Floats]:
    """Bring an interval within `least` and `most`, but never past a `null` that it holds."""
    least = np.where(low <= null, np.minimum(least, null), least)
    most = np.where(high >= null, np.maximum(most, null), most)
    return np.fmax(low, least), np.fmin(high, most)
