"""The order of periods, and of patients in time."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.inputs.columns import require_complete
from standardization._profile.meanings.order import inferred_order
from standardization._types import Floats
from superlearn import read_column

# This is ten years of months. A column with more values probably holds dates, and not periods.
MOST_PERIODS = 120


def ordered_periods(data: pd.DataFrame, name: Any) -> tuple[list[Hashable], bool]:
    """Return the periods, and whether they are known to run in order of time.

    The column has been interpreted already, so only an unordered Categorical lacks an order.
    """
    column = require_complete(data, name, "period")
    labels: list[Hashable] = column.factorize(sort=True)[1].tolist()
    is_unordered = isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered
    return labels, len(labels) < 2 or not is_unordered


def moments(data: pd.DataFrame, name: Any) -> Floats:
    """Return a number for each row that rises with time."""
    column = require_complete(data, name, "order")
    reading = read_column(column)
    codes, labels = column.factorize()
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if is_ordered or reading.kind == "time":
        return reading.numbers()
    # A few distinct values may be the labels of periods, such as 122023 or "Dec-23".
    are_few = len(labels) <= MOST_PERIODS
    if are_few and (order := inferred_order(labels.tolist())):
        places: Floats = np.array([order.index(label) for label in labels.tolist()], float)
        return places.take(codes)
    if reading.kind != "number":
        doubt = reading.doubt or "holds neither numbers nor dates. Write dates as 2024-01-31"
        raise ValueError(f"order={name!r} cannot be put in order: it {doubt}.")
    if are_few:
        warnings.warn(
            f"The values of {name!r} are taken in the order of their numbers, but they may stand "
            "for periods in another order. If so, write them as dates, such as 2024-01.",
            stacklevel=4,
        )
    return reading.numbers()
