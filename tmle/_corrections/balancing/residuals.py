"""A regression's out-of-fold fit to the rows as they were observed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmle._learning.links import Family, moved
from tmle._types import Floats


@dataclass(frozen=True)
class Residuals:
    """`weights` is zero outside the rows that it learned from."""

    target: Floats
    fitted: Floats
    weights: Floats
    family: Family

    @property
    def errors(self) -> Floats:
        """Y − Q̂"""
        return self.target - self.fitted

    @property
    def variances(self) -> Floats:
        """v(Q̂), the derivative of the mean in the link."""
        if self.family == "continuous":
            return np.ones(len(self.fitted))
        return self.fitted * (1 - self.fitted) if self.family == "probability" else self.fitted

    @property
    def worth(self) -> float:
        """What a row tells, as a share of what one at even odds does: less if events are rare."""
        worth = 4.0 * (self.target != 0 if self.family == "rate" else self.variances)
        return min(float(worth[self.weights > 0].mean()), 1)

    def take(self, rows: Any) -> "Residuals":
        return Residuals(self.target[rows], self.fitted[rows], self.weights[rows], self.family)

    def moved(self, steps: Floats) -> "Residuals":
        """Return the fit after these steps on the link's scale."""
        return replace(self, fitted=moved(self.fitted, steps, self.family))

    def change(self, steps: Floats) -> Floats:
        """Return what such steps add to the fit. They may have leading axes, and one for arms."""
        return moved(self.fitted[:, None], steps, self.family) - self.fitted[:, None]
