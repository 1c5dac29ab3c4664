"""A table of features, both as the user gave it and as one matrix of numbers.

The matrix loses nothing and estimates nothing: categories become codes and missing values stay
NaN. So it is made once, while imputing and scaling are left to each learner inside its fold.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from superlearn._types import Floats, Integers

_NUMBER_LIKE = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def as_frame(table: Any) -> pd.DataFrame:
    """Return a pandas, polars or pyarrow table, or a 2-D array, as a pandas DataFrame."""
    if type(table).__name__ == "LazyFrame":
        raise ValueError("The table is a polars LazyFrame. Call .collect() on it first.")
    if hasattr(table, "to_pandas"):
        try:
            table = table.to_pandas()
        except ImportError as error:
            raise ImportError("Polars tables are read through pyarrow: install pyarrow.") from error
    return table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)


@dataclass(frozen=True)
class Schema:
    """The columns seen in training: each name with its categories, or None for numbers."""

    categories: dict[Hashable, pd.Index | None]

    @classmethod
    def of(cls, table: Any) -> "Schema":
        frame = as_frame(table)
        if frame.columns.has_duplicates:
            repeated = list(frame.columns[frame.columns.duplicated()])
            raise ValueError(f"Columns {repeated} appear more than once. Rename or drop them.")
        return cls({name: _categories(column) for name, column in frame.items()})

    @property
    def sizes(self) -> Integers:
        """The number of categories in each column; 0 for a column of numbers."""
        return np.array([0 if c is None else len(c) for c in self.categories.values()], dtype=int)

    def encode(self, table: Any) -> "Features":
        frame = as_frame(table)
        absent = [name for name in self.categories if name not in frame.columns]
        if absent:
            raise ValueError(f"Columns {absent} were seen in fit but are absent now. Add them.")
        frame = frame[list(self.categories)]
        codes = np.empty(frame.shape)
        for position, (name, categories) in enumerate(self.categories.items()):
            column = frame[name]
            codes[:, position] = (
                _numbers(column) if categories is None else _codes(column, categories)
            )
        return Features(table if isinstance(table, np.ndarray) else frame, codes, self)


@dataclass(frozen=True)
class Features:
    """`given` goes to the user's estimators, `codes` (rows × columns) to the named learners."""

    given: Any
    codes: Floats
    schema: Schema

    def given_rows(self, rows: Integers) -> Any:
        return self.given[rows] if isinstance(self.given, np.ndarray) else self.given.iloc[rows]

    def assign(self, rows: Integers, name: Hashable, value: Any) -> "Features":
        """Return these rows with one column set to a single value."""
        frame = as_frame(self.given_rows(rows)).copy(deep=False)
        frame[name] = pd.Series([value], dtype=frame[name].dtype).array.repeat(len(rows))
        categories = self.schema.categories[name]
        codes = self.codes[rows]
        code: Any = value if categories is None else categories.get_loc(value)
        codes[:, list(frame).index(name)] = code
        return Features(frame, codes, self.schema)


def _categories(column: pd.Series) -> pd.Index | None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _as_objects(column.cat.categories) if len(column.cat.categories) else None
    if types.is_numeric_dtype(column) or column.dtype.kind in "mM" or column.isna().all():
        return None
    if types.infer_dtype(column) in _NUMBER_LIKE:
        return None
    return _as_objects(sorted(_factorize(column)[1], key=str))


def _as_objects(values: Any) -> pd.Index:
    index: pd.Index = pd.Index(values, dtype=object, tupleize_cols=False)
    return index


def _factorize(column: pd.Series) -> tuple[Integers, pd.Index]:
    try:
        positions, labels = column.factorize()
    except TypeError:  # unhashable cells, such as lists
        positions, labels = column.map(str, na_action="ignore").factorize()
    return positions, pd.Index(list(labels), dtype=object)


def _codes(column: pd.Series, categories: pd.Index) -> Floats:
    positions, labels = _factorize(column)
    known = np.append(categories.get_indexer(labels), -1)[positions]
    return np.where(known < 0, np.nan, known)  # a new category counts as missing


def _numbers(column: pd.Series) -> Floats:
    if column.dtype.kind in "mM":
        zero = pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else pd.Timedelta(0)
        column = (column - zero).dt.total_seconds()
    try:
        numbers: Floats = column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Column {column.name!r} held numbers in fit but does not now ({error}). Convert it."
        ) from error
    if infinite := int(np.isinf(numbers).sum()):
        raise ValueError(
            f"Column {column.name!r} has {infinite} infinite values. "
            "Replace them with NaN or with finite numbers."
        )
    return numbers
