"""A profile over periods: one profile for each, and the changes between them."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

import tmle
from standardization._profile.holding.risk_model import RiskModel
from standardization._profile.inputs.references import as_list, where
from standardization._profile.periods.changes import Tested, changes
from standardization._profile.periods.order import moments, ordered_periods
from standardization._profile.periods.periods import baseline_among, each_period
from standardization._profile.results.indirect import IndirectProfile, MeasureName
from standardization._profile.results.revising import PUBLISHED
from standardization._profile.review.alignment import aligned
from standardization._profile.review.screen.reading import NOTHING_MORE, Background
from standardization._profile.review.screen.volume import volumes_by_period
from standardization._profile.verdicts.indirect import require_verdicts
from standardization._profile.verdicts.statuses import Status
from standardization._profile.verdicts.table import check_level
from standardization._types import Integers, Roles
from superlearn import as_frame, collect_warnings, run_parts

# With these options a profile makes all its checks of the data, but learns next to nothing.
_CHECKS_ONLY = {"learners": "mean", "estimator": "plug_in", "balancing": False}


class PeriodsProfile(IndirectProfile):
    """A profile with tables indexed by (provider, period). `fit` is the last period's fit."""

    def __init__(
        self,
        data: Any,
        outcome: str,
        provider: str,
        covariates: Sequence[str],
        missing: str,
        options: dict[str, Any],
        background: Background = NOTHING_MORE,
        kind: type[IndirectProfile] = IndirectProfile,
    ) -> None:
        self.data = as_frame(data).copy()
        name = options["period"]
        options = dict(baseline_among(self.data, options))
        published = options.pop(PUBLISHED, None)
        roles = outcome, provider, covariates, missing
        volumes = volumes_by_period(self.data, provider, options)
        periods = {label: (rows, own) for label, rows, own in each_period(self.data, options)}
        calls = {}
        for label, (rows, own) in periods.items():
            if published is not None and label not in published.periods:
                raise ValueError(
                    f"The period {label!r} is new, so it has no models to revise by. Leave it out."
                )
            own |= {} if published is None else {PUBLISHED: published.periods[label]}
            known = background._replace(volumes=volumes.get(label))
            calls[where(name, label)] = partial(_profile_of, kind, rows, roles, own, known)
        sizes = [len(rows) for rows, _ in periods.values()]
        # With groups, those are the tasks, and the periods take their turns.
        n_jobs = 1 if "separately" in options else options.get("n_jobs")
        try:
            profiles = run_parts(calls, sizes, n_jobs=n_jobs, warns="once", label="Periods done")
        except ValueError as error:
            # Size is the cause only if the period fails checks that all the rows pass together.
            failed = (x for k, x in periods.items() if str(error).startswith(f"{where(name, k)}:"))
            is_too_small = (
                published is None
                and any(not _passes_checks(rows, roles, own) for rows, own in failed)
                and _passes_checks(self.data, roles, options)
            )
            if not is_too_small:
                raise
            raise ValueError(
                f"{error} If that period is too small, merge it with its neighbour."
            ) from error
        by_period: dict[Any, Any] = dict(zip(periods, profiles, strict=True))
        self.periods = by_period
        last = profiles[-1]
        self.has_ordered_periods = len(periods) == 1 or ordered_periods(self.data, name)[1]
        self.outcome = last.outcome
        self.readings = last.readings
        self.settings = last.settings

    @property
    def fit(self) -> tmle.Fit:  # type: ignore[override]
        return self._last.fit

    def table(self, measure: MeasureName = "ratio", **options: Any) -> pd.DataFrame:
        """Return a row for each provider in each period. Every option applies period by period."""
        return self._stacked(lambda each: each.table(measure, **options))

    def sensitivity(self, **options: Any) -> pd.DataFrame:
        return self._stacked(lambda each: each.sensitivity(**options))

    def benchmarks(self, covariates: Any = None, **options: Any) -> pd.DataFrame:
        return self._stacked(lambda each: each.benchmarks(covariates, **options))

    def recording(self, *, suppress: int | None = None) -> pd.DataFrame:
        return self._stacked(lambda each: each.recording(suppress=suppress))

    def screen(self, **options: Any) -> pd.DataFrame:
        return self._stacked(lambda each: each.screen(**options))

    def breakdown(self, column: Any, measure: Any = "ratio", **options: Any) -> pd.DataFrame:
        if not isinstance(column, pd.Series):
            return self._stacked(lambda each: each.breakdown(column, measure, **options))
        column = aligned(column, self.data, self.data.index)
        parts: dict[IndirectProfile, pd.Series] = {
            each: column.iloc[self._rows_of(label)] for label, each in self.periods.items()
        }
        return self._stacked(lambda each: each.breakdown(parts[each], measure, **options))

    def patients(self) -> pd.DataFrame:
        periods = self.data[self.settings["period"]]
        parts = []
        for label, each in self.periods.items():
            rows = self._rows_of(label)
            parts.append(each.patients().set_axis(rows)[periods.isin([label]).to_numpy()[rows]])
        table: pd.DataFrame = (
            pd.concat(parts).reindex(range(len(self.data))).set_axis(self.data.index)
        )
        table.insert(1, "period", periods.array)
        return table.assign(provider=self.data[self.settings["provider"]].array)

    def exceeds(self, value: float, **options: Any) -> pd.Series:
        return self._stacked(lambda each: each.exceeds(value, **options).to_frame())["probability"]

    def detectable(self, **options: Any) -> pd.Series:
        return self._stacked(lambda each: each.detectable(**options).to_frame())["detectable"]

    def reliability(self, **options: Any) -> Any:
        return pd.Series(
            {label: each.reliability(**options) for label, each in self.periods.items()}
        )

    @property
    def counts(self) -> pd.DataFrame:
        return self._stacked(lambda each: each.counts)

    def predictions(self) -> pd.DataFrame:
        raise ValueError("Each period has its own models. Choose one first, from `periods`.")

    def calibration(self) -> pd.DataFrame:
        tables = {label: each.calibration() for label, each in self.periods.items()}
        return pd.concat(tables, names=[self.settings["period"]])

    def risk_model(self) -> RiskModel:
        return self._last.risk_model()

    def by_glm(self) -> Self:
        raise ValueError("Each period has its own models. Choose one first, from `periods`.")

    def changes(
        self,
        measure: Literal["ratio", "difference"] = "ratio",
        *,
        level: float = 0.95,
        min_volume: int = 1,
        suppress: int | None = None,
    ) -> pd.DataFrame:
        check_level(level)
        name = self.settings["period"]
        if len(self.periods) < 2:
            raise ValueError(
                f"A change needs two periods beyond any baseline. Add one to {name!r}."
            )
        if not self.has_ordered_periods:
            raise ValueError(
                f"The periods {list(self.periods)[:5]} cannot be put in order. List them from "
                "first to last in period_order=, or write them as dates, such as 2024-01."
            )
        require_verdicts(measure)
        periods = []
        for each in self.periods.values():
            table = each.table(measure, min_volume=min_volume)
            periods.append(Tested(each._test(measure=measure), table))
        found = changes(periods, measure == "ratio", level)
        # A hidden period could be worked out from the change and the periods that are shown.
        if suppress is not None:
            table = self.table(measure, suppress=suppress)
            is_hidden = found.index.isin(
                table.index[table["status"] == Status.SUPPRESSED].get_level_values(0)
            )
            found = found.mask(pd.Series(is_hidden, found.index), axis=0)
            found.loc[is_hidden, "status"] = Status.SUPPRESSED
        return found

    @property
    def _last(self) -> IndirectProfile:
        return list(self.periods.values())[-1]

    @property
    def _subject(self) -> str:
        return self._last._subject

    @property
    def _labels(self) -> pd.Index:
        return self.counts.index.unique(0)

    def _rows_in_time(self, order: str) -> pd.DataFrame:
        # The column is put in order once, since one period's places would not compare with others'.
        places = {label: self._rows_of(label) for label in self.periods}
        used = np.unique(np.concatenate(list(places.values())))
        times = np.full(len(self.data), np.nan)
        times[used] = moments(self.data.iloc[used], order)
        parts = []
        for label, each in self.periods.items():
            own = times[places[label]]
            sources = each._sources
            parts.append(each._rows_at(order, own if sources is None else own[sources]))
        first, *later = parts
        return pd.concat(
            [first, *(rows[~rows["is_baseline"]] for rows in later)], ignore_index=True
        )

    def _rows_of(self, label: Hashable) -> Integers:
        """Return the positions of the rows that a period's profile has, with any baseline's."""
        labels = [label, *as_list(self.settings.get("baseline", []))]
        return np.flatnonzero(self.data[self.settings["period"]].isin(labels))

    def _stacked(self, table: Callable[[IndirectProfile], pd.DataFrame]) -> pd.DataFrame:
        provider = self.settings["provider"]
        period = self.settings["period"]
        tables = {label: table(each) for label, each in self.periods.items()}
        stacked = pd.concat(tables, names=[period]).swaplevel(0, 1)
        labels = pd.Index(self.data[provider].factorize(sort=True)[1].tolist(), dtype=object)
        places = labels.get_indexer(stacked.index.get_level_values(0).astype(object))
        return stacked.iloc[np.argsort(places, kind="stable")]


def _profile_of(
    kind: type[IndirectProfile],
    rows: pd.DataFrame,
    roles: Roles,
    options: dict[str, Any],
    background: Background,
) -> IndirectProfile:
    return kind(rows, *roles, options, background)._worked_out()


def _passes_checks(rows: pd.DataFrame, roles: Roles, options: dict[str, Any]) -> bool:
    try:
        with collect_warnings():
            IndirectProfile(rows, *roles, options | _CHECKS_ONLY)
    except ValueError:
        return False
    return True
