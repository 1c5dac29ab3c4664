"""A covariate as numbers, times or categories, and the columns that should not be one."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.command.files import spelling
from standardization._app.command.files.columns import Column
from standardization._app.command.files.labels import read_labels
from superlearn import is_blank, read_column

# A column with at most this many distinct values may be a set of categories. It is a judgement.
_FEW = 20
# One column is taken to determine another only with this many rows for each of its values, on
# average. With fewer, that could happen by chance. The value is a judgement.
_ROWS_PER_KEY = 10
CONSTANT = "the same in every row"
_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|mrn|ssn|uuid)$|^id[\W_]|^(unnamed: \d+|rownames|__index_level_\d+__)$)"
    r"|[a-z]I[Dd]$"
)


def read_covariate(column: Column, *, is_declared: bool, may_be_empty: bool = False) -> Any:
    values = read_labels(column) if is_declared else _inferred(column)
    if pd.isna(values).all() and not may_be_empty:
        raise ValueError(f"Column {column.name!r} has no values. Leave it out of --covariates.")
    return values


def why_left_out(column: Column, providers: Any, outcomes: Any) -> str | None:
    """Return why --all-covariates passes over a column, if it does."""
    codes, distinct = column.stored.factorize()
    if len(distinct) + (codes < 0).any() < 2:
        return CONSTANT
    if len(distinct) > 2 and _IDENTIFIER_NAME.search(column.name):
        return "an identifier"
    if providers is not None and _determines(providers.codes, codes):
        return "a trait of the provider"
    if outcomes is not None and len(distinct) <= _FEW:
        results = pd.factorize(outcomes)[0]
        if _determines(codes[results >= 0] + 1, results[results >= 0]):
            return "it gives the outcome away"
        # A copy of the outcome may have some blanks.
        is_known = (results >= 0) & ~column.matching("")
        varies = is_known.mean() > 0.5 and np.ptp(results[is_known]) > 0
        if varies and _determines(codes[is_known], results[is_known]):
            return "it gives the outcome away"
    return "an identifier" if len(distinct) > len(codes) / 2 and _names_rows(column) else None


def _determines(keys: Any, values: Any) -> bool:
    """Whether each key has one value, over enough rows for that to be no accident."""
    last = np.empty(int(keys.max()) + 1, dtype=values.dtype)
    last[keys] = values
    return len(keys) >= _ROWS_PER_KEY * len(last) and np.array_equal(last[keys], values)


def _names_rows(column: Column) -> bool:
    """Whether values that are mostly different are names, not measurements or times."""
    if column.stored.dtype.kind in "iufmM":
        return read_column(column.stored.rename(column.name)).is_identifier
    if column.words.any():
        is_text = column.reading.kind == "category" and not column.reading.doubt
        return is_text and _seldom_repeats(column)
    numbers = pd.Series(column.parsed.take(column.codes), name=column.name)
    texts = [str(value) for value in column.values if value]
    is_serial = all(map(str.isdecimal, texts)) and len(set(map(len, texts))) == 1
    return (is_serial and len(texts[0]) > len("20240131")) or (
        any(map(spelling.is_padded, texts)) or read_column(numbers).is_identifier
    )


def _inferred(column: Column) -> Any:
    """Infer the type with `read_column`. In doubt, the command refuses where the library warns."""
    remedy = f"if they are categories, add --categorical {column.name!r}"
    if isinstance(column.stored.dtype, pd.CategoricalDtype) or column.is_labelled:
        return read_labels(column)
    if _has_real_blank(column):
        return read_labels(column)
    if column.value_labels:
        _tell_of_labels(column)
    if column.stored.dtype.kind in "iufb":
        return column.numbers()
    if (times := column.times()) is not None:
        return times
    is_number = ~np.isnan(column.parsed)
    if not column.words.any() and (len(column.values) > _FEW or not is_number.any()):
        padded = list(map(spelling.is_padded, column.values))
        column.refuse(padded, "leading zeros, as codes do,", f"Remove the zeros or, {remedy}.")
        return column.numbers()
    if column.reading.kind == "number":
        return column.numbers()

    if not column.words.any():
        column.note("read as codes, since numbers are not written with such zeros")
    elif column.reading.doubt and is_number.any():
        # This raises an error that names the first value that is not a number.
        column.numbers(f"; {remedy}")
    elif column.reading.doubt:
        fault = "mixed units, or dates in an unknown form,"
        column.refuse(column.words, fault, f"Write plain numbers or 2024-01-31 or, {remedy}.")
    elif _seldom_repeats(column):
        remedy = f"Leave it out or, {remedy}. If they are lists of codes, use --codes."
        column.refuse(column.words, "text that seldom repeats", remedy)
    elif is_number.any():
        column.note(f"read as categories, since it has {column.examples()}")
    return read_labels(column)


def _has_real_blank(column: Column) -> bool:
    """Whether it has a value such as "-" that is declared real, and so cannot be numbers."""
    declared = (text for text in column.real_values if is_blank(text, among_numbers=True))
    return any(text in column.values for text in declared)


def _seldom_repeats(column: Column) -> bool:
    return bool(column.words.sum() > max(_FEW, len(column) / 2))


def _tell_of_labels(column: Column) -> None:
    """Labels on only some values mark a top code, such as 90+, or else a code for unknown."""
    for code, label in column.value_labels.items():
        if not column.matching(str(code)).any():
            continue
        said = f"{code} is labelled {label!r}, and is read as the number"
        if re.search(r"\d", label):
            column.note(said)
        else:
            remedy = f"If it means unknown, add --na-values {column.name}={code}."
            warnings.warn(f"{column.name}: {said}. {remedy}", stacklevel=2)
