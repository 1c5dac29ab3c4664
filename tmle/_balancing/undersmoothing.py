"""Undersmoothing: taking the shrinkage out of whatever trees can find in the residuals.

Shrinkage helps a prediction, but it biases a sum over many rows, in which noise averages away.
So the residuals are boosted past the best fit, twice for each row, on two samples that share no
row with each other or with it. That gives δ₁ and δ₂, of which d₁ and d₂ came in the later rounds.
Even so the trees fall short, and they are extrapolated:

    δ = (δ₁ + δ₂)/2 + κ (d₁ + d₂)/2,        where        Σ (Y − Q̂ − δ₁ − κ d₁) d₂ = 0

and likewise with 1 and 2 exchanged. Least squares would shrink κ, since d₁ is noisy. As d₂ has
the same signal and other noise, it serves as an instrument, and none of the signal is left behind.

None of this sees the treatment, so it cannot absorb a real effect. The treatment only decides how
much of δ is worth its noise: see `worthwhile_part`.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from tmle._balancing.predictors import Predictors, centre_and_scale
from tmle._balancing.residuals import Residuals
from tmle._balancing.threads import in_threads
from tmle._types import Floats, Integers

# Bias in standard errors grows as the root of a level's rows, so larger levels get more rounds.
ROWS_PER_ROUND, FEWEST_ROUNDS, MOST_ROUNDS = 20, 40, 240
EARLY = 0.05  # of the rounds; these mostly undo the noise of the first fit, which the samples share
TREES = {
    "learning_rate": 0.15,
    "max_cat_threshold": 16,
    "max_depth": 6,
    "colsample_bynode": 0.6,
    "nthread": 1,
}
TREES |= {"min_child_weight": 12, "reg_lambda": 12, "max_delta_step": 2}  # in rows at even odds
MOST_ROWS, MOST_CATEGORIES, MOST_CODES = 400_000, 1_000, 50  # for one sample's trees, for speed
MOST_EXTRAPOLATION = 2.0
MOST_ADDED_VARIANCE = 0.2  # a test that had 50% power keeps 87% of it
PRICE = 0.2  # of added variance against squared bias: intervals allow for the one and not the other
DOUBT = 2  # standard errors by which the movement must exceed its own noise
SHARES = np.linspace(0, 2, 21)  # of δ; above 1 they make up for predictions that reach a bound
PARTS = 5
CHUNK = 200_000


def rounds_for(sizes: Integers) -> int:
    """Return the rounds that levels of these sizes call for, going by the typical row's."""
    rounds = int(sizes @ sizes / sizes.sum() / ROWS_PER_ROUND)
    return min(rounds, MOST_ROUNDS) if rounds >= FEWEST_ROUNDS else 0


def unshrunken_change(
    residuals: Residuals, predictors: Predictors, folds: Integers, rounds: int, n_jobs: int | None
) -> Floats:
    """Return δ. The trees grown on parts k and k + 1 predict parts k − 1 and k + 2."""
    parts, used, (features, types) = folds % PARTS, residuals.weights > 0, _features(predictors)

    def predict_neighbours(part: int) -> list[tuple[Integers, Floats]]:
        sample = np.flatnonzero(used & ((parts - part) % PARTS < 2))[:MOST_ROWS]
        predict = _boost(residuals.take(sample), features(sample), types, rounds)
        found: list[tuple[Integers, Floats]] = []
        for rows in (np.flatnonzero(parts == (part + step) % PARTS) for step in (-1, 2)):
            chunks = np.array_split(rows, len(rows) // CHUNK + 1)
            found.append((rows, np.hstack([predict(features(chunk)) for chunk in chunks])))
        return found

    early, late = np.empty((2, 2, len(folds)))
    for found in in_threads(predict_neighbours, range(PARTS), n_jobs):
        for sample, (rows, steps) in enumerate(found):
            early[sample, rows], late[sample, rows] = residuals.take(rows).moved(steps).fitted
    later = late - early
    kappa = extrapolation(residuals.target - late, later, residuals.weights)
    return np.asarray(np.mean(late + kappa * later, axis=0) - residuals.fitted)


def extrapolation(errors: Floats, later: Floats, weights: Floats) -> float:
    """Return κ, given both samples' errors and d. It is less by a standard error of each sum.

    So it is zero where the trees have found nothing, and the ratio would be 0 / 0.
    """
    missed, found = weights * np.mean(errors * later[::-1], axis=0), weights * later[0] * later[1]
    above, below = (
        missed.sum() - np.linalg.norm(missed),
        max(found.sum(), 0) + np.linalg.norm(found),
    )
    return float(min(above / below, MOST_EXTRAPOLATION)) if above > 0 and below > 0 else 0.0


def worthwhile_part(
    residuals: Residuals, change: Floats, contrasts: Iterable[tuple[Integers, Floats]]
) -> Floats:
    """Return the share of δ, kept within bounds, that minimizes squared bias + price × variance.

    `contrasts` yields I − π̂ for blocks of rows. With c = weight × (I − π̂), leaving out a part e of
    δ biases a level's estimate by Σ c e, whose square is estimated by (Σ c e)² − Σ c² e². Both
    terms are relative to the variance Σ c² (Y − Q̂)², and are averaged over the levels by size.
    """
    shifts = residuals.shifts_for(change)
    totals = noise = variances = sizes = np.zeros(1)
    for rows, contrast in contrasts:
        block, c = residuals.take(rows), residuals.weights[rows, None] * contrast
        fits = np.array([block.shifted(share * shifts[rows]).fitted for share in SHARES])
        left_out = block.fitted + change[rows] - fits
        totals, noise = totals + left_out @ c, noise + left_out**2 @ c**2
        variances = variances + (block.target - fits) ** 2 @ c**2
        sizes = sizes + block.weights @ (contrast > 0)
    unit = sizes / max(sizes.sum(), 1e-300) / np.maximum(variances[0], 1e-300)
    doubt = 1 + DOUBT * np.sqrt(2 / (len(sizes) - 1))
    bias, added = (
        np.maximum((totals**2 - doubt * noise) @ unit, 0),
        (variances - variances[0]) @ unit,
    )
    best = np.argmin(np.where(added <= MOST_ADDED_VARIANCE, bias + PRICE * added, np.inf))
    if not (best and bias[0]):
        return np.zeros(len(change))
    return residuals.shifted(SHARES[best] * shifts).fitted - residuals.fitted


def _features(predictors: Predictors) -> tuple[Callable[[Integers], Floats], list[str]]:
    """Return a function from rows to the trees' matrix, and the type of each of its columns."""
    moments = [centre_and_scale(column) for column in predictors.numbers]
    sets = [
        each[:, np.argsort(-each.sum(axis=0), kind="stable")[:MOST_CODES]]
        for each in predictors.sets
    ]
    ranks = [
        np.minimum(np.argsort(np.argsort(-np.bincount(codes), kind="stable")), MOST_CATEGORIES)
        for codes in predictors.categories.values()
    ]

    def features(rows: Integers) -> Floats:
        numbers = [
            (x[rows].astype(float) - m) / s
            for x, (m, s) in zip(predictors.numbers, moments, strict=True)
        ]
        levels = [
            r[codes[rows]] for r, codes in zip(ranks, predictors.categories.values(), strict=True)
        ]
        columns = [*numbers, *(each[rows].toarray() for each in sets), *levels]
        return np.column_stack([column.astype(np.float32) for column in columns])

    return features, ["q"] * (len(moments) + sum(each.shape[1] for each in sets)) + ["c"] * len(
        ranks
    )


def _boost(
    sample: Residuals, features: Floats, types: list[str], rounds: int
) -> Callable[[Floats], Floats]:
    """Return a function from features to the steps on the link's scale: early, and at the end."""
    import xgboost

    weights, errors = sample.weights, sample.errors
    # The trees are then the same in any units, and for 1 − Y as for Y.
    std_dev = (
        np.sqrt(np.average(errors**2, weights=weights)) if sample.family == "continuous" else 1
    )
    unit = (std_dev or 1.0) * (1 if weights @ errors**3 >= 0 else -1)
    weights = weights * sample.worth / max(float(np.mean(weights * sample.variances)), 1e-300)

    def derivatives(steps: Floats, _: Any) -> tuple[Floats, Floats]:
        now = sample.moved(unit * steps.astype(float))
        return -weights * now.errors / unit, weights * now.variances

    matrix = xgboost.QuantileDMatrix(
        features, feature_types=types, enable_categorical=True, nthread=1
    )
    trees = xgboost.train(TREES | {"base_score": 0}, matrix, rounds, obj=derivatives)

    def predict(features: Floats) -> Floats:
        spans = (0, int(EARLY * rounds)), (int(EARLY * rounds), rounds)
        steps = [trees.inplace_predict(features, iteration_range=span) for span in spans]
        return np.asarray(unit * np.cumsum(steps, axis=0, dtype=float))

    return predict
