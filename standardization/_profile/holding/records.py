"""The column that identifies a row, and what became of each record between two tables."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.inputs.columns import require_complete
from standardization._types import Integers
from superlearn import read_column

_MOST_NAMED = 5


def check_records(data: pd.DataFrame, record: Any, others: Sequence[Hashable]) -> None:
    """Check that `record` identifies each row, and is not among the analysed columns, `others`."""
    column = require_complete(data, record, "record")
    if record in others:
        raise ValueError(f"record={record!r} is also analysed. Name a column that only identifies.")
    if repeated := column[column.duplicated()].unique().tolist():
        raise ValueError(
            f"record={record!r} must identify each row, but {len(repeated):,} of its values occur "
            f"more than once: {repeated[:_MOST_NAMED]}. Remove the copies. If they are one "
            "patient's stays, give each stay an identifier, and name the patient as cluster=."
        )


def sources_of(records: pd.Series, earlier: pd.Series) -> Integers:
    """Return each row's position in the earlier table, or −1.

    A row of totals stands for several patients, who are matched in their order.
    """
    keys = [
        pd.MultiIndex.from_arrays([text, text.groupby(text).cumcount()])
        for text in map(_as_text, (records, earlier))
    ]
    sources: Integers = keys[1].get_indexer(keys[0])
    if sources.max() < 0:
        raise ValueError(
            f"No value of record={records.name!r} is in the earlier data, whose values include "
            f"{earlier.iloc[:3].tolist()}. Keep each record's identifier when you correct it."
        )
    return sources


def _as_text(records: pd.Series) -> pd.Series:
    """Return identifiers as text, so that 7, "7" and 7.0 match."""
    is_whole = records.dtype.kind == "f" and not np.any(records % 1)
    return (records.astype(np.int64) if is_whole else records).astype(str).reset_index(drop=True)


def spelt_as(labels: pd.Series, known: pd.Series) -> pd.Series:
    """Return the labels in the type of the `known` ones, if as text they are all among them."""
    if labels.dtype.kind == known.dtype.kind or labels.hasnans:
        return labels
    distinct = known.drop_duplicates()
    places = pd.Index(_as_text(distinct)).get_indexer(pd.Index(_as_text(labels)))
    return labels if places.min() < 0 else distinct.iloc[places].set_axis(labels.index)


def changed_records(
    before: pd.DataFrame, after: pd.DataFrame, record: str, keys: list[str]
) -> pd.DataFrame:
    """Count the records that were added, removed and changed, by the columns `keys`.

    A record that moved between providers or periods is removed from one and added to the other.
    """
    sources = sources_of(after[record], before[record])
    matched = before.iloc[np.maximum(sources, 0)]

    def differs(columns: Sequence[Any]) -> Any:
        pairs = ((_cells(after[name]), _cells(matched[name])) for name in columns)
        return np.any([new != old for new, old in pairs], axis=0)

    stays = (sources >= 0) & ~differs(keys)
    marks = {
        "added": (after, ~stays),
        "removed": (before, ~np.isin(np.arange(len(before)), sources[stays])),
        "changed": (after, stays & differs(list(after.columns.drop(record)))),
    }
    counts = {
        name: rows.loc[marked, keys].astype(object).groupby(keys, sort=False).size()
        for name, (rows, marked) in marks.items()
    }
    return pd.DataFrame(counts)


def _cells(column: pd.Series) -> Any:
    """Return a column's values in a form in which "64" and 64 are equal."""
    column = read_column(column).values
    cells = column.to_numpy(object, copy=True)
    cells[column.isna().to_numpy()] = None
    return cells
