"""From the distribution of D = O − E to the tests of the difference and of the ratio.

O and E are a level's observed and expected means. Nothing here reads a row, so it serves one fit,
and a sum over several.
"""

from dataclasses import dataclass, replace

import numpy as np

from tmle._corrections.calibrated.exact import Counts, TwoCounts
from tmle._corrections.calibrated.saddlepoint import Distribution
from tmle._corrections.calibrated.scales import Fieller, Linear, SharedTotal
from tmle._corrections.calibrated.test import SaddlepointTest
from tmle._numerics.guards import ROUNDING
from tmle._types import Floats


@dataclass(frozen=True)
class Contrast:
    """Each level's O and E, and the `distribution` of their difference under the null.

    `possible` is the range of a mean. `apart` is var(E) / var(O) for a level that has no row in its
    own reference, and 0 for any other.
    """

    observed: Floats
    expected: Floats
    distribution: Distribution
    apart: Floats
    possible: tuple[float, float]
    degrees_of_freedom: float

    def difference(self, counts: Counts | None = None) -> SaddlepointTest:
        """Test D = 0. For events, `counts` are the effective sizes of D."""
        low, high = self.possible
        test = SaddlepointTest(
            self.observed - self.expected,
            self.distribution,
            Linear(),
            (low - self.expected, high - self.expected),
            self.degrees_of_freedom,
            counts=counts,
        )
        if self.apart.any():  # with a separate reference, the true E may be far from its estimate
            test = replace(test, possible=(low - high, high - low), counts=None)
        return test.against(0.0)

    def ratio_of_events(self, counts: Counts) -> SaddlepointTest:
        """Test O / E = 1. `counts` are the effective sizes of O."""
        # The error in E is ignored in the denominator, as it is small beside the count's own noise.
        if not self.apart.any():
            return replace(self._ratio, counts=counts)
        # A level and a separate reference are compared conditionally on their total count. At the
        # effective size n, their counts are n O and n E / ρ, where ρ is `apart`.
        ratio = self.apart + ROUNDING
        both = TwoCounts(counts.sizes * self.observed, counts.sizes * self._divisor / ratio, ratio)
        total = SharedTotal(self._divisor + self.apart * self.observed, self.apart)
        return replace(self._ratio, scale=total, possible=(0, np.inf), counts=both)

    def ratio_of_measurements(self, variances: Floats, covariances: Floats) -> SaddlepointTest:
        """Test O / E = 1, where Fieller's method allows for var(E) and cov(D, E).

        The implied correlation is kept between −1 and 1.
        """
        difference = self.difference()
        of_difference = difference.std_errors() ** 2
        most = np.sqrt(of_difference * variances)
        moments = of_difference, variances, np.clip(covariances, -most, most)
        return replace(self._ratio, fieller=Fieller(difference.estimates, self._divisor, *moments))

    @property
    def _ratio(self) -> SaddlepointTest:
        """The test of D, carried over to the ratio's scale by D = (ratio − 1) E."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = self.observed / self.expected
        low, high = self.possible
        possible = low / self._divisor, high / self._divisor
        scale = Linear(1.0, self._divisor)
        test = SaddlepointTest(ratios, self.distribution, scale, possible, self.degrees_of_freedom)
        return test.against(1.0)

    @property
    def _divisor(self) -> Floats:
        is_positive = self.expected > ROUNDING * np.abs(self.expected).max()
        return np.where(is_positive, self.expected, 1)
