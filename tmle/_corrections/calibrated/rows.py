"""Each row's outcome, prediction and weight, and sums of them by level."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from tmle._corrections.calibrated.variance import dispersions, fitted_std_devs
from tmle._data.sample import Sample
from tmle._numerics.guards import TINY
from tmle._types import Floats, Integers

# A predicted risk is kept above this fraction of the overall rate, and likewise for non-events.
# Otherwise one event at a risk predicted as nearly 0 would reject the null. The value is a
# judgement: it is small enough to leave ordinary predictions alone.
LEAST_RISK = 0.02


@dataclass(frozen=True)
class Rows:
    """Vectors with a value for each row. `levels` codes the parameter that a row belongs to.

    `weights` is zero where the outcome is missing. For a rate, `outcomes` are events divided by
    `exposures`, `weights` include the exposures, and the rows with the same code in `cells` make up
    one count. `inflations` has a column for each estimate of the factor by which censoring
    multiplies a row's variance.

    In the formulas, w is a row's weight, Y its outcome, Q its prediction and x its exposure. Each
    sum is over the rows of one level.
    """

    sample: Sample
    levels: Integers
    weights: Floats
    outcomes: Floats
    predictions: Floats
    family: Literal["binary", "rate", "continuous"]
    exposures: Floats
    cells: Integers | None = None
    inflations: Floats | None = None

    @cached_property
    def shares(self) -> Floats:
        """Each row's share s = w / Σ w of its level's weight."""
        return self.weights / np.maximum(self.total(self.weights), TINY)[self.levels]

    @cached_property
    def counts(self) -> Floats:
        """The number of rows with positive weight in each level."""
        return self.total(1.0 * (self.weights > 0))

    @cached_property
    def residuals(self) -> Floats:
        """Y − Q, or 0 for a row with no weight."""
        return np.where(self.weights > 0, self.outcomes - self.predictions, 0)

    @cached_property
    def risks(self) -> Floats:
        return self.off_the_ends(self.predictions)

    def off_the_ends(self, risks: Floats) -> Floats:
        """Keep risks away from 0 and 1, so that one overconfident prediction cannot decide a test.

        With Ȳ the weighted mean outcome of all rows, and h half an event over their total exposure,
        a risk is clipped to

            [max(LEAST_RISK × Ȳ, h),  1 − max(LEAST_RISK × (1 − Ȳ), h)]

        A rate has the lower bound only.
        """
        rate = np.average(self.outcomes, weights=self.weights)
        half_an_event = 0.5 / self.exposures.sum()
        low, high = np.maximum([LEAST_RISK * rate, LEAST_RISK * (1 - rate)], half_an_event)
        return np.asarray(np.clip(risks, low, None if self.is_rate else 1 - high))

    @property
    def is_rate(self) -> bool:
        return self.family == "rate"

    @cached_property
    def per_exposure(self) -> Floats:
        """1/x, which is what one event adds to a row's outcome."""
        return 1 / np.where(self.exposures > 0, self.exposures, 1)

    @cached_property
    def dispersions(self) -> Floats:
        """Each count's variance over its mean, d. It exceeds 1 where events recur in a person."""
        if not self.is_rate:
            return np.ones(1)
        used = self.weights > 0
        events, means = (used * self.exposures * each for each in (self.outcomes, self.risks))
        if self.cells is None:
            return dispersions(self.levels, events, means)
        # The dispersion is fitted to whole counts, because the way in which a count was split into
        # rows says nothing about how its events cluster.
        owners = self.levels[np.unique(self.cells, return_index=True)[1]]
        totals = (np.bincount(self.cells, each).astype(float) for each in (events, means))
        return dispersions(owners, *totals)[self.cells]

    @cached_property
    def std_devs(self) -> Floats:
        """The outcome's standard deviation σ at each row's prediction.

        σ² is Q (1 − Q) for a binary outcome, and d Q / x for a rate with the dispersion d. In both,
        Q is first kept away from its bounds. For a continuous outcome, σ is fitted to the
        residuals.
        """
        if self.family == "binary":
            return np.sqrt(self.risks * (1 - self.risks))
        if self.is_rate:
            return np.sqrt(self.dispersions * self.risks * self.per_exposure)
        return fitted_std_devs(self.predictions, self.residuals, self.weights > 0)

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.levels, values), dtype=float)

    def mean(self, values: Floats) -> Floats:
        """Return each level's weighted mean, Σ w × value / Σ w."""
        return self.total(self.shares * values)

    def variance(self, coefficients: Floats) -> Floats:
        """Return Σ c² σ², the variance of Σ c Y for independent rows with the coefficients c."""
        return self.total((coefficients * self.std_devs) ** 2)

    def design_effects(self, coefficients: Floats) -> Floats:
        """Return the factor by which clustering multiplies the variance of Σ c Y.

        It is 1 + ρ Σ_{i≠j} cᵢ σᵢ cⱼ σⱼ / Σ c² σ², over the pairs of rows in the same cluster. The
        intracluster correlation ρ is common to all levels. For a rate the factor is 1, because
        `dispersions` already allows for the clusters.
        """
        if self.is_rate:
            return np.ones(len(self.counts))
        standardized = self.residuals / self.std_devs
        return self.sample.design_effects(standardized, coefficients * self.std_devs, self.levels)

    def inflation(self, coefficients: Floats) -> Floats:
        """Return the factor by which clustering and censoring multiply the variance of Σ c Y.

        It is the design effect × max(1, Σ c² σ² f / Σ c² σ²), where f is the column of `inflations`
        that gives the largest result.
        """
        if self.inflations is None:
            return self.design_effects(coefficients)
        inflated = [self.variance(coefficients * np.sqrt(each)) for each in self.inflations.T]
        ratio = np.max(inflated, axis=0) / np.maximum(self.variance(coefficients), TINY)
        return np.asarray(self.design_effects(coefficients) * np.maximum(ratio, 1))
