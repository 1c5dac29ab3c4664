"""The undersmoothing correction as a saved model applies it: to new rows, with no targeting.

    link(Q*) = link(Q̂) + Σ s δ̄(W) + ε

Q̂ is the learners' prediction, and each proposed correction δ has the share s. None of δ's
cross-fitted members was trained on a new row, so δ̄ is the mean of them all. The constant ε keeps
the mean prediction equal to the learners' mean prediction.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from tmle._corrections.balancing.correction import Correction
from tmle._corrections.balancing.residuals import Residuals
from tmle._types import Floats, Integers

# ε is searched for within this distance of zero on the link's scale, far beyond any real value.
_LARGEST_LEVEL = 20


@dataclass(frozen=True)
class HeldCorrection:
    """`level` is ε. `dispersion` is Var(Y − Q*), over the variance Q* (1 − Q*) that Q* implies."""

    correction: Correction
    level: float
    dispersion: float

    @classmethod
    def of(
        cls, correction: Correction, table: pd.DataFrame, learned: Residuals, folds: Integers
    ) -> Self:
        """Compute `level` and `dispersion` from the training rows, out of fold."""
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
    """Return Var(Y − Q*) over the mean of Q* (1 − Q*), but at least 1.

    Var(Y − Q*) is taken as Q̂ (1 − Q̂), plus what the correction adds to the squared error. For
    counts and continuous outcomes the result is 1, because their tests estimate the variance from
    the residuals.
    """
    implied = corrected.weights @ corrected.variances
    if learned.family != "probability" or not implied:
        return 1.0
    added = corrected.errors**2 - learned.errors**2
    return max(float(learned.weights @ (learned.variances + added) / implied), 1.0)
