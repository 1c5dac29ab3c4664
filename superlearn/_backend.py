"""joblib's active backend: what kind it is, how it is called, and starting its workers early."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from typing import Any

from joblib import Parallel, delayed
from joblib.parallel import effective_n_jobs, get_active_backend

from superlearn._shipping import MAPPED_BYTES

_starting: ContextVar[Iterator[Any] | None] = ContextVar("starting", default=None)


def are_processes(n_jobs: int | None) -> bool:
    uses_threads = getattr(get_active_backend()[0], "uses_threads", False)
    return effective_n_jobs(n_jobs) > 1 and not uses_threads


def make_parallel(n_jobs: int | None) -> Parallel:
    """Always with the same settings, or joblib would start new workers."""
    streams = get_active_backend()[0].supports_return_generator
    return_as = "generator" if streams else "list"
    return Parallel(n_jobs, return_as=return_as, batch_size=1, max_nbytes=MAPPED_BYTES)


@contextmanager
def workers_starting(n_jobs: int | None, package: str = "superlearn") -> Iterator[None]:
    """Start the workers now, so that their imports run while their first tasks are prepared.

    Parameters
    ----------
    n_jobs : int, optional
        Workers, as `Workers` will be given it.
    package : str
        What they are to import.

    Yields
    ------
    None
        At once. The first `Workers.map` waits for the imports, or else the end of the context.

    Examples
    --------
    >>> with workers_starting(1):
    ...     print(list(Workers(10, 1).map(pow, [(2,)])))
    [100]
    """
    if _starting.get() is not None or not are_processes(n_jobs):
        yield
        return
    imports = [delayed(_load)(package)] * effective_n_jobs(n_jobs)
    token = _starting.set(iter(make_parallel(n_jobs)(imports)))
    try:
        yield
    finally:
        wait_for_start()
        _starting.reset(token)


def _load(package: str) -> None:
    import_module(package)


def wait_for_start() -> None:
    """A backend serves one call at a time. If a worker is amiss, a real task will say how."""
    with suppress(Exception):
        list(_starting.get() or ())
