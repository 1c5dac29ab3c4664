"""Each row's outcome, prediction and weight, and sums of them by level."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from tmle._corrections.calibrated.variance import dispersions, fitted_std_devs
from tmle._data.sample import Sample
from tmle._numerics.guards import TINY
from tmle._types import Floats, Integers

# Of the overall rate. Where risks of 0.2% are predicted as nearly 0, it halves a tail of 3.6%.
LEAST_RISK = 0.02


@dataclass(frozen=True)
class Rows:
    """Vectors with a value for each row. `levels` codes the parameter that each belongs to.

    `weights` is zero where the outcome is missing. For a rate, `outcomes` are events over
    `exposures`, `weights` include the exposures, and rows with one code in `cells` make one count.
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
        """Each row's part in its level's mean."""
        return self.weights / np.maximum(self.total(self.weights), TINY)[self.levels]

    @cached_property
    def counts(self) -> Floats:
        return self.total(1.0 * (self.weights > 0))

    @cached_property
    def residuals(self) -> Floats:
        return np.where(self.weights > 0, self.outcomes - self.predictions, 0)

    @cached_property
    def risks(self) -> Floats:
        return self.off_the_ends(self.predictions)

    def off_the_ends(self, risks: Floats) -> Floats:
        """Keep risks off 0 and 1, lest one overconfident prediction decide a test."""
        rate = np.average(self.outcomes, weights=self.weights)
        half_an_event = 0.5 / self.exposures.sum()
        low, high = np.maximum([LEAST_RISK * rate, LEAST_RISK * (1 - rate)], half_an_event)
        return np.asarray(np.clip(risks, low, None if self.is_rate else 1 - high))

    @property
    def is_rate(self) -> bool:
        return self.family == "rate"

    @cached_property
    def per_exposure(self) -> Floats:
        """1/T, which is what one event adds to a row's outcome."""
        return 1 / np.where(self.exposures > 0, self.exposures, 1)

    @cached_property
    def dispersions(self) -> Floats:
        """A count's variance over its mean: above 1 where events recur in the same people."""
        if not self.is_rate:
            return np.ones(1)
        used = self.weights > 0
        events, means = (used * self.exposures * each for each in (self.outcomes, self.risks))
        if self.cells is None:
            return dispersions(self.levels, events, means)
        # How a count was split into rows says nothing of how events cluster.
        owners = self.levels[np.unique(self.cells, return_index=True)[1]]
        totals = (np.bincount(self.cells, each).astype(float) for each in (events, means))
        return dispersions(owners, *totals)[self.cells]

    @cached_property
    def std_devs(self) -> Floats:
        """The outcome's standard deviation at each row's prediction."""
        if self.family == "binary":
            return np.sqrt(self.risks * (1 - self.risks))
        if self.is_rate:
            return np.sqrt(self.dispersions * self.risks * self.per_exposure)
        return fitted_std_devs(self.predictions, self.residuals, self.weights > 0)

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.levels, values), dtype=float)

    def mean(self, values: Floats) -> Floats:
        return self.total(self.shares * values)

    def variance(self, coefficients: Floats) -> Floats:
        """The variance of Σ c Y, were the rows independent."""
        return self.total((coefficients * self.std_devs) ** 2)

    def design_effects(self, coefficients: Floats) -> Floats:
        """The factor by which clusters inflate that. A rate's `dispersions` hold it already."""
        if self.is_rate:
            return np.ones(len(self.counts))
        standardized = self.residuals / self.std_devs
        return self.sample.design_effects(standardized, coefficients * self.std_devs, self.levels)

    def inflation(self, coefficients: Floats) -> Floats:
        """The same for clusters and censoring together."""
        if self.inflations is None:
            return self.design_effects(coefficients)
        inflated = [self.variance(coefficients * np.sqrt(each)) for each in self.inflations.T]
        ratio = np.max(inflated, axis=0) / np.maximum(self.variance(coefficients), TINY)
        return np.asarray(self.design_effects(coefficients) * np.maximum(ratio, 1))
