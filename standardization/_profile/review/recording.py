"""How completely and how deeply each provider records: the figures behind two checks."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standardization._profile.review.screen.anomalies import Screening
from standardization._profile.review.screen.signals import (
    BLANKS,
    DEPTH,
    EVERY_ROW,
    MEAN,
    SHARE,
    Signal,
)
from standardization._types import Floats

_IN = "blanks in "


class Recorded(NamedTuple):
    """By provider, the `table` of `recording`, and the `counts` behind it."""

    table: pd.DataFrame
    counts: pd.DataFrame

    @property
    def disclosed(self) -> pd.DataFrame:
        """Every count that the table could disclose.

        They include the rows with any blank, less the rows with a blank in each single covariate.
        """
        counts = self.counts
        singles = [name for name in counts.columns if name.startswith(_IN)]
        return counts.assign(**{name: counts[BLANKS] - counts[name] for name in singles})


def recording_table(screening: Screening) -> pd.DataFrame:
    panel = screening.panel
    columns = dict[str, Any]()
    for signal in _totals(screening):
        own = panel.mean(signal.values)
        with np.errstate(divide="ignore", invalid="ignore"):
            others = (panel.sizes @ own - panel.sizes * own) / (panel.sizes.sum() - panel.sizes)
        intercepts = screening.adjustment.of(signal).intercepts
        gaps = intercepts - panel.usual(intercepts)
        expected = np.clip(own - gaps, 0, 1 if signal.check == BLANKS else None)
        name = signal.check
        columns |= {name: own, f"{name}_others": others, f"{name}_expected": expected}
    names = [f"{name}{end}" for name in (BLANKS, DEPTH) for end in ("", "_others", "_expected")]
    return pd.DataFrame(columns).reindex(columns=names).assign(unusual=unusual_habits(screening))


def unusual_habits(screening: Screening) -> pd.Series:
    """Name the covariates in whose blanks or depth each provider stands out."""
    causes = screening.habits.groupby("provider")["cause"].agg(", ".join).to_dict()
    return pd.Series([causes.get(place) for place in range(len(screening.panel.groups))])


def counted_by_row(screening: Screening) -> dict[str, Floats]:
    """Return what each row adds to the counts behind the table."""
    totals = {signal.check: signal.values for signal in _totals(screening)}
    size = len(totals[BLANKS])
    habits = (habit for habit in screening.covariates.habits if habit.check == BLANKS)
    singles = {f"{_IN}{habit.cause}": habit.by_row(size) for habit in habits}
    return {"complete": 1 - totals[BLANKS]} | singles | totals


def _totals(screening: Screening) -> list[Signal]:
    """Return whether a row has any blank, and then any total number of conditions."""
    habits = screening.covariates.habits
    has_blank = np.zeros(len(screening.panel.weights))
    for habit in habits:
        if habit.check == BLANKS:
            has_blank[habit.rows] = 1
    totals = [Signal(BLANKS, None, [], SHARE, EVERY_ROW, has_blank)]
    if depths := [habit.values for habit in habits if habit.check == DEPTH]:
        totals.append(Signal(DEPTH, None, [], MEAN, EVERY_ROW, np.sum(depths, axis=0)))
    return totals
