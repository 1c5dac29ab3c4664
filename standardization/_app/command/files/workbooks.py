"""Spreadsheets: the sheet that has the table, its cells as shown, and what is out of sight."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from datetime import timedelta
from functools import lru_cache, partial
from itertools import repeat
from pathlib import Path
from typing import Any

from standardization._app.command.files import layout, ods
from standardization._app.command.files.layout import Cells, Row
from standardization._app.command.files.libraries import optional
from standardization._app.command.files.request import Request
from standardization._app.command.files.spelling import fold
from superlearn import collect_warnings

MOST_WORKBOOK_BYTES = 300_000_000  # unzipped; workbooks are much the slowest to read

# The libraries' quick readers pass over these things, so they are sought in the sheet's XML.
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row [^>]*\bhidden="(?:1|true)"')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(\w+)/")
_ESCAPE = re.compile("_x(00[01][0-9A-Fa-f])_")  # of a control character, such as a line break
_ELAPSED = re.compile(r"\[(h+|m+|s+)\]", re.IGNORECASE)  # the format of a duration, as in [h]:mm
_FORMULA = re.compile(
    rb'<(?:\w+:)?c r="([A-Z]+)\d+"([^>]*)><(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</(?:\w+:)?f>)'
    rb"(?:<(?:\w+:)?v>([^<]*)</(?:\w+:)?v>|<(?:\w+:)?v ?/>)?</(?:\w+:)?c>"
)


def zipped_reader(path: Path) -> Callable[[Path, Request], Cells] | None:
    """Return the reader of a zip file that is a workbook."""
    with zipfile.ZipFile(path) as archive:
        parts = {part.filename: part.file_size for part in archive.infolist()}
    if "xl/workbook.bin" in parts:
        raise ValueError(f"{path.name!r} is a binary workbook. Save it as .xlsx or CSV.")
    for part, reader in ("[Content_Types].xml", _read_xlsx), ("content.xml", _read_ods):
        if part in parts:
            layout.require_small(sum(parts.values()), "unzipped workbook", MOST_WORKBOOK_BYTES)
            return reader
    return None


def _read_xlsx(path: Path, request: Request) -> Cells:
    def rows(page: Any) -> Iterator[Row]:
        page.reset_dimensions()  # some programs record too few, and rows would be lost
        ranges = (bounds(found.decode()) for found in _MERGED.findall(xml(page.title)))
        shown = (
            [_as_shown(cell.value, cell.number_format) for cell in row] for row in page.iter_rows()
        )
        return _filled(shown, {(top, left - 1): bottom for left, top, _, bottom in ranges})

    @lru_cache(1)
    def xml(title: str) -> Any:
        places = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        return reader.archive.read(places[title])

    bounds = optional("openpyxl.utils").range_boundaries
    # The library warns of styles and charts, not of values.
    with collect_warnings(), _transitional(path) as file:
        reader = optional("openpyxl.reader.excel").ExcelReader(file, read_only=True, data_only=True)
        reader.read()
        title, cells = _read_sheet(
            {p.title: partial(rows, p) for p in reader.wb.worksheets}, request
        )
        source = xml(title)
    _warn_of_hidden_rows(len(_HIDDEN_ROW.findall(source)), request)
    _warn_of_unsaved_formulas(source, cells)
    return cells


def _transitional(path: Path) -> io.BytesIO:
    """Return a copy with the usual XML namespaces, in place of those of Strict Open XML."""
    copy = io.BytesIO()
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(copy, "w") as usual:
        for name in dict.fromkeys(archive.namelist()):
            usual.writestr(
                name, _STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/", archive.read(name))
            )
    return copy


def read_xls(path: Path, request: Request) -> Cells:
    def shown(cell: Any) -> str | float:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        style = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        if cell.ctype == xlrd.XL_CELL_DATE and _ELAPSED.search(style):
            return _as_shown(timedelta(cell.value), None)
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        return _as_shown(value, style)

    def rows(page: Any) -> Iterator[Row]:
        merged = {(top + 1, left): bottom for top, bottom, left, _ in page.merged_cells}
        return _filled(([shown(cell) for cell in row] for row in page.get_rows()), merged)

    layout.require_small(path.stat().st_size, "workbook", MOST_WORKBOOK_BYTES)
    xlrd = optional("xlrd")
    book = xlrd.open_workbook(path, formatting_info=True, logfile=io.StringIO())
    title, cells = _read_sheet({page.name: partial(rows, page) for page in book.sheets()}, request)
    styles = book.sheet_by_name(title).rowinfo_map.values()
    _warn_of_hidden_rows(sum(style.hidden for style in styles), request)
    return cells


def _read_ods(path: Path, request: Request) -> Cells:
    def rows(sheet: ods.Sheet) -> Iterator[Row]:
        for before, (numbers, cells) in zip(
            [range(1), *sheet.rows], sheet.rows.items(), strict=False
        ):
            yield from repeat([], numbers.start - before.stop)
            yield from repeat([_as_shown(*cell) for cell in cells], len(numbers))

    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as content:
        sheets = ods.read_sheets(content)
    pages = {title: partial(lambda s: _filled(rows(s), s.merged), s) for title, s in sheets.items()}
    title, cells = _read_sheet(pages, request)
    _warn_of_hidden_rows(sheets[title].hidden, request)
    return cells


def _filled(rows: Iterator[Row], merged: Mapping[tuple[int, int], int]) -> Iterator[Row]:
    """Repeat a merged cell in each of its rows. `merged` gives the last, by (first row, column)."""
    starts = defaultdict(list)
    held = dict[int, tuple[Any, int]]()
    for (first, column), last in merged.items():
        starts[first].append((column, last))
    for number, row in enumerate(rows, start=1):
        if held := {column: each for column, each in held.items() if each[1] >= number}:
            row = [*row, *[""] * (max(held) + 1 - len(row))]
            row = [held[column][0] if column in held else cell for column, cell in enumerate(row)]
        held |= {
            column: (row[column], last)
            for column, last in starts.get(number, [])
            if column < len(row)
        }
        yield row


def _as_shown(value: Any, number_format: str | None) -> str | float:
    """Return a workbook's cell as text, with the zeros of a format such as 000000."""
    if isinstance(value, timedelta):
        total = round(value.total_seconds())
        minutes, seconds = divmod(abs(total), 60)
        return f"{'-' * (total < 0)}{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if type(value) not in (int, float):
        return (
            "" if value is None else _ESCAPE.sub(lambda found: chr(int(found[1], 16)), str(value))
        )
    if value % 1 or abs(value) >= 1e15:  # Excel keeps 15 digits
        return float(value)
    zeros = re.fullmatch(r"(0+)(;.*)?", number_format or "")
    return str(int(value)).zfill(len(zeros[1]) if zeros else 0)


def _read_sheet(
    pages: Mapping[str, Callable[[], Iterator[Row]]], request: Request
) -> tuple[str, Cells]:
    if not pages:
        raise ValueError("The file is a document with no sheet of cells. Save the table as CSV.")
    sheet = request.sheet
    titles = [title for title in pages if sheet is None or fold(title) == fold(sheet)]
    if not titles:
        raise ValueError(f"There is no sheet {sheet!r}. Give --sheet one of {list(pages)}.")
    headers = {title: layout.find_header(pages[title](), request) for title in titles}
    complete = [title for title in titles if headers[title][0] == 0]
    if len(complete) > 1:
        raise ValueError(f"Sheets {complete} all have these columns. Choose one with --sheet.")
    title = max(titles, key=headers.__getitem__)
    if len(pages) > 1:
        request.notes.append(f"Read sheet {title!r}, one of {len(pages)}")
    return title, layout.collect(pages[title](), headers[title][2], request, grid=True)


def _warn_of_hidden_rows(count: int, request: Request) -> None:
    if count:
        warnings.warn(
            f"The sheet has {request.counted(f'{count:,} ')}rows that are hidden or filtered out, "
            "and they are read too. To leave them out, use --where or delete them.",
            stacklevel=2,
        )


def _warn_of_unsaved_formulas(xml: bytes, cells: Cells) -> None:
    """A program that writes a formula but cannot work it out saves no value, or else 0."""
    saved: dict[bytes, set[bytes | None]] = {}
    for letters, attributes, value in _FORMULA.findall(xml):
        saved.setdefault(letters, set()).add(value if value or b'"str"' in attributes else None)
    for name, position in cells.positions.items():
        values = saved.get(optional("openpyxl.utils").get_column_letter(position + 1).encode(), ())
        if None in values or values == {b"0"}:
            fault = "no saved value, read as empty" if None in values else "only 0 as a saved value"
            warnings.warn(
                f"Column {name!r} has formulas with {fault}. Open the workbook in a spreadsheet, "
                "recalculate it and save it again.",
                stacklevel=2,
            )
