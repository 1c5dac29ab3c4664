"""Tell a file's format, and read the wanted columns with the library that knows it."""

import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from standardization._app.command import folders
from standardization._app.command.files import archives, arrow, layout, statistical, workbooks
from standardization._app.command.files.delimited import read_text
from standardization._app.command.files.layout import Cells
from standardization._app.command.files.libraries import explained
from standardization._app.command.files.request import Request

_UNREAD = {
    (b"7z\xbc\xaf", b"Rar!"): "a 7-Zip or RAR archive",
    (b"%PDF",): "a PDF",
    (b"RDX2", b"RDX3", b"X\n\0\0\0"): "an R data file",
    (b"SQLite format", b"\0\x01\0\0Standard "): "a database",
    (b"<!DOCTYPE", b"<!doctype", b"<html", b"<HTML", b"<table", b"<?xml"): "a web page or XML",
    (b"[{", b"[\n", b"[\r", b'{"', b"{\n", b"{\r"): "JSON",
}
# At most this many layers are unpacked, as in a .tar.gz that holds a .csv.gz.
_MOST_LAYERS = 3


@contextmanager
def open_cells(path: Path, request: Request) -> Iterator[Cells]:
    """Give the wanted columns, which can be loaded for as long as the context lasts."""
    with ExitStack() as stack:
        with explained(path):
            cells = _read(path, request, stack, _MOST_LAYERS)
        yield cells


def _read(path: Path, request: Request, stack: ExitStack, layers: int) -> Cells:
    if path.is_dir():
        return arrow.read_arrow(path, request)
    # A pipe is copied, since it can be read only once and the readers go back to the start.
    if path.is_fifo():
        with path.open("rb") as pipe:
            path = archives.copy(pipe, scratch_folder(stack), path.name)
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
        unpacked = archives.unpack(path, start, scratch_folder(stack), request)
        return _read(unpacked, request, stack, layers - 1)
    if request.sheet is not None:
        raise ValueError(f"{path.name!r} is not an Excel workbook. Leave out --sheet.")
    if start.startswith(folders.MARKS):
        return arrow.read_arrow(path, request)
    for kind, marks in statistical.MARKS.items():
        if start.startswith(marks) or path.suffix.lower() == f".{kind}":
            return statistical.read_statistical(path, kind, request)
    for marks, kind in _UNREAD.items():
        if start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(marks):
            raise ValueError(f"{path.name!r} is {kind}, which is not read. Save the table as CSV.")
    return read_text(path, start, request)


def scratch_folder(stack: ExitStack, within: Path | None = None) -> Path:
    """Return a temporary folder that is removed even on SIGTERM or SIGHUP.

    By default these signals end a process at once, which would leave patients' data behind.
    """
    for name in (
        ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    ):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_DFL:
            stack.callback(
                signal.signal, number, signal.signal(number, lambda n, _: sys.exit(128 + n))
            )
    return Path(
        stack.enter_context(
            tempfile.TemporaryDirectory(prefix=".", dir=within, ignore_cleanup_errors=True)
        )
    )
