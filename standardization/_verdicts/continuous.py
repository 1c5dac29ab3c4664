"""The sampling law of a weighted sum of each provider's continuous outcomes.

A few patients show neither their variance nor their tail; many speak for themselves. So a
provider's terms are drawn from a mixture of its own and of everyone's, rescaled to its case mix.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from standardization._types import Floats, Integers
from standardization._verdicts.patients import Patients
from standardization._verdicts.pooling import Pools
from standardization._verdicts.random_effects import shrink
from standardization._verdicts.saddlepoint import Cumulants, Law

BORROWED = 200  # everyone's residuals weigh at most as much as this many of a provider's own
DOUBT = 2  # standard errors: providers count as alike until they are seen not to be
POINT_WIDTH = 0.1  # of a term's standard deviation: points this close are pooled, for speed


class Points(NamedTuple):
    providers: Integers
    points: Floats
    chances: Floats


@dataclass(frozen=True)
class Draws:
    """The sum of `count` draws from each provider's points.

    K(t) = count × log Σ chance e^(t point)
    """

    providers: Integers
    points: Floats
    chances: Floats
    count: Floats

    def __call__(self, tilt: Floats) -> Cumulants:
        lowest, highest = self._range
        peak = np.where(tilt > 0, highest, lowest)  # taken out so that nothing overflows
        distances = self.points - peak[self.providers]
        tilted = self.chances * np.exp(tilt[self.providers] * distances)
        mass = np.bincount(self.providers, tilted)
        mean = np.bincount(self.providers, tilted * distances) / mass
        squares = (distances - mean[self.providers]) ** 2
        variance = np.bincount(self.providers, tilted * squares) / mass
        return Cumulants(
            *(self.count * k for k in (np.log(mass) + tilt * peak, mean + peak, variance))
        )

    @cached_property
    def _range(self) -> tuple[Floats, Floats]:
        lowest, highest = np.full(len(self.count), np.inf), np.full(len(self.count), -np.inf)
        np.minimum.at(lowest, self.providers, self.points)
        np.maximum.at(highest, self.providers, self.points)
        return lowest, highest


def continuous_law(
    patients: Patients,
    coefficients: Floats,
    terms: Floats,
    observed: Floats,
    *,
    normal: Floats | float = 0.0,
    unseen: Floats | float = 0.0,
) -> Law:
    """The law of a statistic that took the value `observed`, with the error Σ `terms` + a normal.

    Each term is about c × a residual. `unseen` is a variance that the terms are known to miss.
    """
    used = patients.weights > 0
    providers, counts = patients.providers[used], np.maximum(patients.counts, 1)
    inflation = patients.inflation(coefficients)
    independent = patients.counts / inflation
    modelled = patients.total((coefficients * patients.spreads) ** 2) + 1e-200
    scales = np.sqrt(modelled / counts)  # of one term

    # Its own points: the terms, centred on what was observed.
    centred = terms[used] - (patients.total(terms * used) / counts)[providers]
    centred *= bessel(independent)[providers]
    own = centred + (observed / counts)[providers]

    # The borrowed points: everyone's terms, at its scale and centred where it probably is.
    effects = probable(patients.mean(patients.residuals), modelled * inflation)
    noise = coefficients * (patients.residuals - effects[patients.providers])
    standardized = noise[used] / scales[providers]
    common = _summarised(standardized)
    centres = probable(observed, modelled * inflation) / counts
    borrowed = centres[:, None] + scales[:, None] * common.points

    # The mixture.
    distinct = distinctness(standardized, providers, counts, inflation)
    own_part = np.maximum(distinct, independent / (independent + BORROWED))
    owners = np.append(providers, np.repeat(np.arange(len(counts)), len(common.points)))
    borrowed_chances = np.outer(1 - own_part, common.chances)
    chances: Floats = np.append((own_part / counts)[providers], borrowed_chances)
    mixture = Points(owners, np.append(own, borrowed), chances)
    mixture = _pooled(mixture, mixture.points / scales[owners])

    # Correlated stays count as fewer, larger terms.
    points = mixture.points * inflation[mixture.providers]
    draws = Draws(mixture.providers, points, mixture.chances, counts / inflation)

    shown = np.bincount(providers, centred**2, len(counts)).astype(float)
    missed = shortfall(shown, draws(np.zeros(len(counts))).variance / inflation, distinct)
    normal = normal + np.maximum(missed, unseen) * inflation
    return Law(normal + 1e-4 * scales**2, draws)  # a trace, so that any mean has a tilt


def bessel(counts: Floats) -> Floats:
    """√(n / (n − 1)), since terms centred on their own mean spread too little."""
    return np.sqrt(1 + 1 / np.maximum(counts - 1, 1))


def probable(effects: Floats, variances: Floats) -> Floats:
    """The part of each provider's apparent effect that is not noise."""
    return shrink(effects, variances, DOUBT).deviations


def shortfall(shown: Floats, mixed: Floats, distinct: Floats) -> Floats:
    """Where variances differ, borrowing must not narrow a law below what its own terms show."""
    return np.where(distinct > 0, np.maximum(shown - mixed, 0), 0)


def distinctness(
    standardized: Floats, providers: Integers, counts: Floats, inflation: Floats
) -> Floats:
    """Return the reliability of each provider's own spread: zero unless spreads are seen to differ.

    As in Levene's test: with long tails, sizes show unequal variances sooner than squares do.
    """
    excess = np.abs(standardized) - np.mean(np.abs(standardized))
    own_excess = np.bincount(providers, excess, len(counts)) / counts
    return shrink(own_excess, excess.var() * inflation / counts, DOUBT).reliabilities


def _summarised(values: Floats) -> Points:
    """Reduce everyone's standardized terms to a few centred points, further apart in the tails."""
    everyone, chances = np.zeros(len(values), dtype=int), np.full(len(values), 1 / len(values))
    return _pooled(Points(everyone, values - values.mean(), chances), np.arcsinh(values))


def _pooled(mixture: Points, places: Floats) -> Points:
    """Replace a provider's points that have nearly the same place by their mean."""
    pools = Pools.of(mixture.providers, places / POINT_WIDTH)
    totals = np.maximum(pools.total(mixture.chances), 1e-300)
    return Points(pools.providers, pools.total(mixture.chances * mixture.points) / totals, totals)
