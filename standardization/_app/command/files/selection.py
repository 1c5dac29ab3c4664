"""Which rows are read (--where), and which values count as missing (--na-values)."""

import math
import operator
import re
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
# This finds a time of day, and then its offset from UTC.
_OFFSET = re.compile(
    r"(\d:\d\d(?:\.\d+)?(?: ?[AP]M)?) ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)\s*$", re.IGNORECASE
)
_WHOLE_PERIOD = re.compile(r"\d{4}(-\d\d(-\d\d)?|-?[Qq][1-4])?")  # a year, month, day or quarter


def select_rows(cells: Cells, request: Request) -> Cells:
    """Keep the rows that meet every condition. Of a column's `=` conditions, any one will do."""
    if not request.where:
        return cells
    kept = np.ones(len(cells.rows), dtype=bool)
    choices: dict[int, Any] = defaultdict(bool)

    def apply(condition: Condition) -> None:
        # Unless the condition has an offset of its own, it means the time that the file shows.
        may_name_time = condition.sign in _ORDERS or _names_periods(condition)
        is_local = may_name_time and not _OFFSET.search(condition.value)
        source = replace(cells, load=lambda i: _local(cells.load(i))) if is_local else cells
        column = Column(source, condition.column, replace(request, notes=[]))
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
    return cells.among(kept)


def _local(stored: pd.Series) -> Any:
    """Return the cells with each time as the local clock showed it, without its offset."""
    if isinstance(stored.dtype, pd.DatetimeTZDtype):
        return stored.dt.tz_localize(None)
    if stored.dtype.kind != "O" or isinstance(stored.get(stored.first_valid_index()), np.ndarray):
        return stored
    local = {cell: _without_offset(cell) for cell in stored.dropna().unique()}
    if all(cell == shown for cell, shown in local.items()):
        return stored
    return stored.astype(object).map(local)


def _without_offset(cell: Any) -> Any:
    if isinstance(cell, pd.Timestamp):  # a level of a Categorical
        return str(cell.tz_localize(None))
    return _OFFSET.sub(r"\1", cell) if isinstance(cell, str) else cell


def _names_periods(condition: Condition) -> bool:
    return all(map(_WHOLE_PERIOD.fullmatch, split(condition.value) or [""]))


def _matching(column: Column, value: str) -> Any:
    """Return the rows that hold a value. Among dates, a day, month or year holds all its times."""
    rows = column.matching(value)
    if not _WHOLE_PERIOD.fullmatch(value) or column.holds_numbers:
        return rows
    try:
        times = column.times()
        period = pd.Period(value)
    except ValueError:
        # Cells that cannot all be read as dates may still be labels, such as 2023-24.
        if rows.any() or not column.reading.is_ambiguous:
            return rows
        raise
    if times is None or times.dtype.kind != "M":
        return rows
    return rows | times.dt.tz_localize(None).between(period.start_time, period.end_time).to_numpy()


def _equal(column: Column, condition: Condition) -> Any:
    rows = _matching(column, condition.value)
    if rows.any() or not condition.value:
        return rows
    for value in split(condition.value):
        found = _matching(column, value)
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
    if _OFFSET.search(condition.value) and (times.dt.tz or _has_offsets(column)):
        times = times.dt.tz_convert(None) if times.dt.tz else times  # text is read into UTC
        return compare(times, pd.Timestamp(condition.value).tz_convert(None)).to_numpy()
    # A day lasts until midnight, so that <=2024-12-31 keeps the stays of that evening.
    period = pd.Period(condition.value)
    limit = period.end_time if condition.sign in ("<=", ">") else period.start_time
    return compare(times, limit).to_numpy()


def _has_offsets(column: Column) -> bool:
    return any(_OFFSET.search(str(value)) for value in column.values)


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

    def warn(self, *, is_part: bool = False) -> None:
        """A value that is not in one part of a folder may be in another."""
        for text, found in self._found.items():
            names = list(dict.fromkeys(found))
            if not (names or is_part):
                self._request.notes.append(f"--na-values {text} matches no cell")
            elif len(names) > 1 and not math.isnan(typed_number(text)):
                warnings.warn(
                    f"--na-values {text} applies to {listed(names)}. If it is a true value in some "
                    f"of them, name the column: --na-values {names[0]}={text}.",
                    stacklevel=2,
                )
