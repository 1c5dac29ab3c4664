"""Which row of a profile each value of a user's Series belongs to."""

import warnings

import numpy as np
import pandas as pd

from standardization._profile.inputs.cases import kinds_of_case
from standardization._types import Integers

_BY_POSITION = "To match by position, give it the data's index with .set_axis(data.index)."


def aligned(
    values: pd.Series, data: pd.DataFrame, given: pd.Index, sources: Integers | None = None
) -> pd.Series:
    """Return the Series with a value for each row of `data`, matched by index.

    `given` is the index of the rows as the user gave them. If those were totals, `sources` holds
    the position of the given row that each row of `data` came from.
    """
    rows = np.arange(len(given)) if sources is None else sources
    readings = [values.iloc[places[rows]] for places in _places(values.index, given, len(data))]
    if sources is not None and values.index.equals(data.index):
        readings.append(values)
    if not readings:
        raise ValueError(
            f"The Series has no single value for each label of the data's index, such as "
            f"{_unmatched(values.index, given)[:5]}. It has {len(values):,} values, and the data "
            f"have {len(given):,} rows. {_BY_POSITION}"
        )
    return _chosen([each.set_axis(data.index) for each in readings], data)


def _places(index: pd.Index, given: pd.Index, expanded_rows: int) -> list[Integers]:
    """Return each plausible way to find the given rows in a Series' `index`, the likeliest first.

    The default index 0, 1, 2, ... may hold labels, or may only show that the Series has none.
    """
    in_order: list[Integers] = [np.arange(len(given))] if len(index) == len(given) else []
    if index.equals(given):
        return in_order
    by_label: list[Integers] = [] if _unmatched(index, given) else [index.get_indexer(given)]
    if index.equals(pd.RangeIndex(len(index))):
        has_other_labels = not index.isin(given).all()
        is_unlabelled = has_other_labels and len(index) in (len(given), expanded_rows)
        return in_order if is_unlabelled else by_label + in_order
    if by_label or not in_order:
        return by_label
    # These are the data's own labels in another order, but they repeat, and so identify no row.
    if given.isin(index).all():
        return []
    warnings.warn(
        f"The Series lacks labels of the data's index, such as {_unmatched(index, given)[:5]}, so "
        "it is matched by position. If that is right, give it the data's index with "
        ".set_axis(data.index).",
        stacklevel=5,
    )
    return in_order


def _unmatched(index: pd.Index, given: pd.Index) -> list[object]:
    """Return the given labels that do not pick out one value of the Series."""
    if not index.is_unique:
        return list(index[index.duplicated()].unique())
    return list(given[~given.isin(index)])


def _chosen(readings: list[pd.Series], data: pd.DataFrame) -> pd.Series:
    """Choose between readings of one Series, and warn if nothing shows which is meant.

    A Series made from a column keeps that column's name. Read rightly, each of the column's kinds
    goes with one or two of its values. Read wrongly, each goes with nearly all of them.
    """
    first, *others = readings
    if all(first.equals(other) for other in others):
        return first
    if first.name in data.columns:
        kinds = kinds_of_case(data[first.name]).codes
        pairs = [len(set(zip(kinds, kinds_of_case(each).codes, strict=True))) for each in readings]
        if pairs.count(min(pairs)) == 1:
            return readings[pairs.index(min(pairs))]
    warnings.warn(
        "The Series has the default index 0, 1, 2, ..., and the data have those labels in another "
        f"order. It is matched by index. {_BY_POSITION} To match by index with no warning, use "
        ".loc[data.index].",
        stacklevel=5,
    )
    return first
