"""Preprocessing learned inside a fold: impute with an indicator, expand categories, scale."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from superlearn._builtin.base import Training
from superlearn._types import Floats, Integers

MOST_INDICATORS = 100  # for one column; rarer categories join the commonest as the baseline


class Design:
    """Turns codes into a complete, standardized matrix, leaving out the column `without`."""

    def __init__(self, training: Training, without: int | None = None) -> None:
        codes, weights = training.codes, training.weights
        missing = np.isnan(codes)
        varies = np.fmax.reduce(codes) > np.fmin.reduce(codes)
        used = np.arange(codes.shape[1]) != without
        self.numeric = np.flatnonzero(used & varies & (training.sizes == 0))
        self.gappy = np.flatnonzero(used & missing.any(axis=0) & ~missing.all(axis=0))
        self.indicators = {
            column: _common_categories(codes[:, column], weights)[1 : MOST_INDICATORS + 1]
            for column in np.flatnonzero(used & (training.sizes > 0))
        }
        matrix = self._expand(codes)
        absent = np.isnan(matrix)
        matrix[absent] = 0
        present = weights.sum() - weights @ absent if absent.any() else weights.sum()
        self.centre = weights @ matrix / present
        matrix -= self.centre
        matrix[absent] = 0
        self.scale = np.sqrt(np.einsum("i,ij,ij->j", weights, matrix, matrix) / weights.sum())

    def __call__(self, codes: Floats) -> Floats:
        matrix = self._expand(codes)
        matrix -= self.centre
        matrix /= self.scale
        matrix[np.isnan(matrix)] = 0
        return matrix

    def _expand(self, codes: Floats) -> Floats:
        parts = [codes.take(self.numeric, axis=1), np.isnan(codes[:, self.gappy])]
        parts += [codes[:, [column]] == kept for column, kept in self.indicators.items()]
        return np.hstack(parts, dtype=float)


class Expansion:
    """A design with curves added: hinges for each numeric column and, if asked, products.

    `terms` numbers the columns that share a penalty; 0 marks the unpenalized ones.
    """

    def __init__(self, design: Design, training: Training, products: bool) -> None:
        self.design = design
        matrix = design(training.at_most(20_000).codes)
        self.low, self.high = matrix.min(axis=0), matrix.max(axis=0)
        curved = [j for j in range(len(design.numeric)) if len(np.unique(matrix[:, j])) > 3]
        count = int(np.clip(min(len(matrix) // 25, 150 // max(len(curved), 1)), 2, 12))
        quantiles = np.arange(1, count + 1) / (count + 1)
        self.knots = {j: np.unique(np.quantile(matrix[:, j], quantiles)) for j in curved}
        pairs = list(combinations(range(min(matrix.shape[1], 20)), 2)) if products else []
        self.pairs = np.array(pairs, dtype=int).reshape(-1, 2)
        widths = [matrix.shape[1], *map(len, self.knots.values()), *[1] * len(pairs)]
        self.terms: Integers = np.repeat(np.arange(len(widths)), widths)

    def __call__(self, codes: Floats) -> Floats:
        # Curves are held level beyond the range that they were fitted on.
        matrix = np.clip(self.design(codes), self.low, self.high)
        hinges = [np.abs(matrix[:, [j]] - knots) for j, knots in self.knots.items()]
        products = matrix[:, self.pairs[:, 0]] * matrix[:, self.pairs[:, 1]]
        return np.hstack([matrix, *hinges, products])


def in_chunks(predict: Callable[[Floats], Floats], codes: Floats) -> Floats:
    """Predict a chunk at a time, so that an expanded matrix of all rows never exists."""
    if len(codes) <= 10_000:
        return predict(codes)
    return np.concatenate([predict(codes[i : i + 10_000]) for i in range(0, len(codes), 10_000)])


def _common_categories(column: Floats, weights: Floats) -> Integers:
    present = ~np.isnan(column)
    totals = np.bincount(column[present].astype(int), weights[present])
    return np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]
