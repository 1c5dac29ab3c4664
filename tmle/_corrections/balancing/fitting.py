"""Fitting the correction to one regression: each method proposes a δ, and `rule` judges it."""

import logging
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from superlearn import CrossFit
from tmle._corrections.balancing.boosting import TRIAL, Grower, rounds_for
from tmle._corrections.balancing.correction import (
    FINE_FOLDS,
    FOLDS,
    Correction,
    Proposal,
    out_of_fold,
)
from tmle._corrections.balancing.predictors import RARE, PredictorCoder, indicators
from tmle._corrections.balancing.products import fit_products
from tmle._corrections.balancing.regression import Basis, BasisRegression, fit_members, knots_of
from tmle._corrections.balancing.residuals import Residuals
from tmle._corrections.balancing.rule import Proposed, sizes_of, worthwhile_share
from tmle._corrections.balancing.scores import (
    Scores,
    likely_risks,
    mean_of_others,
    oriented,
    rare_level_scores,
)
from tmle._learning.links import family_of
from tmle._learning.predictions import Corrected, Predictions
from tmle._learning.split import flattened, folds_among
from tmle._targeting.cautions import MOST_CHECKED_CELLS
from tmle._targeting.solution import Solution
from tmle._types import Floats, Integers
from tmle._weights.imbalance import imbalance

# The curve in a balancing score gets one linear piece for every this many rows or clusters. Each
# curve then adds about 1/200, or 0.5%, to the variance. Rare events need more rows for a piece.
ROWS_PER_PIECE = 200
# With rows for fewer pieces than this, no scores, trees or products are fitted. The value is a
# judgement: a score from so few rows is mostly noise.
LEAST_PIECES = 4
# A curve has at most this many pieces, which is judged enough for a smooth function of one score.
MOST_PIECES = 10
_log = logging.getLogger("tmle")


class Taken(NamedTuple):
    """A proposal that was accepted: its share, and share × δ for each row, out of fold."""

    share: float
    proposal: Proposal
    steps: Floats


def correct(solution: Solution, name: str, target: Floats) -> Corrected | None:
    """Return the correction to regression `name`, or None where it needs none.

    A regression that the user supplied is corrected only along the balancing scores, and only if
    the treatment is not among its predictors. The correction is the same for all levels of the
    treatment, so it could make a misspecified regression on the treatment worse.
    """
    study = solution.study
    regression = solution.study.regressions[name]
    models = [solution.predictions[name], *filter(None, [_propensity_model(solution, name)])]
    altered = {column for view in (regression.at, *regression.views.values()) for column in view}
    covariates = sorted(set(regression.on) - altered - set(study.treatments), key=str)
    is_supplied = not isinstance(models[0].model, CrossFit)
    if is_supplied and len(covariates) < len(set(regression.on)):
        return None
    if not (covariates and any(map(_uses_covariates, models))):
        return None
    _log.info("Balancing %r", name)
    return Balancer(solution, name, target, covariates).corrected()


class Balancer:
    """Fits the correction to one regression. Its arrays have the rows in canonical order."""

    def __init__(
        self, solution: Solution, name: str, target: Floats, covariates: list[str]
    ) -> None:
        self.solution = solution
        self.study = solution.study
        self.name = name
        self.learned = solution.predictions[name]
        self.propensity = _propensity_model(solution, name)
        self.is_supplied = not isinstance(self.learned.model, CrossFit)
        self.order = solution.split.order
        self.n_jobs = solution.split.n_jobs
        weights = self._weights_in(self.learned)
        family = family_of(self.learned.scale.type)
        self.start = Residuals(target[self.order], _as_observed(self.learned), weights, family)

        units = pd.factorize(self.study.sample.units[self.order])[0]
        table = solution.split.table(self.study, name, {})[covariates]
        used = np.flatnonzero(weights)
        self.coder, self.predictors = PredictorCoder.fit(table, used, units)
        self.widths = [int(ranks.max()) + 1 for ranks in self.coder.ranks]
        count = len(pd.unique(units[used]))
        self.cross_fits = bool(solution.split.folds.any()) and count >= FINE_FOLDS
        self.fine_folds = folds_among(
            self.study.sample.has_weight[self.order],
            FINE_FOLDS if self.cross_fits else 1,
            strata=max(self.predictors.ranks.T, key=np.max, default=None),
            groups=None if self.study.sample.clusters is None else units,
            seed=0,
        )
        self.folds = self.fine_folds % FOLDS
        # Without cross-fitting no curves are fitted, because a real one could not be told from
        # overfitting.
        pieces = int(count * self.start.worth / ROWS_PER_PIECE)
        self.pieces = min(pieces, MOST_PIECES) if self.cross_fits and pieces >= LEAST_PIECES else 0
        self.has_trees = bool(self.pieces and self.propensity and _can_load_trees())
        varying = self.learned.nuisance.varying
        self.arms = np.zeros(len(weights), int) if varying is None else self._codes(varying)

    def corrected(self) -> Corrected | None:
        parts = self._products()
        basis, held = self._basis()
        curves = self._regression(basis, held, parts)
        trees = self._trees(parts + curves, needs_trial=bool(parts) or not curves)
        parts += trees
        # The columns for levels and codes add the most noise. If the rule refuses the regression
        # that has them, the curves in the scores are offered alone.
        has_levels = not self.is_supplied and (self.widths or len(self.coder.codes))
        if has_levels and (both := self._regression(replace(basis, has_codes=True), held, parts)):
            parts += both
        else:  # the curves are refitted after any trees, so that no bias is removed twice
            parts += self._regression(basis, held, parts) if trees else curves
        self._note_rare_levels()
        if not parts:
            return None
        model = Correction(self.coder, [(part.share, part.proposal) for part in parts])
        steps = np.asarray(sum(part.steps for part in parts))
        places = self.solution.split.places
        return Corrected(model, self.fine_folds[places], steps[places])

    def _products(self) -> list[Taken]:
        is_measured = self.start.family == "continuous" and self.learned.width == 2
        varies = np.ptp(self.start.target[self.start.weights > 0]) > 0
        if not (self.pieces and is_measured and varies and _uses_covariates(self.learned)):
            return []
        products = fit_products(
            self.start, self.predictors, self.arms, self.fine_folds, self.n_jobs
        )
        fits = self.learned.raw(self.order, None)
        steps = out_of_fold(products, self.predictors, fits, self.fine_folds)
        return self._judged(self.start, products, Proposed(steps, steps))

    def _basis(self) -> tuple[Basis, list[sparse.csr_array]]:
        """Return the basis, and the columns for the treatment, which are fitted but not applied."""
        treatments = sorted(set(self.learned.nuisance.on) & set(self.study.treatments), key=str)
        held = [indicators(codes := self._codes(a), codes.max() + 1) for a in treatments]
        basis = Basis(self.widths, False, None, [], [])
        if not (self.has_trees and self.propensity):
            return basis, held

        # The feature describes the level that each row received. With two levels it is the level
        # itself. With more, it is the mean predicted outcome of the level's other rows.
        levels = self._levels()
        weights = self._weights_in(self.propensity)
        feature: Floats = 1.0 * levels
        if self.propensity.width > 2:
            risks = likely_risks(self.start, self.predictors, self.widths)
            feature = mean_of_others(levels, risks, weights)
        if not np.ptp(feature[weights > 0]):
            return basis, held
        feature = oriented(feature, weights)[0]
        scores = Scores.fit(self.predictors, self.widths, feature, weights)
        knots = [knots_of(score[weights > 0], self.pieces) for score in scores(self.predictors)]
        basis = replace(basis, scores=scores, knots=knots)
        if not self.is_supplied and self.propensity.width > 2:
            rare = rare_level_scores(self.predictors, self.coder.ranks, feature, weights)
            basis = replace(basis, rare_scores=rare)
        if not held and np.array_equal(weights, self.start.weights):
            held = [self._surprise(feature, weights)]
        return basis, held

    def _surprise(self, feature: Floats, weights: Floats) -> sparse.csr_array:
        """Return the feature less its out-of-sample score, as a column to stand for the treatment.

        A score that is fitted in sample contains a little of each row's own treatment. Without this
        column, the curve in that score would absorb the same fraction of a real effect.
        """
        halves = self.folds % 2
        surprise = feature.copy()
        for half in (0, 1):
            scores = Scores.fit(self.predictors, self.widths, feature, weights * (halves != half))
            surprise[halves == half] -= scores(self.predictors.take(halves == half))[-1]
        return sparse.csr_array(surprise[:, None])

    def _regression(
        self, basis: Basis, held: list[sparse.csr_array], earlier: list[Taken]
    ) -> list[Taken]:
        residuals = self._after(earlier)
        if not ((basis.has_codes or basis.scores) and residuals.weights @ residuals.variances):
            return []
        columns = basis(self.predictors)
        fitted = BasisRegression(
            basis, fit_members(columns, held, residuals, self.folds, self.n_jobs)
        )
        steps = np.take_along_axis(columns @ fitted.slopes.T, self.folds[:, None], axis=1)
        # The regression is taken whole in two cases. Without cross-fitting, its noise cannot be
        # measured. With very many levels, applying the rule would cost more than the fit.
        if not self.cross_fits or len(self.order) * self.study.width > MOST_CHECKED_CELLS:
            return [Taken(1.0, fitted, steps)]
        # The whole regression solves its score equations, so a larger share would overshoot.
        proposed = Proposed(steps, residuals.change(steps), largest_share=1)
        return self._judged(residuals, fitted, proposed)

    def _trees(self, earlier: list[Taken], needs_trial: bool) -> list[Taken]:
        if not self.has_trees or self.is_supplied:
            return []
        by_level = np.bincount(self._levels()[self._weights_in(self.propensity) > 0]).astype(float)
        if not (most := rounds_for(by_level)):  # this cheap bound can save a pass over the rows
            return []
        if not (rounds := min(most, rounds_for(sizes_of(self._coefficients(1))))):
            return []
        _log.info("Boosting the residuals of %r", self.name)
        residuals = self._after(earlier)
        grower = Grower(residuals, self.predictors, self.folds, rounds)
        trial = int(TRIAL * rounds) if needs_trial else 0
        if trial and not self._judged(residuals, *grower.grow(trial, self.n_jobs)):
            return []
        return self._judged(residuals, *grower.grow(rounds - trial, self.n_jobs))

    def _judged(self, residuals: Residuals, proposal: Proposal, proposed: Proposed) -> list[Taken]:
        arms = proposed.steps.shape[1]
        share = worthwhile_share(residuals, proposed, self.arms % arms, self._coefficients(arms))
        _log.debug("%s has the share %.1f", type(proposal).__name__, share)
        return [Taken(share, proposal, share * proposed.steps)] if share else []

    def _coefficients(self, arms: int) -> Iterator[tuple[Integers, Floats]]:
        for rows in self.solution.blocks:
            by_arm = np.array(imbalance(self.solution, self.name, rows, arms))
            yield self.solution.split.places[rows], self.study.sample.weights[rows, None] * by_arm

    def _after(self, parts: list[Taken]) -> Residuals:
        rows = np.arange(len(self.arms))
        steps = np.zeros(len(self.arms))
        for part in parts:
            steps += part.steps[rows, self.arms % part.steps.shape[1]]
        return self.start.moved(steps)

    def _weights_in(self, model: Predictions | None) -> Floats:
        where = None if model is None else model.nuisance.where
        return np.asarray((self.study.sample.weights * self.study.rows(where))[self.order])

    def _codes(self, treatment: str) -> Integers:
        return np.maximum(self.study.treatment(treatment).codes[self.order], 0)

    def _levels(self) -> Integers:
        assert self.propensity is not None
        return self._codes(self.study.propensities[self.propensity.name].target)

    def _note_rare_levels(self) -> None:
        names = np.array(self.coder.encoder.columns, object)[self.coder.encoder.sizes > 0]
        for column, ranks in zip(names, self.predictors.ranks.T, strict=True):
            share = np.average(ranks == RARE, weights=self.start.weights)
            if share and not self.is_supplied:
                self.study.note(
                    f"{column!r} has levels too rare for undersmoothing, in "
                    f"{max(share, 0.001):.1%} of the rows. Only the learners adjust for them."
                )


def _can_load_trees() -> bool:
    try:
        import xgboost  # noqa: F401
    except (ImportError, OSError, ValueError) as error:
        warnings.warn(
            f"xgboost cannot be loaded ({str(error)[:80].strip()}), so undersmoothing runs without "
            "boosted trees or balancing scores, and may leave bias. Reinstall xgboost; on a Mac, "
            "run `brew install libomp`.",
            stacklevel=2,
        )
        return False
    return True


def _propensity_model(solution: Solution, name: str) -> Predictions | None:
    """Return the propensity with the most predictors, all of which this regression also has."""
    study = solution.study
    regression = solution.study.regressions[name]
    used = study.rows(regression.where)
    candidates = [
        solution.predictions[other]
        for other, propensity in study.propensities.items()
        if other in solution.predictions
        and set(propensity.on) <= set(regression.on)
        and study.treatment(propensity.target).codes[used].min() >= 0
    ]
    return max(candidates, key=lambda model: len(model.nuisance.on), default=None)


def _uses_covariates(predictions: Predictions) -> bool:
    learners = predictions.split.learners[predictions.name]
    return isinstance(predictions.model, CrossFit) and flattened(learners) != ["mean"]


def _as_observed(predictions: Predictions) -> Floats:
    """Return a regression's prediction at each row's own treatment, in canonical order."""
    model = predictions.model
    nuisance = predictions.nuisance
    order = predictions.split.order
    if isinstance(model, CrossFit) and (nuisance.at or nuisance.varying is not None):
        return np.asarray(model.predict()[:, 0], dtype=float)
    return np.asarray(predictions.raw(order, None)[:, 0], dtype=float)
