"""A regression's covariates, coded for the correction in a way that also applies to new rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from superlearn import Encoder
from tmle._types import Floats, Integers

# At most one level gets a column for every this many rows. Fitting p columns to n rows multiplies
# the variance by about n / (n − p), so the levels add at most a third to it.
ROWS_PER_LEVEL = 4
# At most one code from the sets of codes gets a column for every this many rows. A code adds as
# much variance as a level does, but removes less bias, because a row has many codes. The value is a
# judgement between the two: by the same formula, the codes add about 2% to the variance.
ROWS_PER_CODE = 50
RARE = 0  # the rank of the levels that are too rare to have columns of their own


@dataclass(frozen=True)
class Predictors:
    """The coded covariates of some rows. `numbers` has the numeric columns, standardized.

    `levels` and `ranks` have a column for each categorical covariate. `levels` numbers all of its
    values. `ranks` numbers its common values from 1, the commonest first, and is `RARE` for the
    others. `sets` has indicators of the common codes, also with the commonest first.
    """

    numbers: Floats
    levels: Integers
    ranks: Integers
    sets: sparse.csr_array

    def take(self, rows: Any) -> "Predictors":
        return Predictors(self.numbers[rows], self.levels[rows], self.ranks[rows], self.sets[rows])


@dataclass(frozen=True)
class PredictorCoder:
    """Codes a table as `Predictors`.

    `ranks` has, for each categorical covariate, the rank of each level. `codes` has the positions
    of the common codes.
    """

    encoder: Encoder
    centres: Floats
    scales: Floats
    ranks: list[Integers]
    codes: Integers

    @classmethod
    def fit(
        cls, table: pd.DataFrame, used: Integers, units: Integers
    ) -> tuple["PredictorCoder", Predictors]:
        """Return the coder and the coded table. Only the `used` rows make a level common."""
        encoder = Encoder(table)
        matrix, sets = encoder.encode(table)
        moments = [centre_and_scale(matrix[:, j]) for j in np.flatnonzero(encoder.sizes == 0)]
        centres, scales = np.reshape(moments, (-1, 2)).T
        levels = _levels(matrix, encoder.sizes)[used].T
        ranks = rank_levels(list(levels), encoder.sizes[encoder.sizes > 0] + 1, units[used])
        counts = sets[used].sum(axis=0)
        commonest = np.argsort(-counts, kind="stable")[: len(used) // ROWS_PER_CODE]
        coder = cls(encoder, centres, scales, ranks, commonest[counts[commonest] > ROWS_PER_LEVEL])
        return coder, coder._coded(matrix, sets)

    def __call__(self, table: pd.DataFrame) -> Predictors:
        return self._coded(*self.encoder.encode(table))

    def _coded(self, matrix: Floats, sets: sparse.csr_array) -> Predictors:
        numbers = matrix[:, self.encoder.sizes == 0]
        numbers -= self.centres
        numbers /= self.scales
        levels = _levels(matrix, self.encoder.sizes)
        ranks = np.empty_like(levels)
        for place, by_level in enumerate(self.ranks):
            ranks[:, place] = by_level[levels[:, place]]
        return Predictors(
            numbers.astype(np.float32, copy=False), levels, ranks, sets[:, self.codes]
        )


def _levels(matrix: Floats, sizes: Integers) -> Integers:
    """Return the categorical columns, with missing and new values as one extra level."""
    codes = matrix[:, sizes > 0]
    return np.where(np.isnan(codes), sizes[sizes > 0], codes).astype(np.int32)


def rank_levels(columns: Sequence[Integers], sizes: Integers, units: Integers) -> list[Integers]:
    """Rank each column's levels by their numbers of rows, and give `RARE` to those with too few.

    A level needs two rows, or more where there would otherwise be too many levels in all. The rows
    of one cluster are held out together, so they count as one.
    """
    counts = [
        np.bincount(pd.unique(units * size + levels) % size, minlength=size)
        for levels, size in zip(columns, sizes, strict=True)
    ]
    falling = np.sort(np.concatenate([[0], *counts]))[::-1]
    too_few = max(1, falling[min(len(units) // ROWS_PER_LEVEL, len(falling) - 1)])
    places = [np.argsort(np.argsort(-rows, kind="stable")) for rows in counts]
    return [np.where(n > too_few, 1 + place, RARE) for n, place in zip(counts, places, strict=True)]


def indicators(codes: Integers, width: int) -> sparse.csr_array:
    """Return a column for each code."""
    starts = np.arange(len(codes) + 1, dtype=np.int32)  # short indices save a quarter of the memory
    entries = np.ones(len(codes)), codes.astype(np.int32), starts
    return sparse.csr_array(entries, shape=(len(codes), width))


def centre_and_scale(column: Floats) -> tuple[float, float]:
    """Return a column's mean and standard deviation, ignoring missing values.

    Columns are standardized because trees work in single precision, which would lose the
    differences between large numbers.
    """
    present = column[~np.isnan(column)].astype(float)
    return (present.mean(), present.std() or 1.0) if len(present) else (0.0, 1.0)


def rounded(standardized: Floats) -> Floats:
    """Round standardized values, so that a change of units cannot alter how trees break ties."""
    return np.asarray(np.round(standardized * 2**12) / 2**12)


def standardized(values: Floats, weights: Floats) -> Floats:
    values = values - np.average(values, weights=weights)
    return rounded(values / np.sqrt(np.average(values**2, weights=weights)))
