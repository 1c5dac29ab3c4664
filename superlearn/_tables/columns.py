"""The one place where a column is inferred to hold numbers, times, categories or sets."""

import re
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from superlearn._tables import code_sets, dates, text
from superlearn._types import Floats, Integers

_NUMBER_LIKE = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_IDENTIFIER_NAME = re.compile(r"(?i:(^|[\W_])(id|key|mrn|ssn|no|nbr|number)$|^id[\W_])|[a-z]I[Dd]$")
# A column with fewer non-missing rows than this is never called an identifier, because in so few
# rows real measurements are often all different too. The value is a judgement.
_FEWEST_TO_IDENTIFY = 50
# Whole numbers with no ties are taken for an identifier if measurements would be expected to have
# more tied pairs than this. The chance of no tie would then be about e⁻²⁵ or less.
_EXPECTED_TIES = 25
# A column that holds dates except for up to this many distinct words is reported as probably meant
# to be dates. The value is a judgement: a column has only a few ways of saying "missing".
_MOST_STRAYS = 3


@dataclass(frozen=True)
class Reading:
    """How `read_column` interpreted a column.

    Attributes
    ----------
    values
        Numbers, datetime64, timedelta64 or a Categorical, with the column's index and name. Sets of
        codes are a Categorical of sorted tuples.
    note
        How text was converted, if it was read as something other than categories.
    doubt
        Why text that looks like numbers or dates stayed categories, and the remedy.
    is_ambiguous
        True if the `doubt` is about whether the day or the month comes first.
    day_first
        The order in which dates written as text were read.

    Examples
    --------
    >>> import pandas as pd, superlearn
    >>> reading = superlearn.read_column(pd.Series([["I21.4", "J18"], []]))
    >>> reading.kind, reading.numbers().tolist(), reading.indicators()[1]
    ('codes', [2.0, 0.0], ['I21.4', 'J18'])
    """

    values: pd.Series
    note: str | None = None
    doubt: str | None = None
    is_ambiguous: bool = False
    day_first: bool | None = None

    @property
    def kind(self) -> Literal["number", "time", "category", "codes"]:
        """Whether the column holds numbers, times, categories or sets of codes."""
        if isinstance(self.values.dtype, pd.CategoricalDtype):
            return "codes" if code_sets.holds_sets(self.values.cat.categories[:1]) else "category"
        return "time" if self.values.dtype.kind in "mM" else "number"

    @property
    def is_identifier(self) -> bool:
        """Whether the values seem to name the rows rather than describe them."""
        present = self.values.dropna()
        rows = len(present)
        if self.kind in ("time", "codes") or rows < _FEWEST_TO_IDENTIFY:
            return False
        if self.kind == "category":
            return present.nunique() > rows / 2
        low, high = float(present.min()), float(present.max())
        if not rows / 2 < high - low < np.inf or (present % 1 != 0).any():
            return False
        distinct = present.nunique()
        if _IDENTIFIER_NAME.search(str(present.name)):
            return distinct > rows / 2
        # By the birthday problem, n values drawn evenly from a range R have about n² / 2R ties.
        is_dense = high - low < rows**2 / (2 * _EXPECTED_TIES)
        return distinct == rows and is_dense

    def numbers(self) -> Floats:
        """Return the column as numbers.

        Returns
        -------
        ndarray
            NaN where missing. Times are in seconds, categories are numbered, and a set of codes
            gives its size.
        """
        values = self.values
        if self.kind == "codes":
            return np.array([*map(len, values.cat.categories), np.nan])[values.cat.codes]
        if self.kind == "category":
            values = values.cat.codes.where(values.notna())
        elif values.dtype.kind == "M":
            values = (values - pd.Timestamp(0, unit="s", tz=values.dt.tz)).dt.total_seconds()
        elif values.dtype.kind == "m":
            values = values.dt.total_seconds()
        return values.to_numpy(dtype=float, na_value=np.nan)

    def indicators(self) -> tuple[sparse.csr_array, list[str]]:
        """Return which codes each row has, for a column of sets of codes.

        Returns
        -------
        matrix : sparse array
            Indicators (0 or 1), with a column for each code and then for each prefix.
        labels : list of str
            The labels of the matrix's columns. A prefix is written as in "I21*".
        """
        if self.kind != "codes":
            raise ValueError(f"Column {self.values.name!r} holds no sets of codes. See `kind`.")
        has_code, codes = code_sets.indicators(self.values)
        has_prefix, prefixes = code_sets.prefixes(self.values)
        labels = [*codes, *(f"{prefix}*" for prefix in prefixes)]
        return sparse.hstack([has_code, has_prefix], format="csr"), labels


def read_column(column: pd.Series, *, day_first: bool | None = None) -> Reading:
    """Infer whether a column holds numbers, times, categories or sets of codes. It never warns.

    Cells that are lists, tuples or sets are sets of codes, whose order and repeats do not count.
    Text that is all numbers or all dates is read as such. Codes ("00123", "I21.4"), bands ("40-64")
    and any pandas Categorical are categories.

    Parameters
    ----------
    column : Series
        The cells.
    day_first : bool, optional
        Whether the day comes first, in case both orders fit every date. This is never guessed.

    Returns
    -------
    Reading
        The values, their `kind`, and any note or doubt.

    Examples
    --------
    >>> reading = read_column(pd.Series(["31/01/2024", "01/02/2024"]))
    >>> reading.kind, reading.note
    ('time', 'text read as dates, day first')
    >>> read_column(pd.Series(["00123", "00124"])).kind
    'category'
    """
    column = _from_arrow(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        return Reading(column.dt.to_timestamp())
    is_labels = isinstance(column.dtype, pd.CategoricalDtype)
    cells = column.cat.categories if is_labels else column
    if cells.dtype == object and code_sets.holds_sets(cells.to_numpy()):
        return Reading(code_sets.as_sets(column))
    is_typed = types.is_numeric_dtype(column) or column.dtype.kind in "mM"
    if is_typed or is_labels:
        return Reading(column)
    positions, distinct = factorize(column)
    counts = np.bincount(positions + 1, minlength=len(distinct) + 1)[1:]
    reading = _read_distinct(pd.Series(distinct, dtype=object), counts, day_first)
    values = reading.values.array.take(positions, allow_fill=True)
    return replace(reading, values=pd.Series(values, column.index, name=column.name))


def as_frame(table: Any) -> pd.DataFrame:
    """Return any table as a pandas DataFrame.

    Parameters
    ----------
    table : table
        A pandas, polars or pyarrow table, or a 2-D array.

    Returns
    -------
    DataFrame
        The table. Unordered categories from polars or Arrow are sorted, because those libraries
        list them in order of first appearance.

    Examples
    --------
    >>> as_frame([[1, 2], [3, 4]]).shape
    (2, 2)
    """
    if type(table).__name__ == "LazyFrame":
        raise ValueError("The table is a polars LazyFrame. Call .collect() on it first.")
    if is_foreign := hasattr(table, "to_pandas"):
        # Arrow has no 128-bit integers, so polars' columns of that type are converted to text.
        if hasattr(table, "with_columns"):
            wide = [name for name, kind in table.schema.items() if "Int128" in str(kind)[:7]]
            table = table.with_columns(table[name].cast(str) for name in wide)
        try:
            table = table.to_pandas()
        except ImportError as error:
            raise ImportError("Polars tables are read through pyarrow: install pyarrow.") from error
    frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
    for position, dtype in enumerate(frame.dtypes):
        if _is_dictionary(dtype) or (is_foreign and isinstance(dtype, pd.CategoricalDtype)):
            frame = frame.copy(deep=False)
            frame.isetitem(position, _sorted(_from_arrow(frame.iloc[:, position])).array)
    return frame


def factorize(column: pd.Series) -> tuple[Integers, pd.Index]:
    """Return each row's position among the distinct values (−1 if missing), and those values."""
    try:
        positions, labels = column.factorize()
    except TypeError:  # unhashable cells, such as dicts
        positions, labels = column.map(str, na_action="ignore").factorize()
    return positions, as_objects(list(labels))


def as_objects(values: Any) -> pd.Index:
    index: pd.Index = pd.Index(values, dtype=object, tupleize_cols=False)
    return index


def _is_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def _sorted(column: pd.Series) -> pd.Series:
    if column.cat.ordered:
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def _from_arrow(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    import pyarrow  # type: ignore[import-untyped,unused-ignore]

    plain: pd.Series = pyarrow.array(column).to_pandas().set_axis(column.index).rename(column.name)
    return _sorted(plain) if _is_dictionary(column.dtype) else plain


def _read_distinct(values: pd.Series, counts: Integers, day_first: bool | None) -> Reading:
    held = types.infer_dtype(values)
    if held in _NUMBER_LIKE:
        return Reading(values.astype(float))
    if held in ("date", "datetime", "datetime64"):
        return Reading(pd.to_datetime(values, utc=True).dt.tz_localize(None))
    if held in ("timedelta", "timedelta64"):
        return Reading(pd.to_timedelta(values))
    if held == "period":
        return Reading(pd.to_datetime(values.map(lambda period: period.start_time)))
    texts = pd.Series([str(value).strip() for value in values], dtype=object)
    # In a column with few distinct values, "none" is a real category. In one with many, it is taken
    # for Python's None, and so as missing.
    is_none = (texts.str.casefold() == "none") & (len(texts) > text.FEW)
    blank = is_none | np.array([text.is_blank(each, among_numbers=True) for each in texts], bool)
    reading = _read_text(texts[~blank], counts, day_first)
    if reading.note:
        note = reading.note + f", and {texts[is_none].tolist()} as missing" * bool(is_none.any())
        return replace(reading, values=reading.values.reindex(values.index), note=note)
    categories = pd.Categorical(values, as_objects(sorted(values, key=str)))
    return replace(reading, values=pd.Series(categories))


def _read_text(texts: pd.Series, counts: Integers, day_first: bool | None) -> Reading:
    """Try to read text as numbers or times. A result with no `note` means it stays categories."""
    if texts.empty:
        return Reading(texts)
    words = texts[[not text.is_number(each) for each in texts]]
    if words.empty:
        return _read_numbers(texts)
    strays = list(islice((each for each in texts if not dates.is_date(each)), _MOST_STRAYS + 1))
    if not strays:
        return _read_dates(texts, day_first)
    if all(map(dates.is_clock, texts)):
        return Reading(dates.parse_clocks(texts), "text read as times of day")

    remedy = "If those values mean missing, replace them with blanks"
    numbers = texts.drop(words.index)
    if len(strays) <= _MOST_STRAYS and len(texts) > text.FEW:
        return Reading(texts, doubt=f"holds dates but for {sorted(strays)}. {remedy}")
    recur = bool(counts[words.index].min() > 1)
    if len(numbers) and not (text.are_labels(words, len(texts), recur) or text.are_codes(numbers)):
        return Reading(texts, doubt=f"holds numbers but for {sorted(words)[:3]}. {remedy}")
    if len(words) > text.FEW and text.are_measured(words):
        doubt = "has units or an unknown form of date. Write plain numbers, or 2024-01-31"
        return Reading(texts, doubt=doubt)
    return Reading(texts)


def _read_numbers(texts: pd.Series) -> Reading:
    parsed = text.parse_numbers(texts)
    if parsed is None:
        return Reading(texts)
    numbers, has_bounds = parsed
    return Reading(
        numbers,
        "text read as numbers" + has_bounds * ", with open-ended values set to their bounds",
    )


def _read_dates(texts: pd.Series, day_first: bool | None) -> Reading:
    readings = dates.parse_dates(texts)
    if not readings:
        doubt = "looks like dates, but not all are valid in one order of day and month. Fix them"
        return Reading(texts, doubt=doubt if len(texts) > text.FEW else None)
    if len(readings) == 1:
        (day_first,) = readings
    elif readings[True].equals(readings[False]):
        return Reading(readings[True], "text read as dates", day_first=day_first)
    elif day_first is None:
        doubt = "holds dates that could be day first or month first. Write them as 2024-01-31"
        return Reading(texts, doubt=doubt, is_ambiguous=True)
    note = f"text read as dates, {'day' if day_first else 'month'} first"
    return Reading(readings[day_first], note, day_first=day_first)
