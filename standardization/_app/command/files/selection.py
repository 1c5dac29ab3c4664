"""Which rows are read (--where), and which values count as missing (--na-values)."""

import math
import operator
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.command.files.columns import Column, listed
from standardization._app.command.files.layout import Cells
from standardization._app.command.files.request import Condition, Request, attempt_all, split
from standardization._app.command.files.spelling import tidy, typed_number

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def select_rows(cells: Cells, request: Request) -> Cells:
    """Keep the rows that meet every condition. Of a column's `=` conditions, any one will do."""
    if not request.where:
        return cells
    kept = np.ones(len(cells.rows), dtype=bool)
    choices: dict[int, Any] = defaultdict(bool)

    def apply(condition: Condition) -> None:
        column = Column(cells, condition.column, replace(request, notes=[]))
        if condition.sign == "=":
            choices[cells.positions[column.name]] |= _equal(column, condition)
        elif condition.sign == "!=":
            kept[_equal(column, condition)] = False
        else:
            MissingValues(cells, column.request).blank(column, is_amount=True)
            kept[~_ordered(column, condition)] = False

    attempt_all(partial(apply, condition) for condition in request.conditions)
    for chosen in choices.values():
        kept &= chosen
    said = " and ".join(request.where)
    if not kept.any():
        raise ValueError(f"No row has {said}. Check --where.")
    counts = request.counted(f"{kept.sum():,} of {len(kept):,}", "only the")
    request.notes.append(f"Kept {counts} rows where {said}")
    return replace(
        cells, rows=cells.rows[kept], load=lambda i: cells.load(i)[kept].reset_index(drop=True)
    )


def _equal(column: Column, condition: Condition) -> Any:
    rows = column.matching(condition.value)
    if rows.any() or not condition.value:
        return rows
    for value in split(condition.value):
        found = column.matching(value)
        if not found.any():
            known = listed(sorted(tidy(v) for v in column.values[:1000]), 10)
            fault = f"--where: {column.name!r} is never {value!r}."
            fault += column.request.counted(f" It has {known}.")
            if condition.sign == "=" and "," not in condition.value:
                raise ValueError(fault)
            warnings.warn(fault, stacklevel=2)
        rows = rows | found
    return rows


def _ordered(column: Column, condition: Condition) -> Any:
    """Compare numbers, or times with a date written year first. A missing value never passes."""
    compare = _ORDERS[condition.sign]
    number = typed_number(condition.value)
    times = column.times()
    if times is None and not math.isnan(number):
        return compare(column.numbers(), number)
    if times is None or times.dtype.kind != "M":
        raise ValueError(f"--where {''.join(condition)}: compare numbers, or dates with a date.")
    if not condition.value[:4].isdecimal():
        raise ValueError(f"--where {''.join(condition)}: write the date as 2024-01-31.")
    # A day lasts until midnight, so that <=2024-12-31 keeps the stays of that evening.
    period = pd.Period(condition.value)
    limit = period.end_time if condition.sign in ("<=", ">") else period.start_time
    return compare(times.dt.tz_localize(None), limit).to_numpy()


class MissingValues:
    """The --na-values.

    A value that names no column applies to every column. But if it is a number, it applies only to
    the outcome and the covariates, and not to identifiers, codes or weights.
    """

    def __init__(self, cells: Cells, request: Request) -> None:
        self._cells = cells
        self._request = request
        self._found: dict[str, list[str]] = {text: [] for text in request.na_values}

    def blank(self, column: Column, *, is_amount: bool) -> None:
        positions = self._cells.positions
        for text, found in self._found.items():
            names, _, values = text.rpartition("=")
            targets = [names] if names in positions else split(names)
            if column.holds_lists or (
                names and positions[column.name] not in map(positions.get, targets)
            ):
                continue
            # With a decimal comma, 99,9 is one value.
            is_one = self._request.decimal == "," or column.matching(values).any()
            for value in [values] if is_one else split(values):
                is_spared = not (names or is_amount or math.isnan(typed_number(value)))
                if not is_spared and (rows := column.matching(value)).any():
                    column.blank(rows)
                    count = self._request.counted(f", in {rows.sum():,} of the rows")
                    column.note(f"{value!r} is declared missing{count}")
                    found.append(column.name)

    def warn(self) -> None:
        for text, found in self._found.items():
            names = list(dict.fromkeys(found))
            if not names:
                self._request.notes.append(f"--na-values {text} matches no cell")
            elif len(names) > 1 and not math.isnan(typed_number(text)):
                warnings.warn(
                    f"--na-values {text} applies to {listed(names)}. If it is a true value in some "
                    f"of them, name the column: --na-values {names[0]}={text}.",
                    stacklevel=2,
                )
