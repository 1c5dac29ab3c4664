"""Direct standardization: every provider's outcome on one population, so they may be ranked."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from standardization._parameters import Direct
from standardization._profile import Profile, with_status
from standardization._types import Floats, Inference
from standardization._verdicts.laws import Patients, binary_law, continuous_law
from standardization._verdicts.random_effects import shrink
from standardization._verdicts.table import (
    NO_POSITIVITY,
    Measure,
    check_level,
    verdicts,
    wald_measure,
)

MOST_BOUNDED = 0.05
MOST_UNREACHED = 0.10


class DirectProfile(Profile):
    """What `direct` returns. `fit` is the engine's fit, keyed by provider."""

    _parameter_type = Direct

    def table(
        self,
        *,
        reference: Literal["median"] | float = "median",
        level: float = 0.95,
        inference: Inference = "calibrated",
        min_volume: int = 1,
        fdr: bool = False,
        overdispersion: bool = False,
        shrinkage: bool = False,
    ) -> pd.DataFrame:
        """Return a row for each provider, with its positivity diagnostics.

        `reference` is what a verdict compares with: the median provider, or a stated value. The
        other options are those of `IndirectProfile.table`.
        """
        low, high = self._possible
        if reference != "median" and not (isinstance(reference, Real) and low < reference < high):
            raise ValueError(
                f"reference={reference!r}: use 'median' or a value in ({low}, {high})."
            )
        if not self._is_calibrated(inference):
            measure = wald_measure(
                self.fit.table(), float(np.median(self._rates[self._comparable]))
            )
        else:
            measure = self._against_median if reference == "median" else self._measure
        if reference != "median":
            measure = replace(measure, reference=float(reference))
        table = verdicts(
            with_status(measure, {NO_POSITIVITY: self._lacks_positivity} | self._without_outcomes),
            self._sizes,
            level=level,
            min_volume=min_volume,
            fdr=fdr,
            overdispersion=overdispersion,
            shrinkage=shrinkage,
        )
        return table.assign(**self._positivity)

    def compare(self, baseline: Hashable, *, level: float = 0.95) -> pd.DataFrame:
        """Return each other provider's rate minus that of `baseline`, with its interval and test.

        Each row is a test of its own. A pair in which positivity fails gets no interval.
        """
        table = (self.fit - self.fit[baseline]).table(level=level).set_axis(self._sizes.index)
        unseen = pd.Series(self._unseen_variances, table.index)
        errors = np.sqrt(table["std_error"] ** 2 + unseen + unseen.to_dict()[baseline])
        margins = stats.norm.isf((1 - level) / 2) * errors
        table = table.assign(std_error=errors, ci_low=table["estimate"] - margins)
        table["ci_high"] = table["estimate"] + margins
        table["p_value"] = 2 * stats.norm.sf(np.abs(table["estimate"] / errors))
        return table.drop(index=[baseline])

    def ranks(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return each provider's `rank`, 1 for the lowest rate, with `rank_low` and `rank_high`.

        The interval counts the providers that are surely below and above, by Bonferroni's bound,
        so it holds even when rates are tied. Providers whose positivity fails are not ranked.
        """
        check_level(level)
        ranked = np.isfinite(self._unseen_variances)
        rates, covariance = self._rates[ranked], self.fit.covariance().to_numpy()
        variances = (np.diag(covariance) + self._unseen_variances)[ranked]
        z = stats.norm.isf((1 - level) / 2 / max(len(rates) - 1, 1))
        rows = []
        for rate, variance, shared in zip(rates, variances, covariance[ranked], strict=True):
            margins = z * np.sqrt(np.maximum(variance + variances - 2 * shared[ranked], 0))
            below, above = np.sum(rates < rate - margins), np.sum(rates > rate + margins)
            rows.append((1 + np.sum(rates < rate), 1 + below, len(rates) - above))
        table = pd.DataFrame(rows, self._sizes.index[ranked], ["rank", "rank_low", "rank_high"])
        return table.reindex(self._sizes.index).astype("Int64")

    @property
    def _rates(self) -> Floats:
        return np.asarray(self.fit.value)

    @cached_property
    def _terms(self) -> tuple[Patients, Floats]:
        """Return the patients, weighted by 1/π, and each one's propensity for its own provider."""
        weights, outcomes, predictions, propensities = np.empty((4, len(self._providers)))
        is_binary = self.fit.outcome.type == "binary"
        for block in self.fit.blocks():
            rows, predicted = block.rows, block.raw("outcome")
            propensities[rows] = self._own(block, block["provider"])
            weights[rows] = self.fit.weights[rows] * self._recorded(block) / propensities[rows]
            outcomes[rows] = block.target("outcome")[:, 0]
            # A binary law is a shift of the logits, and starts best from the average provider.
            average = predicted @ block.share(self._parameter.provider)[0]
            predictions[rows] = average if is_binary else self._own(block, predicted)
        return self._patients(weights, outcomes, predictions), propensities

    @cached_property
    def _population(self) -> Floats:
        """Return three sums over everyone, for each provider.

        They are the variance due to sampling the population, the variance that 1/π implies for the
        residuals, and the share unreached: less likely to go there than any patient who did.
        """
        patients, propensities = self._terms
        rarest = np.ones(len(self._rates))
        np.minimum.at(rarest, self._providers, propensities)
        sums, weights = np.zeros((5, len(rarest))), self.fit.weights / len(propensities)
        for block in self.fit.blocks():
            weight, propensity = weights[block.rows], block["provider"]
            inverse = self._parameter.over_recorded(block, 1 / propensity)
            rare = np.minimum(rarest / 2, block.share(self._parameter.provider) / 4)
            sums[0] += weight**2 @ (block["outcome"] - self._rates) ** 2
            sums[1] += (weight * patients.spreads[block.rows]) ** 2 @ inverse
            beyond = propensity < 0.999 * rarest
            sums[2:] += (
                weight @ (propensity < rare),
                weight @ beyond,
                np.sum(propensity * beyond, 0),
            )
        deviations = patients.predictions - patients.predictions.mean()
        sums[0] *= self.fit.design_effects(deviations, weights, 0 * self._providers)
        # Any sample has a least likely patient. Those beyond count if they are far beyond, or if
        # the model would have sent several there, where chance leaves a gap of about one.
        sums[2] = np.where(sums[4] > 7, sums[3], sums[2])
        return sums[:3]

    @cached_property
    def _positivity(self) -> pd.DataFrame:
        table = self.fit.positivity().drop(columns="n").set_axis(self._sizes.index)
        return table.assign(share_unreached=self._population[2])

    @cached_property
    def _lacks_positivity(self) -> Any:
        bounded, unreached = self._positivity[["share_bounded", "share_unreached"]].to_numpy().T
        return (bounded > MOST_BOUNDED) | (unreached > MOST_UNREACHED)

    @property
    def _comparable(self) -> Any:
        """The providers that make up the median: all of them, if none has positivity."""
        return ~self._lacks_positivity | self._lacks_positivity.all()

    @cached_property
    def _measure(self) -> Measure:
        patients, (sampling, implied, _) = self._terms[0], self._population
        overall, shares = float(np.average(self._rates, weights=self._sizes)), patients.shares
        # A provider's own residuals cannot show regions where it happened to have no patients.
        seen = patients.total((shares * patients.spreads) ** 2)
        unseen = np.maximum(implied - seen, 0)
        if patients.is_binary:
            own = np.clip(patients.mean(patients.risks), 1e-9, 1 - 1e-9)
            overall = float(np.average(patients.risks, weights=self.fit.weights))
            odds = overall / (1 - overall) * (1 - own) / own  # from its patients to everyone
            law = binary_law(patients, shares, unseen * patients.inflation(shares))
            maps = lambda r: _scale_odds(r, 1 / odds) - own, lambda s: _scale_odds(s + own, odds)
        else:
            centred = patients.residuals - patients.mean(patients.residuals)[self._providers]
            deviations = self._rates - overall
            law = continuous_law(patients, shares, shares * centred, deviations, 0 * unseen, unseen)
            maps = lambda rate: rate - overall, lambda statistic: statistic + overall
        return Measure(self._rates, law.widened(sampling), overall, *maps, self._possible)

    @cached_property
    def _null_variances(self) -> Floats:
        return self._measure.std_errors(np.full(len(self._rates), self._measure.reference)) ** 2

    @cached_property
    def _unseen_variances(self) -> Floats:
        """What the calibrated law adds to the Wald variance; NaN where there can be no verdict."""
        calibrated = np.maximum(self._null_variances, self._measure.std_errors(self._rates) ** 2)
        added = np.maximum(calibrated - np.asarray(self.fit.std_error) ** 2, 0)
        return np.where(self._lacks_positivity | (self._terms[0].counts == 0), np.nan, added)

    @cached_property
    def _against_median(self) -> Measure:
        measure, variances, counted = self._measure, self._null_variances, self._comparable
        # Small providers' estimates are skewed, so their plain median is biased: with rare events
        # it is zero. Shrinking first removes that, and changes nothing once providers are large.
        centre = np.average(self._rates[counted], weights=1 / variances[counted])
        likely = centre + shrink(self._rates[counted] - centre, variances[counted])[0]
        errors = self.fit.draws(300) - self._rates
        independent = np.sqrt(np.maximum(variances - errors.var(axis=0), 0))
        errors += independent * np.random.default_rng(1).normal(size=errors.shape)
        errors = np.vstack([errors, -errors])  # so that swapping the event mirrors the result
        medians = np.median(likely + errors[:, counted], axis=1, keepdims=True)
        # Never narrower than the provider's own interval, which would then contradict its flag.
        extra = np.maximum((errors - medians).var(axis=0) - errors.var(axis=0), 0)
        median = float(np.median(likely))
        return replace(
            measure, reference=median, extra=extra / measure.slope(0 * extra + median) ** 2
        )


def _scale_odds(rates: Floats, factor: Floats) -> Floats:
    inside = np.clip(rates, 0, 1)
    return np.asarray(factor * inside / (1 - inside + factor * inside) + rates - inside)


def direct(
    data: Any,
    *,
    outcome: str,
    provider: str,
    covariates: Sequence[str],
    missing: Literal["refuse", "model"] = "refuse",
    **options: Any,
) -> DirectProfile:
    """Estimate each provider's mean outcome had it treated everyone in the data.

    Arguments are those of `indirect`. Every kind of patient must have some chance of going to the
    provider; where that fails, the row has no verdict and a warning says so.

    >>> from standardization import simulate_providers
    >>> data, truth = simulate_providers(providers=4, patients=600)
    >>> profile = direct(
    ...     data, outcome="outcome", provider="provider", covariates=["age"], learners="glm"
    ... )
    >>> bool((profile.table()["estimate"] - truth["direct"]).abs().max() < 0.15)
    True
    """
    profile = DirectProfile(data, outcome, provider, covariates, missing, options)
    if failing := profile._sizes.index[profile._lacks_positivity].tolist():
        warnings.warn(
            f"Positivity fails for {len(failing)} of {len(profile._sizes)} providers, such as "
            f"{failing[:3]}: they rarely or never see some kinds of patient, and get no verdict. "
            "Indirect standardization needs no such overlap.",
            stacklevel=2,
        )
    return profile
