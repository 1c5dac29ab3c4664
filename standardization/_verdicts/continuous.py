"""The sampling law of a weighted sum of each provider's continuous outcomes.

A few patients show neither their variance nor their tail; many speak for themselves. So a
provider's terms are drawn from a mixture of its own and of everyone's, rescaled to its case mix.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from standardization._types import Floats, Integers
from standardization._verdicts.patients import Patients
from standardization._verdicts.pooling import Pools
from standardization._verdicts.random_effects import shrink
from standardization._verdicts.saddlepoint import Cumulants, Law

# The pooled residuals weigh as much as this many of a provider's own: the fewer, the more that
# providers' variances are seen to differ.
LEAST_BORROWED, MOST_BORROWED = 8, 200
DOUBT = 2  # standard errors: providers count as alike until they are seen not to be
POINT_WIDTH = 0.1  # of a term's standard deviation: points this close are pooled, for speed
BLUR = 1 / 12  # of a term's variance: lets a mean lie beyond the points, as it may if they are few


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

    # Its own points: the terms, centred and corrected as a sample variance is.
    offsets = patients.total(terms * used) / counts
    bessel = np.sqrt(1 + 1 / np.maximum(independent - 1, 1))
    centred = (terms[used] - offsets[providers]) * bessel[providers]
    own = centred + (observed / counts)[providers]

    # The borrowed points: everyone's terms, at its scale and centred where it probably is.
    within = _within_providers(patients, coefficients, modelled * inflation)
    standardized = within[used] / scales[providers]
    pool, pool_chances = _summarise(standardized)
    centres = shrink(observed, modelled * inflation, DOUBT).deviations
    borrowed = scales[:, None] * pool + (centres / counts)[:, None]

    # The mixture.
    distinct = _distinctness(standardized, providers, counts, inflation)
    least, most = (independent / (independent + n) for n in (MOST_BORROWED, LEAST_BORROWED))
    own_part = np.clip(distinct, least, most)
    owners = np.append(providers, np.repeat(np.arange(len(counts)), len(pool)))
    chances: Floats = np.append(
        (own_part / counts)[providers], np.outer(1 - own_part, pool_chances)
    )
    points = np.append(own, borrowed)
    pools = Pools.of(owners, points / (POINT_WIDTH * scales[owners]))
    pooled = np.maximum(pools.total(chances), 1e-300)
    points = pools.total(chances * points) / pooled * inflation[pools.providers]
    draws = Draws(pools.providers, points, pooled, counts / inflation)

    # Where variances differ, borrowing must not narrow a law below what its own terms show.
    shown = np.bincount(providers, centred**2, len(counts))
    mixed = draws(np.zeros(len(counts))).variance / inflation
    shortfall = np.maximum(np.where(distinct > 0, shown - mixed, 0), unseen)
    normal = normal + (shortfall + counts * offsets**2) * inflation
    return Law(np.maximum(normal, BLUR * (scales * inflation) ** 2), draws)


def _within_providers(patients: Patients, coefficients: Floats, variances: Floats) -> Floats:
    """Return c × the residual less its provider's probable effect, which is not noise."""
    effects = shrink(patients.mean(patients.residuals), variances, DOUBT).deviations
    return coefficients * (patients.residuals - effects[patients.providers])


def _distinctness(
    standardized: Floats, providers: Integers, counts: Floats, inflation: Floats
) -> Floats:
    """Return the reliability of each provider's own spread: zero unless spreads are seen to differ.

    As in Levene's test: with long tails, sizes show unequal variances sooner than squares do.
    """
    excess = np.abs(standardized) - np.mean(np.abs(standardized))
    own_excess = np.bincount(providers, excess, len(counts)) / counts
    return shrink(own_excess, excess.var() * inflation / counts, DOUBT).reliabilities


def _summarise(values: Floats) -> tuple[Floats, Floats]:
    """Reduce values to a few centred points and their chances, finest in the tails."""
    edges = np.unique(np.round(ndtr(np.linspace(-4.2, 4.2, 57)) * len(values)).astype(int))
    starts = np.unique(np.append(0, edges[edges < len(values)]))
    sizes = np.diff(starts, append=len(values))
    return np.add.reduceat(np.sort(values), starts) / sizes - values.mean(), sizes / len(values)
