"""Looking behind a flag: patients, kinds of case, and recording."""

import numpy as np
import pandas as pd
import pytest

import standardization
from benchmarks import review
from standardization import Status, kinds_of_case

COLUMNS = {"outcome": "outcome", "provider": "provider", "covariates": ["age", "emergency"]}
KINDS = {
    "plain": {},
    "one step": {"estimator": "one_step"},
    "repeats": {"repeats": 2},
    "measurement": {"outcome": "cost"},
    "weights": {"weights": "weight"},
    "clusters": {"cluster": "person"},
    "missing": {"outcome": "partly", "missing": "model"},
    "rate": {"outcome": "falls", "exposure": "days"},
    "censored": {"time": "days", "horizon": 1.0},
    "totals": {"outcome": "deaths", "trials": "size"},
    "within": {"within": "region"},
    "periods": {"period": "year"},
    "baseline": {"period": "year", "baseline": [2021]},
    "given": {"expected": "risk"},
}


@pytest.fixture(scope="module")
def data():
    data, _ = standardization.simulate_providers(providers=4, patients=700, effect_sd=0.5)
    generator, rows = np.random.default_rng(0), len(data)
    data = data.assign(
        cost=generator.normal(5 + data["outcome"]),
        weight=generator.uniform(0.5, 2, rows),
        person=generator.integers(400, size=rows),
        partly=data["outcome"].mask(generator.random(rows) < 0.1),
        days=generator.uniform(0.6, 3, rows),
        falls=generator.poisson(0.4, rows),
        size=generator.integers(0, 4, rows),
        region=data["provider"].isin(["P1", "P2"]),
        year=generator.integers(2021, 2024, rows),
        risk=generator.uniform(0.1, 0.3, rows),
    )
    data["deaths"] = generator.binomial(data["size"], 0.2)
    return data.set_axis(generator.permutation(rows) // 2)  # neither sorted nor unique


def fit(data, **options):
    return standardization.indirect(data, **COLUMNS | options, learners="glm")


@pytest.mark.parametrize("kind", KINDS)
def test_patients_and_kinds_of_case_add_up_to_the_table(data, kind):
    profile = fit(data, **KINDS[kind])
    table, rows, kinds = profile.table(), profile.patients(), profile.breakdown("emergency")
    assert rows.index.equals(data.index)
    assert rows["provider"].tolist() == data["provider"].tolist()
    keys = ["provider", "period"][: table.index.nlevels]
    totals = (
        rows.dropna(subset="expected").groupby(keys, observed=True)[["expected", "observed"]].sum()
    )
    np.testing.assert_allclose(totals["expected"], table["expected"], rtol=1e-6)
    summed = kinds.groupby(level=list(range(len(keys))))[["n", "observed", "expected"]].sum()
    assert summed["n"].tolist() == table["n"].tolist()
    np.testing.assert_allclose(
        summed["expected"], table["expected"], rtol=0.05 if kind == "weights" else 1e-5
    )
    if kind not in ("weights", "missing", "censored"):
        np.testing.assert_allclose(totals["observed"], table["observed"], rtol=1e-5)
    if kind != "weights":
        np.testing.assert_allclose(summed["observed"], table["observed"], rtol=1e-5)
    assert kinds["ci_low"].le(kinds["estimate"]).all()
    assert len(profile.recording()) == len(table)


def test_each_patient_keeps_their_own_risk(data):
    rows = fit(data, expected="risk").patients()
    np.testing.assert_allclose(rows["expected"], data["risk"], rtol=1e-5)
    assert rows["observed"].tolist() == data["outcome"].tolist()
    forward, backward = fit(data).patients(), fit(data.iloc[::-1]).patients()
    np.testing.assert_allclose(forward["expected"], backward["expected"].iloc[::-1], rtol=1e-6)
    later = fit(data, period="year", baseline=[2021]).patients()
    assert later["expected"].isna().tolist() == (data["year"] == 2021).tolist()


def test_a_planted_excess_is_found_in_its_kind_of_case():
    found = pd.concat(review.breakdown_replicate(6_000, True, seed) for seed in range(4)).mean()
    assert found["found %"] >= 75
    assert found["higher elsewhere %"] < 5
    assert found["coverage %"] > 92


def test_a_risk_factor_that_was_no_covariate_does_not_flag_everyone():
    data = review.with_excess(0, 8_000)
    profile = review.profile(data, ["age"], "glm")
    with pytest.warns(UserWarning, match="'kind' was no covariate, yet it predicts"):
        kinds = profile.breakdown("kind")
    assert (kinds.xs("d", level="kind")["flag"] == "higher").mean() < 0.2


def test_a_breakdown_says_what_it_cannot_use(data):
    profile = fit(data.assign(name=[f"n{i}x" for i in range(len(data))]))
    for column, message in [
        ("agee", "Did you mean 'age'"),
        ("outcome", "cannot define kinds"),
        ("name", "Group its"),
    ]:
        with pytest.raises(ValueError, match=message):
            profile.breakdown(column)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([2, 1, None, 2], [1, 2, "(blank)"]),
        ([True, False], [False, True]),
        (range(100), ["under 25", "25 to under 50", "50 to under 75", "75 or over"]),
        ([0] * 90 + list(range(1, 12)), ["under 1", "1 or over"]),
        (
            [["A1"], [], ["A1", "B2"], ["B2"]],
            ["under 1 codes", "1 to under 2 codes", "2 codes or over"],
        ),
    ],
)
def test_any_column_has_kinds(values, labels):
    kinds = kinds_of_case(pd.Series(list(values)))
    assert kinds.categories.tolist() == labels
    assert not kinds.isna().any()
    assert len(kinds_of_case(pd.Series(list(values)), most=1).categories) == 2


@pytest.mark.parametrize("habit", ["blanks", "lists", "columns"])
def test_a_flag_that_recording_could_explain_is_cautioned(habit):
    data, covariates, is_affected = review.with_habit(habit, 0, rows=16_000, providers=10)
    profile = review.profile(data, covariates, "glm")
    table, recording = profile.table(), profile.recording()
    is_flagged = table["flag"] != "as expected"
    assert (is_affected & is_flagged).any()
    assert table["status"][is_affected & is_flagged].str.startswith("caution: recording").all()
    assert (table["status"][~is_affected] == "ok").all()
    assert recording["unusual"].notna().tolist() == is_affected.tolist()
    name, usual = ("blanks", 0.03) if habit == "blanks" else ("depth", 12 * 0.9 / (1 + np.exp(1.4)))
    np.testing.assert_allclose(recording[f"{name}_expected"], usual, atol=0.06)


def test_a_truly_worse_provider_or_an_idle_blank_gets_no_such_caution():
    data, covariates, _ = review.with_habit("worse and sicker", 0, rows=8_000, providers=20)
    generator = np.random.default_rng(0)
    data["idle"] = pd.Series(generator.normal(size=len(data))).mask(
        generator.random(len(data)) < np.where(data["provider"] == 19, 0.4, 0.02)
    )
    data["y"] |= (data["provider"] == 19) & (generator.random(len(data)) < 0.2)
    profile = review.profile(data, [*covariates, "idle"], "glm")
    assert profile.table()["flag"][19] == "higher"
    assert "idle" in profile.recording()["unusual"][19]
    assert not profile.table()["status"].str.contains("recording").any()


def test_older_patients_are_expected_to_have_more_codes():
    generator = np.random.default_rng(0)
    provider = generator.integers(8, size=4_000)
    age = generator.normal(1.0 * (provider == 0))
    counts = generator.poisson(np.exp(0.7 + 0.4 * age))
    codes = [
        [f"C{code}" for code in generator.choice(40, min(n, 40), replace=False)] for n in counts
    ]
    data = pd.DataFrame({"provider": provider, "age": age, "codes": codes})
    data["y"] = generator.binomial(1, 0.2, len(data))
    row = review.profile(data, ["age", "codes"], "glm").recording().loc[0]
    assert row["depth"] == pytest.approx(counts[provider == 0].mean())
    assert row["depth_others"] == pytest.approx(counts[provider > 0].mean())
    assert row["depth"] > 1.3 * row["depth_others"]
    assert row["depth_expected"] == pytest.approx(row["depth"], rel=0.08)
    assert pd.isna(row["unusual"])


def test_suppression_hides_all_of_a_providers_kinds_or_none():
    data = review.with_excess(1, 9_000, providers=12).assign(old=lambda d: d["age"] > 1.6)
    profile = review.profile(data, ["age", "old"], "glm")
    whole, kinds = profile.breakdown("old"), profile.breakdown("old", suppress=12)
    is_hidden = kinds["status"] == Status.SUPPRESSED
    assert 0 < is_hidden.mean() < 1
    assert (is_hidden.groupby("provider").nunique() == 1).all()
    assert kinds[is_hidden].drop(columns="status").isna().all(axis=None)
    assert (kinds["observed"][~is_hidden].round() > 12).all()
    assert (whole["observed"][is_hidden].groupby("old").sum() > 12).all()
