"""Sending data to other processes and back. What all tasks share is sent once."""

import io
import pickle
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, Literal

import cloudpickle
import numpy as np
from numpy.lib.array_utils import byte_bounds

MAPPED_BYTES = 2**16  # a larger array reaches local processes through a file, not with each task
# An array up to this size stays in the pickle. A result is not mapped, but has many small views.
_LOOSE_BYTES = {"worker": MAPPED_BYTES, "caller": 2**12}
Destination = Literal["worker", "caller"]
destination: ContextVar[Destination | None] = ContextVar("destination", default=None)

# A packed object has three parts: a pickle, the location of each large array, and the blocks of
# memory that hold those arrays. Only plain types are used. With a class of ours, each dask worker
# would have to import this package before the next worker could receive its copy.
Packed = tuple[Any, list[tuple[int, int, int]], list[Any]]


def pack(value: Any, known: Sequence[Any] = (), to: Destination = "worker") -> Packed:
    """Pickle an object once, keeping its large arrays separate for joblib to map or dask to send.

    Left to itself, joblib would pickle every table and model anew for each task. An array that
    lies within another, as a column does in its table, is sent as part of the larger array. Both
    sides have the `known` objects, so only their positions are sent.
    """
    arrays: list[Any] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if not (is_small := buffer.raw().nbytes <= _LOOSE_BYTES[to]):
            arrays.append(np.frombuffer(buffer.raw(), np.uint8))
        return is_small

    header = pickled(value, known, to, stays_inside)
    spans = [byte_bounds(array) for array in arrays]
    blocks: list[Any] = []
    places = {}
    first = 0
    last = 0
    for k in sorted(range(len(spans)), key=lambda k: (spans[k][0], -spans[k][1])):
        start, stop = spans[k]
        if stop > last:
            blocks.append(arrays[k])
            first, last = start, stop
        places[k] = len(blocks) - 1, start - first, stop - first
    return header, [places[k] for k in range(len(spans))], blocks


def unpack(packed: Packed, known: Sequence[Any] = ()) -> Any:
    header, places, blocks = packed

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return known[place]

    buffers = [blocks[k].data[a:b] for k, a, b in places]
    return Unpickler(io.BytesIO(header), buffers=buffers).load()


def pickled(
    value: Any,
    known: Sequence[Any],
    to: Destination,
    stays_inside: Callable[[pickle.PickleBuffer], bool] | None = None,
) -> Any:
    """Return a pickle as an array of bytes, which by default holds the large arrays too."""
    places = {id(each): place for place, each in enumerate(known)}

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, each: Any) -> int | None:
            return places.get(id(each))

    file = io.BytesIO()
    token = destination.set(to)
    try:
        (Pickler if known else cloudpickle.Pickler)(file, 5, stays_inside).dump(value)
    finally:
        destination.reset(token)
    return np.frombuffer(file.getbuffer(), np.uint8)


def scatter(client: Any, packed: Packed, retries: int = 3) -> Any:
    """Give every worker of a dask cluster a copy.

    Sending directly to the workers is up to four times as fast as going through the scheduler, so
    that is done if they are all local. A firewall may hide remote workers, so for them the client's
    `direct_to_workers` setting decides.
    """
    addresses = list(client.nthreads())
    is_local = bool(addresses) and all("//127.0.0.1:" in address for address in addresses)
    direct = True if is_local else None
    try:
        return client.scatter([packed], broadcast=True, direct=direct, hash=False)[0]
    except OSError:  # a worker died during the transfer; retry once the scheduler has noticed
        if not retries:
            raise
    time.sleep(1)
    return scatter(client, packed, retries - 1)
