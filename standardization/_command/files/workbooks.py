"""Spreadsheets: the sheet that has the table, its cells as shown, and what is out of sight."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from standardization._command.files import layout
from standardization._command.files.layout import Cells, Row
from standardization._command.files.libraries import optional
from standardization._command.files.request import Request
from standardization._command.files.spelling import fold
from superlearn import collect_warnings

MOST_WORKBOOK_BYTES = 300_000_000  # unzipped; workbooks are much the slowest to read

# The libraries' quick readers pass over these two things, so they are sought in the sheet's XML.
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row [^>]*\bhidden="(?:1|true)"')
_FORMULA = re.compile(
    rb'<c r="([A-Z]+)\d+"([^>]*)><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v>([^<]*)</v>|<v ?/>)?</c>'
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
        for row in page.iter_rows():
            yield [_as_shown(cell.value, cell.number_format) for cell in row]

    load = partial(optional("openpyxl").load_workbook, read_only=True, data_only=True)
    # The library warns of styles and charts, not of values.
    with collect_warnings(), path.open("rb") as file, closing(load(file)) as book:
        title, cells = _read_sheet({p.title: partial(rows, p) for p in book.worksheets}, request)
        with book[title]._get_source() as source:
            xml = source.read()
    _warn_of_hidden_rows(len(_HIDDEN_ROW.findall(xml)), request)
    _warn_of_unsaved_formulas(xml, cells)
    return cells


def read_xls(path: Path, request: Request) -> Cells:
    def shown(cell: Any) -> str | float:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        return _as_shown(value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)

    def rows(page: Any) -> Iterator[Row]:
        return ([shown(cell) for cell in row] for row in page.get_rows())

    layout.require_small(path.stat().st_size, "workbook", MOST_WORKBOOK_BYTES)
    xlrd = optional("xlrd")
    book = xlrd.open_workbook(path, formatting_info=True, logfile=io.StringIO())
    title, cells = _read_sheet({page.name: partial(rows, page) for page in book.sheets()}, request)
    styles = book.sheet_by_name(title).rowinfo_map.values()
    _warn_of_hidden_rows(sum(style.hidden for style in styles), request)
    return cells


def _read_ods(path: Path, request: Request) -> Cells:
    def rows(title: str) -> Iterator[Row]:
        grid = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        return ([_as_shown(value, None) for value in row] for row in grid)

    with path.open("rb") as file:
        book = optional("python_calamine").CalamineWorkbook.from_filelike(file)
    title, cells = _read_sheet({title: partial(rows, title) for title in book.sheet_names}, request)
    with zipfile.ZipFile(path) as archive:
        xml = archive.read("content.xml").split(b"<table:table ")[1 + book.sheet_names.index(title)]
    hidden = re.findall(rb'<table:table-row [^>]*visibility="(?:filter|collapse)"', xml)
    _warn_of_hidden_rows(len(hidden), request)
    return cells


def _as_shown(value: Any, number_format: str | None) -> str | float:
    """Return a workbook's cell as text, with the zeros of a format such as 000000."""
    if type(value) not in (int, float):
        return "" if value is None else str(value)
    if value % 1 or abs(value) >= 1e15:  # Excel keeps 15 digits
        return float(value)
    zeros = re.fullmatch(r"(0+)(;.*)?", number_format or "")
    return str(int(value)).zfill(len(zeros[1]) if zeros else 0)


def _read_sheet(
    pages: Mapping[str, Callable[[], Iterator[Row]]], request: Request
) -> tuple[str, Cells]:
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
