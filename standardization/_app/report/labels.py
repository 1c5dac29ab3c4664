"""The reader's names for columns and their values."""

import difflib
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from standardization import DirectProfile, IndirectProfile, Status
from standardization._app.report.words import plain
from superlearn import read_column

_BLANK = "(blank)"  # as `kinds_of_case` names a missing value
_TRUTH = {"true": "1", "false": "0"}
# A leading zero makes a code, and not a number.
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?")


class Labels:
    """Names by column, as "RCONSC", and by value, as "RCONSC=F". What has none keeps its own.

    The keys are matched with the data of the `profile`. A `given` key that matches nothing gets a
    warning. The `defaults` are the data file's own labels, which those given override.
    """

    def __init__(
        self,
        given: Mapping[Any, str] | None,
        profile: IndirectProfile | DirectProfile | None = None,
        defaults: Mapping[str, str] | None = None,
        *,
        warns: bool = True,
    ) -> None:
        given = checked_labels(given)
        data = pd.DataFrame() if profile is None else profile.data
        self._data = {str(name): column for name, column in data.items()}
        if profile is not None and not profile.has_rows:
            # These columns stayed with the workers, so a label for any of their values is kept.
            names = [profile.settings["outcome"], *profile.settings["covariates"]]
            self._data = {str(name): pd.Series(dtype=object) for name in names} | self._data
        self._provider = None if profile is None else str(profile.settings["provider"])
        self._spellings: dict[str, _Spellings] = {}
        self._columns: dict[str, str] = {}
        self._values: dict[str, dict[str, str]] = defaultdict(dict)
        for key, label in (defaults or {}).items():
            self._add(key, label)
        self.unused = {
            key: f"The label for {key!r} is not used. {self._why(key)}"
            for key, label in given.items()
            if not self._add(key, label)
        }
        for message in self.unused.values() if warns else []:
            warnings.warn(message, stacklevel=5)

        self._columns = _told_apart(self._columns, list(self._data))
        for column, labels in self._values.items():
            self._values[column] = _told_apart(labels, self._spellings_of(column).texts)

    @classmethod
    def of(cls, given: Any, profile: IndirectProfile | DirectProfile) -> "Labels":
        """Return the labels for `labels=`, unless the command has made them already."""
        return given if isinstance(given, Labels) else cls(given, profile)

    def column(self, name: Hashable) -> str:
        return plain(self._columns.get(str(name), name))

    def value(self, column: Hashable, value: Hashable) -> str:
        if str(column) not in self._values:
            return plain(value)
        text = self._spellings_of(str(column)).find(_as_text(value))
        return plain(self._values[str(column)].get(text or "", value))

    def cause(self, name: str) -> str:
        """Name a column, or one of its values if `name` is like "RCONSC=F"."""
        pairs = self._pairs(name)
        if name in self._data or not pairs:
            return self.column(name)
        column, value = next((p for p in pairs if self._spellings_of(p[0]).find(p[1])), pairs[0])
        return f"{self.column(column)}: {self.value(column, value)}"

    def status(self, status: str) -> str:
        """Return a table's status, with the reader's name for what it says to see."""
        reason = Status.reason_of(status)
        if reason == status:
            return status
        name = status.removeprefix(f"{reason} (see ").removesuffix(")")
        return f"{reason} (see {self.cause(name)})"

    def _add(self, key: str, label: str) -> bool:
        """Keep a label, and say whether its key matches anything."""
        if key in self._data:
            self._columns[key] = label
            return True
        for column, value in self._pairs(key):
            if column != self._provider and (text := self._spellings_of(column).find(value)):
                self._values[column][text] = label
                return True
        return False

    def _pairs(self, key: str) -> list[tuple[str, str]]:
        return [pair for pair in splits(key) if pair[0] in self._data]

    def _spellings_of(self, column: str) -> "_Spellings":
        if column not in self._spellings:
            self._spellings[column] = _Spellings(self._data[column])
        return self._spellings[column]

    def _why(self, key: str) -> str:
        """Say why a key matches nothing, and what may have been meant."""
        if pairs := self._pairs(key):
            column, value = pairs[0]
            if column == self._provider:
                return "Providers keep the names that the data give them, so rename them there."
            nearest = _nearest(value, self._spellings_of(column).texts)
            return f"{column!r} is never {value!r}. The nearest is {f'{column}={nearest}'!r}."
        column, sign, value = key.partition("=")
        nearest = _nearest(column, list(self._data))
        meant = nearest if "=" in nearest else f"{nearest}{sign}{value}"
        return f"There is no column {column!r}. The nearest is {meant!r}."


class _Spellings:
    """A column's values or codes as `texts`, and the other ways in which they may be written."""

    def __init__(self, column: pd.Series) -> None:
        reading = read_column(column)
        self._known: dict[str, str] = {}
        self._by_number: dict[float | None, str] = {}
        if reading.kind == "codes":
            self.texts = sorted(map(_as_text, set().union(*reading.values.cat.categories)))
        else:
            is_first = (~column.duplicated() & column.notna()).to_numpy()
            self.texts = [_as_text(value) for value in column[is_first].array]
            # A page shows text such as "70 kg" as the number that it is read as.
            as_read = map(_as_text, reading.values[is_first].array)
            self._known = dict(zip(as_read, self.texts, strict=True))
            # Among amounts, 1, 1.0 and true are one value. Among codes, 250.0 is not 250.
            numbers = dict(zip(map(_as_number, self.texts), self.texts, strict=True))
            if None not in numbers and len(numbers) == len(self.texts):
                self._by_number = numbers
            self.texts += [_BLANK] * reading.values.hasnans
        self._known |= {text: text for text in self.texts}

    def find(self, text: str) -> str | None:
        """Return the one of the `texts` that this one means, if any."""
        if not self.texts:  # No row is at hand to say.
            return text
        return self._known.get(text) or self._by_number.get(_as_number(text))


def splits(key: str) -> list[tuple[str, str]]:
    """Return each way to read COLUMN=VALUE, as both may hold an equals sign.

    The longest name of a column comes first.
    """
    signs = [place for place, letter in enumerate(key) if letter == "="]
    pairs = [(key[:place], key[place + 1 :].strip()) for place in reversed(signs)]
    return [(name, value) for text, value in pairs for name in dict.fromkeys([text, text.strip()])]


def checked_paragraph(paragraph: Any) -> str | None:
    """Return the programme's own paragraph, if there is one."""
    if paragraph is not None and not isinstance(paragraph, str):
        raise TypeError(f"paragraph= must be text, and not {type(paragraph).__name__}.")
    return paragraph if paragraph and paragraph.strip() else None


def checked_labels(given: Any) -> dict[str, str]:
    example = "{'RCONSC': 'Consciousness', 'RCONSC=F': 'alert'}"
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise TypeError(f"labels= must be a dict such as {example}, not {type(given).__name__}.")
    labels = {} if given is None else {str(key): label for key, label in given.items()}
    for key, label in labels.items():
        if not isinstance(label, str):
            raise ValueError(
                f"The label for {key!r} must be text, and not {type(label).__name__}. Give one "
                f"for each column or value, as in labels={example}."
            )
        if not label.strip():
            raise ValueError(f"The label for {key!r} is empty. Write one, or leave the key out.")
    return labels


def _told_apart(labels: dict[str, str], names: Sequence[str]) -> dict[str, str]:
    """Add its own name to each label that would read like another of the `names`."""
    uses = Counter(plain(labels.get(name, name)) for name in names)
    return {
        name: f"{label} ({name})" if uses[plain(label)] > 1 and label != name else label
        for name, label in labels.items()
    }


def _as_text(value: Any) -> str:
    """Write a whole number without its point, and a day without its midnight."""
    if pd.api.types.is_float(value) and value.is_integer():
        return str(int(value))
    return str(value).strip().removesuffix(" 00:00:00")


def _as_number(text: str) -> float | None:
    text = _TRUTH.get(text.casefold(), text)
    return float(text) if _NUMBER.fullmatch(text) else None


def _nearest(text: str, candidates: Sequence[str]) -> str:
    folded = {each.casefold(): each for each in candidates}
    close = difflib.get_close_matches(text.casefold(), folded, n=1, cutoff=0)
    return folded[close[0]] if close else ""
