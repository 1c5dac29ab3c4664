"""A column's type is settled once, whatever library or text it arrives in."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from superlearn import as_frame, read_column

DATES = pd.Series(pd.to_datetime(["2024-01-31", None, "1999-07-04", "2024-02-01"]), [7, 7, 1, 0])
LAYOUTS = ["%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%dT%H:%M:%SZ", "%b %d, %Y", "%d %B %Y", "%d%b%Y"]
LAYOUTS += ["%d-%b-%y", "%d/%m/%Y", "%m/%d/%Y %I:%M %p", "%d.%m.%Y", "%m/%d/%y", "%d%b%Y:%H:%M:%S"]
SAME_DATES = {layout: DATES.dt.strftime(layout) for layout in LAYOUTS} | {
    "date objects": DATES.dt.date,
    "periods": DATES.dt.to_period("D"),
    "period objects": DATES.dt.to_period("D").astype(object),
    "arrow dates": DATES.astype(pd.ArrowDtype(pa.date32())),
    "arrow stamps": DATES.dt.tz_localize("UTC").astype(pd.ArrowDtype(pa.timestamp("ms", "UTC"))),
    "arrow text": DATES.dt.strftime("%Y-%m-%d").astype(pd.ArrowDtype(pa.string())),
    "arrow durations": (DATES - pd.Timestamp(0)).astype(pd.ArrowDtype(pa.duration("s"))),
    "offsets": pd.Series(
        ["2024-01-31T01:00+01:00", "NaT", "1999-07-03 20:00:00-04:00", "2024-02-01"], DATES.index
    ),
}


@pytest.mark.parametrize("form", SAME_DATES)
def test_dates_in_any_form_are_the_same_times(form):
    reading = read_column(SAME_DATES[form])
    assert reading.kind == "time"
    assert reading.values.index.equals(DATES.index)
    np.testing.assert_array_equal(reading.numbers(), [1706659200, np.nan, 931046400, 1706745600])


@pytest.mark.parametrize(
    ("values", "numbers"),
    [
        ([Decimal("1.5"), None], [1.5, np.nan]),
        (pd.array([Decimal("1.5"), None], pd.ArrowDtype(pa.decimal128(3, 1))), [1.5, np.nan]),
        (["0.5", " -2", "1e3", "1,200.5", "nan", 4], [0.5, -2, 1000, 1200.5, np.nan, 4]),
        (["<1", *"234567", ">89", "90+"], [0, 2, 3, 4, 5, 6, 7, 90, 90]),
        (["120.50", "130.25"], [120.5, 130.25]),
        (["08:30", "23:00:01"], [30_600, 82_801]),
        (["1970-01", "Feb 1970"], [0, 31 * 86_400]),
        ([None, None], [np.nan, np.nan]),
    ],
)
def test_numbers_in_any_form(values, numbers):
    reading = read_column(pd.Series(values))
    assert reading.kind != "category"
    np.testing.assert_array_equal(reading.numbers(), numbers)


@pytest.mark.parametrize(
    "values",
    [
        ["00123", "12345"],
        ["250.00", "401.9"],
        ["428.0", "486"],
        ["I21.4", "410.1"],
        ["1-4", "10-12", "85+"],
        ["0", "1", "2+"],
        ["2010-11", "2011-12"],
        ["May", "June", "NA"],
        ["NA", "none"],
        pd.Categorical(["1", "2"]),
    ],
)
def test_codes_and_bands_stay_categories(values):
    reading = read_column(pd.Series(values))
    assert (reading.kind, reading.note, reading.doubt) == ("category", None, None)
    assert list(reading.values) == list(values)


def test_day_and_month_are_never_guessed():
    column = pd.Series(["01/02/2024", "01/03/2024"])
    assert (read_column(column).kind, read_column(column).is_ambiguous) == ("category", True)
    assert list(read_column(column, day_first=True).values.dt.month) == [2, 3]
    assert list(read_column(column, day_first=False).values.dt.day) == [2, 3]


def test_a_word_among_numbers_is_named():
    assert "['unknown']" in read_column(pd.Series([*map(str, range(30)), "unknown"])).doubt


def test_identifiers_are_told_from_measurements():
    generator = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "row": generator.permutation(500),
            "stay": [f"S{i}" for i in range(500)],
            "patient_id": generator.integers(10**8, size=900)[generator.integers(900, size=500)],
            "cost": generator.integers(10**7, size=500),
            "age": generator.integers(100, size=500),
            "weight": generator.normal(0, 1000, size=500),
            "code": [f"C{i % 100}" for i in range(500)],
        }
    )
    assert [name for name in table if read_column(table[name]).is_identifier] == list(table)[:3]


@pytest.mark.parametrize("arms", [["treated", "control"], ["control", "treated"]])
def test_the_order_of_foreign_categories_ignores_the_order_of_rows(arms):
    arrow = pa.table({"arm": pa.array(arms).dictionary_encode()})
    polars = pl.DataFrame({"arm": arms}, {"arm": pl.Categorical})
    for table in arrow, polars, arrow.to_pandas(types_mapper=pd.ArrowDtype):
        assert list(as_frame(table)["arm"].cat.categories) == ["control", "treated"]
        assert list(as_frame(table)["arm"]) == arms
    stated = pl.DataFrame({"arm": arms}, {"arm": pl.Enum(arms)})
    assert list(as_frame(stated)["arm"].cat.categories) == arms
