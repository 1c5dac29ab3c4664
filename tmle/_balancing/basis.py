"""A sparse basis B(W), and the unpenalized regression of residuals on it, out of fold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from tmle._balancing.threads import in_threads
from tmle._types import Floats, Integers

# p columns of B multiply the variance by about n / (n − p), so levels add a third at most.
ROWS_PER_LEVEL = 4
RIDGE = 0.02  # of one row's information: it only settles columns that are collinear
RARE = 0  # the code of the levels that are too rare to have columns of their own


@dataclass(frozen=True)
class Term:
    """Some columns of B: each row has `values` in the columns `places`, and zeros elsewhere."""

    places: Integers
    values: Floats

    def matrix(self, rows: Integers, width: int) -> sparse.csr_array:
        places, values = self.places.take(rows, axis=0), self.values.take(rows, axis=0)
        starts = np.arange(len(rows) + 1) * places.shape[1]
        return sparse.csr_array((values.ravel(), places.ravel(), starts), (len(rows), width))


def indicators(codes: Integers) -> Term:
    """A column for each level."""
    return Term(codes[:, None].astype(np.int32), np.ones((len(codes), 1), np.int8))


def single(values: Floats) -> Term:
    """One column."""
    return Term(np.zeros((len(values), 1), np.int32), values[:, None])


def linear_spline(score: Floats, pieces: int) -> Term:
    """Hat functions, their knots half-way between equal counts and equal steps of the score."""
    low, high = np.quantile(score, [0.005, 0.995])
    distinct, codes, counts = np.unique(score, return_inverse=True, return_counts=True)
    rank = (np.cumsum(counts) - counts / 2) / len(score)
    step = np.clip(distinct - low, 0, high - low) / (high - low) if high > low else rank
    position = (pieces * (rank + step) / 2)[codes]
    left, fraction = position.astype(np.int32), (position % 1).astype(np.float32)
    return Term(np.column_stack([left, left + 1]), np.column_stack([1 - fraction, fraction]))


def pool_rare_levels(
    columns: Sequence[Integers], used: Integers, units: Integers | None
) -> list[Integers]:
    """Number each column's levels from 1, and give `RARE` to those with too few rows.

    A level needs two of the `used` rows, or more where there would be too many levels in all.
    Rows of one cluster are left out together, and so count once.
    """
    counts = []
    for codes in columns:
        count = int(codes.max()) + 1
        seen = (
            codes[used] if units is None else np.unique(units[used] * count + codes[used]) % count
        )
        counts.append(np.bincount(seen, minlength=count))
    sizes = np.sort(np.concatenate([[0], *counts]))[::-1]
    largest_left_out = max(1, sizes[min(len(used) // ROWS_PER_LEVEL, len(sizes) - 1)])
    kept = [rows > largest_left_out for rows in counts]
    numbers = [np.where(is_kept, np.cumsum(is_kept), RARE) for is_kept in kept]
    return [number[codes] for number, codes in zip(numbers, columns, strict=True)]


def regress_out_of_fold(
    applied: Sequence[Term],
    held: Sequence[Term],
    residuals: Floats,
    information: Floats,
    folds: Integers,
    n_jobs: int | None = None,
) -> Floats:
    """Return B β for each row, where (Σ information B B′) β = Σ residual B over the other folds.

    The `held` terms are the treatments. They are fitted, so that their effects are not taken for
    case mix, but left out of B β, as targeting deals with them. One fold fits on every row.
    """
    terms = [*applied, *held]
    widths = [int(term.places.max()) + 1 for term in terms]
    is_applied = np.arange(sum(widths)) < sum(widths[: len(applied)])

    def basis(rows: Integers) -> sparse.csr_array:
        parts = [term.matrix(rows, width) for term, width in zip(terms, widths, strict=True)]
        return sparse.hstack(parts, format="csr", dtype=float)

    def sums(rows: Integers) -> tuple[sparse.csr_array, Floats, Floats]:
        matrix = basis(rows)
        gram = matrix.T @ matrix.multiply(information[rows, None])
        return gram, residuals[rows] @ matrix, information[rows] @ matrix

    members = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
    grams, moments, masses = zip(*in_threads(sums, members, n_jobs), strict=True)
    totals = np.sum(masses, axis=0)
    ridge = RIDGE * information[information > 0].mean() * sparse.eye_array(sum(widths))
    gram, moment = sum(grams) + ridge, np.sum(moments, axis=0)

    def out_of(fold: int) -> Floats:
        leaves_out = len(members) > 1
        system = (gram - leaves_out * grams[fold]).tocsr()
        scaling = sparse.diags_array(1 / system.diagonal())
        slopes = cg(system, moment - leaves_out * moments[fold], rtol=1e-10, M=scaling)[0]
        slopes *= is_applied
        # With treatments held, the mean of B β is arbitrary, and must not differ by fold.
        mean = totals @ slopes / information.sum() if held else 0
        return np.asarray(basis(members[fold]) @ slopes - mean)

    shifts = np.empty(len(folds))
    shifts[np.concatenate(members)] = np.concatenate(
        in_threads(out_of, range(len(members)), n_jobs)
    )
    return shifts
