"""Real processes: a dask cluster on loopback, a killed worker, and Ctrl-C."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import joblib
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, get_task_stream
from distributed.comm import CommClosedError
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from threadpoolctl import threadpool_info, threadpool_limits

import standardization
from standardization._app.command import main
from superlearn import Workers, collect_warnings, cross_fit, on_cluster
from superlearn._shipping import pack, unpack


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": 50}
    with (
        # Else dask gives a worker up if, 15 s after one test has killed it, the next one has too.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **settings) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def profile(learners):
    data, _ = standardization.simulate_providers(providers=5, patients=1500)
    columns = {"outcome": "outcome", "provider": "provider", "covariates": ["age", "severity"]}
    return standardization.indirect(
        data, **columns, learners={"provider": "fast", "outcome": learners}
    )


def test_a_cluster_gives_the_local_result_even_if_a_worker_is_killed(client, tmp_path):

    parent, notes = os.getpid(), str(tmp_path)

    class Fatal(LogisticRegression):
        def fit(self, x, y):
            if os.getpid() != parent:
                Path(notes, str(os.getpid())).touch()
                try:
                    Path(notes, "killed").touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)
                except FileExistsError:
                    pass
            return super().fit(x, y)

    local = profile(["fast", Fatal()]).table()
    with joblib.parallel_config(backend="dask"):
        remote = profile(["fast", Fatal()]).table()
    assert (tmp_path / "killed").exists()
    assert len(list(tmp_path.iterdir())) >= 3
    pd.testing.assert_frame_equal(local, remote, check_exact=True)


def test_a_worker_killed_during_a_pass_loses_nothing(client, tmp_path, monkeypatch):
    monkeypatch.setattr("tmle._data.blocks.CHUNK_CELLS", 1000)
    monkeypatch.setattr("tmle._data.blocks._SECONDS_TO_SEND_A_ROW", 0)
    parent, note, fit = os.getpid(), tmp_path / "killed", profile("glm").fit

    def fatal(block):
        if os.getpid() != parent and not note.exists():
            note.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"total": block.total(block["provider"]), "each": block["outcome"][:, 0]}

    local = fit.gather(fatal, {"each": "rows"})
    client.wait_for_workers(2)
    with joblib.parallel_config(backend="dask"):
        remote = fit.gather(fatal, {"each": "rows"})
    assert note.exists()
    np.testing.assert_equal(remote, local)


def test_data_that_the_cluster_has_lost_are_sent_again(client, tmp_path):
    def kill_all(shared, number):
        if number == 6 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            for process in sorted(workers, key=lambda process: process == os.getpid()):
                os.kill(process, signal.SIGKILL)
        return shared + number

    client.wait_for_workers(2)
    workers = list(client.run(os.getpid).values())
    with joblib.parallel_config(backend="dask"):
        found = list(Workers(10).map(kill_all, [(number,) for number in range(12)]))
    assert (tmp_path / "killed").exists()
    assert found == list(range(10, 22))


def test_one_job_stays_here_even_beside_a_cluster(client):
    with joblib.parallel_config(backend="dask"):
        assert set(Workers(None, 1).map(lambda _: os.getpid(), [(), ()])) == {os.getpid()}


def test_large_arrays_travel_once_and_apart_from_the_pickle():
    matrix = np.random.default_rng(0).normal(size=(3, 20_000))
    shared = {"rows": list(matrix), "whole": matrix, "apart": matrix + 1, "small": matrix[0, :9]}
    shared |= {"first two": matrix[:2].copy(), "last two": matrix[1:]}
    header, _, blocks = packed = pack(shared)
    assert header.nbytes < matrix.nbytes / 4 < min(block.nbytes for block in blocks)
    assert sum(block.nbytes for block in blocks) == 8 * matrix[0].nbytes  # no view is sent twice
    np.testing.assert_equal(unpack(packed), shared)


def test_arrays_that_overlap_in_part_arrive_whole():
    values = np.arange(40_000.0)
    shared = [values[10_000:], values[:30_000], values[15_000:25_000]]
    np.testing.assert_equal(unpack(pack(shared)), shared)


def test_a_fit_travels_with_no_name_from_the_user_s_modules():
    script = (
        "import pickle, sys, types; mine = sys.modules['mine'] = types.ModuleType('mine')\n"
        "import numpy, scipy.special, superlearn; mine.expit = scipy.special.expit\n"
        "x, y = numpy.arange(40.0)[:, None], numpy.arange(40) % 2\n"
        "sent = pickle.dumps(superlearn.cross_fit(x, y, target_type='binary', learners='glm'))\n"
        "del sys.modules['mine']; print(pickle.loads(sent).predict().shape)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "(40, 1)\n"


def test_weights_over_many_classes_do_not_depend_on_the_workers():
    generator = np.random.default_rng(0)
    classes = np.arange(3000) % 300
    x = generator.normal(classes[:, None] / 300, size=(3000, 3))
    options = {"target_type": "multiclass", "learners": "fast", "random_state": 0}
    one, two = (cross_fit(x, classes, n_jobs=jobs, **options).predict() for jobs in (1, 2))
    np.testing.assert_array_equal(one, two)


def test_the_data_leave_for_the_cluster_once(client):
    departures = []

    class Table(pd.DataFrame):
        @property
        def _constructor(self):
            return Table

        def __reduce_ex__(self, protocol):
            departures.append(protocol)
            return pd.DataFrame, (self.to_numpy(),)

    client.wait_for_workers(2)
    table = Table(np.random.default_rng(0).normal(size=(2000, 3)))
    with joblib.parallel_config(backend="dask"):
        cross_fit(table, table[0], learners=["mean", "glm"])
    assert 1 <= len(departures) <= 2  # for 25 tasks or more


def test_data_are_sent_again_if_a_worker_closes_on_the_way(client, monkeypatch):
    def fail_once(*_, **__):
        monkeypatch.undo()
        raise CommClosedError

    client.wait_for_workers(2)
    monkeypatch.setattr(client, "scatter", fail_once)
    with joblib.parallel_config(backend="dask"):
        assert list(Workers(10).map(pow, [(1,), (2,)])) == [10, 100]
    assert client.scatter is not fail_once


def test_learners_run_on_one_thread():
    threads = set()

    class Spy(LinearRegression):
        def fit(self, x, y):
            threads.update(pool["num_threads"] for pool in threadpool_info())
            return super().fit(x, y)

    with threadpool_limits(2):
        cross_fit(np.arange(20.0)[:, None], np.arange(20.0), learners=Spy())
    assert threads == {1}


def test_a_learner_s_own_n_jobs_stays_within_the_budget():
    threads = set()

    class Spy(RandomForestRegressor):
        def fit(self, x, y):
            threads.add(self.n_jobs)
            return super().fit(x, y)

    cross_fit(np.arange(20.0)[:, None], np.arange(20.0), learners=Spy(2, n_jobs=2))
    assert threads == {1}


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_other_backends_give_the_serial_result_and_the_tasks_warnings(backend):
    x = np.random.default_rng(0).normal(size=(60, 2))
    options = {"learners": ["mean", "glm", "splines"], "random_state": 0}
    serial = cross_fit(x, x[:, 0] ** 2, **options).predict()
    with joblib.parallel_config(backend=backend), collect_warnings() as caught:
        found = cross_fit(x, x[:, 0] ** 2, n_jobs=2, **options).predict()
        logs = list(Workers(np.zeros(1), 2).map(np.log, [(), ()]))
    np.testing.assert_array_equal(found, serial)
    np.testing.assert_array_equal(logs, [[-np.inf]] * 2)
    assert sum("divide by zero" in str(warning.message) for warning in caught) == 2


SLOW_FIT = """
import os, pathlib, time, numpy, superlearn, sklearn.dummy

class Slow(sklearn.dummy.DummyRegressor):
    def fit(self, x, y):
        pathlib.Path(str(os.getpid())).touch()
        time.sleep(300)

superlearn.cross_fit(numpy.eye(20), numpy.arange(20), learners=Slow(), n_jobs=2)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_the_workers(tmp_path):
    # A background shell starts its children with the signal ignored.
    script = f"import signal; signal.signal(2, signal.default_int_handler)\n{SLOW_FIT}"
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=tmp_path, stderr=subprocess.DEVNULL
    ) as run:
        while len(list(tmp_path.iterdir())) < 2:
            assert run.poll() is None
            time.sleep(0.1)
        workers = [psutil.Process(int(path.name)) for path in tmp_path.iterdir()]
        run.send_signal(signal.SIGINT)
        assert run.wait(60) != 0
    assert not psutil.wait_procs(workers, timeout=30)[1]


def test_a_lost_workers_whole_fits_run_again(client, tmp_path):
    client.wait_for_workers(2)
    parent, notes = os.getpid(), str(tmp_path)

    class Fatal(LogisticRegression):
        """It kills its worker once, in the group with the fewest rows, which is fitted last."""

        def fit(self, x, y):
            if os.getpid() != parent and len(y) < 400 and not Path(notes, "killed").exists():
                Path(notes, "killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return super().fit(x, y)

    data, _ = standardization.simulate_providers(providers=5, patients=4400)
    data["group"] = data.index // 1000
    options = {"outcome": "outcome", "provider": "provider", "covariates": ["age", "severity"]}
    options |= {"separately": "group", "learners": {"provider": "glm", "outcome": Fatal()}}
    local = standardization.indirect(data, **options).table()
    with joblib.parallel_config(backend="dask"):
        remote = standardization.indirect(data, **options).table()
    assert (tmp_path / "killed").exists()
    pd.testing.assert_frame_equal(local, remote, check_exact=True)


def test_the_command_uses_a_scheduler(client, tmp_path, monkeypatch):
    client.wait_for_workers(2)
    monkeypatch.chdir(tmp_path)
    data, _ = standardization.simulate_providers(providers=5, patients=3000)
    data.assign(group=data.index % 3).to_parquet("stays", partition_cols=["group"])
    flags = "stays --outcome outcome --provider provider --covariates age --learners glm"
    flags += " --separately group --csv {0}.csv --patients {0}_patients.csv"
    assert main(flags.format("local").split()) == 0
    with get_task_stream(client) as stream:
        assert main([*flags.format("remote").split(), "--scheduler", client.scheduler.address]) == 0
    assert len(stream.data) >= 3
    for end in (".csv", "_patients.csv"):
        assert Path(f"local{end}").read_bytes() == Path(f"remote{end}").read_bytes()


def test_a_lost_cluster_is_named():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp://", **settings) as cluster:

        def fail_without_workers():
            with on_cluster(cluster.scheduler_address):
                cluster.scale(0)
                while cluster.scheduler.workers:
                    time.sleep(0.05)
                raise TimeoutError("as joblib does")

        with pytest.raises(RuntimeError, match="lost its scheduler or all its workers"):
            fail_without_workers()
