"""The scale S of the bias that unmeasured confounding could cause.

For a parameter with the weights α, the regression Q and the functional M,

    S = √(σ² ν²)        σ² = E[(Y − Q)²]        ν² = E[2 M(α) − α²]
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tmle._interface.block import Block
from tmle._targeting.solution import Solution
from tmle._types import Floats, Integers

# E[M(α)] and E[α²] both equal ν² when α is right. A few huge weights can drive the estimate of
# E[2 M(α) − α²] to zero or below, which would make an effect look immune to confounding. So if that
# estimate is at most this share of E[M(α)], ν² is estimated by E[M(α)] instead. One half is a
# judgement.
_LEAST_SHARE = 0.5


class Part(NamedTuple):
    """σ², ν² and S of some contrasts, and the gradient of S with respect to `moments.values`."""

    sigma2: Floats
    nu2: Floats
    scale: Floats
    moments: "Moments"
    gradient: sparse.csr_array


class Moments:
    """Estimates of σ² and ν², with their influence functions.

    Each parameter has its own ν². There is either one σ² for all, or one for each parameter.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.study = solution.study
        self.blocks = solution.blocks
        self.has_interval = solution.has_interval
        self.estimator = solution.estimator
        study = solution.study
        sums = solution.gather(self._sums, {"overlap": "max"})
        variance, functional, squares = (sums[key] / study.sample.size for key in ("σ²", "M", "α²"))
        self.overlapping = bool(sums["overlap"] > 1)
        count = len(study.parameters)
        if len(squares) != count or not {len(variance), len(functional)} <= {1, count}:
            raise ValueError(
                f"{type(study.estimand).__name__}.representer must give rows × parameters, a "
                f"column for each of {count}. Only `functional` and `residual` may have one."
            )
        self.corrected = 2 * functional - squares > _LEAST_SHARE * functional
        self._sigma2 = variance
        self._nu2 = np.where(self.corrected, 2 * functional - squares, functional)
        self.values = np.concatenate([self._sigma2, self._nu2])

    def influence(self, rows: Integers) -> Floats:
        """D_σ = (Y − Q)² − σ², and D_ν = 2 M(α) − α² − ν² − 2 ν² (I / p − 1)."""
        terms = self.study.estimand.representer(self.solution.block(rows))
        squares = np.asarray(terms.weights * terms.weights)
        of_nu2 = terms.functional + self.corrected * (terms.functional - squares)
        if terms.members is not None:
            of_nu2 = of_nu2 - 2 * self._nu2 * (np.asarray(terms.members) - 1)
        return np.hstack([np.asarray(terms.residual) ** 2 - self._sigma2, of_nu2 - self._nu2])

    def part(self, slopes: sparse.csr_array) -> Part:
        """Return S for the contrasts Σ slope × parameter, with D_S = (ν² D_σ + σ² D_ν) / 2S.

        The parameters' weights must have no row in common. There are then no cross terms, so a
        contrast has ν² = Σ slope² ν².
        """
        used = (slopes != 0).astype(float)
        if self.overlapping and used.sum(axis=1).max() > 1:
            raise ValueError(
                "These parameters weight the same rows, so the bound of their contrast does not "
                "follow from their own bounds. Bound each alone, or make the contrast a parameter."
            )
        if len(self._sigma2) == 1:
            used = sparse.csr_array(np.ones((slopes.shape[0], 1)))
        sigma2 = used @ self._sigma2
        nu2 = slopes.power(2) @ self._nu2
        scale = np.sqrt(sigma2 * nu2)
        half = 0.5 / np.where(scale > 0, scale, np.inf)
        sides = (
            sparse.diags_array(half * nu2) @ used,
            sparse.diags_array(half * sigma2) @ slopes.power(2),
        )
        return Part(sigma2, nu2, scale, self, sparse.hstack(sides, format="csr"))

    def _sums(self, block: Block) -> dict[str, Any]:
        terms = self.study.estimand.representer(block)
        return {
            "σ²": block.total(terms.residual, terms.residual),
            "M": block.total(terms.functional),
            "α²": block.total(terms.weights, terms.weights),
            "overlap": np.count_nonzero(terms.weights, axis=1).max(),
        }


def warn_of_huge_weights(parts: Sequence[Part]) -> None:
    for part in parts:
        uncorrected = ~part.moments.corrected
        if np.any(part.gradient[:, -len(uncorrected) :] @ uncorrected):
            warnings.warn(
                "A few rows have huge weights, so their second moment ν² was estimated without its "
                "bias correction, as the mean of M(α). The bound therefore relies on the "
                "propensity model being right. See overlap().",
                stacklevel=4,
            )
            return
