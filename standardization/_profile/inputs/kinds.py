"""The kinds of outcome, and how each becomes a mean over rows for the engine."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

import tmle
from standardization._profile.inputs import totals
from standardization._profile.inputs.columns import amounts, require_column
from standardization._profile.inputs.keywords import DEFAULTS, TOTALS
from standardization._types import Floats, Integers
from superlearn import read_column

PERSON_TIME = "weight × exposure"
TIME_AT_RISK = "time at risk"
# Rows of a table are one cell if they agree in these columns, the provider and the covariates.
_SETS_ROWS_APART = ("period", "within", "weights", "cluster", "strata")


class OutcomeKind(NamedTuple):
    """How a profile read its outcome. `kind` is "binary", "continuous", "rate" or "risk".

    `possible` is the range of a mean, and `time` the column of follow-up or of exposure.
    """

    kind: str
    possible: tuple[float, float]
    event: Any = None
    time: str | None = None
    horizon: float | None = None


class Kind:
    """A plain outcome, with one value for each patient. Subclasses handle rates and follow-up.

    `data` and `options` have a row for each patient.
    """

    parameter: Mapping[str, Any] = {}  # what a provider parameter needs to know of this kind
    sources: Integers | None = None  # with totals, the given row that each row came from
    cells: Integers | None = None  # if rows of a table were added up, each given row's cell

    def __init__(self, data: pd.DataFrame, outcome: str, options: dict[str, Any]) -> None:
        self.data = data
        self.outcome = outcome
        self.options = options
        self.event = options.get("event")

    def with_rows(self, data: pd.DataFrame) -> Self:
        """Return a copy with `data`, which has the same rows but may differ in other columns."""
        changed = copy.copy(self)
        changed.data = data
        return changed

    def for_engine(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return the data and options for `tmle.estimate`."""
        return self.data, {k: value for k, value in self.options.items() if k not in DEFAULTS}

    def as_read(self, fit: tmle.Fit) -> OutcomeKind:
        values = self.data[self.outcome]
        kind = fit.outcome.type
        if kind == "binary":
            return OutcomeKind(kind, (0.0, 1.0), fit.outcome.event)
        if values.nunique() == 1:
            raise ValueError(
                f"Outcome {self.outcome!r} has only one value, so providers cannot differ. "
                "Check the data."
            )
        lowest = 0.0 if values.astype(float).min() >= 0 else -np.inf
        return OutcomeKind("continuous", (lowest, 1.0 if kind == "fractional" else np.inf))

    @property
    def counted(self) -> Any:
        """The rows that count towards `n`: all but the later pieces of a table's row."""
        if totals.FIRST_PIECE in self.data:
            return self.data[totals.FIRST_PIECE].to_numpy()
        return np.full(len(self.data), True)

    def as_numbers(self) -> pd.DataFrame:
        """Return the outcome, and then any time at risk."""
        return pd.DataFrame({"outcome": read_column(self.data[self.outcome]).numbers()})

    def observed(self, outcome: OutcomeKind) -> Floats:
        """Return each row's events or measurement, and NaN where that is unknown."""
        numbers = self.as_numbers()
        values = numbers.iloc[:, 0].to_numpy()
        is_unknown = np.isnan(values) | (np.asarray(numbers.get("censored", 0)) > 0)
        values = values if outcome.kind == "continuous" else self.counts(outcome)["events"]
        return np.where(is_unknown, np.nan, values)

    def counts(self, outcome: OutcomeKind) -> dict[str, Any]:
        """Return what each row adds to its provider's `events` and `non_events`."""
        values = self.data[self.outcome]
        if outcome.kind == "binary":
            events = values.isin([outcome.event]).to_numpy()
            return {"events": events, "non_events": values.notna().to_numpy() & ~events}
        numbers = np.nan_to_num(values.to_numpy(dtype=float, na_value=np.nan))
        return {"events": numbers} if numbers.min() >= 0 and not np.any(numbers % 1) else {}

    def columns(self) -> dict[str, Any]:
        """Return what each row adds to the columns that a table has for this kind."""
        return {}

    def reached_horizon(self) -> Any:
        return np.full(len(self.data), True)

    def entries(self) -> Floats:
        """Return each row's time of entry, as a share of the horizon."""
        return np.zeros(len(self.data))


class Rate(Kind):
    """A rate of Y events in the time T, estimated as the mean of Y/T with weights T.

    Since E[T × Y/T | W] / E[T | W] = E[Y | W] / E[T | W], the estimands for a mean apply unchanged.
    """

    def __init__(self, data: pd.DataFrame, outcome: str, options: dict[str, Any]) -> None:
        super().__init__(data, outcome, options)
        self.exposure = options["exposure"]
        self.events = self._read_events()
        cell = totals.CELL if totals.CELL in data else None
        self.parameter = {"exposure": TIME_AT_RISK, "cell": cell}
        if instant := int(np.sum((self.events > 0) & (self.exposures == 0))):
            raise ValueError(
                f"{instant} rows have an event but no exposure={self.exposure!r}. Give them the "
                "time that they were at risk, such as half a day."
            )

    def _read_events(self) -> Floats:
        if self.event is None:
            return amounts(self.data, self.outcome, "outcome", whole=True, complete=False)
        values = self.data[self.outcome]
        if not (is_event := values.isin([self.event])).any():
            raise ValueError(
                f"event={self.event!r} is not a value of {self.outcome!r}. "
                f"Name one of {values.dropna().unique().tolist()[:5]}."
            )
        return np.where(values.isna(), np.nan, is_event)

    def for_engine(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        data, options = super().for_engine()
        data = data.copy(deep=False)
        times = self.exposures
        weights = options.get("weights")
        data[PERSON_TIME] = times if weights is None else times * amounts(data, weights, "weights")
        data[TIME_AT_RISK] = times
        data[self.outcome] = self.events / np.where(times > 0, times, 1)
        return data, options | {"weights": PERSON_TIME, "outcome_type": "rate", "event": None}

    def as_read(self, fit: tmle.Fit) -> OutcomeKind:
        return OutcomeKind("rate", (0.0, np.inf), self.event, self.exposure)

    @property
    def exposures(self) -> Floats:
        return amounts(self.data, self.exposure, "exposure")

    def as_numbers(self) -> pd.DataFrame:
        return pd.DataFrame({"events": self.events, "exposure": self.exposures})

    def counts(self, outcome: OutcomeKind) -> dict[str, Any]:
        return {"events": np.nan_to_num(self.events)}

    def columns(self) -> dict[str, Any]:
        return {"exposure": self.exposures}


class Risk(Kind):
    """The event by a horizon. If all are followed throughout, it is a plain binary outcome."""

    def __init__(self, data: pd.DataFrame, outcome: str, options: dict[str, Any]) -> None:
        time = options["time"]
        horizon = options["horizon"]
        censored = options.get("censored", 0)
        follow_up = tmle.FollowUp(
            outcome, time, [horizon], censored=censored, entry=options.get("entry")
        )
        times = follow_up.ends(data)
        horizon = follow_up.horizons[0]
        status, event = follow_up.code_outcome(data[outcome], options.get("event"))
        super().__init__(data, outcome, options | {"event": event})
        self.time = time
        self.horizon = horizon
        self._stayed = times >= horizon
        self.events = (status.to_numpy() == 1) & (times <= horizon)
        self.lost = (status.to_numpy() == 0) & ~self._stayed
        self._starts = follow_up.starts(data)
        self.parameter = {"follow_up": follow_up} if self.lost.any() or self._starts.any() else {}
        self._hazards = follow_up.nuisances([])

    def for_engine(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        data, options = super().for_engine()
        if self.parameter:
            return data, options
        data = data.copy(deep=False)
        codes = self.events.astype(int)
        any_event = self.events.any()
        event = str(self.event) if isinstance(self.event, list | tuple) else self.event
        labels = pd.Index(["no event by the horizon", event], dtype=object)
        data[self.outcome] = pd.Categorical.from_codes(codes, labels) if any_event else codes
        if isinstance(learners := options.get("learners"), Mapping):
            options["learners"] = {
                k: each for k, each in learners.items() if k not in self._hazards
            }
        return data, options | {"event": event if any_event else None}

    def as_read(self, fit: tmle.Fit) -> OutcomeKind:
        return OutcomeKind("risk", (0.0, 1.0), self.event, self.time, self.horizon)

    def as_numbers(self) -> pd.DataFrame:
        return pd.DataFrame({"events": 1.0 * self.events, "censored": 1.0 * self.lost})

    def counts(self, outcome: OutcomeKind) -> dict[str, Any]:
        return {"events": self.events, "non_events": ~self.events}

    def columns(self) -> dict[str, Any]:
        return {"events": self.events, "censored": self.lost}

    def reached_horizon(self) -> Any:
        return self._stayed

    def entries(self) -> Floats:
        return self._starts / self.horizon


def read_kind(
    data: pd.DataFrame,
    outcome: str,
    provider: str,
    covariates: Sequence[str],
    options: dict[str, Any],
) -> Kind:
    """Give each patient a row, or cut person-time into pieces, and return the kind of outcome."""
    rows = data
    sources = None
    cells = None
    if "trials" in options or "frequency" in options:
        rows, sources = totals.expand(
            data, outcome, options.get("trials"), options.get("frequency")
        )
        totals.warn_of_empty_providers(data[provider], rows[provider])
    elif options.get("rows") == TOTALS and "exposure" in options and totals.CELL not in data:
        rows, sources, cells = _in_pieces(data, outcome, provider, covariates, options)
        options = options | {"event": None}
    if sources is not None:
        if "frequency" not in options or "trials" in options:
            totals.warn_of_masked_cells(data[outcome])
        options = totals.expand_options(options, data.index, sources)
    kind = Risk if "time" in options else Rate if "exposure" in options else Kind
    found = kind(rows, outcome, options)
    found.sources = sources
    found.cells = cells
    if isinstance(found, Rate):
        at_risk = rows[provider][found.exposures > 0].unique()
        if idle := rows[provider][~rows[provider].isin(at_risk)].dropna().unique().tolist():
            raise ValueError(
                f"Providers {idle[:5]} have no exposure={found.exposure!r} at all, and so no rate. "
                "Remove their rows, or give them their time at risk."
            )
    return found


def _in_pieces(
    data: pd.DataFrame,
    outcome: str,
    provider: str,
    covariates: Sequence[str],
    options: dict[str, Any],
) -> tuple[pd.DataFrame, Integers, Integers | None]:
    """Return a table's pieces, the row that each came from, and any cells that were added up."""
    events = Rate(data, outcome, options).events
    roles = [("provider", provider), *(("covariates", name) for name in covariates)]
    roles += [(role, options[role]) for role in _SETS_ROWS_APART if options.get(role) is not None]
    for role, name in roles:
        require_column(data, name, role)
    cells = totals.cells_of(data, [name for _, name in roles], events)
    add_up = cells.max() + 1 < len(data) and not totals.is_given_by_row(options)
    if add_up:
        # A cell has no one value of a column in which its rows differ. Its first record names it.
        kept = {outcome, options["exposure"], options.get("record")}
        data = data.drop(columns=[x for x in totals.varying_within(data, cells) if x not in kept])
    rows, sources = totals.divide(data, cells, options["exposure"], outcome, events, add_up=add_up)
    return rows, sources, cells if add_up else None
