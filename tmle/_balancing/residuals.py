"""A regression's out-of-fold fit to the rows as they were observed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from tmle._learning.predictions import Correction, VarianceFunction
from tmle._types import Floats, Integers

_EDGE = 1e-9


@dataclass(frozen=True)
class Residuals:
    """`weights` is zero outside the rows that it learned from. `units` codes any clusters."""

    target: Floats
    fitted: Floats
    weights: Floats
    family: VarianceFunction
    units: Integers | None

    @property
    def errors(self) -> Floats:
        """Y − Q̂"""
        return self.target - self.fitted

    @property
    def variances(self) -> Floats:
        """v(Q̂)"""
        if self.family == "continuous":
            return np.ones(len(self.fitted))
        return self.fitted * (1 - self.fitted) if self.family == "probability" else self.fitted

    @cached_property
    def count(self) -> int:
        """The independent rows or clusters."""
        used = self.weights > 0
        return int(used.sum()) if self.units is None else len(np.unique(self.units[used]))

    @cached_property
    def worth(self) -> float:
        """What a row tells, as a share of what one at even odds does: less if events are rare."""
        worth = 4.0 * (self.target != 0 if self.family == "rate" else self.variances)
        return min(float(worth[self.weights > 0].mean()), 1)

    def take(self, rows: Integers) -> "Residuals":
        return Residuals(
            self.target[rows], self.fitted[rows], self.weights[rows], self.family, None
        )

    def shifted(self, shifts: Floats) -> "Residuals":
        """The fit Q̂ + v(Q̂) × shift."""
        correction, rows = Correction(shifts[:, None], self.family), np.arange(len(shifts))
        return replace(self, fitted=correction.apply(self.fitted[:, None], rows)[:, 0])

    def shifts_for(self, change: Floats) -> Floats:
        """The shifts that add so much to the fit."""
        return change / np.maximum(self.variances, _EDGE)

    def moved(self, steps: Floats) -> "Residuals":
        """The fit after these steps on the scale of the canonical link."""
        if self.family == "probability":
            return replace(
                self, fitted=expit(logit(np.clip(self.fitted, _EDGE, 1 - _EDGE)) + steps)
            )
        is_rate = self.family == "rate"
        return replace(self, fitted=self.fitted * np.exp(steps) if is_rate else self.fitted + steps)
