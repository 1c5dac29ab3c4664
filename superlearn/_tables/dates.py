"""Dates and times of day written as text. Each parser takes a column's distinct values."""

import re

import numpy as np
import pandas as pd

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {"sept": "9"} | {
    name[:length]: str(number)
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, None)
}
_NAME = rf"(?P<month>{'|'.join(_MONTH_NUMBERS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CENTURY = r"(?P<year>(?:19|20)\d\d)"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?"
_TIME = rf"(?:(?:T|:|,? +)(?P<time>{_CLOCK}(?: ?[AP]M)?(?: ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?))?"
_LAYOUTS = [
    re.compile(rf"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{layout}{_TIME}$", re.IGNORECASE)
    for layout in [
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.]{_YEAR}",
        rf"{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}",
        rf"{_NAME}[-/ ]{_DAY}[-/, ]+{_YEAR}",
        rf"{_CENTURY}[-/ ]{_NAME}[-/ ]{_DAY}",
        rf"{_CENTURY}[-/](?P<month>\d\d)",
        rf"(?P<month>\d\d?)/{_CENTURY}",
        rf"{_NAME}[-/, ]*{_CENTURY}",
    ]
]
_FIRST_OF_LAST_CENTURY = 69  # two-digit years from 69 are read as 19xx, as in POSIX


def is_date(text: str) -> bool:
    return any(layout.match(text) for layout in _LAYOUTS)


def is_clock(text: str) -> bool:
    return re.fullmatch(rf"-?\d*{_CLOCK}", text) is not None


def parse_clocks(texts: pd.Series) -> pd.Series:
    return pd.to_timedelta(texts.where(texts.str.count(":") == 2, texts + ":00"))


def parse_dates(texts: pd.Series) -> dict[bool, pd.Series]:
    """Return the dates under each order that fits every value. The key is True for day first."""
    found = []
    left = texts
    for layout in _LAYOUTS:
        found.append(left.str.extract(layout).dropna(subset="year"))
        left = left.drop(found[-1].index)
    parts = pd.concat([part for part in found if len(part)]).astype(object)
    names = ["year", "month", "day", "first", "second", "time"]
    parts = parts.reindex(index=texts.index, columns=names).astype(object).fillna("")
    year = parts["year"].astype(int)
    if texts.str.fullmatch(r"\d{4}[-/]\d\d").all() and (
        ((year + 1) % 100 == parts["month"].astype(int)).all()
    ):
        return {}  # financial years, such as 2010-11
    year += np.select([year < _FIRST_OF_LAST_CENTURY, year < 100], [2000, 1900])
    named = parts["month"].map(lambda month: _MONTH_NUMBERS.get(month.lower(), month))

    def read(day: str, month: str) -> pd.Series:
        # A layout fills either `day` and `month` or `first` and `second`; the others are blank.
        days = (parts["day"] + parts[day]).replace("", "1").str.zfill(2)
        months = (named + parts[month]).str.zfill(2)
        iso = year.astype(str).astype(object) + "-" + months + "-" + days
        is_valid = pd.to_datetime(iso, format="%Y-%m-%d", errors="coerce").notna()
        stamps = (iso + " " + parts["time"].str.upper()).str.strip().where(is_valid)
        return pd.to_datetime(stamps, format="mixed", utc=True, errors="coerce").dt.tz_localize(
            None
        )

    day_first = read("first", "second")
    month_first = read("second", "first") if (parts["first"] != "").any() else day_first
    readings = {True: day_first, False: month_first}
    return {order: dates for order, dates in readings.items() if dates.notna().all()}
