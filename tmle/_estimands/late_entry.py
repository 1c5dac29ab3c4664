"""Late entry: a person is seen only from some time on, and only if free of events until then."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import tmle._public as tmle
from tmle._estimands.follow_up_data import CENSORED, COMPETED, GRID_TIME, checked_ends
from tmle._types import Floats

GRID_ENTRY = "first time at risk"
ENTERED = "was ever at risk"
# A warning is given if fewer than this many of an arm's rows have entered early on. Among fewer
# than 10 at risk, one event lowers the whole survival curve by over a tenth.
FEWEST_AT_RISK = 10
# "Early on" means by the arm's first event, or by this fraction of the horizon if that comes
# sooner. The value is a judgement.
EARLY = 0.1
# A stretch with nobody at risk gets a warning if it is more than this share of the time asked for.
# The value is a judgement: at an even hazard, a shorter one hides under 2% of the risk.
LONGEST_GAP = 0.02


def checked_starts(column: pd.Series, times: Sequence[Any], ends: Floats) -> Floats:
    if missing := int(column.isna().sum()):
        raise ValueError(
            f"Entry {column.name!r} has {missing} missing values. Give 0 to those who were "
            "followed from the start."
        )
    starts = checked_ends(column, times)
    if backward := int(np.sum((starts >= ends) & (starts > 0))):
        raise ValueError(
            f"In {backward} rows, entry {column.name!r} is not before the end of follow-up. Count "
            "both from the same origin, and remove any row that was never followed."
        )
    return starts


def with_entries(data: pd.DataFrame, status: str, starts: Floats) -> pd.DataFrame:
    """Add each row's first time at risk: the first point of the grid after its entry.

    A row with an event is always at risk at that event, even if rounding moved it before the entry.
    """
    ends = data[GRID_TIME].to_numpy()
    points = np.unique(ends)
    has_event = (data[status] > 0) | data[COMPETED]
    following = np.append(points, np.inf)[np.searchsorted(points, starts, "right") * (starts > 0)]
    first = np.where(has_event, np.minimum(following, ends), following)
    entered = first <= ends
    added = {GRID_ENTRY: np.where(entered, first, points[-1]), ENTERED: entered}
    return data.assign(**added, **{CENSORED: data[CENSORED] & entered})


def warn_of_few_at_risk(arms: pd.Series, starts: Floats, events: Floats, horizon: float) -> None:
    """Warn of arms that few enter early. `events` has each row's event time, or infinity."""
    rows = pd.DataFrame({"start": starts, "event": events}).groupby(arms.to_numpy(), observed=True)
    filled = rows["start"].agg(lambda own: own.nsmallest(FEWEST_AT_RISK).max())
    if thin := filled.index[filled > np.minimum(rows["event"].min(), EARLY * horizon)].tolist():
        warnings.warn(
            f"With {arms.name!r} in {thin[:5]}, fewer than {FEWEST_AT_RISK} have entered early on, "
            "so the early hazard is poorly estimated, and the interval is too narrow. Count time "
            "from a later origin, among those who are free of events until then.",
            tmle.BoundaryWarning,
            stacklevel=3,
        )


def longest_gap(starts: Floats, ends: Floats, horizon: float) -> str | None:
    """Describe the longest stretch between two rows with nobody at risk, if such stretches matter.

    No event can be seen in such a stretch, so its hazard is taken for zero.
    """
    order = np.argsort(starts)
    last_seen = np.maximum.accumulate(ends[order])[:-1]
    next_entry = np.minimum(starts[order][1:], horizon)
    lengths = np.maximum(next_entry - last_seen, 0)
    if lengths.sum() <= LONGEST_GAP * horizon:
        return None
    longest = lengths.argmax()
    return f"from {last_seen[longest]:.4g} to {next_entry[longest]:.4g}"


def warn_of_gap(who: str, gap: str, category: type[Warning]) -> None:
    warnings.warn(
        f"{who} is at risk {gap}. Events in that time cannot be seen, so the risk after it may be "
        "too low. Ask for an earlier time, or count time from a later origin.",
        category,
        stacklevel=3,
    )
