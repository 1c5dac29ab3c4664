"""Tell a file's format, and read the wanted columns with the library that knows it."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from standardization._command.files import archives, layout, workbooks
from standardization._command.files.delimited import read_text
from standardization._command.files.encodings import ENCODING_REMEDY
from standardization._command.files.layout import Cells
from standardization._command.files.libraries import optional
from standardization._command.files.request import Faults, Request
from standardization._command.files.spelling import tidy

_ARROW = {b"PAR1": "parquet", b"ARROW1": "feather"}
_STATISTICAL = {  # by first bytes, or else by extension
    "sav": (b"$FL2", b"$FL3"),
    "dta": (b"<stata_dta>",),
    "xport": (b"HEADER RECORD*******LIB",),
    "sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60",),
    "por": (),
}
_UNREAD = {
    (b"7z\xbc\xaf", b"Rar!"): "a 7-Zip or RAR archive",
    (b"%PDF",): "a PDF",
    (b"RDX2", b"RDX3", b"X\n\0\0\0"): "an R data file",
    (b"SQLite format", b"\0\x01\0\0Standard "): "a database",
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<HTML", b"<table", b"<?xml"): "a web page or XML",
    (b"[{", b"[\n", b"[\r", b'{"', b"{\n", b"{\r"): "JSON",
}
_MOST_LAYERS = 3  # of packing, as in a .tar.gz that holds a .csv.gz


@contextmanager
def open_cells(path: Path, request: Request) -> Iterator[Cells]:
    """Give the wanted columns, which can be loaded for as long as the context lasts."""
    with ExitStack() as stack:
        with _explained(path):
            cells = _read(path, request, stack, _MOST_LAYERS)
        yield cells


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each library has exceptions of its own for a damaged file
        if type(error) in (ValueError, Faults, MemoryError) or isinstance(error, Warning):
            raise
        remedy = "If it is damaged, locked or in another format, save it again as CSV."
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            remedy = ENCODING_REMEDY
        raise ValueError(f"Cannot read {path.name!r}: {tidy(error)}. {remedy}") from error


def _read(path: Path, request: Request, stack: ExitStack, layers: int) -> Cells:
    if path.is_dir() and any(path.rglob("*.parquet")):
        return _read_arrow(path, "parquet", request)
    if path.is_fifo():  # can be read only once, and the readers go back to the start
        with path.open("rb") as pipe:
            path = archives.copy(pipe, _scratch(stack) / path.name)
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r}. Check the path.")
    layout.require_small(path.stat().st_size, "file")
    with path.open("rb") as file:
        start = file.read(512)
    # Content comes before the extension: many a ".xls" export is really text.
    if start.startswith(b"PK\x03\x04") and (reader := workbooks.zipped_reader(path)):
        return reader(path, request)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return workbooks.read_xls(path, request)
    if archives.is_packed(start) and layers:
        unpacked = archives.unpack(path, start, _scratch(stack), request)
        return _read(unpacked, request, stack, layers - 1)
    if request.sheet is not None:
        raise ValueError(f"{path.name!r} is not an Excel workbook. Leave out --sheet.")
    for mark, kind in _ARROW.items():
        if start.startswith(mark):
            return _read_arrow(path, kind, request)
    for kind, marks in _STATISTICAL.items():
        if start.startswith(marks) or path.suffix.lower() == f".{kind}":
            return _read_statistical(path, kind, request)
    for marks, kind in _UNREAD.items():
        if start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(marks):
            raise ValueError(f"{path.name!r} is {kind}, which is not read. Save the table as CSV.")
    return read_text(path, start, request)


def _scratch(stack: ExitStack) -> Path:
    return Path(stack.enter_context(tempfile.TemporaryDirectory()))


def _read_arrow(path: Path, kind: str, request: Request) -> Cells:
    """Read one column at a time, so that only one is ever held twice."""
    arrow, datasets = optional("pyarrow"), optional("pyarrow.dataset")
    dataset = datasets.dataset(path, format=kind)
    if path.is_dir():
        # Folders such as hospital=007 give a column. As text, it keeps its zeros.
        found = datasets.dataset(path, format=kind, partitioning="hive").schema.names
        keys = [(name, arrow.string()) for name in found if name not in dataset.schema.names]
        partitioning = datasets.partitioning(arrow.schema(keys), flavor="hive")
        dataset = datasets.dataset(path, format=kind, partitioning=partitioning)
    count = dataset.count_rows()
    layout.require_few_rows(count)
    header = dataset.schema.names

    def load(position: int) -> Any:
        with _explained(path):
            column = dataset.to_table([header[position]], use_threads=False)[0]
            is_list = hasattr(column.type, "value_field") and not column.type.value_type.num_fields
            if column.type.num_fields and not is_list:
                name = header[position]
                raise ValueError(f"Column {name!r} holds {column.type}, not single values.")
            if arrow.types.is_decimal(column.type) and column.type.precision <= 18:
                column = column.cast("float64" if column.type.scale else "int64")
            elif arrow.types.is_decimal(column.type) and column.type.scale:
                column = column.cast("float64")
            # As floats, long codes with a gap among them would lose their last digits.
            is_whole = arrow.types.is_integer(column.type) or arrow.types.is_boolean(column.type)
            if is_whole and column.null_count:
                exact = pd.Series(
                    column.fill_null(False if column.type == "bool" else 0).to_numpy()
                )
                return exact.convert_dtypes().mask(column.is_null().to_numpy())
            return column.to_pandas(date_as_object=False)

    return Cells(layout.match_names(header, request), load, _numbered(count))


def _read_statistical(path: Path, kind: str, request: Request) -> Cells:
    read = partial(getattr(optional("pyreadstat"), f"read_{kind}"), str(path))
    if request.encoding and kind != "por":
        read = partial(read, encoding=request.encoding)
    _, about = read(metadataonly=True)
    layout.require_few_rows(about.number_rows or 0)  # a transport file does not record it
    header = about.column_names
    positions = layout.match_names(header, request)
    wanted = list({header[i] for i in positions.values()})
    table, about = read(usecols=wanted, row_limit=0 if about.number_rows else layout.MOST_ROWS + 1)
    layout.require_few_rows(len(table))
    labels = {i: about.variable_value_labels.get(header[i], {}) for i in positions.values()}
    return Cells(positions, lambda i: table[header[i]], _numbered(len(table)), value_labels=labels)


def _numbered(count: int) -> Any:
    return np.arange(1, count + 1, dtype=np.int32)
