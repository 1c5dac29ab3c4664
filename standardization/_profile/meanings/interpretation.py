"""From the data as they were given to the data as they are meant."""

import logging
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.guards import TINY
from standardization._profile.inputs.columns import amounts, require_complete, with_sets_read
from standardization._profile.inputs.keywords import (
    PATIENTS,
    TOTALS,
    UNKNOWN,
    check_columns,
    check_keywords,
)
from standardization._profile.inputs.totals import expand_options
from standardization._profile.meanings import blanks, codes, rows, sums, units
from standardization._profile.meanings.declarations import by_column
from standardization._profile.meanings.order import in_order
from standardization._profile.meanings.tallies import Tallies
from standardization._types import Floats
from superlearn import read_column

_log = logging.getLogger("standardization")


@dataclass
class Interpretation:
    """A profile's data and options with every meaning settled, and a sentence for each."""

    data: pd.DataFrame
    outcome: str
    provider: str
    covariates: list[str]
    options: dict[str, Any]
    # For each column that a fitted model reads, these are the categories or codes that it knows.
    known: Mapping[Any, Sequence[Any]]
    readings: list[str] = field(default_factory=list)

    def read_blanks(self) -> None:
        missing = self._declared("na_values", [self.outcome, *self.covariates])
        self.readings += blanks.with_declared_missing(self.data, missing)
        real = self._declared("not_missing", self.covariates)
        blanks.with_declared_real(self.data, real)
        unknown, sentences = blanks.unknown_values(self.data, self.provider, self.covariates, real)
        self.options |= {UNKNOWN: unknown} if unknown else {}
        self.options |= {"not_missing": blanks.those_present(self.data, real)} if real else {}
        self.readings += sentences

    def read_codes(self) -> None:
        declared = self.options.get("same_codes")
        if not isinstance(declared, Mapping | None):
            raise ValueError(
                "same_codes= takes a dict from each other spelling to the usual one, such as "
                "{'I214': 'I21.4'}, or {} if no two spellings are the same code."
            )
        for name in self.covariates:
            if name not in self._places:
                column, said = codes.with_one_spelling(
                    self.data[name], self.data[self.provider], declared, self.known.get(name, [])
                )
                if said:
                    self.data[name] = column
                    self.readings += said

    def read_unit(self) -> None:
        if (name := self._expected) is None:
            return
        events = self._events()
        counts, unit, sentence = units.as_counts(self.data, events, self.options)
        self.data[name] = counts
        self.readings.append(sentence)
        if unit == units.COUNT or self.options.keys() & {"trials", "exposure", "frequency"}:
            return
        # A rate with no size beside it can only be one patient's.
        has_counts = events is not None and bool(np.any(events > 1))
        if self.options.setdefault("rows", TOTALS if has_counts else PATIENTS) == TOTALS:
            raise ValueError(
                f"expected={name!r} holds rates, so each total needs its size. Name that column "
                "as trials= or exposure=. If each row is one patient, give rows='patients'."
            )

    def read_rows(self) -> None:
        options = self.options
        if "rows" not in options:
            options["rows"] = self._inferred_rows()
        if "trials" in options:
            sentence = f"Each row holds the events among its {options['trials']!r} patients."
        elif "frequency" in options:
            sentence = f"Each row stands for {options['frequency']!r} identical patients."
        elif options["rows"] == TOTALS:
            sentence = "Each row holds totals for many patients, and its events are Poisson."
        elif "exposure" in options or "cluster" in options:
            sentence = "Each row is one patient, or one spell of a patient's care."
        else:
            sentence = "Each row is one patient."
        self.readings.insert(0, sentence)

    def leave_out_sums(self) -> None:
        options = self.options
        if "sum_rows" in options:
            is_by_column = isinstance(options["sum_rows"], Mapping)
            declared = self._declared(
                "sum_rows", list(self.data) if is_by_column else [self.provider]
            )
            is_sum, sentences = sums.declared_sums(self.data, declared)
        elif options["rows"] == TOTALS:
            sizes = (options.get(role) for role in ("trials", "exposure", "frequency"))
            is_amount = self.data.columns.isin([self.outcome, self._expected, *sizes])
            labels = self.data.loc[:, ~is_amount & ~self.data.columns.duplicated(keep=False)]
            is_sum, sentences = sums.inferred_sums(
                labels, self._tallies(), self._places, self._strata
            )
        else:
            return
        if is_sum.any():
            kept = np.flatnonzero(~is_sum)
            self.options = expand_options(self.options, self.data.index, kept)
            self.data = self.data.iloc[kept].copy()
            for name in dict.fromkeys([*self._places, *self.covariates]):
                if isinstance(self.data[name].dtype, pd.CategoricalDtype):
                    self.data[name] = self.data[name].cat.remove_unused_categories()
        self.readings += sentences

    def read_order(self) -> None:
        if (name := self.options.get("period")) is not None:
            self.data[name], sentences = in_order(self.data[name], self.options.get("period_order"))
            self.readings += sentences

    def _inferred_rows(self) -> str:
        data = self.data
        options = self.options
        if options.keys() & {"trials", "frequency"}:
            return TOTALS
        if "time" in options:
            return PATIENTS
        has_column = self._expected is not None
        if not ("exposure" in options or has_column):
            if "expected" not in options:
                weights = options.get("weights")
                rows.warn_of_totals(data, self.outcome, self.provider, self._strata, weights)
            return PATIENTS

        # Each period of a provider, or each group that it works in, has rows of its own.
        units_of_care = [*self._places, *([options["within"]] if "within" in options else [])]
        providers = rows.patterns_of(data[units_of_care])
        events = self._events()
        if "exposure" not in options:
            if options.get("cluster") is not None and np.bincount(providers).max() > 1:
                return PATIENTS
            return rows.of_expected(providers, events, self._numbers(options["expected"]))
        if options.get("cluster") is not None or events is None:
            return PATIENTS
        strata = data[[name for name in self._strata if name not in self._places]]
        times = amounts(data, options["exposure"], "exposure")
        means = self._numbers(options["expected"]) if has_column else times
        if strata.empty and rows.is_series_of_totals(providers, events, means):
            return TOTALS
        if has_column and strata.empty:
            # A published rate is the same throughout a stratum, and so stands in for it.
            rates = means / np.where(times > 0, times, 1)
            # Its logarithm is rounded, since the expected count may have been.
            by_rate = rows.patterns_of(pd.DataFrame(np.log(np.abs(rates) + TINY).round(3)))
            if rows.is_table(providers, by_rate, events):
                return TOTALS
        # A table may also be cut by its weights or strata, or by whether its counts are known.
        design = [options[role] for role in ("weights", "strata") if options.get(role) in data]
        if design or np.isnan(events).any():
            finer = pd.concat([strata, data[design], data[self.outcome].isna()], axis=1)
            if rows.is_table(providers, rows.patterns_of(finer), events):
                return TOTALS
        return rows.of_person_time(providers, rows.patterns_of(strata), events)

    @property
    def _places(self) -> list[Any]:
        return [self.provider, *([self.options["period"]] if "period" in self.options else [])]

    @property
    def _strata(self) -> list[Any]:
        """The columns by which a table of totals may be cut, within a provider and period."""
        groups = [self.options["separately"]] if "separately" in self.options else []
        return list(dict.fromkeys([*self.covariates, *groups]))

    @property
    def _expected(self) -> Any:
        """The column of expected values, if they come from a column."""
        expected = self.options.get("expected")
        return None if _is_model(expected) else expected

    def _declared(self, keyword: str, columns: list[Any]) -> dict[Hashable, list[Any]]:
        return by_column(self.options.get(keyword), keyword, columns)

    def _numbers(self, name: Any) -> Floats:
        return read_column(self.data[name]).numbers()

    def _events(self) -> Floats | None:
        """Return each row's number of events, or None if the outcome is no event and no count."""
        column = self.data[self.outcome]
        if (event := self.options.get("event", 1 if "time" in self.options else None)) is not None:
            is_event = column.isin(event if isinstance(event, list | tuple) else [event])
            return np.where(column.isna(), np.nan, is_event)
        reading = read_column(column)
        values = reading.numbers()
        known = values[~np.isnan(values)]
        is_count = np.all(np.isfinite(known)) and np.all((known >= 0) & (known == known.round()))
        return values if reading.kind == "number" and is_count else None

    def _tallies(self) -> Tallies:
        """Return each row's events and its size, in patients, time at risk or expected events."""
        options = self.options
        events = self._events()
        events = self._numbers(self.outcome) if events is None else events
        name = options.get("trials", options.get("exposure"))
        if name is None and "frequency" not in options:
            name = self._expected
        sizes = np.ones(len(events)) if name is None else self._numbers(name)
        copies = self._numbers(options["frequency"]) if "frequency" in options else 1.0
        events, sizes = (
            np.nan_to_num(each * copies, posinf=0, neginf=0) for each in (events, sizes)
        )
        return Tallies.of(events, sizes, are_patients=name is None or "trials" in options)


def interpret(
    data: pd.DataFrame,
    outcome: str,
    provider: str,
    covariates: Sequence[str],
    options: dict[str, Any],
    known: Mapping[Any, Sequence[Any]],
) -> Interpretation:
    """Settle what the data mean. The caller's table is left as it was."""
    check_keywords(options)
    check_columns(data, outcome, provider, covariates, options)
    if "period" in options:
        require_complete(data, options["period"], "period")
    columns = [*covariates, *(name for name in known if name in data)]
    if not _can_be_read(data, [outcome, provider, *columns], provider, options):
        # The checks that follow say what is wrong.
        return Interpretation(data, outcome, provider, columns, options, known)

    columns = list(dict.fromkeys(columns))
    data = with_sets_read(data.copy(deep=False), columns)
    found = Interpretation(data, outcome, provider, columns, dict(options), known)
    found.read_codes()
    found.read_blanks()
    found.read_unit()
    found.read_rows()
    found.leave_out_sums()
    found.read_order()
    for sentence in found.readings:
        _log.info("%s", sentence)
    return found


def _can_be_read(
    data: pd.DataFrame, names: list[Any], provider: str, options: dict[str, Any]
) -> bool:
    """Whether each name is that of one column, and each row has a provider."""
    names = [
        *names,
        *(options[role] for role in ("weights", "within") if options.get(role) is not None),
    ]
    if "expected" in options and not _is_model(options["expected"]):
        names.append(options["expected"])
    if not all(isinstance(name, Hashable) and name in data for name in names):
        return False
    is_single = not data.columns[data.columns.duplicated()].isin(names).any()
    return is_single and len(data) > 0 and bool(data[provider].notna().all())


def _is_model(expected: Any) -> bool:
    return hasattr(expected, "predict")
