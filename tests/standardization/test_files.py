"""Delimited text, and the typing of columns that every format shares."""

import numpy as np
import pandas as pd
import pytest

from standardization._command.files import formats, layout, read_extract

TEXT = "unit,y,age,town\n007,1,61.5,Zürich\n012,0,70,Bern\n007,0,,Bern\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "extract.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        columns = {"outcome": "y", "provider": "unit", "covariates": ["age", "town"]}
        return read_extract(path, **columns | options)

    return read


@pytest.fixture
def read_column(read):
    """Read a small table in which one column has the given cells."""

    def read_column(name, cells, **options):
        table = pd.DataFrame({"unit": "A", "y": np.arange(len(cells)) % 2, "x": 1} | {name: cells})
        return read(table.to_csv(sep=";", index=False), covariates=["x"], **options)

    return read_column


def assert_sample(extract):
    assert extract.data["unit"].tolist() == ["007", "012", "007"]
    assert extract.data["town"].tolist() == ["Zürich", "Bern", "Bern"]
    np.testing.assert_array_equal(extract.data[["y", "age"]], [[1, 61.5], [0, 70], [0, np.nan]])


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", ",\n")),
        *(TEXT.replace(",", separator) for separator in (";", "\t", "|", ", ")),
        TEXT.replace(",", ";").replace(".", ","),
        "sep=:\n" + TEXT.replace(",", ":"),
        TEXT.replace("unit,y,age", " UNIT ,Y,Age\u00a0"),
        TEXT.replace("ü", "u\u0308"),
        TEXT.replace(",,", ",NULL,"),
        TEXT.replace("012", '"012"').rstrip(),
    ],
)
def test_the_same_table_however_it_is_saved(read, content):
    assert_sample(read(content))


def test_every_skipped_row_is_reported(read):
    header, first, *rest = TEXT.splitlines()
    lines = ["Deaths, 2024", "", header, first, ",,,", header, *rest, "Total,1,,", "(3 rows)"]
    extract = read("\n".join(lines))
    assert_sample(extract)
    assert extract.describe().splitlines() == [
        "Read 3 rows and 2 providers (unit)",
        "Outcome y: binary, event = '1' in 1 of the rows, 0 missing",
        "Covariate age: numeric, 1 missing",
        "Covariate town: categorical, 2 levels, 0 missing",
        "Skipped 2 rows above the header: 1, 2",
        "Skipped 1 row with no values: 5",
        "Skipped 1 row repeating the header: 6",
        "Skipped 2 rows of totals or remarks below the table: 9, 10",
    ]


def test_a_total_knee_replacement_is_a_patient(read):
    extract = read("kind,unit,y\nTotal,A,1\nPartial,B,0\nTotal,B,0\n", covariates=["kind"])
    assert extract.data["kind"].tolist() == ["Total", "Partial", "Total"]


def test_a_code_page_matters_only_in_wanted_columns(read):
    assert_sample(read(TEXT.encode("cp1252"), encoding="cp1252"))
    assert list(read(TEXT.encode("cp1252"), covariates=["age"]).data) == ["y", "unit", "age"]


def test_rows_swallowed_by_quotes_are_reported(read):
    extract = read(TEXT + '012,1,50,"Bern\n012,1,51,Bern"\n')
    assert "Line breaks inside quotes, read as part of a value: 1" in extract.notes


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("unit,y,age,town\n", {}, "no rows of data"),
        (b"\x1f\x8b\x08", {}, "compressed"),
        (TEXT.encode("cp1252"), {}, "'town'.*row 2.*--encoding"),
        (TEXT + "012,1,50\n", {}, "Row 5 should have 4 fields but has 3"),
        (TEXT + "012,1,50,5,Bern\n", {}, "Row 5 should have 4 fields but has 5"),
        (TEXT + "012", {}, "Row 5 should have 4 fields but has 1"),
        (TEXT + '012,1,50,"Bern\n012,1,50,Bern\n', {}, "Row 5 .* quotation mark"),
        (TEXT + ",1,50,Bern\n", {}, "'unit' has no value in 1 of 4 rows.*row 5"),
        (TEXT + "Total,1,,\n012,1,50,Bern\n", {}, "Row 5 .* total"),
        (TEXT + "Total,1,50,Bern\nTotal,0,51,Bern\n", {}, "Row 5 .* total"),
        ("town,unit,y,age\nBern,1,1,5\nBern,2,0,6\nTotal,3,1,11\n", {}, "Row 4 .* total"),
        (TEXT.replace("town", "age"), {}, "2 columns named 'age'"),
        (TEXT, {"covariates": ["agee"]}, "no column 'agee'. Did you mean 'age'"),
        (TEXT, {"covariates": ["Y"]}, "both --outcome and --covariates"),
        (TEXT, {"categorical": ["sex"]}, "not a covariate"),
        (TEXT, {"encoding": "western"}, "--encoding 'western'"),
        (TEXT, {"sheet": "Data"}, "not an Excel workbook"),
        (TEXT, {"weights": "age"}, "missing or negative weight.*row 4"),
    ],
)
def test_a_faulty_file_is_refused_in_one_line(read, content, options, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read(content, **options)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234.5", "2,000", "−3", "1e3"], {}, [1234.5, 2000, -3, 1000]),
        (["1.234", "1.234,5", "1\u202f000,5"], {}, [1234, 1234.5, 1000.5]),
        (["1'234.5", "1,23,456"], {}, [1234.5, 123456]),
        (["1,234", "5"], {"decimal": ","}, [1.234, 5]),
        (["1,234", "5"], {"decimal": "."}, [1234, 5]),
        (["1", "n/a", "-", ".", "#N/A", ".a"], {}, [1, *[np.nan] * 5]),
    ],
)
def test_numbers(read_column, cells, options, expected):
    np.testing.assert_array_equal(read_column("x", cells, **options).data["x"], expected)


@pytest.mark.parametrize(
    ("name", "cells", "options", "expected"),
    [
        ("unit", ["12.0", "12", "007"], {}, ["12", "12", "007"]),
        ("unit", ["1.0", "1.1", "1.10"], {}, ["1.0", "1.1", "1.10"]),
        ("unit", ["NA", "St  Mary ", "St Mary"], {}, ["NA", "St Mary", "St Mary"]),
        ("unit", ["Guy’s – East", "Guy's - East"], {}, ["Guy's - East"] * 2),
        ("x", ["male ", "Male", "Male", "None"], {}, ["Male", "Male", "Male", "None"]),
        ("x", ["01", "2", "3E"], {"categorical": ["X"]}, ["01", "2", "3E"]),
        ("y", ["TRUE", "false", "True"], {}, [1, 0, 1]),
        ("y", ["Dead", "alive", "dead "], {"event": "DEAD"}, [1, 0, 1]),
        ("y", ["1", "2.0", "2"], {"event": "2"}, [0, 1, 1]),
        ("y", ["0", "1"], {"event": "0"}, [1, 0]),
        ("y", ["0.1", "0.4", "0.9"], {}, [0.1, 0.4, 0.9]),
    ],
)
def test_labels_and_outcomes(read_column, name, cells, options, expected):
    assert read_column(name, cells, **options).data[name].tolist() == expected


def test_interpreted_spellings_are_reported(read_column):
    assert read_column("x", ["m", "M", "M", "NA"]).notes == (
        "x: read as missing: 'NA'",
        "x: read as one label: 'M' = 'm'",
    )


def test_a_missing_outcome_stays_missing(read_column):
    extract = read_column("y", ["yes", "NA", "no"], event="yes", allow_missing_outcome=True)
    np.testing.assert_array_equal(extract.data["y"], [1, np.nan, 0])


@pytest.mark.parametrize(
    ("name", "cells", "options", "message"),
    [
        ("x", ["1", "two", "3"], {}, "1 of 3 rows, first 'two' in row 3.*--categorical"),
        ("x", ["years", "70", "81"], {}, "'years' in row 2.*row of units"),
        ("x", ["1,234", "5"], {}, "--decimal"),
        ("x", ["1.234", "5"], {}, "--decimal"),
        ("x", ["1.5", "2,5"], {}, "'2,5' in row 3"),
        ("x", ["1", "none"], {}, "'none' in row 3"),
        ("x", ["1", "inf"], {}, "'inf' in row 3"),
        ("x", ["1", "1e999"], {}, "infinite"),
        ("x", ["70 kg", "81 kg"], {}, "units"),
        ("x", ["2024-01-31", "2024-02-01"], {}, "dates"),
        ("x", ["02139", "10001"], {}, "leading zeros.*--categorical"),
        ("x", [f"P{i}" for i in range(30)], {}, "seldom repeats"),
        ("x", ["", "NA"], {}, "no values"),
        ("unit", ["North", "north"], {}, "spelling of 'North'.*'north' in row 3"),
        ("unit", ["007", "7"], {}, "spelling of '007'"),
        ("unit", ["1", "NA"], {}, "no value"),
        ("unit", ["1.23E+11", "5"], {}, "rounded"),
        ("y", ["yes", "no"], {}, "'no', 'yes'.*--event"),
        ("y", ["1", "2"], {}, "--event"),
        ("y", ["yes", "no"], {"event": "dead"}, "never 'dead'"),
        ("y", ["0", "1", "9"], {"event": "1"}, "two values"),
        ("y", ["0", "1", "died"], {}, "'died' in row 4"),
        ("y", ["0", "1", ""], {}, "row 4.*--missing model"),
        ("y", ["0", "0"], {}, "nothing to compare"),
    ],
)
def test_an_ambiguous_column_is_refused(read_column, name, cells, options, message):
    with pytest.raises(ValueError, match=message):
        read_column(name, cells, **options)


def test_size_limits(read, monkeypatch):
    with pytest.raises(ValueError, match="limit of 2,000,000"):
        read(TEXT + "1\n" * (layout.MOST_ROWS + 100))
    monkeypatch.setattr(formats, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="over the limit"):
        read(TEXT)
