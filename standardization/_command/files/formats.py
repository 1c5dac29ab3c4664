"""Tell a file's format, and read the wanted columns with the library that knows it."""

import importlib
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from standardization._command.files import layout
from standardization._command.files.delimited import read_text
from standardization._command.files.layout import Cells, Row

MOST_BYTES = 1_000_000_000
MOST_WORKBOOK_BYTES = 300_000_000  # unzipped; workbooks are much the slowest to read

_STATISTICAL = {".dta": "read_dta", ".sas7bdat": "read_sas7bdat", ".xpt": "read_xport"}
_OTHER_FORMATS = (b"\x1f\x8b", b"\xfd7zXZ", b"7z\xbc\xaf", b"%PDF", b"$FL2", b"ARROW1")


def read_cells(path: Path, names: Sequence[str], encoding: str | None, sheet: str | None) -> Cells:
    """Return the named columns. The first name is the provider's."""
    try:
        if not path.is_file():
            raise ValueError(f"There is no file {str(path)!r}. Check the path.")
        _require_small(path.stat().st_size, MOST_BYTES, "file")
        with path.open("rb") as file:
            start = file.read(512)
        # Content comes before the extension: many a ".xls" export is really text.
        if start.startswith(b"PK\x03\x04"):
            return _read_xlsx(path, names, sheet)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            return _read_xls(path, names, sheet)
        if sheet is not None:
            raise ValueError(f"{path.name!r} is not an Excel workbook. Leave out --sheet.")
        if start.startswith(b"PAR1"):
            return _read_parquet(path, names)
        if path.suffix.lower() in _STATISTICAL:
            return _read_statistical(path, names, encoding)
        if start.startswith(_OTHER_FORMATS):
            raise ValueError(f"{path.name!r} is compressed or in another format. Save it as CSV.")
        return read_text(path, names, start, encoding)
    except Exception as error:  # each library has exceptions of its own for a damaged file
        if type(error) is ValueError:
            raise ValueError(" ".join(str(error).splitlines())) from error
        remedy = "If it is damaged, locked or in another format, save it again as CSV."
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            remedy = layout.ENCODING_REMEDY
        raise ValueError(f"Cannot read {path.name!r}: {layout.tidy(error)}. {remedy}") from error


def _require_small(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(
            f"The {what} takes {size / 1e6:,.0f} MB, over the limit of {limit / 1e6:,.0f} MB. "
            "Save only the columns you need, as CSV or Parquet."
        )


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"This format needs {module}. Run: pip install 'superlearn-tmle[files]'"
        ) from error


def _read_xlsx(path: Path, names: Sequence[str], sheet: str | None) -> Cells:
    def rows(page: Any) -> Iterator[Row]:
        page.reset_dimensions()  # some programs record too few, and rows would be lost
        for row in page.iter_rows():
            yield [_as_shown(cell.value, cell.number_format) for cell in row]

    with zipfile.ZipFile(path) as archive:
        size = sum(part.file_size for part in archive.infolist())
    _require_small(size, MOST_WORKBOOK_BYTES, "unzipped workbook")
    load = partial(_optional("openpyxl").load_workbook, read_only=True, data_only=True)
    quiet = warnings.catch_warnings(action="ignore")  # about styles and charts, not values
    with quiet, path.open("rb") as file, closing(load(file)) as book:
        pages = {page.title: partial(rows, page) for page in book.worksheets}
        return _read_sheet(pages, names, sheet)


def _read_xls(path: Path, names: Sequence[str], sheet: str | None) -> Cells:
    def shown(cell: Any) -> str | float:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        value = bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        return _as_shown(value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)

    def rows(page: Any) -> Iterator[Row]:
        return ([shown(cell) for cell in row] for row in page.get_rows())

    _require_small(path.stat().st_size, MOST_WORKBOOK_BYTES, "workbook")
    xlrd = _optional("xlrd")
    book = xlrd.open_workbook(path, formatting_info=True, logfile=io.StringIO())
    return _read_sheet({page.name: partial(rows, page) for page in book.sheets()}, names, sheet)


def _as_shown(value: Any, number_format: str | None) -> str | float:
    """Return a workbook's cell as text, with the zeros of a format such as 000000."""
    if type(value) not in (int, float):
        return "" if value is None else str(value)
    if value % 1 or abs(value) >= 1e15:  # Excel keeps 15 digits
        return float(value)
    zeros = re.fullmatch(r"(0+)(;.*)?", number_format or "")
    return str(int(value)).zfill(len(zeros[1]) if zeros else 0)


def _read_sheet(
    pages: Mapping[str, Callable[[], Iterator[Row]]], names: Sequence[str], sheet: str | None
) -> Cells:
    titles = [title for title in pages if sheet is None or layout.fold(title) == layout.fold(sheet)]
    if not titles:
        raise ValueError(f"There is no sheet {sheet!r}. Give --sheet one of {list(pages)}.")
    headers = {title: layout.find_header(pages[title](), names) for title in titles}
    complete = [title for title in titles if headers[title][0] == len(set(map(layout.fold, names)))]
    if len(complete) > 1:
        raise ValueError(f"Sheets {complete} all have these columns. Choose one with --sheet.")
    title = max(titles, key=headers.__getitem__)
    cells = layout.collect(pages[title](), headers[title][2], names, grid=True)
    if len(pages) > 1:
        cells.notes.insert(0, f"Read sheet {title!r}, one of {len(pages)}")
    return cells


def _read_parquet(path: Path, names: Sequence[str]) -> Cells:
    with _optional("pyarrow.parquet").ParquetFile(path) as file:
        layout.require_few_rows(file.metadata.num_rows)
        header = file.schema_arrow.names
        positions = layout.match_names(header, names)
        table = file.read(columns=list({header[i] for i in positions.values()}))
    for column in table.schema:
        if column.type.num_fields:
            raise ValueError(f"Column {column.name!r} holds {column.type}, not single values.")

    def load(position: int) -> Any:
        # As floats, long codes with a gap among them would lose their last digits.
        return table[header[position]].to_pandas(integer_object_nulls=True)

    return Cells(positions, load, range(1, len(table) + 1))


def _read_statistical(path: Path, names: Sequence[str], encoding: str | None) -> Cells:
    reader = getattr(_optional("pyreadstat"), _STATISTICAL[path.suffix.lower()])
    read = partial(reader, str(path), encoding=encoding)
    _, about = read(metadataonly=True)
    layout.require_few_rows(about.number_rows or 0)  # a transport file does not record it
    header = about.column_names
    positions = layout.match_names(header, names)
    wanted = list({header[i] for i in positions.values()})
    table, about = read(usecols=wanted, row_limit=layout.MOST_ROWS + 1)
    layout.require_few_rows(len(table))
    for name, labels in about.variable_value_labels.items():
        if name not in table:
            continue
        if len(set(map(layout.fold, labels.values()))) < len(labels):
            # Two hospitals can share a name, so their codes must go on telling them apart.
            labels = {code: f"{label} ({code})" for code, label in labels.items()}
        labelled = table[name].map(labels).astype(object)
        complete = labelled.count() == table[name].count()
        mixed = labelled.where(labelled.notna(), table[name])
        table[name] = pd.Categorical(labelled) if complete else mixed
    return Cells(positions, lambda position: table[header[position]], range(1, len(table) + 1))
