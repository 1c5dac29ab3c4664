"""Linear discriminant analysis with shrunken class means: the learner for thousands of classes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import softmax

from superlearn._builtin.base import Training, precision
from superlearn._builtin.design import Design
from superlearn._types import Floats


@dataclass(frozen=True)
class Discriminant:
    """A softmax of linear scores. The last row of `coefficients` holds the intercepts."""

    design: Design
    coefficients: Floats

    def predict(self, codes: Floats) -> Floats:
        matrix = np.ones((len(codes), len(self.coefficients)), dtype=self.coefficients.dtype)
        matrix[:, :-1] = self.design(codes)
        scores = matrix @ self.coefficients
        with np.errstate(over="ignore", invalid="ignore"):
            totals = np.exp(scores, out=scores) @ np.ones(scores.shape[1], dtype=scores.dtype)
        scores *= 1 / np.clip(totals, 1e-20, 1e20)[:, None]
        # The usual guard against overflow costs two passes, so only the rows that need it get it.
        if (extreme := ~((totals > 1e-20) & (totals < 1e20))).any():
            scores[extreme] = softmax(matrix[extreme] @ self.coefficients, axis=1)
        return scores[:, 1:] if scores.shape[1] == 2 else scores


def fit_discriminant(training: Training) -> Discriminant:
    """Shrink each class mean by its reliability, along each axis on which the classes differ."""
    design = Design(training)
    matrix, weights = design(training.codes), training.weights
    rows, count = len(matrix), max(training.outputs, 2)
    members = sparse.csr_array(
        (weights, (training.target.astype(int), np.arange(rows))), shape=(count, rows)
    )
    mass = members.sum(axis=1)
    seen = mass > 0
    means = (members @ matrix) / np.where(seen, mass, 1)[:, None]
    between = means.T * mass @ means
    matrix *= np.sqrt(weights)[:, None]
    within = (matrix.T @ matrix - between) / max(rows - seen.sum(), 1)

    variances, axes = np.linalg.eigh(within)
    whiten = axes / np.sqrt(np.maximum(variances, 0) + 1e-3)
    spread, axes = np.linalg.eigh(whiten.T @ between @ whiten)
    signal = np.maximum(spread - (seen.sum() - 1), 0) / rows  # less what noise alone would give
    reliability = np.outer(mass, signal) / (np.outer(mass, signal) + 1)
    centres = means @ whiten @ axes * reliability

    priors = np.where(seen, np.log(np.maximum(mass, 1e-300) / rows), -1e30)
    intercepts = priors - np.sum(centres**2, axis=1) / 2
    coefficients = np.vstack([whiten @ axes @ centres.T, intercepts])
    return Discriminant(design, coefficients.astype(precision(count)))
