"""A regression with no penalty, on a basis B(W) that spans what the propensity may have missed.

    δ(W) = B(W) β,        where        Σ B (Y − Q*) = 0

Q* is the corrected prediction of the outcome Y. B has every common level of each category, the
common codes, and a curve in each balancing score. No bias is then left in the span of B. β is
fitted without the row that it corrects, so that a real effect is not absorbed, and so that the
noise in β shows in the residuals and the standard error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from tmle._corrections.balancing.correction import FOLDS
from tmle._corrections.balancing.predictors import Predictors, indicators
from tmle._corrections.balancing.residuals import Residuals
from tmle._corrections.balancing.scores import Scores
from tmle._corrections.balancing.threads import in_threads
from tmle._types import Floats, Integers

# The ridge penalty is this share of an average row's information. It makes β unique where columns
# are collinear, and is too small to shrink a level noticeably.
RIDGE = 0.02
# Newton's method takes at most this many steps. A level with no events has no finite β, and each
# step lowers its β by about 1. So five steps leave the level under 1% of its predicted risk.
MOST_STEPS = 5
# Where a level has almost no information, Newton's step overshoots. So each column's information is
# raised until a step in that slope alone would be at most this long, on the link's scale.
LONGEST_STEP = 2
# A step that lowers the likelihood is halved up to this many times, to a thousandth of its length.
_MOST_HALVINGS = 10
# Newton's method stops once the root mean square of a step on the link's scale is below this. The
# error that is left is about its square, which is negligible.
SETTLED = 0.02
# The knots of a curve lie between these quantiles of its score, so that outliers do not stretch
# them. The values are a judgement.
_KNOT_RANGE = (0.005, 0.995)


@dataclass(frozen=True)
class Basis:
    """B(W). `widths` has each category's number of ranks, and `knots` has each score's knots."""

    widths: list[int]
    has_codes: bool
    scores: Scores | None
    knots: list[Floats]
    rare_scores: list[Floats]

    def __call__(self, predictors: Predictors) -> sparse.csr_array:
        blocks = [indicators(np.zeros(len(predictors.numbers), int), 1)]
        if self.has_codes:
            blocks += [*map(indicators, predictors.ranks.T, self.widths), predictors.sets]
        if self.scores is not None:
            blocks += map(_hat_functions, self.scores(predictors), self.knots)
        for scores, levels in zip(self.rare_scores, predictors.levels.T, strict=False):
            blocks.append(sparse.csr_array(scores[levels, None]))
        return sparse.hstack(blocks, format="csr", dtype=float)


def knots_of(score: Floats, pieces: int) -> Floats:
    """Return knots that are a compromise between equal counts of rows and equal spacing."""
    shares = np.linspace(*_KNOT_RANGE, 199)
    quantiles = np.quantile(score, shares)
    places = (shares + (quantiles - quantiles[0]) / (np.ptp(quantiles) or 1)) / 2
    return np.unique(np.interp(np.linspace(0, 1, pieces + 1), places, quantiles))


def _hat_functions(score: Floats, knots: Floats) -> sparse.csr_array:
    left, fraction = np.divmod(np.interp(score, knots, np.arange(len(knots))), 1)
    columns = np.column_stack([left, left + 1]).astype(np.int32).ravel()
    values = np.column_stack([1 - fraction, fraction]).ravel()
    starts = 2 * np.arange(len(score) + 1, dtype=np.int32)
    return sparse.csr_array((values, columns, starts), shape=(len(score), len(knots) + 1))


@dataclass(frozen=True)
class BasisRegression:
    """`slopes` has a row for each member. Member k was fitted without fold k."""

    basis: Basis
    slopes: Floats

    served: ClassVar[Sequence[Sequence[int]]] = [[fold] for fold in range(FOLDS)]

    def steps(self, member: int, predictors: Predictors, fits: Floats) -> Floats:
        return np.asarray(self.basis(predictors) @ self.slopes[member])[:, None]


def fit_members(
    applied: sparse.csr_array,
    held: Sequence[sparse.csr_array],
    residuals: Residuals,
    folds: Integers,
    n_jobs: int | None,
) -> Floats:
    """Return β for the `applied` columns, fitted without each fold in turn.

    The first of those columns is the intercept. The `held` columns describe the treatment. They are
    fitted, so that its effect is not taken for confounding, but only their mean is applied. With a
    single fold, every row is used in the fit.
    """
    both = sparse.hstack([applied, *held], format="csr")
    width = applied.shape[1]
    information = residuals.weights * residuals.variances
    held_means = (information @ both)[width:] / information.sum()

    def without(fold: int) -> Floats:
        rows = np.flatnonzero(((folds != fold) | ~folds.any()) & (information > 0))
        slopes = solve_scores(both[rows], residuals.take(rows))
        slopes[0] += held_means @ slopes[width:]
        return slopes[:width]

    members = in_threads(without, range(FOLDS if folds.any() else 1), n_jobs)
    return np.array(members * (FOLDS // len(members)))


def solve_scores(basis: sparse.csr_array, residuals: Residuals) -> Floats:
    """Return the β for which Σ w B (Y − Q*) = 0, by Newton's method."""
    slopes = np.zeros(basis.shape[1])
    weights = residuals.weights
    if not len(weights):
        return slopes
    ridge = RIDGE * np.mean(weights * residuals.variances)
    for _ in range(MOST_STEPS):
        now = residuals.moved(basis @ slopes)
        score = weights * now.errors @ basis - ridge * slopes
        information = basis.T @ basis.multiply((weights * now.variances)[:, None])
        diagonal = information.diagonal() + ridge
        if residuals.family != "continuous":
            diagonal = np.maximum(diagonal, np.abs(score) / LONGEST_STEP)
        information = (information + sparse.diags_array(diagonal - information.diagonal())).tocsr()
        step = cg(information, score, rtol=1e-8, M=sparse.diags_array(1 / diagonal))[0]
        if residuals.family == "continuous":
            return np.asarray(step)
        for _ in range(_MOST_HALVINGS):
            added_penalty = ridge * step @ (slopes + step / 2)
            if _gain_in_log_likelihood(now, basis @ step) >= added_penalty:
                break
            step /= 2
        slopes += step
        if np.average((basis @ step) ** 2, weights=weights) < SETTLED**2:
            break
    return slopes


def _gain_in_log_likelihood(now: Residuals, steps: Floats) -> float:
    """Return what these steps on the link's scale add to the binomial or Poisson log likelihood."""
    with np.errstate(all="ignore"):  # a step that overflows has no finite gain, and is halved
        growth = now.fitted * np.expm1(steps)
        cumulant = growth if now.family == "rate" else np.log1p(growth)
        gain = now.weights @ (now.target * steps - cumulant)
    return float(gain) if np.isfinite(gain) else -np.inf
