"""Boosting past the best fit, which takes the shrinkage out of whatever trees can find.

Shrinkage helps a prediction, but it biases a sum over many rows, in which noise averages away.
So the residuals are boosted past the best fit, twice for each row, on two samples that share no
row with each other or with it. That gives δ₁ and δ₂, of which d₁ and d₂ came in the later rounds.
Even so the trees fall short, and they are extrapolated:

    δ = (δ₁ + δ₂)/2 + κ (d₁ + d₂)/2,        where        Σ (Y − Q̂ − δ₁ − κ d₁) d₂ = 0

and likewise with 1 and 2 exchanged. Least squares would shrink κ, since d₁ is noisy. As d₂ has
the same signal and other noise, it serves as an instrument, and none of the signal is left behind.
None of this sees the treatment, so it cannot absorb a real effect.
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

# Bias in standard errors grows as the root of an estimate's rows, so larger ones get more rounds.
ROWS_PER_ROUND, FEWEST_ROUNDS, MOST_ROUNDS = 20, 40, 240
# As shares of the rounds. The early ones mostly undo the noise of the first fit, which the samples
# share. Where nothing else needed correcting, a trial must earn a share, or the rest are spared.
EARLY, TRIAL = 0.05, 0.2
TREES = {"learning_rate": 0.15, "max_depth": 6, "max_cat_threshold": 16, "colsample_bynode": 0.6}
TREES |= {"min_child_weight": 12, "reg_lambda": 12, "max_delta_step": 2}  # in rows at even odds
MOST_ROWS, MOST_CATEGORIES, MOST_CODES = 400_000, 1_000, 50  # for one sample's trees, for speed
MOST_EXTRAPOLATION = 2.0


def rounds_for(sizes: Floats) -> int:
    """Return the rounds that estimates of these sizes call for, going by the typical row's."""
    rounds = int(sizes @ sizes / max(sizes.sum(), 1) / ROWS_PER_ROUND)
    return min(rounds, MOST_ROUNDS) if rounds >= FEWEST_ROUNDS else 0


@dataclass(frozen=True)
class BoostedTrees:
    """Member k was grown on the folds k and k + 1. Its trees predict in units of `unit`."""

    members: list[Any]
    unit: float
    early: int  # rounds
    extrapolation: float  # κ

    served: ClassVar[Sequence[Sequence[int]]] = [
        [(k - 1) % FOLDS, (k + 2) % FOLDS] for k in range(FOLDS)
    ]

    def steps(self, member: int, predictors: Predictors, fits: Floats) -> Floats:
        early, late = self.stages(member, predictors)
        return np.asarray(late + self.extrapolation * (late - early))[:, None]

    def stages(self, member: int, predictors: Predictors) -> Floats:
        """Return the steps after the early rounds and after all, as 2 × rows."""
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
        # The trees are then the same in any units, and for 1 − Y as for Y.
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
    """Return κ, given both samples' errors and d. It is less by a standard error of each sum."""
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
    matrix = xgboost.QuantileDMatrix(
        features, feature_types=types, enable_categorical=True, nthread=1
    )
    settings = TREES | {"base_score": 0, "nthread": 1, "seed_per_iteration": True}
    return xgboost.train(settings, matrix, rounds, obj=derivatives, xgb_model=so_far)
