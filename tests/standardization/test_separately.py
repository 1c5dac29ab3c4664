"""Models for each group, and one row for each provider."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import standardization
from standardization import Parts, Status
from superlearn import collect_warnings

COLUMNS = {"outcome": "died", "provider": "hospital", "covariates": ["age"], "learners": "glm"}


def stays(rows=6000, hospitals=8, groups="ABC", seed=0):
    """Age matters in opposite ways in different groups. No hospital differs."""
    generator = np.random.default_rng(seed)
    code = generator.integers(len(groups), size=rows)
    age = generator.normal(size=rows)
    return pd.DataFrame(
        {
            "hospital": [f"H{k:02}" for k in generator.integers(hospitals, size=rows)],
            "dx": np.array(list(groups))[code],
            "age": age,
            "died": generator.binomial(1, expit((-1.0) ** code * age - 1.3)),
            "time": generator.exponential(1, rows).round(1) + 0.1,
            "weight": generator.uniform(1, 2, rows) * (1 + code),
            "stay": generator.gamma(2, 2, rows) + code,
            "year": generator.integers(2020, 2022, size=rows),
            "sex": generator.choice(["F", "M"], rows),
            "id": range(rows),
        }
    )


def profile(data, **options):
    return standardization.indirect(data, **COLUMNS | {"separately": "dx"} | options)


def in_parts(data, write=None, columns=("dx", "hospital", "died")):
    tally = data.groupby(list(columns), dropna=False).size()
    return Parts(tally, lambda groups: data[data.dx.isin(groups)], write)


@pytest.fixture(scope="module")
def data():
    return stays()


@pytest.fixture(scope="module")
def fitted(data):
    return profile(data)


@pytest.mark.parametrize(
    "options",
    [{}, {"exposure": "time"}, {"outcome": "stay"}, {"time": "time", "horizon": 0.5}],
    ids=["binary", "rate", "measurement", "risk"],
)
def test_the_totals_are_those_of_the_groups_own_fits(data, options):
    whole = profile(data, **options)
    own = {k: profile(rows, **options, separately=None).table() for k, rows in data.groupby("dx")}
    table = whole.table()
    assert list(table) == list(own["A"])
    totals = sum(each[["n", "observed", "expected"]] for each in own.values())
    pd.testing.assert_frame_equal(table[list(totals)], totals)
    assert table.estimate.to_numpy() == pytest.approx(totals.observed / totals.expected)
    variances = sum((each.null_error * each.expected) ** 2 for each in own.values())
    errors = table.null_error * table.expected
    assert errors.to_numpy() == pytest.approx(np.sqrt(variances), rel=0.06)
    kept = whole.breakdown("dx").xs("B", level="dx")
    pd.testing.assert_frame_equal(kept, own["B"][list(kept)])
    added = whole.patients().groupby("provider").expected.sum()
    assert added.to_numpy() == pytest.approx(table.expected)


def test_weights_keep_their_scale_between_groups(data):
    table = profile(data, weights="weight").table("observed", inference="wald")
    rows = data.groupby("hospital")
    means = rows.apply(lambda x: np.average(x.died, weights=x.weight), include_groups=False)
    assert table.estimate.to_numpy() == pytest.approx(means)
    terms = (data.weight * (data.died - data.hospital.map(means))) ** 2
    errors = np.sqrt(terms.groupby(data.hospital).sum()) / rows.weight.sum()
    assert table.std_error.to_numpy() == pytest.approx(errors, rel=0.02)


def test_it_removes_what_one_model_misses(data):
    """One hospital has the old in one group and the young in the other: both are the sickest."""
    is_sick = np.where(data.dx == "B", -data.age, data.age) > 1
    sent = data.assign(hospital=data.hospital.mask(is_sick & (data.id % 2 == 0), "H00"))
    options = {"covariates": ["age", "dx"], "separately": None, "textbook": True}
    assert profile(sent, **options).table().flag["H00"] == "higher"
    assert profile(sent).table().flag["H00"] == "as expected"


def test_a_small_excess_in_every_group_is_found():
    data = stays(12_000, groups="ABCDEFGH")
    is_hit = (data.hospital == "H03") & (data.id % 13 == 0)
    found = profile(data.assign(died=data.died | is_hit))
    assert found.table().flag["H03"] == "higher"
    assert found.table().p_value["H03"] < found.breakdown("dx").p_value["H03"].min()


def test_small_groups_are_pooled_and_the_user_is_told(data):
    rows = data.assign(dx=data.dx.mask(data.id < 300, "x" + (data.id % 3).astype(str)))
    with pytest.warns(UserWarning, match="3 of the 6 groups .* covariate: 'x0', 'x1', 'x2'\\."):
        found = profile(rows)
    assert list(found.parts) == ["A", "B", "C", "pooled groups"]
    assert found.parts["pooled groups"].settings["covariates"] == ["age", "dx"]
    assert found.table().n.sum() == len(data)
    assert "'x0', 'x1', 'x2'" in found.readings[-1]


@pytest.mark.parametrize("fault", ["one row", "no event", "one provider"])
def test_a_pool_that_is_too_small_takes_in_the_smallest_group(data, fault):
    is_odd = {
        "one row": data.id == 0,
        "no event": (data.died == 0) & (data.id < 900),
        "one provider": (data.hospital == "H01") & (data.id < 3000),
    }[fault]
    rows = data.assign(dx=data.dx.mask(is_odd, "odd"))
    smallest = rows.dx[~is_odd].value_counts().idxmin()
    with collect_warnings() as caught:
        found = profile(rows)
    assert f"{smallest!r}, 'odd'" in str(caught[0].message)
    assert found.table().n.sum() == len(data)


def test_a_provider_that_alone_sees_a_group_is_cautioned(data):
    is_own = (data.dx == "C") & (data.id % 20 > 0)
    with collect_warnings():
        table = profile(data.assign(hospital=data.hospital.mask(is_own, "H00"))).table()
    assert Status.reason_of(table.status["H00"]) == Status.FEW_PEERS
    assert set(table.status.drop("H00")) == {Status.OK}


def test_a_patient_in_several_groups_counts_once(data):
    rows = data[data.dx == "A"]
    thrice = pd.concat([rows.assign(dx=group) for group in "ABC"], ignore_index=True)
    once = profile(rows, separately=None).table().null_error
    assert (profile(thrice).table().null_error / once).max() < 0.6
    clustered = profile(thrice, cluster="id")
    assert clustered.table().null_error.to_numpy() == pytest.approx(once, rel=0.05)
    wald = clustered.table(inference="wald").null_error
    assert wald.to_numpy() == pytest.approx(once, rel=0.1)


def test_a_provider_with_no_time_at_risk_in_one_group(data):
    is_idle = (data.hospital == "H02") & (data.dx == "A")
    rows = data.assign(time=data.time.mask(is_idle, 0), died=data.died.mask(is_idle, 0))
    found = profile(rows, exposure="time")
    pd.testing.assert_frame_equal(found.table(), profile(rows[~is_idle], exposure="time").table())
    assert (found.patients().expected[is_idle] == 0).all()
    with pytest.raises(ValueError, match=r"\['H02'\] have no weight"):
        profile(data.assign(weight=1 * (data.hospital != "H02")), weights="weight")


def test_totals_give_what_their_patients_give(data):
    rows = data.assign(age=data.age.round())
    totals = rows.groupby(["hospital", "dx", "age"]).died.agg(died="sum", n="size").reset_index()
    found = profile(totals, trials="n")
    pd.testing.assert_frame_equal(found.table(), profile(rows).table())
    assert found.patients().observed.tolist() == totals.died.tolist()


def test_a_covariate_may_be_blank_or_constant_throughout_a_group(data):
    rows = data.assign(stay=data.stay.mask(data.dx == "A"), sex=data.sex.mask(data.dx == "B", "F"))
    with pytest.warns(UserWarning, match=r"^Where dx is 'A': .* \['stay'\] are blank throughout"):
        found = profile(rows, covariates=["age", "stay", "sex", "dx"])
    assert found.table().flag.notna().all()
    blanks = rows.stay.isna().groupby(rows.hospital).mean()
    assert found.recording().blanks.to_numpy() == pytest.approx(blanks)


def test_periods_each_have_their_groups(data):
    found = profile(data, period="year")
    alone = profile(data[data.year == 2021]).table()
    pd.testing.assert_frame_equal(found.table().xs(2021, level="year"), alone)
    assert len(found.changes()) == len(found.monitor("year")) == 8
    assert found.breakdown("dx").index.names == ["hospital", "year", "dx"]


def test_a_group_that_the_baseline_lacks_is_pooled(data):
    rows = data.assign(dx=data.dx.mask((data.year == 2021) & (data.id < 1500), "new"))
    with pytest.warns(UserWarning, match="pooled.*'new'"):
        found = profile(rows, period="year", baseline=[2020])
    assert found.table().n.sum() == (data.year == 2021).sum()


def test_a_fall_in_volume_is_judged_over_all_the_groups():
    data = stays(12_000)
    is_lost = (data.hospital == "H04") & (data.year == 2021) & (data.id % 5 < 3)
    assert profile(data[~is_lost], period="year").table().status["H04", 2021] == Status.VOLUME


def test_up_coding_is_found_over_the_groups():
    data = stays(12_000, groups="A").assign(dx=lambda rows: rows.id % 3)
    gamed = data.assign(age=data.age + 1.0 * (data.hospital == "H05"))
    statuses = profile(gamed).table().status
    assert statuses["H05"].startswith("caution")
    assert statuses["H05"].endswith("(see age)")
    assert not statuses.drop("H05").str.contains("see age").any()


def test_missed_case_mix_shows_as_a_trend_over_the_groups():
    """Age is recorded with much error, so hospitals with older patients seem worse."""
    data = stays(16_000, hospitals=40, groups="A").assign(dx=lambda rows: rows.id % 20)
    generator = np.random.default_rng(1)
    age = data.age + np.linspace(-0.8, 0.8, 40)[data.hospital.str[1:].astype(int)]
    died = generator.binomial(1, expit(age - 1.3))
    found = profile(data.assign(died=died, age=age + generator.normal(size=len(age))))
    assert (found.table().status == Status.MISFIT).mean() > 0.5
    assert (found.breakdown("dx").status == Status.MISFIT).mean() < 0.2


def test_an_appeal_keeps_the_models(data):
    published = profile(data, record="id")
    pd.testing.assert_frame_equal(published.revise(data).table(), published.table())
    with pytest.raises(ValueError, match=r"groups \['D'\] of 'dx' are new"):
        published.revise(data.assign(dx=data.dx.mask(data.id == 0, "D")))


def test_other_kinds_of_case_add_up_to_the_table(fitted):
    kinds = fitted.breakdown("sex").groupby("hospital")[["observed", "expected"]].sum()
    assert kinds.to_numpy() == pytest.approx(fitted.table()[list(kinds)].to_numpy())


def test_a_scorecard_sees_that_two_indicators_are_one(fitted):
    once = standardization.scorecard({"a": fitted}).composite()
    twice = standardization.scorecard({"a": fitted, "b": fitted}).composite()
    assert twice.p_value.to_numpy() == pytest.approx(once.p_value, abs=0.01)


def test_parts_give_the_same_tables_and_hold_no_rows(data, fitted):
    written = {}
    found = profile(in_parts(data, lambda groups, patients: written.update({groups[0]: patients})))
    for method in ("table", "sensitivity", "screen", "recording", "calibration"):
        pd.testing.assert_frame_equal(getattr(found, method)(), getattr(fitted, method)())
    pd.testing.assert_frame_equal(
        found.breakdown("dx", level=0.9), fitted.breakdown("dx", level=0.9)
    )
    pd.testing.assert_frame_equal(pd.concat(written.values()).sort_index(), fitted.patients())
    assert len(found.data) == 3 * 8 * 2
    for needs_rows in (found.patients, found.predictions, lambda: found.breakdown("sex")):
        with pytest.raises(ValueError, match="read in parts"):
            needs_rows()


def test_a_measurement_is_one_in_every_group(data):
    rows = data.assign(stay=data.stay.mask(data.dx == "A", data.died))
    table = profile(rows, outcome="stay").table()
    parts = in_parts(rows, columns=["dx", "hospital"])
    pd.testing.assert_frame_equal(profile(parts, outcome="stay").table(), table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"separately": "dxx"}, "Did you mean 'dx'"),
        ({"separately": "hospital"}, "is also the provider"),
        ({"separately": "year", "period": "year"}, "is also period="),
        ({"separately": ["dx", "sex"]}, "takes a column's name"),
        ({"expected": "weight"}, "leave out separately="),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(ValueError, match=message):
        profile(data, **options)


def test_bad_data(data, fitted):
    with pytest.raises(ValueError, match="separately='dx' has 1 missing"):
        profile(data.assign(dx=data.dx.mask(data.id == 0)))
    with pytest.raises(ValueError, match=r"^Where dx is 'B': .*infinit"):
        profile(data.assign(age=data.age.mask(data.index == data.dx.eq("B").idxmax(), np.inf)))
    with pytest.raises(ValueError, match="goes with indirect"):
        standardization.direct(data, **COLUMNS, separately="dx")
    with pytest.raises(ValueError, match="Choose one first, from `parts`"):
        fitted.risk_model()
    parts = in_parts(data)
    with pytest.raises(ValueError, match="period= needs all the rows"):
        profile(parts, period="year")
    with pytest.raises(ValueError, match="has the levels"):
        profile(in_parts(data, columns=["dx"]))
    with pytest.raises(ValueError, match=r"The tally has \d+ rows, and 6000 were read"):
        profile(Parts(parts.tally, lambda _: data))


def groups_on(page):
    section = page.read_text("utf-8").partition('id="groups"')[2].partition("</div>")[0]
    return re.findall(r'<th scope="row">(.*?)</th>', section), section


@pytest.mark.parametrize("source", [lambda rows: rows, in_parts], ids=["table", "parts"])
def test_a_page_leads_with_the_group_that_drives_the_ratio(source, tmp_path):
    data = stays(9600, hospitals=4, groups="ABCDEFGHIJKL")
    is_hit = (data.hospital == "H02") & (data.dx == "K") & (data.id % 2 == 0)
    found = profile(source(data.assign(died=data.died | is_hit)))
    labels = {"dx": "Diagnosis", "dx=K": "Stroke", "age": "Age"}
    pages = standardization.write_pages(found, tmp_path / "pages", labels=labels)
    names, _ = groups_on(pages["H02"])
    assert (names[0], names[-1], len(names)) == ("Stroke", "2 more", 11)
    assert "allows for Diagnosis, Age, and for nothing else" in pages["H02"].read_text("utf-8")
    standardization.write_report(found, tmp_path / "report.html", labels=labels)
    names, section = groups_on(tmp_path / "report.html")
    assert len(names) == 12
    shown = map(float, re.findall(r">(0\.\d\d)</td></tr>", section))
    assert 0.65 < np.median(list(shown)) < 0.8


def test_a_small_count_in_one_group_hides_the_providers_groups(data, tmp_path):
    is_lost = (data.hospital == "H06") & (data.dx == "A") & (data.id > 60)
    found = profile(data[~is_lost])
    assert found.table(suppress=5).status["H06"] == Status.OK
    assert set(found.breakdown("dx", suppress=5).status["H06"]) == {Status.SUPPRESSED}
    pages = standardization.write_pages(found, tmp_path, suppress=5)
    assert not groups_on(pages["H06"])[0]
    assert sum(bool(groups_on(page)[0]) for page in pages.values()) in (5, 6)


def test_a_scorecards_groups_cannot_be_subtracted(data, fitted, tmp_path):
    later = profile(data.assign(died=data.died | (data.id % 20 == 0)))
    card = standardization.scorecard({"early": fitted, "late": later})
    for suppress, tables in [(None, 2), (5, 0)]:
        page = standardization.write_pages(card, tmp_path, suppress=suppress)["H00"]
        assert page.read_text("utf-8").count("Which groups drive") == tables


def test_a_warning_names_every_period_that_gave_it(data, tmp_path):
    rows = data.assign(dx=data.dx.mask(data.id < 900, "x" + (data.id % 3).astype(str)))
    with pytest.warns(UserWarning, match=r"^Where year is 2020: .*Likewise where year is 2021"):
        found = profile(rows, period="year")
    page = standardization.write_pages(found, tmp_path)["H00"]
    assert "stands for 3 groups that share one model" in groups_on(page)[1]
