"""All parallel work: flat lists of single-threaded tasks, run by joblib."""

import logging
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from itertools import chain
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import effective_n_jobs, get_active_backend
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from superlearn._memory import recycling_memory
from superlearn._shipping import MAPPED_BYTES, Destination, destination, pack, scatter, unpack
from superlearn._warnings import collect_warnings

Result = TypeVar("Result")
Task = tuple[Any, ...]
_SECONDS_BETWEEN_LOGS = 10
_MOST_SENDINGS = 4  # how many times the shared data may be sent to a cluster that loses them
_log = logging.getLogger("superlearn")
# This is True in a worker that runs a whole fit. As tqdm's `disable`, None asks for a terminal.
is_in_worker: ContextVar[bool | None] = ContextVar("is_in_worker", default=None)


class Workers:
    """Runs tasks that all read the same large data, on whichever joblib backend is active.

    Parameters
    ----------
    shared : object
        The data that every task reads, and that no task may change. It is sent once to each worker
        of a dask cluster. Local processes memory-map its large arrays from files.
    n_jobs : int, optional
        The number of workers, each of which uses one thread. Results do not depend on it.

    Examples
    --------
    >>> list(Workers(10, n_jobs=None).map(pow, [(1,), (2,)]))
    [10, 100]
    """

    def __init__(self, shared: Any, n_jobs: int | None = None) -> None:
        backend = get_active_backend()[0]
        self._n_jobs = n_jobs
        uses_threads = getattr(backend, "uses_threads", False)
        uses_processes = effective_n_jobs(n_jobs) > 1 and not uses_threads
        self._shared = pack(shared) if uses_processes else shared
        self._is_packed = uses_processes
        self._client = getattr(backend, "client", None) if uses_processes else None
        self._scattered: Any = None

    def map(
        self,
        function: Callable[..., Result],
        tasks: Sequence[Task],
        *,
        label: str = "Working",
    ) -> Iterator[Result]:
        """Run each task on one thread. Its warnings are raised again here.

        Parameters
        ----------
        function : callable
            Called as `function(shared, *task)`.
        tasks : list of tuple
            The further arguments of each call.
        label : str
            The label for progress reports. They go to the logger "superlearn", and to a progress
            bar if there is a terminal.

        Yields
        ------
        object
            Each task's result, in order.
        """
        results = chain.from_iterable(self._run(function, tasks))
        logged = time.monotonic()
        bar = tqdm(results, label, len(tasks), leave=False, delay=0.5, disable=is_in_worker.get())
        for done, (result, raised) in enumerate(bar, 1):
            for warning in raised:
                warnings.warn(warning, stacklevel=2)
            if time.monotonic() > logged + _SECONDS_BETWEEN_LOGS:
                logged = time.monotonic()
                _log.info("%s: %d of %d", label, done, len(tasks))
            yield result

    @staticmethod
    def destination() -> Destination | None:
        """Say where the pickle that is being made is going, for use in `__getstate__`.

        Returns
        -------
        {"worker", "caller"} or None
            "caller" is for the result of a whole fit, which need not bring back what can be worked
            out again. None is for any other pickle, such as one that a user stores.
        """
        return destination.get()

    def _run(self, function: Callable[..., Result], tasks: Sequence[Task]) -> Iterator[Any]:
        batches = list(_batches(tasks, effective_n_jobs(self._n_jobs)))
        return self._dispatch(partial(_run_batch, function), batches)

    def _dispatch(self, runner: Callable[..., Any], batches: list[Any]) -> Iterator[Any]:
        # scikit-learn's own Parallel would carry its settings too, but it resets warning filters.
        run = partial(_arrived, partial(runner, get_config(), self._is_packed))
        # With one worker run here, or dask's backend would send even these tasks to the cluster.
        if effective_n_jobs(self._n_jobs) == 1:
            return (run(self._shared, self._parcel(batch)) for batch in batches)
        if self._client is None:
            return self._send(run, self._shared, batches)
        return self._on_cluster(run, batches)

    def _parcel(self, work: Any) -> Any:
        """Return a batch in the form in which it is sent."""
        return work

    def _send(self, run: Callable[..., Any], shared: Any, batches: list[Any]) -> Iterator[Any]:
        streams = get_active_backend()[0].supports_return_generator
        parallel = Parallel(
            self._n_jobs,
            return_as="generator" if streams else "list",
            batch_size=1,
            max_nbytes=MAPPED_BYTES,
        )
        yield from parallel(delayed(run)(shared, self._parcel(batch)) for batch in batches)

    def _on_cluster(self, run: Callable[..., Any], batches: list[Any]) -> Iterator[Any]:
        """Run the batches on a dask cluster, and send the shared data again if they are lost.

        dask deletes idle copies of the data, so a worker that dies can take the last copy with it.
        """
        done = 0
        for _ in range(_MOST_SENDINGS):
            if self._scattered is None or self._scattered.status != "finished":
                self._scattered = scatter(self._client, self._shared)
            try:
                for outcome in self._send(run, self._scattered, batches[done:]):
                    done += 1
                    yield outcome
                return
            except CancelledError:
                self._scattered = None
        raise RuntimeError("The cluster keeps losing its workers. See if they run out of memory.")


def _batches(tasks: Sequence[Task], workers: int) -> Iterator[Sequence[Task]]:
    """Divide the tasks into batches of decreasing size.

    Each batch has to unpack the shared data, so the first batches are large. The last are small, so
    that the workers finish at about the same time.
    """
    start = 0
    while start < len(tasks):
        size = 1 if workers == 1 else max((len(tasks) - start) // (2 * workers), 1)
        yield tasks[start : start + size]
        start += size


def _run_batch(
    function: Callable[..., Result],
    config: dict[str, Any],
    is_packed: bool,
    shared: Any,
    batch: Sequence[Task],
) -> list[tuple[Result, list[Warning | str]]]:
    shared = unpack(shared) if is_packed else shared
    with recycling_memory():
        return [run_task(partial(function, shared, *task), config) for task in batch]


def _arrived(run: Callable[..., Result], shared: Any, batch: Any) -> Result:
    if type(shared).__module__ == "distributed.client" and type(shared).__name__ == "Future":
        shared = shared.result()  # joblib runs tasks here when a cluster is down to one worker
    return run(shared, batch)


def run_task(
    call: Callable[[], Result], config: dict[str, Any]
) -> tuple[Result, list[Warning | str]]:
    """Return a call's result and its warnings. It gets one thread, and scikit-learn's `config`."""
    with one_thread(), config_context(**config), collect_warnings() as caught:
        result = call()
    return result, [warning.message for warning in caught]


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> tuple[Any, Any]:
    """Return the BLAS and OpenMP thread pools.

    Finding them takes milliseconds, so they are cached until the number of imported `modules`
    changes.
    """
    pools = ThreadpoolController()
    return pools.select(user_api="blas"), pools.select(user_api="openmp")


class _BlasCap:
    """BLAS has one limit for the whole process, so the last thread to finish restores it."""

    lock = threading.Lock()
    users = 0
    limits = ExitStack()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS and OpenMP to one thread.

    `n_jobs` is then the total number of threads in use, and it has no effect on any result.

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
