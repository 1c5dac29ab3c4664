"""Read a column of periods, with any order that the file itself gives them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.command.files.columns import Column
from standardization._app.command.files.covariates import read_covariate
from standardization._app.command.files.labels import read_labels

# As numbers, the months 2024.10 and 012024 would not be what they are as text.
_LOSES_A_ZERO = re.compile(r"(19|20)\d\d\.10|0\d(19|20)?\d\d")


def read_periods(column: Column) -> pd.Categorical:
    """Return labels, which are ordered if the file or --date-order settles their order.

    Otherwise the library infers the order from the labels.
    """
    labels = read_labels(column, identifiers=True)
    places = _places(column)
    if places is None:
        return labels
    order = pd.Series(places).groupby(labels.codes).min().sort_values().index
    names = labels.categories[order]
    # Stata's `encode` numbers labels alphabetically, which says nothing of time.
    if column.is_labelled and list(names) == sorted(names):
        return labels
    return labels.reorder_categories(names, ordered=True)


def read_moments(column: Column) -> Any:
    """Return the column of --monitor: times, numbers, or else the labels of periods."""
    is_labels = column.is_labelled or isinstance(column.stored.dtype, pd.CategoricalDtype)
    if not is_labels and (times := column.times()) is not None:
        return times
    if not (is_labels or column.holds_numbers):
        is_labels = any(_LOSES_A_ZERO.fullmatch(str(value)) for value in column.values)
    return read_periods(column) if is_labels else read_covariate(column, is_declared=False)


def _places(column: Column) -> Any:
    """Return a number for each row that rises with time, or None."""
    stored = column.stored
    if isinstance(stored.dtype, pd.CategoricalDtype) and stored.cat.ordered:
        return stored.cat.codes.to_numpy()
    if column.is_labelled and column.holds_numbers:
        return stored.to_numpy(float)
    is_text = not column.holds_numbers and stored.dtype.kind != "M"
    if is_text and column.request.date_order and column.reading.kind == "time":
        return np.asarray(column.reading.numbers())[column.codes]
    return None
