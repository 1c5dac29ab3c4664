"""What a row stands for, which rows only add up others, and the unit of an expected value."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from standardization import SuspectDataWarning, direct, indirect, simulate_providers, write_pages
from standardization._app.command import main

FIGURES = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]
GIVEN = {"outcome": "deaths", "provider": "unit", "expected": "expected"}
QUICK = {"outcome": "deaths", "provider": "unit", "learners": "glm", "folds": 2, "balancing": False}


def grid(**values):
    return pd.MultiIndex.from_product(values.values(), names=list(values)).to_frame(index=False)


def totals():
    deaths = {"deaths": [13, 30, 22, 41, 9], "expected": [6.8, 31.2, 25.0, 38.4, 11.1]}
    return pd.DataFrame({"unit": list("ABCDE"), **deaths, "cases": [210, 950, 730, 1_180, 340]})


def split(data, rows, shares, amounts):
    """Split some rows of totals, with events in about the same shares as the `amounts`."""
    parts = [data.loc[rows].assign(**(share * data.loc[rows, amounts])) for share in shares]
    ends = np.outer(np.cumsum(shares), data.deaths[rows]).round()
    for part, deaths in zip(parts, np.diff(ends, axis=0, prepend=0), strict=True):
        part["deaths"] = deaths
    return pd.concat([data.drop(rows), *parts], ignore_index=True)


def mid_p_limits(events, expected):
    def gap(mean, tail):
        return stats.poisson.sf(events, mean) + stats.poisson.pmf(events, mean) / 2 - tail

    return [optimize.brentq(gap, 1e-6, 1e4, (tail,)) / expected for tail in (0.025, 0.975)]


@pytest.mark.parametrize(
    ("rows", "shares"),
    [
        ([1], [0.5, 0.5]),
        (range(5), [0.4, 0.6]),
        ([0, 3], [0.2, 0.3, 0.5]),
        (range(5), [0.5, 0.5, 0]),
    ],
    ids=["one provider twice", "by sex", "some by site", "an empty stratum"],
)
def test_observed_and_expected_totals_are_poisson_however_they_are_split(rows, shares):
    found = indirect(split(totals(), list(rows), shares, ["expected"]), **GIVEN)
    table = found.table()
    limits = table.loc["A", ["ci_low", "ci_high"]].tolist()
    assert limits == pytest.approx(mid_p_limits(13, 6.8), rel=1e-3)
    pd.testing.assert_frame_equal(table[FIGURES], indirect(totals(), **GIVEN).table()[FIGURES])
    assert "holds totals" in repr(found)


def test_totals_by_many_diagnoses_are_poisson_too():
    generator = np.random.default_rng(0)
    data = grid(unit=range(6), diagnosis=range(140))
    data["expected"] = np.exp(generator.normal(0, 1.5, 140))[data.diagnosis] * (1 + data.unit)
    data["deaths"] = generator.poisson(data.expected)
    summed = data.groupby("unit", as_index=False).sum()
    tables = [indirect(each, **GIVEN).table()[FIGURES] for each in (data, summed)]
    pd.testing.assert_frame_equal(*tables)


def stays(each):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.arange(20 * each) % 20})
    data["expected"] = generator.uniform(4, 12, len(data))
    return data.assign(deaths=generator.geometric(1 / data.expected))


def test_lengths_of_stay_are_measurements_and_a_few_of_them_are_queried():
    assert indirect(stays(50), **GIVEN).outcome.kind == "continuous"
    with pytest.warns(SuspectDataWarning, match="--rows totals"):
        assert indirect(stays(5), **GIVEN).outcome.kind == "continuous"
    assert indirect(stays(5), **GIVEN, rows="patients").outcome.kind == "continuous"
    assert indirect(stays(5), **GIVEN, rows="totals").outcome.kind == "rate"


def person_time():
    generator = np.random.default_rng(0)
    data = grid(unit=list("ABCDEF"), band=list("pqrstu"), sex=list("FM"))
    data["years"] = generator.uniform(2_000, 20_000, len(data))
    rates = 1e-4 * 3.0 ** data.band.factorize()[0] * np.where(data.sex == "M", 1.3, 1)
    return data.assign(expected=rates * data.years, deaths=generator.poisson(rates * data.years))


@pytest.mark.parametrize(
    ("covariates", "change"),
    [
        (["band"], lambda data: data),
        (["sex"], lambda data: data),
        (["band"], lambda data: data.drop([3, 20, 33, 47])),
        (["band", "sex"], lambda data: split(data, [7], [0.3, 0.7], ["years"])),
    ],
    ids=["sex left out", "band left out", "cells absent", "one cell split"],
)
def test_a_table_of_person_time_gives_what_its_sums_give(covariates, change):
    data = change(person_time())
    summed = data.groupby(["unit", *covariates], as_index=False)[["years", "deaths"]].sum()
    options = QUICK | {"covariates": covariates, "exposure": "years"}
    found, wanted = (direct(each, **options).table() for each in (data, summed))
    pd.testing.assert_frame_equal(found[FIGURES], wanted[FIGURES], rtol=1e-4)

    # The classical standard error of a directly standardized rate is √Σ w² d / t².
    weights = summed.groupby(covariates).years.transform("sum") / summed.years.sum()
    variances = (weights**2 * summed.deaths / summed.years**2).groupby(summed.unit).sum()
    if "band" in covariates:
        np.testing.assert_allclose(found.std_error, np.sqrt(variances), rtol=0.25)


def test_patients_with_a_time_at_risk_are_not_taken_for_a_table():
    data, _ = simulate_providers(providers=30, patients=200, outcome_type="exposure")
    options = {"outcome": "outcome", "provider": "provider", "exposure": "exposure", "folds": 2}
    for covariates in [], ["severity"], ["age", "severity"]:
        found = indirect(data, **options, covariates=covariates, learners="mean")
        assert found.settings["rows"] == "patients"


@pytest.mark.parametrize("bands", ["pq", "pqrstu"])
@pytest.mark.parametrize("digits", [1, 10])
def test_an_smr_table_s_rows_are_not_counted_as_patients(bands, digits):
    data = person_time()[lambda data: data.band.isin(list(bands))]
    data = data.assign(expected=(data.expected + data.years / 200).round(digits))
    data["deaths"] = np.random.default_rng(0).poisson(data.expected)
    profile = indirect(data, **GIVEN, exposure="years")
    assert (profile.table(min_volume=25, suppress=10).status == "ok").all()


def with_sum(data, label, column="unit", by=()):
    amounts = data.columns.intersection(["deaths", "expected", "cases", "years"])
    groups = data.groupby([data[name] for name in by] or np.zeros(len(data)))[amounts].sum()
    rows = groups.reset_index(drop=not by).assign(**{column: label})
    return pd.concat([rows, data], ignore_index=True)


def by_region():
    data = totals()
    parts = [with_sum(data[:2], "North"), with_sum(data[2:], "South")]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    "data",
    [
        with_sum(totals(), "STATEWIDE"),
        with_sum(totals(), "NYS - All Hospitals")[::-1],
        with_sum(totals(), "F").replace({"expected": {112.5: 112.4}}),
        pd.concat([with_sum(totals(), "State")[:1], with_sum(totals(), "All")]),
        by_region(),
        pd.concat([by_region(), with_sum(totals(), "State")[:1]]),
    ],
    ids=["first", "last", "rounded", "twice", "regions", "regions and state"],
)
def test_a_row_that_is_the_sum_of_others_is_known_by_its_sums(data):
    with pytest.warns(SuspectDataWarning, match="left out, as they are sums"):
        found = indirect(data, **GIVEN)
    pd.testing.assert_frame_equal(found.table(), indirect(totals(), **GIVEN).table())
    assert found.patients().observed.sum() == 115


def test_sums_are_found_among_trials_in_each_period_and_over_a_covariate():
    data = pd.concat([totals().assign(year=year, deaths=totals().deaths + year) for year in (1, 2)])
    options = QUICK | {"covariates": [], "trials": "cases", "period": "year"}
    with pytest.warns(SuspectDataWarning, match="'unit' is 'US'"):
        found = indirect(with_sum(data, "US", by=["year"]), **options)
    pd.testing.assert_frame_equal(found.table(), indirect(data, **options).table())

    table = person_time()
    persons = with_sum(table, "Persons", "sex", by=["unit", "band"])
    wanted = indirect(table, **GIVEN).table()[FIGURES]
    for covariates in [["band", "sex"], []]:
        with pytest.warns(SuspectDataWarning, match="'sex' is 'Persons'"):
            found = indirect(persons, **GIVEN, covariates=covariates, rows="totals").table()
        np.testing.assert_allclose(found.estimate, wanted.estimate)


def test_a_sum_that_is_not_certain_is_queried_and_can_be_declared():
    withheld = with_sum(pd.concat([totals()] * 2).assign(unit=list("ABCDEFGHIJ")), "State")[:-1]
    for data in withheld, with_sum(totals()[:2], "State"):
        with pytest.warns(SuspectDataWarning, match="totals of 'State' are about"):
            assert "State" in indirect(data, **GIVEN).table().index
        assert "State" not in indirect(data, **GIVEN, sum_rows=["State"]).table().index
    assert "F" in indirect(with_sum(totals(), "F"), **GIVEN, sum_rows=[]).table().index


def test_ordinary_totals_lose_no_row_by_chance():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"unit": range(400), "cases": generator.integers(1, 12, 400)})
    data["deaths"] = generator.binomial(data.cases, 0.2)
    found = indirect(data.assign(expected=0.2 * data.cases), **GIVEN, trials="cases")
    assert len(found.table()) == 400


@pytest.mark.parametrize(
    ("written", "unit"),
    [
        (lambda rate: (100 * rate).map("{:.12f}%".format), None),
        (lambda rate: (1000 * rate).map("{:.12f} ‰".format), None),
        (lambda rate: 100 * rate, "percent"),
        (lambda rate: 1000 * rate, "per 1,000"),
        (lambda rate: rate, "rate"),
    ],
)
def test_an_expected_rate_is_read_in_its_unit(written, unit, tmp_path):
    data = totals()
    rates = data.assign(expected=written(data.expected / data.cases))
    found = indirect(rates, **GIVEN, trials="cases", expected_unit=unit)
    np.testing.assert_allclose(found.table().expected, data.expected, rtol=1e-6)

    rates.to_csv(path := tmp_path / "rates.csv", index=False)
    flags = f"{path} --outcome deaths --provider unit --expected expected --trials cases --csv"
    declared = [] if unit is None else ["--expected-unit", unit]
    out = tmp_path / "out.csv"
    assert main([*flags.split(), str(out), *declared]) == 0
    np.testing.assert_allclose(pd.read_csv(out).expected, data.expected, rtol=1e-6)


@pytest.mark.parametrize(("per", "unit"), [(1, "rate"), (100, "percent"), (1000, "per 1000")])
def test_an_undeclared_rate_is_queried(per, unit):
    data = totals().assign(expected=lambda data: per * data.expected / data.cases)
    with pytest.warns(SuspectDataWarning, match=f"--expected-unit '{unit}'"):
        indirect(data, **GIVEN, trials="cases")


def test_patients_risks_in_per_cent(tmp_path, capsys):
    generator = np.random.default_rng(0)
    risks = generator.uniform(0.1, 0.9, 3_000).round(2)
    data = pd.DataFrame({"unit": np.arange(3_000) % 3, "expected": risks})
    data["deaths"] = generator.binomial(1, risks / 100)
    with pytest.warns(SuspectDataWarning, match="--expected-unit 'percent'"):
        indirect(data, **GIVEN)

    def run(column, *flags):
        data.assign(expected=column).to_csv(path := tmp_path / "stays.csv", index=False)
        usual = (
            f"{path} --outcome deaths --provider unit --expected expected --csv {tmp_path}/o.csv"
        )
        return main([*usual.split(), *flags])

    assert run([f"{risk}%" for risk in risks]) == 0
    assert pd.read_csv(tmp_path / "o.csv").expected.sum() == pytest.approx(risks.sum() / 100)
    assert run([f"{risk}%" for risk in risks], "--expected-unit", "count") == 2
    capsys.readouterr()
    assert run(50 * risks) == 2
    assert "--expected-unit percent" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": "cells"}, "takes 'patients' or 'totals'"),
        ({"rows": "patients", "trials": "cases"}, "Leave out rows="),
        ({"rows": "totals", "expected": None, "covariates": []}, "need their size"),
        ({"expected_unit": "furlongs"}, "use 'count', 'rate'"),
        ({"expected_unit": "percent", "rows": "totals"}, "each total needs its size"),
        ({"period_order": [1, 2]}, "name that with period="),
        ({"sum_rows": {"unti": ["A"]}}, "names the column 'unti'"),
        ({"same_codes": ["a", "b"]}, "takes a dict"),
    ],
)
def test_a_declaration_that_cannot_be_right_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        indirect(totals(), **GIVEN | options)


@pytest.mark.parametrize("kind", ["trials", "frequency"])
def test_a_measurement_in_rows_of_totals_is_no_ward(kind, recwarn):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.arange(40) % 4, "age": generator.normal(70, 5, 40), "n": 25})
    data["deaths"] = generator.binomial(25 if kind == "trials" else 1, 0.3, 40)
    indirect(data, **QUICK, covariates=["age"], **{kind: "n"})
    assert not recwarn.list


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
def test_totals_too_large_for_the_memory_are_refused_with_the_cause():
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 2 * 10**9, before[1]))
    try:
        with pytest.raises(ValueError, match=r"48,000,000 patients.*memory.*exposure="):
            indirect(totals().assign(cases=9_600_000), **GIVEN, trials="cases")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize(
    ("value", "said"), [("'1'", "no quotes"), ("1.0", "whole number"), ("2", "Upgrade")]
)
def test_a_wrong_format_of_settings_is_given_its_true_cause(value, said, tmp_path, capsys):
    (path := tmp_path / "settings.toml").write_text(f"format = {value}")
    assert main(["--settings", str(path)]) == 2
    assert said in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ('unit,deaths,expected\nTotal,"1,285",1207.0\nA,"1,277",1200.2\nB,8,6.8', ""),
        ("unit;deaths;expected\nA;1.277;1200,2\nB;8;6,8", ""),
        ("unit,deaths,expected\n,-,-\nA,1277,1200\nB,8,7", ""),
        ("unit,deaths,expected\nA,1277,1200\n\nB,8,7", ""),
        ("unit;deaths;expected;n\nA;1.277;1200;20.000\nB;8;7;900", "--trials n"),
    ],
)
def test_a_published_table_may_have_thousands_marks_a_total_and_rows_of_no_data(
    text, flags, tmp_path
):
    (path := tmp_path / "table.csv").write_text(text)
    usual = f"{path} --outcome deaths --provider unit --expected expected --csv {tmp_path}/out.csv"
    assert main([*usual.split(), *flags.split()]) == 0
    assert pd.read_csv(tmp_path / "out.csv").observed.tolist() == pytest.approx([1277, 8])


def test_pages_break_a_table_down_by_a_column_that_was_added_up_over(tmp_path):
    data = person_time().replace({"sex": {"F": "female", "M": "male"}})
    profile = indirect(data, **QUICK, covariates=["band"], exposure="years")
    assert "sex" not in profile.data
    with pytest.warns(UserWarning, match="'sex' was no covariate"):
        pages = write_pages(profile, tmp_path, breakdown=["sex"], refit=False)
    deaths = data[data.unit == "A"].groupby("sex").deaths.sum()
    assert all(f">{count:,}<" in pages["A"].read_text("utf-8") for count in deaths)


def with_margins(table):
    both = with_sum(table, "Persons", "sex", by=["unit", "band"])
    return with_sum(both, "All ages", "band", by=["unit", "sex"])


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table,
        lambda table: table[(table.unit != "A") | (table.band == "u")],
        lambda table: table[table.unit == "A"],
    ],
    ids=["whole", "a provider with one band", "one provider"],
)
def test_margins_are_found_in_columns_that_are_not_analysed(change, tmp_path):
    table = change(person_time()).drop(columns="years")
    with_margins(table).to_csv(path := tmp_path / "table.csv", index=False)
    usual = f"{path} --outcome deaths --provider unit --expected expected --csv {tmp_path}/out.csv"
    for flags in [], ["--sum-rows", "sex=persons", "band=All ages"]:
        assert main([*usual.split(), "--rows=totals", *flags]) == 0
        assert pd.read_csv(tmp_path / "out.csv").observed.sum() == table.deaths.sum()


def test_sums_are_found_in_a_table_that_was_rounded_to_fives():
    table = person_time()
    rounded = with_margins(table).assign(deaths=lambda data: 5 * (data.deaths / 5).round())
    with pytest.warns(SuspectDataWarning, match="left out"):
        found = indirect(
            rounded.round({"expected": 0}).query("expected > 0"), **GIVEN, rows="totals"
        )
    assert found.table().observed.sum() == pytest.approx(table.deaths.sum(), rel=0.02)


def test_subtotals_at_the_foot_are_found_by_their_regions_or_else_queried():
    data = totals().assign(region=list("NSNSS"))
    foot = data.groupby("region", as_index=False).sum().assign(unit=["North", "South"])
    with pytest.warns(SuspectDataWarning, match="'North', 'South' are left out"):
        assert len(indirect(pd.concat([data, foot]), **GIVEN).table()) == 5
    with pytest.warns(SuspectDataWarning, match=r"'South', 'North'.* profiled as"):
        indirect(pd.concat([data, foot]).drop(columns="region"), **GIVEN)


def test_a_declared_sum_that_is_absent_is_told_of():
    with pytest.warns(SuspectDataWarning, match="never 'Engalnd'"):
        indirect(totals(), **GIVEN, sum_rows=["Engalnd"])


def test_rates_beside_totals_of_no_stated_size_are_refused():
    with pytest.raises(ValueError, match="each total needs its size"):
        indirect(totals().assign(expected="2.5%"), **GIVEN)


def test_a_few_patients_each_stay_patients_though_their_stays_look_poisson():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(
        {"unit": np.repeat(range(30), generator.geometric(0.1, 30)), "expected": 4.0}
    )
    with pytest.warns(SuspectDataWarning, match="taken as one patient's measurement"):
        profile = indirect(data.assign(deaths=generator.poisson(data.expected)), **GIVEN)
    assert (profile.table(suppress=10).n.dropna() > 10).all()


def test_monthly_totals_with_their_time_at_risk_are_totals():
    generator = np.random.default_rng(0)
    data = grid(unit=range(5), month=range(12)).assign(years=generator.uniform(200, 400, 60))
    data["expected"] = data.years * generator.uniform(0.02, 0.04, 60)
    profile = indirect(
        data.assign(deaths=generator.poisson(data.expected)), **GIVEN, exposure="years"
    )
    assert profile.table(min_volume=25, suppress=12).flag.notna().all()
