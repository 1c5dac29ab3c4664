"""The sampling law of a weighted sum over each provider's patients, binary or continuous."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit, ndtr

import tmle
from standardization._types import Floats, Integers
from standardization._verdicts.random_effects import shrink
from standardization._verdicts.saddlepoint import Cumulants, Law

# The pooled residuals weigh as much as this many of a provider's own: the fewer, the more that
# providers' variances are seen to differ.
LEAST_BORROWED, MOST_BORROWED = 8, 200
_DOUBT = 2  # standard errors: providers count as alike until they are seen not to be


@dataclass(frozen=True)
class Patients:
    """Vectors with a value for each row. `weights` is zero where the outcome is missing."""

    fit: tmle.Fit
    providers: Integers
    weights: Floats
    outcomes: Floats
    predictions: Floats
    is_binary: bool

    @cached_property
    def shares(self) -> Floats:
        """Each patient's part in the provider's mean."""
        return self.weights / np.maximum(self.total(self.weights), 1e-300)[self.providers]

    @cached_property
    def counts(self) -> Floats:
        return self.total(1.0 * (self.weights > 0))

    @cached_property
    def residuals(self) -> Floats:
        return np.where(self.weights > 0, self.outcomes - self.predictions, 0)

    @cached_property
    def risks(self) -> Floats:
        """Predictions kept off 0 and 1, lest one overconfident prediction make a flag."""
        rate = np.average(self.outcomes, weights=self.weights)
        low, high = np.maximum([0.02 * rate, 0.02 * (1 - rate)], 0.5 / len(self.outcomes))
        return np.asarray(np.clip(self.predictions, low, 1 - high))

    @cached_property
    def spreads(self) -> Floats:
        """The outcome's standard deviation at each row's prediction."""
        if self.is_binary:
            return np.sqrt(self.risks * (1 - self.risks))
        used = self.weights > 0
        predictions, sizes = self.predictions[used], np.abs(self.residuals[used])
        bands = np.array_split(np.argsort(predictions), np.clip(used.sum() // 100, 1, 10))
        centres, typical = np.array([(predictions[b].mean(), sizes[b].mean()) for b in bands]).T
        if np.ptp(centres) <= 1e-9 * sizes.mean():
            typical[:] = sizes.mean()
        shape = np.interp(self.predictions, centres, np.maximum(typical, sizes.mean() / 4)) + 1e-100
        return np.asarray(shape * np.sqrt(np.mean((sizes / shape[used]) ** 2)) + 1e-100)

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.providers, values), dtype=float)

    def mean(self, values: Floats) -> Floats:
        return self.total(self.shares * values)

    def inflation(self, coefficients: Floats) -> Floats:
        """The factor by which repeated patients inflate each provider's variance."""
        standardized = self.residuals / self.spreads
        return self.fit.design_effects(standardized, coefficients * self.spreads, self.providers)


def binary_law(patients: Patients, coefficients: Floats, normal: Floats) -> Law:
    """The law of Σ c (Y − risk), exactly, plus a normal term of this variance."""
    inflation, providers = patients.inflation(coefficients), patients.providers
    risks, logits = patients.risks, logit(patients.risks)
    steps = coefficients * inflation[providers]  # correlated stays count as fewer, larger steps
    at_zero = np.logaddexp(0, logits)

    def cumulants(tilt: Floats) -> Cumulants:
        shift = tilt[providers] * steps
        shifted = logits + shift
        tilted = expit(shifted)
        softplus = np.maximum(shifted, 0) + np.log1p(np.exp(-np.abs(shifted)))
        return (
            patients.total(softplus - at_zero - shift * risks) / inflation,
            patients.total(coefficients * (tilted - risks)),
            patients.total(coefficients * steps * tilted * (1 - tilted)),
        )

    # Blurring a count by a sixth of a step's square makes r* give the mid-p, even at no events.
    blur = patients.total(steps**2) / np.maximum(patients.counts, 1) / 6
    return Law(np.maximum(normal, blur + 1e-100), cumulants, counts_events=True)


def continuous_law(
    patients: Patients,
    coefficients: Floats,
    terms: Floats,
    observed: Floats,
    normal: Floats,
    unseen: Floats | float = 0.0,
) -> Law:
    """The law of a statistic whose error is Σ `terms`, each about c × a residual, plus a normal.

    Terms are drawn from the provider's own, mixed with everyone's residuals rescaled to its case
    mix. A few patients show neither their variance nor their tail; many speak for themselves.
    `unseen` is a variance that the terms are known to miss.
    """
    inflation, used = patients.inflation(coefficients), patients.weights > 0
    providers, counts = patients.providers[used], np.maximum(patients.counts, 1)
    variances = patients.total((coefficients * patients.spreads) ** 2) + 1e-200
    scales = np.sqrt(variances / counts)

    # The pooled terms are centred where the provider probably is, so a real effect is not noise.
    effects = shrink(patients.mean(patients.residuals), variances * inflation, _DOUBT)[0]
    within = coefficients * (patients.residuals - effects[patients.providers])
    standardized = within[used] / scales[providers]
    pool, chances = _summarise(standardized)
    centres = shrink(observed, variances * inflation, _DOUBT)[0]
    borrowed = scales[:, None] * pool + (centres / counts)[:, None]
    offsets = patients.total(terms * used) / counts
    centred = terms[used] - offsets[providers]
    independent = patients.counts / inflation
    centred *= np.sqrt(1 + 1 / np.maximum(independent - 1, 1))[providers]
    own = centred + (observed / counts)[providers]

    # As in Levene's test: with long tails, sizes show unequal variances sooner than squares do.
    excess = np.abs(standardized) - np.mean(np.abs(standardized))
    own_excess = np.bincount(providers, excess, len(counts)) / counts
    distinct = shrink(own_excess, excess.var() * inflation / counts, _DOUBT)[1]
    own_part = np.clip(
        distinct,
        independent / (independent + MOST_BORROWED),
        independent / (independent + LEAST_BORROWED),
    )
    owners = np.append(providers, np.repeat(np.arange(len(counts)), len(pool)))
    points = np.append(own, borrowed) * inflation[owners]
    masses = np.append((own_part / counts)[providers], np.outer(1 - own_part, chances))
    highest, lowest = np.full(len(counts), -np.inf), np.full(len(counts), np.inf)
    np.maximum.at(highest, owners, points)
    np.minimum.at(lowest, owners, points)
    draws = counts / inflation

    def cumulants(tilt: Floats) -> Cumulants:
        peak = np.where(tilt > 0, highest, lowest)  # taken out so that nothing overflows
        distances = points - peak[owners]
        tilted = masses * np.exp(tilt[owners] * distances)
        mass = np.bincount(owners, tilted)
        mean = np.bincount(owners, tilted * distances) / mass
        variance = np.bincount(owners, tilted * (distances - mean[owners]) ** 2) / mass
        return draws * (np.log(mass) + tilt * peak), draws * (mean + peak), draws * variance

    # The blur lets a mean lie beyond the points, as it may when all of them are few.
    blur = (scales * inflation) ** 2 / 12
    # Where variances differ, borrowing must not narrow a law below what its own terms show.
    shown = np.bincount(providers, centred**2, len(counts))
    short = np.maximum((distinct > 0) * (shown - cumulants(0 * counts)[2] / inflation), unseen)
    return Law(np.maximum(normal + (short + counts * offsets**2) * inflation, blur), cumulants)


def _summarise(values: Floats) -> tuple[Floats, Floats]:
    """Reduce values to a few centred points and their chances, finest in the tails."""
    edges = np.unique(np.round(ndtr(np.linspace(-4.2, 4.2, 57)) * len(values)).astype(int))
    starts = np.unique(np.append(0, edges[edges < len(values)]))
    sizes = np.diff(starts, append=len(values))
    return np.add.reduceat(np.sort(values), starts) / sizes - values.mean(), sizes / len(values)
