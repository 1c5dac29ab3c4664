"""A table's columns as numbers, by a coding that is learned once and then serves any rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from superlearn._tables.columns import as_frame
from superlearn._tables.features import read_schema
from superlearn._types import Floats, Integers


class Encoder:
    """Converts tables to the numbers that the named learners use, for a model of your own.

    Parameters
    ----------
    table : DataFrame
        The rows from which the categories, codes and ranges are learned. No row is stored.

    Examples
    --------
    >>> encoder = Encoder(pd.DataFrame({"ward": ["a", "b", "a"]}))
    >>> new = pd.DataFrame({"ward": ["b", "z"]})
    >>> encoder.encode(new)[0].tolist(), encoder.outside(new)["ward"].tolist()
    ([[1.0], [nan]], [False, True])
    """

    def __init__(self, table: Any) -> None:
        self._schema, readings = read_schema(as_frame(table), None)
        self._lowest, self._highest = np.full((2, len(readings)), np.nan)
        self._has_blanks = np.zeros(len(readings), bool)
        for place, (name, coding) in enumerate(self._schema.columns.items()):
            values = readings[name].values
            self._has_blanks[place] = values.hasnans
            if readings[name].kind in ("number", "time") and values.notna().any():
                ends = coding.encode(pd.Series([values.min(), values.max()], name=name))
                self._lowest[place], self._highest[place] = np.sort(ends)

    @property
    def columns(self) -> list[Hashable]:
        """The columns' names, in the order of the matrix."""
        return list(self._schema.columns)

    @property
    def sizes(self) -> Integers:
        """The number of categories in each column of the matrix, and 0 for a number."""
        return self._schema.sizes

    @property
    def kinds(self) -> dict[Hashable, str]:
        """Whether each column holds a "number" (or a time), a "category" or a set of "codes"."""
        return {name: coding.kind for name, coding in self._schema.columns.items()}

    @property
    def labels(self) -> dict[Hashable, list[Any]]:
        """The categories or codes that each column had. A column of numbers has none."""
        return {name: coding.labels for name, coding in self._schema.columns.items()}

    def encode(self, table: Any) -> tuple[Floats, sparse.csr_array]:
        """Code some rows.

        Parameters
        ----------
        table : DataFrame
            The rows, with the same columns as the table that the encoder learned from.

        Returns
        -------
        matrix : ndarray
            Rows × `columns`. A number is shifted, a category is numbered from 0, and a set of codes
            gives its size. A blank or a new category is NaN.
        sets : sparse array
            Indicators (0 or 1), with a column for each code and each prefix in the sets of codes.
        """
        features = self._schema.encode(table)
        no_sets = sparse.csr_array((len(features.codes), 0), dtype=np.float32)
        return features.codes, no_sets if features.sets is None else features.sets

    def outside(self, table: Any) -> pd.DataFrame:
        """Mark the cells that lie outside what the encoder saw in its original table.

        Parameters
        ----------
        table : DataFrame
            The rows, with the same columns as the table that the encoder learned from.

        Returns
        -------
        DataFrame
            True for a number beyond the range, a new category or code, or a blank in a column that
            had none.
        """
        frame = self._schema.picked(table)
        marks = {}
        for place, (name, coding) in enumerate(self._schema.columns.items()):
            codes = coding.encode(frame[name])
            is_new = (codes < self._lowest[place]) | (codes > self._highest[place])
            if coding.kind == "codes":
                is_new = coding.indicators(frame[name])[0].sum(axis=1) < codes
            elif coding.kind == "category":
                is_new = np.isnan(codes) & frame[name].notna().to_numpy()
            marks[name] = is_new | (np.isnan(codes) & ~self._has_blanks[place])
        return pd.DataFrame(marks, frame.index)[self._schema.names]
