"""Appeals: corrected rows are scored by the published run's own models."""

import numpy as np
import pandas as pd
import pytest

import standardization
from standardization import direct, indirect
from standardization._app.command import main

COLUMNS = {"outcome": "outcome", "provider": "provider", "record": "stay"}
COLUMNS |= {"covariates": ["age", "severity", "emergency"], "learners": "glm"}


def simulated(kind="binary", patients=1_500):
    data, _ = standardization.simulate_providers(providers=8, patients=patients, outcome_type=kind)
    data["provider"] = data.provider.astype(str)
    return data.assign(
        stay=1_000 + data.index,
        patient=data.index // 2,
        weight=1.0 + data.index % 3,
        year=2020 + data.index % 3,
        region=data.provider.rank(method="dense") % 2,
        risk=0.2,
    )


def with_blanks(data):
    return data.assign(outcome=data.outcome.mask(data.index % 15 == 0))


CASES = {
    "plain": (indirect, simulated(), {"learners": "fast"}),
    "direct": (direct, simulated(), {"learners": "fast"}),
    "groups": (direct, simulated(), {"groups": "region"}),
    "measured": (indirect, simulated("continuous"), {"repeats": 2}),
    "design": (indirect, simulated(), {"cluster": "patient", "weights": "weight"}),
    "missing": (indirect, with_blanks(simulated()), {"missing": "model"}),
    "trials": (indirect, simulated("trials"), {"trials": "trials"}),
    "rate": (indirect, simulated("exposure"), {"exposure": "exposure"}),
    "horizon": (indirect, simulated("time"), {"time": "time", "horizon": 1, "event": 1}),
    "horizon, direct": (direct, simulated("time"), {"time": "time", "horizon": 1, "event": 1}),
    "within": (indirect, simulated(), {"within": "region"}),
    "periods": (indirect, simulated(), {"period": "year"}),
    "baseline": (indirect, simulated(), {"period": "year", "baseline": [2020]}),
    "given": (indirect, simulated(), {"expected": "risk"}),
}


@pytest.mark.parametrize("case", CASES)
def test_unchanged_rows_give_the_same_table_and_a_correction_is_counted(case):
    function, data, options = CASES[case]
    profile = function(data, **COLUMNS | options)
    same = profile.revise(data.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(same.table(), profile.table(), rtol=1e-6)
    assert not same.revisions()[["added", "removed", "changed"]].any(axis=None)

    own = data.index[(data.provider == data.provider[0]) & (data.year == 2022)]
    corrected = pd.concat([data.drop(own[0]), data.loc[own[1:3]].assign(stay=[1, 2])])
    corrected.loc[own[3:6], "age"] += 1
    revisions = profile.revise(corrected).revisions()
    assert revisions[["added", "removed", "changed"]].sum().tolist() == [2, 1, 3]
    assert revisions.before.tolist() == pytest.approx(
        profile.table().estimate.tolist(), nan_ok=True
    )
    assert (revisions.after - revisions.before).abs().max() > 0


def test_an_appeal_moves_its_own_provider_and_hardly_any_other():
    data = simulated(patients=6_000)
    profile, first = indirect(data, **COLUMNS | {"learners": "fast"}), data.provider[0]
    corrected, own = data.copy(), data.index[data.provider == first][:30]
    corrected.loc[own, "severity"] += 1
    with pytest.warns(UserWarning, match="1 of 6,000 rows lie outside"):
        revised = profile.revise(corrected)
    moved = revised.table().expected / profile.table().expected - 1
    assert moved[first] > 3 * moved.drop(first).abs().max()
    before, after = (each.predictions().prediction.drop(own) for each in (profile, revised))
    assert after.equals(before)
    pd.testing.assert_frame_equal(revised.revise(data).table(), profile.table())


@pytest.mark.parametrize("function", [indirect, direct])
def test_a_provider_may_go_but_none_may_come(function):
    data = simulated()
    profile, first = function(data, **COLUMNS), data.provider.min()
    revisions = profile.revise(data[data.provider != first]).revisions()
    assert revisions.removed[first] == (data.provider == first).sum()
    assert revisions.after.isna().sum() == 1
    assert revisions.after.corr(revisions.before) > 0.95
    with pytest.raises(ValueError, match=r"\['new'\], which the earlier models never saw"):
        profile.revise(data.replace({"provider": {first: "new"}}))


def test_records_must_identify_the_rows():
    data = simulated()
    profile, twice = indirect(data, **COLUMNS), pd.concat([data, data[7:8]])
    for call in (profile.revise, lambda rows: direct(rows, **COLUMNS)):
        with pytest.raises(ValueError, match=r"more than once: \[1007\]"):
            call(twice)
    with pytest.raises(ValueError, match="No value of record='stay'"):
        profile.revise(data.assign(stay=-data.stay))
    with pytest.raises(ValueError, match="Fit again with record="):
        indirect(data, **COLUMNS | {"record": None}).revise(data)
    with pytest.raises(ValueError, match="no revision"):
        profile.revisions()


USUAL = "--outcome outcome --provider provider --csv out.csv"
FITTED = f"{USUAL} --covariates age severity emergency --learners glm"


def test_the_command_revises_from_the_two_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = simulated().round(3)
    corrected = data.assign(age=data.age + 10 * (data.index < 5))
    data.to_csv("first.csv", index=False)
    corrected.to_csv("second.csv", index=False)
    flags = "--record stay --revises first.csv --report out.html"
    assert main(f"second.csv {FITTED} {flags}".split()) == 0
    revisions = indirect(data, **COLUMNS).revise(corrected).revisions()
    written = pd.read_csv("out.csv")
    np.testing.assert_allclose(
        written[["estimate_before", "estimate", "changed"]],
        revisions[["before", "after", "changed"]],
        rtol=1e-5,
    )
    assert "of 8 verdicts changed" in capsys.readouterr().out


def test_the_command_saves_a_model_that_one_hospital_can_use(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = simulated().round(3)
    own = data[data.provider == data.provider[0]]
    data.to_csv("all.csv", index=False)
    own.to_csv("own.csv", index=False)
    assert main(f"all.csv {FITTED} --save-model risk.model".split()) == 0
    assert main(f"own.csv {USUAL} --model risk.model --report out.html".split()) == 0
    expected = standardization.load_model("risk.model").predict(own).sum()
    assert pd.read_csv("out.csv").expected.item() == pytest.approx(expected, rel=1e-5)


def test_unchanged_rows_give_the_same_table_where_the_correction_has_scores():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.integers(20, size=(5_000, 12))).add_prefix("x")
    severity = np.sin(data.x0) + (data.sum(axis=1) - 114) / 20
    data["provider"] = np.digitize(severity + generator.normal(size=len(data)), [-1, 0, 1])
    data["outcome"] = generator.binomial(1, 1 / (1 + np.exp(-severity)))
    data["stay"] = data.index
    profile = indirect(data, **COLUMNS | {"covariates": [f"x{k}" for k in range(12)]})
    parts = profile.fit._solution.predictions["outcome"].correction.model.parts
    assert any(part.basis.scores for _, part in parts if hasattr(part, "basis"))
    pd.testing.assert_frame_equal(profile.revise(data).table(), profile.table(), rtol=1e-9)


def test_mistyped_corrections_are_reported_and_other_types_of_column_are_no_change(tmp_path):
    data = simulated().assign(provider=lambda rows: rows.provider.str[1:].astype(int))
    profile = indirect(data, **COLUMNS)
    with pytest.warns(UserWarning, match="3 of 1,500 rows lie outside.*'age' in 3"):
        profile.revise(data.assign(age=data.age.mask(data.index < 3, 900)))
    with pytest.raises(ValueError, match="was binary, and the corrections make it continuous"):
        profile.revise(data.assign(outcome=data.outcome.mask(data.index < 3, 2)))
    for rows in (data[data.provider == 1], data[:0], "corrected.csv"):
        with pytest.raises(ValueError, match="a table of all the rows"):
            profile.revise(rows)

    with pytest.warns(UserWarning, match="text read as numbers"):
        revised = profile.revise(data.astype({"provider": str, "emergency": str}))
    assert not revised.revisions()[["added", "removed", "changed"]].any(axis=None)
    standardization.write_report(revised, tmp_path / "report.html")
    assert "This is a revision" in (tmp_path / "report.html").read_text("utf-8")


def test_a_direct_rate_gets_no_verdict_if_corrected_records_would_decide_it():
    data = simulated(patients=4_000)
    is_first = data.provider == data.provider[0]
    data["ward"] = np.where(~is_first & (data.index % 20 == 0), "stroke", "general")
    profile = direct(data, **COLUMNS | {"covariates": ["age", "ward"]})
    corrected = data.copy()
    corrected.loc[data.index[is_first][:10], "ward"] = "stroke"
    statuses = profile.revise(corrected).table().status
    assert profile.table().status[data.provider[0]] == "ok"
    assert statuses.str.endswith("fit afresh").tolist() == list(statuses.index == data.provider[0])
