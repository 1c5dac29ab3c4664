"""Find the table among a file's rows: its header, its patients, and what surrounds them."""

import difflib
import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.command.files.encodings import ENCODING_REMEDY
from standardization._app.command.files.request import Request, attempt_all, loosely, split
from standardization._app.command.files.spelling import fold, is_undecoded, tidy

MOST_ROWS = 20_000_000  # twice a national year of hospital stays
# This limits the cells in the columns that are used. It is three times a national year's.
MOST_CELLS = 1_000_000_000
MOST_BYTES = 10_000_000_000
MOST_COLUMN_BYTES = 1_000_000_000
MOST_LINE_BYTES = 50_000_000
SMALLER = "Save only the rows and columns you need, as CSV or Parquet."
# The header is looked for in this many rows from the top.
HEADER_WITHIN = 100

Row = Sequence[Any]  # text, except for a workbook's fractional numbers

_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totaa?le?|sum|summe|gesamt|mean|average)[\W\d]*")


@dataclass(frozen=True)
class Cells:
    """The wanted columns of a file, untyped. Each is loaded when it is asked for."""

    positions: dict[str, int]
    load: Callable[[int], pd.Series]
    rows: Any  # each row's number, as a spreadsheet would show it
    header: Row  # the names of all the columns, wanted or not
    comma_separated: bool = False
    # These are the file's own labels, by position.
    column_labels: Mapping[int, str] = field(default_factory=dict)
    value_labels: Mapping[int, Mapping[Any, str]] = field(default_factory=dict)

    def among(self, kept: Any) -> "Cells":
        """Return the cells of the rows that are marked."""
        if kept.all():
            return self
        return replace(
            self, rows=self.rows[kept], load=lambda i: self.load(i)[kept].reset_index(drop=True)
        )


def require_few_rows(count: int, columns: int = 1, what: str = "file") -> None:
    if count > MOST_ROWS or count * columns > MOST_CELLS:
        limit = (
            f"rows than the limit of {MOST_ROWS:,}"
            if count > MOST_ROWS
            else f"cells in use than the limit of {MOST_CELLS:,}"
        )
        remedy = "Split it, or use the library from Python."
        if what == "file":
            remedy += " With --separately and a Parquet folder that is partitioned by that column,"
            remedy += " the limit applies to each group."
        raise ValueError(f"The {what} has more {limit}. {remedy}")


def require_small(size: int, what: str, limit: int | None = None) -> None:
    if size > (limit := limit or MOST_BYTES):
        raise ValueError(f"The {what} is over the limit of {limit / 1e6:,.0f} MB. {SMALLER}")


def numbered(count: int) -> Any:
    return np.arange(1, count + 1, dtype=np.int32)


def match_names(header: Row, request: Request) -> dict[str, int]:
    """Return each wanted name's position. An exact match beats one that ignores case and spaces."""
    positions: dict[str, int] = {}

    def search(name: str) -> list[int]:
        for key in str, fold, loosely:
            if found := [i for i, cell in enumerate(header) if key(cell) == key(name)]:
                break
        return found

    def match(name: str) -> None:
        found = search(name)
        if len(found) > 1:
            raise ValueError(f"The file has {len(found)} columns named {name!r}. Rename them.")
        if not found:
            raise ValueError(f"The file has no column {name!r}. {_remedy(header, name)}")
        positions[name] = found[0]

    single = {*request.roles.values(), *(condition.column for condition in request.conditions)}
    names = [[name] if name in single or search(name) else split(name) for name in request.names]
    names += request.code_sets(filter(None, map(tidy, header))).values()
    attempt_all(partial(match, name) for name in chain.from_iterable(names))
    if request.all_covariates:
        taken = set(positions.values())
        others = [tidy(cell) for i, cell in enumerate(header) if i not in taken]
        attempt_all(partial(match, name) for name in others if name)
    return positions


def _remedy(header: Row, name: str) -> str:
    known = {fold(cell): tidy(cell)[:40] for cell in header if tidy(cell)}
    if is_undecoded("".join(known)):
        return f"Its header could not be decoded. {ENCODING_REMEDY}"
    if "," in name and all(fold(part) in known for part in split(name)):
        return "Name one column there. Several outcomes go under [indicators] in --settings."
    if close := difflib.get_close_matches(fold(name), known, n=1):
        return f"Did you mean {known[close[0]]!r}?"
    return f"Its columns appear to be {list(known.values())[:20]}."


def find_header(rows: Iterable[Row], request: Request) -> tuple[int, int, int]:
    """Return the likeliest header's count of absent names (negated), count of cells, and row."""
    best = (-len(request.names), 0, 0)
    for number, row in enumerate(islice(rows, HEADER_WITHIN), start=1):
        cells = [text for text in map(loosely, row) if text]
        absent = sum(
            loosely(name) not in cells and not set(map(loosely, split(name))) <= set(cells)
            for name in request.names
        )
        best = max(best, (-absent, len(cells), number), key=lambda score: score[:2])
        if not absent:
            break
    return best


def collect(rows: Iterator[Row], start: int, request: Request, *, grid: bool) -> Cells:
    """Gather the columns under the header in row `start`.

    In a `grid` (a workbook) a cell cannot slip into the next column, so rows may be ragged.
    """
    if not start:
        raise ValueError("The file is empty. Export it again.")
    *titles, header = islice(rows, start)
    positions = match_names(header, request)
    provider = positions[request.provider]
    skipped: dict[str, list[int]] = defaultdict(list)
    if titles:
        skipped["above the header"] = list(range(1, start))
    body = _without_units(enumerate(rows, start + 1), provider, skipped)
    patients = _patients(body, header, provider, skipped, grid, request.may_hold_totals)
    numbers = array("i")
    blocks: dict[int, list[Row]] = {position: [] for position in positions.values()}
    while block := list(islice(patients, 500)):
        numbers.extend(number for number, _ in block)
        require_few_rows(len(numbers), len(blocks))
        columns = list(zip(*(row for _, row in block), strict=False))
        for position, kept in blocks.items():
            # One string for a block takes a fraction of the memory of one for each cell.
            kept.append(columns[position] if grid else "\0".join(columns[position]))

    def load(position: int) -> pd.Series:
        parts = (part.split("\0") if isinstance(part, str) else part for part in blocks[position])
        return pd.Series(np.fromiter(chain.from_iterable(parts), object), dtype=object)

    for kind, at in skipped.items():
        shown = f"{', '.join(map(str, at[:5]))}{', ...' * (len(at) > 5)}"
        exact = f"Skipped {len(at):,} row{'s' * (len(at) > 1)} {kind}: {shown}"
        request.notes.append(request.counted(exact, f"Skipped rows {kind}"))
    return Cells(positions, load, np.asarray(numbers), header)


def _without_units(
    rows: Iterator[tuple[int, Row]], provider: int, skipped: dict[str, list[int]]
) -> Iterator[tuple[int, Row]]:
    """Skip a first row that names no provider, and has only dashes, or words above digits."""
    top = list(islice(rows, 2))
    if len(top) == 2:
        (number, first), (_, second) = top
        pairs = enumerate(zip(map(tidy, first), map(tidy, second), strict=False))
        filled = {i: pair for i, pair in pairs if pair[0].strip("-")}
        is_unit = [
            not re.match(r"\W*\d", above) and re.match(r"\W*\d", below)
            for above, below in filled.values()
        ]
        is_dashes = set("".join(map(tidy, first))) == {"-"}
        if is_dashes or (filled and provider not in filled and all(is_unit)):
            skipped["of units"].append(number)
            del top[0]
    return chain(top, rows)


def _patients(
    rows: Iterator[tuple[int, Row]],
    header: Row,
    provider: int,
    skipped: dict[str, list[int]],
    grid: bool,
    may_hold_totals: bool,
) -> Iterator[tuple[int, Row]]:
    """Yield the patients' rows, and record the others in `skipped`."""
    titles = [text for text in map(fold, header) if text]
    named = max(i for i, cell in enumerate(header, start=1) if tidy(cell))
    seen: set[Any] = set()
    footer: dict[str, int] = {}
    width = 0
    doubtful = 0
    for number, row in rows:
        # A workbook may have a million empty rows above one stray cell.
        if grid and not row:
            skipped["with no values"].append(number)
            continue
        if grid:
            row = [*row, *[""] * len(header)][: len(header)]
        # Nearly every row is of a known provider and the usual width, and needs no closer look.
        if footer or not seen or len(row) != width or row[provider] not in seen:
            filled = [text for text in map(fold, row) if text]
            if not filled or filled == titles:
                skipped["repeating the header" if filled else "with no values"].append(number)
                continue
            label = fold(row[provider]) if provider < len(row) else ""
            # A published table may start with its total, or have one for each period.
            if may_hold_totals and _TOTAL.fullmatch(label):
                skipped["of totals"].append(number)
                continue
            total = _TOTAL.fullmatch(filled[0]) and (not label or _TOTAL.fullmatch(label))
            remark = len(filled) == 1 and re.search(r"[^\d.,]", filled[0]) and row[0] not in seen
            if (total or remark) and filled[0] not in footer:
                footer[filled[0]] = number
                skipped["of totals or remarks below the table"].append(number)
                continue
            for at in footer.values():
                raise ValueError(
                    f"Row {at} looks like a total or a remark, but the table goes on below it. "
                    "Keep one row for each patient, and delete the others."
                )
            if not width and len(row) >= named and not any(map(tidy, row[len(header) :])):
                width = len(row)
            if len(row) != width:
                raise ValueError(
                    f"Row {number} should have {width or named} fields but has {len(row)}. "
                    "Complete the row, or put quotes around values that hold the separator."
                )
            if label:
                seen.add(row[provider])
            doubtful = number if _TOTAL.fullmatch(filled[0]) else 0
        else:
            doubtful = 0
        yield number, row
    if doubtful:  # a spreadsheet adds up numeric provider codes like any other column
        raise ValueError(f"Row {doubtful} looks like a total but names a provider. Delete it.")
