"""The sampling distribution of a weighted sum of each level's continuous outcomes.

A level with few rows cannot estimate the variance or the tails of its terms, whereas a large level
can. So a level's terms are modelled as draws from a mixture of its own terms and of *borrowed*
ones. The borrowed terms are those of all levels, rescaled to this level's modelled variance.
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

# The borrowed terms weigh at most as much as this many of a level's own rows. A few rows of a
# skewed outcome usually miss its long tail, so without borrowing their interval often misses the
# truth on that side. The value is a judgement of how many rows it takes to show a tail.
BORROWED = 200
# For speed, points are pooled in bands of this width, in standard deviations of one term. That
# loses about 0.1² / 12 of the variance, which is under 0.1%.
POINT_WIDTH = 0.1
# The normal term gains this share of one term's variance. A sum of draws is bounded, so without it
# no tilt could reach a mean beyond those bounds. The value only has to be negligible.
_TRACE_OF_VARIANCE = 1e-4


class Points(NamedTuple):
    """A discrete distribution for each level: the `points` and their `probabilities`."""

    levels: Integers
    points: Floats
    probabilities: Floats


@dataclass(frozen=True)
class Draws:
    """The sum of `count` independent draws from each level's points.

    Its cumulant generating function is K(t) = count × log Σ probability e^(t point).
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
    """Return the distribution of a statistic whose error is Σ `terms` plus a normal term.

    The statistic was seen at T = `observed`. A row's term e is about its coefficient c times its
    residual. A level has n rows, the variance inflation φ from clustering and censoring, and the
    effective size m = n / φ. One term has the modelled variance v = Σ c² Var(Y) / n, where Var(Y)
    is a fitted function of the row's prediction (see `variance.py`). Then

        K(t) = m log E e^(t φ X) + σ² t² / 2

    where X is drawn from a mixture of two sets of points:

        own         T / n + (e − ē) √(m / (m − 1)),    with probability max(λ, m / (m + BORROWED))
        borrowed    T̃ / n + z √v,                      otherwise

    Here ē is the level's mean term, T̃ is T shrunken by `probable`, and λ is the level's
    `distinctness`. The z come from the rows of all levels: each is c × (residual − its level's
    shrunken mean residual) / √v, and they are centred.

    The normal term has σ² = `normal` + φ max(`shortfall`, `unseen`), where `unseen` is a variance
    that the terms are known to miss. A tiny multiple of v is added, to keep σ² positive.
    """
    used = rows.weights > 0
    levels = rows.levels[used]
    counts = np.maximum(rows.counts, 1)
    inflation = rows.inflation(coefficients)
    independent = rows.counts / inflation
    modelled = rows.total((coefficients * rows.std_devs) ** 2) + TINY
    scales = np.sqrt(modelled / counts)  # √v, the standard deviation of one term

    # The own points are the level's terms, centred on what was observed.
    centred = terms[used] - (rows.total(terms * used) / counts)[levels]
    centred *= bessel(independent)[levels]
    own = centred + (observed / counts)[levels]

    # The borrowed points are all levels' terms, at this level's scale and shrunken centre.
    effects = probable(rows.mean(rows.residuals), modelled * inflation)
    noise = coefficients * (rows.residuals - effects[rows.levels])
    standardized = noise[used] / scales[levels]
    common = _summarised(standardized)
    centres = probable(observed, modelled * inflation) / counts
    borrowed = centres[:, None] + scales[:, None] * common.points

    distinct = distinctness(standardized, levels, counts, inflation)
    own_part = np.maximum(distinct, independent / (independent + BORROWED))
    owners = np.append(levels, np.repeat(np.arange(len(counts)), len(common.points)))
    borrowed_probabilities = np.outer(1 - own_part, common.probabilities)
    probabilities: Floats = np.append((own_part / counts)[levels], borrowed_probabilities)
    mixture = Points(owners, np.append(own, borrowed), probabilities)
    mixture = pooled_points(mixture, mixture.points / scales[owners])

    # Correlated rows count as fewer, larger terms.
    points = mixture.points * inflation[mixture.levels]
    draws = Draws(mixture.levels, points, mixture.probabilities, counts / inflation)

    shown = np.bincount(levels, centred**2, len(counts)).astype(float)
    missed = shortfall(shown, draws(np.zeros(len(counts))).variance / inflation, distinct)
    normal = normal + np.maximum(missed, unseen) * inflation
    padding = np.maximum(missed - unseen, 0) * inflation
    return Distribution(normal + _TRACE_OF_VARIANCE * scales**2, draws, padding=padding)


def bessel(counts: Floats) -> Floats:
    """Return √(n / (n − 1)), because n terms that are centred on their own mean vary too little.

    For n below 2 the result is √2.
    """
    return np.sqrt(1 + 1 / np.maximum(counts - 1, 1))


def probable(effects: Floats, variances: Floats) -> Floats:
    """Return each level's shrunken effect, effect × τ² / (τ² + variance).

    τ² is the variance of the true effects between levels. It is zero unless the effects vary by
    clearly more than chance, as judged by `DOUBT`.
    """
    return shrink(effects, variances, DOUBT).deviations


def shortfall(shown: Floats, mixed: Floats, distinct: Floats) -> Floats:
    """Return max(shown − mixed, 0) for a level whose `distinctness` is positive, or else 0.

    `shown` is the variance of the sum by the level's own terms, and `mixed` is that by the mixture.
    Where the levels' variances differ, borrowing must not lower a level's variance.
    """
    return top_up(shown, mixed, 1.0 * (distinct > 0))


def distinctness(
    standardized: Floats, levels: Integers, counts: Floats, inflation: Floats
) -> Floats:
    """Return the reliability of each level's own variance, which is 0 unless variances differ.

    It is τ² / (τ² + φ var(|z|) / n), for a level with n `standardized` terms z and the variance
    inflation φ. Here τ² is the variance between levels in the true mean of |z|, as `shrink`
    estimates it. As in Levene's test, absolute values are used: with long tails, they show unequal
    variances sooner than squares do.
    """
    excess = np.abs(standardized) - np.mean(np.abs(standardized))
    own_excess = np.bincount(levels, excess, len(counts)) / counts
    return shrink(own_excess, excess.var() * inflation / counts, DOUBT).reliabilities


def _summarised(values: Floats) -> Points:
    """Reduce all the standardized terms to a few centred points, further apart in the tails."""
    everyone = np.zeros(len(values), dtype=int)
    probabilities = np.full(len(values), 1 / len(values))
    return pooled_points(
        Points(everyone, values - values.mean(), probabilities), np.arcsinh(values)
    )


def pooled_points(mixture: Points, places: Floats) -> Points:
    """Replace a level's points whose `places` are nearly equal by their weighted mean."""
    pools = Pools.of(mixture.levels, places / POINT_WIDTH)
    totals = np.maximum(pools.total(mixture.probabilities), TINY)
    return Points(
        pools.levels, pools.total(mixture.probabilities * mixture.points) / totals, totals
    )
