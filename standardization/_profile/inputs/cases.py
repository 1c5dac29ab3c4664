"""Turning any column into a few kinds of case."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from superlearn import read_column

BLANK = "(blank)"
OTHER = "(other)"
# A numeric column with more distinct values than this is cut into bands. It is a judgement, which
# leaves short scores and grades as they are.
MOST_VALUES = 10
# By convention, the cuts are at the quartiles.
BANDS = 4
# This many rows are checked first, which is enough to recognize most continuous columns.
_GLANCE = 1_000


def kinds_of_case(
    column: pd.Series, *, bands: int = BANDS, most: int | None = None, merged: Any = ()
) -> "pd.Categorical[Any]":
    """Turn any column into a few kinds of case, as `breakdown` does.

    A categorical column, or one with few distinct numbers, stays as it is. Any other is cut into
    bands. Sets of codes are grouped by how many codes they hold. No band's label discloses the
    smallest or the largest value.

    Parameters
    ----------
    column : Series
        A value for each patient.
    bands : int
        How many bands of equal size a number is cut into.
    most : int, optional
        Keep this many of the commonest kinds, and call the rest "(other)".
    merged : list
        Kinds that are to count as "(other)" however common they are.

    Returns
    -------
    Categorical
        Each patient's kind.

    Examples
    --------
    >>> kinds_of_case(pd.Series(range(100)), bands=2).categories.tolist()
    ['under 50', '50 or over']
    """
    kinds = _all_kinds(column, bands)
    if most is None and not len(merged):
        return kinds
    return _commonest(kinds, most or len(kinds.categories), kinds.categories.isin(merged))


def _all_kinds(column: pd.Series, bands: int) -> "pd.Categorical[Any]":
    reading = read_column(column)
    values = reading.values
    unit = ""
    if reading.kind == "codes":
        values = pd.Series(np.nan_to_num(reading.numbers()))
        unit = " codes"
    if unit or (reading.kind != "category" and _has_many_values(values)):
        codes, labels = _banded(values, bands, unit)
    else:
        codes, found = (column if column.dtype == bool else values).factorize(sort=True)
        labels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in found.tolist()]
    labels += [BLANK] * (BLANK not in labels)
    codes = np.where(codes < 0, labels.index(BLANK), codes)
    index = pd.Index(labels, dtype=object, tupleize_cols=False)
    return _those_used(codes, index)


def _has_many_values(values: pd.Series) -> bool:
    return any(part.nunique() > MOST_VALUES for part in (values.iloc[:_GLANCE], values))


def _commonest(kinds: "pd.Categorical[Any]", most: int, merged: Any) -> "pd.Categorical[Any]":
    """Merge the rarer kinds, and those marked as `merged`, into one."""
    sizes = pd.Series(np.bincount(kinds.codes, minlength=len(kinds.categories)))
    sizes = sizes.mask(merged)
    is_kept = (sizes.rank(ascending=False, method="first") <= most).to_numpy()
    is_kept = is_kept & (kinds.categories != OTHER)
    codes = np.where(is_kept, np.cumsum(is_kept) - 1, is_kept.sum())[kinds.codes]
    labels = kinds.categories[is_kept].append(pd.Index([OTHER], dtype=object))
    return _those_used(codes, labels)


def _those_used(codes: Any, labels: "pd.Index[Any]") -> "pd.Categorical[Any]":
    is_used = np.bincount(codes, minlength=len(labels)) > 0
    return pd.Categorical.from_codes((np.cumsum(is_used) - 1)[codes], labels[is_used])


def _banded(values: pd.Series, bands: int, unit: str) -> tuple[Any, list[Any]]:
    cuts: Any = values.quantile(np.arange(1, bands) / bands, interpolation="higher")
    if values.dtype.kind == "f" and (spread := cuts.max() - cuts.min()) > 0:
        cuts = cuts.round(1 - int(np.floor(np.log10(spread))))  # two digits of their spread
    elif values.dtype.kind == "M" and cuts.dt.normalize().is_unique:
        cuts = cuts.dt.normalize()
    above = values[values > values.min()]
    cuts = cuts[cuts > values.min()].drop_duplicates().tolist() or above.nsmallest(1).tolist()
    codes = np.where(values.isna(), -1, sum((values >= cut).fillna(False) for cut in cuts))
    texts = [
        f"{c:z.12g}" if isinstance(c, float) else str(c).removesuffix(" 00:00:00") for c in cuts
    ]
    if not texts:
        return codes, [f"any number of{unit}"]
    middle = [f"{low} to under {high}{unit}" for low, high in pairwise(texts)]
    return codes, [f"under {texts[0]}{unit}", *middle, f"{texts[-1]}{unit} or over"]
