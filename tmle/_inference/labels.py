"""Finding estimates by label, or by some parts of a label such as (level, time)."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

_ANY = slice(None)  # as in fit[:, 5]


class Selection(NamedTuple):
    """The positions of some estimates, and the labels that they then have."""

    rows: list[int]
    labels: list[Hashable]


def parts_of(label: Any) -> tuple[Any, ...]:
    """Read ("F", (1, 5)) as ("F", 1, 5), and a plain label as a single part."""
    if not isinstance(label, tuple):
        return (label,)
    return tuple(part for each in label for part in parts_of(each))


def has_slice(key: Any) -> bool:
    return any(isinstance(part, slice) for part in parts_of(key))


def by_whole_labels(labels: Sequence[Hashable], key: Any) -> Selection | None:
    """Select by one label, or by a list of them. Return None if any is absent."""
    keys = key if isinstance(key, list) else [key]
    if any(map(has_slice, keys)):
        return None
    places = {label: place for place, label in enumerate(labels)}
    if not all(each in places for each in keys):
        return None
    rows = [places[each] for each in keys]
    return Selection(rows, [labels[row] for row in rows])


def by_parts(labels: Sequence[Hashable], key: Any) -> Selection | None:
    """Select the labels that have the parts in `key`. Return None if there are none.

    The parts that were asked for are dropped from the labels, so that fit[1] and fit[0] are both
    labelled by time, and can be subtracted. A list of keys keeps the labels whole.
    """
    split = [parts_of(label) for label in labels]
    if isinstance(key, list):
        found = [_matching(split, _pattern(split, each)) for each in key]
        rows = [row for each in found for row in each]
        return Selection(rows, [labels[row] for row in rows]) if all(found) else None

    pattern = _pattern(split, key)
    rows = _matching(split, pattern)
    given = {place for place, part in enumerate(pattern) if not _is_any(part)}
    shortened: list[Hashable] = []
    for row in rows:
        rest = tuple(part for place, part in enumerate(split[row]) if place not in given)
        shortened.append(rest[0] if len(rest) == 1 else rest or labels[row])
    return Selection(rows, shortened) if rows else None


def advice_on_keys(labels: Sequence[Hashable]) -> str:
    advice = f"Use {list(labels[:10])}."
    if len(parts := parts_of(labels[0])) > 1:
        advice += f" To select by the second part of the labels, write [:, {parts[1]!r}]."
    return advice


def _pattern(split: Sequence[tuple[Any, ...]], key: Any) -> tuple[Any, ...]:
    """Line a key up with the labels' parts, by skipping any first parts that it cannot mean.

    A part is skipped only if it shares no value with the part that the key does mean. Otherwise,
    with stages 1 and 2 and arms 0 and 1, fit[1] − fit[0] would be a stage minus an arm.
    """
    wanted = parts_of(key)
    if not wanted or _is_any(wanted[0]):
        return wanted
    skipped: set[Any] = set()
    for place in range(max(map(len, split))):
        values = {parts[place] for parts in split if place < len(parts)}
        if not isinstance(wanted[0], slice) and wanted[0] in values:
            return wanted if values & skipped else (_ANY,) * place + wanted
        skipped |= values
    return wanted


def _matching(split: Sequence[tuple[Any, ...]], pattern: tuple[Any, ...]) -> list[int]:
    return [
        row
        for row, parts in enumerate(split)
        if 0 < len(pattern) <= len(parts)
        if all(_is_any(asked) or asked == part for asked, part in zip(pattern, parts, strict=False))
    ]


def _is_any(part: Any) -> bool:
    return isinstance(part, slice) and part == _ANY
