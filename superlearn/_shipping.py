"""Getting the data that all tasks share to other processes, once."""

import pickle
import time
from typing import Any

import cloudpickle
import numpy as np
from numpy.lib.array_utils import byte_bounds

MAPPED_BYTES = 2**16  # a larger array reaches local processes through a file, not with each task


# A pickle, where each of its large arrays lies, and the memory that holds them. These are plain
# types, or each of dask's workers would import this package in turn before the next had its copy.
Packed = tuple[Any, list[tuple[int, int, int]], list[Any]]


def pack(shared: Any) -> Packed:
    """Pickle an object once, with its large arrays apart, for joblib to map or dask to send.

    Left to itself, joblib would pickle every table and model anew for each task. An array that
    lies within another, as a column does in its table, travels as a part of that one.
    """
    arrays: list[Any] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if not (is_small := buffer.raw().nbytes <= MAPPED_BYTES):
            arrays.append(np.frombuffer(buffer.raw(), np.uint8))
        return is_small

    header = np.frombuffer(cloudpickle.dumps(shared, 5, stays_inside), np.uint8)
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


def unpack(packed: Packed) -> Any:
    header, places, blocks = packed
    return pickle.loads(header.data, buffers=[blocks[k].data[a:b] for k, a, b in places])


def scatter(client: Any, packed: Packed, retries: int = 3) -> Any:
    """Give every worker of a dask cluster a copy.

    Going past the scheduler is up to four times as fast. A firewall may hide remote workers, so
    for those the client's own `direct_to_workers` decides.
    """
    addresses = list(client.nthreads())
    is_local = bool(addresses) and all("//127.0.0.1:" in address for address in addresses)
    direct = True if is_local else None
    try:
        return client.scatter([packed], broadcast=True, direct=direct, hash=False)[0]
    except OSError:  # a worker died on the way, and the scheduler will soon know
        if not retries:
            raise
    time.sleep(1)
    return scatter(client, packed, retries - 1)
