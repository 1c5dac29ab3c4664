"""A time means what its own program shows, whatever the format of the file."""

import zipfile
from datetime import timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

from standardization._app.command.files import read_extract


def read(path, **options):
    return read_extract(path, outcome="y", provider="unit", covariates=["x"], **options)


def table(x):
    return pd.DataFrame({"unit": "A", "y": np.arange(len(x)) % 2, "x": x})


def formatted(folder, display, numbers):
    write = pyreadstat.write_dta if display.startswith("%") else pyreadstat.write_xport
    write(table(numbers), str(folder / "data"), variable_format={"x": display})
    return folder / "data"


APRIL = (pd.Timestamp("2024-04-01") - pd.Timestamp("1960-01-01")).days
SAS_DATES = (
    "YYQ6. YYQC6. YYQR8. MMYY7. MMYYS7. YEAR4. YYMON7. MONYY7. NLDATEYQ16. E8601DA10. DATE9."
)


@pytest.mark.parametrize(
    ("display", "number", "expected"),
    [
        *((display, APRIL, "2024-04-01") for display in SAS_DATES.split()),
        ("DTYYQC6.", 86_400 * APRIL, "2024-04-01"),
        ("DATETIME22.3", 86_400 * APRIL + 60, "2024-04-01 00:01"),
        ("%tm", 64 * 12 + 3, "2024-04-01"),
        ("%-tmCCYY-NN", -1, "1959-12-01"),
        ("%tq", 64 * 4 + 1, "2024-04-01"),
        ("%th", 64 * 2 + 1, "2024-07-01"),
        ("%tw", 64 * 52 + 51, "2024-12-23"),
        ("%tw", -52, "1959-01-01"),
        ("%d", APRIL, "2024-04-01"),
    ],
)
def test_a_format_of_dates_gives_dates(tmp_path, display, number, expected):
    times = read(formatted(tmp_path, display, [number, np.nan])).data["x"]
    assert times.tolist() == [pd.Timestamp(expected), pd.NaT]


@pytest.mark.parametrize(
    "display",
    ["DTHF.", "DTYPE.", "TIMEGRP.", "TODAYF.", "DATEGRP8.", "YEARS.", "%tg", "%ty", "%9.0g"],
)
def test_any_other_format_leaves_numbers_alone(tmp_path, display):
    assert read(formatted(tmp_path, display, [1.0, 2.0])).data["x"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("display", "numbers", "where"),
    [
        ("%ty", [2023, 2024, 2024], "x=2024"),
        ("%ty", [2023, 2024, 2024], "x>2023"),
        ("%tq", [256, 257, 257], "x=2024q2"),
        ("%tm", [770, 771, 772], "x=2024-04,2024-05"),
        ("YEAR4.", [APRIL - 365, APRIL, APRIL + 1], "x!=2023"),
    ],
)
def test_a_period_is_chosen_by_its_name(tmp_path, display, numbers, where):
    assert read(formatted(tmp_path, display, numbers), where=[where]).data["y"].tolist() == [1, 0]


@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Sydney"])
@pytest.mark.parametrize("kind", ["csv", "parquet", "parquet of text", "categories"])
@pytest.mark.parametrize(
    ("where", "hours"),
    [
        ("x<=2024-06-30", range(48)),
        ("x>2024-06-30", range(48, 96)),
        ("x>=2024-06-30 12:00", range(36, 96)),
        ("x=2024-06-30", range(24, 48)),
        ("x!=2024-07", range(48)),
        ("x<{noon}", range(36)),
    ],
)
def test_a_date_is_the_local_date_that_the_file_shows(tmp_path, zone, kind, where, hours):
    times = pd.date_range("2024-06-29", periods=96, freq="h", tz=zone)
    rows = table(times if kind == "parquet" else times.astype(str)).assign(y=range(96))
    if kind == "categories":
        coded = pa.table(rows).set_column(2, "x", pa.array(times).dictionary_encode())
        with pa.ipc.new_file(tmp_path / "data", coded.schema) as file:
            file.write_table(coded)
    else:
        (rows.to_csv if kind == "csv" else rows.to_parquet)(tmp_path / "data", index=False)
    where = where.format(noon=times[36].tz_convert("Asia/Tokyo").isoformat())
    data = read(tmp_path / "data", where=[where]).data
    assert data["y"].tolist() == list(hours)
    # The covariate keeps the true order of events, even where clocks go back.
    assert pd.to_datetime(data["x"].tolist(), utc=True).tolist() == times[list(hours)].tolist()


def test_a_label_that_looks_like_a_month_is_still_a_label(tmp_path):
    table(["2010-11", "2011-12", "2011-12", "2012-13"]).to_csv(tmp_path / "data", index=False)
    assert read(tmp_path / "data", where=["x=2011-12"]).data["y"].tolist() == [1, 0]


HOURS = [-1.5, -0.25, 130, 2]


def test_a_workbook_keeps_negative_durations(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["unit", "y", "x"])
    for row, hours in enumerate(HOURS):
        book.active.append(["A", row % 2, timedelta(hours=hours)])
    book.save(tmp_path / "data.xlsx")
    assert (read(tmp_path / "data.xlsx").data["x"] / timedelta(hours=1)).tolist() == HOURS


@pytest.mark.parametrize(
    "prefixes", ["office table text", "ns0 ns1 ns2", "table text office", "o t "]
)
def test_an_open_document_may_use_any_prefixes(tmp_path, prefixes):
    office, grid, text = prefixes.split(" ")
    paragraph = f"{text}:p".lstrip(":")

    def cell(value):
        if str(value).startswith(("P", "-P")):
            typed = f'{office}:value-type="time" {office}:time-value="{value}"'
            return f"<{grid}:table-cell {typed}/>"
        return f"<{grid}:table-cell><{paragraph}>{value}</{paragraph}></{grid}:table-cell>"

    rows = table(["-PT01H30M00S", "-PT15M", "PT130H00M00S", "P0DT2H"])
    body = "".join(
        f"<{grid}:table-row>{''.join(map(cell, row))}</{grid}:table-row>"
        for row in [rows.columns, *rows.to_numpy()]
    )
    declared = " ".join(
        f'{f"xmlns:{prefix}".rstrip(":")}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for prefix, name in [(office, "office"), (grid, "table"), (text, "text")]
    )
    with zipfile.ZipFile(tmp_path / "data.ods", "w") as archive:
        sheet = f'<{grid}:table {grid}:name="S">{body}</{grid}:table>'
        archive.writestr("content.xml", f"<{office}:body {declared}>{sheet}</{office}:body>")
    assert (read(tmp_path / "data.ods").data["x"] / timedelta(hours=1)).tolist() == HOURS
