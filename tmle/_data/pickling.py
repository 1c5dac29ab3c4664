"""What a pickle holds: only the columns that were named or read.

A fit keeps the whole table in memory. But a pickle is stored and passed on, and the table's other
columns may identify people. Copies, and the pickles that go to and from workers, stay whole.
"""

import copy
from collections.abc import Callable, Hashable
from typing import Any, Self

import pandas as pd

FROM_A_PICKLE = "from a pickle"  # a key of DataFrame.attrs, so that an error can give the cause


class CopiedWhole:
    """For a class whose `__getstate__` leaves things out, which `copy` would otherwise use."""

    def __copy__(self) -> Self:
        new = object.__new__(type(self))
        vars(new).update(vars(self))
        return new

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = new = object.__new__(type(self))
        vars(new).update(copy.deepcopy(vars(self), memo))
        return new


def without(data: pd.DataFrame, columns: list[Hashable]) -> pd.DataFrame:
    if not columns:
        return data
    kept = data.loc[:, ~data.columns.isin(columns)]
    kept.attrs = data.attrs | {FROM_A_PICKLE: True}
    return kept


def spare(columns: list[Hashable], works_without: Callable[[list[Hashable]], bool]) -> list[Any]:
    """Return the columns that can all be left out together. They are found by halving."""
    found: list[Hashable] = []
    untried = [columns] if columns else []
    while untried:
        group = untried.pop()
        if works_without(found + group):
            found += group
        elif half := len(group) // 2:
            untried += [group[:half], group[half:]]
    return found
