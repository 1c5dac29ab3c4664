"""Workbooks, Parquet, statistical packages' files, and archives."""

import sys
import zipfile
from datetime import date
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from standardization._app.command.files import layout, read_extract, workbooks

TABLE = pd.DataFrame({"Unit": [12.0, 7.0, 12.0], "y": [1, 0, 0], "x": [1.234, np.nan, 0.0]})


def write_ods(table, path, row_style=""):
    def cell(value):
        if isinstance(value, str):
            kind = f'office:value-type="string"><text:p>{value}</text:p>'
        else:
            kind = ">" if pd.isna(value) else f'office:value-type="float" office:value="{value}">'
        return f"<table:table-cell {kind}</table:table-cell>"

    lines = ["".join(map(cell, row)) for row in [table.columns, *table.to_numpy()]]
    rows = "".join(f"<table:table-row {row_style}>{line}</table:table-row>" for line in lines)
    sheet = f'<table:table table:name="Stays">{rows}</table:table>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:spreadsheet>{sheet}</office:spreadsheet>")


WRITERS = {
    "ods": write_ods,
    "feather": lambda table, path: table.to_feather(path),
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "zsav": lambda table, path: pyreadstat.write_sav(table, str(path), compress=True),
    "por": lambda table, path: pyreadstat.write_por(table, str(path)),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.set_index("Unit").to_parquet(path),
    "dta": lambda table, path: table.to_stata(path),
    "xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
}


def read(path, **options):
    return read_extract(path, outcome="y", provider="unit", covariates=["x"], **options)


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    path = tmp_path / f"extract.{request.param}"
    WRITERS[request.param](TABLE, path)
    return path


@pytest.mark.parametrize("decimal", [None, ","])
def test_stored_numbers_are_kept(saved, decimal):
    data = read(saved, decimal=decimal).data
    assert data["unit"].tolist() == ["12", "7", "12"]
    np.testing.assert_allclose(data[["y", "x"]], TABLE[["y", "x"]], rtol=1e-14)


def test_a_damaged_file_is_refused(saved):
    saved.write_bytes(saved.read_bytes()[:200])
    with pytest.raises(ValueError, match="Cannot read"):
        read(saved)


def test_too_many_rows_are_refused(saved, monkeypatch):
    monkeypatch.setattr(layout, "MOST_ROWS", 2)
    with pytest.raises(ValueError, match="limit of 2"):
        read(saved)


def test_a_missing_library_names_the_extra(saved, monkeypatch):
    for module in "openpyxl.utils", "pyarrow.dataset", "pyreadstat":
        monkeypatch.setitem(sys.modules, module, None)
    if saved.suffix == ".ods":  # which needs none
        assert len(read(saved).data) == 3
        return
    with pytest.raises(ValueError, match=r"pip install 'superlearn-tmle\[files\]'"):
        read(saved)


def test_workbook(tmp_path, monkeypatch):
    path, book = tmp_path / "extract.xlsx", openpyxl.Workbook()
    book.active.append(["Notes"])
    page = book.create_sheet("2024")
    for row in ["Deaths"], ["unit", "y", "x"], [123, True, "1,5"], ["000124", False, 2.25]:
        page.append(row)
    page["A3"].number_format = "000000"
    book.save(path)
    extract = read(path)
    assert extract.data.to_numpy().tolist() == [["000123", 1, 1.5], ["000124", 0, 2.25]]
    assert extract.notes[:2] == ("Read sheet '2024', one of 2", "Skipped 1 row above the header: 1")

    book.copy_worksheet(page)["C4"] = 9
    book.save(path)
    with pytest.raises(ValueError, match="Choose one with --sheet"):
        read(path)
    assert read(path, sheet="2024 copy").data["x"].tolist() == [1.5, 9]

    monkeypatch.setattr(workbooks, "MOST_WORKBOOK_BYTES", path.stat().st_size)
    with pytest.raises(ValueError, match="unzipped workbook"):
        read(path)


def test_stata_value_labels(tmp_path):
    path, table = tmp_path / "extract.dta", TABLE.assign(x=[1, 2, 99])
    labels = {"Unit": {7: "Mercy", 12: "Mercy"}, "x": {1: "0-39", 2: "40-64", 99: "65+"}}
    table.to_stata(path, value_labels=labels)
    data = read(path).data
    assert data["unit"].tolist() == ["Mercy (12)", "Mercy (7)", "Mercy (12)"]
    assert data["x"].tolist() == ["0-39", "40-64", "65+"]

    table.to_stata(path, value_labels={"x": {99: "refused"}})
    with pytest.warns(UserWarning, match="99 is labelled 'refused'.*--na-values x=99"):
        read(path)
    np.testing.assert_array_equal(read(path, na_values=["refused"]).data["x"], [1, 2, np.nan])

    table.to_stata(path, value_labels={"x": {99: "99+"}, "y": {0: "Alive", 1: "Dead"}})
    for event in [], ["1"], ["dead"]:
        extract = read(path, event=event)
        assert extract.data[["y", "x"]].to_numpy().tolist() == [[1, 1], [0, 2], [0, 99]]
        assert extract.event == "Dead"
        assert "x: 99 is labelled '99+', and is read as the number" in extract.notes


def test_parquet_keeps_long_codes_and_categories(tmp_path):
    path = tmp_path / "extract.parquet"
    TABLE.assign(Unit=2**60 + np.arange(3), x=pd.Categorical(["1", "2", None])).to_parquet(path)
    extract = read(path)
    assert extract.data["unit"].tolist() == [str(2**60 + i) for i in range(3)]
    assert "x: categorical, 2 levels, 1 missing" in extract.describe()

    TABLE.assign(Unit=2.0**53).to_parquet(path)
    with pytest.raises(ValueError, match="rounded"):
        read(path)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (pa.array([1, 0, 1], "int8"), np.int8([1, 0, 1])),
        (pa.array([1, 0, 300]), np.int16([1, 0, 300])),
        (pa.array([1, None, 0], "int8"), np.float32([1, np.nan, 0])),
        (pa.array([True, False, True]), np.int8([1, 0, 1])),
        (pa.array([True, None, False]), np.float32([1, np.nan, 0])),
        (pa.array([0.5, None, 2], "float32"), np.float32([0.5, np.nan, 2])),
        (pa.array([Decimal("1.50"), None, Decimal(2)]), np.array([1.5, np.nan, 2])),
    ],
)
def test_parquet_numbers_stay_small_and_never_become_objects(
    tmp_path, monkeypatch, stored, expected
):
    path, as_objects = tmp_path / "extract.parquet", []
    pq.write_table(pa.table({"unit": list("ABA"), "y": [1, 0, 0], "x": stored}), path)
    factorize = pd.Series.factorize
    monkeypatch.setattr(
        pd.Series, "factorize", lambda s, **k: as_objects.append(s.name) or factorize(s, **k)
    )
    np.testing.assert_array_equal(read(path).data["x"].to_numpy(), expected, strict=True)
    assert "unit" in as_objects
    assert "x" not in as_objects


@pytest.mark.parametrize("kind", ["parquet", "xlsx", "sav"])
def test_stored_dates_are_times(tmp_path, kind):
    path, days = tmp_path / f"extract.{kind}", [date(2024, 1, 2), None, date(2024, 3, 4)]
    WRITERS[kind](TABLE.assign(x=days), path)
    assert read(path).data["x"].tolist() == pd.to_datetime(days).tolist()


def test_a_folder_of_parquet_files(tmp_path):
    TABLE.assign(Unit=["007", "007", "012"]).to_parquet(tmp_path, partition_cols=["Unit"])
    assert read(tmp_path).data[["unit", "y"]].to_numpy()[2].tolist() == ["012", 0]


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zip", "tar.gz", "zst"])
def test_compressed_text(tmp_path, ending):
    path = tmp_path / f"extract.csv.{ending}"
    if ending == "zst":
        path.write_bytes(pa.compress(TABLE.to_csv().encode(), "zstd", asbytes=True))
    else:
        TABLE.to_csv(path)
    np.testing.assert_array_equal(read(path.rename(tmp_path / "misnamed")).data["x"], TABLE["x"])


def test_any_format_in_a_zip(saved, tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(saved, f"data/{saved.name}")
        archive.writestr("README.txt", "")
        archive.writestr(f"__MACOSX/._{saved.name}", "")
    assert read(tmp_path / "all.zip").data["y"].tolist() == [1, 0, 0]


def test_an_archive_must_hold_one_table_of_a_size_that_is_read(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("2023.csv", "")
        archive.writestr("2024.csv", "")
    with pytest.raises(ValueError, match=r"several files.*2023.csv.*2024.csv"):
        read(tmp_path / "all.zip")
    pd.concat([TABLE] * 1000).to_csv(tmp_path / "extract.csv.gz")
    monkeypatch.setattr(layout, "MOST_BYTES", 5000)
    with pytest.raises(ValueError, match="unpacked file is over the limit"):
        read(tmp_path / "extract.csv.gz")


def test_what_a_sheet_does_not_show_is_said(tmp_path):
    path, book = tmp_path / "extract.xlsx", openpyxl.Workbook()
    for row in ["unit", "y", "x", "other"], ["A", 1, 5, "=1+1"], ["B", 0, 6], ["B", 1, 7]:
        book.active.append(row)
    book.active.row_dimensions[3].hidden = book.active.row_dimensions[4].hidden = True
    book.save(path)
    with pytest.warns(UserWarning, match="2 rows that are hidden or filtered out"):
        assert len(read(path).data) == 3

    book.active.row_dimensions.clear()
    book.active["C3"] = "=C2+1"
    book.save(path)
    with pytest.warns(UserWarning, match="'x' has formulas with no saved value"):
        read(path)

    write_ods(TABLE, tmp_path / "extract.ods", 'table:visibility="filter"')
    with pytest.warns(UserWarning, match="hidden or filtered out"):
        read(tmp_path / "extract.ods")
