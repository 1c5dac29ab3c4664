"""Class probabilities from linear scores, and the multinomial regression that fits them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.optimize import minimize

from superlearn._builtin.base import Training, chunks, class_totals, precision, target_matrix
from superlearn._builtin.curves import NO_PAIRS, Expansion, promising_pairs
from superlearn._builtin.design import Basis, Design, gram, model_matrix
from superlearn._types import Floats

NEVER = -1e30  # the score of a class that had no training row
_CURVE_PENALTY = 25.0  # a prior sd of 0.2 in the logit for each hinge and product
_CACHED_CELLS = 2**17  # rows × classes that stay in the processor's cache
_MOST_CURVED_ROWS = 50_000  # a step costs rows × classes × some 250 columns


@dataclass(frozen=True)
class Softmax:
    """A softmax of linear scores. The first row of `coefficients` holds the intercepts."""

    basis: Basis
    coefficients: Floats

    def predict(self, codes: Floats) -> Floats:
        matrix = np.ones((len(codes), len(self.coefficients)), dtype=self.coefficients.dtype)
        matrix[:, 1:] = self.basis(codes)
        probabilities = _softmax(matrix, self.coefficients)
        return probabilities[:, 1:] if probabilities.shape[1] == 2 else probabilities


def fit_multinomial(training: Training) -> Softmax:
    """Multinomial regression on main terms, with a weak ridge that keeps small classes finite."""
    design = training.shared(Design)
    return _maximize(training, design, _main_penalties(design, training))


def fit_multinomial_splines(training: Training, products: bool = False) -> Softmax:
    """The same, with penalized hinges and, if asked, products."""
    training = training.at_most(_MOST_CURVED_ROWS)
    design, pairs = training.shared(Design), NO_PAIRS
    if products:
        codes, weights = training.codes(), training.weights[:, None]
        probabilities = training.shared(fit_multinomial).predict(codes)
        residuals = weights * (target_matrix(training.target, training.outputs) - probabilities)
        pairs = promising_pairs(
            design(codes), residuals, weights**2 * probabilities * (1 - probabilities)
        )
    basis = Expansion(design, training, pairs)
    curves = np.full(np.count_nonzero(basis.terms), _CURVE_PENALTY)
    return _maximize(training, basis, np.append(_main_penalties(design, training), curves))


def _main_penalties(design: Design, training: Training) -> Floats:
    """A prior sd of 1 in the logit for a standard deviation of a column, and less if it is rare.

    An indicator of three rows would be almost free to predict their classes. So a whole indicator
    gets a prior variance of 1 + (its rows for each class), where that is the tighter.
    """
    rows_a_class = np.abs(design.centre) * len(training.rows) / training.outputs
    for_indicators = np.maximum(1 / (design.scale**2 * (1 + rows_a_class)), 1)
    return np.where(design.is_indicator, for_indicators, 1.0)


def _maximize(training: Training, basis: Basis, penalties: Floats) -> Softmax:
    """Minimize −Σ w log softmax(xB)ₐ + ½ Σⱼ λⱼ ‖Bⱼ‖² by L-BFGS.

    Near B = 0 the curvature for class a is (its share) × XᵀWX + Λ. In coordinates that make all of
    these the identity, about ten steps do what takes scikit-learn's solver a hundred.
    """
    totals = class_totals(training)
    seen = totals > 0
    classes = (np.cumsum(seen) - 1)[training.target.astype(int)]
    shares = totals[seen] / totals.sum()
    matrix = model_matrix(training, basis, cells_a_row=len(shares))
    weights, penalties = training.weights.astype(matrix.dtype), np.append(1e-3, penalties)

    prior_sds = 1 / np.sqrt(penalties)[:, None]
    sizes, axes = np.linalg.eigh(prior_sds * gram(matrix, weights) * prior_sds.T)
    axes, scales = prior_sds * axes, 1 / np.sqrt(np.outer(np.maximum(sizes, 0), shares) + 1)

    members = sparse.csr_array((weights.astype(float), classes, np.arange(len(classes) + 1)))
    parts = chunks(len(matrix))  # XᵀWY, summed in double precision
    observed = np.sum([matrix[part].T @ members[part] for part in parts], axis=0)

    def coefficients_at(point: Floats) -> Floats:
        coefficients: Floats = axes @ (scales * point.reshape(scales.shape))
        coefficients[0] += np.log(shares)
        return coefficients

    def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
        coefficients = coefficients_at(point)
        loss = np.sum((scales.ravel() * point) ** 2) / 2
        gradient, rounded = -observed, coefficients.astype(matrix.dtype)
        for part in chunks(len(matrix), _CACHED_CELLS // len(shares) + 1):
            expected = _softmax(matrix[part], rounded, weights[part])
            own = expected[np.arange(len(expected)), classes[part]].astype(float)
            loss -= weights[part] @ np.log(own / weights[part] + 1e-300)
            gradient += matrix[part].T @ expected
        return loss, scales.ravel() * ((axes.T @ gradient).ravel() + scales.ravel() * point)

    # A gradient in these coordinates is the distance from the optimum in standard errors.
    distance = 2 if training.may_economize else 1e-3 if matrix.dtype == np.float64 else 0.5
    options = {"gtol": distance, "ftol": 0, "maxiter": 200}
    # Newton's first step, from where every row has the classes' shares.
    start = (scales * (axes.T @ (observed - np.outer(observed.sum(axis=1), shares)))).ravel()
    best = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options)
    coefficients = np.zeros((len(penalties), len(seen)))
    coefficients[0], coefficients[:, seen] = NEVER, coefficients_at(best.x)
    return Softmax(basis, coefficients.astype(precision(len(seen))))


def _softmax(matrix: Floats, coefficients: Floats, row_sums: Floats | None = None) -> Floats:
    """Return softmax(XB), each row scaled to its entry of `row_sums` if those are given."""
    scores = matrix @ coefficients
    sums = np.ones(len(scores), scores.dtype) if row_sums is None else row_sums
    with np.errstate(over="ignore", invalid="ignore"):
        totals = np.exp(scores, out=scores) @ np.ones(scores.shape[1], dtype=scores.dtype)
        scores *= (sums / np.clip(totals, 1e-20, 1e20))[:, None]
    # The usual guard against overflow costs two passes, so only the rows that need it get it.
    if (extreme := ~((totals > 1e-20) & (totals < 1e20))).any():
        guarded = special.softmax(matrix[extreme] @ coefficients, axis=1)
        scores[extreme] = sums[extreme, None] * guarded
    return scores
