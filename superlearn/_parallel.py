"""All parallel work: one flat list of single-threaded tasks, run by joblib."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Result = TypeVar("Result")
_controller = cache(ThreadpoolController)  # finding the thread pools takes milliseconds


def one_thread() -> AbstractContextManager[Any]:
    """Cap BLAS and OpenMP at one thread, so `n_jobs` is the whole budget and changes no digit."""
    limit: AbstractContextManager[Any] = _controller().limit(limits=1)
    return limit


def progress(items: Any, total: int, description: str) -> Iterator[Any]:
    """Show a bar on stderr once work has taken two seconds, if stderr is a terminal."""
    return iter(tqdm(items, total=total, desc=description, delay=2, disable=None, leave=False))


def run_tasks(
    function: Callable[..., Result],
    shared: Any,
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
) -> list[Result]:
    """Return `function(shared, *task)` for each task, in order."""
    calls = (delayed(_capped)(function, shared, *task) for task in tasks)
    results = Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)(calls)
    return list(progress(results, len(tasks), "Fitting learners"))


def _capped(function: Callable[..., Result], *arguments: Any) -> Result:
    with one_thread():
        return function(*arguments)
