"""Each level's likelihood on a common grid, and its posterior given how much the levels vary.

The true values are taken as normal across levels, on the log scale if they are positive. The mean
and the standard deviation τ of that distribution have flat priors. So the posteriors allow for the
uncertainty in both, which matters where levels are few.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats

from tmle._types import Floats, Integers

# The grid of true values has this many points, enough to place a limit within 1% of its interval.
POINTS = 600
# The prior's mean and τ are integrated over a coarse grid, with these numbers of values. The
# numbers are a judgement between speed and precision.
MEANS = 21
TAUS = 31
# That grid is narrowed this many times to where the posterior has mass, so it can be coarse.
ZOOMS = 3
# A point of that grid has mass if its posterior is above this share of the largest. For a normal
# posterior, that keeps about four standard deviations on each side.
_LEAST_MASS = 1e-4
# The first grid of τ reaches the range of the true values' grid divided by this. The value is a
# judgement: a normal distribution that wide is nearly flat over the range.
_RANGE_OVER_LARGEST_TAU = 3
# On the log scale, the grid stays within this factor of its median point. The value is a judgement:
# it keeps values near zero or infinity from stretching the grid.
_LOG_GRID_REACH = 1e3

# These are increasing values and the signed root of the deviance at each, both as levels × points.
Curves = tuple[Floats, Floats]


@dataclass(frozen=True)
class Likelihoods:
    """`roots` is the signed root of the deviance, as levels × `grid`. It falls along the grid."""

    grid: Floats
    roots: Floats
    is_logged: bool

    @classmethod
    def of(cls, curves: Sequence[Curves], possible: Any, is_logged: bool) -> list[Self]:
        """Put several sets of levels on one grid, within the `possible` range."""
        low, high = np.min(possible[0]), np.max(possible[1])
        points = np.concatenate([values.ravel() for values, _ in curves])
        points = points[np.isfinite(points) & (points > max(low, 0 if is_logged else low))]
        points = points if is_logged else np.minimum(points, high)
        scaled = (
            np.log(
                np.clip(
                    points, np.median(points) / _LOG_GRID_REACH, np.median(points) * _LOG_GRID_REACH
                )
            )
            if is_logged
            else points
        )
        dense = np.quantile(scaled, np.linspace(0, 1, 2 * POINTS // 3))
        grid = np.unique([*dense, *np.linspace(dense[0], dense[-1], POINTS // 3)])
        grid = np.exp(grid) if is_logged else grid
        return [
            cls(
                grid,
                np.reshape(
                    [np.interp(grid, *pair) for pair in zip(*curve, strict=True)], (-1, len(grid))
                ),
                is_logged,
            )
            for curve in curves
        ]

    @classmethod
    def from_logs(cls, like: Self, logs: Floats) -> Self:
        side = np.sign(logs.argmax(axis=1)[:, None] - np.arange(len(like.grid)))
        return replace(like, roots=side * np.sqrt(2 * (logs.max(axis=1, keepdims=True) - logs)))

    @property
    def logs(self) -> Floats:
        return -(self.roots**2) / 2

    def take(self, rows: Integers) -> Self:
        return replace(self, roots=self.roots[rows])

    def limits(self, z: float, estimates: Floats) -> tuple[Floats, Floats]:
        """Return the likelihood-ratio limits."""
        low, high = np.transpose([np.interp([-z, z], -roots, self.grid) for roots in self.roots])
        return np.minimum(low, estimates), np.maximum(high, estimates)

    def posteriors(self) -> Floats:
        """Return the posterior probabilities of the true values, as levels × grid.

        They are averaged over the posterior of the prior's mean and τ.
        """
        x = np.log(self.grid) if self.is_logged else self.grid
        likelihoods = np.exp(self.logs - self.logs.max(axis=1, keepdims=True))
        edges = np.concatenate([[-np.inf], (x[1:] + x[:-1]) / 2, [np.inf]])
        means = np.linspace(x[0], x[-1], MEANS)
        taus = np.linspace(0, np.ptp(x) / _RANGE_OVER_LARGEST_TAU, TAUS)
        for zoom in range(ZOOMS + 1):
            mean, tau = (
                each.reshape(-1, 1)
                for each in np.meshgrid(means, taus + (taus[1] - taus[0]) / 2, indexing="ij")
            )
            priors = np.diff(stats.norm.cdf(edges, mean, tau), axis=1)
            marginals = likelihoods @ priors.T + np.finfo(float).tiny
            logs = np.log(marginals).sum(axis=0)
            weights = np.exp(logs - logs.max())
            if zoom < ZOOMS:
                has_mass = weights.reshape(MEANS, TAUS) > _LEAST_MASS
                means = _closer(means, has_mass.any(axis=1))
                taus = _closer(taus, has_mass.any(axis=0))
        return np.asarray(likelihoods * ((weights / weights.sum() / marginals) @ priors))

    def posterior_limits(self, level: float) -> tuple[Floats, Floats]:
        tails = [(1 - level) / 2, (1 + level) / 2]
        low, high = np.transpose([np.interp(tails, below, self.grid) for below in self._below()])
        return low, high

    def above(self, value: float) -> Floats:
        return np.array([1 - np.interp(value, self.grid, below, 0, 1) for below in self._below()])

    def _below(self) -> Floats:
        posteriors = self.posteriors()
        return np.asarray(np.clip(np.cumsum(posteriors, axis=1) - posteriors / 2, 0, 1))


def _closer(points: Floats, has_mass: Any) -> Floats:
    first, last = np.flatnonzero(has_mass)[[0, -1]]
    return np.linspace(
        points[max(first - 1, 0)], points[min(last + 1, len(points) - 1)], len(points)
    )
