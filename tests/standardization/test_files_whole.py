"""What Spark, Stata, Excel and Windows write gives the clean file's table, or a clear refusal."""

import gzip
import lzma
import signal
import subprocess
import sys
import zipfile
from datetime import datetime, timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather

import superlearn
from standardization._app.command.files import archives, layout, read_extract

TABLE = pd.DataFrame({"unit": list("AABB"), "y": [1, 0, 0, 1], "x": [63.4, 68.6, 70.1, 999.9]})


def read(path, **options):
    return read_extract(path, outcome="y", provider="unit", covariates=["x"], **options).data


def assert_clean(data, table=TABLE):
    assert data["unit"].tolist() == table["unit"].tolist()
    np.testing.assert_array_equal(data[["y", "x"]].astype(float), table[["y", "x"]])


def save_parts(folder, parts):
    for name, part in parts.items():
        (folder / name).parent.mkdir(exist_ok=True)
        part.to_parquet(folder / name, index=False)
    return folder


FIRST, SECOND = TABLE[:2], TABLE[2:]
FOLDERS = {
    "true, then 1": {"a.parquet": FIRST.astype({"y": bool}), "b.parquet": SECOND},
    "true, then 1.0": {
        "a.parquet": FIRST.astype({"y": bool}),
        "b.parquet": SECOND.astype({"y": float}),
    },
    "single, then double": {"a.parquet": FIRST.astype({"x": "float32"}), "b.parquet": SECOND},
    "numbers, then text": {"a.parquet": FIRST, "b.parquet": SECOND.astype(str)},
    "categories, then text": {"a.parquet": FIRST.astype({"unit": "category"}), "b.parquet": SECOND},
    "renamed and reordered": {
        "a.parquet": FIRST,
        "b.parquet": SECOND.rename(columns=str.upper).iloc[:, ::-1],
    },
    "a key stored too": {
        "unit=A/a.parquet": FIRST,
        "unit=B/b.parquet": SECOND.drop(columns="unit"),
    },
    "underscore, and no extension": {"_2023/part": FIRST, "later/part": SECOND},
    "an empty part": {"a.parquet": pd.DataFrame({"z": []}), "b.parquet": TABLE},
}


@pytest.mark.parametrize("name", FOLDERS)
def test_a_folder_reads_as_one_file_would(tmp_path, name):
    (tmp_path / "_SUCCESS").touch()
    assert_clean(read(save_parts(tmp_path, FOLDERS[name])))


def test_parts_keep_a_stray_code_and_a_blank_first_column(tmp_path):
    first, second = FIRST.astype({"y": bool}).assign(x=None), SECOND.assign(y=[9, 0])
    (tmp_path / "README.txt").write_text("About these data")
    with pytest.warns(UserWarning, match=r"not read: \['README.txt'\]"):
        data = read(save_parts(tmp_path, {"a.parquet": first, "b.parquet": second}))
    assert_clean(data, TABLE.assign(y=[1, 0, 9, 0], x=[np.nan, np.nan, 70.1, 999.9]))


def test_a_folder_that_cannot_be_trusted_is_refused(tmp_path):
    save_parts(tmp_path, {"a.parquet": FIRST, "b.parquet": SECOND.drop(columns="x")})
    with pytest.raises(ValueError, match=r"b\.parquet' has no column 'x'"):
        read(tmp_path)
    (tmp_path / "b.parquet").write_bytes(b"")
    with pytest.raises(ValueError, match=r"Cannot read 'b\.parquet'"):
        read(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="Export the table as plain Parquet"):
        read(tmp_path)


@pytest.mark.parametrize("kind", ["stata", "single", "decimal"])
def test_numbers_are_compared_as_they_were_written(tmp_path, kind):
    path, single = tmp_path / "data", TABLE.astype({"x": "float32"})
    if kind == "stata":
        single.to_stata(path, version=117)
    else:
        (
            single if kind == "single" else TABLE.assign(x=[Decimal(str(x)) for x in TABLE.x])
        ).to_parquet(path)
    assert len(read(path, where=["x<=68.6"])) == 2
    assert len(read(path, where=["x>63.4"])) == 3
    assert read(path, na_values=["x=999.9"])["x"].isna().tolist() == [False] * 3 + [True]


@pytest.mark.parametrize(
    ("write", "style", "number", "expected"),
    [
        (pyreadstat.write_dta, "%tdDD/NN/CCYY", 23376, datetime(2024, 1, 1)),
        (pyreadstat.write_sav, "TIME8", 26 * 3600, timedelta(hours=26)),
        (pyreadstat.write_sav, "EDATE10", 86_400 * 161_151, datetime(2024, 1, 1)),
        (pyreadstat.write_xport, "TIME8.", 26 * 3600, timedelta(hours=26)),
        (pyreadstat.write_xport, "YYMMDD10.", 23376, datetime(2024, 1, 1)),
    ],
)
def test_a_statistical_package_keeps_its_times(tmp_path, write, style, number, expected):
    write(
        TABLE.assign(x=[number, 0, 1, np.nan]), str(tmp_path / "data"), variable_format={"x": style}
    )
    times = read(tmp_path / "data")["x"]
    assert (times[0], times.isna().sum()) == (expected, 1)


@pytest.mark.parametrize("lost", [1, 80, 160])
def test_a_transport_file_that_is_cut_short_is_refused(tmp_path, lost):
    path = tmp_path / "data.xpt"
    pyreadstat.write_xport(pd.concat([TABLE] * 25), str(path))
    assert len(read(path)) == 100
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


@pytest.mark.filterwarnings("ignore:.*Feather|.*feather")
def test_the_other_forms_of_arrow(tmp_path):
    path, table = tmp_path / "data", pa.Table.from_pandas(TABLE.astype({"unit": object}))
    feather.write_feather(table, path, version=1)
    assert_clean(read(path))
    with pa.ipc.new_stream(path, table.schema) as stream:
        stream.write_table(table)
    assert_clean(read(path))
    TABLE.assign(x=pd.cut(TABLE["x"], [0, 65, 100])).to_feather(path)
    assert read(path)["x"].tolist()[:3] == ["0 to 65", "65 to 100", "65 to 100"]
    far = table.set_column(2, "x", pa.array([datetime(9999, 12, 31)] * 4))
    pq.write_table(far, path, use_deprecated_int96_timestamps=True, store_schema=False)
    assert read(path)["x"].dt.year.tolist() == [9999] * 4
    wide = pl.from_pandas(TABLE).with_columns(id=pl.lit(2**100, pl.Int128))
    assert superlearn.as_frame(wide)["id"][0] == str(2**100)


@pytest.mark.parametrize("is_strict", [False, True])
def test_a_workbook_reads_as_it_is_shown(tmp_path, is_strict):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["unit", "y", "x"])
    for unit, y, hours in [("A_x000D_\n", 1, 26), (None, 0, 2), ("A", 0, 130), ("B", 1, 5)]:
        book.active.append([unit, y, timedelta(hours=hours)])
    book.active.merge_cells("A2:A3")
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            for kind in [b"spreadsheetml", b"officeDocument"] * is_strict:
                part = part.replace(
                    b"schemas.openxmlformats.org/%s/2006" % kind, b"purl.oclc.org/ooxml/" + kind
                )
            archive.writestr(name, part)
    data = read(path)
    assert data["unit"].tolist() == list("AAAB")
    assert (data["x"] / timedelta(hours=1)).tolist() == [26, 2, 130, 5]


def ods_cell(value, shown=None, more=""):
    kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    text = str(value if shown is None else shown).replace("&", "&amp;").replace("<", "&lt;")
    inside = f"office:value-type={kind} {more}><text:p>{text}</text:p>"
    return f"<table:table-cell {inside}</table:table-cell>"


def write_ods(path, rows, end=""):
    body = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("content.xml", f'<table:table table:name="S">{body}{end}</table:table>')
    return path


def test_an_open_document_reads_as_it_is_shown(tmp_path):
    remark = "><office:annotation><text:p>check</text:p></office:annotation"
    rows = [
        list(map(ods_cell, TABLE)),
        [ods_cell(30001, "030001", 'table:number-rows-spanned="2"'), ods_cell(1), ods_cell(5)],
        ["<table:covered-table-cell/>", ods_cell(0), ods_cell("6", more=remark)],
    ]
    far = '<table:table-row table:number-rows-repeated="%d"/><table:table-row>'
    far += (
        f'<table:table-cell table:number-columns-repeated="9000"/>{ods_cell("x")}</table:table-row>'
    )
    data = read(write_ods(tmp_path / "data.ods", rows, far % 100_000))
    assert_clean(data, pd.DataFrame({"unit": "030001", "y": [1, 0], "x": [5, 6]}))
    with pytest.raises(ValueError, match="more rows than the limit"):
        read(write_ods(tmp_path / "data.ods", rows, far % 10**10))
    rows[1][2] = ods_cell(0, "#DIV/0!")
    with pytest.raises(ValueError, match="'#DIV/0!' in row 2"):
        read(write_ods(tmp_path / "data.ods", rows))


@pytest.mark.parametrize(
    "name", ["Hôpital Nord", "Liège", "St Mary’s", "Tromsø", "São João", "Großenhain"]
)
def test_one_accent_is_no_evidence_against_cp1252(tmp_path, name):
    table = TABLE.replace("A", name)
    table.to_csv(tmp_path / "data.csv", index=False, encoding="cp1252")
    assert_clean(read(tmp_path / "data.csv"), table.replace("St Mary’s", "St Mary's"))


def test_limits_apply_while_reading(tmp_path, monkeypatch):
    path = tmp_path / "data"
    TABLE.assign(notes="n" * 200_000).to_csv(path, index=False)
    assert_clean(read(path))
    monkeypatch.setattr(layout, "MOST_LINE_BYTES", 100_000)
    with pytest.raises(ValueError, match="longest line is over the limit"):
        read(path)
    path.write_bytes(gzip.compress(path.read_bytes()))
    monkeypatch.setattr(archives, "ALWAYS_UNPACKED", 1_000)
    with pytest.raises(ValueError, match="limit of 100 times its size"):
        read(path)
    TABLE.assign(x="n" * 1_000).to_parquet(path)
    monkeypatch.setattr(layout, "MOST_COLUMN_BYTES", 2_000)
    with pytest.raises(ValueError, match="column 'x' is over the limit"):
        read(path)
    monkeypatch.setattr(layout, "MOST_CELLS", 11)
    with pytest.raises(ValueError, match="more cells in use than the limit"):
        read(path)


def test_a_member_stays_in_its_folder(tmp_path):
    with (tmp_path / "source").open("w+b") as stream:
        assert archives.copy(stream, tmp_path, "..\\..\\C:data.csv") == tmp_path / "data.csv"


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")
@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGINT])
def test_no_unpacked_data_outlive_the_process(tmp_path, sent):
    TABLE.to_csv(tmp_path / "data.csv.gz", index=False)
    (tmp_path / "scratch").mkdir()
    program = f"""
import os, pathlib, signal, tempfile
from standardization._app.command.files import Request, formats
signal.signal(signal.SIGINT, signal.default_int_handler)
tempfile.tempdir = "scratch"
with formats.open_cells(pathlib.Path("data.csv.gz"), Request(outcome="y", provider="unit")):
    print(len(os.listdir("scratch")), flush=True)
    signal.raise_signal({sent:d})
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, check=False
    )
    assert done.stdout.strip() == b"1"
    assert done.returncode != 0
    assert not list((tmp_path / "scratch").iterdir())


NAMES = st.from_regex(r"[A-Z][a-zéüñø]{4,6}([ ,;'\"&<|-]x[a-z]{2})?", fullmatch=True)
NUMBERS = st.integers(-(10**7), 10**7).map(lambda n: n / 100) | st.just(np.nan)
DIALECTS = st.fixed_dictionaries(
    {
        "sep": st.sampled_from(",;\t|"),
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "lineterminator": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([0, 1]),
        "compression": st.sampled_from([None, "gzip", "zip", "xz"]),
    }
)
WRITERS = [
    lambda t, path: t.to_excel(path, index=False, engine="openpyxl"),
    lambda t, path: t.to_parquet(path),
    lambda t, path: t.to_stata(path, version=118),
    lambda t, path: pyreadstat.write_sav(t, str(path)),
    lambda t, path: pyreadstat.write_xport(t, str(path)),
    lambda t, path: write_ods(
        path, [map(ods_cell, row) for row in [t, *t.astype(object).fillna("").to_numpy()]]
    ),
]


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(st.tuples(NAMES, NUMBERS), min_size=1, max_size=8), DIALECTS | st.sampled_from(WRITERS)
)
def test_any_table_reads_back_the_same(tmp_path_factory, rows, form):
    table = pd.DataFrame([("Other place", 1.5), *rows], columns=["unit", "x"])
    table["y"], path = table.index % 2, tmp_path_factory.mktemp("any") / "data.xlsx"
    if callable(form):
        form(table, path)
    elif form["compression"] == "xz":  # pandas would leave out UTF-16's byte order mark
        table.to_csv(path, index=False, **form | {"compression": None})
        path.write_bytes(lzma.compress(path.read_bytes()))
    else:
        table.to_csv(path, index=False, **form)
    data = read(path)
    assert data["unit"].tolist() == table["unit"].tolist()
    np.testing.assert_allclose(data[["y", "x"]].astype(float), table[["y", "x"]], rtol=1e-14)
