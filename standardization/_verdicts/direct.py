"""The calibrated tests of direct standardization: against a reference, in pairs, and ranks.

Provider a's rate has the error Σ w I/π (Y − μ̄) / Σ w I/π from its own patients, and a normal
error from sampling the population.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import tmle
from standardization._types import Floats
from standardization._verdicts.continuous import continuous_law
from standardization._verdicts.events import event_law
from standardization._verdicts.evidence import Evidence
from standardization._verdicts.exact import Events
from standardization._verdicts.measure import Linear, Measure, Scale, shift_scale, wald_measure
from standardization._verdicts.patients import Patients
from standardization._verdicts.positivity import lacks_positivity, positivity_table
from standardization._verdicts.random_effects import shrink

_MEDIAN_DRAWS = 300


@dataclass(frozen=True)
class Population:
    """Variances that are sums over everyone: from sampling them, and what 1/π implies for Y − μ̄."""

    sampling: Floats
    implied: Floats


@dataclass(frozen=True)
class DirectTests:
    """Gives the directly standardized rates their law."""

    evidence: Evidence

    @property
    def rates(self) -> Floats:
        return np.asarray(self.evidence.fit.value)

    @cached_property
    def patients(self) -> Patients:
        """The patients, weighted by 1/π."""
        rows = self._by_row
        return self.evidence.patients(rows, rows["prediction"], 1 / rows["propensity"])

    @cached_property
    def _by_row(self) -> dict[str, Floats]:
        return self.evidence.by_row(self._rows)

    def _rows(self, block: tmle.Block) -> dict[str, Floats]:
        evidence, predicted = self.evidence, block.raw("outcome")
        if evidence.family == "continuous":
            prediction = evidence.own(block, predicted)
        else:  # a law of events shifts all risks together, and starts best from the average
            prediction = predicted @ block.share(evidence.parameter.provider)[0]
        propensity = evidence.own(block, block["provider"])
        return evidence.outcome_rows(block) | {"prediction": prediction, "propensity": propensity}

    @cached_property
    def _population(self) -> Population:
        fit, patients = self.evidence.fit, self.patients
        weights = fit.weights / len(fit.weights)
        sampling, implied = np.zeros((2, len(self.rates)))
        for block in fit.blocks():
            weight = weights[block.rows]
            inverse = self.evidence.parameter.over_recorded(block, 1 / block["provider"])
            sampling += weight**2 @ (block["outcome"] - self.rates) ** 2
            implied += (weight * patients.spreads[block.rows]) ** 2 @ inverse
        deviations = patients.predictions - patients.predictions.mean()
        everyone = np.zeros_like(patients.providers)
        return Population(sampling * fit.design_effects(deviations, weights, everyone), implied)

    @cached_property
    def positivity(self) -> pd.DataFrame:
        return positivity_table(self.evidence, self._by_row["propensity"])

    @property
    def lacks_positivity(self) -> Any:
        return lacks_positivity(self.positivity)

    @property
    def _comparable(self) -> Any:
        """The providers that make up the median: all of them, if none has positivity."""
        return ~self.lacks_positivity | self.lacks_positivity.all()

    def wald(self) -> Measure:
        median = float(np.median(self.rates[self._comparable]))
        return wald_measure(self.evidence.fit.table(), median)

    @cached_property
    def calibrated(self) -> Measure:
        """The rates, with everyone's rate standing as the reference."""
        patients, shares = self.patients, self.patients.shares
        # A provider's own residuals cannot show regions where it happened to have no patients.
        seen = patients.total((shares * patients.spreads) ** 2)
        unseen = np.maximum(self._population.implied - seen, 0)
        scale: Scale
        if patients.family == "continuous":
            overall = float(np.average(self.rates, weights=self.evidence.sizes))
            centred = patients.residuals - patients.mean(patients.residuals)[patients.providers]
            deviations, scale = self.rates - overall, Linear(overall)
            law = continuous_law(patients, shares, shares * centred, deviations, unseen=unseen)
        else:
            overall = float(np.average(patients.risks, weights=self.evidence.fit.weights))
            scale = shift_scale(patients, overall)
            law = event_law(patients, shares, unseen * patients.inflation(shares))
        law = law.widened(self._population.sampling)
        possible, events = self.evidence.possible, Events.of(patients)
        return Measure(self.rates, law, overall, scale, possible, events=events)

    @cached_property
    def against_median(self) -> Measure:
        measure, variances, counted = self.calibrated, self._null_variances, self._comparable
        # Small providers' estimates are skewed, so their plain median is biased: with rare events
        # it is zero. Shrinking first removes that, and changes nothing once providers are large.
        centre = np.average(self.rates[counted], weights=1 / variances[counted])
        likely = centre + shrink(self.rates[counted] - centre, variances[counted]).deviations
        errors = self.evidence.fit.draws(_MEDIAN_DRAWS) - self.rates
        independent = np.sqrt(np.maximum(variances - errors.var(axis=0), 0))
        errors += independent * np.random.default_rng(1).normal(size=errors.shape)
        errors = np.vstack([errors, -errors])  # so that swapping the event mirrors the result
        medians = np.median(likely + errors[:, counted], axis=1, keepdims=True)
        # Never narrower than the provider's own interval, which would then contradict its flag.
        extra = np.maximum((errors - medians).var(axis=0) - errors.var(axis=0), 0)
        median = float(np.median(likely))
        slope = measure.slope(np.full(len(extra), median))
        return replace(measure, reference=median, reference_variance=extra / slope**2)

    def pairs(self, baseline: Hashable, level: float) -> pd.DataFrame:
        """Each other provider's rate minus the baseline's, with a normal law."""
        fit, index = self.evidence.fit, self.evidence.sizes.index
        table = (fit - fit[baseline]).table(level=level).set_axis(index)
        unseen = pd.Series(self._unseen_variances, index)
        errors = np.sqrt(table["std_error"] ** 2 + unseen + unseen.to_dict()[baseline])
        margins = stats.norm.isf((1 - level) / 2) * errors
        table = table.assign(std_error=errors, ci_low=table["estimate"] - margins)
        table["ci_high"] = table["estimate"] + margins
        table["p_value"] = 2 * stats.norm.sf(np.abs(table["estimate"] / errors))
        return table.drop(index=[baseline])

    def ranks(self, level: float) -> pd.DataFrame:
        """Count the providers that are surely below and above each, by Bonferroni's bound."""
        ranked, index = np.isfinite(self._unseen_variances), self.evidence.sizes.index
        rates, covariance = self.rates[ranked], self.evidence.fit.covariance().to_numpy()
        variances = (np.diag(covariance) + self._unseen_variances)[ranked]
        z = stats.norm.isf((1 - level) / 2 / max(len(rates) - 1, 1))
        rows = []
        for rate, variance, shared in zip(rates, variances, covariance[ranked], strict=True):
            margins = z * np.sqrt(np.maximum(variance + variances - 2 * shared[ranked], 0))
            below, above = np.sum(rates < rate - margins), np.sum(rates > rate + margins)
            rows.append((1 + np.sum(rates < rate), 1 + below, len(rates) - above))
        table = pd.DataFrame(rows, index[ranked], ["rank", "rank_low", "rank_high"])
        return table.reindex(index).astype("Int64")

    @cached_property
    def _null_variances(self) -> Floats:
        measure = self.calibrated
        return measure.std_errors(np.full(len(self.rates), measure.reference)) ** 2

    @cached_property
    def _unseen_variances(self) -> Floats:
        """What the calibrated law adds to the Wald variance; NaN where there can be no verdict."""
        calibrated = np.maximum(self._null_variances, self.calibrated.std_errors(self.rates) ** 2)
        added = np.maximum(calibrated - np.asarray(self.evidence.fit.std_error) ** 2, 0)
        return np.where(self.lacks_positivity | (self.patients.counts == 0), np.nan, added)
