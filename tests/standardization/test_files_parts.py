"""A folder gives the rows that count, once each, and in the types that one file would have."""

import gzip
import json
import os
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from standardization._app.command.files import Request, formats, read_extract

ROLES = {"outcome": "y", "provider": "unit", "covariates": ["x"]}


def table(x):
    return pa.table({"unit": ["A"] * len(x), "y": [i % 2 for i in range(len(x))], "x": x})


def save(path, x=(1, 2), **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".feather":
        feather.write_feather(table(x), path)
    else:
        pq.write_table(table(x), path, **options)


def load(path):
    with formats.open_cells(path, Request(**ROLES)) as cells:
        return cells.load(cells.positions["x"])


def load_parts(folder, *parts, ending="parquet"):
    for number, part in enumerate(parts):
        save(folder / f"{number}.{ending}", part)
    return load(folder)


@pytest.mark.parametrize(
    ("log", "partition"),
    [
        ("_delta_log/0.json", "year=2024"),
        ("_delta_log/0.json", "year=2024/month=1"),
        (".hoodie/hoodie.properties", "2024/01"),
        ("metadata/v1.metadata.json", "data"),
        ("metadata/v1.metadata.json", "data/year=2024"),
        ("_temporary/0", "year=2024"),
    ],
)
def test_one_partition_of_a_table_with_a_log_is_refused(tmp_path, log, partition):
    save(tmp_path / "table" / partition / "a.parquet")
    (tmp_path / "table" / log).parent.mkdir()
    (tmp_path / "table" / log).touch()
    os.symlink(tmp_path / "table" / partition, tmp_path / "link")
    for path in tmp_path / "table" / partition, tmp_path / "link":
        with pytest.raises(ValueError, match="may be superseded"):
            load(path)


def test_one_file_of_such_a_table_gets_a_warning_and_its_neighbours_none(tmp_path):
    save(tmp_path / "table/a.parquet")
    save(tmp_path / "export/a.parquet")
    (tmp_path / "table/_delta_log").mkdir()
    (tmp_path / "_temporary").mkdir()
    assert len(load(tmp_path / "export")) == 2
    with pytest.warns(UserWarning, match="only one of a table's"):
        assert len(load(tmp_path / "table/a.parquet")) == 2


def job(folder, number, x, removed=(), is_committed=True):
    name = f"part-00000-tid-{number}-abc-c000.snappy.parquet"
    save(folder / name, x)
    (folder / f"_started_{number}").touch()
    if is_committed:
        record = {"added": [name], "removed": list(removed)}
        (folder / f"_committed_{number}").write_text(json.dumps(record))
    return name


def test_only_what_databricks_committed_is_read(tmp_path):
    folder = tmp_path / "year=2024"
    first = job(folder, 71, [1, 2])
    second = job(folder, 5, [3, 4])
    assert sorted(load(tmp_path)) == [1, 2, 3, 4]

    job(folder, 9, [5, 6], removed=[first])
    job(folder, 8, [7, 8], is_committed=False)
    save(folder / second.replace("abc", "retried"), [3, 4])
    with pytest.warns(UserWarning, match="replaced, or never committed"):
        assert sorted(load(tmp_path)) == [3, 4, 5, 6]

    save(folder / "whose.parquet")
    with pytest.raises(ValueError, match=r"'whose\.parquet' may be its work"):
        load(tmp_path)
    (folder / "_committed_8").touch()
    with pytest.raises(ValueError, match="should say which files are superseded"):
        load(tmp_path)


def test_a_committed_part_that_is_absent_is_named(tmp_path):
    job(tmp_path, 1, [1, 2])
    (tmp_path / job(tmp_path, 2, [3, 4])).unlink()
    with pytest.warns(UserWarning, match="tid-2-.*not there"):
        assert load(tmp_path).tolist() == [1, 2]


def test_a_link_adds_no_row_twice_and_hides_none(tmp_path):
    save(tmp_path / "table/a.parquet")
    save(tmp_path / "far/b.parquet")
    os.symlink("a.parquet", tmp_path / "table/latest.parquet")
    os.symlink("../far", tmp_path / "table/more")
    with pytest.warns(UserWarning, match=r"not read: \['latest.parquet', 'more'\]"):
        assert len(load(tmp_path / "table")) == 2


DAYS = [datetime(2024, 1, 1), datetime(2024, 7, 1)]
HOURS = [timedelta(hours=1), timedelta(hours=30)]
CLOCKS = [time(1), time(2, 30)]
SAME_VALUES = {
    "nanoseconds": (DAYS, pa.array(DAYS, pa.timestamp("ns"))),
    "dates": (DAYS, [day.date() for day in DAYS]),
    "dates as text": (DAYS, ["2024-01-01", "2024-07-01"]),
    "in a zone": tuple(pa.array(DAYS, pa.timestamp(u, "Europe/Oslo")) for u in ("ms", "ns")),
    "durations": tuple(pa.array(HOURS, pa.duration(unit)) for unit in ("s", "ns")),
    "clocks": (pa.array(CLOCKS, pa.time32("ms")), pa.array(CLOCKS, pa.time64("us"))),
    "precisions": ([1.234, 63.4], pa.array([1.234, 63.4], "float32")),
    "decimals": ([1.234, 63.4], [Decimal("1.2340"), Decimal("63.4000")]),
    "long codes": ([2**60, 2**60 + 1], [Decimal(2**60), Decimal(2**60 + 1)]),
}


@pytest.mark.parametrize("name", SAME_VALUES)
def test_parts_of_different_types_give_what_one_file_does(tmp_path, name):
    one, other = SAME_VALUES[name]
    expected = load_parts(tmp_path / "alike", one, one)
    found = load_parts(tmp_path / "unlike", other, one)
    assert found.tolist() == expected.tolist()
    assert found.dtype.kind == expected.dtype.kind


def test_the_year_9999_goes_with_nanoseconds(tmp_path):
    times = load_parts(tmp_path, pa.array([1], pa.timestamp("ns")), [date(9999, 12, 31)])
    assert times.dt.year.tolist() == [1970, 9999]


def test_different_zones_become_one_with_a_warning(tmp_path):
    oslo = pd.Series(DAYS).dt.tz_localize("Europe/Oslo")
    with pytest.warns(UserWarning, match="all shown in Europe/Oslo"):
        times = load_parts(tmp_path, oslo.dt.tz_convert("UTC"), oslo, DAYS)
    assert times.dt.tz_localize(None).tolist() == DAYS * 3


@pytest.mark.parametrize("ending", ["parquet", "feather"])
def test_categories_stay_categories_however_they_are_stored(tmp_path, ending):
    codes = [str(code) for code in range(100, 240)]
    parts = pd.Categorical(codes[:100]), pd.Categorical(codes), codes[:2], [None, None]
    found = load_parts(tmp_path, *parts, ending=ending)
    assert found.dropna().tolist() == codes[:100] + codes + codes[:2]
    assert "x: categorical, 140 levels, 2 missing" in read_extract(tmp_path, **ROLES).describe()


def ordered(*levels):
    return pd.Categorical(sorted(levels), levels, ordered=True)


@pytest.mark.parametrize("ending", ["parquet", "feather"])
@pytest.mark.parametrize(
    ("parts", "order"),
    [
        ([ordered("pre", "mid", "post")], ["pre", "mid", "post"]),
        ([ordered("mid", "post"), ordered("pre", "mid")], ["pre", "mid", "post"]),
        ([ordered("pre", "post"), ordered("pre", "mid", "post")], ["pre", "mid", "post"]),
        ([["mid", None], ordered("pre", "mid", "post")], ["pre", "mid", "post"]),
        ([ordered("pre", "mid"), ordered("mid", "pre")], None),
        ([ordered("pre", "mid"), ordered("pre", "post")], None),
        ([ordered("pre", "mid"), ["post"]], None),
        ([pd.Categorical(["pre", "mid"])], None),
    ],
)
def test_an_order_is_kept_only_if_the_parts_settle_it(tmp_path, parts, order, ending):
    found = load_parts(tmp_path, *parts, ending=ending)
    assert found.dropna().tolist() == [value for part in parts for value in part if value]
    assert (found.cat.categories.tolist() if found.cat.ordered else None) == order


def test_an_order_is_read_from_row_groups_and_never_from_the_rows(tmp_path):
    path = tmp_path / "data.parquet"
    save(path, ordered("pre", "mid", "post"), row_group_size=1)
    assert load(path).dtype == ordered("pre", "mid", "post").dtype
    save(path, ordered("pre", "mid", "post"), use_dictionary=False)
    assert not load(path).cat.ordered


@pytest.mark.parametrize("write", ["write_ipc", "write_ipc_stream", "write_parquet"])
@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (pl.List(pl.String), [["I21", "J18"], ["E11"]]),
        (pl.List(pl.Categorical), [["I21", "J18"], ["E11"]]),
        (pl.Array(pl.String, 1), [["I21"], ["E11"]]),
        (pl.Enum(["pre", "mid", "post"]), ["post", "pre"]),
    ],
)
def test_what_polars_writes(tmp_path, write, kind, values):
    frame = pl.DataFrame({"unit": ["A", "B"], "y": [0, 1], "x": pl.Series(values, dtype=kind)})
    getattr(frame, write)(tmp_path / "data")
    found = load(tmp_path / "data")
    if isinstance(kind, pl.Enum):
        assert found.dtype == ordered("pre", "mid", "post").dtype
        assert found.tolist() == values
    else:
        assert list(map(list, found)) == values


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux lists mapped files")
@pytest.mark.filterwarnings("ignore:.*Feather|.*feather")
@pytest.mark.parametrize("version", ["stream", 1, 2])
def test_an_unpacked_file_is_closed_before_it_is_deleted(tmp_path, version):
    plain = tmp_path / "plain"
    if version == "stream":
        with pa.ipc.new_stream(plain, table([1, 2]).schema) as stream:
            stream.write_table(table([1, 2]))
    else:
        feather.write_feather(table([1, 2]), plain, version=version)
    (tmp_path / "packed_rows.gz").write_bytes(gzip.compress(plain.read_bytes()))
    with formats.open_cells(tmp_path / "packed_rows.gz", Request(**ROLES)) as cells:
        assert cells.load(cells.positions["x"]).tolist() == [1, 2]
    assert "packed_rows" not in Path("/proc/self/maps").read_text()
    assert not [f for f in Path("/proc/self/fd").iterdir() if "packed_rows" in os.path.realpath(f)]


@pytest.mark.parametrize("is_declared", [True, False], ids=["known to Arrow", "unknown"])
def test_the_periods_of_pandas_are_dates(tmp_path, is_declared):
    quarters = pd.PeriodIndex(["2023Q4", None, "2024Q1"], freq="Q")
    pd.DataFrame({"unit": "A", "y": 0, "x": quarters}).to_parquet(tmp_path / "data")
    kind = pq.read_schema(tmp_path / "data").field("x").type
    if not is_declared:  # as in a process that has only read files
        pa.unregister_extension_type("pandas.period")
    try:
        assert load(tmp_path / "data").tolist() == [datetime(2023, 10, 1), pd.NaT, DAYS[0]]
    finally:
        if not is_declared:
            pa.register_extension_type(kind)
