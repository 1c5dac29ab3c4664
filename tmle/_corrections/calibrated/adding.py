"""The distribution of a weighted sum of independent statistics, one from each of several fits.

If a fit's statistic T has the cumulant generating function K, the sum Σ a T has Σ K(a t). Each K
is already a sum over pools of similar rows. So the fits' pools are put side by side, scaled by a,
and pooled again. The sum is then as quick to test as one fit is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit

from tmle._corrections.calibrated.events import (
    LOG_WIDTH,
    LOGIT_WIDTH,
    Binomials,
    Mirrored,
    Poissons,
    pooled_binomials,
)
from tmle._corrections.calibrated.measurements import Draws, Points, pooled_points
from tmle._corrections.calibrated.pooling import Pools
from tmle._corrections.calibrated.saddlepoint import Distribution
from tmle._numerics.guards import TINY
from tmle._types import Floats, Integers

Terms = Binomials | Poissons | Draws


@dataclass(frozen=True)
class Mixture:
    """How the levels of several fits make up the `count` levels of their sum.

    For each fit, `levels` gives each of its levels' position in the sum, or −1 to leave it out.
    `shares` gives its weight a there.
    """

    levels: Sequence[Integers]
    shares: Sequence[Floats]
    count: int

    def total(self, values: Sequence[Any], power: int = 0) -> Floats:
        """Return Σ a^power × value over the fits. A mean has the power 1, and its variance 2."""
        total = np.zeros(self.count)
        for levels, shares, own in zip(self.levels, self.shares, values, strict=True):
            total[levels[levels >= 0]] += (shares**power * own)[levels >= 0]
        return total

    def spread(self, means: Sequence[Floats], squares: Sequence[Floats]) -> Floats:
        """Return Σ a² (m − m̄)² Σ s², the variance that a mean gains as the mix of fits varies.

        A fit has the mean m, and its rows have the shares s, whose sum of `squares` is given.
        """
        overall = self.total(means, 1)
        gaps = [own - overall[levels] for own, levels in zip(means, self.levels, strict=True)]
        return self.total([gap**2 * each for gap, each in zip(gaps, squares, strict=True)], 2)

    def distribution(self, parts: Sequence[Distribution], rows: Sequence[Floats]) -> Distribution:
        """Return the distribution of Σ a T. `rows` counts each level's rows in each fit.

        The variance that gives a mid-p value belongs to the whole count, so it is added only once.
        """
        normal = self.total([part.normal - part.padding for part in parts], 2)
        blurs = [part.blur * count for part, count in zip(parts, rows, strict=True)]
        blur = self.total(blurs, 2) / np.maximum(self.total(rows), 1)
        owns: list[Any] = [part.own for part in parts]
        if isinstance(owns[0], Draws):
            return Distribution(normal, self._draws(owns))
        return Distribution(np.maximum(normal, blur + TINY), self._events(owns), counts_events=True)

    def _events(self, parts: Sequence[Any]) -> Binomials | Poissons:
        scaled = [
            (places[terms.levels], terms, terms.steps * shares[terms.levels])
            for places, shares, part in zip(self.levels, self.shares, parts, strict=True)
            for terms in _unmirrored(part)
        ]
        levels = np.concatenate([places for places, _, _ in scaled])
        is_used = levels >= 0

        def joined(name: str) -> Floats:
            return np.concatenate([getattr(terms, name) for _, terms, _ in scaled])[is_used]

        levels = levels[is_used]
        steps = np.concatenate([steps for _, _, steps in scaled])[is_used]
        # The bands are measured from a typical step, so that they do not depend on the units.
        sizes = np.log(np.abs(steps))
        bands = np.sign(steps), (sizes - np.median(sizes)) / LOG_WIDTH
        if isinstance(scaled[0][1], Binomials):
            risks = joined("risks")
            pools = Pools.of(levels, logit(risks) / LOGIT_WIDTH, *bands)
            return pooled_binomials(pools, joined("trials") * steps, risks, steps)
        # A pool of Poisson counts keeps their total Σ mean × step, and their variance.
        pools = Pools.of(levels, *bands)
        totals = joined("means") * steps
        step = pools.total(totals * steps) / pools.total(totals)
        return Poissons(pools.levels, pools.total(totals) / step, step)

    def _draws(self, parts: Sequence[Draws]) -> Draws:
        """Draw all of a level's terms from one mixture of the fits' centred points.

        That keeps the first three cumulants of the sum, and makes its tails no lighter.
        """
        counts = np.maximum(self.total([part.count for part in parts]), TINY)
        found = [part(np.zeros(len(part.count))) for part in parts]
        centres = self.total([each.mean for each in found], 1) / counts
        std_devs = np.sqrt(self.total([each.variance for each in found], 2) / counts + TINY)
        pieces = []
        for places, shares, part, own in zip(self.levels, self.shares, parts, found, strict=True):
            centred = part.points - (own.mean / np.maximum(part.count, TINY))[part.levels]
            chances = (
                part.probabilities * np.maximum(part.count / counts[places], TINY)[part.levels]
            )
            pieces.append((places[part.levels], shares[part.levels] * centred, chances))
        levels, points, chances = map(np.concatenate, zip(*pieces, strict=True))
        mixture = Points(levels[levels >= 0], points[levels >= 0], chances[levels >= 0])
        mixture = pooled_points(mixture, mixture.points / std_devs[mixture.levels])
        points = mixture.points + centres[mixture.levels]
        return Draws(mixture.levels, points, mixture.probabilities, counts)


def _unmirrored(terms: Any) -> list[Any]:
    """K₀(−ρ t) / ρ belongs to 1 / ρ times as many events, each with −ρ times the step."""
    if not isinstance(terms, Mirrored):
        return [terms]
    return [terms.terms, _stretched(terms.terms, -terms.ratios)]


def inflated(distribution: Distribution, factors: Floats) -> Distribution:
    """Multiply the variance by φ, as if there were 1 / φ times as many terms, φ times as large."""
    own: Any = distribution.own
    return replace(distribution, normal=distribution.normal * factors, own=_stretched(own, factors))


def _stretched(terms: Terms, factors: Floats) -> Terms:
    """Return the terms whose cumulant generating function is K(f t) / |f|."""
    each = factors[terms.levels]
    if isinstance(terms, Draws):
        return replace(terms, points=terms.points * each, count=terms.count / np.abs(factors))
    if isinstance(terms, Binomials):
        return replace(terms, steps=terms.steps * each, trials=terms.trials / np.abs(each))
    return replace(terms, steps=terms.steps * each, means=terms.means / np.abs(each))
