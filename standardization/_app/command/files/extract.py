"""Give each column the type that its role needs, and say what was read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.command.files.code_sets import read_code_set
from standardization._app.command.files.columns import Column, listed
from standardization._app.command.files.covariates import CONSTANT, read_covariate, why_left_out
from standardization._app.command.files.labelling import FileLabels, Labelling
from standardization._app.command.files.labels import read_labels
from standardization._app.command.files.layout import Cells
from standardization._app.command.files.outcomes import read_outcome
from standardization._app.command.files.periods import read_moments, read_periods
from standardization._app.command.files.request import Request, attempt_all, split
from standardization._app.command.files.selection import MissingValues, select_rows
from standardization._app.report.mergers import Mergers
from superlearn import read_column

# For each numeric role, this names the fault for which a cell is refused.
_AMOUNTS = {
    "weights": "a missing or negative weight",
    **dict.fromkeys(["trials", "frequency"], "a missing or negative count"),
    **dict.fromkeys(["exposure", "time", "entry"], "a missing or negative time"),
}
_COMPATIBLE = [
    *({"provider", role} for role in ("cluster", "strata")),
    *({"covariates", role} for role in ("weights", "groups", "exposure", "strata")),
    *(
        {other, role}
        for role in ("within", "period", "monitor", "separately")
        for other in ("covariates", "strata")
    ),
    {"period", "monitor"},
    {"record", "cluster"},
    {"separately", "within"},
]


@dataclass(frozen=True, eq=False)
class Extract:
    """The columns of an analysis, named as they were asked for.

    `event` and `censored` are labels of the outcome. The outcome's column holds labels if it is a
    status, and otherwise numbers, with 1 for the event.
    `notes` tell of every row that was skipped and every spelling that was interpreted.
    """

    data: pd.DataFrame
    request: Request
    covariates: tuple[str, ...]
    event: str | None
    censored: str | None
    rows: Any  # each row's number in the file
    breakdown: tuple[str, ...]
    expected_sign: str | None  # the % or ‰ that the cells of --expected had
    wording: FileLabels
    mergers: Mergers = field(default_factory=Mergers)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.request.notes))

    def describe(self) -> str:
        """Return what was read, a fact to a line."""
        request = self.request
        providers = f"{self.data[request.provider].nunique():,} providers ({request.provider})"
        lines = [f"Read {request.counted(f'{len(self.data):,} rows and ')}{providers}"]
        roles = [("Outcome", request.outcome), *(("Covariate", name) for name in self.covariates)]
        roles += [(role.title(), name) for role, name in request.roles.items() if role in _AMOUNTS]
        for role, name in roles:
            column = self.data[name]
            missing = request.counted(f", {column.isna().sum():,} missing")
            lines.append(f"{role} {name}: {self._kind(column)}{missing}")
        return "\n".join([*lines, *self.notes])

    def _kind(self, column: pd.Series) -> str:
        counted = self.request.counted
        is_outcome = column.name == self.request.outcome
        if is_outcome and self.event is not None:
            kind, code = ("binary", 1) if self.censored is None else ("a status", self.event)
            events = counted(f" in {(column == code).sum():,} of the rows")
            return f"{kind}, event = {self.event!r}{events}"
        if isinstance(column.dtype, pd.CategoricalDtype):
            if (reading := read_column(column)).kind == "codes":
                return "a set of codes" + counted(f", {reading.numbers().mean():.1f} a row")
            return "categorical" + counted(f", {column.nunique():,} levels")
        if column.dtype.kind in "mM":
            kind = "a time"
            ends = [str(end).removesuffix(" 00:00:00") for end in (column.min(), column.max())]
        else:
            is_count = self.request.trials or self.request.exposure
            kind = ("a count" if is_count else "continuous") if is_outcome else "numeric"
            ends = [f"{end:.8g}" for end in (column.min(), column.max())]
        return kind + counted(f", {ends[0]} to {ends[1]}, {column.nunique():,} distinct values")


def typed(cells: Cells, request: Request) -> Extract:
    """Return the rows and columns of one analysis."""
    return _Typing(cells, select_rows(cells, request), request).extract()


def typed_keys(cells: Cells, request: Request, roles: Sequence[str]) -> Extract:
    """Return only the columns that have these roles, from rows that are already selected."""
    return _Typing(cells, cells, request).keys(roles)


def typed_part(
    cells: Cells, is_kept: Any, settled: pd.DataFrame, census: Extract, request: Request
) -> Extract:
    """Return the kept rows of one part of a folder. The `settled` columns are its `census`'s."""
    return _Typing(cells, cells.among(is_kept), request).part(settled, census)


class _Typing:
    """Reads one column after another, going on after a fault so as to report them all."""

    def __init__(self, every_row: Cells, kept: Cells, request: Request) -> None:
        self._every_row = every_row
        self._cells = kept
        # In one part of a folder, these columns have been typed already, along with the others'.
        self._settled: list[str] = []
        self._request = request
        self._missing = MissingValues(self._cells, request)
        self._sets: dict[str, Sequence[str]] = {}
        self._columns: dict[str, Any] = {}
        self._covariates: list[str] = []
        self._event: str | None = None
        self._censored: str | None = None
        self._expected_sign: str | None = None

    def keys(self, roles: Sequence[str]) -> Extract:
        request = self._request
        _require_one_role(list(request.roles.items()), self._cells.positions)
        attempt_all(partial(self._role, role, request.roles[role]) for role in roles)
        data = pd.DataFrame(self._columns, copy=False)
        outcome = self._event, self._censored
        return Extract(
            data, request, (), *outcome, self._cells.rows, (), None, FileLabels({}, {}, None)
        )

    def part(self, settled: pd.DataFrame, census: Extract) -> Extract:
        self._settled = settled.columns.tolist()
        self._columns = {name: settled[name].array for name in self._settled}
        self._event = census.event
        self._censored = census.censored
        return self.extract()

    def extract(self) -> Extract:
        request = self._request
        positions = self._cells.positions
        named = self._listed(request.covariates)
        roles = [*request.roles.items(), *(("covariates", name) for name in named.values())]
        code_sets = request.code_sets(
            {position: name for name, position in positions.items()}.values()
        )
        slots = [("codes", name) for names in code_sets.values() for name in names]
        _require_one_role(roles + slots, positions)
        taken = {positions[name] for _, name in roles + slots} | set(self._listed(request.exclude))
        others = {i: name for name, i in positions.items() if i not in taken}
        others = dict(sorted(others.items())) if request.all_covariates else {}
        for position, name in self._listed(request.categorical).items():
            if position not in named | others:
                remedy = "Add it to --covariates."
                raise ValueError(f"--categorical {name!r} is not a covariate. {remedy}")

        steps: list[Callable[[], None]] = [partial(self._role, *each) for each in roles]
        steps += [partial(self._code_set, *each) for each in code_sets.items()]
        steps += [partial(self._other, name) for name in others.values()]
        steps += [partial(self._labels, name) for name in request.summed_over]
        kinds = tuple(self._listed(request.breakdown).values())
        attempt_all(steps + [partial(self._kind_of_case, name) for name in kinds])
        self._missing.warn(is_part=bool(self._settled))
        if request.all_covariates:
            request.notes.append(
                "All other columns are covariates. Use --exclude for any that was not known "
                "before care began, such as the length of stay: adjusting for it hides differences."
            )
        data = pd.DataFrame(self._columns, copy=False)
        outcome = self._event, self._censored
        labelling = Labelling(self._every_row, self._cells, request, data, self._sets, self._event)
        return Extract(
            data,
            request,
            tuple(self._covariates),
            *outcome,
            self._cells.rows,
            kinds,
            self._expected_sign,
            labelling.wording(),
        )

    def _listed(self, names: Sequence[str]) -> dict[int, str]:
        """Return a flag's columns by position, whether spaces or commas came between them."""
        positions = self._cells.positions
        parts = [part for name in names for part in ([name] if name in positions else split(name))]
        return {positions[name]: name for name in parts}

    def _column(self, name: str, *, is_amount: bool) -> Column:
        column = Column(self._cells, name, self._request)
        self._missing.blank(column, is_amount=is_amount)
        return column

    def _role(self, role: str, name: str) -> None:
        if name in self._settled:
            self._covariates += [name] * (role == "covariates")
            return
        column = self._column(name, is_amount=role in ("outcome", "covariates"))
        if role == "covariates":
            self._covariate(column)
        elif role == "outcome":
            outcome = read_outcome(column, is_measured=bool(self._settled))
            self._columns[name] = outcome.values
            self._event = outcome.event
            self._censored = outcome.censored
        elif role in _AMOUNTS:
            self._columns[name] = numbers = column.numbers().astype(float)
            column.refuse_rows(~(numbers >= 0), _AMOUNTS[role], "Correct those cells.")
        elif role == "expected":
            self._columns[name] = column.numbers().astype(float)
            column.refuse_rows(np.isnan(self._columns[name]), "no value", "Fill those cells in.")
            self._expected_sign = column.unit if column.unit in ("%", "‰") else None
        elif role == "period":
            self._columns[name] = read_periods(column)
        elif role == "monitor":
            if name not in self._columns:
                self._columns[name] = read_moments(column)
        elif role in ("cluster", "record") and _holds_whole_numbers(column.stored):
            self._columns.setdefault(name, column.stored)  # millions of labels would be slow
        else:
            self._columns[name] = read_labels(column, identifiers=True)

    def _code_set(self, name: str, slots: Sequence[str]) -> None:
        columns = [self._column(slot, is_amount=False) for slot in slots]
        self._columns[name] = read_code_set(columns)
        self._sets[name] = slots
        self._covariates.append(name)
        if [name] != slots:
            self._request.notes.append(f"{name}: the codes in {listed(slots, 30)}")

    def _covariate(self, column: Column) -> None:
        if column.holds_lists:
            self._code_set(column.name, [column.name])
            return
        is_declared = self._cells.positions[column.name] in self._listed(self._request.categorical)
        values = read_covariate(column, is_declared=is_declared, may_be_empty=bool(self._settled))
        self._columns.setdefault(column.name, values)
        self._covariates.append(column.name)

    def _labels(self, name: str) -> None:
        if name not in self._columns:
            self._columns[name] = read_labels(self._column(name, is_amount=False))

    def _kind_of_case(self, name: str) -> None:
        if name not in self._columns:
            self._columns[name] = read_covariate(
                self._column(name, is_amount=True), is_declared=False
            )

    def _other(self, name: str) -> None:
        column = self._column(name, is_amount=True)
        try:
            known = map(self._columns.get, (self._request.provider, self._request.outcome))
            reason = None if column.holds_lists else why_left_out(column, *known)
            if reason and not (reason == CONSTANT and self._settled):  # It may vary in other parts.
                self._request.notes.append(f"Left out {name}: {reason}")
            else:
                self._covariate(column)
        except ValueError as error:
            raise ValueError(f"{error} Or add --exclude {name!r}.") from error


def _holds_whole_numbers(cells: pd.Series) -> bool:
    return cells.dtype.kind in "iu" and not cells.hasnans


def _require_one_role(roles: Sequence[tuple[str, str]], positions: dict[str, int]) -> None:
    taken: dict[int, str] = {}
    for role, name in roles:
        other = taken.setdefault(positions[name], role)
        if other != role and {other, role} not in _COMPATIBLE:
            raise ValueError(f"Column {name!r} is given to both --{other} and --{role}. Drop one.")
