"""Independent fits as whole tasks: a worker does all of one fit, and sends back its result."""

import gc
import logging
import pickle
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

from joblib import effective_n_jobs, parallel_config
from tqdm import tqdm

from superlearn._memory import recycling_memory
from superlearn._parallel import Result, Workers, is_in_worker, run_task
from superlearn._shipping import pack, pickled, unpack
from superlearn._warnings import collect_warnings

Warns = Literal["each", "once", "unnamed"]
_log = logging.getLogger("superlearn.parts")
# A single fit keeps about this many workers busy at most, since part of its work is serial.
_MOST_GAIN_WITHIN_A_FIT = 4
# A fit's objects refer to each other, so its memory is freed only by a collection. One takes about
# a tenth of a second, so it follows only a fit that took this many seconds.
_SECONDS_WORTH_A_COLLECTION = 3
_MOST_NAMED = 6  # of the further calls that gave the same warning


def run_parts(
    calls: Mapping[str, Callable[[], Result]],
    sizes: Sequence[float] | None = None,
    *,
    shared: Sequence[Any] = (),
    n_jobs: int | None = None,
    warns: Warns = "each",
    label: str = "Fits done",
) -> list[Result]:
    """Run independent fits, each whole on one worker, the largest first.

    A fit on a worker starts no workers of its own. If the fits would keep busy fewer than four
    workers, and under half of them, they run here in turn, and each shares out its own work.

    Parameters
    ----------
    calls : dict
        Functions of no arguments, each by the words that are to introduce its warnings and errors.
    sizes : list of float, optional
        Roughly the work in each call, such as its number of rows.
    shared : list
        Objects that the calls read and do not change. They are sent once to each worker. A result
        that refers to one of them refers to the original, and not to a copy.
    n_jobs : int, optional
        The number of workers, on whichever joblib backend is active. Results do not depend on it.
    warns : {"each", "once", "unnamed"}
        Warnings are raised here, in the order of the calls. "once" gives a warning once for all
        the calls that raised it, and "unnamed" leaves out the introduction.
    label : str
        The label for progress reports. They go to the logger "superlearn.parts", and to a progress
        bar if there is a terminal.

    Returns
    -------
    list
        The results, in the order of the calls.

    Examples
    --------
    >>> from functools import partial
    >>> run_parts({"In the first": partial(pow, 2, 3), "In the second": partial(pow, 3, 2)})
    [8, 9]
    """
    names = list(calls)
    sizes = [1] * len(names) if sizes is None else sizes
    if len(sizes) != len(names):
        raise ValueError(f"There are {len(names)} calls and {len(sizes)} sizes. Give one for each.")

    done: Iterator[tuple[Result, list[Warning | str]]]
    if _is_worth_sending(sizes, effective_n_jobs(n_jobs)):
        order = [name for _, name in sorted(zip(sizes, names, strict=True), key=lambda x: -x[0])]
        done = _on_workers([partial(_named, n, calls[n]) for n in order], list(shared), n_jobs)
    else:
        order = names
        done = (_named(name, calls[name]) for name in order)

    outcomes = {}
    try:
        bar = tqdm(done, label, len(order), leave=False, delay=0.5, disable=is_in_worker.get())
        for outcome, name in zip(bar, order, strict=True):
            outcomes[name] = outcome
            _log.info("%s: %d of %d", label, len(outcomes), len(order))
    finally:
        _warn({name: outcomes[name][1] for name in names if name in outcomes}, warns)
    return [outcomes[name][0] for name in names]


def _is_worth_sending(sizes: Sequence[float], workers: int) -> bool:
    """Whole fits take as long as the largest, so they keep Σ sizes / largest workers busy."""
    if min(workers, len(sizes)) < 2:
        return False
    return sum(sizes) >= min(workers / 2, _MOST_GAIN_WITHIN_A_FIT) * max(sizes)


def _named(name: str, call: Callable[[], Result]) -> tuple[Result, list[Warning | str]]:
    """Return a call's result and its warnings. An error says in which call it arose."""
    started = time.monotonic()
    try:
        with collect_warnings() as caught:
            result = call()
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
    except Exception as error:
        error.add_note(name)
        raise
    if time.monotonic() - started > _SECONDS_WORTH_A_COLLECTION:
        gc.collect()
    return result, [warning.message for warning in caught]


def _warn(raised: Mapping[str, list[Warning | str]], warns: Warns) -> None:
    givers = defaultdict[str, dict[str, None]](dict)
    for name, own in raised.items():
        for warning in own:
            givers[str(warning)][name] = None
    for name, own in raised.items():
        for warning in own:
            text = f"{name}: {warning}"
            if warns == "once":
                if not (names := givers.pop(str(warning), None)):
                    continue
                text += _likewise(list(names)[1:])
            category = type(warning) if isinstance(warning, Warning) else UserWarning
            warnings.warn(warning if warns == "unnamed" else text, category, stacklevel=4)


def _likewise(names: list[str]) -> str:
    places = [name[:1].lower() + name[1:] for name in names]
    if len(places) > _MOST_NAMED:  # The last is kept, as it may be the latest period.
        places[_MOST_NAMED - 1 : -1] = ["in others"]
    return f" (Likewise {'; '.join(places)}.)" if places else ""


def _on_workers(
    calls: list[Callable[[], Result]], shared: list[Any], n_jobs: int | None
) -> Iterator[Result]:
    """Yield each call's result. One that cannot be sent, or sent back, is run here instead."""
    # loky replaces a worker that has grown, and warns from its own thread. Nothing is lost.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", module="joblib")
    workers = _unless_unsendable(_Whole, shared, n_jobs)
    results = [None] * len(calls) if workers is None else workers.each(calls)
    for result, call in zip(results, calls, strict=True):
        if result is None:
            _log.info("This fit cannot be pickled for a worker, so it runs in the main process")
        yield call() if result is None else result


def _unless_unsendable(convert: Callable[..., Any], *arguments: Any) -> Any:
    """A user's estimand or column may hold a lock, or be of a class that workers cannot import."""
    try:
        return convert(*arguments)
    except (pickle.PickleError, TypeError, AttributeError, ImportError):
        return None


class _Whole(Workers):
    """Sends one call at a time, and pickles it only when its turn is near."""

    def __init__(self, shared: list[Any], n_jobs: int | None) -> None:
        super().__init__(shared, n_jobs)
        self._originals = shared

    def each(self, calls: list[Callable[[], Any]]) -> Iterator[Any]:
        for result in self._dispatch(_run_whole, calls):
            yield unpack(result, self._originals) if self._is_packed and result else result

    def _parcel(self, work: Any) -> Any:
        if not self._is_packed:
            return work
        # As one array, it goes to a cluster as data, and not within the graph of tasks.
        return _unless_unsendable(pickled, work, self._originals, "worker")


def _run_whole(config: dict[str, Any], is_packed: bool, shared: Any, call: Any) -> Any:
    with _alone(), recycling_memory():
        if not is_packed:
            return run_task(call, config)[0]
        # With the libraries' objects frozen, it takes next to no time to collect the fit's own.
        gc.freeze()
        try:
            return None if call is None else _run_packed(config, shared, call)
        finally:
            gc.collect()
            gc.unfreeze()


def _run_packed(config: dict[str, Any], shared: Any, call: Any) -> Any:
    shared = _unless_unsendable(unpack, shared)
    call = None if shared is None else _unless_unsendable(unpack, (call, [], []), shared)
    return call and _unless_unsendable(pack, run_task(call, config)[0], shared, "caller")


@contextmanager
def _alone() -> Iterator[None]:
    """Start no further workers, and draw no progress bars."""
    token = is_in_worker.set(True)
    try:
        with parallel_config(backend="sequential"):
            yield
    finally:
        is_in_worker.reset(token)
