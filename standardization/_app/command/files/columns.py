"""Read a column of cells as numbers or times, working on its distinct values."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.arrays import Floats, Integers
from standardization._app.command.files import spelling
from standardization._app.command.files.encodings import ENCODING_REMEDY
from standardization._app.command.files.layout import Cells
from standardization._app.command.files.request import Request
from standardization._app.command.files.spelling import fold, tidy
from superlearn import Reading, is_blank, read_column

_DAY_FIRST = {None: None, "day-first": True, "month-first": False}


class Column:
    """A column as its distinct `values` (text or floats), and a code for each row.

    Numbers and times that the file stores as such are used as they are, from `stored`, so that
    ten million of them never become Python objects.
    """

    def __init__(self, cells: Cells, name: str, request: Request) -> None:
        self.name = name
        self.request = request
        self._cells = cells
        self.stored = cells.load(cells.positions[name])
        labels = cells.value_labels.get(cells.positions[name], {})
        self.value_labels = {_text_or_float(code): tidy(text) for code, text in labels.items()}
        self.real_values = request.real_values(name)
        self.declared_missing = np.zeros(len(self.stored), dtype=bool)

    def __len__(self) -> int:
        return len(self.stored)

    @property
    def holds_numbers(self) -> bool:
        return self.stored.dtype.kind in "iuf"

    @property
    def holds_lists(self) -> bool:
        return self.stored.dtype == object and isinstance(
            self.stored.get(self.stored.first_valid_index()), np.ndarray
        )

    @cached_property
    def _distinct(self) -> tuple[Integers, list[str | float]]:
        if self.holds_lists:
            raise ValueError(
                f"Column {self.name!r} holds lists, not single values. Use it with --codes."
            )
        codes, distinct = self.stored.factorize()
        values = [v if type(v) is str else _text_or_float(v) for v in distinct.tolist()]
        if (codes < 0).any():
            codes[codes < 0] = len(values)
            values.append("")
        foreign = [v for v in values if type(v) is str and not v.isascii()]
        if spelling.is_undecoded("".join(foreign)):
            undecoded = np.array([spelling.is_undecoded(str(value)) for value in values])
            self.refuse_rows(undecoded[codes], "text that could not be decoded", ENCODING_REMEDY)
        return codes, values

    @property
    def codes(self) -> Integers:
        return self._distinct[0]

    @property
    def values(self) -> list[str | float]:
        return self._distinct[1]

    def note(self, text: str) -> None:
        self.request.notes.append(f"{self.name}: {text}")

    def refuse(self, faulty: Any, fault: str, remedy: str) -> None:
        """Raise if any of the distinct values is `faulty`."""
        if np.any(faulty):
            self.refuse_rows(np.asarray(faulty)[self.codes], fault, remedy)

    def refuse_rows(self, faulty: Any, fault: str, remedy: str) -> None:
        if len(at := np.flatnonzero(faulty)):
            cell = self.stored.iloc[at[0]]
            value = "" if pd.isna(cell) else str(_text_or_float(cell))[:40]
            row = self._cells.rows[at[0]]
            exact = f" in {len(at):,} of {len(self):,} rows, first {value!r} in row {row}"
            place = self.request.counted(exact, f", first in row {row}")
            raise ValueError(f"Column {self.name!r} has {fault}{place}. {remedy}")

    def matching(self, text: str) -> Any:
        """Return which rows hold a value that was typed in a flag: its code, or its label."""
        number = spelling.typed_number(text)
        word = fold(text)
        if self.holds_numbers and not self.value_labels:
            if is_blank(word):
                return self.stored.isna().to_numpy()
            exact = int(word) if re.fullmatch(r"-?\d+", word) else number
            return (self.stored == exact).to_numpy(dtype=bool, na_value=False)
        if math.isnan(number):
            hits = np.zeros(len(self.values), dtype=bool)
            for i in np.flatnonzero(np.isnan(self.parsed)):
                found = fold(self.values[i]).removesuffix(" 00:00:00")
                hits[i] = found == word or (not word and is_blank(found))
        # 12.0 matches 12. But among codes, 012 does not match 12, and 1.10 does not match 1.1.
        else:
            hits = self.parsed == number
            texts = {i: fold(self.values[i]) for i in np.flatnonzero(hits)}
            if word in texts.values():
                for i, found in texts.items():
                    is_code = number % 1 or spelling.is_padded(found) or spelling.is_padded(word)
                    hits[i] = found == word or not is_code
        if self.value_labels:
            hits |= [fold(self.labelled(value)) == word for value in self.values]
        return hits[self.codes]

    def blank(self, rows: Any) -> None:
        """Make these rows missing."""
        exact = self.stored.convert_dtypes() if self.stored.dtype.kind in "iub" else self.stored
        self.stored = exact.mask(rows)
        self.declared_missing |= rows
        for cached in "_distinct", "parsed", "words", "reading":
            vars(self).pop(cached, None)

    @cached_property
    def parsed(self) -> Floats:
        """Each distinct value as a number, or NaN."""
        return self._parse(self.values)

    @cached_property
    def words(self) -> Any:
        """Which distinct values are neither numbers nor missing."""
        words = np.isnan(self.parsed)
        texts = [tidy(self.values[i]) for i in np.flatnonzero(words)]
        words[words] = [not self.is_missing(text, among_numbers=True) for text in texts]
        return words

    def is_missing(self, text: str, *, among_numbers: bool = False) -> bool:
        return is_blank(fold(text), among_numbers=among_numbers) and text not in self.real_values

    @property
    def is_labelled(self) -> bool:
        """Whether the file gives every value a label, as Stata and SPSS do for categories."""
        return bool(self.value_labels) and all(v in self.value_labels for v in self.values if v)

    @cached_property
    def reading(self) -> Reading:
        """What the library makes of the distinct values, once the file's spellings are undone."""
        values = self.values
        parsed = self.parsed
        words = self.words
        if words.any() and (found := spelling.without_unit(values)):
            bare = self._parse(found[0])
            if not np.isnan(bare[words]).any():
                return Reading(pd.Series(bare), f"text read as numbers, all in {found[1]!r}")
        texts = [
            (tidy(value) if is_word else None)
            if math.isnan(number)
            else (value if spelling.is_plain(value) else repr(number).removesuffix(".0"))
            for value, number, is_word in zip(values, parsed.tolist(), words, strict=True)
        ]
        texts = [None if text in ("inf", "-inf") else text for text in texts]  # refused later
        day_first = _DAY_FIRST[self.request.date_order]
        # Repeats are passed on, since a word that recurs is a label and not a typing slip.
        again = [texts[i] for i in np.flatnonzero(np.bincount(self.codes) > 1)]
        reading = read_column(pd.Series([*texts, *again], dtype=object), day_first=day_first)
        return replace(reading, values=reading.values[: len(texts)])

    @property
    def unit(self) -> str | None:
        """The unit that is written in every cell, such as "%"."""
        found = not self.holds_numbers and self.words.any() and spelling.without_unit(self.values)
        return found[1] if found else None

    def numbers(self, remedy: str = "") -> Any:
        """Return a number for each row, NaN where it is missing, in as small a type as holds it."""
        numbers: Any
        if self.holds_numbers or self.stored.dtype.kind == "b":
            numbers = self.stored.to_numpy()
            if numbers.dtype.kind == "O":  # integers or truth values with gaps
                numbers = self.stored.to_numpy(dtype=float, na_value=np.nan)
        else:
            parsed = self.parsed
            if self.words.any() and self._words_are_amounts():
                parsed = np.where(self.words, self.reading.numbers(), parsed)
                self.note(f"{self.reading.note}{self.request.counted(f': {self.examples()}')}")
            else:
                self.refuse(
                    self.words,
                    "a value that is not a number",
                    "Correct those cells, declare them with --na-values, remove a row of units, "
                    f"or check --decimal{remedy}.",
                )
            self.note_missing(np.isnan(parsed))
            numbers = parsed.take(self.codes)
        self.refuse_rows(np.isinf(numbers), "an infinite value", "Correct or empty those cells.")
        return _compact(numbers)

    def _words_are_amounts(self) -> bool:
        """Whether every word is like "90+" or "70 kg", and not 2.5 among decimal commas."""
        if self.reading.kind != "number":
            return False
        words = [fold(self.values[i]) for i in np.flatnonzero(self.words)]
        return all("inf" not in w and math.isnan(spelling.parse_number(w, ".")) for w in words)

    def times(self) -> pd.Series | None:
        """Return a time for each row, or None if the column holds something else."""
        if self.stored.dtype.kind in "mM":
            return self.stored
        if self.holds_numbers or self.words.sum() <= np.isfinite(self.parsed).sum():
            return None
        if self.reading.is_ambiguous:
            remedy = "Add --date-order day-first or --date-order month-first."
            self.refuse(self.words, "dates that could be day first or month first", remedy)
        if " dates" in str(self.reading.doubt):
            raise ValueError(
                f"Column {self.name!r} {self.reading.doubt}, or declare them with --na-values. "
                f"If they are categories, add --categorical {self.name!r}."
            )
        if self.reading.kind != "time":
            return None
        self.note(str(self.reading.note))
        self.note_missing(~self.words)
        return self.reading.values.take(self.codes).reset_index(drop=True)

    def examples(self) -> str:
        """Return some of the words."""
        return listed([tidy(self.values[i]) for i in np.flatnonzero(self.words)[:4]], 3)

    def note_missing(self, absent: Any) -> None:
        if spelt := sorted({tidy(self.values[i]) for i in np.flatnonzero(absent)} - {""}):
            self.note(f"read as missing: {listed(spelt, 10)}")

    def labelled(self, value: str | float) -> str | float:
        """Return the label that the file gives a value, or else the value."""
        if value not in self.value_labels:
            return value
        # Two hospitals can share a name, so their codes must go on telling them apart.
        return self.value_labels[value] + f" ({value})" * self._labels_repeat

    @cached_property
    def _labels_repeat(self) -> bool:
        return len(set(map(fold, self.value_labels.values()))) < len(self.value_labels)

    def _parse(self, values: Sequence[str | float]) -> Floats:
        mark = self.request.decimal or self._decimal_mark(values)
        return np.array([spelling.parse_number(value, mark) for value in values])

    def _decimal_mark(self, values: Sequence[str | float]) -> str:
        """Return the mark that the values show, or else that their role or the file shows."""
        if mark := _mark_shown_by(values):
            return mark
        # Where commas separate the fields, a point is a decimal point.
        marks = "," if self._cells.comma_separated else ".,"
        unclear = [
            isinstance(value, str)
            and any(mark in value for mark in marks)
            and _marks_that_fit(value) != ""
            for value in values
        ]
        if not any(unclear):
            return "."
        example = str(values[unclear.index(True)])
        if self.name in self.request.counts:  # a count has no decimals
            mark = "." if "," in example else ","
        elif not (mark := self._mark_of_other_amounts()):
            remedy = "Give the decimal mark with --decimal . or --decimal ,"
            self.refuse_rows(
                np.array(unclear)[self.codes],
                "a mark that could be for decimals or for thousands",
                remedy,
            )
        number = spelling.parse_number(example, mark)
        self.note(
            f"the decimal mark is {mark!r}"
            + self.request.counted(f", so {example} is {number:.12g}")
        )
        return mark

    def _mark_of_other_amounts(self) -> str:
        """Return the decimal mark of the times, weights and expected values, if they agree."""
        roles = self.request.roles
        names = {roles.get(role) for role in ("expected", "exposure", "time", "weights")}
        others = (
            Column(self._cells, name, self.request) for name in names if name and name != self.name
        )
        shown = {_mark_shown_by(other.values) for other in others} - {""}
        return shown.pop() if len(shown) == 1 else ""


def _marks_that_fit(text: str) -> str:
    return "".join(mark for mark in ".," if not math.isnan(spelling.parse_number(text, mark)))


def _mark_shown_by(values: Sequence[str | float]) -> str:
    """Return the decimal mark of the first value that can be read in only one way, if any can."""
    marked = (
        value for value in values if isinstance(value, str) and ("." in value or "," in value)
    )
    return next((marks for marks in map(_marks_that_fit, marked) if len(marks) == 1), "")


def listed(labels: Sequence[str], most: int = 5) -> str:
    return ", ".join(repr(label[:40]) for label in labels[:most]) + " and more" * (
        len(labels) > most
    )


def _compact(numbers: Any) -> Any:
    """Return whole numbers in the smallest type that holds them exactly."""
    low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
    if not -(2**24) < low <= high < 2**24:
        return numbers
    if numbers.dtype.kind == "f":
        if np.any(numbers > np.floor(numbers)):
            return numbers
        if np.isnan(numbers).any():
            return numbers.astype(np.float32, copy=False)
    return numbers.astype(np.min_scalar_type(-max(-int(low), int(high) + 1)), copy=False)


def _text_or_float(value: Any) -> str | float:
    if isinstance(value, Decimal) and value == value.to_integral_value():
        return str(int(value))
    if isinstance(value, float | Decimal):
        number = float(value)
        return str(int(number)) if number.is_integer() and abs(number) < 1e15 else number
    return value.decode(errors="surrogateescape") if isinstance(value, bytes) else str(value)
