"""Stata, SPSS and SAS store a time as a number, which only its display format tells apart."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

_SECOND = 1_000  # in milliseconds
_DAY = 86_400_000
_WEEKS_A_YEAR = 52  # Stata's weeks start afresh on 1 January, and the last has 8 or 9 days


class _Scale(NamedTuple):
    """What a format counts. A duration has no origin."""

    milliseconds: int
    origin: str | None


# A name is matched whole, since a site may call its own format DTHF or TIMEGRP.
_ISO = "(E|B|IS|ND)8601"
_NATIONAL = "(|[LMS]|(MD|YM|YQ)[LMS]?|MN|WN?|YR|YW)"
_SAS_DATES = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|YYQZ|MINGUO|NENGO"
    "|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|WEEKDAY"
    f"|(YY)?WEEK[UVW]|PDJUL[GI]|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|NLDATE{_NATIONAL}|{_ISO}DA"
)
_SAS_MOMENTS = (
    "DATETIME|DATEAMPM|MDYAMPM|EURDFDT|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)"
    f"|NLDATM({_NATIONAL}|AP|DT|TM|TZ|WZ|Z)|{_ISO}(D[NTXZ]|LX)"
)
_SAS_DURATIONS = f"TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|NLTIME|NLTIMAP|{_ISO}(T[MXZ]|LZ)"
_SAS = {
    _SAS_DATES: _Scale(_DAY, "1960-01-01"),
    _SAS_MOMENTS: _Scale(_SECOND, "1960-01-01"),
    _SAS_DURATIONS: _Scale(_SECOND, None),
}
_SPSS = {
    "[DM]?TIME": _Scale(_SECOND, None),
    "[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": _Scale(_SECOND, "1582-10-14"),
}
_STATA = {
    "c": _Scale(1, "1960-01-01"),
    "C": _Scale(1, "1960-01-01"),
    "d": _Scale(_DAY, "1960-01-01"),
}
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}


def as_times(numbers: pd.Series, kind: str, display: str) -> pd.Series | None:
    """Return the times that a format shows, or None if it shows something else."""
    if kind == "dta":
        return _from_stata(numbers, display)
    name = display.upper().rstrip("0123456789.")  # without the width
    scales = _SPSS if kind in ("sav", "por") else _SAS
    scale = next((scale for names, scale in scales.items() if re.fullmatch(names, name)), None)
    return scale and _counted(numbers, scale)


def _from_stata(numbers: pd.Series, display: str) -> pd.Series | None:
    """A week, month, quarter or half becomes its first day.

    A year (%ty) is left alone. Its number is the year itself, as --baseline 2024 would name it.
    """
    found = re.match(r"%-?(?:t|(?=d))([cCdwmqh])", display)  # %d is the old name of %td
    if not found:
        return None
    unit = found[1]
    if unit in _STATA:
        return _counted(numbers, _STATA[unit])
    whole = numbers.astype(float) // 1
    if unit == "w":
        new_year = _first_of_month(12 * (whole // _WEEKS_A_YEAR))
        return new_year + _counted(whole % _WEEKS_A_YEAR, _Scale(7 * _DAY, None))
    return _first_of_month(_STATA_MONTHS[unit] * whole)


def _counted(numbers: pd.Series, scale: _Scale) -> pd.Series:
    milliseconds = (scale.milliseconds * numbers.astype(float)).round()
    spans = milliseconds.to_numpy().astype("timedelta64[ms]")
    return pd.Series(spans if scale.origin is None else np.datetime64(scale.origin) + spans)


def _first_of_month(months: pd.Series) -> pd.Series:
    spans = months.to_numpy().astype("timedelta64[M]")
    return pd.Series((np.datetime64("1960-01") + spans).astype("datetime64[ms]"))
