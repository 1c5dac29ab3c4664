"""Delimited text, and the typing of columns that every format shares."""

import os

import numpy as np
import pandas as pd
import pytest

import superlearn
from standardization._app.command.files import layout, read_extract

TEXT = "unit,y,age,town\n007,1,61.5,Zürich\n012,0,70,Bern\n007,0,,Bern\n"
DAYS = pd.date_range("2024-01-05", periods=30, freq="5D")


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
        table["z"] = 5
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
        TEXT.replace("town\n", "town\n,-,years,\n"),
        TEXT.replace("70", "７０").replace("012,0", "012,0E+00"),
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
        "Covariate age: numeric, 61.5 to 70, 2 distinct values, 1 missing",
        "Covariate town: categorical, 2 levels, 0 missing",
        "Skipped 2 rows above the header: 1, 2",
        "Skipped 1 row with no values: 5",
        "Skipped 1 row repeating the header: 6",
        "Skipped 2 rows of totals or remarks below the table: 9, 10",
    ]


def test_a_total_knee_replacement_is_a_patient(read):
    extract = read("kind,unit,y\nTotal,A,1\nPartial,B,0\nTotal,B,0\n", covariates=["kind"])
    assert extract.data["kind"].tolist() == ["Total", "Partial", "Total"]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Clínica Peñalba", "Sjukhus Malmö", "São João", "Hôpital Saint-Éloi"]),
        ("cp1252", ["Århus Sygehus", "Køge"]),
        ("cp1250", ["Szpital Łódź", "Szpital Świętej Anny", "Gdańsk"]),
        ("cp1251", ["Городская больница", "Клиника Пирогова"]),
        ("cp932", ["東京病院", "大阪市立医療センター"]),
        ("cp949", ["서울대학교병원", "부산의료원"]),
        ("mac-roman", ["Clínica Peñalba", "Sjukhus Malmö", "São João"]),
    ],
)
def test_a_code_page_is_found_and_named(read, encoding, names):
    text = "unit,y,age\n" + "".join(f"{name},{i % 2},7\n" for i, name in enumerate(names))
    extract = read(text.encode(encoding), covariates=["age"])
    assert extract.data["unit"].tolist() == names
    assert f"encoding {encoding}." in extract.describe()


def test_a_stray_byte_spoils_no_other_letter(read):
    extract = read(TEXT.replace("Bern", "Genève").encode() + "012,1,5,Zürich".encode("cp1252"))
    assert extract.data["town"].tolist() == ["Zürich", "Genève", "Genève", "Zürich"]


def test_a_code_page_given_for_utf8_is_doubted(read):
    with pytest.warns(UserWarning, match="valid UTF-8, so --encoding cp1252"):
        assert read(TEXT, encoding="cp1252").data["town"][0] == "ZÃ¼rich"
    assert_sample(read(TEXT.encode("cp1252"), encoding="cp1252"))


def test_lists_may_have_commas_and_so_may_names(read):
    assert_sample(read(TEXT, covariates=["age,town"]))
    assert read(TEXT, covariates=["age,", "town"], categorical=["age,town"]).covariates[1] == "town"
    extract = read(TEXT.replace("age", '"Age, Years"'), covariates=["age, years"])
    assert extract.covariates == ("age, years",)
    assert read(TEXT.replace("age", "Age Now"), covariates=["age_now"]).data["age_now"][1] == 70


def test_all_faults_come_at_once(read):
    with pytest.raises(ValueError, match=r"(?s)no column 'agee'.*\n.*no column 'twn'"):
        read(TEXT, covariates=["agee", "twn"])
    with pytest.raises(ValueError, match="'unit'") as refusal:
        read(TEXT + ",,old,Bern\n")
    assert [line.split("'")[1] for line in str(refusal.value).splitlines()] == ["unit", "y", "age"]


def test_rows_swallowed_by_quotes_are_reported(read):
    extract = read(TEXT + '012,1,50,"Bern\n012,1,51,Bern"\n')
    assert "Line breaks inside quotes, read as part of a value: 1" in extract.notes


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("unit,y,age,town\n", {}, "no rows of data"),
        (b"\x1f\x8b\x08", {}, "damaged"),
        ("<html><table>", {}, "a web page"),
        ('[{"unit": 1}]', {}, "JSON"),
        (TEXT.encode("cp1252"), {"encoding": "utf-8"}, "'town'.*row 2.*--encoding"),
        (TEXT, {"outcome": "y,age"}, "Name one column"),
        (TEXT + "012,1,50\n", {}, "Row 5 should have 4 fields but has 3"),
        (TEXT + "012,1,50,5,Bern\n", {}, "Row 5 should have 4 fields but has 5"),
        (TEXT + "012", {}, "Row 5 should have 4 fields but has 1"),
        (TEXT + '012,1,50,"Bern\n012,1,50,Bern\n', {}, "Row 5 .* quotation mark"),
        (TEXT + ",1,50,Bern\n", {}, "'unit' has no value in 1 of 4 rows.*row 5"),
        (TEXT + "Total,1,,\n012,1,50,Bern\n", {}, "Row 5 .* total"),
        (TEXT + "Total,1,50,Bern\nTotal,0,51,Bern\n", {}, "Row 5 .* total"),
        ("town,unit,y,age\nBern,1,1,5\nBern,2,0,6\nTotal,3,1,11\n", {}, "Row 4 .* total"),
        (TEXT.replace("town", "age"), {"covariates": ["age"]}, "2 columns named 'age'"),
        (TEXT, {"covariates": ["agee"]}, "no column 'agee'. Did you mean 'age'"),
        (TEXT, {"covariates": ["Y"]}, "both --outcome and --covariates"),
        (TEXT, {"categorical": ["y"]}, "not a covariate"),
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
        (["70 kg", "81.5 kg", "NA"], {}, [70, 81.5, np.nan]),
        (["1 day", "3 days"], {}, [1, 3]),
        (["$1,200.50", "$3"], {}, [1200.5, 3]),
        (["12,5%", "3%"], {}, [12.5, 3]),
        (["(3)", "4", "0.5-"], {}, [-3, 4, -0.5]),
        ([*map(str, range(80, 90)), "90+"], {}, range(80, 91)),
        (["127", "-128", "128", "40000"], {}, [127, -128, 128, 40000]),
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
        ("x", ["Male.", "Male", "Ｍａｌｅ", "Male"], {}, ["Male"] * 4),
        *(
            ("x", labels, {}, labels)
            for labels in [
                ["18-39", "40-64", "85+", "<18"],
                ["0", "1-2", "3+"],
                [f"{age}-{age + 2} years" for age in range(0, 90, 3)] * 2,
                ["[0-10)", "[10-20)"],
                ["1", "2", "3a", "3a", "4"],
                ["4A", "4B", "5A"],
                ["01", "02", "07"],
                [*map(str, range(400, 430)), "V30.0", "E849"],
                [f"{i} Ward of kind {i}" for i in range(30)] * 2,
            ]
        ),
        ("y", ["Yes", "no", "Y", "N", "yes."], {}, [1, 0, 1, 0, 1]),
        ("y", ["Yes", "No", "N"], {"event": ["no"]}, [0, 1, 1]),
        ("y", ["Ja", "Nein"], {}, [1, 0]),
        ("y", ["Y", "", "Y"], {"event": ["Y"]}, [1, 0, 1]),
        ("y", ["20", "1", "6", "41"], {"event": ["20,41"]}, [1, 0, 0, 1]),
        ("y", ["Died", "Home", "Hospice"], {"event": ["died", "hospice"]}, [1, 0, 1]),
        ("y", [*map(str, range(10)), "10+"], {}, list(range(11))),
        ("y", ["0", "1", "0"], {"trials": "z"}, [0, 1, 0]),
        ("y", ["No", "Yes"], {"exposure": "z"}, [0, 1]),
        ("y", ["TRUE", "false", "True"], {}, [1, 0, 1]),
        ("y", ["Dead", "alive", "dead "], {"event": ["DEAD"]}, [1, 0, 1]),
        ("y", ["1", "2.0", "2"], {"event": ["2"]}, [0, 1, 1]),
        ("y", ["0", "1"], {"event": ["0"]}, [1, 0]),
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


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y", "%d%b%Y"],
)
def test_dates_are_times(read_column, form):
    read = read_column("x", [*DAYS.strftime(form), "NA"]).data["x"]
    assert read.tolist() == [*DAYS, pd.NaT]


def test_the_order_of_day_and_month_can_be_given(read_column):
    for order, month in ("day-first", 2), ("month-first", 1):
        assert read_column("x", ["01/02/2024"] * 2, date_order=order).data["x"][0].month == month


def test_how_the_outcome_was_read_is_said(read_column):
    assert read_column("y", ["Yes", "No"]).notes == ("y: the event is 'Yes'; no event is 'No'",)
    extract = read_column("y", ["Died", "Home", "Transfer"], event=["Died"])
    assert extract.data["y"].tolist() == [1, 0, 0]
    assert extract.notes == ("y: the event is 'Died'; no event is 'Home', 'Transfer'",)
    with pytest.warns(UserWarning, match="'9' counts as no event.*--na-values 'y=9'"):
        read_column("y", ["0", "1", "9"], event=["1"])


@pytest.mark.parametrize(
    ("cells", "options", "event", "censored"),
    [
        (["1", "0", "2"], {}, "1", "0"),
        (["2.0", "1"], {"event": ["2"], "censored": "1"}, "2", "1"),
        (["Yes", "No"], {}, "Yes", "No"),
        (["Dead", "Alive", "Moved"], {"event": ["dead"], "censored": "alive"}, "Dead", "Alive"),
    ],
)
def test_a_status_keeps_its_values_apart(read_column, cells, options, event, censored):
    extract = read_column("y", cells, time="z", **options)
    assert (extract.event, extract.censored) == (event, censored)
    assert extract.data["y"].tolist() == [event, censored, *cells[2:]]


def test_names_that_differ_in_case_are_one_provider(read_column):
    with pytest.warns(UserWarning, match="one label: 'North' = 'NORTH'"):
        assert set(read_column("unit", ["NORTH", "North", "North"]).data["unit"]) == {"North"}


def test_a_missing_outcome_stays_missing(read_column):
    extract = read_column("y", ["yes", "NA", "no"], missing="model")
    np.testing.assert_array_equal(extract.data["y"], [1, np.nan, 0])


@pytest.mark.parametrize(
    ("name", "cells", "options", "message"),
    [
        ("x", ["1", "two", "3"], {}, "1 of 3 rows, first 'two' in row 3.*--categorical"),
        ("x", ["years", "70", "81"], {}, "'years' in row 2.*row of units"),
        ("x", ["1,234", "5"], {}, "--decimal"),
        ("x", ["1.234", "5"], {}, "--decimal"),
        ("x", ["1.5", "2,5"], {}, "'2,5' in row 3"),
        ("x", ["1,5", "2.5", "1.234"], {}, "'2.5' in row 3"),
        ("x", ["45", "61", "6 months"], {}, "'6 months' in row 4"),
        ("x", ["1", "none"], {}, "'none' in row 3"),
        ("x", ["1", "inf"], {}, "'inf' in row 3"),
        ("x", ["1", "1e999"], {}, "infinite"),
        ("x", ["1", "2", "#REF!", "#REF!"], {}, "'#REF!' in row 4.*--na-values"),
        ("x", [f"{i} {unit}" for i in range(20) for unit in ("kg", "lb")], {}, "mixed units"),
        ("x", ["01/02/2024", "03/02/2024"], {}, "day first or month first.*--date-order"),
        ("x", [*DAYS.strftime("%F"), "soon"], {}, "dates but for.*soon.*--na-values"),
        ("x", [*DAYS.strftime("%d/%m/%Y"), "12/31/2024"], {}, "not all are valid"),
        ("x", [f"{i:05}" for i in range(2100, 2130)], {}, "leading zeros.*--categorical"),
        ("x", [f"P{i}" for i in range(30)], {}, "seldom repeats"),
        ("x", ["", "NA"], {}, "no values"),
        ("unit", ["R1a", "R1A"], {}, "spelling of 'R1a'.*'R1A' in row 3"),
        ("unit", ["007", "7"], {}, "spelling of '007'"),
        ("unit", ["1", "NA"], {}, "no value"),
        ("unit", ["1.23E+11", "5"], {}, "rounded"),
        ("y", ["dead", "alive"], {}, "'alive', 'dead'.*--event"),
        ("y", ["yes", "no", "unknown"], {}, "--event.*--na-values"),
        ("y", ["Y", ""], {}, "only 'Y' and empty cells.*add --event Y"),
        ("y", ["1", "9"], {"event": ["1"], "na_values": ["9"]}, "nothing to compare"),
        ("y", ["1", "2"], {"time": "z"}, "--censored"),
        ("y", ["0", "1"], {"time": "z", "event": ["0"]}, "different values"),
        ("y", ["1", "2"], {}, "--event"),
        ("y", ["yes", "no"], {"event": ["dead"]}, "never 'dead'"),
        ("y", ["0", "1", "died"], {}, "'died'.*--event"),
        ("y", ["0", "1", ""], {}, "row 4.*--missing model"),
        ("y", ["0", "0"], {}, "nothing to compare"),
    ],
)
def test_an_ambiguous_column_is_refused(read_column, name, cells, options, message):
    with pytest.raises(ValueError, match=message):
        read_column(name, cells, **options)


def test_a_pipe_is_read():
    reader, writer = os.pipe()
    with open(writer, "wb") as pipe:
        pipe.write(TEXT.encode())
    columns = {"outcome": "y", "provider": "unit", "covariates": ["age", "town"]}
    with open(reader):
        assert_sample(read_extract(f"/dev/fd/{reader}", **columns))


def test_size_limits(read, monkeypatch):
    with pytest.raises(ValueError, match="limit of 20,000,000"):
        read(TEXT + "1\n" * (layout.MOST_ROWS + 100))
    monkeypatch.setattr(layout, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="over the limit"):
        read(TEXT)


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["none", "1", "2", "3"] * 2, "category"),
        (["none", *map(str, range(30))], "number"),
        (["?", "#N/A", "1", "2", "3"], "number"),
        (["1", "2", "3a"] * 2, "category"),
        (["40-64", "65+", "0"], "category"),
    ],
)
def test_the_command_and_python_infer_the_same_type(read_column, cells, kind):
    in_python = superlearn.read_column(pd.Series(cells, dtype=object))
    from_file = superlearn.read_column(read_column("x", cells).data["x"])
    assert (in_python.kind, from_file.kind, in_python.doubt) == (kind, kind, None)
    assert in_python.values.isna().tolist() == from_file.values.isna().tolist()
    assert ("none" in str(in_python.note)) == (cells[0] == "none" and kind == "number")
