"""Working on a dask cluster that is already running."""

import importlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from joblib import parallel_config

_SECONDS_TO_WAIT = 20  # for the scheduler to answer, and again for its first worker


@contextmanager
def on_cluster(address: str) -> Iterator[None]:
    """Send all parallel work to the workers of a dask scheduler.

    It connects a `distributed.Client`, and makes dask the backend of joblib. The data go to that
    cluster, whose workers need the same versions of these packages.

    Parameters
    ----------
    address : str
        The scheduler's address, such as "tcp://127.0.0.1:8786".

    Yields
    ------
    None
        Work that has not started is cancelled when the context ends.

    Examples
    --------
    >>> with on_cluster("tcp://127.0.0.1:8786"):  # doctest: +SKIP
    ...     run_parts({"In the first": list, "In the second": dict})
    [[], {}]
    """
    try:
        distributed = importlib.import_module("distributed")
    except ImportError as error:
        raise ValueError(
            "A cluster needs dask. Run: pip install 'superlearn-tmle[dask]'"
        ) from error
    with ExitStack() as stack:
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_SECONDS_TO_WAIT))
        except (OSError, ValueError) as error:
            raise ValueError(
                f"No dask scheduler answers at {address!r}. Start one with `dask scheduler`, and "
                "give the address that it prints, such as 'tcp://127.0.0.1:8786'."
            ) from error
        try:
            client.wait_for_workers(1, timeout=_SECONDS_TO_WAIT)
        except TimeoutError as error:
            raise ValueError(
                f"The scheduler at {address!r} has no worker. Start some with `dask worker "
                f"{address} --nthreads 1`."
            ) from error
        stack.enter_context(parallel_config(backend="dask"))
        try:
            yield
        except Exception as error:
            if client.status == "running" and _has_workers(client):
                raise
            raise RuntimeError(
                f"The cluster at {address!r} has lost its scheduler or all its workers. Start them "
                "again, and repeat the run. Their logs say if they ran out of memory."
            ) from error


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.nthreads())
    except (OSError, RuntimeError):
        return False
