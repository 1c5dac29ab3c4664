"""Indirect standardization: each provider against what its own patients could expect."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

import tmle
from standardization._parameters import WITH_PROVIDER, Expected, Observed
from standardization._profile import Profile, with_status
from standardization._types import Floats, Inference
from standardization._verdicts.laws import Patients, binary_law, continuous_law
from standardization._verdicts.table import NO_PEERS, NO_RATIO, Measure, verdicts, wald_measure

MeasureName = Literal["ratio", "difference", "observed", "expected"]
_LEAST_ELSEWHERE = 0.1  # its patients' chance of going elsewhere, over a typical patient's
_REFERENCES = {"ratio": 1.0, "difference": 0.0, "observed": None, "expected": None}


class IndirectProfile(Profile):
    """What `indirect` returns. `fit` is the engine's fit of the expected outcomes."""

    _parameter_type = Expected

    def table(
        self,
        measure: MeasureName = "ratio",
        *,
        level: float = 0.95,
        inference: Inference = "calibrated",
        min_volume: int = 1,
        fdr: bool = False,
        overdispersion: bool = False,
        shrinkage: bool = False,
    ) -> pd.DataFrame:
        """Return a row for each provider, with `observed` and `expected` totals.

        Parameters
        ----------
        measure
            "ratio" or "difference" of the observed and expected means, which get verdicts, or
            either mean alone.
        inference
            "calibrated" holds down to the smallest provider. "wald" is the paper's method.
        min_volume
            Providers with fewer patients get no verdict. Their patients stay in the reference.
        fdr
            Hold the false discovery rate at 1 − level, and add `q_value`.
        overdispersion
            Widen the test by the variation between providers that chance does not explain.
        shrinkage
            Add empirical-Bayes `shrunken` estimates and each provider's `reliability`.
        """
        if measure not in _REFERENCES:
            raise ValueError(f"Unknown measure {measure!r}. Use one of {list(_REFERENCES)}.")
        if self._is_calibrated(inference):
            tested = self._calibrated(measure)
        else:
            tested = wald_measure(self._estimates[measure].table(), _REFERENCES[measure])
        tested = with_status(tested, self._without_outcomes)
        if measure == "ratio":
            tested = with_status(tested, {NO_RATIO: self._lacks_denominator})
        table = verdicts(
            tested,
            self._sizes,
            level=level,
            min_volume=min_volume,
            fdr=fdr,
            overdispersion=overdispersion,
            shrinkage=shrinkage,
        )
        return table.assign(**{n: self._values(n) * table["n"] for n in ("observed", "expected")})

    @cached_property
    def _estimates(self) -> dict[str, tmle.Estimate]:
        parameter = Observed(*astuple(self._parameter))
        observed = self._estimate(parameter, self._options | {"reuse": self.fit})
        ratio, difference = observed / self.fit, observed - self.fit
        return {
            "observed": observed,
            "expected": self.fit,
            "ratio": ratio,
            "difference": difference,
        }

    def _values(self, measure: str) -> Floats:
        return np.asarray(self._estimates[measure].value)

    @cached_property
    def _terms(self) -> tuple[Patients, Floats, Floats]:
        """Return the patients, π at each one's provider, and the variance that the others add.

        The difference is a mean of (I − π)(Y − μ̃), so other providers' patients enter through π.
        """
        weights, outcomes, predictions, propensities = np.empty((4, len(self._providers)))
        regression = WITH_PROVIDER if self._parameter.has_missing else "outcome"

        def from_others(block: tmle.Block) -> Floats:
            """Also fills in the vectors above, since a pass over the providers is dear."""
            rows, propensity = block.rows, block["provider"]
            weights[rows] = self.fit.weights[rows] * self._recorded(block)
            outcomes[rows] = block.target(regression)[:, 0]
            predictions[rows] = self._own(block, block["outcome"])
            propensities[rows] = self._own(block, propensity)
            residuals = self._recorded(block) * (outcomes[rows] - block.raw("outcome")[:, 0])
            terms = propensity * residuals[:, None].astype(propensity.dtype)
            terms[np.arange(len(rows)), self._providers[rows]] = 0
            return terms

        others = self.fit.variances(from_others) * len(weights) ** 2
        patients = self._patients(weights, outcomes, predictions)
        return patients, propensities, others / np.maximum(patients.total(weights), 1e-9) ** 2

    def _calibrated(self, measure: str) -> Measure:
        if measure in ("observed", "expected"):
            return self._mean(measure)
        patients, propensities, others = self._terms
        expected, differences = self._values("expected"), self._values("difference")
        coefficients = patients.shares * np.maximum(1 - propensities, 1e-3)
        share = patients.total(patients.weights) / patients.weights.sum()
        alone = {NO_PEERS: patients.total(coefficients) < _LEAST_ELSEWHERE * (1 - share)}
        if patients.is_binary:
            law = binary_law(patients, coefficients, others)
        else:
            terms = coefficients * patients.residuals
            terms -= patients.shares * differences[self._providers]
            law = continuous_law(patients, coefficients, terms, differences, others)
        low, high = self._possible
        if measure == "difference":
            possible = low - expected, high - expected
            return Measure(differences, law, 0.0, possible=possible, statuses=alone)
        expected = np.where(self._lacks_denominator, 1, expected)
        ratio = Measure(
            self._values("ratio"),
            law,
            1.0,
            to_statistic=lambda ratio: (ratio - 1) * expected,
            from_statistic=lambda difference: 1 + difference / expected,
            possible=(low, high / expected),
            statuses=alone,
        )
        # A binary outcome's own noise dwarfs that of its expected value.
        return ratio if patients.is_binary else self._fieller(ratio, expected)

    def _mean(self, measure: str) -> Measure:
        patients, propensities, others = self._terms
        values, normal, spill = self._values(measure), 0 * others, 0 * propensities
        if measure == "observed" and patients.is_binary:
            centres = patients.mean(patients.risks)
            law = binary_law(patients, patients.shares, normal)
        else:
            if measure == "expected":
                spill = patients.shares * propensities * patients.residuals
                normal = others
                patients = replace(patients, outcomes=patients.predictions, is_binary=False)
            centres = np.full(len(values), np.average(patients.outcomes, weights=patients.weights))
            patients = replace(patients, predictions=centres[self._providers])
            terms = patients.shares * (patients.outcomes - values[self._providers]) + spill
            law = continuous_law(patients, patients.shares, terms, values - centres, normal)
            if measure == "expected" and self._options.get("cluster") is not None:
                # A patient seen both here and elsewhere ties the two terms together.
                law = law.widened(np.maximum(self._variances[1] - law.spread**2, 0))
        return Measure(
            values, law, None, lambda m: m - centres, lambda s: s + centres, self._possible
        )

    @cached_property
    def _variances(self) -> Floats:
        """The Wald variances of the observed and expected means and of their difference."""
        parts = {name: self._estimates[name] for name in ("observed", "expected", "difference")}
        return np.asarray(tmle.joint(parts).std_error ** 2).reshape(3, -1)

    @cached_property
    def _lacks_denominator(self) -> Any:
        expected = self._values("expected")
        if self._possible[0] == 0 or not self.fit.has_interval:
            return expected <= 1e-9 * max(expected.max(), 0.01 * (self._possible[1] == 1))
        outcomes = self._data[self._parameter.outcome].dropna().to_numpy(dtype=float)
        centred_on_zero = outcomes.mean() <= 3 * outcomes.std() / np.sqrt(len(outcomes))
        return (expected <= 2 * np.sqrt(self._variances[1])) | centred_on_zero

    def _fieller(self, ratio: Measure, expected: Floats) -> Measure:
        """Carry a limit for the difference D over to the ratio, allowing for error in E.

        The ratio is 1 + x, where D − xE is as many of its own standard errors from zero as the
        limit is from D. At x = 0 the two tests are one, so they give the same flags.
        """
        of_observed, of_expected, of_difference = self._variances
        covariance = (of_observed - of_expected - of_difference) / 2
        difference = self._values("difference")
        variance = np.maximum(of_difference, ratio.law(ratio.law.tilt_to(difference))[2])
        mean = self._mean("expected")
        of_expected = np.maximum(of_expected, mean.std_errors(mean.estimates) ** 2)

        def interval(limit: Floats, z: float) -> Floats:
            squared = (limit - difference) ** 2 / variance
            # Where E is this uncertain the set would be unbounded, so its error is capped.
            capped = np.minimum(squared, 0.75 * expected**2 / of_expected)
            a = expected**2 - capped * of_expected
            b = difference * expected - np.sqrt(capped * squared) * covariance
            c = difference**2 - squared * variance
            return np.asarray(1 + (b - np.sign(z) * np.sqrt(np.maximum(b**2 - a * c, 0))) / a)

        x = difference / expected
        errors = np.sqrt(np.maximum(variance - 2 * x * covariance + x**2 * of_expected, 0))
        return replace(ratio, interval=interval, errors=errors / expected)


def indirect(
    data: Any,
    *,
    outcome: str,
    provider: str,
    covariates: Sequence[str],
    missing: Literal["refuse", "model"] = "refuse",
    **options: Any,
) -> IndirectProfile:
    """Compare each provider's outcomes with what its patients could expect from providers at large.

    `options` are those of `tmle.estimate`. The nuisances are "outcome" and "provider", and
    "observed" if missing outcomes are modelled. The results must not be used to rank providers.

    >>> from standardization import simulate_providers
    >>> data, truth = simulate_providers(providers=4, patients=600)
    >>> profile = indirect(
    ...     data, outcome="outcome", provider="provider", covariates=["age"], learners="glm"
    ... )
    >>> profile.table("ratio").index.tolist()
    ['P1', 'P2', 'P3', 'P4']
    """
    return IndirectProfile(data, outcome, provider, covariates, missing, options)
