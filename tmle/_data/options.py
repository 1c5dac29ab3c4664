"""Reading the options of `estimate`: which were left out, and which are lists in another form."""

from collections.abc import Iterable, Mapping
from typing import Any


class _LeftOut(int):
    """A default that acts as its number, but can be told from the same number given explicitly."""


class _LeftOutFlag(_LeftOut):
    def __repr__(self) -> str:
        return repr(bool(self))


def default(value: int) -> Any:
    return _LeftOutFlag(value) if isinstance(value, bool) else _LeftOut(value)


def is_given(option: Any) -> bool:
    return not isinstance(option, _LeftOut)


def as_lists(option: Any) -> Any:
    """Turn each collection in an option into a list, which can be compared and read many times.

    A tuple stays a tuple, since it may be a (name, learner) pair or the name of one column. An
    estimator stays whole too, although a forest can be iterated over.
    """
    if isinstance(option, Mapping):
        return {key: as_lists(value) for key, value in option.items()}
    if isinstance(option, str) or hasattr(option, "fit") or not isinstance(option, Iterable):
        return option
    if isinstance(option, set | frozenset):  # Its order would differ from one run to the next.
        option = sorted(option, key=str)
    items = [as_lists(item) for item in option]
    return tuple(items) if isinstance(option, tuple) else items
