"""A sparse basis B(W), and the unpenalized regression of residuals on it, out of fold."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from tmle._balancing.threads import in_threads
from tmle._types import Floats, Integers

# p columns of B multiply the variance by about n / (n − p), so levels add a third at most.
ROWS_PER_LEVEL = 4
# A row has many codes, so each costs as much variance as a level, and removes less bias. On real
# diagnoses the mean z is 0.33 with none, 0.14 at 60 (errors 1% larger), and 0.03 at 10 (7%).
ROWS_PER_CODE = 50
RIDGE = 0.02  # of one row's information: it only decides between columns that are collinear
_DENSE = 0.03  # of its cells; a system this full is worth factorizing once
RARE = 0  # the code of the levels that are too rare to have columns of their own


def indicators(codes: Integers) -> sparse.csr_array:
    """A column for each level."""
    return _columns(codes[:, None], np.ones((len(codes), 1), np.int8))


def _columns(places: Integers, values: Floats) -> sparse.csr_array:
    """Each row has `values` in the columns `places`, and zeros elsewhere."""
    starts = np.arange(len(places) + 1, dtype=np.int32) * places.shape[1]
    return sparse.csr_array((values.ravel(), places.astype(np.int32).ravel(), starts))


def linear_spline(score: Floats, pieces: int) -> sparse.csr_array:
    """Hat functions, their knots half-way between equal counts and equal steps of the score."""
    low, high = np.quantile(score, [0.005, 0.995])
    distinct, codes, counts = np.unique(score, return_inverse=True, return_counts=True)
    rank = (np.cumsum(counts) - counts / 2) / len(score)
    step = np.clip(distinct - low, 0, high - low) / (high - low) if high > low else rank
    position = (pieces * (rank + step) / 2)[codes]
    left, fraction = position.astype(np.int32), (position % 1).astype(np.float32)
    return _columns(np.column_stack([left, left + 1]), np.column_stack([1 - fraction, fraction]))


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


def common_codes(sets: sparse.csr_array, used: Integers) -> sparse.csr_array:
    """Keep the columns of the commonest codes and prefixes."""
    counts = sets[used].sum(axis=0)
    largest_left_out = np.append(np.sort(counts)[::-1], 0)[
        min(len(used) // ROWS_PER_CODE, len(counts))
    ]
    return sets[:, counts > max(largest_left_out, ROWS_PER_LEVEL)]


def regress_out_of_fold(
    applied: Sequence[sparse.csr_array],
    held: Sequence[sparse.csr_array],
    residuals: Floats,
    information: Floats,
    folds: Integers,
    n_jobs: int | None = None,
) -> Floats:
    """Return B β for each row, where (Σ information B B′) β = Σ residual B over the other folds.

    The `held` terms are the treatments. They are fitted, so that their effects are not taken for
    confounding, but left out of B β, as targeting deals with them. One fold fits on every row.
    """
    terms = [*applied, *held]
    widths = [term.shape[1] for term in terms]
    is_applied = np.arange(sum(widths)) < sum(widths[: len(applied)])

    def basis(rows: Integers) -> sparse.csr_array:
        return sparse.hstack([term[rows] for term in terms], format="csr", dtype=float)

    def sums(rows: Integers) -> tuple[sparse.csr_array, Floats, Floats]:
        matrix = basis(rows)
        gram = matrix.T @ matrix.multiply(information[rows, None])
        return gram, residuals[rows] @ matrix, information[rows] @ matrix

    members = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
    grams, moments, masses = zip(*in_threads(sums, members, n_jobs), strict=True)
    totals = np.sum(masses, axis=0)
    ridge = RIDGE * information[information > 0].mean() * sparse.eye_array(sum(widths))
    gram, moment = sum(grams) + ridge, np.sum(moments, axis=0)
    rough_inverse = _rough_inverse(gram)

    def out_of(fold: int) -> Floats:
        leaves_out = len(members) > 1
        system = (gram - leaves_out * grams[fold]).tocsr()
        right = moment - leaves_out * moments[fold]
        slopes = cg(system, right, rtol=1e-8, M=rough_inverse(system))[0] * is_applied
        # With treatments held, the mean of B β is arbitrary, and must not differ by fold.
        mean = totals @ slopes / information.sum() if held else 0
        return np.asarray(basis(members[fold]) @ slopes - mean)

    shifts = np.empty(len(folds))
    shifts[np.concatenate(members)] = np.concatenate(
        in_threads(out_of, range(len(members)), n_jobs)
    )
    return shifts


def _rough_inverse(gram: sparse.csr_array) -> Callable[[sparse.csr_array], Any]:
    """Return what preconditions a fold's system: its diagonal, or else the factors for all rows."""
    if gram.nnz <= _DENSE * gram.shape[0] ** 2:
        return lambda system: sparse.diags_array(1 / system.diagonal())
    factors = cho_factor(gram.toarray(order="F"), overwrite_a=True)
    inverse = LinearOperator(gram.shape, lambda v: cho_solve(factors, v, check_finite=False))
    return lambda system: inverse
