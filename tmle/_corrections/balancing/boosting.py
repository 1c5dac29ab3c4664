"""Boosting past the best fit, which undoes the shrinkage of whatever trees can find.

Shrinkage helps a single prediction, but it biases a sum over many rows, in which noise averages
away. So the residuals Y − Q̂ are boosted past the best fit. Each row gets two such fits, δ₁ and δ₂,
from two samples that share no row and do not contain that row. Let d₁ and d₂ be the parts of δ₁ and
δ₂ that came after the early rounds. Even these fits fall short, so they are extrapolated:

    δ = (δ₁ + δ₂)/2 + κ (d₁ + d₂)/2,        where        Σ (Y − Q̂ − δ₁ − κ d₁) d₂ = 0

The equation for κ is averaged with the one in which 1 and 2 are exchanged. Least squares would
attenuate κ, since d₁ is noisy. But d₂ has the same signal and independent noise, so it serves as an
instrumental variable and κ is not attenuated. The trees never see the treatment, so they cannot
absorb a real effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from tmle._corrections.balancing.correction import FOLDS
from tmle._corrections.balancing.predictors import Predictors
from tmle._corrections.balancing.residuals import Residuals
from tmle._corrections.balancing.rule import Proposed
from tmle._corrections.balancing.threads import in_chunks, in_threads
from tmle._types import Floats, Integers

# There is one round for every this many rows of a typical estimate. Bias, in standard errors, grows
# as the square root of the rows, so larger estimates need more rounds. The rate is a judgement.
ROWS_PER_ROUND = 20
# If the estimates call for fewer rounds than this, nothing is boosted. The value is a judgement:
# such small estimates have little bias beside their standard errors.
FEWEST_ROUNDS = 40
# There are at most this many rounds, which bounds the time taken.
MOST_ROUNDS = 240
# This first share of the rounds is not extrapolated. Those rounds mostly undo the noise in Q̂,
# which the two samples have in common. The value is a judgement.
EARLY = 0.05
# Trees are seldom needed after products, or if the scores needed no correcting. This share of the
# rounds is then grown first, and the rest only if the rule accepts that trial. The value is a
# judgement, made to save time.
TRIAL = 0.2
# These settings of xgboost are judgements: the trees are deep enough to find interactions, and are
# regularized so that a small leaf cannot take a large step.
TREES = {"learning_rate": 0.15, "max_depth": 6, "max_cat_threshold": 16, "colsample_bynode": 0.6}
# The weights are scaled so that, at a risk of 1/2, the first two of these count rows.
TREES |= {"min_child_weight": 12, "reg_lambda": 12, "max_delta_step": 2}
# A sample of under this many rows cuts each number into 64 bins, and not xgboost's 256. With so few
# rows, most of a tree's time would go on the bins.
FEW_FOR_BINS = 4_000
# For speed, one member's trees use at most this many rows, levels of a category, and codes.
MOST_ROWS = 400_000
MOST_CATEGORIES = 1_000
MOST_CODES = 50
# κ is at most this. The value is a judgement: κ is a ratio, and is unstable if its divisor is
# small.
MOST_EXTRAPOLATION = 2.0


def rounds_for(sizes: Floats) -> int:
    """Return the number of rounds for estimates that rest on these numbers of rows.

    It goes by Σ size² / Σ size, which is the size of the estimate that a typical row belongs to.
    """
    rounds = int(sizes @ sizes / max(sizes.sum(), 1) / ROWS_PER_ROUND)
    return min(rounds, MOST_ROUNDS) if rounds >= FEWEST_ROUNDS else 0


@dataclass(frozen=True)
class BoostedTrees:
    """Member k was grown on the folds k and k + 1. Its trees predict in units of `unit`."""

    members: list[Any]
    unit: float
    early: int  # the number of early rounds
    extrapolation: float  # κ

    served: ClassVar[Sequence[Sequence[int]]] = [
        [(k - 1) % FOLDS, (k + 2) % FOLDS] for k in range(FOLDS)
    ]

    def steps(self, member: int, predictors: Predictors, fits: Floats) -> Floats:
        early, late = self.stages(member, predictors)
        return np.asarray(late + self.extrapolation * (late - early))[:, None]

    def stages(self, member: int, predictors: Predictors) -> Floats:
        """Return the steps after the early rounds and after all the rounds, as 2 × rows."""
        trees = self.members[member]
        spans = (0, self.early), (self.early, trees.num_boosted_rounds())

        def of_chunk(chunk: Predictors) -> Floats:
            matrix = _features(chunk)
            steps = [trees.inplace_predict(matrix, iteration_range=span) for span in spans]
            return np.asarray(self.unit * np.cumsum(steps, axis=0, dtype=float))

        return in_chunks(of_chunk, predictors)


class Grower:
    """Grows the members on some residuals, and can grow them further."""

    def __init__(
        self, residuals: Residuals, predictors: Predictors, folds: Integers, rounds: int
    ) -> None:
        self.residuals = residuals
        self.predictors = predictors
        self.folds = folds
        weights = residuals.weights
        errors = residuals.errors
        # Dividing by this signed unit makes the trees the same in any units, and for 1 − Y as for
        # Y.
        std_dev = np.sqrt(np.average(errors**2, weights=weights))
        unit = float(std_dev or 1) if residuals.family == "continuous" else 1.0
        unit *= 1 if weights @ errors**3 >= 0 else -1
        self.trees = BoostedTrees([None] * FOLDS, unit, int(EARLY * rounds), 0.0)

    def grow(self, rounds: int, n_jobs: int | None) -> tuple[BoostedTrees, Proposed]:
        stages = np.empty((2, 2, len(self.folds)))  # early or late × sample × rows

        def grow_member(k: int) -> None:
            is_own = (self.folds - k) % FOLDS < 2
            sample = np.flatnonzero(is_own & (self.residuals.weights > 0))[:MOST_ROWS]
            training = self.residuals.take(sample), self.predictors.take(sample)
            self.trees.members[k] = _boost(
                *training, self.trees.unit, self.trees.members[k], rounds
            )
            for place, fold in enumerate(self.trees.served[k]):
                rows = np.flatnonzero(self.folds == fold)
                stages[:, place, rows] = self.trees.stages(k, self.predictors.take(rows))

        in_threads(grow_member, range(FOLDS), n_jobs)
        early, late = self.residuals.change(stages[..., None])[..., 0]
        kappa = extrapolation(self.residuals.errors - late, late - early, self.residuals.weights)
        steps = np.mean(stages[1] + kappa * (stages[1] - stages[0]), axis=0)
        change = np.mean(late + kappa * (late - early), axis=0)
        return replace(self.trees, extrapolation=kappa), Proposed(steps[:, None], change[:, None])


def extrapolation(errors: Floats, later: Floats, weights: Floats) -> float:
    """Return κ = Σ w (e₁ d₂ + e₂ d₁)/2 / Σ w d₁ d₂, for the samples' `errors` e and `later` d.

    To be cautious, the numerator is lowered by its standard error, and the denominator is raised by
    its own. The result is kept between 0 and `MOST_EXTRAPOLATION`.
    """
    missed = weights * np.mean(errors * later[::-1], axis=0)
    found = weights * later[0] * later[1]
    above = missed.sum() - np.linalg.norm(missed)
    below = max(found.sum(), 0) + np.linalg.norm(found)
    return float(min(above / below, MOST_EXTRAPOLATION)) if above > 0 and below > 0 else 0.0


def _features(predictors: Predictors) -> Floats:
    codes = predictors.sets[:, :MOST_CODES]
    levels = np.minimum(predictors.ranks, MOST_CATEGORIES)
    return np.hstack([predictors.numbers, codes.toarray(), levels], dtype=np.float32)


def _boost(sample: Residuals, predictors: Predictors, unit: float, so_far: Any, rounds: int) -> Any:
    """Add rounds to the trees `so_far`, on the outcome's own likelihood."""
    import xgboost

    weights = sample.weights * sample.worth / (np.mean(sample.weights * sample.variances) or 1)

    def derivatives(steps: Floats, _: Any) -> tuple[Floats, Floats]:
        now = sample.moved(unit * steps.astype(float))
        return -weights * now.errors / unit, weights * now.variances

    features = _features(predictors)
    categories = predictors.ranks.shape[1]
    types = ["q"] * (features.shape[1] - categories) + ["c"] * categories
    bins = {"max_bin": 64 if len(features) < FEW_FOR_BINS else 256}
    matrix = xgboost.QuantileDMatrix(
        features, feature_types=types, enable_categorical=True, nthread=1, **bins
    )
    settings = TREES | bins | {"base_score": 0, "nthread": 1, "seed_per_iteration": True}
    return xgboost.train(settings, matrix, rounds, obj=derivatives, xgb_model=so_far)
