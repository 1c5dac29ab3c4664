"""What the user asked to have read, and what is said in return."""

import codecs
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NamedTuple

from standardization._app.command.files.spelling import fold

# Each of these names one column, and is a flag.
_ROLES = "provider outcome cluster weights groups trials frequency exposure time"
_ROLES += " within period expected monitor entry strata record separately"
# As the value of --same-codes or --sum-rows, this says that there are none.
NONE = "none"


class Faults(ValueError):
    """Several faults at once, each an argument."""

    def __str__(self) -> str:
        return "\n".join(self.args)


def attempt_all(steps: Iterable[Callable[[], object]]) -> None:
    """Take every step, and then raise what went wrong, so that one run shows every fault."""
    faults: list[str] = []
    for step in steps:
        try:
            step()
        except ValueError as error:
            faults += error.args if isinstance(error, Faults) else [str(error)]
    if faults:
        raise Faults(*dict.fromkeys(faults))


class Condition(NamedTuple):
    """One --where."""

    column: str
    sign: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        # An equals sign comes first, as "age<65" can be a column's name and "<40" a value.
        match = re.fullmatch(r"(.+?)([!<>=]?=)(.*)", text) or re.fullmatch(r"(.+?)([<>])(.+)", text)
        if not match:
            raise ValueError(f"--where {text!r}: write COLUMN=VALUE, such as year=2024.")
        return cls(match[1].strip(), match[2].replace("==", "="), match[3].strip())


class Declared(NamedTuple):
    """One value of --sum-rows or --not-missing: COLUMN=VALUE, or a value with no `column`."""

    column: str | None
    value: str

    @classmethod
    def parse(cls, text: str) -> "Declared":
        column, sign, value = text.partition("=")
        return cls(column, value) if sign else cls(None, text)

    def names(self, column: str) -> bool:
        return self.column is not None and loosely(self.column) == loosely(column)


@dataclass(frozen=True, kw_only=True)
class Request:
    """The flags that bear on reading, by their own names. `notes` gathers what is to be said."""

    outcome: str
    provider: str
    covariates: Sequence[str] = ()
    all_covariates: bool = False
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    codes: Sequence[str] = ()
    breakdown: Sequence[str] = ()
    cluster: str | None = None
    record: str | None = None
    weights: str | None = None
    groups: str | None = None
    trials: str | None = None
    frequency: str | None = None
    exposure: str | None = None
    time: str | None = None
    entry: str | None = None
    strata: str | None = None
    within: str | None = None
    period: str | None = None
    expected: str | None = None
    monitor: str | None = None
    separately: str | None = None
    rows: str | None = None
    event: Sequence[str] = ()
    censored: str | None = None
    missing: str = "refuse"
    where: Sequence[str] = ()
    na_values: Sequence[str] = ()
    not_missing: Sequence[str] = ()
    sum_rows: Sequence[str] = ()
    same_codes: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    suppress: int | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    successors: Mapping[str, str | int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal {self.decimal!r}: use '.' or ','.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            remedy = "Try cp1252 or utf-8."
            raise ValueError(f"--encoding {self.encoding!r} is unknown. {remedy}") from None

    @property
    def roles(self) -> dict[str, str]:
        """The column of each role that has one."""
        roles = {role: name for role in _ROLES.split() if (name := getattr(self, role)) is not None}
        return {role: name for role, name in roles.items() if (role, name) != ("groups", "auto")}

    @property
    def counts(self) -> set[str | None]:
        """The columns that can only hold whole numbers."""
        has_size = self.trials is not None or self.exposure is not None
        is_count = has_size or (self.rows == "totals" and self.frequency is None)
        return {self.trials, self.frequency, self.outcome if is_count else None}

    @property
    def may_hold_totals(self) -> bool:
        return any(
            name is not None for name in (self.trials, self.frequency, self.exposure, self.expected)
        )

    @property
    def summed_over(self) -> list[str]:
        """The columns that --sum-rows names."""
        return [name for name, _ in map(Declared.parse, self.sum_rows) if name is not None]

    @property
    def conditions(self) -> list[Condition]:
        return [Condition.parse(text) for text in self.where]

    @property
    def names(self) -> list[str]:
        """Every column that is named. One of these may be several, joined by commas."""
        conditions = [condition.column for condition in self.conditions]
        declared = [text.rpartition("=")[0] for text in self.na_values if "=" in text]
        lists = [*self.covariates, *self.categorical, *self.exclude, *self.breakdown]
        lists += self.summed_over
        lists += [name for text in self.codes for name in split(text) if not is_pattern(name)]
        return list(dict.fromkeys([*self.roles.values(), *lists, *conditions, *declared]))

    def code_sets(self, header: Iterable[str]) -> dict[str, list[str]]:
        """Return the columns of each set of codes, by the set's name.

        A pattern makes a set, and so do names joined by commas, or differing only in digits.
        """
        header = list(header)
        sets = dict[str, list[str]]()
        stems = [re.sub(r"\d+", "*", text) for text in self.codes]
        for text, stem in zip(self.codes, stems, strict=True):
            for part in split(text):
                found = (
                    [c for c in header if fnmatchcase(fold(c), fold(part))]
                    if is_pattern(part)
                    else [part]
                )
                if not found:
                    raise ValueError(f"--codes {part!r} matches no column. They are {header[:20]}.")
                sets.setdefault(stem if stems.count(stem) > 1 else text, []).extend(found)
        return sets

    def real_values(self, name: str) -> set[str]:
        """Return the values of a column that --not-missing declares to be real."""
        declared = map(Declared.parse, self.not_missing)
        return {each.value for each in declared if each.column is None or each.names(name)}

    def counted(self, text: str, otherwise: str = "") -> str:
        """Return `text`, which holds a count or a patient's value, unless counts are hidden."""
        return otherwise if self.suppress else text


def is_pattern(name: str) -> bool:
    return bool(set(name) & set("*?["))


def split(text: str) -> list[str]:
    """Return the items of a list that was typed with commas."""
    return [item.strip() for item in text.split(",") if item.strip()]


def loosely(name: object) -> str:
    """Return a column's name in a form in which "Admit Date" matches "admit_date"."""
    return re.sub(r"(?<=[^\W\d_])[ _-]+(?=\w)|(?<=\d)[ _-]+(?=[^\W\d_])", "", fold(name))
