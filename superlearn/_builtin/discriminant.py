"""Linear discriminant analysis with shrunken class means: the learner for thousands of classes."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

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
        scores -= scores.max(axis=1, keepdims=True)
        np.exp(scores, out=scores)
        scores *= 1 / (scores @ np.ones((scores.shape[1], 1), dtype=scores.dtype))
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
