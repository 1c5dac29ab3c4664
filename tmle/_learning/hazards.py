"""Hazards at many times, learned over a few periods.

The learners see one row for each person and period. Each period's cumulative hazard is then shared
among its times in proportion to the pooled (Kaplan–Meier) cumulative hazard. A fine grid of times
therefore costs no more to learn than a coarse one.
"""

from typing import Any

import numpy as np
import pandas as pd

from superlearn import CrossFit
from tmle._data.study import Study
from tmle._interface.nuisances import Hazard
from tmle._learning.predictions import Predictions
from tmle._learning.split import Split
from tmle._learning.targets import TargetScale
from tmle._numerics.guards import ALMOST_NEVER, TINY
from tmle._types import Floats, Integers

# Follow-up is cut into at most this many periods, with about equal numbers of events. A predictor's
# effect can differ between periods, but not within one. The value is a judgement: more periods
# would be more flexible, but each adds a copy of the rows and has fewer events.
PERIODS = 5
_PERIOD = "period of follow-up"
_NEARLY_ONE = 1 - ALMOST_NEVER


class Periods:
    """A hazard's times, grouped into periods.

    Attributes
    ----------
    pooled
        The hazard at each time with no covariates: events over those at risk.
    period, share
        Each time's period, and its share of that period's cumulative hazard.
    of_period
        The pooled hazard over each whole period.
    """

    def __init__(self, study: Study, hazard: Hazard) -> None:
        self.study = study
        self.hazard = hazard
        self._start, self._reach = study.at_risk(hazard)
        self._ended = study.column(hazard.target, hazard.where)
        events, self.pooled = self.among(slice(None))

        place = np.cumsum(events > 0)
        if place[-1] > PERIODS:
            # A time's period follows from the share of all events that come before it, counting
            # half of its own.
            middles = (np.cumsum(events) - events / 2)[events > 0] / events.sum()
            groups = np.unique(np.floor(PERIODS * middles), return_inverse=True)[1]
            place = 1 + groups[np.maximum(place - 1, 0)]
        self.period = np.maximum(place - 1, 0)
        self.count = max(int(place[-1]), 1)
        mass = -np.log1p(-self.pooled)
        totals = np.bincount(self.period, mass)
        self.share = mass / np.maximum(totals, TINY)[self.period]
        self.of_period = -np.expm1(-totals)

    def among(self, rows: Any) -> tuple[Floats, Floats]:
        """Return these rows' events at each time, and their hazard: events over those at risk."""
        size = len(self.study.treatment(self.hazard.time).levels) + 1
        reach = self._reach[rows]
        weights = self.study.sample.weights[rows]
        events = np.bincount(reach, weights * self._ended[rows, 0], size)[1:].astype(float)
        leaving = np.bincount(reach, weights, size) - np.bincount(self._start[rows], weights, size)
        at_risk = np.cumsum(leaving[::-1])[::-1][1:]
        return events, np.minimum(events / np.maximum(at_risk, TINY), _NEARLY_ONE)

    def stacked(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a copy of the table for each period, one below the other."""
        periods = np.repeat(np.arange(self.count), len(table))
        labels = [f"period {period + 1}" for period in range(self.count)]
        stacked = pd.concat([table] * self.count, ignore_index=True)
        return stacked.assign(**{_PERIOD: pd.Categorical.from_codes(periods, pd.Index(labels))})

    def outcomes(self, order: Integers) -> tuple[Floats, Floats]:
        """Return the target and weight of each row of `stacked`.

        A person who enters during a period, or leaves it for another reason, is weighted by the
        share of the period's cumulative hazard for which they were at risk. A person with the event
        counts in full in the period of the event.
        """
        reach = self._reach[order]
        members = self.period == np.arange(self.count)[:, None]
        so_far = np.cumsum(np.pad(members * self.share, [(0, 0), (1, 0)]), axis=1)
        exposed = so_far[:, reach] - so_far[:, self._start[order]]
        ended = members[:, np.maximum(reach - 1, 0)] * self._ended[order, 0]
        weights = np.where(ended > 0, 1, exposed) * self.study.sample.weights[order]
        return ended.ravel(), weights.ravel()


class Hazards(Predictions):
    """A hazard's predictions.

    `model` is either a cross-fit on `Periods.stacked`, or the hazards as rows × levels × times.
    """

    def __init__(
        self,
        periods: Periods,
        split: Split,
        name: str,
        model: CrossFit | Floats,
        shrinkage: float,
        bound: float,
    ) -> None:
        self.periods = periods
        self.shrinkage = shrinkage
        super().__init__(periods.study, split, name, model, TargetScale(), bound)
        if periods.hazard.bounded:
            self.floor = max(bound, ALMOST_NEVER) * np.cumprod(1 - periods.pooled)

    def raw(self, rows: Integers, view: str | None) -> Floats:
        values = super().raw(rows, view)
        periods = self.periods
        if isinstance(self.model, CrossFit):
            values = self.shrinkage * values + (1 - self.shrinkage) * periods.of_period
            logs = np.log1p(-np.minimum(values, _NEARLY_ONE))
            values = -np.expm1(logs[..., periods.period] * periods.share)
        values = np.broadcast_to(values, (len(rows), self.width, len(periods.share)))
        return values[:, 0] if self.nuisance.varying is None else values

    def initial(self, raw: Floats, rows: Integers) -> Floats:
        """Keep Π (1 − hazard) at or above `bound` times its pooled value."""
        if self.floor is None:
            return raw
        remaining = np.maximum(np.cumprod(1 - raw, axis=-1), self.floor)
        before = np.concatenate([np.ones_like(remaining[..., :1]), remaining[..., :-1]], axis=-1)
        return np.asarray(1 - remaining / before, dtype=raw.dtype)

    def count_bounded(self, raw: Floats, rows: Integers) -> tuple[int, int]:
        moved = (np.cumprod(1 - raw, axis=-1) < np.asarray(self.floor))[..., :-1].any(axis=-1)
        return int(np.count_nonzero(moved)), moved.size

    def _predict(self, rows: Integers, view: str | None) -> Floats:
        """Return rows × levels × periods."""
        if not isinstance(self.model, CrossFit):
            return self.model[rows]
        starts = self.study.sample.size * np.arange(self.periods.count)
        stacked = (starts[:, None] + self.split.places[rows]).ravel()
        if self.nuisance.varying is not None:
            values = self.model.predict_each(rows=stacked)
        else:
            altered = self._altered(view)
            altered = None if altered is None else self.periods.stacked(altered)
            values = self.model.predict(altered, rows=stacked)
        values = np.broadcast_to(values, (len(stacked), self.width))
        return np.moveaxis(values.reshape(self.periods.count, len(rows), self.width), 0, 2)
