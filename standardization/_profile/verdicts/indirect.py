"""The measures of indirect standardization: the test of each, and its cautions."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

import tmle
from standardization._parameters import ProviderParameter
from standardization._profile.guards import ROUNDING
from standardization._profile.verdicts import case_mix
from standardization._profile.verdicts.peers import Peers
from standardization._profile.verdicts.statuses import Status, Statuses
from standardization._profile.verdicts.table import wald
from standardization._types import Floats

REFERENCES = {"ratio": 1.0, "difference": 0.0, "observed": None, "expected": None}
# If the outcome can be negative, a ratio is given only where the provider's expected mean is this
# many standard errors above zero, so that its 95% interval roughly excludes zero.
OWN_ERRORS = 2
# The mean of all outcomes must also be this many standard errors above zero. This stricter cut-off
# is a judgement, meant to give no ratios for an outcome that has been centred.
OVERALL_ERRORS = 3


def require_verdicts(measure: str) -> None:
    if measure not in ("ratio", "difference"):
        raise ValueError(f"measure={measure!r} has no verdict. Use 'ratio' or 'difference'.")


def may_be_zero(expected: Floats, errors: Floats, moments: Floats) -> Any:
    """Mark the expected means that may be zero or less, if the outcome can be negative."""
    count, total, squares = moments
    mean = total / count
    is_centred = mean <= OVERALL_ERRORS * np.sqrt(max(squares / count - mean**2, 0) / count)
    return (expected <= OWN_ERRORS * errors) | is_centred


@dataclass(frozen=True)
class IndirectMeasures:
    """The tests of a provider's observed mean against its expected mean.

    `fit` estimates the expected means ψ₂, and `observed` estimates ψ₁. `lowest` is the lower bound
    of the outcome.
    """

    parameter: ProviderParameter
    fit: tmle.Fit
    observed: tmle.Estimate
    peers: Peers
    lowest: float
    is_textbook: bool

    def test(self, measure: str, is_calibrated: bool) -> tuple[tmle.SaddlepointTest, Statuses]:
        statuses: Statuses = {}
        if not is_calibrated:
            test, statuses = wald(self._estimate(measure), self._calibration)
        elif measure == "expected":
            test = self._calibration.parameters
        else:
            test = getattr(self._calibration, measure)(self.means["observed"])
        if (reference := REFERENCES[measure]) is None:
            return test, statuses
        return test.against(reference), self.statuses | statuses

    @property
    def means(self) -> dict[str, Floats]:
        return {"observed": np.asarray(self.observed.value), "expected": self._expected}

    @property
    def rows(self) -> dict[str, Floats]:
        """Each row's `outcome`, `recorded` weight, and undersmoothed (`balanced`) prediction."""
        return self._calibration.gathered

    @property
    def own_shares(self) -> Floats:
        """Each provider's share of its own reference, which is the mean π of its patients."""
        return self.peers.mean(self._calibration.gathered["propensity"])

    @cached_property
    def lacks_ratio(self) -> Statuses:
        """Mark the providers whose expected mean may be zero or negative, and so have no ratio."""
        expected = self._expected
        rows = self._calibration.gathered
        counts = self.fit.weights * rows["recorded"] > 0
        strata = self.peers.strata
        if self.lowest == 0 or not self.fit.has_interval:
            in_stratum = np.bincount(strata, self.peers.total(counts & (rows["outcome"] > 0)))
            # No expected mean can be learned in a stratum with no events. A published model has no
            # reference rows, and is not affected.
            has_no_events = (in_stratum == 0)[strata] & self.peers.references.any()
            return {
                Status.NO_RATIO: (expected <= ROUNDING * expected.max(initial=0)) | has_no_events
            }
        errors = self._calibration.parameters.std_errors()
        return {Status.NO_RATIO: may_be_zero(expected, errors, self.moments)}

    @property
    def moments(self) -> Floats:
        """The number of known outcomes, their sum, and the sum of their squares."""
        rows = self._calibration.gathered
        outcomes = rows["outcome"][self.fit.weights * rows["recorded"] > 0].astype(float)
        return np.array([len(outcomes), outcomes.sum(), outcomes @ outcomes])

    @property
    def level_sums(self) -> tmle.LevelSums:
        return self._calibration.sums(self.means["observed"])

    def wald_variances(self) -> dict[str, Floats]:
        """Return the variances of O, E and O − E, by their influence functions."""
        estimates = {name: self._estimate(name) for name in ("observed", "expected", "difference")}
        errors = tmle.joint(estimates).table(inference="wald")["std_error"].to_numpy()
        return dict(zip(estimates, errors.reshape(len(estimates), -1) ** 2, strict=True))

    @property
    def _expected(self) -> Floats:
        """ψ₂, which the calibrated test keeps above zero where similar patients had no events."""
        return np.asarray(self.fit.value) if self.is_textbook else self._calibration.expected

    @cached_property
    def _calibration(self) -> tmle.Calibration:
        return self.fit.calibration(partial(case_mix.block_terms, self.parameter), case_mix.RULES)

    def _estimate(self, measure: str) -> tmle.Estimate:
        """Return the measure, with its influence function from the delta method.

        The observed mean O has the influence function D₁, and the expected mean E has D₂. So O − E
        has D₁ − D₂, and O / E has (D₁ − (O / E) D₂) / E. Wald's limits for either measure are the
        estimate ± z standard errors, on the measure's own scale.
        """
        values = self.fit.value
        expected: tmle.Estimate = self.fit + (pd.Series(self._expected, values.index) - values)
        if measure in ("observed", "expected"):
            return self.observed if measure == "observed" else expected
        return self.observed / expected if measure == "ratio" else self.observed - expected

    @cached_property
    def statuses(self) -> dict[str, Any]:
        if not self.fit.has_interval:
            return {}
        calibration = self._calibration
        terms = self._calibration.gathered
        test = calibration.difference(self.means["observed"])
        return (
            self.peers.lacking(terms["propensity"])
            | case_mix.cautions(self.peers, terms, test, test.estimates, terms["balanced"])
            | {Status.FEW_EVENTS: self._expected != np.asarray(self.fit.value)}
        )
