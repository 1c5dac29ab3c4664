"""Getting the data that all tasks share to other processes, once."""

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

    Left to itself, joblib would pickle every table and model anew for each task.
    """

    header: Any
    arrays: list[Any]

    def unpacked(self) -> Any:
        return pickle.loads(self.header.data, buffers=[array.data for array in self.arrays])


def pack(shared: Any) -> Packed:
    arrays: list[Any] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if not (is_small := buffer.raw().nbytes <= MAPPED_BYTES):
            arrays.append(np.frombuffer(buffer.raw(), np.uint8))
        return is_small

    return Packed(np.frombuffer(cloudpickle.dumps(shared, 5, stays_inside), np.uint8), arrays)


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
