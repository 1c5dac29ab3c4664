"""Letting a task reuse the memory that it frees, rather than return it to the operating system.

glibc may return each large array's memory to the system, and then incur page faults to get it back.
Under dask's settings, that makes a fit of 2,000 levels take 1.3 times as long. Other allocators are
left as they are.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

_RECYCLED_BYTES = 2**25 - 2**16  # the most that glibc will serve from its heap
# These are the codes by which `mallopt` identifies the two thresholds.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_USUAL_MMAP_THRESHOLD = 2**17
_are_raised = ContextVar("are_raised", default=False)  # A whole fit has tasks within it.


@contextmanager
def recycling_memory() -> Iterator[None]:
    pinned = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if _are_raised.get() or not pinned.isdigit() or (libc := _glibc()) is None:
        np.empty(_RECYCLED_BYTES, np.uint8)  # freeing this raises both thresholds
        yield
        return
    # dask fixes the thresholds at low values, so they are raised for the task and then restored.
    libc.mallopt(_MMAP_THRESHOLD, _RECYCLED_BYTES)
    libc.mallopt(_TRIM_THRESHOLD, max(int(pinned), 8 * _RECYCLED_BYTES))
    token = _are_raised.set(True)
    try:
        yield
    finally:
        _are_raised.reset(token)
        libc.mallopt(_MMAP_THRESHOLD, _USUAL_MMAP_THRESHOLD)
        libc.mallopt(_TRIM_THRESHOLD, int(pinned))


@cache
def _glibc() -> Any:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
