"""How a cell may be spelt: as a label, as a number, or as missing."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from superlearn import is_blank

_PLAIN_TYPE = str.maketrans("‘’“”‐‑–—−", "''\"\"-----", "\0\x1a\u200b\ufeff")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_UNDECODED = re.compile("[\udc80-\udcff]")
_PLAIN = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
_NUMBER = {  # by decimal mark; groups of two are the Indian lakh and crore
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}})"
        rf"([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
# A unit is set off by a space, or well known: "4B" is a ward.
_WITH_UNIT = re.compile(
    r"([$€£¥] ?)?(-?\d(?:[\d.,' ]*\d)?)( ?(?:[%‰$€£¥]|kg|lbs?|cm|mm|mg|ml|yrs?)| [^\W\d][\w/²]*)?"
)


def tidy(cell: Any) -> str:
    """Return a cell as text, without stray spaces, invisible marks or typographic quotes."""
    if type(cell) is str and cell.isascii() and cell.isalnum():  # there may be millions of codes
        return cell
    return " ".join(unicodedata.normalize("NFC", str(cell).translate(_PLAIN_TYPE)).split())


def fold(cell: Any) -> str:
    """Return what two spellings of one word have in common."""
    return tidy(cell).translate(_FULL_WIDTH).casefold()


def is_undecoded(text: str) -> bool:
    return bool(_UNDECODED.search(text))


def is_padded(value: str | float) -> bool:
    return isinstance(value, str) and value[:1] == "0" and value[1:2].isdecimal()


def is_plain(value: str | float) -> bool:
    return isinstance(value, str) and bool(_PLAIN.fullmatch(value))


def parse_number(value: str | float, mark: str) -> float:
    """Return the number that a cell holds, or NaN if it holds anything else."""
    if isinstance(value, float) or (mark == "." and _PLAIN.fullmatch(value)):
        return float(value)
    # Accountants write negatives as (3) or 3.00-, but 90- may mean 90 and over.
    text = re.sub(r"^\((.*)\)$|^(.*[.,]\d+)-$", r"-\1\2", fold(value))
    if not _NUMBER[mark].fullmatch(text):
        return math.nan
    return float(re.sub("[,' ]" if mark == "." else "[.' ]", "", text).replace(",", "."))


def typed_number(text: str) -> float:
    """Return the number in a flag's value, whichever decimal mark it has, or NaN."""
    return parse_number(str(text).replace(",", "."), ".")


def without_unit(values: Sequence[str | float]) -> tuple[list[str | float], str] | None:
    """Return the values less the one unit that they share, and that unit, if there is one."""
    bare = list(values)
    units = set()
    for i, value in enumerate(values):
        if isinstance(value, str) and not is_blank(fold(value), among_numbers=True):
            if not (match := _WITH_UNIT.fullmatch(tidy(value))):
                return None
            bare[i] = match[2]
            if value != "0":  # any other bare number may be in another unit: 45, and 6 months
                units.add(f"{match[1] or ''}{match[3] or ''}".strip())
    plurals = {f"{unit}s" for unit in units}
    is_shared = len(units - plurals) == 1 and "" not in units and float not in map(type, values)
    return (bare, max(units, key=len)) if is_shared else None
