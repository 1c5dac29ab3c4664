"""Excel, Parquet, Stata and SAS files."""

import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from standardization._command.files import formats, layout, read_extract

TABLE = pd.DataFrame({"Unit": [12.0, 7.0, 12.0], "y": [1, 0, 0], "x": [1.234, np.nan, 0.0]})
WRITERS = {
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
    np.testing.assert_array_equal(data[["y", "x"]], TABLE[["y", "x"]])


def test_a_damaged_file_is_refused(saved):
    saved.write_bytes(saved.read_bytes()[:200])
    with pytest.raises(ValueError, match="Cannot read"):
        read(saved)


def test_too_many_rows_are_refused(saved, monkeypatch):
    monkeypatch.setattr(layout, "MOST_ROWS", 2)
    with pytest.raises(ValueError, match="limit of 2"):
        read(saved)


def test_a_missing_library_names_the_extra(saved, monkeypatch):
    for module in "openpyxl", "pyarrow.parquet", "pyreadstat":
        monkeypatch.setitem(sys.modules, module, None)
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
    assert extract.data.to_numpy().tolist() == [[1, "000123", 1.5], [0, "000124", 2.25]]
    assert extract.notes == ("Read sheet '2024', one of 2", "Skipped 1 row above the header: 1")

    book.copy_worksheet(page)["C4"] = 9
    book.save(path)
    with pytest.raises(ValueError, match="Choose one with --sheet"):
        read(path)
    assert read(path, sheet="2024 copy").data["x"].tolist() == [1.5, 9]

    monkeypatch.setattr(formats, "MOST_WORKBOOK_BYTES", path.stat().st_size)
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
    with pytest.raises(ValueError, match="'refused' in row 3"):
        read(path)


def test_parquet_keeps_long_codes_and_categories(tmp_path):
    path = tmp_path / "extract.parquet"
    TABLE.assign(Unit=2**60 + np.arange(3), x=pd.Categorical(["1", "2", None])).to_parquet(path)
    extract = read(path)
    assert extract.data["unit"].tolist() == [str(2**60 + i) for i in range(3)]
    assert "x: categorical, 2 levels, 1 missing" in extract.describe()

    TABLE.assign(Unit=2.0**53).to_parquet(path)
    with pytest.raises(ValueError, match="rounded"):
        read(path)
