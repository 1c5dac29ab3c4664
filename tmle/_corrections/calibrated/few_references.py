"""Observed − expected, where the reference rows have few events too.

The sum over the reference rows is then no closer to normal than the sum over the level's own rows.
So it is given the distribution of the own sum, with the sign reversed and ρ times the variance. If
K_own is the cumulant generating function of the own sum, the difference has

    K(t) = K_own(t) + K_own(−ρ t) / ρ

For two plain counts, this is close to the exact test that conditions on their total. The other
symbols are those of `against_expected`.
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

# The variance ratio ρ is kept between these two bounds. Beyond them, one of the two sums is
# negligible, and the search for a tilt loses precision.
LEAST_RATIO = 1e-4
MOST_RATIO = 1e4


@dataclass(frozen=True)
class FewReferences:
    """`ratios` has each level's ρ: the variance of its reference's sum over that of its own sum.

    `apart` is ρ for a level that has no row in its own reference, as in a comparison with a
    baseline. For any other level it is 0.
    """

    ratios: Floats
    apart: Floats

    @classmethod
    def of(
        cls, rows: Rows, coefficients: Floats, reference: Floats, working: WorkingVariances
    ) -> Self:
        """Compute ρ = Σ_others b² v / Σ_own c² v.

        Here c and b are the coefficients of the own and the reference rows' residuals in observed −
        expected, and v is a row's working variance.
        """
        totals = rows.total(rows.weights)[rows.levels]
        own = rows.total((coefficients * totals) ** 2 * working.of_rows)
        ratios = np.clip(working.of_others / (own + TINY), LEAST_RATIO, MOST_RATIO)
        return cls(ratios, ratios * (rows.total(reference) == 0))

    def distribution(
        self, rows: Rows, initial: Rows, coefficients: Floats, differences: Floats, others: Floats
    ) -> Distribution:
        """Return the distribution of observed − expected.

        The module's K(t) gains a normal term σ² t² / 2, where σ² is the sum of three variances. The
        first is the mid-p variance of `of_events`, times (1 + ρ)². The second is the excess, if
        any, of `others` over the reference's modelled variance at the observed difference. The
        third is `_own_top_up`.

        `rows` have the targeted predictions, and `initial` those from before targeting. `others` is
        the empirical variance of the reference's sum.
        """
        rows = self._at_pooled_risks(rows, differences)
        own = of_events(rows, coefficients)
        mirrored = Mirrored(own.own, self.ratios)
        blur = own.normal * (1 + self.ratios) ** 2
        both = replace(own, normal=blur, own=mirrored, blur=blur, padding=blur)

        # Predictions that were learned from few events are noisy, and so understate the variance.
        tilt = -self.ratios * both.tilt_to(differences)
        of_reference = top_up(others, self.ratios * mirrored.terms(tilt).variance)
        modelled = initial.variance(coefficients) * rows.inflation(coefficients)
        return both.widened(
            of_reference + self._own_top_up(initial, coefficients, others, modelled)
        )

    def _at_pooled_risks(self, rows: Rows, differences: Floats) -> Rows:
        """Return the rows at the risks that a level and a separate reference share under the null.

        Pooling the two moves the mean risk by D ρ / (1 + ρ), where D is observed − expected. Each
        row moves in proportion to risk × (1 − risk), or to its rate.
        """
        slopes = rows.risks * (1 if rows.is_rate else 1 - rows.risks)
        moves = differences * self.apart / (1 + self.apart) / (rows.mean(slopes) + TINY)
        return replace(rows, predictions=rows.predictions + moves[rows.levels] * slopes)

    def _own_top_up(
        self, rows: Rows, coefficients: Floats, others: Floats, modelled: Floats
    ) -> Floats:
        """Return the variance to add for the level's own rows, if its reference is separate.

        The model is taken to understate the own variance in the same proportion as the reference's.
        So the own empirical variance is estimated by others / ρ, and the result is

            min(max(others / ρ − modelled, 0),  Σ_own c² (Y − Q)²)
        """
        is_informed = (self.ratios > LEAST_RATIO) & (self.apart > 0)
        added = top_up(others / self.ratios, modelled, 1.0 * is_informed)
        return np.asarray(np.minimum(added, rows.total((coefficients * rows.residuals) ** 2)))
