"""The correction to one regression, as a fitted model that predicts any row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd

from tmle._corrections.balancing.predictors import PredictorCoder, Predictors
from tmle._types import Floats, Integers

# The search for products is cross-fitted on this many folds. Ten is a convention, and lets each
# search use eight tenths of the rows.
FINE_FOLDS = 10
# The other proposals use this many folds, made by merging the fine folds k and k + 5. Five is the
# fewest that give boosting two disjoint samples of two folds each, beside a row's own fold.
FOLDS = 5


class Proposal(Protocol):
    """A function δ(W) on the link's scale. It has several members, each fitted to some folds."""

    served: ClassVar[Sequence[Sequence[int]]]  # the folds that each member corrects

    def steps(self, member: int, predictors: Predictors, fits: Floats) -> Floats:
        """Return rows × 1, or rows × 2 if δ differs by arm. `fits` is Q̂, by row and arm."""


def out_of_fold(
    proposal: Proposal, predictors: Predictors, fits: Floats, folds: Integers
) -> Floats:
    """Return each row's mean over the members that correct its fold."""
    total = np.zeros((len(folds), 1))
    counts = np.zeros((len(folds), 1))
    for member, served in enumerate(proposal.served):
        if len(rows := np.flatnonzero(np.isin(folds % len(proposal.served), served))):
            steps = proposal.steps(member, predictors.take(rows), fits[rows])
            total = total + np.zeros(steps.shape[1])
            total[rows] += steps
            counts[rows] += 1
    return total / counts


@dataclass(frozen=True)
class Correction:
    """Σ s δ(W), for the proposals δ that were given a share s."""

    coder: PredictorCoder
    parts: list[tuple[float, Proposal]]

    def by_fold(self, table: pd.DataFrame, fits: Floats, folds: Integers) -> Floats:
        """Return Σ s δ out of fold, for rows that some of the members may have been fitted to.

        The result is rows × 1, or rows × 2 if δ differs by arm.
        """
        predictors = self.coder(table)
        steps = (share * out_of_fold(part, predictors, fits, folds) for share, part in self.parts)
        return np.asarray(sum(steps))
