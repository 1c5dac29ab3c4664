"""The undersmoothing correction as a saved model applies it: to new rows, with no targeting.

    Q* = the mean over the folds k of Qₖ,        where        link(Qₖ) = link(Q̂) + Σ s δₖ(W) + ε

Q̂ is the learners' prediction, and each proposed correction δ has the share s. δₖ is δ as the rows
of fold k got it, from members that were not fitted to them. The constant ε keeps the mean of those
out-of-fold predictions equal to the learners' mean prediction.

It is the predictions that are averaged, and not the δₖ. An average of the δₖ is less noisy than
the δₖ for which ε was found, and the link is curved, so every expected total would be biased.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from tmle._corrections.balancing.correction import FOLDS, Correction
from tmle._corrections.balancing.residuals import Residuals
from tmle._learning.links import Family, moved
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

    def corrected(self, table: pd.DataFrame, fits: Floats, family: Family) -> Floats:
        """Return Q* for new rows, given the learners' predictions Q̂ as `fits`."""
        predictors = self.correction.coder(table)
        steps = np.full((FOLDS, len(table)), self.level)
        for share, part in self.correction.parts:
            members_per_fold = np.bincount(np.ravel(part.served))
            for member, served in enumerate(part.served):
                step = part.steps(member, predictors, fits[:, None])[:, 0]
                for fold in served:
                    steps[fold] += share * step / members_per_fold[fold]
        return np.asarray(moved(fits, steps, family).mean(axis=0))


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
