"""A profile's pickle holds only the columns that were analysed. Others may identify patients."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from standardization._profile.inputs.columns import FROM_A_PICKLE
from standardization._profile.results.revising import analysed_columns
from superlearn import Workers


def unread_columns(given: Iterable[Hashable], arguments: dict[str, Any]) -> list[Hashable]:
    """Return those of the user's columns that no argument names, and no risk model needs."""
    of_model = getattr(arguments.get("expected"), "covariates", [])
    read = {*analysed_columns(arguments), arguments.get("record"), *of_model}
    return [name for name in given if name not in read]


class Picklable:
    """Leaves the `_unread` columns out of a pickle, but not out of a copy."""

    periods: Mapping[Hashable, Self]
    parts: Mapping[Hashable, Any]
    _unread: Iterable[Hashable] = ()

    def _leave_out_of_pickles(self, columns: Iterable[Hashable]) -> Self:
        self._unread = columns
        for part in (*self.periods.values(), *self.parts.values()):
            part._leave_out_of_pickles(columns)
        return self

    def __getstate__(self) -> dict[str, Any]:
        if Workers.destination():
            # The screen's rows are large, and a table needs only what it found.
            return {name: value for name, value in vars(self).items() if name != "_screening"}
        state: dict[str, Any] = vars(self) | {"_unread": ()}
        if not self._unread:
            return state
        if "data" in state:  # With groups, their rows are joined only when that is needed.
            state["data"] = self._trimmed(state["data"])
        if (specification := state.get("_specification")) is not None:
            state["_kind"] = kind = specification.kind.with_rows(state["data"])
            unimputed = self._trimmed(specification.unimputed)
            state["_specification"] = replace(specification, kind=kind, unimputed=unimputed)
        if (merged := state.get("_merged")) is not None:
            state["_merged"] = replace(merged, data=self._trimmed(merged.data))
        return state

    def __copy__(self) -> Self:
        new = object.__new__(type(self))
        vars(new).update(vars(self))
        return new

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = new = object.__new__(type(self))
        vars(new).update(copy.deepcopy(vars(self), memo))
        return new

    def _trimmed(self, data: pd.DataFrame) -> pd.DataFrame:
        kept = data.loc[:, ~data.columns.isin(self._unread)]
        kept.attrs = data.attrs | {FROM_A_PICKLE: True}
        return kept
