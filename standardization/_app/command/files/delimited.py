"""Delimited text: its separator and its rows."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from standardization._app.command.files import encodings, layout
from standardization._app.command.files.request import Request

_SEPARATORS = ",;\t| "


def read_text(path: Path, start: bytes, request: Request) -> layout.Cells:
    """Read a file whose first bytes are `start`."""
    _require_few_lines(path)
    csv.field_size_limit(max(csv.field_size_limit(), layout.MOST_LINE_BYTES))
    encoding, errors = encodings.detect(path, start, request)
    with path.open(encoding=encoding, errors=errors) as file:
        top = [line.replace("\0", "") for line in islice(file, layout.HEADER_WITHIN)]
        declared = re.fullmatch(r'"?sep=(.)"?\W*', top[0] if top else "", re.IGNORECASE)
        headers = {}
        for separator in declared[1] if declared else _SEPARATORS:
            with suppress(csv.Error):
                rows = csv.reader(top, delimiter=separator, skipinitialspace=True)
                headers[separator] = layout.find_header(rows, request)
        if not headers:
            raise ValueError("The file is not a table of text. Save it as CSV.")
        separator = max(headers, key=lambda separator: headers[separator][:2])
        file.seek(0)
        records = _rows((line.replace("\0", "") for line in file), separator, request)
        cells = layout.collect(records, headers[separator][2], request, grid=False)
    return replace(cells, comma_separated=separator == ",")


def _require_few_lines(path: Path) -> None:
    feeds = returns = 0
    for block in encodings.blocks(path):
        if len(block) > layout.MOST_LINE_BYTES:
            layout.require_small(
                max(map(len, block.splitlines())), "longest line", layout.MOST_LINE_BYTES
            )
        feeds += block.count(b"\n")
        returns += 0 if feeds else block.count(b"\r")
        layout.require_few_rows((feeds or returns) - layout.HEADER_WITHIN)


def _rows(lines: Iterator[str], separator: str, request: Request) -> Iterator[list[str]]:
    # pandas pads short rows silently, so the standard library's reader does the splitting.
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
        note = "Line breaks inside quotes, read as part of a value"
        request.notes.append(note + request.counted(f": {breaks:,}"))
