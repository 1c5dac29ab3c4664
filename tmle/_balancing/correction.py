"""The correction to one regression.

A doubly robust estimate is biased by E[(π − π̂)(Q − Q̂)]. Both models shrink, and they shrink the
same things, so their errors line up. The residuals Y − Q̂ are therefore regressed, with no penalty,
on a basis B(W) that spans what the propensity is likely to have missed: every level of every
categorical covariate, and curves in a few referral scores. Then

    Q̂*(a, W) = Q̂(a, W) + v(Q̂(a, W)) B(W) β,        v the outcome's variance function,

has no bias left in the span of B. β is fitted without the row that it corrects, so that a real
effect is not absorbed, and so that its noise shows in the residuals and the standard error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from superlearn import make_folds
from tmle._balancing import basis
from tmle._balancing.referral import regress_trait
from tmle._balancing.threads import in_threads
from tmle._learning.predictions import Family
from tmle._types import Floats, Integers

FOLDS = 10  # a level of up to this many rows is in effect left out one row at a time
ROWS_PER_PIECE, MOST_PIECES = 200, 10  # of a score's curve, which so adds 0.5% to the variance
LEAST_PIECES = 4  # with fewer rows than that, a score would be mostly noise
# Scores fitted in sample absorb about 4% of an effect that goes with the trait. Beyond this z for
# the typical level, that would pass a tenth of a standard error, so they are fitted out of fold.
MOST_Z_IN_SAMPLE = 2.5


@dataclass(frozen=True)
class Residuals:
    """A regression's out-of-fold fit to the rows as they were observed.

    `weights` is zero outside the rows that it learned from. `units` codes the clusters, if any.
    """

    target: Floats
    fitted: Floats
    weights: Floats
    family: Family
    units: Integers | None

    @property
    def variances(self) -> Floats:
        """v(Q̂)"""
        if self.family == "continuous":
            return np.ones(len(self.fitted))
        return self.fitted * (1 - self.fitted) if self.family == "probability" else self.fitted

    @cached_property
    def count(self) -> int:
        """The independent rows or clusters."""
        used = self.weights > 0
        return int(used.sum()) if self.units is None else len(np.unique(self.units[used]))

    @cached_property
    def pieces(self) -> int:
        """How many pieces a score's curve can afford. Rows count as fewer where events are rare."""
        worth = 4.0 * (self.target != 0 if self.family == "rate" else self.variances)
        pieces = int(self.count * min(worth[self.weights > 0].mean(), 1) / ROWS_PER_PIECE)
        return min(pieces, MOST_PIECES) if pieces >= LEAST_PIECES else 0


def fit_correction(
    residuals: Residuals,
    numbers: Sequence[Floats],
    categories: Mapping[str, Integers],
    treatments: Sequence[Integers],
    traits: Sequence[Floats],
    cross_fits: bool,
    *,
    levels: int,
    on_levels: bool,
    n_jobs: int | None = None,
) -> tuple[Floats, dict[str, float]] | None:
    """Return B β and the shares of rows in rare levels, or None if there is nothing to balance on.

    `numbers`, `categories` and `treatments` are the regression's predictors, and `traits` what
    the referral scores are to predict, of a treatment with so many `levels`.
    """
    weights, information = residuals.weights, residuals.weights * residuals.variances
    pooled = basis.pool_rare_levels(
        list(categories.values()), np.flatnonzero(weights), residuals.units
    )
    folds = make_folds(
        len(weights),
        min(FOLDS, residuals.count) if cross_fits else 1,
        strata=max(pooled, key=np.max, default=None),
        groups=residuals.units,
        random_state=0,
    )
    terms = [basis.indicators(codes) for codes in pooled if on_levels]

    def curves(trait: Floats) -> list[basis.Term]:
        scores = regress_trait(numbers, pooled, trait, weights)
        if not treatments and _shows_real_effects(residuals, trait - scores[-1], levels):
            first, second = (
                regress_trait(numbers, pooled, trait, weights * (folds % 2 == half))
                for half in (0, 1)
            )
            scores = list(np.where(folds % 2 == 0, second, first))
        return [basis.linear_spline(score, residuals.pieces) for score in scores]

    terms += chain.from_iterable(in_threads(curves, traits, n_jobs))
    rare = [on_levels * np.average(codes == basis.RARE, weights=weights) for codes in pooled]
    if traits and len(np.unique(traits[0])) > 2:
        # All that shows how sick a patient with a rare code is, is the kind of provider chosen.
        # Where such patients are the majority, that would absorb real effects instead.
        few = [codes for codes, share in zip(pooled, rare, strict=True) if 0 < share < 0.5]
        terms += [basis.single((codes == basis.RARE) * traits[0]) for codes in few]
    if not terms or not information.any():
        return None

    held = [basis.indicators(codes) for codes in treatments]
    errors = weights * (residuals.target - residuals.fitted)
    shifts = basis.regress_out_of_fold(terms, held, errors, information, folds, n_jobs)
    return shifts, {name: share for name, share in zip(categories, rare, strict=True) if share}


def _shows_real_effects(residuals: Residuals, surprises: Floats, levels: int) -> bool:
    """Say whether the residuals go with the part of a trait that the covariates do not predict."""
    terms = residuals.weights * surprises * (residuals.target - residuals.fitted)
    return bool(terms.sum() ** 2 > MOST_Z_IN_SAMPLE**2 * levels * (terms @ terms))
