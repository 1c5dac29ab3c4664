"""Numbers that are not amounts. Each test takes a column's sorted distinct values."""

import re

import numpy as np
import pandas as pd

from standardization._types import Floats, Integers

_HIGH_CODE = re.compile(r"9+(\.9+)?|9+[678]|77+|88+")  # 9, 99.9, 998, 777
_LOW_CODE = re.compile(r"-([1-9]|9+(\.9+)?|9+[678]|77+|88+)")
_MOST_STRAYS = 3  # surveys have a code each for refused, unknown and not asked
_HEAP = 5  # times as common as any of the nearest true values

_CODE_WORDS = {"icd", "drg", "msdrg", "hrg", "ccs", "mdc", "cpt", "hcpcs", "opcs", "snomed", "dx"}
_CODE_WORDS |= {"diag", "diagnosis", "code", "cd", "zip", "zipcode", "postcode", "fips"}
_AMOUNT_WORDS = {"n", "no", "num", "number", "count", "weight", "wt", "score", "index", "rate"}
_AMOUNT_WORDS |= {"age", "days", "months", "years", "year", "time", "income", "mean", "median"}


def tally(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted finite values, and how often each occurs."""
    values = column.dropna().to_numpy()
    counts = np.array([np.count_nonzero(values == 0), np.count_nonzero(values == 1)])
    if counts.sum() == len(values):  # most columns of claims, which need no sorting
        return 1.0 * np.flatnonzero(counts), counts[counts > 0]
    values, counts = np.unique(values, return_counts=True)
    values = values.astype(float)
    return values[np.isfinite(values)], counts[np.isfinite(values)]


def strays(values: Floats) -> list[float]:
    """Return the few values that keep a column from being 0/1. A count runs on 2, 3 instead."""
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
    # A centred score runs on below zero, but not so much less far than it runs above.
    if len(low) and (
        values[0] - low[-1] > values[-1] - values[0]
        or (values[0] >= 0 and len(low) <= _MOST_STRAYS and len(values) > 10 * len(low))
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
    """Tell codes by the column's name, or as a few much repeated, scattered, unround numbers."""
    if len(values) < 3 or values[0] < 0 or not np.allclose(values, values.round(2), 1e-7, 0):
        return False
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    if words & _AMOUNT_WORDS:
        return False
    if words & _CODE_WORDS:
        return True
    is_repeated = counts.sum() >= 20 * len(values)
    steps = np.diff(values)
    is_scattered = np.median(steps) >= 5 and steps.max() > 2 * steps.min()
    is_unround = np.mean(values % 5 != 0) > 0.5 and not np.any(values % 1)
    return bool(is_repeated and is_scattered and is_unround and np.median(values) >= 100)
