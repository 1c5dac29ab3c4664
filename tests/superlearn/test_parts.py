"""Whole fits as tasks: their order, their warnings, their failures and what they share."""

import logging
import os
import socket
import sys
import threading
import time
import types
import warnings
from functools import partial

import cloudpickle
import joblib
import numpy as np
import pytest

from superlearn import Workers, _cluster, collect_warnings, on_cluster, run_parts

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # Workers cannot import a test.
JOBS = pytest.mark.parametrize("n_jobs", [1, 2])


def test_the_largest_start_first_and_results_come_in_the_given_order():
    started = []

    def start(name):
        started.append(name)
        time.sleep(0.05)
        return name

    calls = {name: partial(start, name) for name in "abcdef"}
    with joblib.parallel_config(backend="threading"):
        assert run_parts(calls, [1, 2, 6, 5, 4, 3], n_jobs=2) == list("abcdef")
    assert set(started[:2]) == {"c", "d"}
    assert set(started[-2:]) == {"a", "b"}


def processes_of_inner_tasks():
    return os.getpid(), set(Workers(None, 2).map(lambda _: os.getpid(), [()] * 4))


def test_a_fit_on_a_worker_starts_no_workers():
    for own, inner in run_parts(dict.fromkeys("abc", processes_of_inner_tasks), n_jobs=2):
        assert own != os.getpid()
        assert inner == {own}


def test_a_single_fit_shares_out_its_own_work():
    [(own, inner)] = run_parts({"a": processes_of_inner_tasks}, n_jobs=2)
    assert own == os.getpid()
    assert own not in inner


def warn(*texts):
    for text in texts:
        warnings.warn(text, RuntimeWarning, stacklevel=1)


@JOBS
@pytest.mark.parametrize(
    ("warns", "expected"),
    [
        ("each", ["In a: x", "In b: x", "In b: y"]),
        ("once", ["In a: x (Likewise in b.)", "In b: y"]),
        ("unnamed", ["x", "x", "y"]),
    ],
)
def test_warnings_come_in_the_order_of_the_calls(n_jobs, warns, expected):
    calls = {"In a": partial(warn, "x"), "In b": partial(warn, "x", "y")}
    with collect_warnings() as caught:
        run_parts(calls, [1, 2], n_jobs=n_jobs, warns=warns)
    assert [str(each.message) for each in caught] == expected
    assert {each.category for each in caught} == {RuntimeWarning}


@JOBS
def test_a_failure_names_its_part(n_jobs):
    with pytest.raises(ValueError, match=r"^In b: invalid literal"):
        run_parts({"In a": list, "In b": partial(int, "x")}, n_jobs=n_jobs)
    with pytest.raises(ZeroDivisionError) as raised:
        run_parts({"In a": partial(divmod, 1, 0), "In b": list}, n_jobs=n_jobs)
    assert raised.value.__notes__ == ["In a"]


@JOBS
def test_progress_counts_the_fits(n_jobs, caplog):
    with caplog.at_level(logging.INFO, "superlearn"):
        run_parts(dict.fromkeys("abc", list), n_jobs=n_jobs, label="Done")
    assert caplog.messages == ["Done: 1 of 3", "Done: 2 of 3", "Done: 3 of 3"]


def test_a_result_refers_to_the_shared_object_and_can_be_changed():
    shared = np.arange(100_000.0)
    calls = {name: partial(lambda x, k: (x, x * k), shared, k) for k, name in enumerate("ab")}
    for k, (same, own) in enumerate(run_parts(calls, shared=[shared], n_jobs=2)):
        assert same is shared
        own += 1
        assert np.array_equal(own, shared * k + 1)


def test_each_call_needs_a_size():
    with pytest.raises(ValueError, match="2 calls and 1 sizes"):
        run_parts({"a": list, "b": list}, [1])


def test_an_absent_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(_cluster, "_SECONDS_TO_WAIT", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # It does not listen, so nothing answers there.
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(ValueError, match="No dask scheduler answers"), on_cluster(address):
            pass


@pytest.mark.parametrize("place", ["shared", "call", "result", "import"])
def test_what_cannot_be_pickled_runs_here(place, monkeypatch):
    lock = threading.Lock()
    only_here = types.ModuleType("only_here")
    exec("def nothing(): pass", vars(only_here))
    monkeypatch.setitem(sys.modules, "only_here", only_here)
    call = {
        "shared": lambda: (os.getpid(), None),
        "call": lambda: (os.getpid(), lock.locked()),
        "result": lambda: (os.getpid(), threading.Lock()),
        "import": partial(lambda nothing: (os.getpid(), nothing()), only_here.nothing),
    }[place]
    found = run_parts({"a": call, "b": call}, shared=[lock] * (place == "shared"), n_jobs=2)
    assert [process for process, _ in found] == [os.getpid()] * 2
