"""A column whose cells are sets of codes, such as each stay's diagnoses."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

COLLECTIONS = (list, tuple, set, frozenset, np.ndarray)
# A code with no decimal point has this many characters as its prefix. In ICD, the first three
# characters name the category of disease.
_PREFIX_LENGTH = 3


class CodeSet(tuple[str, ...]):
    """Distinct codes as text, sorted. The type shows that a column has been read already."""

    __slots__ = ()


def holds_sets(cells: Iterable[Any]) -> bool:
    return any(issubclass(kind, COLLECTIONS) for kind in set(map(type, cells)))


def as_sets(cells: pd.Series) -> pd.Series:
    """Return a Categorical of sorted tuples of text, so that order and repeats are gone."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        if set(map(type, cells.cat.categories)) == {CodeSet}:
            return cells
        distinct = as_sets(pd.Series(cells.cat.categories.to_numpy())).array
        return pd.Series(
            distinct.take(cells.cat.codes, allow_fill=True), cells.index, name=cells.name
        )
    spelt = _Spellings()
    try:
        sets = np.fromiter((spelt.of_cell(cell) for cell in cells), object, len(cells))
    except TypeError:
        raise ValueError(
            f"Column {cells.name!r} has lists within lists, or records. Give each row one flat "
            "list of codes."
        ) from None
    positions, found = pd.factorize(sets)
    categories = pd.Index(found, dtype=object, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(positions, categories), cells.index, name=cells.name)


class _Spellings(dict[Any, str]):
    """A cache of each code's text. A missing code becomes "", and 250.0 becomes "250"."""

    def __missing__(self, code: Any) -> str:
        if pd.isna(code):
            return ""
        is_whole = isinstance(code, float | np.floating) and code.is_integer()
        return self.setdefault(code, str(int(code)) if is_whole else str(code).strip())

    def of_cell(self, cell: Any) -> CodeSet | None:
        if not isinstance(cell, COLLECTIONS):
            return CodeSet([self[cell]]) if self[cell] else None
        return CodeSet(sorted(set(map(self.__getitem__, cell)) - {""}))


def prefix(code: str) -> str:
    """I21.4 and I214 both have the prefix I21."""
    return code.partition(".")[0] if "." in code else code[:_PREFIX_LENGTH]


def indicators(sets: pd.Series, codes: pd.Index | None = None) -> tuple[sparse.csr_array, pd.Index]:
    """Return a rows × codes matrix that is 1 where the row has the code, and the codes.

    Unless `codes` is given, every code that occurs is used, in sorted order.
    """
    distinct: Sequence[tuple[str, ...]] = [*sets.cat.categories, ()]  # a missing cell is the last
    lengths = np.fromiter(map(len, distinct), int)
    positions, found = pd.factorize(np.fromiter(chain.from_iterable(distinct), object))
    codes = pd.Index(sorted(found), dtype=object) if codes is None else codes
    places = codes.get_indexer(pd.Index(found, dtype=object))[positions]
    owners = np.repeat(np.arange(len(distinct), dtype=np.int32), lengths)
    cells = owners[places >= 0], places[places >= 0].astype(np.int32)
    matrix = sparse.csr_array(
        (np.ones(len(cells[0]), np.float32), cells), (len(distinct), len(codes))
    )
    return matrix[sets.cat.codes.to_numpy(dtype=int)], codes


def prefixes(sets: pd.Series, known: pd.Index | None = None) -> tuple[sparse.csr_array, pd.Index]:
    """Return a rows × prefixes matrix of indicators, and the prefixes.

    Unless the prefixes are already `known`, none are used if no two codes share one.
    """
    matrix, codes = indicators(sets)
    own = pd.Index([prefix(code) for code in codes], dtype=object)
    if known is None:
        known = own.unique().sort_values() if own.has_duplicates else own[:0]
    places = known.get_indexer(own)
    cells = np.flatnonzero(places >= 0).astype(np.int32), places[places >= 0].astype(np.int32)
    belongs = sparse.csr_array((np.ones(len(cells[0]), np.float32), cells), (len(own), len(known)))
    return (matrix @ belongs).sign().sorted_indices(), known
