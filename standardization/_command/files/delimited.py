"""Delimited text: its encoding, its separator, and its rows."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from standardization._command.files import layout

_SEPARATORS = ",;\t| "
_BYTE_ORDER_MARKS = {  # UTF-32's begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}


def read_text(path: Path, names: Sequence[str], start: bytes, encoding: str | None) -> layout.Cells:
    """Read a file whose first bytes are `start`."""
    marked = (name for marks, name in _BYTE_ORDER_MARKS.items() if start.startswith(marks))
    encoding = next(marked, encoding) or _unmarked_encoding(start)
    layout.require_few_rows(_count_lines(path) - layout.HEADER_WITHIN)
    # Bytes that cannot be decoded are kept, and refused only if a wanted column has them.
    with path.open(encoding=encoding, errors="surrogateescape") as file:
        top = [line.replace("\0", "") for line in islice(file, layout.HEADER_WITHIN)]
        declared = re.fullmatch(r'"?sep=(.)"?\W*', top[0] if top else "", re.IGNORECASE)
        headers = {}
        for separator in declared[1] if declared else _SEPARATORS:
            with suppress(csv.Error):
                rows = csv.reader(top, delimiter=separator, skipinitialspace=True)
                headers[separator] = layout.find_header(rows, names)
        if not headers:
            raise ValueError("The file is not a table of text. Save it as CSV.")
        separator = max(headers, key=lambda separator: headers[separator][:2])
        file.seek(0)
        notes: list[str] = []
        records = _rows((line.replace("\0", "") for line in file), separator, notes)
        cells = layout.collect(records, headers[separator][2], names, grid=False)
    return replace(cells, notes=cells.notes + notes, comma_separated=separator == ",")


def _unmarked_encoding(start: bytes) -> str:
    """Tell UTF-16 by the zero half of each Latin letter. Code pages cannot be told apart."""
    for half, name in (start[1::2], "utf-16-le"), (start[::2], "utf-16-be"):
        if half.count(0) > 0.7 * len(half):
            return name
    return "utf-8"


def _count_lines(path: Path) -> int:
    feeds = returns = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            feeds += block.count(b"\n")
            returns += block.count(b"\r")
    return feeds or returns


def _rows(lines: Iterator[str], separator: str, notes: list[str]) -> Iterator[list[str]]:
    # pandas pads short rows without a word, so the standard library's reader does the splitting.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    count = 0
    try:
        for row in reader:
            count += 1
            yield row
    except csv.Error as error:
        raise ValueError(
            f"Row {count + 1} has a stray or unclosed quotation mark ({error!s}). Correct it."
        ) from error
    if breaks := reader.line_num - count:  # two stray quotes would swallow the rows between them
        notes.append(f"Line breaks inside quotes, read as part of a value: {breaks:,}")
