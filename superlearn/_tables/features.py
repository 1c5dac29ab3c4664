"""A table of features, both as the user gave it and as one matrix of numbers.

The matrix does not depend on the target: categories are numbered, and missing values stay NaN. It
is therefore made once for all folds, and each learner imputes and scales inside its own fold. The
columns are sorted by the pattern of their values, and categories are numbered in order of first
appearance. As a result, neither the order of the user's columns nor the spelling of a label changes
a fit.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import rankdata

from superlearn._shipping import destination
from superlearn._tables import code_sets
from superlearn._tables.columns import Reading, as_frame, as_objects, factorize, read_column
from superlearn._types import Floats, Integers

# A matrix with more cells than this (40 MB) is single precision, for half the time and memory.
_MOST_DOUBLE_CELLS = 5_000_000
# About this many evenly spaced rows determine a column's origin and its position in the matrix. A
# small sample is enough, since any typical origin and any reproducible order will do.
_GLANCE = 500
# Columns are written this many at a time. Written singly, each would touch every cache line.
_COLUMNS_AT_ONCE = 16
_LARGE_MATRICES: WeakValueDictionary[tuple[int, ...], Floats] = WeakValueDictionary()


@dataclass(frozen=True)
class Coding:
    """How one column is coded: by its place among `categories`, or as (number − origin) / step.

    A flag is a numeric column with two values, of which the rarer is coded 1. A set of codes is
    coded by its size. It also has sparse indicators for the codes and prefixes in `vocabulary`.
    """

    categories: pd.Index | None = None
    origin: float = 0.0
    step: float = 1.0
    is_flag: bool = False
    day_first: bool | None = None
    vocabulary: tuple[pd.Index, ...] = ()

    @classmethod
    def of(cls, reading: Reading) -> "Coding":
        if reading.kind == "codes":
            lists = (find(reading.values)[1] for find in (code_sets.indicators, code_sets.prefixes))
            return cls(vocabulary=tuple(lists))
        if reading.kind == "category":
            return cls(as_objects(list(reading.values.dropna().unique())))
        numbers = _finite(reading)
        numbers = numbers[~np.isnan(numbers)]
        if not len(numbers):
            return cls()
        low, high = numbers.min(), numbers.max()
        lows, highs = np.count_nonzero(numbers == low), np.count_nonzero(numbers == high)
        if lows + highs == len(numbers):
            common, rare = (low, high) if lows >= highs else (high, low)
            return cls(None, common, rare - common, True, reading.day_first)
        # Subtract a typical value, because trees use single precision, which would lose small
        # differences between large numbers.
        return cls(origin=float(np.median(_glance(numbers))), day_first=reading.day_first)

    @property
    def kind(self) -> str:
        return "codes" if self.vocabulary else "number" if self.categories is None else "category"

    @property
    def labels(self) -> list[Any]:
        if self.vocabulary:
            return self.vocabulary[0].tolist()
        return [] if self.categories is None else self.categories.tolist()

    def indicators(self, column: pd.Series) -> list[sparse.csr_array]:
        """Return indicators of codes and of prefixes. An unseen code counts only by its prefix."""
        sets = self._sets(column)
        codes, prefixes = self.vocabulary
        return [code_sets.indicators(sets, codes)[0], code_sets.prefixes(sets, prefixes)[0]]

    def _sets(self, column: pd.Series) -> pd.Series:
        reading = read_column(column)
        if reading.kind != "codes" and column.notna().any():
            raise ValueError(
                f"Column {column.name!r} held lists of codes in fit but does not now. "
                "Give each row a list."
            )
        return reading.values if reading.kind == "codes" else code_sets.as_sets(column)

    def encode(self, column: pd.Series) -> Floats:
        if self.vocabulary:
            sets = self._sets(column)
            return Reading(sets).numbers() if sets.notna().any() else np.full(len(sets), np.nan)
        if self.categories is not None:
            positions, labels = factorize(column)
            known = np.append(_places(self.categories, labels), -1)[positions]
            return np.where(known < 0, np.nan, known)  # a new category counts as missing
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        reading = read_column(column, day_first=self.day_first)
        if reading.kind in ("category", "codes"):
            try:  # a few rows of text can look like codes or blanks
                reading = Reading(column.astype(object).fillna(np.nan).astype(float))
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"Column {column.name!r} held numbers or dates in fit but does not now "
                    f"({reading.doubt or error}). Convert it."
                ) from error
        return (_finite(reading) - self.origin) / self.step


@dataclass(frozen=True)
class Schema:
    """The columns seen in training: `names` in the user's order, `columns` in the matrix's."""

    names: list[Hashable]
    columns: dict[Hashable, Coding]
    dtype: type[np.floating]

    @property
    def sizes(self) -> Integers:
        """The number of categories in each column of the matrix; 0 for a column of numbers."""
        lists = (column.categories for column in self.columns.values())
        return np.array([0 if found is None else len(found) for found in lists], dtype=int)

    @property
    def set_widths(self) -> tuple[int, ...]:
        """The numbers of codes and of prefixes in each column of sets, if there are any."""
        widths = [len(found) for column in self.columns.values() for found in column.vocabulary]
        return tuple(widths) if any(widths) else ()

    def position(self, name: Hashable) -> int:
        return list(self.columns).index(name)

    def examples(self) -> pd.DataFrame:
        """Return three made-up rows to test a model on. The last is missing in every column."""
        columns: dict[Hashable, Any] = {}
        for name, coding in self.columns.items():
            if coding.kind == "codes":
                columns[name] = [[], list(coding.vocabulary[0][-1:]), None]
            elif coding.categories is not None:
                ends = coding.categories[[0, -1]] if len(coding.categories) else [None, None]
                columns[name] = pd.Series([*ends, None], dtype=object)
            else:
                columns[name] = [coding.origin, coding.origin + coding.step, np.nan]
        return pd.DataFrame(columns)[self.names]

    def picked(self, table: Any) -> pd.DataFrame:
        frame = as_frame(table)
        absent = [name for name in self.names if name not in frame.columns]
        if absent:
            raise ValueError(f"Columns {absent} were seen in fit but are absent now. Add them.")
        return frame[self.names]

    def encode(self, table: Any) -> "Features":
        frame = self.picked(table)
        codes = np.empty(frame.shape, dtype=self.dtype)
        columns = list(self.columns.items())
        for first in range(0, len(columns), _COLUMNS_AT_ONCE):
            some = columns[first : first + _COLUMNS_AT_ONCE]
            coded = np.empty((len(some), len(frame)), dtype=self.dtype)
            for position, (name, column) in enumerate(some):
                coded[position] = column.encode(frame[name])
            codes[:, first : first + len(some)] = coded.T
        blocks = [
            block for name, c in columns if c.vocabulary for block in c.indicators(frame[name])
        ]
        sets = sparse.hstack(blocks, format="csr") if self.set_widths else None
        return Features(table if isinstance(table, np.ndarray) else frame, codes, self, sets)


@dataclass(frozen=True)
class Features:
    """The features in the forms that the learners need.

    `given` is the user's table, which goes to the user's estimators. `codes` is the numeric matrix
    of rows × columns, which goes to the named learners. `sets` holds the sparse indicators for any
    columns that are sets of codes, such as diagnoses.
    """

    given: Any
    codes: Floats
    schema: Schema
    sets: Any

    def __getstate__(self) -> dict[str, Any]:
        is_spared = destination.get() == "caller"  # The matrix is large, and seldom needed again.
        return {name: x for name, x in vars(self).items() if not (is_spared and name == "codes")}

    if not TYPE_CHECKING:  # which would otherwise accept any misspelt attribute

        def __getattr__(self, name: str) -> Any:
            if name != "codes":
                raise AttributeError(name)
            return vars(self).setdefault(name, self.schema.encode(self.given).codes)

    def given_rows(self, rows: Integers) -> Any:
        return self.given[rows] if isinstance(self.given, np.ndarray) else self.given.iloc[rows]

    def assign(self, rows: Integers, name: Hashable, value: Any, code: float) -> "Features":
        """Return these rows with one column set to a single value, whose code is given."""
        frame = as_frame(self.given_rows(rows)).copy(deep=False)
        frame[name] = pd.Series([value], dtype=frame[name].dtype).array.repeat(len(rows))
        codes = self.codes[rows]
        codes[:, self.schema.position(name)] = code
        return Features(frame, codes, self.schema, None if self.sets is None else self.sets[rows])


def read_table(table: Any, varying: Hashable | None) -> tuple[Features, dict[Hashable, Reading]]:
    """Infer each column's type, and code it."""
    frame = as_frame(table)
    schema, readings = read_schema(frame, varying)
    features = schema.encode(table if isinstance(table, np.ndarray) else frame)
    if schema.dtype is np.float32:
        features = replace(features, codes=_one_copy(features.codes))
    return features, readings


def read_schema(
    frame: pd.DataFrame, varying: Hashable | None
) -> tuple[Schema, dict[Hashable, Reading]]:
    """Infer each column's type and coding. Text in the `varying` column is always categories."""
    if frame.columns.has_duplicates:
        repeated = list(frame.columns[frame.columns.duplicated()])
        raise ValueError(f"Columns {repeated} appear more than once. Rename or drop them.")
    is_single = frame.size > _MOST_DOUBLE_CELLS
    readings = {name: read_column(column) for name, column in frame.items()}
    if varying is not None and readings[varying].note:
        readings[varying] = Reading(frame[varying].astype("category"))
    columns = {name: Coding.of(reading) for name, reading in readings.items()}
    if varying is not None and readings[varying].kind == "category":  # keep unused levels
        values = readings[varying].values
        labels = dict.fromkeys([*values.dropna().unique(), *values.cat.categories])
        columns[varying] = Coding(as_objects(list(labels)))

    def place(name: Hashable) -> tuple[list[float], str]:
        # Columns are sorted by the ranks of their values, since an array's columns have no names.
        codes = columns[name].encode(readings[name].values.iloc[_glance(np.arange(len(frame)))])
        return rankdata(np.nan_to_num(codes, nan=np.inf)).tolist(), str(name)

    ordered = {name: columns[name] for name in sorted(columns, key=place)}
    return Schema(list(frame.columns), ordered, np.float32 if is_single else np.float64), readings


def _places(categories: pd.Index, labels: pd.Index) -> Integers:
    """Return each label's position among the categories, or −1 if it is not among them.

    A label with no exact match is matched by its text, so that "7" from a file matches 7.
    """
    places = categories.get_indexer(labels)
    if places.min(initial=0) < 0:
        by_text = {_as_text(category): place for place, category in enumerate(categories)}
        places[places < 0] = [by_text.get(_as_text(label), -1) for label in labels[places < 0]]
    return places


def _as_text(label: Hashable) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _one_copy(codes: Floats) -> Floats:
    """Return an identical matrix that is already in memory, if there is one, and else `codes`.

    Two models of one large table then share its matrix, both in memory and when sent to workers.
    """
    known = _LARGE_MATRICES.get(codes.shape)
    if known is not None and np.array_equal(known.view(np.uint32), codes.view(np.uint32)):
        return known
    _LARGE_MATRICES[codes.shape] = codes
    return codes


def _glance(values: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    return values[:: max(len(values) // _GLANCE, 1)]


def _finite(reading: Reading) -> Floats:
    numbers = reading.numbers()
    if infinite := np.count_nonzero(np.isinf(numbers)):
        raise ValueError(
            f"Column {reading.values.name!r} has {infinite} infinite values. "
            "Replace them with NaN or with finite numbers."
        )
    return numbers
