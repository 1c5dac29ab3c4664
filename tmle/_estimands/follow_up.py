"""Censored follow-up with competing risks: the hazards, and the pseudo-outcome Ỹ built from them.

All of these are conditional on the predictors:

    λ(t)    the hazard of the event
    S(t)    the probability of no event of any cause by t
    f(t)    S(t−) λ(t), the probability of the event at t
    G(t)    the probability of no censoring by t
    K(t)    P(at risk at t) / S(t−)

X is the time at which a row's follow-up ended. An event at t gives the outcome the value y(t),
which for the probability of the event by the horizon τ is 1[t ≤ τ]. Let dM₁ and dM be the residuals
of the hazards of the event and of any cause. Then

    Q = Σ f(t) y(t)
    Ỹ = Q + Σ [y(t) dM₁(t) − m(t) dM(t)] / K(t)

where m(t) = Σ_{u > t} f(u) y(u) / S(t) is the expected outcome of a person who is still at risk
after t. Ỹ takes the place of Y in an influence function.

If everyone is followed from the start, K(t) = G(t−). Ỹ then has the mean of the uncensored outcome
if either the hazards of the events or the hazard of censoring is right. With late entry, the
hazards of the events must be right. If people enter at time l with probability p(l),

    K(t) = Σ_{l ≤ t} p(l) G(t−) / (S(l−) G(l−))
"""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import tmle._public as tmle
from tmle._estimands import follow_up_data as columns
from tmle._estimands.late_entry import (
    ENTERED,
    GRID_ENTRY,
    checked_starts,
    longest_gap,
    warn_of_few_at_risk,
    warn_of_gap,
    with_entries,
)
from tmle._estimands.spells import check_one_row_each
from tmle._numerics.guards import ALMOST_NEVER, TINY
from tmle._types import Floats, Integers

EVENT = "outcome:event"
COMPETING = "outcome:competing"
CENSORING = "censoring"
ENTRY = "entry"


class Course(NamedTuple):
    """Each row's follow-up on the grid of times: every array is rows × times."""

    event: Floats  # λ(t)
    competing: Floats  # the hazard of any other cause
    surviving: Floats  # S(t)
    uncensored: Floats  # G(t)
    density: Floats  # f(t)
    had_event: Floats  # 1 at X, if follow-up ended in the event
    had_competing: Floats
    was_censored: Floats


@dataclass(frozen=True)
class FollowUp:
    """The pieces of an estimand whose outcome is an event by some `times`.

    An estimand delegates its `code_outcome` and `prepare` to this object, and includes its
    `nuisances`. The other methods are for use in the estimand's formulas, and most return a column
    for each of the `times`.

    Parameters
    ----------
    status, time : str
        Columns: how follow-up ended, and when. At a tie, an event comes before censoring.
    times : list
        Numbers in the unit of `time`, or Timedeltas if that column holds Timedeltas. A Timedelta is
        converted to days.
    censored : object
        The status that means censored, or a list of such. Any other status but the event is a
        competing event.
    time_lost : bool
        Take as the outcome the time lost to an event of any cause, y(t) = max(τ − t, 0), in place
        of whether the event occurred.
    entry : str, optional
        A column: the time from which the row was followed, if some enter late. Each person must
        have one row.

    Examples
    --------
    >>> list(FollowUp("status", "days", [365]).nuisances(["w"]))
    ['outcome:event', 'outcome:competing', 'censoring']
    """

    status: str
    time: str
    times: Sequence[Any]
    _: KW_ONLY
    censored: Any = 0
    time_lost: bool = False
    entry: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", columns.checked_times(self.times))
        if isinstance(self.censored, Iterator):  # It is read more than once.
            object.__setattr__(self, "censored", tuple(self.censored))

    @property
    def horizons(self) -> list[float]:
        """The `times` as numbers."""
        return [columns.as_number(time) for time in self.times]

    def ends(self, data: pd.DataFrame) -> Floats:
        """Return when each row's follow-up ended.

        Parameters
        ----------
        data : DataFrame
            The table that is analysed.

        Returns
        -------
        ndarray
            Numbers. Times within round-off of each other are tied.
        """
        return columns.checked_ends(data[self.time], self.times)

    def starts(self, data: pd.DataFrame) -> Floats:
        """Return when each row's follow-up began.

        Parameters
        ----------
        data : DataFrame
            The table that is analysed.

        Returns
        -------
        ndarray
            Numbers, which are 0 if there is no `entry`.
        """
        if self.entry is None:
            return np.zeros(len(data))
        return checked_starts(data[self.entry], self.times, self.ends(data))

    def code_outcome(self, column: pd.Series, event: Any) -> tuple[pd.Series, Any]:
        """Read the status.

        Parameters
        ----------
        column : Series
            The status as it was given.
        event : object
            The `event` argument of `estimate`.

        Returns
        -------
        tuple
            The status as 0 (censored), 1 (the event) or 2 (any other), and the event's value.
        """
        return columns.code_status(column, self.censored, event, any_cause=self.time_lost)

    def prepare(self, data: pd.DataFrame) -> pd.DataFrame:
        """Put the times on a grid.

        Parameters
        ----------
        data : DataFrame
            The table that is analysed.

        Returns
        -------
        DataFrame
            The same rows. The status becomes 1 if the event was seen by the last of the `times`,
            and 0 otherwise.
        """
        starts = self.starts(data)
        ends = self.ends(data)
        data = columns.on_grid(data, self.status, self.time, starts, ends, self.horizons)
        return data if self.entry is None else with_entries(data, self.status, starts)

    def nuisances(self, on: Sequence[str], varying: str | None = None) -> dict[str, tmle.Nuisance]:
        """Return the hazards to be learned.

        Parameters
        ----------
        on : list of str
            The predictors' columns.
        varying : str, optional
            A treatment among them, at each level of which the events' hazards are wanted.

        Returns
        -------
        dict of Hazard
            Named "outcome:event", "outcome:competing", "censoring" and, with late entry, "entry".
        """
        for name in {self.time, self.entry} & set(on):
            raise ValueError(f"Column {name!r} is also among the covariates. Remove it.")
        # With arms and no covariates there is nothing to learn: this gives Aalen–Johansen.
        shared: dict[str, Any] = {"time": columns.GRID_TIME, "empirical": list(on) == [varying]}
        event = self.status
        competing = columns.COMPETED
        late = dict[str, tmle.Nuisance]()
        if self.entry is not None:
            empirical = shared["empirical"]
            check = partial(self._check_entries, varying, empirical)
            late[ENTRY] = tmle.Hazard(
                ENTERED, on, time=GRID_ENTRY, empirical=empirical, check=check
            )
            shared |= {"entry": GRID_ENTRY, "where": ENTERED}
        return late | {
            EVENT: tmle.Hazard(event, on, varying=varying, **shared),
            COMPETING: tmle.Hazard(competing, on, after=[event], varying=varying, **shared),
            CENSORING: tmle.Hazard(
                columns.CENSORED, on, after=[event, competing], bounded=True, **shared
            ),
        }

    def regression(self, on: Sequence[str], varying: str | None = None) -> tmle.Regression:
        """Return E[Ỹ | on] for a single time.

        Parameters
        ----------
        on : list of str
            The predictors' columns.
        varying : str, optional
            As for `Nuisance`.

        Returns
        -------
        Regression
            It is learned from `imputed`, and targeted on Ỹ.
        """
        return tmle.Regression(
            self.pseudo_outcome,
            on,
            sequential=True,
            start=self.imputed,
            varying=varying,
            censoring=self.censoring,
        )

    def course(self, block: tmle.Block, varying: str | None = None) -> Course:
        """Return the hazards and what was seen, at each row's own treatment.

        Parameters
        ----------
        block : Block
            Some rows, with their predictions.
        varying : str, optional
            As it was given to `nuisances`.

        Returns
        -------
        tuple of ndarray
            Each is rows × grid: the hazards `event` and `competing`, S as `surviving`, G as
            `uncensored`, f as `density`, and `had_event`, `had_competing` and `was_censored`.
        """
        event, competing = (block[name].astype(float) for name in (EVENT, COMPETING))
        if varying is not None:
            event = block.own(event, varying)
            competing = block.own(competing, varying)
        surviving = np.maximum(np.cumprod((1 - event) * (1 - competing), axis=-1), TINY)
        return Course(
            event,
            (1 - event) * competing,
            surviving,
            np.cumprod(1 - block[CENSORING].astype(float), axis=-1),
            _before(surviving, 1) * event,
            *(np.asarray(block.target(name)) for name in (EVENT, COMPETING, CENSORING)),
        )

    def risk(self, block: tmle.Block) -> Floats:
        """Return Q, the expected outcome that the hazards imply.

        Parameters
        ----------
        block : Block
            Some rows, with their predictions.

        Returns
        -------
        ndarray
            Rows × times or, with a `varying` treatment, rows × levels × times.
        """
        surviving = np.cumprod((1 - block[EVENT]) * (1 - block[COMPETING]), axis=-1)
        return (_before(surviving, 1) * block[EVENT]) @ self._scores(block)

    def pseudo_outcome(self, block: tmle.Block, varying: str | None = None) -> Floats:
        """Return the pseudo-outcome Ỹ. With no censoring or late entry, it is the outcome itself.

        Parameters
        ----------
        block : Block
            Some rows, with their predictions.
        varying : str, optional
            As it was given to `nuisances`.

        Returns
        -------
        ndarray
            Rows × times.
        """
        course = self.course(block, varying)
        entered, in_view = self._in_view(block, course)
        ended = course.had_event + course.had_competing
        at_risk = entered - _before(np.cumsum(ended + course.was_censored, axis=-1), 0)
        of_event = (course.had_event - at_risk * course.event) / in_view
        of_any = (ended - at_risk * (course.event + course.competing)) / in_view
        return (course.density + of_event - _passed_on(course, of_any)) @ self._scores(block)

    def imputed(self, block: tmle.Block) -> Floats:
        """Return the outcome where it was observed, and its expectation under the model elsewhere.

        Unlike Ỹ, this always lies within the outcome's range.

        Parameters
        ----------
        block : Block
            Some rows, with their predictions.

        Returns
        -------
        ndarray
            Rows × times.
        """
        course = self.course(block)
        scores = self._scores(block)
        entered = self._in_view(block, course)[0]
        since = course.had_event + _passed_on(course, course.was_censored)
        masses = (1 - entered) * course.density + _surviving_to_entry(course, entered) * since
        # The cap only guards against rounding.
        return np.asarray(np.minimum(masses @ scores, scores[0]))

    def weight(self, block: tmle.Block) -> Floats:
        """Return the inverse probability weight, 1[the outcome at the last time is known] / K(X).

        Parameters
        ----------
        block : Block
            Some rows, with their predictions.

        Returns
        -------
        ndarray
            Rows × 1.
        """
        entered, in_view = self._in_view(block, self.course(block))
        is_known = (1 - block.column(columns.CENSORED)) * entered[:, -1:]
        return is_known / block.own(in_view, columns.GRID_TIME)

    def censoring(self, block: tmle.Block, varying: str | None = None) -> tuple[Floats, ...]:
        """Return the weights that censoring calls for, for `Fit.overlap` and the variance.

        Parameters
        ----------
        block : Block
            Some rows, with their predictions.
        varying : str, optional
            As it was given to `nuisances`.

        Returns
        -------
        tuple of ndarray
            Three arrays of rows × times. The first is 1 if the outcome by τ is known. The second is
            the weight: 1 / G(τ−), or 1 / G(X−) for an event at X. The third is how much of the
            population the row stands for. That is 1 if it is followed to τ, S(τ) / S(X) if it is
            censored at X, and its weight if it has an event.
        """
        course = self.course(block, varying)
        grid = np.array(block.levels(columns.GRID_TIME))
        horizon = np.maximum(np.searchsorted(grid, self.horizons, side="right") - 1, 0)
        end = block.codes(columns.GRID_TIME)[:, None]
        is_lost = (block.column(columns.CENSORED) > 0) & (end < horizon)
        has_ended = (course.had_event + course.had_competing).any(axis=1, keepdims=True)
        has_ended = has_ended & (end <= horizon)

        uncensored = _before(course.uncensored, 1)
        weights = 1 / np.take_along_axis(uncensored, np.where(has_ended, end, horizon), axis=1)
        goes_on = course.surviving[:, horizon] / np.take_along_axis(course.surviving, end, axis=1)
        return 1.0 * ~is_lost, weights, np.select([has_ended, is_lost], [weights, goes_on], 1)

    def inflation(self, block: tmle.Block) -> Floats:
        """Return two estimates of var Ỹ over the variance without censoring, for a `ResidualSum`.

        Let v(t) be the variance that time t contributes for a person who is followed throughout,
        and let U(t) = 1[has entered, and is not censored before t] / S(entry). The estimates are

            (Σ v / K) / Σ v        (Σ v U / K²) / Σ v

        The first allows for times at which nobody happened to be followed. The second holds even if
        the model for K is wrong.

        Parameters
        ----------
        block : Block
            Some rows, with their predictions.

        Returns
        -------
        ndarray
            Rows × 2.
        """
        course = self.course(block)
        entered, in_view = self._in_view(block, course)
        uncensored = _before(course.uncensored, 1)
        surviving = _before(course.surviving, 1)

        # At t a person has the event (outcome 1), has a competing event (outcome 0), or continues,
        # with the probability `left` of having the event later.
        later = course.density.sum(axis=1, keepdims=True) - np.cumsum(course.density, axis=1)
        left = np.clip(later / course.surviving, 0, 1)
        goes_on = 1 - course.event - course.competing
        mean = course.event + goes_on * left
        variances = np.maximum(surviving * (course.event + goes_on * left**2 - mean**2), TINY)
        variances /= variances.sum(axis=1, keepdims=True)

        # An event hides the time of censoring, so from then on U(t) is its mean, G(t−) / G(X−).
        ended = (course.had_event + course.had_competing) / uncensored
        gone = course.had_event + course.had_competing + course.was_censored
        followed = 1 - _before(np.cumsum(gone, axis=1), 0)
        followed += uncensored * _before(np.cumsum(ended, axis=1), 0)
        followed *= entered / _surviving_to_entry(course, entered)
        implied = variances / in_view
        realised = variances * followed / in_view**2
        return np.column_stack([implied.sum(axis=1), realised.sum(axis=1)])

    def _check_entries(
        self, varying: str | None, is_empirical: bool, data: pd.DataFrame, clusters: Integers | None
    ) -> None:
        """Check that each row is a person, and that somebody in each arm is at risk throughout."""
        starts = self.starts(data)
        ends = self.ends(data)
        horizon = self.horizons[-1]
        has_event = (data[self.status] > 0).to_numpy()
        # With no covariates to average over, spells give the Aalen–Johansen estimate as people do,
        # provided that nobody changes arm.
        if not is_empirical or _changes_within(data[str(varying)], clusters):
            goes_on = ~has_event & ~data[columns.COMPETED].to_numpy()
            # The two columns are read together, so that an entry can be tied with an end.
            both = pd.concat([data[self.entry], data[self.time]], ignore_index=True)
            tied_starts, tied_ends = np.split(columns.checked_ends(both, self.times), 2)
            check_one_row_each(tied_starts, tied_ends, goes_on, clusters)
        if varying is None:
            if gap := longest_gap(starts, ends, horizon):
                warn_of_gap("Nobody", gap, UserWarning)
            return
        events = np.where(has_event, data[columns.GRID_TIME], np.inf)
        warn_of_few_at_risk(data[varying], starts, events, horizon)
        codes, arms = data[varying].factorize(sort=True)
        for code, arm in enumerate(arms.tolist()):
            if gap := longest_gap(starts[codes == code], ends[codes == code], horizon):
                warn_of_gap(f"Nobody with {varying} = {arm!r}", gap, tmle.BoundaryWarning)

    def _in_view(self, block: tmle.Block, course: Course) -> tuple[Floats, Floats]:
        """Return 1[has entered by t], and K(t)."""
        if self.entry is None:
            return np.ones_like(course.event), _before(course.uncensored, 1)
        times = np.array(block.levels(columns.GRID_TIME))
        hazards = block[ENTRY].astype(float)
        places = np.searchsorted(times, np.array(block.levels(GRID_ENTRY)))
        arrivals = np.zeros_like(course.event)
        arrivals[:, places] = _before(np.cumprod(1 - hazards, axis=-1), 1) * hazards
        in_view = arrivals / _before(course.surviving, 1)
        stays = 1 - block[CENSORING]
        for place in range(1, len(times)):
            in_view[:, place] += in_view[:, place - 1] * stays[:, place - 1]
        entered = places[block.codes(GRID_ENTRY)][:, None] <= np.arange(len(times))
        return block.column(ENTERED) * entered, np.maximum(in_view, ALMOST_NEVER)

    def _scores(self, block: tmle.Block) -> Floats:
        """Return y(t), with a row for each point of the grid and a column for each of `times`."""
        left = np.array(self.horizons) - np.array(block.levels(columns.GRID_TIME))[:, None]
        return np.asarray(np.maximum(left, 0) if self.time_lost else left >= 0, dtype=float)


def _changes_within(arms: pd.Series, clusters: Integers | None) -> bool:
    return clusters is not None and bool(arms.groupby(clusters).nunique().max() > 1)


def _surviving_to_entry(course: Course, entered: Floats) -> Floats:
    """Return S(l−), as rows × 1."""
    return np.asarray(np.where(entered > 0, 1, course.surviving).min(axis=1, keepdims=True))


def _passed_on(course: Course, weights: Floats) -> Floats:
    """Return a mass at each time u, such that Σ mass(u) y(u) = Σ weights(t) m(t)."""
    return course.density * _before(np.cumsum(weights / course.surviving, axis=-1), 0)


def _before(curve: Floats, first: float) -> Floats:
    """Return a curve just before each time."""
    return np.concatenate([np.full_like(curve[..., :1], first), curve[..., :-1]], axis=-1)
