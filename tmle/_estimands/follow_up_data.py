"""Reading a status and a time, and putting the times on a grid."""

import warnings
from collections.abc import Sequence
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from tmle._types import Floats

GRID_TIME = "time on the grid"
COMPETED = "had a competing event"
CENSORED = "was censored"
# The grid is cut at this many quantiles of each of the event times, the censoring times and the
# entry times. It is also cut at this many equal steps of the cumulative hazard, which keeps the
# intervals short in the tail, where few are at risk. The value is a judgement: an interval then
# holds at most about 4% of the events.
QUANTILES = 25
# Up to this many distinct event times are kept as they are, as the grid would be hardly smaller.
_MOST_EXACT_TIMES = 3 * QUANTILES
# Two times are tied if they differ by at most this fraction of the last time asked for. That covers
# the difference of two ages in single precision, which can be off by 1e-5 years.
ROUND_OFF = 3e-5


def as_tuple(values: Any) -> tuple[Any, ...]:
    return tuple(values) if types.is_list_like(values) else (values,)


def checked_times(times: Any) -> tuple[Any, ...]:
    """Return the distinct times in order: plain numbers, or else all Timedeltas."""
    listed = as_tuple(times)
    if all(isinstance(t, timedelta | np.timedelta64) for t in listed):
        listed = tuple(map(pd.Timedelta, listed))
    elif all(isinstance(t, Real) and not isinstance(t, np.timedelta64) for t in listed):
        listed = tuple(t.item() if isinstance(t, np.generic) else t for t in listed)
    else:
        listed = ()
    if not (listed and all(0 < as_number(t) < np.inf for t in listed)):
        raise ValueError(
            f"Times must be positive numbers in the time column's unit: {listed or times!r}. "
            "Every risk starts at time 0, so leave that out."
        )
    return tuple(sorted(set(listed)))


def as_number(time: Any) -> Any:
    """Convert a Timedelta to days, and return a number as it is."""
    return time / pd.Timedelta(days=1) if isinstance(time, timedelta) else time


def code_status(
    column: pd.Series, censored: Any, event: Any, any_cause: bool
) -> tuple[pd.Series, Any]:
    _require_complete(column)
    places, found = column.factorize(sort=True)
    values = found.tolist()
    lost = as_tuple(censored)
    causes = [value for value in values if value not in lost]
    described = f"Status {column.name!r} takes the values {values[:8]}"
    if causes == values and len(values) > 1:
        is_default = lost == (0,) and all(isinstance(value, Real) for value in values)
        if not is_default and event is None:
            raise ValueError(f"{described}, not {censored!r}. Say which is censored=.")
        # R's survival package also codes 1 for censored and 2 for the event.
        if not is_default or (values == [1, 2] and (event == 2 or any_cause)):
            warnings.warn(f"{described}, so nobody is censored. Check censored=.", stacklevel=2)
    if event is not None and not set(as_tuple(event)) <= set(causes):
        raise ValueError(f"{described}, and event={event!r} is none of the uncensored ones.")
    if any_cause and len(causes) > 1:
        return pd.Series(
            np.array([value in causes for value in values])[places] * 1.0, column.index
        ), "any"
    if event is None and len(causes) > 1:
        if 1 not in causes or causes == values:
            raise ValueError(f"{described}. Name the event with event=, and check censored=.")
        warnings.warn(
            f"{described}. 1 is taken for the event, and others compete. Pass event= to choose.",
            stacklevel=2,
        )
    if event is None:
        event = causes[0] if len(causes) == 1 else 1
    codes = [0.0 if value in lost else 1.0 if value in as_tuple(event) else 2.0 for value in values]
    return pd.Series(np.array(codes)[places], column.index), event


def on_grid(
    data: pd.DataFrame, status: str, time: str, starts: Floats, ends: Floats, times: Sequence[float]
) -> pd.DataFrame:
    """End follow-up at the last of `times`, and round each end to a point of the grid.

    All the events in an interval move to their mean time. A censoring moves back to the latest such
    point. It therefore comes before its interval's events if it was early in the interval, and
    after them if it was late. Always putting it after them would bias every cumulative incidence
    downward.
    """
    codes = data[status].to_numpy()
    horizon = times[-1]
    ended = (codes > 0) & (ends <= horizon)
    lost = (codes == 0) & (ends < horizon)
    if ends.max() < horizon and lost[ends == ends.max()].any():
        raise ValueError(
            f"Nobody is followed to {horizon}: the longest {time!r} is {ends.max():g}. "
            "Ask for an earlier time, in that column's unit."
        )
    edges = np.unique(ends[ended])
    if len(edges) > _MOST_EXACT_TIMES:
        entries = np.sort(starts[starts > 0])
        at_risk = len(ends) - np.searchsorted(np.sort(ends), ends[ended])
        at_risk -= len(entries) - np.searchsorted(entries, ends[ended])
        cuts = [_quantiles(each) for each in (ends[ended], ends[lost], entries[entries < horizon])]
        edges = np.unique(np.concatenate([*cuts, _quantiles(ends[ended], 1 / at_risk), times]))
    intervals = pd.Series(ends[ended]).groupby(np.searchsorted(edges, ends[ended]))
    # Rounding to single precision keeps the order of summation from mattering. The clip leaves an
    # interval's only time exactly where it was.
    means = intervals.transform("mean").astype(np.float32).astype(float)
    rounded = np.full(len(ends), float(horizon))
    rounded[ended] = means.clip(intervals.transform("min"), intervals.transform("max"))
    points = np.unique([0.0, *np.unique(rounded[ended])])
    rounded[lost] = points[np.searchsorted(points, ends[lost], side="right") - 1]
    added = {GRID_TIME: rounded, COMPETED: ended & (codes == 2), CENSORED: lost}
    data = data.assign(**added)
    data[status] = 1.0 * (ended & (codes == 1))
    return data


def _quantiles(times: Floats, weights: Floats | None = None) -> Floats:
    order = np.argsort(times)
    totals = np.cumsum(np.ones(len(times)) if weights is None else weights[order])
    steps = np.floor(QUANTILES * totals / totals[-1:])
    return np.asarray(times[order][np.diff(steps, prepend=0) > 0])


def checked_ends(column: pd.Series, times: Sequence[Any]) -> Floats:
    """Return the ends of follow-up as numbers. Those within round-off of each other are tied."""
    _require_complete(column)
    kind = types.infer_dtype(column)
    in_days = isinstance(times[0], timedelta)
    if in_days != kind.startswith("timedelta") or not (in_days or kind in _NUMBERS):
        raise ValueError(
            f"Time {column.name!r} holds {column.dtype}, and the time asked for is {times[-1]!r}. "
            "Give both as numbers, such as (end - start).dt.days, or both as Timedeltas."
        )
    ends = (pd.to_timedelta(column) / pd.Timedelta(days=1) if in_days else column).to_numpy(float)
    if bad := int(np.sum((ends < 0) | np.isinf(ends))):
        fault = "negative or infinite" if np.isinf(ends).any() else "negative"
        raise ValueError(f"Time {column.name!r} has {bad} {fault} values. Mend them.")
    asked = np.array([as_number(time) for time in times], float)
    distinct, places = np.unique(np.append(asked, ends), return_inverse=True)
    tolerance = ROUND_OFF * asked[-1]
    runs = pd.Series(distinct).groupby(np.cumsum(np.diff(distinct, prepend=0) > tolerance))
    # A run of close times is merged only if it is short. A long run is dense data, not one time.
    first, last = runs.transform("min").to_numpy(), runs.transform("max").to_numpy()
    tied = np.where(last - first <= 2 * tolerance, first, distinct)
    for time, place in zip(asked, places, strict=False):
        tied[(tied == tied[place]) | (np.abs(distinct - time) <= tolerance)] = time
    return np.asarray(tied[places[len(asked) :]])


def _require_complete(column: pd.Series) -> None:
    if missing := int(column.isna().sum()):
        raise ValueError(
            f"Column {column.name!r} has {missing} missing values. Give each such row the time at "
            "which it was last seen, and mark it censored."
        )


_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
