"""Preprocessing learned inside a fold: impute with an indicator, expand categories, scale."""

from collections.abc import Callable, Sequence

import numpy as np

from superlearn._builtin.base import Training, chunks
from superlearn._guards import TINY
from superlearn._types import Floats

Basis = Callable[[Floats], Floats]
# A model matrix with more cells than this is single precision, for twice the speed. Smaller ones
# are quick anyway. The cut-off is a judgement.
_MOST_DOUBLE_CELLS = 1_000_000
# A column counts as constant if its variance, relative to its mean squared deviation, is below this
# many times the machine precision. The margin allows for rounding that builds up in sums.
_ROUNDING_MARGIN = 1_000


class Design:
    """Turns the coded table into a standardized matrix, with missing numbers set to their mean.

    The matrix has three kinds of column, in this order: each numeric column that varies, a
    missingness indicator for each numeric column that is partly missing, and an indicator for every
    category except a column's commonest. The categorical columns in `without` are left out.
    `is_indicator` marks the columns that were 0 or 1 before scaling. For those, `centre` is the
    share of ones.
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
    """Return the model matrix: a column of ones, followed by the basis.

    It is single precision if the fit is large. The size is rows × columns, or rows × `cells_a_row`
    if the caller will work on more numbers than that for each row.
    """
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
    # Sum deviations from a typical value, so that a large mean does not cause a loss of precision.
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
    variance[variance < _ROUNDING_MARGIN * np.finfo(first.dtype).eps * square] = 0
    return typical + shift, variance, absent / (present + absent)
