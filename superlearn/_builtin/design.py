"""Preprocessing learned inside a fold: impute with an indicator, expand categories, scale."""

from collections.abc import Callable, Sequence

import numpy as np

from superlearn._builtin.base import Training, chunks
from superlearn._guards import TINY
from superlearn._types import Floats

Basis = Callable[[Floats], Floats]
_MOST_DOUBLE_CELLS = 1_000_000  # a larger matrix is single precision, for twice the speed


class Design:
    """Turns codes into a complete, standardized matrix, leaving out the columns `without`.

    Its columns are the numbers that vary, an indicator for each of those with missing values, and
    one for every category but the commonest. `is_indicator` marks those that were 0 or 1, for which
    `centre` is the share of ones.
    """

    def __init__(self, training: Training, without: Sequence[int] = ()) -> None:
        numbers = np.flatnonzero(training.sizes == 0)
        mean, variance, missing = (moment[numbers] for moment in training.shared(_moments))
        varies = variance > 0
        has_gaps = (missing > 0) & (missing < 1)
        self.numeric = numbers[varies]
        self.gappy = numbers[has_gaps]
        self.marks_present = missing[has_gaps] > 0.5  # an indicator marks the rarer state
        shares = [np.minimum(missing, 1 - missing)[has_gaps]]
        self.indicators = {}
        for column in np.setdiff1d(np.flatnonzero(training.sizes), without):
            totals = np.bincount(training.levels(column), training.weights)
            kept = np.argsort(-totals, kind="stable")[1 : np.count_nonzero(totals)]
            self.indicators[column] = kept, training.sizes[column]
            shares.append(totals[kept] / totals.sum())
        share = np.concatenate(shares)
        self.centre = np.append(mean[varies], share)
        self.scale = np.sqrt(np.append(variance[varies], share * (1 - share)))
        self.is_indicator = np.append(training.flags[self.numeric], np.ones(len(share), bool))

    def __call__(self, codes: Floats) -> Floats:
        parts = [codes.take(self.numeric, axis=1)]
        if len(self.gappy):
            parts.append(np.isnan(codes[:, self.gappy]) != self.marks_present)
        for column, (kept, size) in self.indicators.items():
            parts.append(np.nan_to_num(codes[:, [column]], nan=size) == kept)
        matrix = np.hstack(parts, dtype=codes.dtype) if len(parts) > 1 else parts[0]
        matrix -= self.centre.astype(codes.dtype)
        matrix /= self.scale.astype(codes.dtype)
        matrix[np.isnan(matrix)] = 0
        return matrix


def narrow_design(training: Training) -> Design:
    """The design of every column but the wide ones."""
    return Design(training, training.wide)


def model_matrix(training: Training, basis: Basis, cells_a_row: int = 0) -> Floats:
    """Return a column of ones and the basis. The work on a row sets the precision."""
    rows = len(training.rows)
    width = 1 + basis(training.codes(slice(1))).shape[1]
    is_large = rows * max(width, cells_a_row) > _MOST_DOUBLE_CELLS
    matrix = np.empty((rows, width), dtype=np.float32 if is_large else np.float64)
    matrix[:, 0] = 1
    for part in chunks(rows):
        matrix[part, 1:] = basis(training.codes(part))
    return np.asarray(matrix)


def gram(matrix: Floats, weights: Floats) -> Floats:
    """Return XᵀWX. Chunks are summed in double precision, so rounding does not build up."""
    total = np.zeros((matrix.shape[1],) * 2)
    roots = np.sqrt(weights).astype(matrix.dtype)
    for part in chunks(len(matrix)):
        rooted = matrix[part] * roots[part, None]
        total += rooted.T @ rooted
    return total


def _moments(training: Training) -> tuple[Floats, Floats, Floats]:
    """Return each column's mean and variance where it is present, and the share that is missing."""
    # Deviations from a typical value keep the digits that a large mean would take.
    first = np.sort(training.codes(slice(101)), axis=0)
    middle = np.count_nonzero(~np.isnan(first), axis=0) // 2
    typical = np.nan_to_num(first[middle, np.arange(first.shape[1])])
    present, absent, sums, squares = np.zeros((4, len(typical)))
    for part in chunks(len(training.rows)):
        deviations = training.codes(part) - typical
        weights = training.weights[part].astype(deviations.dtype)
        if (gaps := np.isnan(deviations)).any():
            deviations[gaps] = 0
            present = present + weights @ ~gaps
            absent = absent + weights @ gaps
        else:
            present += weights.sum()
        sums += weights @ deviations
        squares += weights @ deviations**2
    shift, square = np.array([sums, squares]) / np.maximum(present, TINY)
    variance = square - shift**2
    variance[variance < 1_000 * np.finfo(first.dtype).eps * square] = 0  # no more than rounding
    return typical + shift, variance, absent / (present + absent)
