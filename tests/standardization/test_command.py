import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import standardization
from standardization._app.command import main, writing
from standardization._app.command import run as _command

USUAL = "stays.csv --outcome outcome --provider provider --covariates age severity --learners glm"
COLUMNS = {"outcome": "outcome", "provider": "provider", "covariates": ["age", "severity"]}


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, _ = standardization.simulate_providers(providers=5, patients=500, effect_sd=0.7)
    data.to_csv("stays.csv", index=False)
    return data


def run(flags="", data=None):
    if data is not None:
        data.to_csv("stays.csv", index=False)
    return main(f"{USUAL} {flags}".split())


def assert_written(table):
    written, numbers = pd.read_csv("out.csv"), ["n", "estimate", "ci_low", "ci_high", "p_value"]
    assert written.columns.tolist() == ["provider", *table.columns]
    assert written["provider"].tolist() == table.index.tolist()
    np.testing.assert_allclose(written[numbers], table[numbers], rtol=1e-5)


def test_the_command_gives_the_librarys_table(data, capsys):
    assert run("--csv out.csv --report out.html") == 0
    table = standardization.indirect(data, **COLUMNS, learners="glm").table()
    assert_written(table)
    out, err = capsys.readouterr()
    for label, row in table.iterrows():
        [line] = [line for line in out.splitlines() if line.startswith(f"{label}  ")]
        assert line.split()[1] == str(row["n"])
        assert float(line.split()[4]) == pytest.approx(row["estimate"], abs=0.005)
        caution = "" if row["status"] == "ok" else f" ({row['status']})"
        assert line.endswith(row["flag"] + caution)
    assert "How to read" in out
    assert "500 rows and 5 providers" in err
    assert f"profile-providers {USUAL}" in Path("out.html").read_text("utf-8")
    assert sorted(os.listdir()) == ["out.csv", "out.html", "stays.csv"]


def test_every_option_reaches_the_library(data, capsys):
    data = data.assign(patient=(data.index // 2).astype(str), weight=1.0 + data.index % 3)
    data["outcome"] = data["outcome"].mask(data.index % 20 == 0)
    volume = data["provider"].value_counts().min() + 1
    flags = (
        "--direct --event dead --missing model --cluster patient --weights weight --seed 3 "
        f"--categorical severity --level 0.9 --min-volume {volume} --overdispersion --fdr --jobs 1"
    )
    worded = data.assign(outcome=data["outcome"].map({1: "dead", 0: "alive"}))
    assert run(f"{flags} --csv out.csv", worded) == 0
    options = {"cluster": "patient", "weights": "weight", "random_state": 3, "missing": "model"}
    data = data.astype({"severity": "category"})
    profile = standardization.direct(data, **COLUMNS, learners="glm", **options)
    assert_written(profile.table(level=0.9, min_volume=volume, overdispersion=True, fdr=True))
    out = capsys.readouterr().out
    assert "Direct standardization of outcome = dead" in out
    assert f"no verdict (fewer than {volume} patients)" in out


def test_meaningless_ratios_give_way_to_differences(data, capsys):
    data["outcome"] = np.random.default_rng(0).normal(size=len(data))
    profile = standardization.indirect(data, **COLUMNS, learners="glm")
    assert run("--csv out.csv", data) == 0
    assert_written(profile.table("ratio"))
    out, err = capsys.readouterr()
    assert "Ratios have no meaning" in err
    assert "Difference" in out
    assert run("--csv out.csv --difference") == 0
    assert_written(profile.table("difference"))


def test_labels_stay_text_in_the_csv_and_on_an_ascii_terminal(data, monkeypatch):
    names = {"P1": "=1+1", "P2": "@SUM(A1)", "P3": "-2+3", "P4": "007", "P5": "Hôpital"}
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert run("--csv out.csv", data.replace({"provider": names})) == 0
    written = pd.read_csv("out.csv", dtype=str)["provider"]
    assert set(written) == {"'=1+1", "'@SUM(A1)", "'-2+3", "007", "Hôpital"}
    assert rb"H\xf4pital" in sys.stdout.buffer.getvalue()


def test_a_warning_is_one_plain_line(data, capsys):
    assert run("--covariates beds", data.assign(beds=data["provider"].str[1].astype(int))) == 0
    [line] = [line for line in capsys.readouterr().err.splitlines() if "constant within" in line]
    assert line.startswith("Warning: Covariate 'beds'")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--learners glmm", "Unknown learner 'glmm'"),
        ("--level 95", "--level 95 must lie between"),
        ("--level high", "--level: invalid float"),
        ("--jobs 0", "--jobs"),
        ("--seed -1", "--seed"),
        ("--direct --difference", "not allowed with"),
        ("--colour", "no flag --colour"),
        ("--na-value 9", "Did you mean --na-values?"),
        ("--outcome emergency", "--outcome is given twice, as 'outcome' and 'emergency'"),
        ("--time age", "--time goes with --horizon"),
        ("--groups auto", "--groups goes with --direct"),
        ("--trials age --exposure age", "not allowed with"),
        ("--outcome-share 3 --provider-share 0.1", "between 0 and 1"),
        ("--suppress -1", "--suppress cannot be negative"),
        ("--covariates height", "height"),
        ("--csv stays.csv", "same file as the input"),
        ("--csv soft.csv", "same file as the input"),
        ("--report hard.csv", "same file as the input"),
        ("--csv out --report ./out", "same file as --csv"),
        ("--csv absent/out.csv", "cannot be written"),
        ("--report .", "is a folder"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(data, capsys, monkeypatch, flags, cause):
    os.symlink("stays.csv", "soft.csv")
    os.link("stays.csv", "hard.csv")
    monkeypatch.delattr(_command, "profile_of")
    assert run(flags) == 2
    out, err = capsys.readouterr()
    [line] = err.splitlines()
    assert cause in line
    assert not out
    assert sorted(os.listdir()) == ["hard.csv", "soft.csv", "stays.csv"]


@pytest.mark.parametrize("flag", ["--help", "--outcom"])
def test_help_and_a_mistyped_flag_wait_for_no_library(flag):
    code = (
        "import atexit, sys; from standardization._app.command import main; "
        "atexit.register(lambda: print({'numpy', 'pandas', 'superlearn'} & {*sys.modules})); main()"
    )
    root = Path(standardization.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", code, flag], capture_output=True, cwd=root)
    assert b"--outcome" in done.stdout + done.stderr
    assert done.stdout.splitlines()[-1] == b"set()"


def test_each_faulty_column_gets_its_line(data, capsys):
    assert run("", data.assign(age=["old", *data["age"][1:]], severity=np.nan)) == 2
    age, severity = capsys.readouterr().err.splitlines()
    assert age.startswith("profile-providers: error: Column 'age'")
    assert severity.startswith("profile-providers: error: Column 'severity'")


def test_an_option_given_twice_is_mentioned(data, capsys):
    assert run("--level 0.9 --level 0.99") == 0
    out, err = capsys.readouterr()
    assert "Warning: --level is given twice" in err
    assert "99% low" in out


def test_an_absent_file_is_named(data, capsys):
    os.remove("stays.csv")
    assert run() == 2
    [line] = capsys.readouterr().err.splitlines()
    assert "stays.csv" in line


def test_an_interrupt_ends_quietly(data, capsys, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(_command, "read_extract", interrupt)
    assert run("--csv out.csv") == 130
    assert capsys.readouterr() == ("", "")
    assert os.listdir() == ["stays.csv"]


@pytest.mark.parametrize("moment", ["drawing", "pages", "replacing"])
def test_an_interrupt_leaves_all_the_old_outputs_or_all_the_new(data, capsys, monkeypatch, moment):
    outputs = ["out.csv", "each.csv", "out.html", "risk.model", "pages/P1.html", "pages/P5.html"]
    os.mkdir("pages")
    for name in outputs:
        Path(name).write_text("old")
    owner, name = {
        "drawing": (writing, "as_html"),
        "pages": (writing.Pages, "page"),
        "replacing": (Path, "replace"),
    }[moment]
    usual = getattr(owner, name)

    def interrupted(first, *more, **options):
        if moment != "replacing" or "P5" in first.name:
            signal.raise_signal(signal.SIGINT)
        return usual(first, *more, **options)

    monkeypatch.setattr(writing, "as_html", lambda *_, **__: "new")  # drawing is slow
    monkeypatch.setattr(owner, name, interrupted)
    flags = "--csv out.csv --patients each.csv --report out.html --save-model risk.model"
    # A shell's background job ignores Ctrl-C.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run(f"{flags} --pages pages --no-refit") == 130
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert {Path(name).read_bytes() == b"old" for name in outputs} == {moment != "replacing"}
    assert not list(Path().rglob("*.part"))
    assert "Traceback" not in capsys.readouterr().err


def test_a_closed_pipe_ends_quietly_and_keeps_the_files(data, capsys, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert run("--csv out.csv") == 141
    assert capsys.readouterr().err.endswith("Wrote out.csv\n")
    assert len(pd.read_csv("out.csv")) == 5
