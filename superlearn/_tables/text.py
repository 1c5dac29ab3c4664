"""Numbers written as text. Each function takes a column's distinct values."""

import re
from collections.abc import Callable
from string import ascii_lowercase

import numpy as np
import pandas as pd

# These are the usual spellings of a missing value. The words in `_BLANK_NUMBERS` count as missing
# only among numbers or dates, since elsewhere they can be real labels, such as a test result "-".
_BLANKS = {"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "(null)", "\\n"}
_BLANK_NUMBERS = {"missing", "?", "-", "--", "#null!", *(f".{each}" for each in ascii_lowercase)}
# A column with up to this many distinct values has few of them, and little is lost by treating
# amounts as categories. The value is a judgement.
FEW = 20

_AMOUNT = r"\d+(?:[.,]\d+)?"
_BAND = re.compile(
    rf"[\[(].*[,;-].*[\])]|(aged? )?{_AMOUNT} ?(-|–|to|\.\.) ?<?{_AMOUNT}( ?[^\W\d]+)?"
    rf"|([<>≤≥]=?|under|over) ?{_AMOUNT}( ?[^\W\d]+)?|{_AMOUNT}( ?\+|-)?( ?\+| (or|and) \w+).*"
)
_CODE = re.compile(r"[a-z]{1,3}\d[\w.]*")  # such as V30.0 and E849, among numeric ICD-9 codes
_JOINED = re.compile(rf"{_CODE.pattern}( ?[,;|] ?{_CODE.pattern})+|[\w.]+( ?[;|] ?\w?\d[\w.]*)+")
_MEASURED = re.compile(r"\W*\d[\d.,]*( ?[^\W\d]{1,3}|[^\w ]*)$|.*\b\d+\W+\w+\W+\d|.*\d:\d\d")

_PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?"
_NUMBER = re.compile(
    rf"(?P<before>[<>]=?|[≤≥])?\s*(?P<number>{_PLAIN})"
    r"\s*(?P<after>\+|(?:or|and) (?:older|over|more|above))?",
    re.IGNORECASE | re.ASCII,
)
# A column with an open-ended value such as "90+" is read as numbers only if it also has this many
# plain numbers. Values such as "0", "1", "2+" are bands, and lose nothing as categories. The exact
# cut-off is a judgement.
_FEWEST_AROUND_A_BOUND = 6


def is_blank(text: str, *, among_numbers: bool = False) -> bool:
    """Say whether text stands for a missing value.

    Parameters
    ----------
    text : str
        One cell.
    among_numbers : bool
        Also count words such as "?" and "-", which could be real labels in a column of text.

    Returns
    -------
    bool
        True for "NA", "null" and the like, in any letter case.

    Examples
    --------
    >>> is_blank("n/a"), is_blank("?"), is_blank("?", among_numbers=True)
    (True, False, True)
    """
    word = text.strip().casefold()
    return word in _BLANKS or (among_numbers and word in _BLANK_NUMBERS)


def are_labels(words: pd.Series, count: int, recur: bool) -> bool:
    """Say whether a column's non-numeric `words` are bands, codes or stages, and not entry errors.

    `count` is the column's number of distinct values. `recur` says that every word occurs in more
    than one row.
    """
    words = words.str.casefold()
    if words.str.startswith("#").any():  # spreadsheet errors, such as #DIV/0!
        return False
    if len(words) > count / 2 or all(map(_CODE.fullmatch, words)):
        return True
    return count <= FEW and (recur or all(map(_BAND.fullmatch, words)))


def are_measured(words: pd.Series) -> bool:
    """Say whether most words resemble "70 kg" or a date, and not a band or "01 Cardiology"."""
    return not are_joined_codes(words) and _mostly(
        words, lambda word: _MEASURED.match(word) and not _BAND.fullmatch(word)
    )


def are_joined_codes(values: pd.Series) -> bool:
    """Say whether there are many values, and most of them resemble "E11.9;J18.9"."""
    return len(values) > FEW and _mostly(values, _JOINED.fullmatch)


def _mostly(values: pd.Series, holds: Callable[[str], object]) -> bool:
    some = values.iloc[:: len(values) // 1_000 + 1]
    return bool(np.mean([bool(holds(str(value).casefold())) for value in some]) > 0.5)


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def parse_numbers(texts: pd.Series) -> tuple[pd.Series, bool] | None:
    """Return the numbers and whether any was a bound such as "90+"; None for codes or bands."""
    parts = texts.str.extract(f"^(?:{_NUMBER.pattern})$", flags=_NUMBER.flags)
    is_bound = parts["before"].notna() | parts["after"].notna()
    if are_codes(parts["number"]) or (is_bound.any() and sum(~is_bound) < _FEWEST_AROUND_A_BOUND):
        return None
    numbers = parts["number"].str.replace(",", "").astype(float)
    if (numbers % 1 == 0).all():  # among whole numbers, ">89" starts at 90
        numbers += 1.0 * (parts["before"] == ">") - 1.0 * (parts["before"] == "<")
    return numbers, bool(is_bound.any())


def are_codes(texts: pd.Series) -> bool:
    """Say whether numeric-looking texts are codes, judging by zeros that a number would not have.

    Examples are "00123", and "250.00" in the same column as "401.9".
    """
    if texts.str.match(r"0\d").any():
        return True
    if not texts.str.fullmatch(r"\d{3}(?:\.\d\d?)?").all():  # the shape of ICD-9
        return False
    lengths = texts.str.len()
    padded = texts.str.fullmatch(r"\d{3}\.\d0").any() and lengths.nunique() > 1
    return bool(padded or (texts.str.endswith(".0").any() and (lengths == 3).any()))
