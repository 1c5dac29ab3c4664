"""Observed − expected, where the reference rows have few events too.

Their sum is then no more normal than the level's own. It is given the distribution of the level's
own sum, mirrored, and scaled to ρ times the variance:

    K(t) = K_own(t) + K_own(−ρ t) / ρ

For two plain counts, this is close to the exact test given their total.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tmle._corrections.calibrated.events import Mirrored, of_events
from tmle._corrections.calibrated.gathering import WorkingVariances
from tmle._corrections.calibrated.rows import Rows
from tmle._corrections.calibrated.saddlepoint import Distribution
from tmle._corrections.calibrated.top_ups import top_up
from tmle._numerics.guards import TINY
from tmle._types import Floats

# Of ρ. Beyond these, one of the two sums is negligible and the search for a tilt loses precision.
LEAST_RATIO, MOST_RATIO = 1e-4, 1e4


@dataclass(frozen=True)
class FewReferences:
    """`ratios` has each level's ρ: the variance from the reference rows, over that from its own.

    `apart` is ρ for a level that has no row in its own reference, as against a baseline, or else 0.
    """

    ratios: Floats
    apart: Floats

    @classmethod
    def of(
        cls, rows: Rows, coefficients: Floats, reference: Floats, working: WorkingVariances
    ) -> Self:
        totals = rows.total(rows.weights)[rows.levels]
        own = rows.total((coefficients * totals) ** 2 * working.of_rows)
        ratios = np.clip(working.of_others / (own + TINY), LEAST_RATIO, MOST_RATIO)
        return cls(ratios, ratios * (rows.total(reference) == 0))

    def distribution(
        self, rows: Rows, initial: Rows, coefficients: Floats, differences: Floats, others: Floats
    ) -> Distribution:
        """`rows` have the targeted predictions, and `others` is the reference's variance."""
        rows = self._at_pooled_risks(rows, differences)
        own = of_events(rows, coefficients)
        mirrored = Mirrored(own.own, self.ratios)
        both = replace(own, normal=own.normal * (1 + self.ratios) ** 2, own=mirrored)

        # Predictions that were learned from few events are noisy, and so understate the variance.
        tilt = -self.ratios * both.tilt_to(differences)
        of_reference = top_up(others, self.ratios * mirrored.terms(tilt).variance)
        modelled = initial.variance(coefficients) * rows.inflation(coefficients)
        return both.widened(
            of_reference + self._own_top_up(initial, coefficients, others, modelled)
        )

    def _at_pooled_risks(self, rows: Rows, differences: Floats) -> Rows:
        """Under the null a level and a separate reference share one risk, so pool the two.

        The mean risk moves by D ρ / (1 + ρ), and each row in proportion to risk (1 − risk).
        """
        slopes = rows.risks * (1 if rows.is_rate else 1 - rows.risks)
        moves = differences * self.apart / (1 + self.apart) / (rows.mean(slopes) + TINY)
        return replace(rows, predictions=rows.predictions + moves[rows.levels] * slopes)

    def _own_top_up(
        self, rows: Rows, coefficients: Floats, others: Floats, modelled: Floats
    ) -> Floats:
        """The level's own variance is understated in the same proportion as its reference's.

        So its empirical variance is taken as others / ρ. No more is added than Σ c² (Y − Q)².
        """
        is_informed = (self.ratios > LEAST_RATIO) & (self.apart > 0)
        added = top_up(others / self.ratios, modelled, 1.0 * is_informed)
        return np.asarray(np.minimum(added, rows.total((coefficients * rows.residuals) ** 2)))
