"""A Series is matched to a profile's rows by its index, and a period's error names its cause."""

import numpy as np
import pandas as pd
import pytest

import standardization

COLUMNS = {"outcome": "outcome", "provider": "provider", "covariates": ["age"]}
KINDS = {
    "plain": {},
    "baseline": {"period": "year", "baseline": [2021]},
    "trials in periods": {"outcome": "deaths", "trials": "size", "period": "year"},
    "frequency": {"frequency": "size"},
}


@pytest.fixture(scope="module")
def data():
    data, _ = standardization.simulate_providers(providers=3, patients=400)
    generator = np.random.default_rng(0)
    data["ward"] = generator.choice(["east", "west"], len(data), p=[0.3, 0.7])
    data["year"] = generator.integers(2021, 2023, len(data))
    data["size"] = generator.integers(0, 4, len(data))
    data["deaths"] = generator.binomial(data["size"], 0.2)
    data["age"] = data["age"] > data["age"].median()
    return data


def fit(data, **options):
    return standardization.indirect(data, **COLUMNS | {"learners": "glm", "folds": 2} | options)


def assert_same(found, wanted):
    np.testing.assert_allclose(found[["n", "observed"]], wanted[["n", "observed"]])


@pytest.mark.parametrize("kind", KINDS)
def test_a_shuffled_series_is_matched_by_its_index(data, kind):
    profile = fit(data.iloc[20:], **KINDS[kind])
    shuffled = data["ward"].sample(frac=1, random_state=0)  # It also has rows that were left out.
    pd.testing.assert_frame_equal(profile.breakdown(shuffled), profile.breakdown("ward"))


def test_a_table_of_person_time_takes_a_series_of_its_rows_or_of_its_pieces():
    table = pd.MultiIndex.from_product([list("ABC"), ["young", "old"]], names=["unit", "band"])
    table = table.to_frame(index=False).assign(years=1000.0, deaths=[5, 30, 9, 41, 2, 25])
    columns = {"outcome": "deaths", "provider": "unit", "covariates": ["band"]}
    profile = fit(table, **columns, exposure="years", balancing=False)
    for values in (table["band"][::-1], profile.data["band"]):
        found = profile.breakdown(values.rename(None))["observed"]
        np.testing.assert_allclose(found, [30, 5, 41, 9, 25, 2], rtol=1e-6)


def test_a_default_index_is_read_as_labels_or_as_none_and_doubt_gets_a_warning(data):
    rows = data.sample(frac=1, random_state=0)
    profile = fit(rows)
    wanted = profile.breakdown("ward")
    assert_same(profile.breakdown(data["ward"] == "west"), wanted)
    assert_same(profile.breakdown(rows["ward"].reset_index(drop=True)), wanted)
    with pytest.warns(UserWarning, match="It is matched by index"):
        assert_same(profile.breakdown(data["ward"].rename("side")), wanted)


def test_a_series_without_the_datas_labels_is_matched_by_position_or_refused(data):
    rows = data.set_axis(np.arange(len(data)) // 2)
    profile = fit(rows)
    wanted = profile.breakdown("ward")
    assert_same(profile.breakdown(pd.Series(list(rows["ward"]))), wanted)
    with pytest.warns(UserWarning, match="matched by position"):
        assert_same(profile.breakdown(data["ward"].set_axis(data.index + 1000)), wanted)
    for values in (rows["ward"][::-1], data["ward"][:50]):
        with pytest.raises(ValueError, match="no single value for each label"):
            profile.breakdown(values)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"covariates": ["agee"]}, "agee"),
        ({"learners": "glmm"}, "glmm"),
        ({"outcome": "partly"}, "missing values"),
        ({"weights": "negative"}, "negative values"),
    ],
)
def test_an_error_that_more_rows_would_not_mend_does_not_blame_the_periods_size(
    data, options, cause
):
    rows = data.assign(partly=data["outcome"].mask(data.index == 7), negative=data["size"] - 1)
    with pytest.raises(ValueError, match=cause) as caught:
        fit(rows, period="year", **options)
    assert "too small" not in str(caught.value)


@pytest.mark.parametrize("fault", ["fewer rows than folds", "one provider", "no such event"])
def test_a_period_that_is_too_small_is_to_be_merged(data, fault):
    is_stray = {
        "fewer rows than folds": ~data.duplicated("provider"),
        "one provider": (data["provider"] == "P1") & (data.index < 100),
        "no such event": (data["outcome"] == 0) & (data.index < 30),
    }[fault]
    rows = data.assign(year=data["year"].mask(is_stray, 2020))
    rows["outcome"] = rows["outcome"].map({0: "alive", 1: "dead"})
    with pytest.raises(ValueError, match=r"Where year is 2020: .* too small, merge it"):
        fit(rows, period="year", event="dead", folds=5)


@pytest.mark.parametrize("options", [{}, {"period": "year", "baseline": [2021]}])
def test_a_review_tells_apart_the_rows_of_a_table_that_the_fit_added_up(options):
    levels = {"unit": list("ABCDEF"), "band": [0, 1], "sex": list("FM"), "year": [2021, 2022]}
    table = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    table["years"] = np.where(table["sex"] == "F", 3000.0, 1000.0)
    rates = 0.02 * (1 + table["band"]) * np.where(table["sex"] == "M", 2, 1)
    table["deaths"] = (rates * table["years"]).round()
    columns = {"outcome": "deaths", "provider": "unit", "covariates": ["band"], "exposure": "years"}
    profile = fit(table, **columns, **options, balancing=False)
    later = table[table["year"] > 2021] if options else table

    rows = profile.patients().dropna()
    assert rows["observed"].tolist() == later["deaths"].tolist()
    np.testing.assert_allclose(rows["expected"], rows["prediction"] * later["years"])
    np.testing.assert_allclose(rows.groupby("provider")["expected"].sum(), profile.table().expected)
    for column in ("sex", table["sex"][::-1]):
        with pytest.warns(UserWarning, match="'sex' was no covariate"):
            kinds = profile.breakdown(column)
        assert kinds["observed"].tolist() == later.groupby(["unit", "sex"])["deaths"].sum().tolist()
        np.testing.assert_allclose(kinds["estimate"], 1, atol=0.03)
