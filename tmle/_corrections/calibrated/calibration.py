"""The calibrated tests of a fit whose estimand has a `residual_sum`."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from tmle._corrections.calibrated.against_expected import AgainstExpected
from tmle._corrections.calibrated.gathering import Also, gather
from tmle._corrections.calibrated.means import of_means
from tmle._corrections.calibrated.sums import LevelSums
from tmle._corrections.calibrated.test import SaddlepointTest
from tmle._targeting.solution import Solution
from tmle._types import Floats


class Calibration:
    """The tests that `Fit.calibration` returns. `gathered` holds the results of its `also`."""

    def __init__(
        self,
        solution: Solution,
        values: Floats,
        also: Also | None = None,
        how: Mapping[str, str] | None = None,
    ) -> None:
        self._solution = solution
        self._values = values
        self._terms, self.gathered = gather(solution, also, how or {})

    @cached_property
    def parameters(self) -> SaddlepointTest:
        """The test of the estimand's own parameters."""
        if self._terms.reference is None:
            return of_means(self._solution, self._values, self._terms)
        return self._against_expected.of_expected()

    @property
    def expected(self) -> Floats:
        """The expected means, bounded away from zero for events.

        Where the model as learned expects R events, the expected total is at least R / (3 + R).
        """
        return self._against_expected.expected

    def observed(self, means: Floats) -> SaddlepointTest:
        """Test the levels' observed means, for an estimand with a `reference`.

        Parameters
        ----------
        means : ndarray
            Each level's observed mean.

        Returns
        -------
        SaddlepointTest
            It has no null until `against` gives it one.
        """
        return self._against_expected.of_observed(means)

    def difference(self, means: Floats) -> SaddlepointTest:
        """Test whether each difference, observed mean − expected mean, is 0.

        Parameters
        ----------
        means : ndarray
            Each level's observed mean.

        Returns
        -------
        SaddlepointTest
            The test of the differences, against 0.
        """
        return self._against_expected.of_difference(means)

    def ratio(self, means: Floats) -> SaddlepointTest:
        """Test whether each ratio, observed mean / expected mean, is 1.

        This is the test of the difference on another scale: difference = (ratio − 1) × expected.

        Parameters
        ----------
        means : ndarray
            Each level's observed mean.

        Returns
        -------
        SaddlepointTest
            The test of the ratios, against 1.
        """
        return self._against_expected.of_ratio(means)

    def sums(self, means: Floats) -> LevelSums:
        """Return all that these tests need, without the rows, to be added to other fits'.

        Parameters
        ----------
        means : ndarray
            Each level's observed mean.

        Returns
        -------
        LevelSums
            For an estimand with a `reference`.
        """
        return self._against_expected.sums(np.asarray(means, float))

    @cached_property
    def _against_expected(self) -> AgainstExpected:
        return AgainstExpected(self._solution, self._values, self._terms)
