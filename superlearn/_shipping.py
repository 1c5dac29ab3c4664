"""Getting the data that all tasks share to other processes, with each byte sent once."""

import pickle
import time
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

MAPPED_BYTES = 2**16  # a larger array reaches local processes through a file, not with each task


@dataclass(frozen=True)
class Packed:
    """An object pickled once, with its large arrays apart, for joblib to map or dask to send.

    Left to itself, joblib would pickle every table and model anew for each task, and a table's
    columns again beside the table. `places` gives each array's parcel, first byte and last byte.
    """

    header: Any
    parcels: list[Any]
    places: list[tuple[int, int, int]]

    def unpacked(self) -> Any:
        arrays = [self.parcels[parcel][start:stop].data for parcel, start, stop in self.places]
        return pickle.loads(self.header.data, buffers=arrays)


def pack(shared: Any) -> Packed:
    arrays: list[Any] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if not (is_small := buffer.raw().nbytes <= MAPPED_BYTES):
            arrays.append(np.frombuffer(buffer.raw(), np.uint8))
        return is_small

    header = np.frombuffer(cloudpickle.dumps(shared, 5, stays_inside), np.uint8)
    spans = [(array.ctypes.data, array.ctypes.data + array.size) for array in arrays]
    parcels: list[Any] = []
    places, first, last = {}, 0, 0
    for k in sorted(range(len(arrays)), key=lambda k: (spans[k][0], -spans[k][1])):
        start, stop = spans[k]
        if stop > last:  # otherwise it is a view of the latest parcel
            parcels.append(arrays[k])
            first, last = start, stop
        places[k] = len(parcels) - 1, start - first, stop - first
    return Packed(header, parcels, [places[k] for k in range(len(arrays))])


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
