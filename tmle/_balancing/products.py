"""Taking the shrinkage out of a measurement's bends and interactions.

Trees draw a product of two or three covariates too flat, in the outcome and in the treatment alike,
and the two errors multiply into bias. A measurement tells enough to find such terms B(A, W) one by
one, and the residuals are then regressed on them with no penalty:

    Q̂*(a, W) = Q̂(a, W) + s [B(a, W) β + γ Q̂(a, W)]

γ drops as much of Q̂ as the terms make needless. Terms and slopes come from other rows than the one
that they correct, and s is the largest share, up to 1, that leaves the held-out risk no worse.
"""

from collections.abc import Sequence

import numpy as np

from tmle._balancing.predictors import Predictors, centre_and_scale
from tmle._balancing.residuals import Residuals
from tmle._balancing.scores import standardized
from tmle._balancing.term_search import RIDGE, evaluate, search_terms
from tmle._balancing.threads import in_threads
from tmle._types import Floats, Integers

TAIL = 0.005  # of a column's rows at each end, beyond which a hinge is held level
RAREST_LEVEL = 0.02  # of the rows; a rarer one has too few to show an interaction
MOST_ROWS, MOST_CELLS = 20_000, 1_000_000  # of one search, which then takes under a second
CHUNK = 50_000


def product_shifts(
    residuals: Residuals,
    by_arm: Floats,
    arms: Integers,
    columns: Floats,
    folds: Integers,
    n_jobs: int | None,
) -> Floats:
    """Return Q̂* − Q̂, as rows × two arms, given Q̂ in that shape and each row's own arm.

    Each fit leaves out two neighbouring folds, so a row gets the mean of two. A search is erratic,
    and that takes a tenth off its error.
    """
    weights, count = residuals.weights, folds.max() + 1
    seen, most_rows = residuals.target[weights > 0], min(MOST_ROWS, MOST_CELLS // len(columns))
    if not np.ptp(seen):
        return np.zeros(by_arm.shape)
    target = standardized(residuals.target, weights)
    centre, scale = centre_and_scale(residuals.fitted)
    fits = (by_arm - centre) / scale

    def predict_neighbours(fold: int) -> tuple[Integers, Floats]:
        is_out = (folds - fold) % count < 2
        sample = np.flatnonzero(~is_out & (weights > 0))[:most_rows]
        terms = search_terms(columns.take(sample, axis=1), target[sample], weights[sample])

        def basis(rows: Integers, at: Integers | int) -> Floats:
            altered = columns.take(rows, axis=1)
            altered[0] = at != arms[0]
            return np.vstack([evaluate(terms, altered), fits[rows, at]])

        slopes = _slopes(basis(sample, arms[sample]), residuals.errors[sample], weights[sample])
        rows = np.flatnonzero(is_out)
        chunks = np.array_split(rows, len(rows) // CHUNK + 1)
        return rows, np.hstack([[slopes @ basis(part, arm) for arm in (0, 1)] for part in chunks]).T

    shifts = np.zeros(by_arm.shape)
    for rows, found in in_threads(predict_neighbours, range(count), n_jobs):
        shifts[rows] += found / 2
    # A product can be wild where it had few rows, so no shift leads out of the outcome's range.
    shifts = np.clip(shifts, np.minimum(seen.min() - by_arm, 0), np.maximum(seen.max() - by_arm, 0))
    return harmless_share(residuals, shifts[np.arange(len(arms)), arms]) * shifts


def harmless_share(residuals: Residuals, change: Floats) -> float:
    """The risk is a parabola in the share, so at twice the best one it is back where it began."""
    weighted = residuals.weights * change
    best = weighted @ residuals.errors / (weighted @ change + 1e-300)
    return float(np.clip(2 * best, 0, 1))


def searched_columns(predictors: Predictors, others: Sequence[Integers], arms: Integers) -> Floats:
    """Return columns × rows: the arm, the numbers with flags for blanks, and the common levels.

    `others` are the other treatments. Neither labels nor units change what is found in these.
    """
    columns = []
    for numbers in predictors.numbers:
        centre, scale = centre_and_scale(numbers)
        values = np.round((numbers.astype(float) - centre) / scale * 2**12) / 2**12
        is_missing, values = np.isnan(values), np.nan_to_num(values)
        limits = np.quantile(values, [TAIL, 1 - TAIL], method="nearest")
        columns += [np.clip(values, *limits).astype(np.float32), is_missing]
    for codes in [*predictors.categories.values(), *others]:
        common = np.flatnonzero(np.bincount(codes) >= RAREST_LEVEL * len(codes))
        columns += [codes == level for level in common]
    varied = (column for column in columns if column.min() < column.max())
    return np.array([arms != arms[0], *varied], np.float32)


def _slopes(basis: Floats, errors: Floats, weights: Floats) -> Floats:
    gram = basis * weights @ basis.T
    gram += np.diag(RIDGE * np.diag(gram) + 1e-300)
    return np.asarray(np.linalg.solve(gram, basis @ (weights * errors)))
