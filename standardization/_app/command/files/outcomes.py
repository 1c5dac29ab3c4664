"""The outcome: an event, a status at the end of follow-up, a count, or any numbers."""

import shlex
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.command.files.columns import Column, listed
from standardization._app.command.files.labels import read_labels
from standardization._app.command.files.request import split
from standardization._app.command.files.spelling import fold

_YES = {"yes", "y", "true", "t", "1", "ja", "j", "oui", "sí", "si", "sì", "sim", "wahr", "vrai"}
_NO = {"no", "n", "false", "f", "0", "nein", "nee", "nej", "nei", "non", "não", "falsch", "faux"}
_UNKNOWN = {"unknown", "unk", "u", "missing", "not known", "not stated", "not recorded", "?", "-"}
_UNKNOWN |= {"refused", "don't know", "9", "99", "999", "-1", "-9", "-99"}


@dataclass(frozen=True)
class OutcomeValues:
    """`values` are labels if they are a status, which has `censored`, and otherwise numbers."""

    values: Any
    event: str | None = None
    censored: str | None = None


def read_outcome(column: Column, *, is_measured: bool = False) -> OutcomeValues:
    """`is_measured` says that it is known to be numbers, however few these rows have."""
    request = column.request
    # Two rows have only two values, but beside expected values they are two providers' totals.
    if column.name in request.counts or (request.expected is not None and len(column) == 2):
        outcome = OutcomeValues(_counts(column))
    elif not is_measured and (request.event or request.time is not None or _is_categorical(column)):
        outcome = _with_event(column)
    else:
        outcome = OutcomeValues(column.numbers().astype(float))
    if request.missing != "model":
        remedy = f"Use --missing model, or leave those rows out with --where '{column.name}!='."
        column.refuse_rows(pd.isna(outcome.values), "no value", remedy)
    return outcome


def _counts(column: Column) -> Any:
    """Rows of one patient each may say yes or no for a count."""
    if column.stored.dtype.kind != "b" and not column.holds_numbers and column.words.any():
        labels = read_labels(column)
        if column.request.event or set(map(_plain, labels.categories)) <= _YES | _NO:
            return _with_event(column).values
    if column.request.event not in ([], (), ["1"]):
        raise ValueError(f"Outcome {column.name!r} is a count here. Leave out --event.")
    return column.numbers().astype(float)


def _is_categorical(column: Column) -> bool:
    if column.holds_numbers and not column.value_labels:
        return column.stored.nunique() <= 2
    if column.is_labelled or len(np.unique(column.parsed[~np.isnan(column.parsed)])) <= 2:
        return not column.words.any() or column.reading.kind != "number"
    return False


def _with_event(column: Column) -> OutcomeValues:
    labels = _labels(column)
    request = column.request
    seen = labels.categories.tolist()
    takes = f"Outcome {column.name!r} takes {listed(seen) or 'no value'}"
    if len(seen) == 1 and labels.isna().any() and request.time is None:
        labels = _blank_as_no_event(column, labels)
        seen = labels.categories.tolist()
    if len(seen) < 2:
        raise ValueError(f"{takes} throughout, so there is nothing to compare. Check the file.")

    events = [label for text in request.event for label in _named(column, labels, text, takes)]
    events = list(dict.fromkeys(events)) or _usual(column, labels, _YES)
    if not events:
        remedy = "Say which is the event with --event"
        if len(seen) > 2:
            remedy += "; all else is then no event. Declare any that mean unknown with --na-values"
        raise ValueError(f"{takes}. {remedy}.")
    is_one_word = set(map(_plain, events)) <= _YES or set(map(_plain, events)) <= _NO
    event = str(labels.value_counts()[events].idxmax()) if is_one_word else " or ".join(events)
    if request.time is not None:
        return _status(column, labels, dict.fromkeys(events, event), takes)
    others = [label for label in seen if label not in events]
    if not others:
        raise ValueError(f"{takes}, and all are events, so there is nothing to compare.")
    if unknown := [label for label in others if fold(label) in _UNKNOWN and len(others) > 1]:
        warnings.warn(
            f"Outcome {column.name!r}: {listed(unknown)} counts as no event. If it means unknown, "
            f"add --na-values '{column.name}={unknown[0]}' --missing model.",
            stacklevel=2,
        )
    if seen != ["0", "1"]:
        column.note(f"the event is {listed(events, 10)}; no event is {listed(others, 20)}")
    return OutcomeValues(np.where(labels.isna(), np.nan, labels.isin(events)), event)


def _status(
    column: Column, labels: pd.Categorical, events: dict[str, str], takes: str
) -> OutcomeValues:
    given = column.request.censored
    if given is None and not (censored := _usual(column, labels, _NO)):
        remedy = "Say which means censored with --censored, or give --censored 0 if none does."
        raise ValueError(f"{takes}. {remedy}")
    if given is not None:
        is_none = given == "0" and not column.matching(given).any()
        censored = [] if is_none else _named(column, labels, given, takes)
    if set(censored) & set(events):
        raise ValueError(f"{takes}. --event and --censored must name different values.")
    names = events | dict.fromkeys(censored, censored[0] if censored else "")
    competing = [label for label in labels.categories if label not in names]
    column.note(
        f"the event is {listed(list(events), 10)}; censored is {listed(censored) or 'no value'}"
        + f"; competing with the event is {listed(competing, 20)}" * bool(competing)
    )
    return OutcomeValues(_renamed(labels, names), next(iter(events.values())), [*censored, "0"][0])


def _labels(column: Column) -> pd.Categorical:
    """Return labels, with one for each number however it is spelt: 1, 1.0, 1E+00."""
    if column.is_labelled or column.words.any():
        return read_labels(column)
    column.note_missing(np.isnan(column.parsed))
    codes, numbers = pd.Series(column.parsed).factorize(sort=True)
    names: Any = pd.Index([f"{number:.15g}" for number in numbers])
    return pd.Categorical.from_codes(codes[column.codes], names)


def _blank_as_no_event(column: Column, labels: pd.Categorical) -> pd.Categorical:
    """Read empty cells as no event in a column that is ticked or empty, if --event confirms it."""
    [tick] = labels.categories
    is_empty = np.array([not fold(value) for value in column.values])[column.codes]
    is_empty &= ~column.declared_missing
    if not is_empty.any() or _plain(tick) in _NO:
        return labels
    if not column.request.event:
        raise ValueError(
            f"Outcome {column.name!r} has only {tick!r} and empty cells. If an empty cell means no "
            f"event, add --event {shlex.quote(tick)}"
        )
    labels = labels.add_categories(["(empty)"])
    labels[is_empty] = "(empty)"
    return labels


def _named(column: Column, labels: pd.Categorical, text: str, takes: str) -> list[str]:
    """Return the labels that a flag's value names. Y and Yes are one."""
    rows = column.matching(text)
    for part in [] if rows.any() or "," not in text else split(text):
        rows = rows | labels.isin(_named(column, labels, part, takes))
    named = set(labels[rows].dropna().unique())
    for words in _YES, _NO:
        if _plain(text) in words and set(map(_plain, labels.categories)) <= _YES | _NO:
            named |= {label for label in labels.categories if _plain(label) in words}
    if not named:
        raise ValueError(f"{takes}, and never {text!r}. Name one of those.")
    return sorted(named)


def _usual(column: Column, labels: pd.Categorical, words: set[str]) -> list[str]:
    """Return the labels that say yes (or no) if all say one or the other, or else 1 (or 0)."""
    seen = labels.categories.tolist()
    is_status = column.request.time is not None
    if set(map(_plain, seen)) <= _YES | _NO:
        return [label for label in seen if _plain(label) in words]
    if not column.words.any() and (is_status or set(column.values) <= {"0", "1", ""}):
        return list(labels[column.matching("1" if words is _YES else "0")].unique())
    return []


def _plain(label: str) -> str:
    return fold(label).rstrip(".")


def _renamed(labels: pd.Categorical, names: dict[str, str]) -> pd.Categorical:
    codes, renamed = pd.Index([names.get(label, label) for label in labels.categories]).factorize()
    return pd.Categorical.from_codes(np.append(codes, -1)[labels.codes], pd.Index(renamed))
