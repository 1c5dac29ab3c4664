"""What the user may declare, and how to ask for it."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from standardization._profile.checks import SuspectDataWarning
from standardization._profile.inputs.references import as_list

# A sentence lists at most this many values.
_MOST_LISTED = 6


def tell(sentence: str) -> None:
    """Warn of a reading that changes the data, or ask which of two is right.

    The sentence must hold no count, because it is shown even where small counts are suppressed.
    """
    warnings.warn(sentence, SuspectDataWarning, stacklevel=5)


def how_to_declare(keyword: str, in_python: Any, typed: str) -> str:
    return f"--{keyword.replace('_', '-')} {typed}, or {keyword}={in_python!r} in Python"


def by_column(declared: Any, keyword: str, columns: Sequence[Any]) -> dict[Hashable, list[Any]]:
    """Return the declared values of each column. A plain list applies to all the `columns`."""
    if declared is None:
        return {}
    if not isinstance(declared, Mapping):
        return {name: as_list(declared) for name in columns}
    if others := [name for name in declared if name not in columns]:
        raise ValueError(
            f"{keyword}= names the column {others[0]!r}, to which it does not apply. Choose from "
            f"{list(columns)[:20]}."
        )
    return {name: as_list(values) for name, values in declared.items()}


def among(values: Iterable[Any], wanted: Iterable[Any]) -> list[Any]:
    """Return the `values` that are `wanted`. They are matched as text, so that "9" matches 9.0."""
    texts = set(map(as_text, wanted))
    return [value for value in values if as_text(value) in texts]


def as_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip().removesuffix(" 00:00:00")


def listed(values: Iterable[Any]) -> str:
    texts = [repr(as_text(value)) for value in values]
    return ", ".join(texts[:_MOST_LISTED]) + " and more" * (len(texts) > _MOST_LISTED)
