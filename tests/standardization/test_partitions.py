"""--separately on a partitioned folder gives what one file of the same rows gives."""

import os
import shlex
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest

import standardization
from standardization._app.command import main
from standardization._app.command.files import layout, partitions

FLAGS = "--outcome outcome --provider provider --separately dx --learners glm"
COVARIATES = "--covariates age severity"


@pytest.fixture(scope="module")
def data():
    """Groups "r" and "s" are tiny. The first has no event, and its own spelling of providers."""
    rows, _ = standardization.simulate_providers(providers=6, patients=4000)
    generator = np.random.default_rng(0)
    rows = rows.assign(
        dx=generator.choice(["a", "b", "c", "s"], len(rows), p=[0.45, 0.3, 0.245, 0.005]),
        provider="Saint " + rows.provider.astype(str),
        year=generator.integers(2020, 2023, size=len(rows)),
        cost=generator.gamma(2, 2, len(rows)),
        patient=generator.integers(3000, size=len(rows)),
        time=generator.uniform(0.1, 2, len(rows)),
    )
    rare = rows.index[(rows.outcome == 0) & (rows.year == 2020)][:6]
    rows.loc[rare, "dx"] = "r"
    rows.loc[rare, "provider"] = rows.provider[rare] + " "
    return rows.sort_values("dx", kind="stable", ignore_index=True)


@pytest.fixture
def both(tmp_path, monkeypatch, capsys):
    """Run the command on a folder and on a file, see that they agree, and return what it said."""
    monkeypatch.chdir(tmp_path)

    def run(rows, flags, by=("dx",)):
        rows.to_parquet("file.parquet")
        rows.to_parquet("folder", partition_cols=list(by))
        for name in ("file.parquet", "folder"):
            capsys.readouterr()
            status = main(shlex.split(f"{name} {FLAGS} {flags} --csv {name}.csv"))
            said = capsys.readouterr().err
            assert status == 0, said
        tables = (pd.read_csv(f"{name}.csv") for name in ("file.parquet", "folder"))
        pd.testing.assert_frame_equal(*tables)
        return said

    return run


@pytest.mark.parametrize(
    "flags",
    [
        "--where year>=2021",
        "--where year=2020 --where dx!=b --jobs 2",
        "--cluster patient --textbook",
        "--time time --horizon 1",
        "--exposure time --rows patients --difference",
        "--suppress 5 --report report.html --pages pages --highlight 'saint p2'",
    ],
)
def test_a_folder_gives_the_files_table(both, data, flags):
    said = both(data, f"{COVARIATES} {flags}")
    assert "Each group is read by itself" in said
    assert "Groups done: 2 of" in said


def test_an_outcome_in_words_with_blanks(both, data):
    words = data.outcome.map({0: "Alive", 1: "Dead"}).mask(data.patient % 20 == 0)
    said = both(data.assign(outcome=words), f"{COVARIATES} --event Dead --missing model")
    assert "the event is 'Dead'" in said


@pytest.mark.parametrize("most", [10, 10_000])
def test_a_measurement_that_has_two_values_in_one_group(both, data, monkeypatch, most):
    monkeypatch.setattr(partitions, "_MOST_OUTCOMES", most)
    costs = data.cost.mask(data.dx == "b", 3 + 2 * data.outcome)
    both(data.assign(outcome=costs), COVARIATES)


def test_all_covariates_keeps_one_that_is_constant_or_blank_in_the_largest_group(both, data):
    rows = data.drop(columns=["patient", "time", "year"])
    is_largest = rows.dx == "a"
    rows = rows.assign(
        cost=rows.cost.mask(is_largest), emergency=rows.emergency.mask(is_largest, 0)
    )
    assert "Left out" not in both(rows, "--all-covariates")


def test_all_covariates_are_not_judged_by_a_group_without_events(both, data):
    rows = data.drop(columns=["patient", "time", "year"])
    said = both(rows.assign(outcome=rows.outcome.mask(rows.dx == "a", 0)), "--all-covariates")
    assert "Left out" not in said


def test_rows_are_numbered_as_pandas_reads_them(both, data):
    rows = data.assign(dx=data.dx.replace({"b": "a b"}))
    both(rows, f"{COVARIATES} --patients patients.csv")
    patients = pd.read_csv("patients.csv", index_col="row").sort_index()
    assert patients.observed.tolist() == pd.read_parquet("folder").outcome.tolist()


def test_each_groups_notes_are_printed(both, data):
    ages = data.age.mask((data.dx == "b") & (data.patient < 30), 999)
    said = both(data.assign(age=ages), f"{COVARIATES} --na-values age=999")
    assert "Where dx is 'b': age: '999' is declared missing" in said
    assert "matches no cell" not in said


def test_successors_and_labels_apply_in_every_group(both, data, tmp_path):
    settings = '[successors]\n"Saint P1" = "Saint P2"\n[labels]\n"dx=b" = "Burns"\nage = "Years"\n'
    (tmp_path / "s.toml").write_text(settings)
    said = both(data, f"{COVARIATES} --settings s.toml --report report.html", by=("dx", "year"))
    assert "is not used" not in said
    assert len(pd.read_csv("folder.csv")) == 5
    assert "Burns" in (tmp_path / "report.html").read_text("utf-8")


def test_patients_are_written_by_part(both, data, tmp_path):
    rows = data.assign(provider=data.provider.mask(data.index == len(data) - 1, "Sankt Göran"))
    both(rows, f"{COVARIATES} --where year!=2021,2022 --patients parts.csv --jobs 2")
    flags = f"file.parquet {FLAGS} {COVARIATES} --where year!=2021,2022 --patients whole.csv"
    assert main(shlex.split(flags)) == 0
    parts, whole = (pd.read_csv(name, index_col="row") for name in ("parts.csv", "whole.csv"))
    pd.testing.assert_frame_equal(parts.sort_index(), whole)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("flags", "by", "reason"),
    [("", ["year"], "not partitioned by 'dx'"), ("--period year", ["dx"], "--period needs all")],
)
def test_it_says_why_a_folder_is_read_whole(both, data, flags, by, reason):
    assert reason in both(data, f"{COVARIATES} {flags}", by)


@pytest.fixture
def folder(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.to_parquet("folder", partition_cols=["dx"])
    return f"folder {FLAGS} {COVARIATES}"


def test_the_limit_on_rows_applies_to_a_group(folder, monkeypatch, capsys):
    monkeypatch.setattr(layout, "MOST_ROWS", 2500)
    assert main(shlex.split(folder)) == 0
    assert main(shlex.split(f"{folder} --period year")) == 2
    assert "the limit applies to each group" in capsys.readouterr().err
    monkeypatch.setattr(layout, "MOST_ROWS", 1500)
    assert main(shlex.split(folder)) == 2
    assert "The group has more rows than the limit of 1,500" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--where year=2019", "'year' is never '2019'"),
        ("--save-model m.model", "--separately is not allowed with --save-model"),
        ("--scheduler tcp://127.0.0.1:1 --jobs 1", "would leave the workers"),
    ],
)
def test_bad_flags(folder, capsys, flags, message):
    assert main(shlex.split(f"{folder} {flags}")) == 2
    assert message in capsys.readouterr().err


def test_a_failure_names_its_group_and_writes_nothing(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    row = data.dx.eq("b").idxmax()
    ages = data.age.astype(str).mask(data.index == row, "old")
    data.assign(age=ages).to_parquet("folder", partition_cols=["dx"])
    assert main(shlex.split(f"folder {FLAGS} {COVARIATES} --csv t.csv --patients p.csv")) == 2
    assert "Where dx is 'b': Column 'age' has" in (said := capsys.readouterr().err)
    assert f"in row {row + 1}" in said
    assert os.listdir() == ["folder"]


@pytest.mark.parametrize("stop", [os.kill, os.killpg], ids=["the command", "its group"])
def test_ctrl_c_leaves_no_process_and_no_output(data, tmp_path, stop):
    many = pd.concat([data.assign(dx=k) for k in range(40)])
    many.to_parquet(tmp_path / "folder", partition_cols=["dx"])
    # A background shell starts its children with the signal ignored.
    script = "import signal; signal.signal(2, signal.default_int_handler)\n"
    script += "from standardization._app.command import main; exit(main())"
    flags = f"folder {FLAGS} {COVARIATES} --jobs 2 --csv t.csv --patients p.csv --report r.html"
    settings = {"cwd": tmp_path, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", script, *shlex.split(flags)], **settings) as run:
        while not list(tmp_path.glob(".*/*.csv")):
            assert run.poll() is None
            time.sleep(0.05)
        workers = psutil.Process(run.pid).children(recursive=True)
        stop(run.pid, signal.SIGINT)
        said = run.stderr.read()
        assert run.wait(60) == 130
    assert "Traceback" not in said
    assert len(workers) >= 2
    alive = psutil.wait_procs(workers, timeout=1)[1]
    assert all(each.status() == psutil.STATUS_ZOMBIE for each in alive)
    assert os.listdir(tmp_path) == ["folder"]
