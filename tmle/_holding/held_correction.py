"""The correction for bias as a held model applies it: to new rows, and with no targeting after it.

    link(Q*) = link(Q̂) + Σ s δ̄(W) + ε

A new row was seen by no member, so δ̄ is the mean of them all. Shares above 1 make up for the noise
of single members, and so stop at 1 here. ε keeps the mean prediction where the learners put it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from tmle._corrections.balancing.correction import Correction
from tmle._corrections.balancing.residuals import Residuals
from tmle._types import Floats, Integers

_LARGEST_LEVEL = 20  # on the link's scale: far beyond any mean step


@dataclass(frozen=True)
class HeldCorrection:
    """`level` is ε. `dispersion` is the variance of Y − Q*, over that which risks of Q* imply."""

    correction: Correction
    level: float
    dispersion: float

    @classmethod
    def of(
        cls, correction: Correction, table: pd.DataFrame, learned: Residuals, folds: Integers
    ) -> Self:
        """Work out both numbers from the training rows, out of fold."""
        parts = [(min(share, 1.0), part) for share, part in correction.parts]
        correction = Correction(correction.coder, parts)
        steps = correction.by_fold(table, learned.fitted[:, None], folds)[:, 0]

        def change_in_total(level: float) -> float:
            return float(learned.weights @ (learned.moved(steps + level).fitted - learned.fitted))

        if learned.family == "continuous":
            level = -float(np.average(steps, weights=learned.weights))
        else:
            level = brentq(change_in_total, -_LARGEST_LEVEL, _LARGEST_LEVEL)
        return cls(correction, level, _dispersion(learned, learned.moved(steps + level)))

    def steps(self, table: pd.DataFrame, fits: Floats) -> Floats:
        predictors = self.correction.coder(table)
        steps = np.full(len(table), self.level)
        for share, part in self.correction.parts:
            members = range(len(part.served))
            total = sum(part.steps(member, predictors, fits[:, None])[:, 0] for member in members)
            steps += share * total / len(members)
        return steps


def _dispersion(learned: Residuals, corrected: Residuals) -> float:
    """Var(Y − Q*) is Q̂ (1 − Q̂), plus whatever the correction adds to the squared error.

    A test of counts or measurements reads the variance from the residuals, and needs no help.
    """
    implied = corrected.weights @ corrected.variances
    if learned.family != "probability" or not implied:
        return 1.0
    added = corrected.errors**2 - learned.errors**2
    return max(float(learned.weights @ (learned.variances + added) / implied), 1.0)
