"""An estimand bound to a sample: its nuisances, and the columns that they name, checked."""

import copy
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakSet

import numpy as np
import pandas as pd

from superlearn import Reading, Workers, collect_warnings, read_column
from tmle._data import checks, inputs
from tmle._data.pickling import CopiedWhole, spare, without
from tmle._data.sample import Sample
from tmle._data.trial import Trial
from tmle._data.weightless import names_in, with_stand_ins
from tmle._interface.estimand import Estimand
from tmle._interface.nuisances import (
    AnyNuisance,
    DensityRatio,
    Derived,
    Hazard,
    Propensity,
    Regression,
)
from tmle._types import Booleans, Floats, Integers

KEPT_CELLS = 2 * 10**7  # A matrix up to this size is kept whole. A larger one is recomputed.
# A study is "wide" if it has more than WIDE_LEVELS levels or parameters, or if it has more than 10
# and rows × levels exceeds WIDE_CELLS. Its blocks are then in single precision, which halves their
# cost, and its indicators are sparse.
WIDE_LEVELS = 200
WIDE_CELLS = 10**8
_FEW_LEVELS = 10
_NO_COLUMNS = ("missing", "censored", "reference", "order")  # fields that hold values, not names


@dataclass(frozen=True)
class Treatment:
    """A column of levels: each row's code (−1 if missing), and each level's weighted share."""

    levels: list[Hashable]
    codes: Integers
    shares: Floats


class Study(CopiedWhole):
    """Everything that is fixed before any fold is drawn.

    Attributes
    ----------
    data
        The sample's table after the estimand's `prepare`, with the outcome as numbers. Its rows of
        weight zero have the values of stand-ins (see `weightless`).
    covariates
        How each predictor other than a treatment was read.
    width
        The number of parameters, or of a treatment's levels if that is larger.
    trial
        The design, if the treatment was randomized. The engine sets it.
    notes
        Sentences for the printed fit, about how the data were read and the nuisances learned.
    """

    trial: Trial | None = None

    def __init__(
        self,
        estimand: Estimand,
        sample: Sample,
        outcome_type: inputs.OutcomeType | None,
        event: Any,
    ) -> None:
        self.estimand = estimand
        self.sample = sample
        self.notes: list[str] = []
        self._columns: dict[tuple[Hashable, str | None], Floats] = {}
        self._treatments: dict[str, Treatment] = {}
        self.nuisances = nuisances = checks.checked_nuisances(estimand)
        self._prepare(outcome_type, event)
        self.regressions = {n: r for n, r in nuisances.items() if isinstance(r, Regression)}
        self.propensities = {n: p for n, p in nuisances.items() if isinstance(p, Propensity)}
        self.treatments = [propensity.target for propensity in self.propensities.values()]
        self.treatments += [n.varying for n in nuisances.values() if n.varying is not None]
        for name, nuisance in self.nuisances.items():
            self._check_columns(name, nuisance)
        self._run_checks()
        self._note_weightless_levels()
        predictors = dict.fromkeys(c for nuisance in self.nuisances.values() for c in nuisance.on)
        self.covariates = {c: self._read(c) for c in predictors if c not in self.treatments}
        counts = [len(self.treatment(column).levels) for column in self.treatments]
        self.width = max([len(self.parameters), *counts])
        self.is_wide = self.width > WIDE_LEVELS or (
            self.width > _FEW_LEVELS and self.width * sample.size > WIDE_CELLS
        )
        self._reading = outcome_type, event
        sample.studies.add(self)

    def __getstate__(self) -> dict[str, Any]:
        if Workers.destination():
            return vars(self)
        data = without(self.data, self.sample.unread_columns())
        return vars(self) | {"data": data, "_spare": set()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.sample.studies.add(self)

    def unread_columns(self) -> set[Hashable]:
        """Return the sample's columns that neither `prepare` nor any formula so far has read."""
        return self._spare - self.columns_read

    @property
    def columns_read(self) -> set[Hashable]:
        return {*self._treatments, *(name for name, _ in self._columns)}

    @cached_property
    def _spare(self) -> set[Hashable]:
        """`prepare` may read any column, so the only way to tell is to try without them."""
        fields = [value for name, value in vars(self.estimand).items() if name not in _NO_COLUMNS]
        named = {*names_in([*fields, *self.nuisances.values()]), *self.sample.named}
        others = [name for name in dict.fromkeys(self.sample.data) if name not in named]
        return set(spare(others, self._is_same_without))

    def _is_same_without(self, columns: list[Hashable]) -> bool:
        sample = copy.copy(self.sample)
        sample.data = without(sample.data, columns)
        sample.studies = WeakSet()
        try:
            with collect_warnings():
                again = Study(self.estimand, sample, *self._reading)
        except Exception:  # A user's `prepare` may fail in any way.
            return False
        return again.data.equals(without(self.data, columns))

    @cached_property
    def possible(self) -> tuple[float, float]:
        """The range in which a mean of the outcome can lie.

        The observed minimum and maximum of a measurement are not taken as bounds. But if no value
        is negative, the mean is taken to be at least 0.
        """
        values = self.data[self.outcome.name]
        seen = (values.min(), values.max())
        stated = self.estimand.parameter_range(self.data)
        if stated and tuple(stated) != seen and self.outcome.type != "rate":
            return stated[0], stated[1]
        if self.outcome.type in ("binary", "fractional", "ordinal"):
            return 0, 1
        return 0 if seen[0] >= 0 else -np.inf, np.inf

    @property
    def is_of_risks(self) -> bool:
        return self.outcome.type == "binary" and self.possible == (0, 1)

    def note(self, note: str) -> None:
        if note not in self.notes:  # Each repeated split gives the same note again.
            self.notes.append(note)

    def keeps(self, width: int) -> bool:
        """Say whether a matrix with this many columns is small enough to keep for every row."""
        return self.sample.size * width <= KEPT_CELLS

    def is_left_behind(self, width: int) -> bool:
        """Say whether a kept matrix of this width is to be left out of the pickle being made.

        Few of a whole fit's wide matrices are read again, so those are worked out when needed.
        """
        return width > _FEW_LEVELS and Workers.destination() == "caller"

    def column(self, name: Any, where: str | None = None) -> Floats:
        """Return a column as rows × 1, checked to be complete in `where` and zero elsewhere."""
        if (name, where) not in self._columns:
            inputs.require_columns(self.data, [name])
            used = self.rows(where)
            inputs.require_complete(self.data[name][used], name == self.estimand.outcome)
            self._columns[name, where] = np.where(used, inputs.numbers(self.data[name]), 0)[:, None]
        return self._columns[name, where]

    def known(self, name: str) -> Floats:
        """Return the `known` column of a regression as rows × 1, NaN where it is blank."""
        column = self.regressions[name].known
        if (column, "blanks kept") not in self._columns:
            inputs.require_columns(self.data, [column])
            self._columns[column, "blanks kept"] = inputs.numbers(self.data[column])[:, None]
        return self._columns[column, "blanks kept"]

    def rows(self, where: str | None) -> Booleans:
        return np.full(len(self.data), True) if where is None else self.column(where)[:, 0] > 0

    def treatment(self, name: str) -> Treatment:
        if name not in self._treatments:
            inputs.require_columns(self.data, [name])
            codes, found = self.data[name].factorize(sort=True)
            totals = np.bincount(codes[codes >= 0], self.sample.weights[codes >= 0])
            self._treatments[name] = Treatment(found.tolist(), codes, totals / totals.sum())
        return self._treatments[name]

    def moments(self, columns: tuple[str, ...]) -> Floats:
        if (columns, "moments") not in self._columns:
            matrix = np.hstack([self.column(c) for c in columns])
            weights = self.sample.weights
            self._columns[columns, "moments"] = matrix.T * weights @ matrix / weights.sum()
        return self._columns[columns, "moments"]

    def at_risk(self, hazard: Hazard, rows: Any = slice(None)) -> tuple[Integers, Integers]:
        """Return each row's `start` and `stop`: it is at risk at the times in [start, stop).

        Both are positions among the hazard's distinct times.
        """
        times = self.treatment(hazard.time)
        stop: Integers = times.codes[rows] + 1
        stop -= sum(self.column(name, hazard.where)[rows, 0] for name in hazard.after) > 0
        stop *= True if hazard.where is None else self.column(hazard.where)[rows, 0] > 0
        if hazard.entry is None:
            return np.zeros_like(stop), stop
        start = np.searchsorted(np.array(times.levels), self.column(hazard.entry)[rows, 0])
        return np.minimum(start, stop), stop

    def _prepare(self, outcome_type: inputs.OutcomeType | None, event: Any) -> None:
        estimand = self.estimand
        data = self.sample.data.copy(deep=False)
        if not hasattr(estimand, "outcome"):
            raise ValueError(
                f"{type(estimand).__name__} needs a field `outcome`, to name a column."
            )
        inputs.require_columns(data, [estimand.outcome])
        whole = self.sample.whole  # so that all subgroups read the outcome alike
        given = whole.data[estimand.outcome]
        given = given if whole.has_weight.all() else given[whole.has_weight]
        if (coded := estimand.code_outcome(given, event)) is None:
            key = estimand.outcome, outcome_type, repr(event)
            if self.sample is whole or key not in whole.outcomes_read:
                whole.outcomes_read[key] = inputs.read_outcome(given, outcome_type, event)
            column, self.outcome = whole.outcomes_read[key]
        else:
            if outcome_type not in (None, "binary"):
                warnings.warn(
                    f"outcome_type={outcome_type!r} has no effect, because "
                    f"{type(estimand).__name__} reads its outcome in its own way.",
                    stacklevel=4,
                )
            column = coded[0]
            is_ordinal = isinstance(column.dtype, pd.CategoricalDtype)
            self.outcome = inputs.Outcome(
                estimand.outcome, "ordinal" if is_ordinal else "binary", coded[1]
            )
        # A row of weight zero gets a neighbour's outcome here, and its stand-in's below.
        places = np.cumsum(whole.has_weight)[self.sample.members] - 1
        data[estimand.outcome] = column.iloc[places].set_axis(data.index)
        data = with_stand_ins(data, self.sample.has_weight, estimand, self.nuisances)
        try:
            self.data = estimand.prepare(data)
            checks.check_prepared(estimand, self.data, len(data))
            self.parameters = list(estimand.parameters(self.data))
        except KeyError as error:
            if error.args[0] in data.columns:
                raise
            raise inputs.absent_column(data, error.args[0]) from error

    def _run_checks(self) -> None:
        has_weight = self.sample.has_weight
        clusters = self.sample.clusters
        for nuisance in self.nuisances.values():
            if nuisance.check is not None:
                rows = self.data if has_weight.all() else self.data[has_weight]
                nuisance.check(rows, None if clusters is None else clusters[has_weight])

    def _note_weightless_levels(self) -> None:
        if self.sample.has_weight.all():
            return
        for name in dict.fromkeys(self.treatments):
            given = self.sample.data.get(name, self.data[name]).dropna()
            if left := given[~given.isin(self.treatment(name).levels)].unique().tolist():
                self.note(f"Levels {left[:5]} of {name!r} have no weight, so they are left out.")

    def _check_columns(self, name: str, nuisance: AnyNuisance) -> None:
        if isinstance(nuisance, Derived):
            return
        for setting in checks.substitutes(nuisance):
            for column in setting.values():
                if not isinstance(column, Hashable) or column not in self.data.columns:
                    raise ValueError(
                        f"Nuisance {name!r} has the substitute {column!r}, but the data have no "
                        "column of that name. Add a column of the values in `prepare`, and name it."
                    )
        inputs.require_columns(self.data, nuisance.on)
        for column in nuisance.on:
            inputs.require_finite(self.data[column])
        if not self.rows(nuisance.where).any():
            raise ValueError(f"Column {nuisance.where!r} marks no row for {name!r} to learn from.")
        if nuisance.varying is not None:
            inputs.require_complete(self.data[nuisance.varying][self.rows(nuisance.where)])
        is_column = not nuisance.follows_others
        target = nuisance.target if is_column and not isinstance(nuisance, DensityRatio) else None
        for predicted in (self.estimand.outcome, target):
            if predicted in nuisance.on:
                raise ValueError(f"Column {predicted!r} is also among the covariates. Remove it.")
        if target is not None:
            self._check_target(name, nuisance, target)

    def _check_target(self, name: str, nuisance: AnyNuisance, target: Any) -> None:
        if target not in self.data.columns and target in self.nuisances:
            raise ValueError(f"{name!r} regresses the nuisance {target!r}: pass sequential=True.")
        if not isinstance(nuisance, Propensity):
            values = self.column(target, nuisance.where)
            if not (isinstance(nuisance, Regression) or np.isin(values, [0, 1]).all()):
                raise ValueError(f"Nuisance {name!r} needs {target!r} to be 0 or 1. Recode it.")
            return
        inputs.require_columns(self.data, [target])
        inputs.require_complete(self.data[target][self.rows(nuisance.where)])
        inputs.require_finite(self.data[target])
        if len(self.treatment(target).levels) < 2 and nuisance.needed is None:
            raise ValueError(f"Column {target!r} has one level. Comparing needs two or more.")

    def _read(self, name: str) -> Reading:
        reading = read_column(self.data[name])
        note = None
        if reading.doubt:
            note = f"Covariate {name!r} {reading.doubt}."
        elif replace(reading, values=reading.values[self.sample.has_weight]).is_identifier:
            note = (
                f"Covariate {name!r} looks like an identifier: most of its values are different. "
                "Leave it out, or pass it as cluster= if it names people with several rows."
            )
        elif reading.note:
            note = f"Covariate {name!r}: {reading.note}. For categories, make it a Categorical."
        if note:
            self.notes.append(note)
            warnings.warn(note, stacklevel=4)
        return reading
