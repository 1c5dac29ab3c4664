"""The kinds of outcome, and how each becomes a mean over rows for the engine.

Totals are expanded to their patients. A rate is the mean of Y/T with the weights T, since
E[T × Y/T | W] / E[T | W] = E[Y | W] / E[T | W]: the same parameters then serve, over person-time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

import tmle
from standardization._inputs.columns import amounts, require_column
from standardization._inputs.totals import (
    CELL,
    divide,
    expand,
    expand_options,
    is_table,
    warn_of_empty_providers,
)
from standardization._types import Floats, Integers
from standardization._verdicts.patients import Family

PERSON_TIME = "weight × exposure"
_HAZARDS = ("outcome:event", "outcome:competing", "censoring")


@dataclass(frozen=True, kw_only=True)
class Kind:
    """How the outcome is to be read. The fields are the keywords of `indirect` and `direct`."""

    time: str | None = None
    horizon: float | None = None
    censored: Any = 0
    exposure: str | None = None
    trials: str | None = None
    frequency: str | None = None
    event: Any = None
    outcome_type: str | None = None

    @classmethod
    def of(cls, options: dict[str, Any]) -> Self:
        kind = cls(**{f.name: options[f.name] for f in fields(cls) if f.name in options})
        kind._check()
        return kind

    def _check(self) -> None:
        given = [f"{name}=" for name in self.columns if name != "frequency"]
        if len(given) > 1:
            raise ValueError(
                f"{' and '.join(given)} cannot go together. Use time= for the risk by a horizon, "
                "exposure= for events over person-time, or trials= for events among patients."
            )
        if (self.time is None) != (self.horizon is None):
            raise ValueError(
                "time= and horizon= go together: the column of follow-up times, and the time by "
                "which the risk is wanted. For events over person-time, use exposure=."
            )
        if self.time is None and self.censored != 0:
            raise ValueError("censored= names a status, so it needs time= and horizon=.")
        if self.time is not None and not (isinstance(self.horizon, Real) and self.horizon > 0):
            raise ValueError(f"horizon={self.horizon!r}: give one positive time, such as 365.")
        if self.trials is not None and self.event is not None:
            raise ValueError("With trials= the outcome counts events, so leave out event=.")
        if given and self.outcome_type is not None:
            raise ValueError(f"{given[0]} settles the outcome's type, so leave out outcome_type=.")

    @property
    def name(self) -> Literal["binary", "continuous", "rate", "risk"]:
        return "risk" if self.time is not None else self.family

    @property
    def family(self) -> Family:
        if self.exposure is not None:
            return "rate"
        return "binary" if self.outcome_type == "binary" or self.time is not None else "continuous"

    @property
    def is_plain(self) -> bool:
        """Whether the outcome is each patient's own value, not a count or a status."""
        return self.columns.keys() <= {"frequency"}

    @property
    def columns(self) -> dict[str, str]:
        """The columns that were named, by keyword."""
        names = ["time", "exposure", "trials", "frequency"]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def patients(
        self,
        data: pd.DataFrame,
        outcome: str,
        provider: str,
        covariates: Sequence[str],
        options: dict[str, Any],
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return the data and options with a row for each patient."""
        roles: dict[Any, str] = dict.fromkeys(covariates, "a covariate") if self.columns else {}
        roles.pop(self.exposure, None)  # a rate may depend on the length of the spell
        if self.columns:
            roles |= {outcome: "the outcome", provider: "the provider"}
            roles[options.get("weights")] = "weights="
        for role, name in self.columns.items():
            require_column(data, name, role)
            if name in roles:
                raise ValueError(f"{role}={name!r} is also {roles[name]}. Use it once only.")
            roles[name] = f"{role}="
        if self.time is not None:
            require_column(data, outcome, "outcome")
            amounts(data, self.time, "time")
            _, event = self._follow_up(outcome).code_outcome(data[outcome], self.event)
            options = options | {"event": event}
        if self.trials is not None or self.frequency is not None:
            require_column(data, provider, "provider")
            given, (data, sources) = data, expand(data, outcome, self.trials, self.frequency)
            warn_of_empty_providers(given[provider], data[provider])
        elif self.exposure is not None and is_table(data, provider, covariates, options):
            given, events = data, self._events(data, outcome)
            data, sources = divide(data, [provider, *covariates], self.exposure, outcome, events)
            options = options | {"event": None}
        else:
            return data, options
        return data, expand_options(options, given.index, sources)

    def follow_up(self, data: pd.DataFrame, outcome: str) -> tmle.FollowUp | None:
        """Return the engine's account of censoring, unless nobody is lost before the horizon."""
        return self._follow_up(outcome) if self.lost(data, outcome).any() else None

    def _follow_up(self, outcome: str) -> tmle.FollowUp:
        assert self.time is not None
        assert self.horizon is not None
        return tmle.FollowUp(outcome, self.time, [self.horizon], censored=self.censored)

    def lost(self, data: pd.DataFrame, outcome: str) -> Any:
        """Whether each patient was censored before the horizon."""
        if self.time is None:
            return np.full(len(data), False)
        return data[outcome].isin([self.censored]).to_numpy() & self.left_early(data)

    def left_early(self, data: pd.DataFrame) -> Any:
        return amounts(data, self.time, "time") < self.horizon

    def for_engine(
        self, data: pd.DataFrame, outcome: str, options: dict[str, Any]
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return the data and options for `tmle.estimate`, from those of the patients."""
        ours = {field.name for field in fields(self)} - {"event", "outcome_type"}
        options = {name: value for name, value in options.items() if name not in ours}
        if self.exposure is not None:
            return self._as_rate(data, outcome, options)
        if self.time is not None and not self.lost(data, outcome).any():
            return self._as_binary(data, outcome, options)
        return data, options

    def _as_binary(
        self, data: pd.DataFrame, outcome: str, options: dict[str, Any]
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        data, events = data.copy(deep=False), self._events(data, outcome).astype(int)
        labels = pd.Index(["no event by the horizon", self.event], dtype=object)
        data[outcome] = pd.Categorical.from_codes(events, labels) if events.any() else events
        if isinstance(learners := options.get("learners"), Mapping):
            options["learners"] = {k: v for k, v in learners.items() if k not in _HAZARDS}
        return data, options | {"event": self.event if events.any() else None}

    def _as_rate(
        self, data: pd.DataFrame, outcome: str, options: dict[str, Any]
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        events, times = self._events(data, outcome), self.exposures(data)
        if instant := int(np.sum((events > 0) & (times == 0))):
            raise ValueError(
                f"{instant} rows have an event but no exposure={self.exposure!r}. Give them the "
                "time that they were at risk, such as half a day."
            )
        weights = options.get("weights")
        survey = 1 if weights is None else amounts(data, weights, "weights")
        data = data.copy(deep=False)
        data[outcome], data[PERSON_TIME] = events / np.where(times > 0, times, 1), survey * times
        return data, options | {"weights": PERSON_TIME, "outcome_type": "rate", "event": None}

    def possible(self, outcomes: pd.Series) -> tuple[float, float]:
        """Return the range of a mean of this outcome."""
        if self.family == "binary" or self.outcome_type == "fractional":
            return 0.0, 1.0
        is_positive = self.family == "rate" or outcomes.astype(float).min() >= 0
        return 0.0 if is_positive else -np.inf, np.inf

    def cells(self, data: pd.DataFrame) -> Integers | None:
        """If a table of person-time was divided, the row that each piece came from."""
        return data[CELL].to_numpy() if self.exposure is not None and CELL in data else None

    def given_rows(self, data: pd.DataFrame) -> Any:
        """Mark the rows that count towards `n`: all but the later pieces of a divided row."""
        cells = self.cells(data)
        return np.full(len(data), True) if cells is None else ~pd.Index(cells).duplicated()

    def exposures(self, data: pd.DataFrame) -> Floats:
        """T, which is 1 unless the outcome is a rate."""
        if self.exposure is None:
            return np.ones(len(data))
        return amounts(data, self.exposure, "exposure")

    def counts(self, data: pd.DataFrame, fit: tmle.Fit) -> dict[str, Any]:
        """Return what each row adds to its provider's raw counts."""
        outcome = data[fit.outcome.name]
        counts: dict[str, Any] = {"patients": self.given_rows(data)}
        recorded = outcome.notna().to_numpy()
        if self.exposure is not None:
            counts["events"] = np.nan_to_num(self._events(data, fit.outcome.name))
        elif self.time is not None:
            counts["events"] = self._events(data, fit.outcome.name)
            counts["non_events"] = 1 - counts["events"]
        elif self.family == "binary":
            counts["events"] = outcome.isin([fit.outcome.event]).to_numpy()
            counts["non_events"] = recorded & ~counts["events"]
        else:
            values = np.nan_to_num(outcome.to_numpy(dtype=float, na_value=np.nan))
            if values.min() >= 0 and not np.any(values % 1):
                counts["events"] = values
        return counts if recorded.all() else counts | {"recorded": recorded}

    def _events(self, data: pd.DataFrame, outcome: str) -> Floats:
        if self.time is not None:
            in_time = amounts(data, self.time, "time") <= self.horizon
            return np.asarray(1.0 * (data[outcome].isin([self.event]).to_numpy() & in_time))
        if self.event is None:
            return amounts(data, outcome, "outcome", whole=True, complete=False)
        require_column(data, outcome, "outcome")
        is_event = data[outcome].isin([self.event])
        if not is_event.any():
            raise ValueError(
                f"event={self.event!r} is no value of {outcome!r}. "
                f"Name one of {data[outcome].dropna().unique().tolist()[:5]}."
            )
        return np.where(data[outcome].isna(), np.nan, is_event)


def given(**keywords: Any) -> dict[str, Any]:
    """Return those of `Kind`'s keywords that are not at their defaults."""
    return {name: value for name, value in keywords.items() if value != getattr(Kind, name)}
