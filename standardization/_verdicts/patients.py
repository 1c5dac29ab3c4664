"""Each patient's outcome, prediction and weight, and sums of them by provider."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

import tmle
from standardization._types import Floats, Integers
from standardization._verdicts.variance import dispersions, fitted_spreads

Family = Literal["binary", "continuous", "rate"]

LEAST_RISK = 0.02  # of the overall rate


@dataclass(frozen=True)
class Patients:
    """Vectors with a value for each row. `weights` is zero where the outcome is missing.

    For a rate, `outcomes` are events over `exposures`, and `weights` include the exposures.
    Rows with one code in `cells` make one count. `censoring` has `censoring_factors`.
    """

    fit: tmle.Fit
    providers: Integers
    weights: Floats
    outcomes: Floats
    predictions: Floats
    family: Family
    exposures: Floats
    cells: Integers | None
    censoring: Sequence[Floats]

    @cached_property
    def shares(self) -> Floats:
        """Each patient's part in the provider's mean."""
        return self.weights / np.maximum(self.total(self.weights), 1e-300)[self.providers]

    @cached_property
    def counts(self) -> Floats:
        return self.total(1.0 * (self.weights > 0))

    @cached_property
    def residuals(self) -> Floats:
        return np.where(self.weights > 0, self.outcomes - self.predictions, 0)

    @cached_property
    def risks(self) -> Floats:
        """Predictions kept off 0 and 1, lest one overconfident prediction make a flag."""
        rate = np.average(self.outcomes, weights=self.weights)
        half_an_event = 0.5 / self.exposures.sum()
        low, high = np.maximum([LEAST_RISK * rate, LEAST_RISK * (1 - rate)], half_an_event)
        return np.asarray(np.clip(self.predictions, low, None if self.is_rate else 1 - high))

    @property
    def is_rate(self) -> bool:
        return self.family == "rate"

    @cached_property
    def per_exposure(self) -> Floats:
        """1/T, which is what one event adds to a row's outcome."""
        return 1 / np.where(self.exposures > 0, self.exposures, 1)

    @cached_property
    def dispersions(self) -> Floats:
        """A count's variance over its mean: above 1 where events recur in the same patients."""
        if not self.is_rate:
            return np.ones(1)
        used = self.weights > 0
        events, means = (used * self.exposures * each for each in (self.outcomes, self.risks))
        if self.cells is None:
            return dispersions(self.providers, events, means)
        # How a count was split into rows says nothing of how events cluster.
        owners = self.providers[np.unique(self.cells, return_index=True)[1]]
        totals = (np.bincount(self.cells, each).astype(float) for each in (events, means))
        return dispersions(owners, *totals)[self.cells]

    @cached_property
    def spreads(self) -> Floats:
        """The outcome's standard deviation at each row's prediction."""
        if self.family == "binary":
            return np.sqrt(self.risks * (1 - self.risks))
        if self.is_rate:
            return np.sqrt(self.dispersions * self.risks * self.per_exposure)
        return fitted_spreads(self.predictions, self.residuals, self.weights > 0)

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.providers, values), dtype=float)

    def mean(self, values: Floats) -> Floats:
        return self.total(self.shares * values)

    def any(self, holds: Any) -> Any:
        return self.mean(holds) > 0

    def inflation(self, coefficients: Floats) -> Floats:
        """The factor by which repeated patients and censoring inflate each provider's variance."""
        if self.is_rate:  # `dispersions` hold it
            return np.ones(len(self.counts))
        standardized, spreads = self.residuals / self.spreads, coefficients * self.spreads
        repeated = self.fit.design_effects(standardized, spreads, self.providers)
        uncensored = np.maximum(self.total(spreads**2), 1e-200)
        censored = [self.total(spreads**2 * factors) / uncensored for factors in self.censoring]
        return np.asarray(repeated * np.max([np.ones(len(repeated)), *censored], axis=0))
