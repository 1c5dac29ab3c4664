"""The measures of indirect standardization, from sums by provider."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import tmle
from standardization._profile.verdicts.indirect import REFERENCES
from standardization._profile.verdicts.statuses import Statuses
from standardization._profile.verdicts.table import wald_test
from standardization._types import Floats


class WaldVariances(NamedTuple):
    """The variances of O, E and O − E by their influence functions, for Wald's limits."""

    observed: Floats
    expected: Floats
    difference: Floats


@dataclass(frozen=True)
class SummedMeasures:
    """This stands in for `IndirectMeasures`. `statuses` apply to a ratio and to a difference."""

    tests: tmle.LevelSums
    means: dict[str, Floats]
    variances: WaldVariances
    own_shares: Floats
    lacks_ratio: Statuses
    statuses: Statuses

    def test(self, measure: str, is_calibrated: bool) -> tuple[tmle.SaddlepointTest, Statuses]:
        test: tmle.SaddlepointTest = getattr(self.tests, measure)()
        statuses: Statuses = {}
        if not is_calibrated:
            freedom = test.degrees_of_freedom
            test, statuses = wald_test(*self._estimate(measure))
            test = replace(test, degrees_of_freedom=freedom)
        if (reference := REFERENCES[measure]) is None:
            return test, statuses
        return test.against(reference), self.statuses | statuses

    def _estimate(self, measure: str) -> tuple[Floats, Floats]:
        """Return the measure and its standard error.

        By the delta method, R = O / E has the variance var(O − R E) / E², where

            var(O − R E) = (1 − R) var(O) + R (R − 1) var(E) + R var(O − E)
        """
        observed, expected = self.means["observed"], self.means["expected"]
        if measure != "ratio":
            values = self.means.get(measure, observed - expected)
            return values, np.sqrt(getattr(self.variances, measure))
        of_observed, of_expected, of_difference = self.variances
        with np.errstate(divide="ignore", invalid="ignore"):
            r = observed / expected
            variances = (1 - r) * of_observed + r * (r - 1) * of_expected + r * of_difference
            return r, np.sqrt(np.maximum(variances, 0)) / np.abs(expected)
