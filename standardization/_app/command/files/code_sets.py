"""Sets of codes (--codes): from a column for each slot, from delimited cells, or from lists."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.command.files.columns import Column
from standardization._app.command.files.spelling import tidy
from superlearn import is_blank, read_column

_DELIMITER = re.compile(r"[,;|]")
_AROUND = " []{}()'\""  # as a list is printed by Python, JSON or a database


def read_code_set(columns: Sequence[Column]) -> Any:
    """Return each row's codes, from all the columns together."""
    slots = [_cells(column, is_alone=len(columns) == 1) for column in columns]
    rows = np.fromiter((sum(cells, ()) for cells in zip(*slots, strict=True)), object)
    if not any(rows):
        raise ValueError(f"Column {columns[0].name!r} has no codes. Leave it out of --codes.")
    return read_column(pd.Series(rows)).values.array


def _cells(column: Column, is_alone: bool) -> Any:
    """Return each cell's codes. Spaces separate them only in a lone column with no delimiter."""
    if column.holds_lists:
        sets = read_column(column.stored).values.cat
        distinct = [*map(_spelt, sets.categories), ()]
        places = sets.codes.to_numpy()
    else:
        texts = [tidy(value) for value in column.values]
        has_delimiter = not is_alone or any(map(_DELIMITER.search, texts))
        parts = map(_DELIMITER.split if has_delimiter else str.split, texts)
        distinct = [_spelt(codes) for codes in parts]
        places = column.codes
    return np.fromiter(distinct, object)[places]


def _spelt(codes: Sequence[str]) -> tuple[str, ...]:
    bare = (code.strip(_AROUND) for code in codes if not is_blank(code))
    return tuple(code for code in bare if not is_blank(code))
