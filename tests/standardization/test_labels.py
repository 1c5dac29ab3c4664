"""The reader's names for columns and values, in Python and in the command."""

import html
import re
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import standardization
from standardization import Status
from standardization._app.command import main
from standardization._app.command.files import read_extract
from standardization._app.report.labels import Labels


@pytest.fixture(scope="module")
def stays():
    generator = np.random.default_rng(0)
    size = 400
    return pd.DataFrame(
        {
            "hospital": np.resize(["Ash", "Birch", "Cedar", "Elm"], size),
            "died": generator.binomial(1, 0.3, size),
            "RCONSC": generator.choice(["F", "D", "U"], size),
            "grade": generator.choice([1.0, 2.0, 2.5, np.nan], size),
            "urgent": generator.random(size) < 0.5,
            "age>=80": generator.integers(2, size=size),
            "band": generator.choice(["<=4", ">4"], size),
            "icd": generator.choice(["250", "250.0", "V45"], size),
            "dx": [list(generator.choice(["I21.4", "E11", "428"], 2)) for _ in range(size)],
            "month": pd.to_datetime(generator.choice(["2024-01-01", "2024-02-01"], size)),
        }
    )


@pytest.fixture(scope="module")
def profile(stays):
    columns = {"outcome": "died", "provider": "hospital", "covariates": ["RCONSC", "urgent"]}
    return standardization.indirect(stays, **columns, learners="glm", folds=2)


@pytest.mark.parametrize(
    ("key", "column", "same", "other"),
    [
        ("RCONSC=F", "RCONSC", ["F"], "D"),
        ("RCONSC = F", "RCONSC", ["F"], "D"),
        ("grade=1", "grade", [1, 1.0, "1.0", np.float32(1)], 2),
        ("grade=2.0", "grade", [2, "2"], 2.5),
        ("grade=2.50", "grade", [2.5], 2),
        ("grade=(blank)", "grade", ["(blank)"], 1),
        ("urgent=1", "urgent", [True, "True", 1.0], False),
        ("urgent=false", "urgent", [False, 0], True),
        ("age>=80=True", "age>=80", [1], 0),
        ("band=<=4", "band", ["<=4"], ">4"),
        ("icd=250.0", "icd", ["250.0"], "250"),
        ("dx=I21.4", "dx", ["I21.4"], "E11"),
        ("month=2024-01-01", "month", [pd.Timestamp("2024-01-01")], "2024-02-01"),
    ],
)
def test_a_value_has_its_label_however_it_is_written(profile, key, column, same, other):
    labels = Labels({key: "named", column: "Column"}, profile)
    for value in same:
        assert labels.value(column, value) == "named"
        status = labels.status(f"{Status.FEW_PEERS} (see {column}={value})")
        assert status == f"{Status.FEW_PEERS} (see Column: named)"
    assert labels.value(column, other) == str(other)
    assert labels.cause(column) == "Column"


@pytest.mark.parametrize(
    ("key", "remedy"),
    [
        ("RCONS", "nearest is 'RCONSC'"),
        ("rconsc=F", "nearest is 'RCONSC=F'"),
        ("RCONSC=f", "nearest is 'RCONSC=F'"),
        ("dx=I21.9", "nearest is 'dx=I21.4'"),
        ("dx=428.0", "nearest is 'dx=428'"),
        ("age>=8", "nearest is 'age>=80'"),
        ("hospital=Ash", "rename them there"),
    ],
)
def test_a_key_that_matches_nothing_gets_the_nearest(profile, key, remedy):
    with pytest.warns(UserWarning, match=remedy):
        Labels({key: "named"}, profile)


@pytest.mark.parametrize("given", [{"urgent": 1}, {"RCONSC": {"F": "alert"}}, {"urgent": " "}, "x"])
def test_a_label_that_is_no_text_is_refused(profile, given):
    with pytest.raises((TypeError, ValueError), match=r"must be (text|a dict)|is empty"):
        Labels(given, profile)


def test_values_and_columns_with_one_label_are_told_apart(profile):
    given = {"RCONSC=D": "impaired", "RCONSC=U": "impaired", "band=>4": "<=4"}
    labels = Labels(given | {"icd": "Code", "dx": "Code"}, profile)
    assert [labels.value("RCONSC", v) for v in "FDU"] == ["F", "impaired (D)", "impaired (U)"]
    assert [labels.value("band", v) for v in ("<=4", ">4")] == ["<=4", "<=4 (>4)"]
    assert [labels.column(name) for name in ("icd", "dx")] == ["Code (icd)", "Code (dx)"]


SETTINGS = """
file = "stays.csv"
outcome = "state"
event = [2, 3]
provider = "hospital"
covariates = ["rconsc", "age>=80"]
codes = "dx*"
period = "year"
where = ["ward=1"]
breakdown = ["rconsc", "age>=80"]
learners = "mean"
balancing = false
refit = false
"""
LABELS = """
paragraph = "Write to <b>us</b> & say\\nso."

[labels]
state = "State at 14 days"
"state=2" = "died here"
"state=3" = "died elsewhere"
RCONSC = "Consciousness <i>"
"RCONSC=f" = "$alert$"
"age>=80=1.0" = "eighty or over"
"dx1=E11" = "diabetes"
"year=2024" = "the audit year"
ward = "Unit"
"ward=1" = "stroke"
"ward=2" = "in no row that is kept"
"band=>4" = "in no column that is used"
"""


def text_of(path):
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", Path(path).read_text("utf-8"))).split())


def test_labels_in_the_settings_change_words_alone(stays, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)  # which is slow
    rows = np.arange(len(stays))
    stays = stays.assign(state=1 + stays["died"] * (1 + rows % 3 // 2), year=2023 + rows // 200)
    stays = stays.assign(dx1=stays["dx"].str[0], dx2=stays["dx"].str[1], ward=1 + (rows % 9 == 0))
    stays.drop(columns="dx").to_csv("stays.csv", index=False)
    Path("plain.toml").write_text(SETTINGS)
    Path("named.toml").write_text(SETTINGS + LABELS)
    assert main(["--settings", "plain.toml", "--csv", "plain.csv"]) == 0
    outputs = "--csv named.csv --report out.html --pages to"
    assert main(f"--settings named.toml {outputs}".split()) == 0
    assert "Warning" not in capsys.readouterr().err
    assert Path("named.csv").read_bytes() == Path("plain.csv").read_bytes()

    page = text_of("to/Ash.html")
    for words in (
        "State at 14 days = died here or died elsewhere",
        "the audit year",
        "Unit=stroke",
    ):
        assert words in page
    for words in ("Consciousness <i>", "$alert$", "eighty or over", "Write to <b>us</b> & say so."):
        assert words in page
    assert "rconsc" not in page.casefold()
    report = Path("out.html").read_text("utf-8")
    assert 'href="to/Ash.html"' in report
    printed = tomllib.loads(html.unescape(re.search('(?s)id="settings">(.*?)</pre>', report)[1]))
    assert printed.items() >= tomllib.loads(LABELS).items()
    assert printed["format"] == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("labels = 'x'", "must be a table"),
        ("[labels]\nRCONSC = 3", "label for 'RCONSC' must be text"),
        ("[labels]\nRCONSC.F = 'alert'", "in quotes"),
        ("[labels]\nsuppress = 10", "move it above [labels]"),
        ("[labels]\nwhere = 'urgent=True'", "move it above [labels]"),
    ],
)
def test_a_mistake_among_the_labels_is_refused(stays, tmp_path, monkeypatch, capsys, text, cause):
    monkeypatch.chdir(tmp_path)
    stays.to_csv("stays.csv", index=False)
    Path("bad.toml").write_text(text)
    flags = "--outcome died --provider hospital --covariates RCONSC --settings bad.toml"
    assert main(f"stays.csv {flags}".split()) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_a_files_own_labels_are_the_default(stays, tmp_path, kind):
    data = stays[["hospital", "died"]].assign(
        sex=stays["urgent"] + 1, stage=np.resize([1, 2, 3], len(stays))
    )
    data = data.assign(score=data["stage"], dx1=data["stage"] + 409, dx2=np.nan)
    options = {"column_labels": {"sex": "Sex of patient", "stage": "Stage", "died": "Death"}}
    if kind != "xport":
        options["variable_value_labels"] = {
            "sex": {1: "M", 2: "F"},
            "stage": {1: "2", 2: "3", 3: "4"},
            "score": {3: "3 or more"},
            "died": {0: "No", 1: "Yes"},
            "dx1": {410: "Infarct", 411: "Angina"},
        }
    getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")(data, tmp_path / "file", **options)
    given = {"stage": "Extent", "stage=2": "second", "Sex of patient=1": "men"}
    if kind != "xport":
        given |= {"sex=F": "women", "died=1": "in hospital", "dx2=Angina": "chest pain"}
    roles = {"outcome": "died", "provider": "hospital", "covariates": ["SEX", "stage", "score"]}
    extract = read_extract(tmp_path / "file", **roles, codes=["dx*"], labels=given)
    # Labels need only a profile's data, and the name of its providers' column.
    rows = extract.data.assign(died=np.where(data["died"], extract.event, "no"))
    labels = Labels(
        extract.wording.labels,
        SimpleNamespace(data=rows, settings=roles, has_rows=True),
        extract.wording.defaults,
    )

    def shown(name):
        return [labels.value(name, value) for value in sorted(rows[name].unique())]

    assert list(map(labels.column, ["died", "SEX", "stage"])) == [
        "Death",
        "Sex of patient",
        "Extent",
    ]
    if kind == "xport":
        assert shown("SEX") == ["men", "2"]
        return
    assert shown("SEX") == ["women", "men"]
    assert shown("stage") == ["2", "second", "4"]  # a code comes before a label that looks like it
    assert shown("score") == ["1", "2", "3 or more"]
    assert labels.value("died", "Yes") == "in hospital"
    assert [labels.value("dx*", code) for code in ("410", "411")] == ["Infarct", "chest pain"]
