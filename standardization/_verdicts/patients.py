"""Each patient's outcome, prediction and weight, and sums of them by provider."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

import tmle
from standardization._types import Floats, Integers

Family = Literal["binary", "continuous"]

LEAST_RISK = 0.02  # of the overall rate
BAND_ROWS, MOST_BANDS = 100, 10  # the spread is estimated within bands of the prediction
LEAST_SPREAD = 0.25  # of the average spread


@dataclass(frozen=True)
class Patients:
    """Vectors with a value for each row. `weights` is zero where the outcome is missing."""

    fit: tmle.Fit
    providers: Integers
    weights: Floats
    outcomes: Floats
    predictions: Floats
    family: Family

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
        half_an_event = 0.5 / len(self.outcomes)
        low, high = np.maximum([LEAST_RISK * rate, LEAST_RISK * (1 - rate)], half_an_event)
        return np.asarray(np.clip(self.predictions, low, 1 - high))

    @cached_property
    def spreads(self) -> Floats:
        """The outcome's standard deviation at each row's prediction."""
        if self.family == "binary":
            return np.sqrt(self.risks * (1 - self.risks))
        used = self.weights > 0
        predictions, sizes = self.predictions[used], np.abs(self.residuals[used])
        count = np.clip(used.sum() // BAND_ROWS, 1, MOST_BANDS)
        bands = np.array_split(np.argsort(predictions), count)
        centres, typical = np.array([(predictions[b].mean(), sizes[b].mean()) for b in bands]).T
        if np.ptp(centres) <= 1e-9 * sizes.mean():
            typical[:] = sizes.mean()
        typical = np.maximum(typical, LEAST_SPREAD * sizes.mean())
        shape = np.interp(self.predictions, centres, typical) + 1e-100
        return np.asarray(shape * np.sqrt(np.mean((sizes / shape[used]) ** 2)) + 1e-100)

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.providers, values), dtype=float)

    def mean(self, values: Floats) -> Floats:
        return self.total(self.shares * values)

    def inflation(self, coefficients: Floats) -> Floats:
        """The factor by which repeated patients inflate each provider's variance."""
        standardized = self.residuals / self.spreads
        return self.fit.design_effects(standardized, coefficients * self.spreads, self.providers)
