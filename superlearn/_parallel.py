"""All parallel work: flat lists of single-threaded tasks, run by joblib."""

import logging
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import effective_n_jobs, get_active_backend
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from superlearn._warnings import collect_warnings

Result = TypeVar("Result")
_SECONDS_BETWEEN_LOGS = 10
_MAPPED_BYTES = 2**16  # a larger array reaches local processes through a file, not with each task
_log = logging.getLogger("superlearn")


class Workers:
    """Runs tasks that all read the same large data, on whichever joblib backend is active.

    `shared` is sent once to each worker of a dask cluster; local processes map its large arrays
    from one file. Tasks must not change it.

    >>> list(Workers(10, n_jobs=None).map(pow, [(1,), (2,)]))
    [10, 100]
    """

    def __init__(self, shared: Any, n_jobs: int | None = None) -> None:
        self._shared, self._n_jobs = shared, n_jobs
        backend = get_active_backend()[0]
        client = getattr(backend, "client", None)
        self._is_scattered = client is not None and effective_n_jobs(n_jobs) > 1
        if client is not None and self._is_scattered:
            self._shared = _scatter(client, shared)
        elif effective_n_jobs(n_jobs) > 1 and not getattr(backend, "uses_threads", False):
            self._shared = _Packed(shared)

    def map(
        self,
        function: Callable[..., Result],
        tasks: Sequence[tuple[Any, ...]],
        *,
        label: str = "Working",
    ) -> Iterator[Result]:
        """Yield `function(shared, *task)` for each task, in order, each run on one thread.

        A task's warnings are raised again here. Progress goes under `label` to a bar, if there is
        a terminal, and to the logger "superlearn".
        """
        streams = get_active_backend()[0].supports_return_generator
        parallel = Parallel(
            self._n_jobs,
            return_as="generator" if streams else "list",
            batch_size=1,
            max_nbytes=_MAPPED_BYTES,
        )
        # scikit-learn's own Parallel would carry its settings too, but it resets warning filters.
        call = delayed(_run_task)
        settings = (function, self._shared, self._is_scattered, get_config())
        results = parallel(call(*settings, task) for task in tasks)
        logged = time.monotonic()
        bar = tqdm(results, label, len(tasks), leave=False, delay=2, disable=None)
        for done, (result, raised) in enumerate(bar, 1):
            for warning in raised:
                warnings.warn(warning, stacklevel=2)
            if time.monotonic() > logged + _SECONDS_BETWEEN_LOGS:
                logged = time.monotonic()
                _log.info("%s: %d of %d", label, done, len(tasks))
            yield result


def _scatter(client: Any, shared: Any, retries: int = 3) -> Any:
    """Give every worker a copy, so that losing a worker loses no data."""
    try:
        return client.scatter([shared], broadcast=True, hash=False)[0]
    except OSError:  # a worker died on the way, and the scheduler will soon know
        if not retries:
            raise
    time.sleep(1)
    return _scatter(client, shared, retries - 1)


class _Packed:
    """An object pickled once, as views of its arrays that joblib can map from files.

    Left to itself, joblib would pickle every table and model anew for each task.
    """

    def __init__(self, shared: Any) -> None:
        self.buffers: list[Any] = []
        self.header = np.frombuffer(cloudpickle.dumps(shared, 5, self._set_apart), np.uint8)

    def _set_apart(self, buffer: pickle.PickleBuffer) -> bool:
        if not (is_small := buffer.raw().nbytes <= _MAPPED_BYTES):
            self.buffers.append(np.frombuffer(buffer.raw(), np.uint8))
        return is_small

    def unpacked(self) -> Any:
        return pickle.loads(self.header.data, buffers=[buffer.data for buffer in self.buffers])


def _run_task(
    function: Callable[..., Result],
    shared: Any,
    is_scattered: bool,
    config: dict[str, Any],
    task: tuple[Any, ...],
) -> tuple[Result, list[Warning | str]]:
    if is_scattered and type(shared).__name__ == "Future":
        shared = shared.result()  # joblib runs tasks here when a cluster is down to one worker
    shared = shared.unpacked() if isinstance(shared, _Packed) else shared
    with one_thread(), config_context(**config), collect_warnings() as caught:
        result = function(shared, *task)
    return result, [warning.message for warning in caught]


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
    """Cap BLAS and OpenMP at one thread, so `n_jobs` is the whole budget and changes no digit."""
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
