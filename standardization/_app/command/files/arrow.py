"""Parquet and Feather: one file, or the parts of a data set, read a column at a time."""

import json
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from standardization._app.command import folders
from standardization._app.command.files import arrow_types, layout
from standardization._app.command.files.libraries import explained, optional
from standardization._app.command.files.request import Request, loosely


class ArrowFile:
    """One file. `keys` are the columns of its folders, as in hospital=007, which stay text."""

    def __init__(self, path: Path, root: Path) -> None:
        with suppress(KeyError):  # pandas' own reading of bands fails, even in an unused column
            optional("pyarrow").unregister_extension_type("pandas.interval")
        self.path = path
        pairs = (folder.partition("=") for folder in path.relative_to(root).parts[:-1])
        self.keys = {unquote(key): unquote(value) for key, sign, value in pairs if sign}
        with explained(path):
            if (start := folders.first_bytes(path)).startswith(b"PAR1"):
                # In nanoseconds, Spark's year 9999 would overflow.
                options = {"coerce_int96_timestamp_unit": "us"}
                kind = optional("pyarrow.dataset").ParquetFileFormat(read_options=options)
                self._rows = optional("pyarrow.dataset").dataset(path, format=kind)
            elif start.startswith(b"ARROW1"):
                self._rows = optional("pyarrow.dataset").dataset(path, format="feather")
            else:
                self._rows = optional("pyarrow.dataset").dataset(_read_whole(path, start))
            self.count = self._rows.count_rows()
            stored = self._rows.schema.names
        self.header = stored + [k for k in self.keys if loosely(k) not in map(loosely, stored)]

    def stores(self, name: str) -> bool:
        """Say whether a column is in the file itself, and not only in a folder's name."""
        return loosely(name) in map(loosely, self._rows.schema.names)

    def column(self, name: str) -> Any:
        found = [n for n in self.header if n == name] or [
            n for n in self.header if loosely(n) == loosely(name)
        ]
        if not found:
            raise ValueError(
                f"{str(self.path)!r} has no column {name!r}. Add it, or move that file away."
            )
        arrow = optional("pyarrow")
        if found[0] not in self._rows.schema.names:
            value = self.keys[found[0]].replace("__HIVE_DEFAULT_PARTITION__", "")
            return arrow.chunked_array([arrow.repeat(value, self.count)])
        batches = []
        size = 0
        with explained(self.path):  # a small file can hold one long text millions of times
            stored = self._rows.schema.field(found[0]).type
            kind = arrow_types.plain(stored, keeps_order=self._keeps_order(found[0]))
            for batch in self._rows.to_batches(
                [found[0]], batch_size=16_384, batch_readahead=1, use_threads=False
            ):
                batches.append(batch[0] if kind == stored else batch[0].cast(kind))
                size += batches[-1].nbytes
                layout.require_small(size, f"column {name!r}", layout.MOST_COLUMN_BYTES)
            column = arrow.chunked_array(batches, kind)
            return _periods_as_dates(column, self._rows.schema.field(found[0]))

    def _keeps_order(self, name: str) -> bool:
        """Parquet without a dictionary may still call its categories ordered, but loses how."""
        is_ordered = getattr(self._rows.schema.field(name).type, "ordered", False)
        if not is_ordered or not folders.first_bytes(self.path).startswith(b"PAR1"):
            return True
        about = optional("pyarrow.parquet").read_metadata(self.path)
        position = [each.path for each in about.schema].index(name)
        groups = map(about.row_group, range(about.num_row_groups))
        return all(group.column(position).has_dictionary_page for group in groups)


def _periods_as_dates(column: Any, field: Any) -> Any:
    """pandas stores a period as a count from 1970. Return each one's start, or else the column."""
    about = field.metadata or {}
    if about.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(about[b"ARROW:extension:metadata"])["freq"]
    elif getattr(field.type, "extension_name", None) == "pandas.period":  # once pandas declares it
        frequency = field.type.freq
        column = column.cast("int64")
    else:
        return column
    frequency = frequency.replace("A-", "Y-")  # years, before pandas 2.2
    periods = pd.PeriodIndex.from_ordinals(column.fill_null(0).to_numpy(), freq=frequency)
    starts = periods.to_timestamp().where(column.is_valid().to_numpy())
    return optional("pyarrow").chunked_array([starts.to_series()])


def _read_whole(path: Path, start: bytes) -> Any:
    """Read into memory and close the file, since Windows cannot delete one that is mapped."""
    arrow = optional("pyarrow")
    with arrow.OSFile(str(path)) as file:
        if not start.startswith(b"FEA1"):
            return arrow.ipc.open_stream(file).read_all()
        with warnings.catch_warnings(action="ignore"):  # of Feather's first version
            return optional("pyarrow.feather").read_table(file)


def read_arrow(path: Path, request: Request) -> layout.Cells:
    if not path.is_dir() and (log := folders.log_above(path)):
        warnings.warn(
            f"There is {str(log)!r}, so this file is only one of a table's, and may be superseded. "
            "To read the whole table, export it as plain Parquet.",
            stacklevel=2,
        )
    parts = parts_in(path)
    count = sum(part.count for part in parts)
    header = header_of(parts)
    positions = layout.match_names(header, request)
    layout.require_few_rows(count, len(positions))
    return layout.Cells(positions, loader(parts, header, path), layout.numbered(count), header)


def parts_in(path: Path) -> list[ArrowFile]:
    """Return a folder's files that have rows, or the one file that `path` is."""
    parts = [
        ArrowFile(file, path) for file in (folders.parts_of(path) if path.is_dir() else [path])
    ]
    return [part for part in parts if part.count] or parts


def header_of(parts: Sequence[ArrowFile]) -> list[str]:
    header = list(parts[0].header)
    for part in parts[1:]:
        if part.header != parts[0].header:
            header += [name for name in part.header if loosely(name) not in map(loosely, header)]
    return header


def loader(parts: Sequence[ArrowFile], header: Sequence[str], path: Path) -> Callable[[int], Any]:
    def load(position: int) -> Any:
        name = header[position]
        return joined([part.column(name) for part in parts], name, path)

    return load


def joined(columns: list[Any], name: str, path: Path) -> Any:
    with explained(path):
        return _as_series(arrow_types.united(columns, name), name).rename(name)


def _as_series(column: Any, name: str) -> Any:
    types = optional("pyarrow").types
    kind = column.type
    inner = getattr(kind, "value_type", kind)
    if types.is_struct(inner) and [each.name for each in inner] == ["left", "right"]:
        return _as_bands(column)
    if inner.num_fields:
        raise ValueError(f"Column {name!r} holds {kind}, not single values.")
    if types.is_decimal(kind) and (kind.scale or kind.precision <= 18):
        column = column.cast("string").cast("float64" if kind.scale else "int64")  # to be exact
    # As floats, long codes with a gap among them would lose their last digits.
    if (types.is_integer(column.type) or types.is_boolean(kind)) and column.null_count:
        exact = pd.Series(column.fill_null(False if kind == "bool" else 0).to_numpy())
        return exact.convert_dtypes().mask(column.is_null().to_numpy())
    series = column.to_pandas(date_as_object=False)
    if types.is_dictionary(kind) and getattr(inner, "tz", None):  # whose zone Arrow drops
        return series.cat.rename_categories(pd.Index(column.chunk(0).dictionary.to_pandas()))
    return series


def _as_bands(column: Any) -> pd.Series:
    """Return the intervals that pd.cut made as categories, from the lowest to the highest."""
    ends = [band and (band["left"], band["right"]) for band in column.to_pylist()]
    names = {band: "{} to {}".format(*band) for band in sorted(filter(None, set(ends)))}
    bands = pd.CategoricalDtype(list(names.values()), ordered=True)
    return pd.Series([names.get(band) for band in ends], dtype=bands)
