"""Give each column the type that its role needs, and say what was read."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from standardization._command.files.columns import Column, parse_number
from standardization._command.files.formats import read_cells
from standardization._command.files.layout import fold
from standardization._types import Floats


@dataclass(frozen=True, eq=False)
class Extract:
    """The columns of an analysis, named as they were asked for.

    `event` is the outcome's value that is coded 1, or None if the outcome is continuous.
    `notes` tell of every row that was skipped and every spelling that was interpreted.
    """

    data: pd.DataFrame
    outcome: str
    provider: str
    covariates: tuple[str, ...]
    event: str | None
    notes: tuple[str, ...]

    def describe(self) -> str:
        """Return what was read, a fact to a line."""
        providers = self.data[self.provider].nunique()
        lines = [f"Read {len(self.data):,} rows and {providers:,} providers ({self.provider})"]
        for name in self.outcome, *self.covariates:
            column = self.data[name]
            if name == self.outcome and self.event is not None:
                kind = f"binary, event = {self.event!r} in {int(column.sum()):,} of the rows"
            elif name == self.outcome:
                kind = f"continuous, {column.nunique():,} distinct values"
            elif isinstance(column.dtype, pd.CategoricalDtype):
                kind = f"categorical, {column.nunique():,} levels"
            else:
                kind = "numeric"
            role = "Outcome" if name == self.outcome else "Covariate"
            lines.append(f"{role} {name}: {kind}, {column.isna().sum():,} missing")
        return "\n".join([*lines, *self.notes])


def read_extract(
    path: str | PathLike[str],
    *,
    outcome: str,
    provider: str,
    covariates: Sequence[str],
    categorical: Sequence[str] = (),
    event: str | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    allow_missing_outcome: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Extract:
    """Read a text, Excel, Parquet, Stata or SAS file that has a row for each patient.

    Anything ambiguous raises a ValueError of one line, with the cause and the remedy.
    """
    covariates = tuple(dict.fromkeys(covariates))
    _check_options(covariates, categorical, encoding, decimal)
    extras = [name for name in (cluster, weights) if name is not None]
    cells = read_cells(Path(path), [provider, outcome, *covariates, *extras], encoding, sheet)
    if not cells.rows:
        raise ValueError("The file has a header but no rows of data. Export it again.")
    roles = [("--outcome", outcome), ("--provider", provider)]
    roles += [("--covariates", name) for name in covariates]
    roles += [("--cluster", cluster)] if cluster is not None else []
    roles += [("--weights", weights)] if weights is not None else []
    taken: dict[int, str] = {}
    for role, name in roles:
        other = taken.get(cells.positions[name])
        if other and (other, role) not in _COMPATIBLE:
            raise ValueError(f"Column {name!r} is given to both {other} and {role}. Drop one.")
        taken[cells.positions[name]] = role

    notes = list(cells.notes)
    column = partial(Column, cells, decimal=decimal, notes=notes)
    data = pd.DataFrame(index=pd.RangeIndex(len(cells.rows)))
    data[outcome], event = _outcome(column(outcome), event, allow_missing_outcome)
    for name in [provider] if cluster is None else [provider, cluster]:
        data[name] = column(name).labels(identifiers=True).astype(str)
    for name in covariates:
        data[name] = _covariate(column(name), fold(name) in map(fold, categorical))
    if weights is not None:
        data[weights] = _weights(column(weights))
    return Extract(data, outcome, provider, covariates, event, tuple(dict.fromkeys(notes)))


_COMPATIBLE = {("--provider", "--cluster"), ("--covariates", "--weights")}


def _check_options(
    covariates: Sequence[str], categorical: Sequence[str], encoding: str | None, decimal: str | None
) -> None:
    for name in categorical:
        if fold(name) not in map(fold, covariates):
            raise ValueError(f"--categorical {name!r} is not a covariate. Add it to --covariates.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal {decimal!r}: use '.' or ','.")
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is unknown. Try cp1252 or utf-8.") from None


def _outcome(column: Column, event: str | None, allow_missing: bool) -> tuple[Floats, str | None]:
    """Return the outcome as numbers, and its event if it is binary."""
    if _is_text(column) or (event is not None and column.words.any()):
        labels = column.labels()
        seen = labels.categories.tolist()
        if event is None and set(map(fold, seen)) == {"true", "false"}:
            event = "true"
        found = [label for label in seen if event is not None and fold(label) == fold(event)]
        values = np.where(labels.isna(), np.nan, labels.isin(found))
    else:
        values = column.numbers()
        distinct = np.unique(column.parsed[~np.isnan(column.parsed)])
        seen = [f"{number:.15g}" for number in distinct[:6]]
        if event is None and set(distinct) == {0, 1}:
            event = "1"
        chosen = np.nan if event is None else parse_number(str(event).replace(",", "."), ".")
        found = [f"{chosen:.15g}"] if chosen in distinct else []
        if event is not None:
            values = np.where(np.isnan(values), np.nan, values == chosen)

    shown = ", ".join(repr(label[:40]) for label in seen[:5]) + " and more" * (len(seen) > 5)
    takes = f"Outcome {column.name!r} takes {shown or 'no value'}"
    if len(seen) < 2:
        raise ValueError(f"{takes} throughout, so there is nothing to compare. Check the file.")
    if len(seen) > 2 and (event is not None or _is_text(column)):
        raise ValueError(f"{takes}. Recode it as plain numbers, or as two values for --event.")
    if len(seen) == 2 and not found:
        wrong = "" if event is None else f", and never {event!r}"
        raise ValueError(f"{takes}{wrong}. Say which is the event with --event.")
    if not allow_missing:
        gaps = np.zeros(len(column.values), dtype=bool)
        gaps[column.codes[np.isnan(values)]] = True
        column.refuse(gaps, "no value", "Use --missing model, or fill in or remove those rows.")
    return values, found[0] if found else None


def _covariate(column: Column, declared: bool) -> Floats | pd.Categorical:
    remedy = f"if they are categories, add --categorical {column.name!r}"
    values: Floats | pd.Categorical
    if declared or column.stored_as_categories:
        values = column.labels()
    elif _is_text(column):
        # "70 kg", "$12" and dates must not turn into a category for each amount.
        amounts = np.array([bool(re.match(r"\W*\d", str(value))) for value in column.values])
        if amounts.sum() > column.words.sum() / 2:
            column.refuse(amounts, "units, ranges or dates", f"Write plain numbers or, {remedy}.")
        if column.words.sum() > max(20, len(column.codes) / 2):
            column.refuse(column.words, "text that seldom repeats", f"Leave it out or, {remedy}.")
        values = column.labels()
    else:
        padded = [type(v) is str and v[:1] == "0" and v[1:2].isdecimal() for v in column.values]
        column.refuse(padded, "leading zeros, as codes do,", f"Remove the zeros or, {remedy}.")
        values = column.numbers(f"; {remedy}")
    if pd.isna(values).all():
        raise ValueError(f"Column {column.name!r} has no values. Leave it out of --covariates.")
    return values


def _weights(column: Column) -> Floats:
    values = column.numbers()
    column.refuse(~(column.parsed >= 0), "a missing or negative weight", "Correct those cells.")
    return values


def _is_text(column: Column) -> bool:
    return bool(column.words.any() and np.isnan(column.parsed).all())
