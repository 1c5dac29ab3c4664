"""Detecting numbers that are really codes. Each test takes a column's sorted distinct values."""

import re

import numpy as np
import pandas as pd

from standardization._types import Floats, Integers

_HIGH_CODE = re.compile(r"9+(\.9+)?|9+[678]|77+|88+")  # 9, 99.9, 998, 777
_LOW_CODE = re.compile(r"-([1-9]|9+(\.9+)?|9+[678]|77+|88+)")
# A column may have up to this many codes for unknown, since surveys often have one each for
# refused, unknown and not asked.
_MOST_STRAYS = 3
# A high value such as 99 is suspect if it follows a gap and is this many times as common as each of
# the three values below it. The value is a judgement.
_HEAP = 5
# Negative codes just below a non-negative column are suspect only if the column has more than this
# many distinct values for each of them. It is a judgement, which spares short centred scores.
_VALUES_PER_CODE = 10
# A column whose name gives no hint looks like codes only if it reaches all three of these: the mean
# number of rows for each value, the median step between values, and the median value. They are
# judgements, meant to pass counts, scores and measurements.
_LEAST_REPEATS = 20
_LEAST_STEP = 5
_LEAST_CODE = 100

_CODE_WORDS = {"icd", "drg", "msdrg", "hrg", "ccs", "mdc", "cpt", "hcpcs", "opcs", "snomed", "dx"}
_CODE_WORDS |= {"diag", "diagnosis", "code", "cd", "zip", "zipcode", "postcode", "fips"}
_AMOUNT_WORDS = {"n", "no", "num", "number", "count", "weight", "wt", "score", "index", "rate"}
_AMOUNT_WORDS |= {"age", "days", "months", "years", "year", "time", "income", "mean", "median"}


def tally(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted finite values, and how often each occurs."""
    values = column.dropna().to_numpy()
    counts = np.array([np.count_nonzero(values == 0), np.count_nonzero(values == 1)])
    # Most columns in claims data are 0/1, and need no sorting.
    if counts.sum() == len(values):
        return 1.0 * np.flatnonzero(counts), counts[counts > 0]
    values, counts = np.unique(values, return_counts=True)
    values = values.astype(float)
    return values[np.isfinite(values)], counts[np.isfinite(values)]


def strays(values: Floats) -> list[float]:
    """Return the few values that keep a column from being 0/1. A column with a 2 may be a count."""
    others = values[(values != 0) & (values != 1)]
    if len(values) - len(others) < 2 or len(others) > _MOST_STRAYS or np.any(others % 1):
        return []
    return [] if 2 in others else [float(value) for value in others]


def sentinels(values: Floats, counts: Integers) -> list[float]:
    """Return the usual codes for unknown, such as 999 or −1, that stand apart at either end."""
    lowest = next((i for i, v in enumerate(values) if not _LOW_CODE.fullmatch(f"{v:.7g}")), 0)
    low = values[:lowest]
    values = values[lowest:]
    counts = counts[lowest:]
    if len(values) < 2:
        return []
    found = []
    # A centred score has real negative values. So negative values are taken as codes only if they
    # lie far below the rest, or are a few among many non-negative values.
    if len(low) and (
        values[0] - low[-1] > values[-1] - values[0]
        or (
            values[0] >= 0
            and len(low) <= _MOST_STRAYS
            and len(values) > _VALUES_PER_CODE * len(low)
        )
    ):
        found = low.tolist()
    for first in range(len(values) - 1, max(len(values) - 1 - _MOST_STRAYS, 1), -1):
        if not _HIGH_CODE.fullmatch(f"{values[first]:.7g}"):
            break
        gap = values[first] - values[first - 1]
        span = values[first - 1] - values[0]
        nearest = counts[max(first - 3, 0) : first].max()
        is_heap = gap > 2 * span / (first - 1) and counts[first] >= _HEAP * nearest
        if gap > span or is_heap:
            return [*found, *values[first:].tolist()]
    return found


def looks_like_codes(name: str, values: Floats, counts: Integers) -> bool:
    """Say whether numbers look like codes, from the column's name or else from its values.

    Codes are few, often repeated, unevenly spaced, and mostly not multiples of 5.
    """
    if len(values) < 3 or values[0] < 0 or not np.allclose(values, values.round(2), 1e-7, 0):
        return False
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    if words & _AMOUNT_WORDS:
        return False
    if words & _CODE_WORDS:
        return True
    is_repeated = counts.sum() >= _LEAST_REPEATS * len(values)
    steps = np.diff(values)
    is_scattered = np.median(steps) >= _LEAST_STEP and steps.max() > 2 * steps.min()
    is_unround = np.mean(values % 5 != 0) > 0.5 and not np.any(values % 1)
    return bool(is_repeated and is_scattered and is_unround and np.median(values) >= _LEAST_CODE)
