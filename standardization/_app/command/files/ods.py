"""The sheets of an OpenDocument workbook. Empty cells are never spelt out."""

import re
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import dropwhile
from typing import IO, Any
from xml.parsers import expat

from standardization._app.command.files import layout

_MOST_COLUMNS = 16_384
# A file may give these namespaces any prefixes. They are known here by their usual ones.
_USUAL_PREFIXES = {
    f"urn:oasis:names:tc:opendocument:xmlns:{prefix}:1.0": prefix
    for prefix in ("office", "table", "text")
}
# This is ISO 8601's form. pandas refuses 100 hours or more in it.
_DURATION = re.compile(
    r"(?P<sign>-?)P(?:0+Y)?(?:0+M)?(?:(?P<days>\d+)D)?"
    r"(?:T(?:(?P<hours>\d+)H)?(?:(?P<minutes>\d+)M)?(?:(?P<seconds>[\d.]+)S)?)?"
)


@dataclass
class Sheet:
    """One sheet of a workbook.

    `rows` holds the rows that are not empty, by their numbers. `merged` gives the last row of each
    merged cell, by its (first row, column).
    """

    rows: dict[range, list[tuple[Any, str | None]]] = field(default_factory=dict)
    merged: dict[tuple[int, int], int] = field(default_factory=dict)
    hidden: int = 0


def read_sheets(content: IO[bytes]) -> dict[str, Sheet]:
    parser = expat.ParserCreate()
    reader = _Reader()
    parser.StartElementHandler = reader.start
    parser.EndElementHandler = reader.end
    parser.CharacterDataHandler = reader.text
    parser.ParseFile(content)
    return reader.sheets


class _Reader:
    def __init__(self) -> None:
        self.sheets: dict[str, Sheet] = {}
        self._open: list[tuple[str, dict[str, str]]] = []
        self._prefixes: list[dict[str, str]] = [{}]  # in force in each open element
        self._sheet = Sheet()
        self._row = 1
        self._column = 0
        self._shown = ""
        self._cells: list[tuple[Any, str | None]] = []

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        declared = {
            name.partition(":")[2]: _USUAL_PREFIXES.get(uri, uri)
            for name, uri in attributes.items()
            if name.partition(":")[0] == "xmlns"
        }
        self._prefixes.append(self._prefixes[-1] | declared if declared else self._prefixes[-1])
        tag = self._usual(tag)
        attributes = {self._usual(name): value for name, value in attributes.items()}
        self._open.append((tag, attributes))
        if tag == "table:table":
            self._row = 1
            self._sheet = self.sheets.setdefault(attributes["table:name"], Sheet())
        elif tag in ("text:p", "text:s", "text:tab", "text:line-break"):
            self.text(" ")

    def _usual(self, name: str) -> str:
        prefix, _, local = name.rpartition(":")
        return f"{self._prefixes[-1].get(prefix, prefix)}:{local}"

    def text(self, text: str) -> None:
        from_cell = dropwhile(lambda tag: tag != "table:table-cell", (t for t, _ in self._open))
        if list(from_cell)[1:2] == ["text:p"]:  # and not a comment's paragraph
            self._shown += text

    def end(self, _: str) -> None:
        self._prefixes.pop()
        tag, attributes = self._open.pop()
        given = attributes.get
        if tag in ("table:table-cell", "table:covered-table-cell"):
            repeats = int(given("table:number-columns-repeated", 1))
            repeats = min(repeats, _MOST_COLUMNS - self._column)
            if (spanned := int(given("table:number-rows-spanned", 1))) > 1:
                self._sheet.merged[self._row, self._column] = self._row + spanned - 1
            if (cell := _value(given, self._shown.strip()))[0] != "":
                self._cells += [("", None)] * (self._column - len(self._cells)) + [cell] * repeats
            self._column = self._column + repeats
            self._shown = ""
        elif tag == "table:table-row":
            rows = range(self._row, self._row + int(given("table:number-rows-repeated", 1)))
            if self._cells:
                layout.require_few_rows(rows.stop - layout.HEADER_WITHIN)
                self._sheet.rows[rows] = self._cells
                if given("table:visibility") in ("filter", "collapse"):
                    self._sheet.hidden += len(rows)
            self._row = rows.stop
            self._column = 0
            self._cells = []


def _value(given: Any, shown: str) -> tuple[Any, str | None]:
    """Return a cell's value, and a format for its leading zeros. An error is its text."""
    kind = None if shown.startswith(("#", "Err:")) else given("office:value-type")
    if kind in ("float", "percentage", "currency"):
        zeros = "0" * len(shown) if re.fullmatch(r"0\d+", shown) else None
        return float(given("office:value")), zeros
    if kind == "time" and (found := _DURATION.fullmatch(given("office:time-value"))):
        amounts = found.groupdict("0")
        sign = -1 if amounts.pop("sign") else 1
        return sign * timedelta(**{unit: float(amount) for unit, amount in amounts.items()}), None
    return given(f"office:{kind}-value") or shown, None
