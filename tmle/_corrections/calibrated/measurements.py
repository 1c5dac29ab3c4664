"""The sampling distribution of a weighted sum of each level's continuous outcomes.

A few rows show neither their variance nor their tail; many speak for themselves. So a
level's terms are drawn from a mixture of its own and of everyone's, rescaled to its covariates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tmle._corrections.between.moments import DOUBT, shrink
from tmle._corrections.calibrated.pooling import Pools
from tmle._corrections.calibrated.rows import Rows
from tmle._corrections.calibrated.saddlepoint import Cumulants, Distribution
from tmle._corrections.calibrated.top_ups import top_up
from tmle._numerics.guards import TINY
from tmle._types import Floats, Integers

# Everyone's residuals weigh at most as much as this many of a level's own. Without them, 12% of
# intervals from 10 lognormal rows lie below the truth.
BORROWED = 200
POINT_WIDTH = 0.1  # of a term's standard deviation: points this close are pooled, for speed


class Points(NamedTuple):
    levels: Integers
    points: Floats
    probabilities: Floats


@dataclass(frozen=True)
class Draws:
    """The sum of `count` draws from each level's points.

    K(t) = count × log Σ probability e^(t point)
    """

    levels: Integers
    points: Floats
    probabilities: Floats
    count: Floats

    def __call__(self, tilt: Floats) -> Cumulants:
        lowest, highest = self._range
        peak = np.where(tilt > 0, highest, lowest)  # taken out so that nothing overflows
        distances = self.points - peak[self.levels]
        tilted = self.probabilities * np.exp(tilt[self.levels] * distances)
        mass = np.bincount(self.levels, tilted)
        mean = np.bincount(self.levels, tilted * distances) / mass
        squares = (distances - mean[self.levels]) ** 2
        variance = np.bincount(self.levels, tilted * squares) / mass
        return Cumulants(
            *(self.count * k for k in (np.log(mass) + tilt * peak, mean + peak, variance))
        )

    @cached_property
    def _range(self) -> tuple[Floats, Floats]:
        lowest, highest = np.full(len(self.count), np.inf), np.full(len(self.count), -np.inf)
        np.minimum.at(lowest, self.levels, self.points)
        np.maximum.at(highest, self.levels, self.points)
        return lowest, highest


def of_measurements(
    rows: Rows,
    coefficients: Floats,
    terms: Floats,
    observed: Floats,
    normal: Floats | float = 0.0,
    unseen: Floats | float = 0.0,
) -> Distribution:
    """The distribution of a statistic seen at `observed`, with the error Σ `terms` + a normal.

    Each term is about c × a residual. `unseen` is a variance that the terms are known to miss.
    """
    used = rows.weights > 0
    levels = rows.levels[used]
    counts = np.maximum(rows.counts, 1)
    inflation = rows.inflation(coefficients)
    independent = rows.counts / inflation
    modelled = rows.total((coefficients * rows.std_devs) ** 2) + TINY
    scales = np.sqrt(modelled / counts)  # of one term

    # Its own points: the terms, centred on what was observed.
    centred = terms[used] - (rows.total(terms * used) / counts)[levels]
    centred *= bessel(independent)[levels]
    own = centred + (observed / counts)[levels]

    # The borrowed points: everyone's terms, at its scale and centred where it probably is.
    effects = probable(rows.mean(rows.residuals), modelled * inflation)
    noise = coefficients * (rows.residuals - effects[rows.levels])
    standardized = noise[used] / scales[levels]
    common = _summarised(standardized)
    centres = probable(observed, modelled * inflation) / counts
    borrowed = centres[:, None] + scales[:, None] * common.points

    # The mixture.
    distinct = distinctness(standardized, levels, counts, inflation)
    own_part = np.maximum(distinct, independent / (independent + BORROWED))
    owners = np.append(levels, np.repeat(np.arange(len(counts)), len(common.points)))
    borrowed_probabilities = np.outer(1 - own_part, common.probabilities)
    probabilities: Floats = np.append((own_part / counts)[levels], borrowed_probabilities)
    mixture = Points(owners, np.append(own, borrowed), probabilities)
    mixture = _pooled(mixture, mixture.points / scales[owners])

    # Correlated rows count as fewer, larger terms.
    points = mixture.points * inflation[mixture.levels]
    draws = Draws(mixture.levels, points, mixture.probabilities, counts / inflation)

    shown = np.bincount(levels, centred**2, len(counts)).astype(float)
    missed = shortfall(shown, draws(np.zeros(len(counts))).variance / inflation, distinct)
    normal = normal + np.maximum(missed, unseen) * inflation
    return Distribution(normal + 1e-4 * scales**2, draws)  # a trace, so that any mean has a tilt


def bessel(counts: Floats) -> Floats:
    """√(n / (n − 1)), since terms centred on their own mean vary too little."""
    return np.sqrt(1 + 1 / np.maximum(counts - 1, 1))


def probable(effects: Floats, variances: Floats) -> Floats:
    """The part of each level's apparent effect that is not noise."""
    return shrink(effects, variances, DOUBT).deviations


def shortfall(shown: Floats, mixed: Floats, distinct: Floats) -> Floats:
    """Where variances differ, borrowing must not show less than a level's own terms do."""
    return top_up(shown, mixed, 1.0 * (distinct > 0))


def distinctness(
    standardized: Floats, levels: Integers, counts: Floats, inflation: Floats
) -> Floats:
    """Return the reliability of each level's own variance: zero unless they are seen to differ.

    As in Levene's test: with long tails, sizes show unequal variances sooner than squares do.
    """
    excess = np.abs(standardized) - np.mean(np.abs(standardized))
    own_excess = np.bincount(levels, excess, len(counts)) / counts
    return shrink(own_excess, excess.var() * inflation / counts, DOUBT).reliabilities


def _summarised(values: Floats) -> Points:
    """Reduce everyone's standardized terms to a few centred points, further apart in the tails."""
    everyone = np.zeros(len(values), dtype=int)
    probabilities = np.full(len(values), 1 / len(values))
    return _pooled(Points(everyone, values - values.mean(), probabilities), np.arcsinh(values))


def _pooled(mixture: Points, places: Floats) -> Points:
    """Replace a level's points that have nearly the same place by their mean."""
    pools = Pools.of(mixture.levels, places / POINT_WIDTH)
    totals = np.maximum(pools.total(mixture.probabilities), TINY)
    return Points(
        pools.levels, pools.total(mixture.probabilities * mixture.points) / totals, totals
    )
