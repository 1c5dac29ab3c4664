"""The calibrated tests of direct standardization: against a reference, in pairs, and ranks.

Provider a's rate has the error Σ w H (Y − μ̄) / Σ w H from its own patients, with H = I/π, and a
normal error from sampling the population. Each group of providers has a population of its own.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import stats

from standardization._types import Floats, Integers
from standardization._verdicts import case_mix
from standardization._verdicts.continuous import continuous_law
from standardization._verdicts.direct_sums import (
    OWN_RULES,
    POPULATION_RULES,
    DirectParameter,
    own_terms,
    population_sums,
)
from standardization._verdicts.events import event_law
from standardization._verdicts.evidence import Evidence
from standardization._verdicts.exact import Events
from standardization._verdicts.measure import Linear, Measure, Scale, shift_scale, wald_measure
from standardization._verdicts.patients import Patients
from standardization._verdicts.positivity import MOST_UNREACHED, reach, share_unreached
from standardization._verdicts.random_effects import shrink
from standardization._verdicts.statuses import ALONE_IN_GROUP, NO_POSITIVITY

MEDIAN_DRAWS = 1_000


@dataclass(frozen=True)
class DirectTests:
    """Gives the directly standardized rates their law. `groups` codes each provider's group."""

    evidence: Evidence
    groups: Integers

    @property
    def rates(self) -> Floats:
        return np.asarray(self.evidence.fit.value)

    @cached_property
    def patients(self) -> Patients:
        """The patients, weighted by H."""
        return self.evidence.patients(self._own, self._own["prediction"], self._own["H"])

    @cached_property
    def columns(self) -> dict[str, Floats]:
        """The crude rate, and the diagnostics of positivity."""
        patients, sums = self.patients, self._population
        weights = self.evidence.fit.weights * self._own["H"]
        return {
            "crude": self.evidence.patients(self._own, patients.predictions).mean(
                patients.outcomes
            ),
            "propensity_min": sums["least"],
            "propensity_max": sums["most"],
            "share_bounded": sums["bounded"],
            "effective_n": patients.total(weights) ** 2 / patients.total(weights**2),
            "share_unreached": share_unreached(sums["beyond"], self.evidence.sizes.to_numpy()),
        }

    @property
    def lacks_positivity(self) -> Any:
        return self.columns["share_unreached"] > MOST_UNREACHED

    @property
    def statuses(self) -> dict[str, Any]:
        alone = np.bincount(self.groups)[self.groups] == 1
        reasons = {ALONE_IN_GROUP: alone, NO_POSITIVITY: self.lacks_positivity}
        deviations = self.rates - self._population_mean(self._own["risk"])
        deviations[alone | self.lacks_positivity] = np.nan
        own = self._own
        return reasons | case_mix.cautions(
            self.evidence, own, self.patients, deviations, own["risk"]
        )

    def wald(self) -> Measure:
        medians = np.array([np.median(self.rates[counted]) for counted in self._comparable])
        return wald_measure(self.evidence.fit.table(), medians[self.groups])

    @cached_property
    def calibrated(self) -> Measure:
        """The rates, with the population's rate standing as the reference."""
        patients, shares = self.patients, self.patients.shares
        # A provider's own residuals cannot show regions where it happened to have no patients.
        seen = patients.total((shares * patients.spreads) ** 2)
        unseen = np.maximum(self._population["implied"] - seen, 0)
        scale: Scale
        if patients.family == "continuous":
            overall = self._population_mean(self.rates[patients.providers])
            centred = patients.residuals - patients.mean(patients.residuals)[patients.providers]
            deviations, scale = self.rates - overall, Linear(overall)
            law = continuous_law(patients, shares, shares * centred, deviations, unseen=unseen)
        else:
            overall = self._population_mean(patients.risks)
            scale = shift_scale(patients, overall)
            noise = case_mix.noise(patients, shares, self._own["correction"])
            law = event_law(patients, shares, unseen * patients.inflation(shares) + noise)
        possible, events = self.evidence.possible, Events.of(patients)
        return Measure(
            self.rates, law.widened(self._sampling), overall, scale, possible, events=events
        )

    @cached_property
    def against_median(self) -> Measure:
        """The rates against their group's median, whose own error widens the test."""
        # The error of sampling the population is shared, and so does not move a rate past others.
        variances = np.maximum(self._null_variances - self._sampling, 0.01 * self._null_variances)
        errors = np.random.default_rng(0).normal(size=(MEDIAN_DRAWS, len(variances)))
        errors = np.sqrt(variances) * np.vstack([errors, -errors])  # so that 1 − Y mirrors Y
        medians, extra = np.empty((2, len(variances)))
        for group, counted in enumerate(self._comparable):
            # Small providers' estimates are skewed, so their plain median is biased: with rare
            # events it is zero. Shrinking first removes that, and leaves large providers alone.
            centre = np.average(self.rates[counted], weights=1 / variances[counted])
            likely = centre + shrink(self.rates[counted] - centre, variances[counted]).deviations
            drawn = np.median(likely + errors[:, counted], axis=1, keepdims=True)
            members = self.groups == group
            medians[members] = np.median(likely)
            extra[members] = (errors[:, members] - drawn).var(axis=0) - errors[:, members].var(0)
        # Never narrower than the provider's own interval, which would then contradict its flag.
        added = np.maximum(extra, 0) / self.calibrated.slope(medians) ** 2
        return replace(self.calibrated, reference=medians, reference_variance=added)

    def pairs(self, baseline: Hashable, level: float) -> pd.DataFrame:
        """The rate of each other provider in its group minus the baseline's, with a normal law."""
        fit, index = self.evidence.fit, self.evidence.sizes.index
        table = (fit - fit[baseline]).table(level=level).set_axis(index)
        place = index.tolist().index(baseline)
        unseen = self._unseen_variances
        errors = np.sqrt(table["std_error"] ** 2 + unseen + unseen[place])
        margins = stats.norm.isf((1 - level) / 2) * errors
        table = table.assign(std_error=errors, ci_low=table["estimate"] - margins)
        table["ci_high"] = table["estimate"] + margins
        table["p_value"] = 2 * stats.norm.sf(np.abs(table["estimate"] / errors))
        peers = np.flatnonzero(self.groups == self.groups[place])
        return pd.DataFrame(table.iloc[peers[peers != place]])

    def ranks(self, level: float) -> pd.DataFrame:
        """Count the peers that are surely below and above each provider, by Bonferroni's bound."""
        ranked, index = np.isfinite(self._unseen_variances), self.evidence.sizes.index
        covariance = self.evidence.fit.covariance().to_numpy()
        variances = np.diag(covariance) + self._unseen_variances
        rows = []
        for own in np.flatnonzero(ranked):
            peers = ranked & (self.groups == self.groups[own])
            z = stats.norm.isf((1 - level) / 2 / max(peers.sum() - 1, 1))
            spread = variances[own] + variances[peers] - 2 * covariance[own, peers]
            gaps, margins = self.rates[peers] - self.rates[own], z * np.sqrt(np.maximum(spread, 0))
            below, above = np.sum(gaps < -margins), np.sum(gaps > margins)
            rows.append((1 + np.sum(gaps < 0), 1 + below, peers.sum() - above))
        table = pd.DataFrame(rows, index[ranked], ["rank", "rank_low", "rank_high"])
        return table.reindex(index).astype("Int64")

    @property
    def _parameter(self) -> DirectParameter:
        return cast(DirectParameter, self.evidence.parameter)

    @cached_property
    def _own(self) -> dict[str, Floats]:
        terms = partial(own_terms, self._parameter, self.evidence.family != "continuous")
        return self.evidence.fit.gather(terms, OWN_RULES)

    @cached_property
    def _population(self) -> dict[str, Floats]:
        used, providers = self.evidence.fit.weights > 0, self.evidence.providers
        least = reach(providers[used], self._own["ratio"][used], len(self.groups))
        sums = partial(population_sums, self._parameter, self.rates, least, self.patients.spreads)
        return self.evidence.fit.gather(sums, POPULATION_RULES)

    @cached_property
    def _sampling(self) -> Floats:
        """The variance from sampling the population, which repeated patients inflate."""
        fit, populations = self.evidence.fit, self.groups[self.evidence.providers]
        predictions = self.patients.predictions
        deviations = predictions - self._population_mean(predictions)[self.evidence.providers]
        inflation = fit.design_effects(deviations, fit.weights, populations)
        return np.asarray(self._population["sampling"] * inflation[self.groups])

    def _population_mean(self, values: Floats) -> Floats:
        """For each provider, the mean of `values` over its group's patients."""
        weights, populations = self.evidence.fit.weights, self.groups[self.evidence.providers]
        means = np.bincount(populations, weights * values) / np.bincount(populations, weights)
        return np.asarray(means[self.groups])

    @property
    def _comparable(self) -> list[Any]:
        """Who makes up each group's median: those with positivity, or all if none has it."""
        members = [self.groups == group for group in range(self.groups.max() + 1)]
        return [m & (~self.lacks_positivity | self.lacks_positivity[m].all()) for m in members]

    @cached_property
    def _null_variances(self) -> Floats:
        return self.calibrated.std_errors(np.asarray(self.calibrated.reference)) ** 2

    @cached_property
    def _unseen_variances(self) -> Floats:
        """What the calibrated law adds to the Wald variance; NaN where there can be no verdict."""
        calibrated = np.maximum(self._null_variances, self.calibrated.std_errors(self.rates) ** 2)
        added = np.maximum(calibrated - np.asarray(self.evidence.fit.std_error) ** 2, 0)
        return np.where(self.lacks_positivity | (self.patients.counts == 0), np.nan, added)
