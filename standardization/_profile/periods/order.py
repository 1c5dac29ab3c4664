"""The order of periods, and of patients in time."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.inputs.columns import require_complete
from standardization._types import Floats
from superlearn import read_column


def ordered_periods(data: pd.DataFrame, name: Any) -> tuple[list[Hashable], bool]:
    """Return a column's distinct values, and whether they are known to run in order of time."""
    column = require_complete(data, name, "period")
    labels: list[Hashable] = column.factorize(sort=True)[1].tolist()
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return labels, True
    if (reading := read_column(pd.Series(labels, dtype=object))).kind in ("number", "time"):
        return [labels[place] for place in np.argsort(reading.numbers())], True
    # Labels such as "Q1 2024" or "2023/24" differ only in their numbers, and the year goes first.
    numbers = {label: [int(n) for n in re.findall(r"\d+", str(label))] for label in labels}
    is_pattern = len({re.sub(r"\d+", "0", str(label)) for label in labels}) == 1
    has_year = all(
        len(each) == 1 or (len(each) == 2 and max(each) > 1000) for each in numbers.values()
    )
    if is_pattern and has_year:
        return sorted(
            labels, key=lambda label: sorted(numbers[label], key=lambda n: n < 1000)
        ), True
    return labels, len(labels) < 2


def moments(data: pd.DataFrame, name: Any) -> Floats:
    """Return a number for each row that rises with time."""
    column = require_complete(data, name, "order")
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    reading = read_column(column)
    if not is_ordered and reading.kind not in ("number", "time"):
        doubt = reading.doubt or "holds neither numbers nor dates. Write dates as 2024-01-31"
        raise ValueError(f"order={name!r} cannot be put in order: it {doubt}.")
    return reading.numbers()
