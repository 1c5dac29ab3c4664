"""Read a column of cells as numbers or as labels, working on its distinct values."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from standardization._command.files.layout import ENCODING_REMEDY, Cells, fold, is_undecoded, tidy
from standardization._types import Floats

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "(null)", "\\n", "."}
# These can be real labels (a test that is "+" or "-"), but never numbers.
MISSING_NUMBER = MISSING | {"missing", "?", "-", "--"}
MISSING_NUMBER |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # SAS and Stata

_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_EXPONENT = re.compile(r"\d([.,]\d+)?[eE]\+\d+")
_NUMBER = {  # by decimal mark; groups of two are the Indian lakh and crore
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}' ]\d{{3}})+|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}})"
        rf"([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def parse_number(value: str | float, mark: str) -> float:
    """Return the number that a cell holds, or NaN if it holds anything else."""
    if isinstance(value, float) or (mark == "." and _PLAIN.fullmatch(value)):
        return float(value)
    text = tidy(value)
    if not _NUMBER[mark].fullmatch(text):
        return math.nan
    return float(re.sub("[,' ]" if mark == "." else "[.' ]", "", text).replace(",", "."))


class Column:
    """A column as its distinct `values` (text or floats), and a code for each row."""

    def __init__(self, cells: Cells, name: str, decimal: str | None, notes: list[str]) -> None:
        self.name, self._cells, self._decimal, self._notes = name, cells, decimal, notes
        raw = cells.load(cells.positions[name])
        self.stored_as_categories = isinstance(raw.dtype, pd.CategoricalDtype)
        self.codes, distinct = raw.factorize()
        self.values = [v if type(v) is str else _text_or_float(v) for v in distinct.tolist()]
        if (self.codes < 0).any():  # -1 points to the last value
            self.values.append("")
        if is_undecoded("".join(v for v in self.values if type(v) is str and not v.isascii())):
            undecoded = [is_undecoded(str(value)) for value in self.values]
            self.refuse(undecoded, "text that could not be decoded", ENCODING_REMEDY)

    def refuse(self, faulty: Any, fault: str, remedy: str) -> None:
        """Raise if any of the distinct values is `faulty`."""
        at = np.flatnonzero(np.asarray(faulty)[self.codes])
        if len(at):
            value = str(self.values[self.codes[at[0]]])[:40]
            raise ValueError(
                f"Column {self.name!r} has {fault} in {len(at):,} of {len(self.codes):,} rows, "
                f"first {value!r} in row {self._cells.rows[at[0]]}. {remedy}"
            )

    @cached_property
    def parsed(self) -> Floats:
        """Each distinct value as a number, or NaN."""
        mark = self._decimal or self._decimal_mark()
        return np.array([parse_number(value, mark) for value in self.values])

    @cached_property
    def words(self) -> Any:
        """Which distinct values are neither numbers nor missing."""
        words = np.isnan(self.parsed)
        words[words] = [fold(self.values[i]) not in MISSING_NUMBER for i in np.flatnonzero(words)]
        return words

    def numbers(self, remedy: str = "") -> Floats:
        """Return a number for each row, NaN where it is missing."""
        remedy = f"Correct or empty those cells, remove a row of units, or check --decimal{remedy}."
        self.refuse(self.words, "a value that is not a number", remedy)
        self.refuse(np.isinf(self.parsed), "an infinite value", "Correct or empty those cells.")
        self._note_missing(np.isnan(self.parsed))
        return self.parsed.take(self.codes)

    def labels(self, *, identifiers: bool = False) -> pd.Categorical:
        """Return a label for each row. Spellings that differ by case or spaces become one."""
        texts = [tidy(value) for value in self.values]
        absent = [text.casefold() in MISSING for text in texts]
        present = [text for text, gap in zip(texts, absent, strict=True) if not gap]
        if all(re.fullmatch(r"-?\d+([.,]00?)?", text) for text in present):
            texts = [re.sub(r"[.,]00?$", "", text) for text in texts]  # 12.0 is the code 12
        elif identifiers and "NA" in texts:  # among names, though not among numbers, it is one
            absent = [gap and text != "NA" for text, gap in zip(texts, absent, strict=True)]
            self._notes.append(f"{self.name}: 'NA' is read as a name, not as missing")
        if identifiers:
            self._require_distinct(texts, absent)
        self._note_missing(absent)

        counts = np.bincount(self.codes % len(texts), minlength=len(texts))
        spellings = defaultdict(list)
        for i in np.argsort(-counts, kind="stable"):  # the commonest spelling names the label
            if not absent[i]:
                spellings[texts[i].casefold()].append(i)
        if merged := [group for group in spellings.values() if len(group) > 1]:
            shown = "; ".join(" = ".join(repr(self.values[i]) for i in g[:3]) for g in merged[:3])
            self._notes.append(
                f"{self.name}: read as one label: {shown}{'; ...' * (len(merged) > 3)}"
            )
        groups = sorted(spellings.values(), key=lambda group: texts[group[0]])
        codes = np.full(len(texts), -1)
        for code, group in enumerate(groups):
            codes[group] = code
        names = pd.Index([texts[group[0]] for group in groups])
        return pd.Categorical.from_codes(codes[self.codes], names)

    def _require_distinct(self, texts: Sequence[str], absent: Sequence[bool]) -> None:
        """Refuse codes that may or may not be the same: a wrong merge changes a verdict."""
        self.refuse(absent, "no value", "Fill them in, or remove those rows.")
        rounded = [
            abs(value) >= 1e15 if isinstance(value, float) else bool(_EXPONENT.fullmatch(value))
            for value in self.values
        ]
        self.refuse(rounded, "a code rounded like a number", "Export the column as text.")
        first: dict[str, str] = {}
        for text in texts:
            key = text.lstrip("0") if text.isdecimal() else text.casefold()
            if (other := first.setdefault(key, text)) != text:
                remedy = "Spell them alike if they are the same, or rename one."
                self.refuse([t == text for t in texts], f"another spelling of {other!r}", remedy)

    def _note_missing(self, absent: Any) -> None:
        if spelt := sorted({tidy(self.values[i]) for i in np.flatnonzero(absent)} - {""}):
            self._notes.append(f"{self.name}: read as missing: {', '.join(map(repr, spelt))}")

    def _decimal_mark(self) -> str:
        """Return the mark shown by the first value that can be read in only one way."""
        unclear = np.zeros(len(self.values), dtype=bool)
        for i, value in enumerate(self.values):
            if isinstance(value, str) and ("." in value or "," in value):
                marks = [mark for mark in ".," if not math.isnan(parse_number(value, mark))]
                if len(marks) == 1:
                    return marks[0]
                # Where commas separate the fields, a point is a decimal point.
                unclear[i] = bool(marks) and ("," in value or not self._cells.comma_separated)
        remedy = "Give the decimal mark with --decimal . or --decimal ,"
        self.refuse(unclear, "a mark that could be for decimals or for thousands", remedy)
        return "."


def _text_or_float(value: Any) -> str | float:
    if isinstance(value, float | Decimal):
        number = float(value)
        return str(int(number)) if number.is_integer() and abs(number) < 1e15 else number
    return value.decode(errors="surrogateescape") if isinstance(value, bytes) else str(value)
