"""Holding BLAS and OpenMP to one thread."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> tuple[Any, Any]:
    """Finding the pools takes milliseconds, so look again only once more has been imported."""
    pools = ThreadpoolController()
    return pools.select(user_api="blas"), pools.select(user_api="openmp")


class _BlasCap:
    """BLAS has one limit for the whole process, so the last thread to finish restores it."""

    lock, users, limits = threading.Lock(), 0, ExitStack()


@contextmanager
def one_thread() -> Iterator[None]:
    """Cap BLAS and OpenMP at one thread, so `n_jobs` is the whole budget and changes no digit.

    Yields
    ------
    None
        The cap lasts as long as the context.

    Examples
    --------
    >>> with one_thread():
    ...     print(sum([1, 2]))
    3
    """
    with _BlasCap.lock:
        blas, openmp = _thread_pools(len(sys.modules))
        if not _BlasCap.users:
            _BlasCap.limits.enter_context(blas.limit(limits=1))
        _BlasCap.users += 1
    try:
        with openmp.limit(limits=1):
            yield
    finally:
        with _BlasCap.lock:
            _BlasCap.users -= 1
            if not _BlasCap.users:
                _BlasCap.limits.close()
