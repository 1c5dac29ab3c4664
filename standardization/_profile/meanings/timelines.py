"""The sequences of times that a set of periods' labels could stand for.

"12/23" and "01/24" may be December 2023 and January 2024, or the 23rd week of 2012 and the 24th of
2001. Every reading that fits all the labels is returned, and `order` chooses among them.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from superlearn import read_column

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {"sept": 9} | {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, None)
}
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(_MONTH_NUMBERS)})(?![a-z])")
# A number after one of these words is a part of a year, and never the year.
_FIELD = re.compile(r"(?:(?<![a-z])(q|qtr|quarter|h|half|m|month|w|wk|week|term)\W?)?(\d+)")
_TWO_YEARS = re.compile(r"(?<!\d)(\d{4}|\d\d)[-/–_]?(\d{4}|\d\d)(?!\d)")
_FINANCIAL = re.compile(r"fy|fiscal|financial")
_FULL_YEARS = range(1900, 2101)
_MOST_DAYS = 31  # in a month
_FIRST_OF_LAST_CENTURY = 69  # two-digit years from 69 are read as 19xx, as in POSIX
# Numbers are not taken for two-digit years if they would span more years than this. It is a
# judgement, which leaves day 30 and day 90 as they are.
_LONGEST_SPAN = 30
# A year may be cut into this many halves, terms, quarters, months, four-week periods or weeks.
_PARTS_OF_A_YEAR = (2, 3, 4, 12, 13, 52, 53)


@dataclass(frozen=True)
class Timeline:
    """One reading of the labels: a year for each, and its part of that year.

    A reading that `needs_a_repair` supposes that something was lost from the labels. It is never
    adopted, but it can put another reading in doubt.
    """

    moments: Sequence[tuple[float, float]]
    has_full_years: bool = False
    needs_a_repair: bool = False

    @property
    def order(self) -> tuple[int, ...]:
        return tuple(sorted(range(len(self.moments)), key=self.moments.__getitem__))

    @property
    def is_unbroken(self) -> bool:
        """Whether the periods follow each other with no gap, or else at equal intervals."""
        for parts in (1, *_PARTS_OF_A_YEAR):
            if max(part for _, part in self.moments) > parts:
                continue
            places = sorted(year * parts + part for year, part in self.moments)
            steps = {later - earlier for earlier, later in pairwise(places)}
            if steps == {1} or (len(steps) == 1 and len(places) > 2):
                return True
        return False


def timelines(labels: Sequence[str]) -> list[Timeline]:
    """Return each reading under which every label is a valid time, and no two are the same."""
    texts = _ends_of_ranges([label.casefold() for label in labels])
    texts = [re.sub(r"^(\d)([qh])(?=\W?\d\d)", r"\2\1 ", text) for text in texts]  # 4Q23 is Q4 23
    found = list(_as_dates(texts))
    if not found:
        found += _as_numbers(texts)
        found += _as_month_names(texts)
        for spelling in _spellings(texts):
            found += _as_years_and_parts(spelling)
        found += _with_october(texts)
        found += _with_years_lost(texts)
    return [each for each in found if len(set(each.moments)) == len(labels)]


def _ends_of_ranges(texts: list[str]) -> list[str]:
    """Let "Apr 2022 to Mar 2023" stand for its end."""
    halves = [re.split(r" (?:to|-|–) ", text) for text in texts]
    if all(len(pair) == 2 and _words(pair[0]) == _words(pair[1]) for pair in halves):
        return [end for _, end in halves]
    return texts


def _words(text: str) -> list[str]:
    return sorted(re.findall(r"[^\W\d_]+", _MONTH.sub("month", text)))


def _as_dates(texts: list[str]) -> Iterator[Timeline]:
    spellings = [texts]
    if all(re.fullmatch(r"\d{7,8}", text) for text in texts):  # 20240131 or 31012024
        digits = [text.zfill(8) for text in texts]
        spellings = [
            [f"{each[:4]}-{each[4:6]}-{each[6:]}" for each in digits],
            [f"{each[:2]}/{each[2:4]}/{each[4:]}" for each in digits],
        ]
    for spelling in spellings:
        for day_first in True, False:
            times = read_column(pd.Series(spelling, dtype=object), day_first=day_first).values
            if times.dtype.kind == "M" and times.dt.year.isin(_FULL_YEARS).all():
                starts = times.dt.to_period("M").dt.start_time
                months = times.dt.month + (times - starts) / pd.Timedelta(days=_MOST_DAYS)
                yield Timeline(list(zip(times.dt.year, months, strict=True)), has_full_years=True)


def _as_numbers(texts: list[str]) -> Iterator[Timeline]:
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(float)
    if np.isnan(numbers).any():
        return
    yield Timeline([(number, 0) for number in numbers])

    # In a decimal year, 2024.25 is the second quarter.
    years = np.floor(numbers)
    rounding = np.array([0.5 * 0.1 ** len(text.partition(".")[2]) for text in texts])
    for parts in 4, 12:
        places = (numbers - years) * parts
        is_exact = np.abs(places - places.round()) <= parts * rounding
        if is_exact.all() and np.isin(years, _FULL_YEARS).all():
            yield Timeline(list(zip(years, places.round(), strict=True)), has_full_years=True)


def _as_month_names(texts: list[str]) -> Iterator[Timeline]:
    """Months with no year have an order only if they are a run, since a year may start in any."""
    if all(text.rstrip(".") in _MONTH_NUMBERS for text in texts) and len(texts) < 12:
        timeline = _around_the_year([_MONTH_NUMBERS[text.rstrip(".")] for text in texts], 12)
        if timeline.is_unbroken:
            yield timeline


def _around_the_year(parts: Sequence[float], in_a_year: int) -> Timeline:
    """Start from the part of the year that follows the longest gap."""

    def gap_before(part: float) -> float:
        return min(((part - other) % in_a_year for other in parts if other != part), default=0)

    first = max(parts, key=gap_before)
    return Timeline([(int(part < first), part) for part in parts])


def _with_years_lost(texts: list[str]) -> Iterator[Timeline]:
    """The quarters 4 and 1, or the days 31-Dec and 07-Jan, may span the turn of a year."""
    fields = [_FIELD.findall(_with_month_numbered(text)) for text in texts]
    numbers = [[int(digits) for _, digits in each] for each in fields]
    if all(len(each) == 1 for each in numbers):
        parts = [part for [part] in numbers]
        is_marked = all(_is_marked(field) for [field] in fields)
        # Unmarked numbers, as in waves 1, 3 and 4, are suspect only if they look like months.
        ends = _PARTS_OF_A_YEAR if is_marked else (12, 52, 53) if len(parts) > 2 else ()
        if min(parts) == 1 and max(parts) in ends and len(parts) < max(parts):
            timeline = _around_the_year(parts, max(parts))
            if timeline.is_unbroken:
                yield replace(timeline, needs_a_repair=True)
    elif all(len(each) == 2 for each in numbers) and all(map(_MONTH.search, texts)):
        # As years, the numbers would be expected to leave no gap.
        days = {day for _, day in numbers}
        if max(days) <= _MOST_DAYS and max(days) - min(days) >= len(days):
            months = [month + (day - 1) / _MOST_DAYS for month, day in numbers]
            yield replace(_around_the_year(months, 12), needs_a_repair=True)


def _spellings(texts: list[str]) -> Iterator[list[str]]:
    """Yield the labels as they are, and then with their years and parts set apart in other ways."""
    yield texts

    # A financial year, such as 2022/23, is known by its first year. Its months have no known order.
    spans = [_TWO_YEARS.search(text) for text in texts]
    is_span = [span and (int(span[2]) - int(span[1])) % 100 == 1 for span in spans]
    is_long_span = [span and len(span[1]) == len(span[2]) == 4 for span in spans]
    if (all(is_span) or all(is_long_span)) and not any(map(_MONTH.search, texts)):
        yield [_TWO_YEARS.sub(r"\1", text, count=1) for text in texts]

    # 202312, 122023, 2312 and 1223 may each be December 2023.
    for pattern in r"(\d{4})(\d\d?)", r"(\d\d?)(\d{4})", r"(\d\d)(\d\d)", r"(\d\d?)(\d\d)":
        matches = [re.fullmatch(rf"(\D*){pattern}", text) for text in texts]
        if all(matches):
            yield [" ".join(match.groups()) for match in matches if match]

    # As a number, 1.2020 loses its last zero.
    if all(re.fullmatch(r"\d\d?\.\d{3,4}", text) for text in texts):
        yield [f"{float(text):.4f}" for text in texts]


def _with_october(texts: list[str]) -> Iterator[Timeline]:
    """As a number, October 2024 in the form 2024.10 becomes 2024.1."""
    if all(re.fullmatch(r"\d{4}\.\d?[1-9]", text) for text in texts):
        repaired = [re.sub(r"\.1$", ".10", text) for text in texts]
        # Zeros before the other months show that 2024.1 cannot be January.
        is_sure = any(".0" in text for text in texts)
        for timeline in _as_years_and_parts(repaired):
            yield replace(timeline, needs_a_repair=not is_sure)


def _as_years_and_parts(texts: list[str]) -> Iterator[Timeline]:
    """Read labels that hold a year, or a year and a part of it in either order."""
    if any(_MONTH.search(text) and _FINANCIAL.search(text) for text in texts):
        return  # A financial year may start in any month.
    fields = [_FIELD.findall(_with_month_numbered(text)) for text in texts]
    have_same_words = len({tuple(_words(text)) for text in texts}) == 1
    if all(len(each) == 1 for each in fields):
        digits = [each[0][1] for each in fields]
        is_plain = pd.to_numeric(pd.Series(texts), errors="coerce").notna().all()
        if have_same_words and not is_plain and not any(map(_MONTH.search, texts)):
            yield Timeline([(int(each), 0) for each in digits])
        if have_same_words or all(len(each) == 4 for each in digits):
            yield from _dated(digits, [0] * len(texts))
    elif have_same_words and all(len(each) == 2 for each in fields):
        for year_first in True, False:
            # A marked part, as in Q1, comes second wherever it was written.
            pairs = [sorted(each[:: 1 if year_first else -1], key=_is_marked) for each in fields]
            years = [year for (_, year), _ in pairs]
            parts = [int(part) for _, (_, part) in pairs]
            if max(parts) > max(_PARTS_OF_A_YEAR) or any(_is_marked(year) for year, _ in pairs):
                continue
            yield from _dated(years, parts)
            if all(_is_marked(part) and len(year) == 1 for (_, year), part in pairs):  # Y1 Q2
                yield Timeline(list(zip(map(int, years), parts, strict=True)))


def _is_marked(field: tuple[str, str]) -> bool:
    return bool(field[0])


def _with_month_numbered(text: str) -> str:
    """Write "Dec-23" as "m12 23". Of a range such as "Jan-Mar 2024", the end is kept."""
    months = _MONTH.findall(text)
    if not months:
        return text
    numbers = re.findall(r"\d+", text)
    kept = numbers[-1:] if len(numbers) <= len(months) else numbers
    return " ".join([f"m{_MONTH_NUMBERS[months[-1]]}", *kept])


def _dated(years: list[str], parts: list[int]) -> Iterator[Timeline]:
    """Yield a timeline if `years` could be years, written in full or by their last two digits."""
    numbers = [int(year) for year in years]
    if all(number in _FULL_YEARS for number in numbers):
        yield Timeline(list(zip(numbers, parts, strict=True)), has_full_years=True)
        return
    # A column of numbers has lost the zero of 00, but 98 and 99 beside it still show the century.
    is_turn = max(numbers) >= _FIRST_OF_LAST_CENTURY and not any(parts)
    if max(numbers) < 100 and (is_turn or all(len(year) == 2 for year in years)):
        full = [n + (1900 if n >= _FIRST_OF_LAST_CENTURY else 2000) for n in numbers]
        if max(full) - min(full) <= _LONGEST_SPAN:
            yield Timeline(list(zip(full, parts, strict=True)))
