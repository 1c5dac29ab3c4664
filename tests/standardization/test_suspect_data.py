"""Warnings about data that are accepted, but may not mean what they seem to."""

import numpy as np
import pandas as pd
import pytest

from standardization._profile.checks import warn_of_suspect_data

AGES = list(range(18, 91)) * 3


def check(name, values):
    data = pd.DataFrame({name: values})
    covariates = [] if name in ("y", "unit") else [name]
    warn_of_suspect_data(data, outcome="y", provider="unit", covariates=covariates)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("y", [0, 1, 9, 0], "0 or 1 but for 9.*--na-values y=9"),
        ("y", [0, 1, -1, 99, np.nan], "but for -1 and 99"),
        ("y", [1, 2, 9], "has 9, apart"),
        ("y", [*range(30), 999], "has 999, apart"),
        ("age", [*AGES, 999], "has 999, apart.*--na-values age=999"),
        ("age", [*AGES, 998, 999], "has 998 and 999"),
        ("age", [*AGES, *[99] * 20], "has 99,"),
        ("age", pd.array([*AGES, -1, None], dtype="Int8"), "has -1,"),
        ("bmi", np.array([18.5, 22.1, 31.7, 99.9], np.float32), "has 99.9,"),
        ("smokes", [0, 1, -9], "has -9,"),
        ("grade", [1, 2, 3, 4, 9], "has 9,"),
        ("born", pd.to_datetime(["1900-01-01", "1961-05-02"]), "dates in 1900"),
        ("icd9", [584.9, 486, 410.71], "looks like codes.*--categorical"),
        ("PrimaryDiagnosis", [1, 2, 3], "looks like codes"),
        ("grouper", [291, 871, 470, 194, 392] * 30, "looks like codes"),
    ],
)
def test_suspect_numbers_are_named(name, values, message):
    with pytest.warns(UserWarning, match=message):
        check(name, values)


@pytest.mark.parametrize(
    "pair",
    [
        ("St Mary's", "St. Mary's"),
        ("Saint Marys", "St Mary’s"),
        ("Sao Joao", "São João"),
        ("Muenster", "Münster"),
        ("MÃ¼nster", "Münster"),
        ("NORTH ", "North"),
        ("007", "7"),
        ("<b>North</b>&nbsp;", "North"),
        ("Guy's & St Thomas'", "Guy's and St Thomas'"),
        ("Mercy General", "Mercy Genral"),
        ("Mercy General", "Mercy Genreal"),
    ],
)
def test_near_spellings_are_listed(pair):
    with pytest.warns(UserWarning, match="spelt almost alike") as caught:
        check("unit", [*pair, "Elsewhere", None])
    assert f"different providers: {pair[0]!r} and {pair[1]!r}. " in str(caught[0].message)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("y", [0, 1, 1]),
        ("y", [0, 1, 2, 3]),
        ("y", [0, 0.5, 1]),
        ("age", [*AGES, 97, 99]),
        ("score", range(-3, 4)),
        ("score", range(10)),
        ("stays", [0, 1, 2, 3, 4, 5, 9]),
        ("dose", [100, 250, 500, 1000] * 30),
        ("year", [2019, 2020, 2021] * 30),
        ("drg_weight", [0.75, 1.2, 3.1]),
        ("n_dx", [1, 2, 3]),
        ("empty", [np.nan] * 3),
        ("unit", ["Bolton", "Boston", "Ward 1", "Ward 2", "Ward 11", "HospitalA", "HospitalAB"]),
        ("unit", ["1.12", "11.2", "1-12", "112", "-1", "1", "A+", "A-", "東京", "大阪", "*", "?"]),
    ],
)
def test_ordinary_columns_get_no_warning(name, values, recwarn):
    check(name, values)
    assert not recwarn.list
