"""Find the table among a file's rows: its header, its patients, and what surrounds them."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

MOST_ROWS = 2_000_000
HEADER_WITHIN = 100  # rows from the top

Row = Sequence[Any]  # text, but for a workbook's fractional numbers

_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totaa?le?|sum|summe|gesamt|mean|average)[\W\d]*")
_PLAIN_TYPE = str.maketrans("‘’“”‐‑–—−", "''\"\"-----", "\0\x1a\u200b\ufeff")
_UNDECODED = re.compile("[\udc80-\udcff]")
ENCODING_REMEDY = "Name the encoding, as in --encoding cp1252 (Western European Windows)."


@dataclass(frozen=True)
class Cells:
    """The wanted columns of a file, untyped. Each is loaded when it is asked for."""

    positions: dict[str, int]
    load: Callable[[int], pd.Series]
    rows: Sequence[int]  # numbered as a spreadsheet would show them
    notes: list[str] = field(default_factory=list)
    comma_separated: bool = False


def tidy(cell: Any) -> str:
    """Return a cell as text, without stray spaces, invisible marks or typographic quotes."""
    return " ".join(unicodedata.normalize("NFC", str(cell).translate(_PLAIN_TYPE)).split())


def fold(cell: Any) -> str:
    return tidy(cell).casefold()


def is_undecoded(text: str) -> bool:
    return bool(_UNDECODED.search(text))


def require_few_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise ValueError(
            f"The file has more rows than the limit of {MOST_ROWS:,}. Split it, or use the "
            "library from Python."
        )


def match_names(header: Row, names: Sequence[str]) -> dict[str, int]:
    """Return each name's position. An exact match beats one that ignores case and spaces."""
    positions = {}
    for name in names:
        found = [i for i, cell in enumerate(header) if cell == name]
        found = found or [i for i, cell in enumerate(header) if fold(cell) == fold(name)]
        if len(found) > 1:
            raise ValueError(f"The file has {len(found)} columns named {name!r}. Rename them.")
        if not found:
            known = {fold(cell): tidy(cell)[:40] for cell in header if tidy(cell)}
            remedy = f"Its columns appear to be {list(known.values())[:20]}."
            if close := difflib.get_close_matches(fold(name), known, n=1):
                remedy = f"Did you mean {known[close[0]]!r}?"
            if is_undecoded("".join(known)):
                remedy = f"Its header could not be decoded. {ENCODING_REMEDY}"
            raise ValueError(f"The file has no column {name!r}. {remedy}")
        positions[name] = found[0]
    return positions


def find_header(rows: Iterable[Row], names: Sequence[str]) -> tuple[int, int, int]:
    """Return the likeliest header's count of wanted names, count of cells, and row number."""
    wanted, best = set(map(fold, names)), (0, 0, 0)
    for number, row in enumerate(islice(rows, HEADER_WITHIN), start=1):
        cells = [text for text in map(fold, row) if text]
        found = len(wanted.intersection(cells))
        if (found, len(cells)) > best[:2] and best[0] < len(wanted):
            best = found, len(cells), number
    return best


def collect(rows: Iterator[Row], start: int, names: Sequence[str], *, grid: bool) -> Cells:
    """Gather the columns under the header in row `start`. The first name is the provider's.

    In a `grid` (a workbook) a cell cannot slip into the next column, so rows may be ragged.
    """
    if not start:
        raise ValueError("The file is empty. Export it again.")
    *titles, header = islice(rows, start)
    positions = match_names(header, names)
    skipped: dict[str, list[int]] = defaultdict(list)
    if titles:
        skipped["above the header"] = list(range(1, start))
    numbers: list[int] = []
    blocks: dict[int, list[Row]] = {position: [] for position in positions.values()}
    patients = _patients(enumerate(rows, start + 1), header, positions[names[0]], skipped, grid)
    while block := list(islice(patients, 500)):
        numbers += [number for number, _ in block]
        require_few_rows(len(numbers))
        columns = list(zip(*(row for _, row in block), strict=False))
        for position, kept in blocks.items():
            # One string for a block takes a fraction of the memory of one for each cell.
            kept.append(columns[position] if grid else "\0".join(columns[position]))

    def load(position: int) -> pd.Series:
        parts = (part.split("\0") if isinstance(part, str) else part for part in blocks[position])
        return pd.Series(np.fromiter(chain.from_iterable(parts), object), dtype=object)

    notes = [
        f"Skipped {len(at):,} row{'s' * (len(at) > 1)} {kind}: "
        f"{', '.join(map(str, at[:5]))}{', ...' * (len(at) > 5)}"
        for kind, at in skipped.items()
    ]
    return Cells(positions, load, numbers, notes)


def _patients(
    rows: Iterator[tuple[int, Row]],
    header: Row,
    provider: int,
    skipped: dict[str, list[int]],
    grid: bool,
) -> Iterator[tuple[int, Row]]:
    """Yield the patients' rows, and record the others in `skipped`."""
    titles = [text for text in map(fold, header) if text]
    named = max(i for i, cell in enumerate(header, start=1) if tidy(cell))
    seen: set[Any] = set()
    footer: dict[str, int] = {}
    width, doubtful = 0, 0
    for number, row in rows:
        if grid:
            row = [*row, *[""] * len(header)][: len(header)]
        # Nearly every row is of a known provider and the usual width, and needs no closer look.
        if footer or not seen or len(row) != width or row[provider] not in seen:
            filled = [text for text in map(fold, row) if text]
            if not filled or filled == titles:
                skipped["repeating the header" if filled else "with no values"].append(number)
                continue
            label = fold(row[provider]) if provider < len(row) else ""
            total = _TOTAL.fullmatch(filled[0]) and (not label or _TOTAL.fullmatch(label))
            remark = len(filled) == 1 and re.search(r"[^\d.,]", filled[0]) and row[0] not in seen
            if (total or remark) and filled[0] not in footer:
                footer[filled[0]] = number
                skipped["of totals or remarks below the table"].append(number)
                continue
            for text, at in footer.items():
                raise ValueError(
                    f"Row {at} ({text[:40]!r}) looks like a total or a remark, but the table goes "
                    f"on in row {number}. Keep one row for each patient, and delete the others."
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
