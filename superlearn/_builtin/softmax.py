"""Class probabilities from linear scores, and the multinomial regression that fits them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.optimize import minimize

from superlearn._builtin.base import Training, chunks, class_totals, precision, target_matrix
from superlearn._builtin.curves import NO_PAIRS, Expansion, promising_pairs
from superlearn._builtin.design import Basis, Design, gram, model_matrix
from superlearn._types import Floats

NEVER = -1e30  # the score of a class that had no training row, which makes its probability 0
# This is the ridge penalty on each hinge and product. It equals a prior standard deviation of 0.2
# on the logit scale, a judgement that departures from linearity are small.
_CURVE_PENALTY = 25.0
# The intercepts are identified only up to a constant. This penalty fixes that constant, and is too
# weak to affect the probabilities.
_INTERCEPT_PENALTY = 1e-3
_CACHED_CELLS = 2**17  # this many rows × classes fit in the processor's cache
# The model with hinges is fitted to at most this many rows, to bound its time. Each step costs rows
# × classes × about 250 columns.
_MOST_CURVED_ROWS = 50_000
# The optimizer stops once every coordinate is within about this many standard errors of the
# optimum. The three values are judgements. They apply to a double-precision (small) fit, to a
# single-precision (large) one, and to a fit that may take shortcuts.
_DOUBLE_DISTANCE = 1e-3
_SINGLE_DISTANCE = 0.5
_SHORTCUT_DISTANCE = 2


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
    """Multinomial regression with penalized linear splines and, if asked, products of columns."""
    training = training.at_most(_MOST_CURVED_ROWS)
    design = training.shared(Design)
    pairs = NO_PAIRS
    if products:
        codes = training.codes()
        weights = training.weights[:, None]
        probabilities = training.shared(fit_multinomial).predict(codes)
        residuals = weights * (target_matrix(training.target, training.outputs) - probabilities)
        pairs = promising_pairs(
            design(codes), residuals, weights**2 * probabilities * (1 - probabilities)
        )
    basis = Expansion(design, training, pairs)
    curves = np.full(np.count_nonzero(basis.terms), _CURVE_PENALTY)
    return _maximize(training, basis, np.append(_main_penalties(design, training), curves))


def _main_penalties(design: Design, training: Training) -> Floats:
    """Return the ridge penalty of each main term.

    The usual penalty is 1: the change in the logit per standard deviation of a column has a prior
    standard deviation of 1. That would leave an indicator of only three rows almost free to predict
    their classes. So the effect of changing an indicator from 0 to 1 gets a prior variance of 1 +
    (rows with the indicator / classes), if that prior is the tighter of the two.
    """
    rows_a_class = np.abs(design.centre) * len(training.rows) / training.outputs
    for_indicators = np.maximum(1 / (design.scale**2 * (1 + rows_a_class)), 1)
    return np.where(design.is_indicator, for_indicators, 1.0)


def _maximize(training: Training, basis: Basis, penalties: Floats) -> Softmax:
    """Minimize −Σ w log softmax(log shares + xB)ₐ + ½ Σⱼ λⱼ ‖Bⱼ‖² by L-BFGS."""
    totals = class_totals(training)
    seen = totals > 0
    classes = (np.cumsum(seen) - 1)[training.target.astype(int)]
    shares = totals[seen] / totals.sum()
    matrix = model_matrix(training, basis, cells_a_row=len(shares))
    weights = training.weights.astype(matrix.dtype)
    penalties = np.append(_INTERCEPT_PENALTY, penalties)[:, None]
    offsets = np.outer(np.eye(1, len(penalties)), np.log(shares))

    members = sparse.csr_array((weights.astype(float), classes, np.arange(len(classes) + 1)))
    parts = chunks(len(matrix))  # XᵀWY, summed in double precision
    observed = np.sum([matrix[part].T @ members[part] for part in parts], axis=0)
    coordinates = _Coordinates(gram(matrix, weights), observed, penalties)

    def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
        slopes = coordinates.slopes_at(point)
        loss = np.sum(penalties * slopes**2) / 2
        gradient = penalties * slopes - observed
        rounded = (offsets + slopes).astype(matrix.dtype)
        for part in chunks(len(matrix), _CACHED_CELLS // len(shares) + 1):
            expected = _softmax(matrix[part], rounded, weights[part])
            own = expected[np.arange(len(expected)), classes[part]].astype(float)
            loss -= weights[part] @ np.log(own / weights[part] + np.finfo(float).tiny)
            gradient += matrix[part].T @ expected
        return loss, coordinates.gradient(gradient)

    # A gradient in these coordinates is the distance from the optimum in standard errors.
    distance = (
        _SHORTCUT_DISTANCE
        if training.may_economize
        else _DOUBLE_DISTANCE
        if matrix.dtype == np.float64
        else _SINGLE_DISTANCE
    )
    options = {"gtol": distance, "ftol": 0, "maxiter": 200}
    origin = np.zeros(observed.size)
    best = minimize(loss_and_gradient, origin, jac=True, method="L-BFGS-B", options=options)
    coefficients = np.zeros((len(penalties), len(seen)))
    coefficients[0] = NEVER
    coefficients[:, seen] = offsets + coordinates.slopes_at(best.x)
    return Softmax(basis, coefficients.astype(precision(len(seen))))


class _Coordinates:
    """A change of coordinates for B that preconditions the optimizer.

    In these coordinates, about six steps do what takes scikit-learn's solver a hundred. With x
    measured from the mean of class a, the curvature for that class is about (its share of the rows)
    × XᵀWX + Λ. The coordinates turn each of those matrices into the identity. Their origin is
    Newton's first step from B = 0, with the intercepts that would go with those slopes if x were
    normal.
    """

    def __init__(self, products: Floats, observed: Floats, penalties: Floats) -> None:
        total = products[0, 0]
        prior_sds = 1 / np.sqrt(penalties)
        shares = observed[0] / total
        sizes, axes = np.linalg.eigh(prior_sds * products * prior_sds.T)
        self.axes = prior_sds * axes
        self.scales = 1 / np.sqrt(np.outer(np.maximum(sizes, 0), shares) + 1)
        score = observed - np.outer(observed.sum(axis=1), shares)
        self.origin = self.axes @ (self.scales**2 * (self.axes.T @ score))
        self.class_means = products @ self.origin / total  # shrunken, minus the overall mean
        normalizers = np.sum(self.class_means * self.origin, axis=0) / 2
        self.origin[0] -= normalizers - normalizers.mean()

    def slopes_at(self, point: Floats) -> Floats:
        step = self.axes @ (self.scales * point.reshape(self.scales.shape))
        step[0] -= np.sum(self.class_means * step, axis=0)
        return np.asarray(self.origin + step)

    def gradient(self, by_slopes: Floats) -> Floats:
        centred = by_slopes - self.class_means * by_slopes[0]
        return np.ravel(self.scales * (self.axes.T @ centred))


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
