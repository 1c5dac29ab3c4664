"""Give a column that comes in several parts the one Arrow type that a single file would have."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

from standardization._app.command.files.libraries import optional

_UNITS = ["s", "ms", "us", "ns"]


def plain(kind: Any, *, keeps_order: bool = True) -> Any:
    """Return the type without polars' views of text, which few of Arrow's functions accept."""
    arrow = optional("pyarrow")
    if arrow.types.is_dictionary(kind):
        is_ordered = kind.ordered and keeps_order
        return arrow.dictionary(kind.index_type, plain(kind.value_type), is_ordered)
    if _is_list(kind) and (inner := plain(kind.value_type)) != kind.value_type:
        return arrow.large_list(inner)
    views = {"string_view": arrow.large_string(), "binary_view": arrow.large_binary()}
    return views.get(str(kind), kind)


def united(columns: list[Any], name: str) -> Any:
    """Join the parts, in the narrowest type that holds all their values, or else as text."""
    arrow = optional("pyarrow")
    kinds = [each.type for each in columns if each.null_count < len(each)] or [columns[0].type]
    kinds = list(dict.fromkeys(kinds))
    chunks = [chunk for column in columns for chunk in column.chunks]
    if _are_categories(kinds):
        return _united_categories(chunks, name)
    for kind in _common_types([_decoded_type(kind) for kind in kinds]):
        with suppress(arrow.ArrowInvalid, arrow.ArrowNotImplementedError):
            whole = _joined(chunks, kind)
            _warn_of_zones(kinds, kind, name)
            return whole
    return _joined(chunks, arrow.large_string())


def _common_types(kinds: list[Any]) -> Iterator[Any]:
    """Yield the types that may hold the values of all these, the best first."""
    arrow = optional("pyarrow")
    types = arrow.types
    if len(kinds) == 1:
        yield kinds[0]
    elif all(map(_is_list, kinds)):
        yield arrow.large_list(arrow.large_string())
    elif all(_is_whole(kind) for kind in kinds):
        yield arrow.int64()
    elif all(_is_whole(k) or types.is_floating(k) or types.is_decimal(k) for k in kinds):
        yield arrow.float64()
    elif all(map(types.is_time, kinds)):
        yield arrow.time64("ns")
    elif all(map(types.is_duration, kinds)):
        yield arrow.duration(max((kind.unit for kind in kinds), key=_UNITS.index))
    elif all(types.is_timestamp(k) or types.is_date(k) or _is_text(k) for k in kinds):
        if not all(map(_is_text, kinds)):
            zones = [kind.tz for kind in kinds if getattr(kind, "tz", None)]
            # A local zone says more than UTC. Nanoseconds could not hold the year 9999.
            yield arrow.timestamp("us", min(zones, key="UTC".__eq__, default=None))
    elif all(map(types.is_struct, kinds)):  # bands, with whole or fractional ends
        yield arrow.struct([(field.name, arrow.float64()) for field in kinds[0]])


def _joined(chunks: list[Any], kind: Any) -> Any:
    return optional("pyarrow").chunked_array([_cast(chunk, kind) for chunk in chunks], kind)


def _cast(chunk: Any, kind: Any) -> Any:
    """Convert the values, or raise one of Arrow's errors if any would change."""
    arrow = optional("pyarrow")
    types = arrow.types
    if chunk.null_count == len(chunk):
        return arrow.nulls(len(chunk), kind)
    if types.is_dictionary(chunk.type):
        chunk = chunk.dictionary_decode()
    if chunk.type == kind:
        return chunk
    if types.is_timestamp(kind):
        return _as_timestamps(chunk, kind)
    # By way of text, single precision's 63.4 stays 63.4.
    if kind == "float64" and (types.is_floating(chunk.type) or types.is_decimal(chunk.type)):
        return chunk.cast("string").cast(kind)
    return chunk.cast(kind)


def _as_timestamps(chunk: Any, kind: Any) -> Any:
    arrow = optional("pyarrow")
    if getattr(chunk.type, "tz", None):
        return chunk.cast(kind, safe=False)  # which drops nanoseconds
    if _is_text(chunk.type) and kind.tz:
        with suppress(arrow.ArrowInvalid):  # unless the text has no offsets
            return chunk.cast(kind)
    local = chunk.cast(arrow.timestamp(kind.unit), safe=_is_text(chunk.type))
    if kind.tz is None:
        return local
    in_zone = optional("pyarrow.compute").assume_timezone
    return in_zone(local, kind.tz, ambiguous="earliest", nonexistent="latest")


def _warn_of_zones(kinds: list[Any], common: Any, name: str) -> None:
    zones = {each.tz or "none" for each in kinds if hasattr(each, "tz")}
    if len(zones) > 1 and hasattr(common, "tz"):
        warnings.warn(
            f"The files give column {name!r} different time zones, {sorted(zones)}. Its times are "
            f"all shown in {common.tz}, and any with no zone is taken to be in that one.",
            stacklevel=2,
        )


def _are_categories(kinds: list[Any]) -> bool:
    """Plain text in some parts does not undo the categories of others, but plain numbers do."""
    is_dictionary = optional("pyarrow").types.is_dictionary
    return (
        any(map(is_dictionary, kinds))
        and all(is_dictionary(kind) or _is_text(kind) for kind in kinds)
        and not any(_decoded_type(kind).num_fields for kind in kinds)
    )


def _united_categories(chunks: list[Any], name: str) -> Any:
    """Return categories, which are ordered if the parts' own orders settle one for them all."""
    arrow = optional("pyarrow")
    coded = [chunk.dictionary_encode() for chunk in chunks if chunk.null_count < len(chunk)]
    if not coded:
        return arrow.chunked_array([arrow.nulls(sum(map(len, chunks)), arrow.large_string())])
    values = united([arrow.chunked_array([chunk.dictionary]) for chunk in coded], name).type
    kind = arrow.dictionary(arrow.int32(), values)

    def recoded(chunk: Any) -> Any:
        if chunk.null_count == len(chunk):
            return arrow.nulls(len(chunk), kind)
        chunk = chunk.dictionary_encode()
        levels = _cast(chunk.dictionary, values)
        return arrow.DictionaryArray.from_arrays(chunk.indices.cast("int32"), levels)

    whole = arrow.chunked_array(map(recoded, chunks), kind).unify_dictionaries().combine_chunks()
    orders = [_cast(chunk.dictionary, values).to_pylist() for chunk in coded if chunk.type.ordered]
    order = _one_order(whole.dictionary.to_pylist(), orders) if orders else None
    if order is None:
        return arrow.chunked_array([whole])
    levels = arrow.array(order, values)
    places = optional("pyarrow.compute").index_in(whole.dictionary, levels).take(whole.indices)
    return arrow.chunked_array([arrow.DictionaryArray.from_arrays(places, levels, ordered=True)])


def _one_order(levels: list[Any], orders: list[list[Any]]) -> list[Any] | None:
    """Return the only order of the levels that agrees with each of `orders`, or else None."""
    steps = {step for order in orders for step in pairwise(order)}
    sorter = TopologicalSorter[Any]({level: [] for level in levels})
    for earlier, later in steps:
        sorter.add(later, earlier)
    try:
        merged = list(sorter.static_order())
    except CycleError:
        return None
    # Two neighbours that no part puts in order could as well change places.
    return merged if steps.issuperset(pairwise(merged)) else None


def _decoded_type(kind: Any) -> Any:
    return kind.value_type if optional("pyarrow").types.is_dictionary(kind) else kind


def _is_list(kind: Any) -> bool:
    return hasattr(kind, "value_field")


def _is_text(kind: Any) -> bool:
    return str(kind) in ("string", "large_string")


def _is_whole(kind: Any) -> bool:
    types = optional("pyarrow").types
    is_whole_decimal = types.is_decimal(kind) and not kind.scale
    return bool(types.is_boolean(kind) or types.is_integer(kind) or is_whole_decimal)
