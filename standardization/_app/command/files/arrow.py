"""Parquet and Feather: one file, or the parts of a data set, read a column at a time."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from standardization._app.command.files import layout
from standardization._app.command.files.libraries import explained, optional
from standardization._app.command.files.request import Request, loosely

MARKS = (b"PAR1", b"ARROW1", b"FEA1", b"\xff\xff\xff\xff")
# These names mean that a transaction log says which files count, or that writing is unfinished.
_LOGS = ("_delta_log", ".hoodie", "_spark_metadata", "_temporary", "*.metadata.json")
_BOOKKEEPING = ("_SUCCESS", "_metadata", "_common_metadata", "_started_", "_committed_")


class _Part:
    """One file. `keys` are the columns of its folders, as in hospital=007, which stay text."""

    def __init__(self, path: Path, root: Path) -> None:
        self.path = path
        arrow = optional("pyarrow")
        pairs = (folder.partition("=") for folder in path.relative_to(root).parts[:-1])
        self.keys = {unquote(key): unquote(value) for key, sign, value in pairs if sign}
        with explained(path):
            if (start := _start(path)).startswith(b"PAR1"):
                # In nanoseconds, Spark's year 9999 would overflow.
                options = {"coerce_int96_timestamp_unit": "us"}
                kind = optional("pyarrow.dataset").ParquetFileFormat(read_options=options)
                self._rows = optional("pyarrow.dataset").dataset(path, format=kind)
            elif start.startswith(b"ARROW1"):
                self._rows = optional("pyarrow.dataset").dataset(path, format="feather")
            else:
                is_stream = not start.startswith(b"FEA1")
                # The reader warns about Feather's first version.
                with warnings.catch_warnings(action="ignore"):
                    read = (
                        arrow.ipc.open_stream
                        if is_stream
                        else optional("pyarrow.feather").read_table
                    )
                    whole = read(str(path))
                self._rows = optional("pyarrow.dataset").dataset(
                    whole.read_all() if is_stream else whole
                )
            self.count = self._rows.count_rows()
            stored = self._rows.schema.names
        self.header = stored + [k for k in self.keys if loosely(k) not in map(loosely, stored)]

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
            for batch in self._rows.to_batches(
                [found[0]], batch_size=16_384, batch_readahead=1, use_threads=False
            ):
                batches.append(batch[0])
                layout.require_small(
                    size := size + batch.nbytes, f"column {name!r}", layout.MOST_COLUMN_BYTES
                )
            return arrow.chunked_array(batches, self._rows.schema.field(found[0]).type)


def read_arrow(path: Path, request: Request) -> layout.Cells:
    with suppress(KeyError):  # pandas' own reading of bands fails, even in an unused column
        optional("pyarrow").unregister_extension_type("pandas.interval")
    parts = [_Part(file, path) for file in (_files_in(path) if path.is_dir() else [path])]
    parts = [part for part in parts if part.count] or parts
    count = sum(part.count for part in parts)
    header = list(parts[0].header)
    for part in parts[1:]:
        header += [name for name in part.header if loosely(name) not in map(loosely, header)]
    positions = layout.match_names(header, request)
    layout.require_few_rows(count, len(positions))

    def load(position: int) -> Any:
        name = header[position]
        columns = [part.column(name) for part in parts]
        with explained(path):
            return _as_series(_united(columns), name).rename(name)

    return layout.Cells(positions, load, layout.numbered(count))


def _files_in(folder: Path) -> list[Path]:
    if logs := [found.name for pattern in _LOGS for found in folder.rglob(pattern)]:
        raise ValueError(
            f"The folder has {logs[0]!r}, so it is a Delta, Iceberg or Hudi table, or unfinished, "
            "and some files may be superseded. Export the table as plain Parquet."
        )
    files = list[Path]()
    skipped = list[Path]()
    for file in sorted(filter(Path.is_file, folder.rglob("*"))):
        if file.name.startswith((".", *_BOOKKEEPING)):
            continue
        is_hidden = any(name.startswith(".") for name in file.relative_to(folder).parts)
        is_part = file.suffix == ".parquet" or _start(file).startswith(MARKS)
        (files if is_part and not is_hidden else skipped).append(file)
    if not files:
        raise ValueError(f"The folder {str(folder)!r} has no Parquet file. Name the file to read.")
    if skipped:
        names = [str(file.relative_to(folder)) for file in skipped]
        warnings.warn(f"These files in the folder are not read: {names[:10]}", stacklevel=2)
    return files


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(8)


def _united(columns: list[Any]) -> Any:
    """Give parts of different types what one file would have: the widest number, or else text."""
    arrow = optional("pyarrow")
    kinds = {each.type for each in columns if each.null_count < len(each)} or {columns[0].type}
    if len(kinds) == 1:
        [kind] = kinds
    elif all(arrow.types.is_boolean(each) or arrow.types.is_integer(each) for each in kinds):
        kind = arrow.int64()
    elif all(hasattr(each, "value_field") for each in kinds):
        kind = arrow.large_list(arrow.large_string())
    else:
        kind = arrow.large_string()
        if any(map(arrow.types.is_floating, kinds)):
            columns = [each.cast("int8") if each.type == "bool" else each for each in columns]
    chunks = [
        arrow.nulls(len(chunk), kind) if chunk.null_count == len(chunk) else chunk.cast(kind)
        for column in columns
        for chunk in column.chunks
    ]
    return arrow.chunked_array(chunks, kind)


def _as_series(column: Any, name: str) -> Any:
    types = optional("pyarrow").types
    kind = column.type
    inner = getattr(kind, "value_type", kind)
    if types.is_struct(inner) and [each.name for each in inner] == ["left", "right"]:
        bands = [band and "{left} to {right}".format(**band) for band in column.to_pylist()]
        return pd.Series(bands, dtype="category")  # These are intervals from pd.cut.
    if inner.num_fields:
        raise ValueError(f"Column {name!r} holds {kind}, not single values.")
    if types.is_decimal(kind) and (kind.scale or kind.precision <= 18):
        column = column.cast("string").cast("float64" if kind.scale else "int64")  # to be exact
    # As floats, long codes with a gap among them would lose their last digits.
    if (types.is_integer(column.type) or types.is_boolean(kind)) and column.null_count:
        exact = pd.Series(column.fill_null(False if kind == "bool" else 0).to_numpy())
        return exact.convert_dtypes().mask(column.is_null().to_numpy())
    return column.to_pandas(date_as_object=False)
