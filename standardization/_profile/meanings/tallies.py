"""Events and sizes that can be added up, and compared with allowance for their rounding."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from standardization._profile.guards import ROUNDING
from standardization._types import Floats, Integers

# Publishers round counts to multiples of this, to protect patients.
_USUAL_MULTIPLE = 5
# Counts are taken to be so rounded if at least this many, and all, are such multiples. By chance
# that happens less than one time in 100,000.
_FEWEST_MULTIPLES = 8
# Decimals beyond this many are taken as exact.
_MOST_DECIMALS = 4
# A sum of n rounding errors has a standard deviation of √(n / 12) steps, of which four are allowed.
_STEPS = 4 / np.sqrt(12)
# But figures that differ by more than this fraction never agree. The value is a judgement.
_MOST_APART = 0.05


@dataclass(frozen=True)
class Tallies:
    """Each row of `values` holds events, a size, and the number of a table's rows behind them.

    `steps` holds the steps to which the table's events and sizes were rounded, or 0 if exact.
    """

    values: Floats
    steps: Floats

    @classmethod
    def of(cls, events: Floats, sizes: Floats, *, are_patients: bool) -> Self:
        """A size is a number of patients, or else a time at risk or an expected count."""
        steps = [_step_of_counts(events), (_step_of_counts if are_patients else _last_place)(sizes)]
        return cls(np.column_stack([events, sizes, np.ones(len(events))]), np.array(steps))

    @property
    def events(self) -> Floats:
        return self.values[:, 0]

    @property
    def sizes(self) -> Floats:
        return self.values[:, 1]

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, values=self.values[rows])

    def __sub__(self, other: Self) -> Self:
        return replace(self, values=self.values - other.values)

    def summed(self, codes: Integers) -> Self:
        sums = [np.bincount(codes, column) for column in self.values.T]
        return replace(self, values=np.column_stack(sums))

    def total(self) -> Self:
        return replace(self, values=self.values.sum(axis=0, keepdims=True))

    def accumulated(self) -> Self:
        return replace(self, values=self.values.cumsum(axis=0))

    def agrees_with(self, other: Self) -> Any:
        """Mark the rows whose events and sizes both equal the other's, but for rounding."""
        own = self.values[:, :2]
        rows = np.abs(self.values[:, 2:] + other.values[:, 2:])
        slack = np.minimum(
            self.steps * np.minimum(_STEPS * np.sqrt(rows), rows / 2), _MOST_APART * own
        )
        return np.all(np.abs(own - other.values[:, :2]) <= slack + ROUNDING * own, axis=1)


def _step_of_counts(counts: Floats) -> float:
    is_rounded = np.count_nonzero(counts) >= _FEWEST_MULTIPLES and not np.any(
        counts % _USUAL_MULTIPLE
    )
    return _USUAL_MULTIPLE if is_rounded else 0


def _last_place(amounts: Floats) -> float:
    places = (
        n for n in range(_MOST_DECIMALS) if np.allclose(amounts, amounts.round(n), ROUNDING, 0)
    )
    return float(_step_of_counts(amounts) or 0.1 ** next(places, _MOST_DECIMALS))
