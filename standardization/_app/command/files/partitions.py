"""A Parquet folder that has a partition for each group, so that each can be read by itself.

One group may lack an outcome, a spelling of a provider or a value that --where names. So those
columns are read first from every file, as a *census* of their distinct combinations. The census is
selected and typed once, as a whole file would be, and each group's rows take their values from it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.command.files import arrow, layout
from standardization._app.command.files.extract import Extract, typed_keys, typed_part
from standardization._app.command.files.libraries import optional
from standardization._app.command.files.request import Request, loosely
from standardization._app.command.files.selection import select_rows
from standardization._app.command.files.successors import Succession

# An outcome with more values than this in the largest file is a measurement, and is left out of
# the census, which would otherwise have as many rows as the data. The value is a judgement.
_MOST_OUTCOMES = 1_000


@dataclass(frozen=True)
class _File:
    """`before` counts the earlier files' rows. `places` has each combination's row in the census.

    The place is −1 for a combination that --where leaves out.
    """

    path: Path
    count: int
    before: int
    places: Any


@dataclass(frozen=True)
class Partitions:
    """The `census` has a row for each combination in each file, and `copies` counts its rows.

    `keys` are the stored names of the columns that the combinations are made of.
    """

    root: Path
    header: Sequence[str]
    keys: Sequence[str]
    files: Sequence[_File]
    census: Extract
    copies: Any

    @property
    def count(self) -> int:
        """The number of rows before any --where."""
        return sum(file.count for file in self.files)

    def read(self, groups: Sequence[Hashable], request: Request) -> Extract:
        """Return these groups' rows, each with its number in the whole folder."""
        is_wanted = self.census.data[str(request.separately)].isin(groups).to_numpy()
        is_wanted = np.append(is_wanted, False)
        files = [file for file in self.files if is_wanted[file.places].any()]
        positions = layout.match_names(self.header, request)
        layout.require_few_rows(sum(file.count for file in files), len(positions), "group")
        parts = [arrow.ArrowFile(file.path, self.root) for file in files]
        places = []
        for file, part in zip(files, parts, strict=True):
            codes = _combinations(part, self.keys)
            if (part.count, codes.max() + 1) != (file.count, len(file.places)):
                raise ValueError(f"{file.path.name!r} changed during the run. Run it again.")
            places.append(file.places[codes])
        rows = np.concatenate([file.before + np.arange(1, file.count + 1) for file in files])
        cells = layout.Cells(
            positions, arrow.loader(parts, self.header, self.root), rows, self.header
        )
        is_kept = is_wanted[np.concatenate(places)]
        settled = self.census.data.iloc[np.concatenate(places)[is_kept]]
        return typed_part(cells, is_kept, settled, self.census, request)


def is_partitioned(parts: Sequence[arrow.ArrowFile], column: str) -> bool:
    return all(loosely(column) in map(loosely, part.keys) for part in parts)


def take_census(root: Path, parts: Sequence[arrow.ArrowFile], request: Request) -> Partitions:
    header = arrow.header_of(parts)
    positions = layout.match_names(header, request)
    layout.require_few_rows(max(part.count for part in parts), len(positions), "group")
    roles = ["separately", "provider", *["outcome"] * _has_few_values(parts, header, request)]
    names = [request.roles[role] for role in roles] + [each.column for each in request.conditions]
    keys = list(dict.fromkeys(header[positions[name]] for name in names))

    befores = np.cumsum([0, *(part.count for part in parts)])
    firsts = []
    copies = []
    values: dict[str, list[Any]] = {key: [] for key in keys}
    for part in parts:
        codes = _combinations(part, keys)
        # The combinations are numbered as they first appear.
        firsts.append(np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1)))
        copies.append(np.bincount(codes))
        for key in keys:
            values[key].append(part.column(key).take(firsts[-1]))
    rows = np.concatenate([before + own + 1 for before, own in zip(befores, firsts, strict=False)])

    def load(position: int) -> Any:
        return arrow.joined(values[header[position]], header[position], root)

    # A count of the census's rows would mislead, so its messages give none.
    quiet = replace(request, suppress=1)
    succession = Succession(layout.Cells(positions, load, rows, header), quiet)
    census = typed_keys(select_rows(succession.cells, quiet), quiet, roles)
    census = replace(census, mergers=succession.mergers(census.data[request.provider]))

    kept = np.searchsorted(rows, census.rows)
    places = np.full(len(rows), -1)
    places[kept] = np.arange(len(kept))
    by_file = np.split(places, np.cumsum(list(map(len, firsts)))[:-1])
    files = [
        _File(part.path, part.count, int(before), own)
        for part, before, own in zip(parts, befores, by_file, strict=False)
    ]
    return Partitions(root, header, keys, files, census, np.concatenate(copies)[kept])


def _has_few_values(
    parts: Sequence[arrow.ArrowFile], header: Sequence[str], request: Request
) -> bool:
    if request.event or request.time is not None or request.exposure is not None:
        return True
    name = header[layout.match_names(header, request)[request.outcome]]
    largest = max(parts, key=lambda part: part.count)
    return len(optional("pyarrow.compute").unique(largest.column(name))) <= _MOST_OUTCOMES


def _combinations(part: arrow.ArrowFile, keys: Sequence[str]) -> Any:
    """Number each row's combination of these columns. One in a folder's name is constant."""
    codes = np.zeros(part.count, np.int64)
    for key in filter(part.stores, keys):
        column = arrow.joined([part.column(key)], key, part.path)
        if isinstance(column.get(column.first_valid_index()), np.ndarray):
            raise ValueError(f"Column {key!r} holds lists, not single values. Use it with --codes.")
        own, distinct = column.factorize(use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes
