"""Each level's likelihood on one grid, and what it gives beside the spread of them all.

True values are taken as normal across levels, on the log scale if they are positive. That
distribution's mean and τ have flat priors, so that their errors count where levels are few.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats

from tmle._types import Floats, Integers

POINTS = 600  # on the grid of true values: enough to place a limit within 1% of its interval
MEANS, TAUS, ZOOMS = 21, 31, 3  # the grid of (mean, τ) is coarse, and closes in on the mass
# Levels × points of rising values, and the signed root of the deviance at each.
Curves = tuple[Floats, Floats]


@dataclass(frozen=True)
class Likelihoods:
    """`roots` is levels × `grid`: the deviance's signed root, which falls along the grid."""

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
            np.log(np.clip(points, np.median(points) / 1e3, np.median(points) * 1e3))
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
        """Return levels × grid of probabilities. The grid of (mean, τ) closes in on its mass."""
        x = np.log(self.grid) if self.is_logged else self.grid
        likelihoods = np.exp(self.logs - self.logs.max(axis=1, keepdims=True))
        edges = np.concatenate([[-np.inf], (x[1:] + x[:-1]) / 2, [np.inf]])
        means = np.linspace(x[0], x[-1], MEANS)
        taus = np.linspace(0, np.ptp(x) / 3, TAUS)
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
                has_mass = weights.reshape(MEANS, TAUS) > 1e-4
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
