"""Predicting a multiclass target from a wide column, by their sparse table of counts.

The table of categories × classes is used in two ways. The leading axes of its correspondence
analysis pool what categories have in common: for example, severe diagnoses go to the same few
hospitals. Its individual cells hold the rest: for example, patients from one postcode go to a local
hospital.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import minimize, minimize_scalar
from scipy.special import softmax
from sklearn.utils.extmath import randomized_svd

from superlearn._builtin.base import Model, Training, class_totals, levels_of, precision
from superlearn._types import Floats, Integers

# At most this many axes are kept, since each is one more column for the learner. The value is a
# judgement. What the axes miss is left to the cell counts (see `WithCounts`).
_MOST_AXES = 6
# This many rows are added to each margin of the table. Otherwise a single row that is alone in its
# category and its class would make an axis. The amount is a judgement.
_PADDING = 2.0
# An axis's estimated τ² is capped at this, so that its penalty (1 − τ²) / τ² stays positive. The
# exact cap is a judgement.
_LARGEST_SIGNAL = 0.9
# The parameters of `WithCounts` are tuned on a sample of this many rows × classes. The size is
# judged enough to choose a few numbers, in less time than the fit itself takes.
_TUNING_CELLS = 500_000
# The number of rows in that sample is held between these two limits.
_FEWEST_TUNING_ROWS = 300
_MOST_TUNING_ROWS = 2_000
# The weight ε on the overall class shares is at most this, so the model keeps at least half.
_LARGEST_FALLBACK = 0.5
# The search for log α runs from 0 to this, which is from one row to about a million. The upper end
# amounts to ignoring a category's own counts.
_LARGEST_LOG_PRIOR_ROWS = 14


def class_axes(training: Training, counts: sparse.csr_array) -> tuple[Floats, Floats]:
    """Return classes × axes of scores, by correspondence analysis, and a penalty for each axis.

    For L categories, K classes and n rows, noise alone gives squared singular values up to (√L +
    √K)² / n, so only axes above that are kept. Noise also adds (L + K) / n to the squared singular
    value τ² of a real axis. A category's mean score over m rows then has reliability m / (m + λ),
    where λ = (1 − τ²) / τ² is the penalty.
    """
    levels = counts.sum(axis=1)
    classes = counts.sum(axis=0)
    left, right = 1 / np.sqrt(levels + _PADDING), 1 / np.sqrt(classes + _PADDING)
    scaled = sparse.diags_array(left) @ counts @ sparse.diags_array(right)
    count = min(_MOST_AXES + 1, *counts.shape)
    axes = randomized_svd(scaled, count, n_iter=7, random_state=0)[2].T * right[:, None]

    # Centring the scores takes out the one axis that the margins alone would give.
    axes -= classes @ axes / classes.sum()
    sizes, turn = np.linalg.eigh(axes.T * (classes + _PADDING) @ axes)
    axes = axes @ turn[:, 1:] / np.sqrt(np.maximum(sizes[1:], 1e-12))
    _, values, turn = np.linalg.svd(left[:, None] * (counts @ axes), full_matrices=False)
    axes = axes @ turn.T
    # Fix each axis's sign by its skewness, so that the order of the classes does not matter.
    axes *= np.sign(np.sum(classes[:, None] * axes**3, axis=0))

    noise = np.mean(training.weights**2) / max(counts.sum(), 1)
    margins = np.array([levels @ left**2, classes @ right**2])
    is_real = values**2 > noise * np.sqrt(margins).sum() ** 2
    signal = np.minimum(values[is_real] ** 2 - noise * margins.sum(), _LARGEST_SIGNAL)
    return axes[:, is_real], (1 - signal) / signal


@dataclass(frozen=True)
class WithCounts:
    """A model's class probabilities, adjusted by the counts in each row's own categories.

    The probability of class a is (1 − ε) πₐ + ε pₐ, where πₐ ∝ qₐ Πⱼ (1 + nⱼₐ / (αⱼ pₐ))^γⱼ.

    q is the model's prediction, p the classes' shares, and nⱼₐ counts the rows of class a with
    this row's category of column j. With γ = 1 and q = p this is the posterior mean under a
    Dirichlet prior of α rows. `factors` holds each column's factor minus 1, which is sparse.
    """

    model: Model
    factors: dict[int, sparse.csr_array]
    fallback: Floats  # ε p

    def predict(self, codes: Floats) -> Floats:
        probabilities = np.require(self.model.predict(codes), requirements="W")
        for column, factor in self.factors.items():
            extra = factor[levels_of(codes[:, column], factor.shape[0] - 1)].toarray()
            extra *= probabilities
            probabilities += extra
            probabilities /= probabilities.sum(axis=1, keepdims=True)
        probabilities *= 1 - self.fallback.sum()
        probabilities += self.fallback
        return probabilities


def with_counts(model: Model, training: Training, rows: Integers, fitted: Floats) -> WithCounts:
    """Choose α, γ and ε by maximum likelihood on `rows`, where the model predicts `fitted`."""
    shares = class_totals(training) / len(training.rows)
    inverse = np.divide(1, shares, out=np.zeros_like(shares), where=shares > 0)
    classes = training.target[rows].astype(int)
    weights = training.weights[rows]
    own = (np.arange(len(rows)), classes)
    own_share = shares[classes]
    tables = {}
    logs = []
    for column in training.wide:
        counts = class_counts(training, column)
        others = _without_own_group(training, column, counts, rows)
        ratios = inverse / _prior_rows(others[own], others.sum(axis=1), own_share, weights)
        tables[column] = counts.multiply(ratios).tocsr().log1p()
        logs.append(np.log1p(others * ratios, dtype=np.float32))
    log_fitted = np.log(np.maximum(fitted, 1e-20), dtype=np.float32)

    def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
        fallback = point[0]
        powers = point[1:].astype(np.float32)
        scores = log_fitted + sum(power * log for power, log in zip(powers, logs, strict=True))
        probabilities = softmax(scores, axis=1)
        mixed = (1 - fallback) * probabilities[own] + fallback * own_share
        pull = weights * (1 - fallback) * probabilities[own] / mixed
        slopes = [pull @ (log[own] - np.einsum("ia,ia->i", probabilities, log)) for log in logs]
        gradient = np.array([weights @ ((own_share - probabilities[own]) / mixed), *slopes])
        return -weights @ np.log(mixed) / len(rows), -gradient / len(rows)

    # ε is at least about 1 / m, because a sample of m rows cannot show that classes which the model
    # rules out occur less often than that.
    bounds = [(1 / (len(rows) + 2), _LARGEST_FALLBACK), *[(0, 1)] * len(logs)]
    start = np.array([0.01, *[0.0] * len(logs)])
    options = {"ftol": 1e-5, "maxfun": 20}
    best = minimize(loss_and_gradient, start, jac=True, bounds=bounds, options=options).x
    dtype = precision(training.outputs)
    factors = {
        column: (power * table).expm1().astype(dtype)
        for (column, table), power in zip(tables.items(), best[1:], strict=True)
        if power > 0
    }
    return WithCounts(model, factors, (best[0] * shares).astype(dtype))


def tuning_rows(classes: int) -> int:
    return int(np.clip(_TUNING_CELLS // classes, _FEWEST_TUNING_ROWS, _MOST_TUNING_ROWS))


def class_counts(training: Training, column: int) -> sparse.csr_array:
    cells = training.levels(column), training.target.astype(np.int32)
    return sparse.csr_array(
        (training.weights, cells), (training.sizes[column] + 1, training.outputs)
    )


def _without_own_group(
    training: Training, column: int, counts: sparse.csr_array, rows: Integers
) -> Floats:
    """Return rows × classes: the counts in each row's category, less those of the row's group."""
    levels = training.levels(column)
    classes = training.target.astype(int)
    units = np.arange(len(levels)) if training.groups is None else training.groups
    keys = units.astype(np.int64) * counts.shape[0] + levels
    wanted, places = np.unique(keys[rows], return_inverse=True)
    alike = rows if training.groups is None else np.flatnonzero(np.isin(keys, wanted))
    cells = np.searchsorted(wanted, keys[alike]), classes[alike]
    own = sparse.csr_array((training.weights[alike], cells), (len(wanted), counts.shape[1]))
    return np.asarray(np.maximum((counts[levels[rows]] - own[places]).toarray(), 0))


def _prior_rows(alike: Floats, total: Floats, share: Floats, weights: Floats) -> float:
    """Return the α at which (n + α p) / (total + α) best predicts each row's own class."""

    def loss(log_rows: float) -> float:
        prior = np.exp(log_rows)
        return float(-weights @ np.log((alike + prior * share) / (total + prior)))

    return float(
        np.exp(
            minimize_scalar(loss, bounds=(0, _LARGEST_LOG_PRIOR_ROWS), options={"xatol": 0.01}).x
        )
    )
