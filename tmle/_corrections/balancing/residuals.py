"""A regression's out-of-fold fit to the rows as they were observed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmle._learning.links import Family, moved
from tmle._types import Floats


@dataclass(frozen=True)
class Residuals:
    """The target Y and its prediction Q̂. `weights` is zero for rows that were not learned from."""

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
        """The variance function v(Q̂), which is also the derivative of the mean in the link."""
        if self.family == "continuous":
            return np.ones(len(self.fitted))
        return self.fitted * (1 - self.fitted) if self.family == "probability" else self.fitted

    @property
    def worth(self) -> float:
        """The information in an average row, relative to a binary outcome with a risk of 1/2.

        It is at most 1, and is smaller where events are rare.
        """
        worth = 4.0 * (self.target != 0 if self.family == "rate" else self.variances)
        return min(float(worth[self.weights > 0].mean()), 1)

    def take(self, rows: Any) -> "Residuals":
        return Residuals(self.target[rows], self.fitted[rows], self.weights[rows], self.family)

    def moved(self, steps: Floats) -> "Residuals":
        """Return the fit after these steps on the link's scale."""
        return replace(self, fitted=moved(self.fitted, steps, self.family))

    def change(self, steps: Floats) -> Floats:
        """Return the change in the predictions that these steps on the link's scale would make.

        `steps` is rows × arms, and may have further leading axes.
        """
        return moved(self.fitted[:, None], steps, self.family) - self.fitted[:, None]
