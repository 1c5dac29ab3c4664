"""Periods run in the order of time however they are labelled, or the user is asked for it."""

import datetime

import numpy as np
import pandas as pd
import pytest

from standardization import indirect, write_report
from standardization._app.command import main
from standardization._profile.meanings.order import inferred_order

IN_ORDER = [
    ["2024.9", "2024.10"],
    ["2024.2", "2024.10", "2025.3"],
    [2024.09, 2024.1, 2024.11],
    [2023.4, 2024.1, 2024.2],
    [2024.25, 2024.5],
    [2023.75, 2024.0, 2024.25],
    ["12.2023", "1.2024"],
    [12.2019, 1.202],
    ["122023", "012024"],
    [122023, 12024],
    [202312, 202401],
    [42023, 12024],
    ["1223", "0124"],
    ["2312", "2401"],
    ["31122023", "31012024"],
    [20231231, 20240131],
    ["FY99", "FY00"],
    [98, 99, 0, 1],
    ["98/99", "99/00", "00/01"],
    ["9900", "0001"],
    ["Dec-23", "Jan-24", "Feb-24"],
    ["23-Dec", "24-Apr"],
    ["Dec-99", "Jan-00"],
    ["December 2023", "April 2024"],
    ["Q4 23", "Q1 24"],
    ["23Q4", "24Q1"],
    ["4Q2023", "1Q2024"],
    ["4Q23", "1Q24"],
    ["H2 2023", "H1 2024"],
    ["2023-W52", "2024-W01"],
    ["22/23", "23/24"],
    ["12/23", "01/24"],
    ["2009-10", "2010-11", "2011-12", "2012-13"],
    ["Q4 2022/23", "Q1 2023/24"],
    ["2022/23 Q4", "2023/24 Q1"],
    ["Q4 22/23", "Q1 23/24"],
    ["2019-2021", "2020-2022"],
    ["Oct-Dec 2023", "Jan-Mar 2024"],
    ["Apr 2022 to Mar 2023", "Jul 2022 to Jun 2023"],
    ["01/12/2023", "01/01/2024"],
    ["13/12/2023", "13/01/2024"],
    ["Nov", "Dec", "Jan"],
    ["Y1 Q4", "Y2 Q1"],
    ["wave 2", "wave 10"],
    ["Q1", "Q2", "Q3", "Q4"],
    [1, 3, 4],
    ["Mar-23", "Jun-23", "Dec-23", "Mar-24"],
    ["2023", "2024 (provisional)"],
    [-1, 0, 1],
    [0.5, 1.5, 10.0],
    [30, 90],
    [1, 12],
    list(range(1, 101)),
    [2019, 2021, 2024],
    [datetime.date(2023, 12, 1), datetime.date(2024, 1, 1)],
    list(pd.period_range("2023-11", periods=3, freq="M")),
]
IN_DOUBT = [
    ["before", "after"],
    [2024.9, 2024.1],  # September and October, or January and September
    [11, 12, 1, 2],
    ["FY95", "FY05"],
    ["Spring 2024", "Winter 2024"],
    ["Apr 2022/23", "Jan 2022/23"],
    ["01/03/2024", "02/01/2024"],
    ["Jan", "Jun", "Dec"],
    ["Nov FY24", "Dec FY24", "Jan FY24"],
    ["24-Dec", "31-Dec", "07-Jan"],
    ["Q3", "Q4", "Q1"],
    ["Week 51", "Week 52", "Week 1"],
]


@pytest.mark.parametrize("labels", IN_ORDER, ids=lambda labels: str(labels[:3]))
def test_labels_are_put_in_order(labels):
    assert inferred_order(labels[::-1]) == labels
    assert inferred_order(sorted(labels, key=str)) == labels


@pytest.mark.parametrize("labels", IN_DOUBT, ids=str)
def test_labels_that_could_run_either_way_get_no_order(labels):
    assert inferred_order(labels) is None


def worsening(earlier, later):
    """Totals in which hospital A's ratio goes from 1 to 2. The later period's rows come first."""
    rows = {"unit": list("ABCD") * 2, "when": [later] * 4 + [earlier] * 4, "expected": 100.0}
    return pd.DataFrame(rows | {"deaths": [200, 97, 103, 99, 100, 102, 95, 101]})


def profile(data, **options):
    columns = {"outcome": "deaths", "provider": "unit", "expected": "expected", "period": "when"}
    return indirect(data, **columns, **options)


@pytest.mark.parametrize("labels", [("2024.9", "2024.10"), (122023, 12024), ("FY99", "FY00")])
def test_a_change_runs_forwards_and_the_order_is_shown(labels):
    found = profile(worsening(*labels))
    assert tuple(found.periods) == labels
    assert found.changes().estimate["A"] == pytest.approx(2)
    assert f"run from '{labels[0]}' to '{labels[1]}'" in repr(found)


def test_an_order_in_doubt_is_asked_for_and_can_be_declared():
    data = worsening(2024.9, 2024.1)
    with pytest.raises(ValueError, match="cannot be put in order"):
        profile(data).changes()
    declared = profile(data, period_order=["2024.9", 2024.1, "2024.11"])
    assert declared.changes().estimate["A"] == pytest.approx(2)
    with pytest.raises(ValueError, match=r"lacks '2024\.1'"):
        profile(data, period_order=[2024.9])


def test_ordered_categories_are_obeyed_with_a_warning_if_the_labels_disagree():
    data = worsening("2023", "2024")
    data["when"] = pd.Categorical(data.when, ["2024", "2023"], ordered=True)
    with pytest.warns(UserWarning, match="labels suggest another"):
        assert list(profile(data).periods) == ["2024", "2023"]


def periods_in_csv(path, flags=""):
    out = path.with_name("out.csv")
    usual = f"{path} --outcome deaths --provider unit --expected expected --period when --csv {out}"
    assert main([*usual.split(), *flags.split()]) == 0
    return pd.read_csv(out, dtype=str).period[:2].tolist()


@pytest.mark.parametrize(
    ("labels", "flags"),
    [
        (["2024.9", "2024.10"], ""),
        (["122023", "012024"], ""),
        (["02/01/2024", "01/03/2024"], "--date-order day-first"),
        (["01/03/2024", "02/01/2024"], "--date-order month-first"),
        (["before", "after"], "--period-order before,after"),
    ],
)
def test_the_command_orders_periods(labels, flags, tmp_path, capsys):
    worsening(*labels).to_csv(path := tmp_path / "totals.csv", index=False)
    assert periods_in_csv(path, flags) == labels
    assert f"run from '{labels[0]}' to '{labels[1]}'" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["parquet", "dta", "encoded"])
def test_a_file_s_own_order_of_categories_is_kept_unless_it_is_alphabetical(kind, tmp_path):
    pytest.importorskip("pyarrow" if kind == "parquet" else "pyreadstat")
    labels = ["Dec-23", "Apr-24"] if kind == "encoded" else ["pilot", "main"]
    data = worsening(*labels)
    categories = sorted(labels) if kind == "encoded" else labels
    data["when"] = pd.Categorical(data.when, categories, ordered=True)
    path = tmp_path / ("totals.parquet" if kind == "parquet" else "totals.dta")
    data.to_parquet(path) if kind == "parquet" else data.to_stata(path, write_index=False)
    assert periods_in_csv(path) == labels


@pytest.mark.parametrize("labels", [(2023, 2024), ("2024.9", "2024.10"), ("Dec-23", "Apr-24")])
@pytest.mark.parametrize("flags", ["--period when", ""])
def test_the_command_monitors_in_the_order_of_the_periods(labels, flags, tmp_path):
    """Ten deaths and then none reach a maximum of ten deaths' scores less the survivors'."""
    died = np.r_[np.zeros(40), np.ones(10), np.zeros(10)]
    data = pd.DataFrame({"when": np.repeat(labels[::-1], [40, 20]), "died": died, "risk": 0.1})
    pd.concat([data.assign(unit=unit) for unit in "AB"]).to_csv(path := tmp_path / "stays.csv")
    out = tmp_path / "out.csv"
    usual = f"{path} --outcome died --provider unit --expected risk --monitor when --csv {out}"
    assert main([*usual.split(), *flags.split(), "--limit", "3"]) == 0
    table = pd.read_csv(out)
    assert table.cusum_signal.unique().tolist() == [20]
    assert table.cusum_maximum[0] == pytest.approx(10 * np.log(2) - 20 * np.log(1.1))


def test_a_report_is_written_though_the_last_period_is_wholly_suppressed(tmp_path):
    data = worsening(2023, 2024)
    data.loc[data.when == 2024, ["deaths", "expected"]] = 2
    write_report(profile(data), path := tmp_path / "report.html", suppress=10)
    assert "run from &#39;2023&#39; to &#39;2024&#39;" in path.read_text("utf-8")
