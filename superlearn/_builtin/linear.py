"""Linear and logistic models whose penalties are estimated from the data.

scikit-learn has no model that takes a fractional target, estimates several penalties at once, and
absorbs a column of thousands of categories without expanding it. One least-squares loop does all
three. Penalties follow MacKay's fixed point for the marginal likelihood, so no split is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from superlearn._builtin.adapters import fit_multinomial
from superlearn._builtin.base import Model, Training, precision
from superlearn._builtin.design import Design, Expansion, in_chunks
from superlearn._types import Floats, Integers

ABSORB_ABOVE = 20  # categories; the widest such column gets shrunken intercepts
_MOST_CELLS = 10_000_000  # of an expanded matrix


@dataclass(frozen=True)
class LinearModel:
    """intercept + basis(x) · slopes + the effect of the absorbed column's category."""

    basis: Callable[[Floats], Floats]
    coefficients: Floats
    absorbed: int | None
    effects: Floats  # one for each category, and a last for a missing one
    logistic: bool

    def predict(self, codes: Floats) -> Floats:
        effects = self.effects[_categories(codes, self.absorbed)]
        return self._mean(in_chunks(self._linear, codes) + effects[:, None])

    def predict_each(self, codes: Floats, column: int) -> Floats | None:
        """Return rows × categories of `column` in one step, or None where there is no shortcut."""
        if column != self.absorbed:
            return None
        dtype = precision(len(self.effects))
        linear = in_chunks(self._linear, codes).astype(dtype)
        return self._mean(linear + self.effects[:-1].astype(dtype))

    def _linear(self, codes: Floats) -> Floats:
        linear: Floats = self.coefficients[0] + self.basis(codes) @ self.coefficients[1:, None]
        return linear

    def _mean(self, linear: Floats) -> Floats:
        return 1 / (1 + np.exp(-np.maximum(linear, -60))) if self.logistic else linear


def fit_glm(training: Training) -> Model:
    """Least squares or logistic regression on main terms, with no penalty."""
    if training.is_multiclass:
        return fit_multinomial(training, Design(training))
    absorbed = _column_to_absorb(training)
    design = Design(training, absorbed)
    return _fit_penalized(training, design, np.zeros(len(design.scale), dtype=int), absorbed)


def fit_splines(training: Training, products: bool = False) -> Model:
    """An additive model of penalized linear splines, each with its own smoothness."""
    absorbed = None if training.is_multiclass else _column_to_absorb(training)
    training, basis = _expand(training, absorbed, products)
    if training.is_multiclass:
        return fit_multinomial(training, basis)
    return _fit_penalized(training, basis, basis.terms, absorbed)


def fit_interactions(training: Training) -> Model:
    """Splines, and the penalized product of each pair among the first 20 design columns."""
    return fit_splines(training, products=True)


def category_effects(training: Training, column: int) -> Floats:
    """Return each category's shrunken effect in an additive model, and a zero for a missing one."""
    training, basis = _expand(training, column, products=False)
    return _fit_penalized(training, basis, basis.terms, column).effects


def _expand(training: Training, absorbed: int | None, products: bool) -> tuple[Training, Expansion]:
    training = training.at_most(_MOST_CELLS // 50)
    basis = Expansion(Design(training, absorbed), training, products)
    return training.at_most(_MOST_CELLS // max(len(basis.terms), 1)), basis


def _column_to_absorb(training: Training) -> int | None:
    return int(training.sizes.argmax()) if training.sizes.max() > ABSORB_ABOVE else None


def _categories(codes: Floats, column: int | None) -> Integers:
    if column is None:
        return np.full(len(codes), -1)
    return np.nan_to_num(codes[:, column], nan=-1).astype(int)


def _fit_penalized(
    training: Training, basis: Callable[[Floats], Floats], terms: Integers, absorbed: int | None
) -> LinearModel:
    """Iteratively reweighted least squares."""
    target, logistic = training.target, not training.is_continuous
    matrix = np.column_stack([np.ones(len(target)), basis(training.codes)])
    count = 0 if absorbed is None else int(training.sizes[absorbed])
    categories = _categories(training.codes, absorbed)
    known = np.flatnonzero(categories >= 0)
    members = sparse.csr_array(
        (np.ones(len(known)), (categories[known], known)), shape=(count, len(target))
    )
    ridge = _Ridge(np.append(0, terms), logistic)
    tolerance = 1e-2 if count or terms.any() else 1e-5  # the next step would be its square
    linear = logit((target + target.mean()) / 2) if logistic else target
    for _ in range(25):
        weights, working = training.weights, target
        if logistic:
            mean = expit(linear)
            variance = np.maximum(mean * (1 - mean), 1e-6)
            weights, working = weights * variance, linear + (target - mean) / variance
        coefficients, effects = ridge.solve(matrix, members, working, weights)
        previous, linear = linear, matrix @ coefficients + members.T @ effects
        if logistic and terms.any():  # while the penalties move, a full step can diverge
            linear = np.clip(linear, previous - 2, previous + 2)
        if not logistic or weights @ (linear - previous) ** 2 < tolerance**2 * weights.sum():
            break
    return LinearModel(basis, coefficients, absorbed, np.append(effects, 0), logistic)


class _Ridge:
    """Weighted ridge regression that learns a penalty for each term and for the categories."""

    def __init__(self, terms: Integers, logistic: bool) -> None:
        self.terms, self.logistic = terms, logistic
        self.penalties = np.full(terms.max() + 2, 10.0)  # the last is for the categories
        # The fixed point keeps a lone coefficient if z² > 1, as a third of idle products would.
        self.hurdles = np.append(np.where(np.bincount(terms) == 1, 3, 1), 1)
        # Too small to matter, except to keep separated or collinear data finite.
        self.floor = 1e-5 if logistic else 1e-8

    def solve(
        self, matrix: Floats, members: sparse.csr_array, target: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        rooted = matrix * np.sqrt(weights)[:, None]
        gram, moments = rooted.T @ rooted, (weights * target) @ matrix
        cross = members.multiply(np.sqrt(weights)).tocsr() @ rooted
        mass, sums = members @ weights, members @ (weights * target)
        total = weights @ target**2
        learns = self.terms.any() or len(mass)
        for _ in range((3 if self.logistic else 15) if learns else 1):
            self.penalties[0] = max(self.floor, 1e-12 * gram[0, 0])
            penalty, shrunk = self.penalties[self.terms], mass + self.penalties[-1]
            # The categories' block is diagonal, so it is eliminated rather than inverted.
            means = cross / shrunk[:, None]
            system = gram + np.diag(penalty) - cross.T @ means
            covariance = np.linalg.inv(system)
            slopes = np.linalg.solve(system, moments - means.T @ sums)
            effects = sums / shrunk - means @ slopes

            spread = 1 / shrunk + np.sum(means @ covariance * means, axis=1)
            freedom = np.append(
                np.bincount(self.terms, 1 - penalty * np.diag(covariance)),
                np.sum(1 - self.penalties[-1] * spread),
            )
            squares = np.append(np.bincount(self.terms, slopes**2), effects @ effects)
            residual = total - slopes @ moments - effects @ sums - self.penalties @ squares
            noise = 1 if self.logistic else residual / max(len(target) - freedom.sum(), 1)
            least = 0.1 if self.logistic else 1e-3
            self.penalties = np.clip(self.hurdles * noise * freedom / (squares + 1e-30), least, 1e8)
        return slopes, effects
