"""The calibrated tests of indirect standardization.

Provider a's difference has the error Σ w (I − π)(Y − μ̃) / Σ w I. Its own patients enter with
their own law, and all the others together as one normal term.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

import tmle
from standardization._types import Floats
from standardization._verdicts import case_mix
from standardization._verdicts.continuous import continuous_law
from standardization._verdicts.events import event_law
from standardization._verdicts.evidence import Evidence, Parameter
from standardization._verdicts.exact import Events
from standardization._verdicts.measure import Fieller, Linear, Measure, wald_measure
from standardization._verdicts.patients import Patients
from standardization._verdicts.saddlepoint import Law
from standardization._verdicts.statuses import FEW_EVENTS, NO_PEERS

REFERENCES = {"ratio": 1.0, "difference": 0.0, "observed": None, "expected": None}
OWN_ERRORS, OVERALL_ERRORS = 2, 3  # by which a ratio's denominator must clear zero
LEAST_ELSEWHERE = 0.1  # a patient's chance of going elsewhere, over a typical patient's
MOST_FALL = 3  # times, by which balancing and targeting may lower a tiny provider's expected total


@dataclass(frozen=True)
class Terms:
    """The patients, π at each one's own provider, and the variance that other providers' add.

    With clusters, `wald` is the Wald variance of the expected mean.
    """

    patients: Patients
    propensities: Floats
    others: Floats
    wald: Floats | None

    @cached_property
    def coefficients(self) -> Floats:
        """c = w (1 − π) / Σ w, by which a patient's residual enters the provider's difference."""
        return self.patients.shares * np.maximum(1 - self.propensities, 1e-3)


@dataclass(frozen=True)
class IndirectTests:
    """Gives each measure its law. `observed_means` is the engine's estimate of ψ₁."""

    evidence: Evidence
    observed_means: tmle.Estimate

    @cached_property
    def estimates(self) -> dict[str, tmle.Estimate]:
        observed = self.observed_means
        expected: tmle.Estimate = self.evidence.fit
        if (moves := self._bounded - np.asarray(expected.value)).any():
            expected = expected + pd.Series(moves, expected.value.index)
        contrasts = {"ratio": observed / expected, "difference": observed - expected}
        return {"observed": observed, "expected": expected} | contrasts

    def values(self, name: str) -> Floats:
        return np.asarray(self.estimates[name].value)

    def wald(self, name: str) -> Measure:
        measure = wald_measure(self.estimates[name].table(), REFERENCES[name])
        if measure.reference is None or not self.evidence.fit.has_interval:
            return measure
        return measure.with_statuses(self._statuses)

    def calibrated(self, name: str) -> Measure:
        measure: Measure = getattr(self, name)
        return measure

    @cached_property
    def _found(self) -> dict[str, Floats]:
        expected = np.asarray(self.evidence.fit.value) if self.evidence.has_clusters else None
        terms = partial(_block_terms, self.evidence.parameter, expected)
        how = case_mix.RULES | {"prediction": "rows", "wald": "variance"}
        return self.evidence.fit.gather(terms, how)

    @cached_property
    def _learned(self) -> tuple[Floats, Floats]:
        """Each patient's μ̃ as it was learned, and each provider's mean of it."""
        raw = np.asarray(self._found["balanced"] - self._found["correction"], dtype=float)
        return raw, self._own_mean(raw)

    @cached_property
    def _bounded(self) -> Floats:
        """The expected means, with a learned total of R events kept above R / (3 + R).

        Where no like patient had the event, the score is solved only by a risk of zero. The bound
        is under one event, so it can prevent a flag but not make one. Survivors are bound alike.
        """
        evidence, learned = self.evidence, self._learned[1]
        expected = np.asarray(evidence.fit.value)
        if evidence.family == "continuous":
            return expected
        sizes = np.bincount(evidence.providers, evidence.exposures * (evidence.fit.weights > 0))
        least, spared = (
            mean / (MOST_FALL + sizes * np.abs(mean)) for mean in (learned, 1 - learned)
        )
        return np.asarray(
            np.clip(expected, least, np.inf if evidence.family == "rate" else 1 - spared)
        )

    @cached_property
    def terms(self) -> Terms:
        evidence, found = self.evidence, self._found
        predictions, (raw, learned) = found["prediction"], self._learned
        if (side := np.sign(self._bounded - np.asarray(evidence.fit.value))).any():
            edge, own = 1.0 * (side < 0), evidence.providers  # the predictions follow their mean
            factor = (self._bounded - edge) / np.where(learned == edge, 1, learned - edge)
            predictions = np.where(
                side[own], edge[own] + factor[own] * (raw - edge[own]), predictions
            )
        patients = evidence.patients(found, predictions)
        to_own_mean = len(patients.weights) / np.maximum(patients.total(patients.weights), 1e-9)
        others = found["others"] * to_own_mean**2
        return Terms(patients, found["propensity"], others, found.get("wald"))

    @property
    def own_shares(self) -> Floats:
        """The mean π of each provider's patients: its own part in what they could expect."""
        return self._own_mean(self.terms.propensities)

    def _own_mean(self, values: Floats) -> Floats:
        providers, weights = self.evidence.providers, self.evidence.fit.weights
        return np.asarray(
            np.bincount(providers, weights * values) / np.bincount(providers, weights)
        )

    @cached_property
    def difference(self) -> Measure:
        terms, patients = self.terms, self.terms.patients
        differences, expected = self.values("difference"), self.values("expected")
        if patients.family == "continuous":
            errors = self._difference_errors
            law = continuous_law(
                patients, terms.coefficients, errors, differences, normal=terms.others
            )
        else:
            noise = case_mix.noise(patients, terms.coefficients, self._found["correction"])
            law = event_law(patients, terms.coefficients, terms.others + noise)
        low, high = self.evidence.possible
        possible, events = (low - expected, high - expected), Events.of(patients, terms.others)
        return Measure(
            differences, law, 0.0, possible=possible, events=events, statuses=self._statuses
        )

    @cached_property
    def ratio(self) -> Measure:
        """The test of the difference, on the scale difference = (ratio − 1) × expected."""
        expected = np.where(self.lacks_denominator, 1, self.values("expected"))
        low, high = self.evidence.possible
        # A count's own noise dwarfs that of its expected value.
        is_continuous = self.evidence.family == "continuous"
        return replace(
            self.difference,
            estimates=self.values("ratio"),
            reference=1.0,
            scale=Linear(1.0, expected),
            possible=(low, high / expected),
            fieller=self._fieller(expected) if is_continuous else None,
            events=Events.of(self.terms.patients),
        )

    @cached_property
    def observed(self) -> Measure:
        patients, values = self.terms.patients, self.values("observed")
        if patients.family == "continuous":
            errors = patients.shares * (patients.outcomes - values[patients.providers])
            law, scale = _law_of_mean(patients, values, errors)
        else:
            law, scale = event_law(patients, patients.shares), Linear(patients.mean(patients.risks))
        return Measure(values, law, None, scale, self.evidence.possible, events=Events.of(patients))

    @cached_property
    def expected(self) -> Measure:
        """A mean of μ̃ over its own patients, with the error π (Y − μ̃) from everyone."""
        terms, values = self.terms, self.values("expected")
        law, scale = _law_of_mean(self._predicted, values, self._expected_errors, terms.others)
        if terms.wald is not None:
            # A patient seen both here and elsewhere ties the two terms together.
            law = law.widened(np.maximum(terms.wald - law.spread**2, 0))
        return Measure(values, law, None, scale, self.evidence.possible)

    @cached_property
    def lacks_denominator(self) -> Any:
        """Where the expected mean may be zero or negative, so that a ratio means nothing."""
        expected, patients = self.values("expected"), self.terms.patients
        outcomes = patients.outcomes[patients.weights > 0]
        if self.evidence.possible[0] == 0 or not self.evidence.fit.has_interval:
            return (expected <= 1e-9 * max(expected.max(), 0)) | (outcomes.max() <= 0)
        centred_on_zero = outcomes.mean() <= OVERALL_ERRORS * outcomes.std() / np.sqrt(
            len(outcomes)
        )
        return (expected <= OWN_ERRORS * self.expected.std_errors(expected)) | centred_on_zero

    @cached_property
    def _statuses(self) -> dict[str, Any]:
        found, differences = self._found, self.values("difference")
        cautions = case_mix.cautions(
            self.evidence, found, self.terms.patients, differences, found["balanced"]
        )
        is_bounded = self._bounded != np.asarray(self.evidence.fit.value)
        alone = self._lacks_peers  # if all are, a warning has named the covariate
        reasons = (
            {NO_PEERS: alone} if alone.all() else self.evidence.peers.by_cause(NO_PEERS, alone)
        )
        return reasons | cautions | {FEW_EVENTS: is_bounded}

    @property
    def _lacks_peers(self) -> Any:
        patients = self.terms.patients
        share = patients.total(patients.weights) / patients.weights.sum()
        elsewhere = 1 - self.evidence.peers.own(self.terms.propensities)
        return patients.mean(elsewhere) < LEAST_ELSEWHERE * (1 - share)

    @property
    def _difference_errors(self) -> Floats:
        """Own patients' terms in the error of the difference: share × ((1 − π)(Y − μ̃) − D)."""
        patients = self.terms.patients
        difference = self.values("difference")[patients.providers]
        return self.terms.coefficients * patients.residuals - patients.shares * difference

    @cached_property
    def _predicted(self) -> Patients:
        """The patients with μ̃ as their outcome, which is known even where Y is missing."""
        patients, weights = self.terms.patients, self.evidence.fit.weights
        return replace(
            patients,
            weights=weights,
            outcomes=patients.predictions,
            family="continuous",
            censoring=[],
        )

    @property
    def _expected_errors(self) -> Floats:
        """Own patients' terms in the error of the expected mean: share × (π (Y − μ̃) + μ̃ − E)."""
        patients = self.terms.patients
        deviations = patients.predictions - self.values("expected")[patients.providers]
        from_outcomes = patients.shares * self.terms.propensities * patients.residuals
        return from_outcomes + self._predicted.shares * deviations

    def _fieller(self, expected: Floats) -> Fieller:
        """Other providers' patients enter D and E with opposite signs."""
        difference, terms = self.values("difference"), self.terms
        of_difference = self.difference.law.variance_at(difference)
        of_expected = self.expected.std_errors(self.expected.estimates) ** 2
        products = terms.patients.total(self._difference_errors * self._expected_errors)
        covariance = products * terms.patients.inflation(terms.coefficients) - terms.others
        most = np.sqrt(of_difference * of_expected)
        return Fieller(
            difference, expected, of_difference, of_expected, np.clip(covariance, -most, most)
        )


def _block_terms(
    parameter: Parameter, expected: Floats | None, block: tmle.Block
) -> dict[str, Floats]:
    """All that the tests need from rows × providers."""
    terms = case_mix.block_terms(parameter, block)
    if expected is not None:
        terms["wald"] = parameter.influence(block, expected)
    return terms | {"prediction": block.own("outcome", parameter.provider)[:, 0]}


def _law_of_mean(
    patients: Patients, means: Floats, errors: Floats, normal: Floats | float = 0.0
) -> tuple[Law, Linear]:
    """The law of each provider's mean outcome about everyone's, given its own `errors`."""
    overall = float(np.average(patients.outcomes, weights=patients.weights))
    patients = replace(patients, predictions=np.full(len(patients.outcomes), overall))
    law = continuous_law(patients, patients.shares, errors, means - overall, normal=normal)
    return law, Linear(overall)
