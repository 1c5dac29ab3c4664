"""All parallel work: flat lists of single-threaded tasks, run by joblib."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from joblib.parallel import effective_n_jobs, get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Result = TypeVar("Result")
_controller = cache(ThreadpoolController)  # finding the thread pools takes milliseconds


def one_thread() -> AbstractContextManager[Any]:
    """Cap BLAS and OpenMP at one thread, so `n_jobs` is the whole budget and changes no digit."""
    limit: AbstractContextManager[Any] = _controller().limit(limits=1)
    return limit


class Workers:
    """Runs tasks that all read the same large data."""

    def __init__(self, shared: Any, n_jobs: int | None) -> None:
        self.shared, self.n_jobs = shared, n_jobs
        client = getattr(get_active_backend()[0], "client", None)
        if client is not None and effective_n_jobs(n_jobs) > 1:
            # On a dask cluster every worker gets one copy, so losing a worker loses no data.
            (self.shared,) = client.scatter([shared], broadcast=True, hash=False)

    def run(
        self, function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]
    ) -> list[Result]:
        """Return `function(shared, *task)` for each task, in order."""
        calls = (delayed(_capped)(function, self.shared, *task) for task in tasks)
        results = Parallel(n_jobs=self.n_jobs, return_as="generator", batch_size=1)(calls)
        # The bar shows once work has taken two seconds, and only on a terminal.
        return list(tqdm(results, "Fitting", len(tasks), leave=False, delay=2, disable=None))


def _capped(function: Callable[..., Result], shared: Any, *task: Any) -> Result:
    # joblib runs tasks in this process when a cluster is down to one worker.
    shared = shared.result() if hasattr(shared, "result") else shared
    with one_thread():
        return function(shared, *task)
