"""The risk model, against known risks, and as what others are compared with."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import standardization
import superlearn
from benchmarks import case_mix_designs
from standardization import indirect, load_model

COVARIATES = ["age", "severity", "emergency"]
ROLES = {"outcome": "outcome", "provider": "provider"}
KINDS = {
    "binary": {},
    "continuous": {},
    "trials": {"trials": "trials"},
    "frequency": {"frequency": "frequency"},
    "exposure": {"exposure": "exposure"},
    "time": {"time": "time", "horizon": 1.0, "event": 1},
}


def simulated(kind="binary", patients=3_000):
    return standardization.simulate_providers(providers=6, patients=patients, outcome_type=kind)[0]


def fitted(data, **options):
    return indirect(data, **ROLES, **{"covariates": COVARIATES, "learners": "glm"} | options)


def coded(rows=4_000, seed=0):
    """Codes confound, so that the model has a correction."""
    generator = np.random.default_rng(seed)
    code, age = generator.integers(150, size=rows), generator.normal(size=rows)
    others = generator.integers(10, 30, size=(rows, 2))
    danger = np.random.default_rng(0).normal(size=150)[code] + (others == 11).any(axis=1)
    pull = np.outer(danger, np.linspace(-1, 1, 5)) + generator.gumbel(size=(rows, 5))
    data = pd.DataFrame({"age": age, "code": [f"c{k}" for k in code], "provider": pull.argmax(1)})
    data["others"] = [[f"I{k}" for k in row] for row in others]
    data["risk"] = expit(danger + age / 2 - 1)
    return data.assign(outcome=generator.binomial(1, data.risk))


@pytest.fixture(scope="module")
def corrected():
    profile = fitted(coded(), covariates=["age", "code", "others"], learners="fast")
    assert "undersmoothed" in repr(profile.fit)
    return profile


def test_with_one_plain_learner_it_is_the_logistic_regression():
    data = simulated()
    usual = LogisticRegression(C=1e6, tol=1e-8, max_iter=500).fit(data[COVARIATES], data.outcome)
    found = fitted(data, balancing=False).risk_model().predict(data)
    np.testing.assert_allclose(found, usual.predict_proba(data[COVARIATES])[:, 1], atol=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_model_gives_each_provider_its_total_alone_or_among_all(kind, tmp_path):
    data = simulated(kind)
    profile = fitted(data, **KINDS[kind])
    profile.risk_model().save(tmp_path / "model")
    options = ROLES | KINDS[kind] | {"expected": load_model(tmp_path / "model")}
    among_all, first = indirect(data, **options).table(), data.provider.iloc[0]
    np.testing.assert_allclose(among_all.expected, profile.table().expected, rtol=0.1)
    alone = indirect(data[data.provider == first], **options).table()
    assert alone.expected[first] == pytest.approx(among_all.expected[first], rel=1e-6)


def test_it_is_one_function_in_any_process_and_for_any_rows(corrected, tmp_path):
    model, rows = corrected.risk_model(), coded(300, seed=1).assign(age=lambda d: d.age / 2)
    found = model.predict(rows)
    assert found.corr(rows.risk) > 0.75
    assert corrected.risk_model().predict(rows).equals(found)
    np.testing.assert_allclose(model.predict(rows[::-7]), found[::-7], rtol=1e-6)
    model.save(tmp_path / "model")
    rows.to_json(tmp_path / "rows")
    script = "print(*s.load_model('model').predict(pd.read_json('rows')))"
    command = [sys.executable, "-c", f"import pandas as pd, standardization as s; {script}"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    np.testing.assert_allclose(np.array(printed.stdout.split(), float), found, rtol=1e-5)
    assert not printed.stderr


def test_undersmoothing_leaves_the_expected_total_of_new_patients_unbiased():
    """With 400 diagnoses the correction is noisy, and noise on the logit scale moves a mean."""
    design = case_mix_designs.codes(0, rows=34_000, providers=10, diagnoses=400)
    earlier, later = design.data[:4_000], design.data[4_000:]
    options = {"covariates": design.covariates, "learners": "glm"}
    totals = []
    for balancing in (True, False):
        profile = indirect(
            earlier, outcome="y", provider="provider", balancing=balancing, **options
        )
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of new diagnoses
            totals.append(profile.risk_model().predict(later).sum())
    assert totals[0] != totals[1]
    assert totals[0] == pytest.approx(totals[1], rel=0.015)


def test_rows_unlike_any_seen_are_counted(corrected):
    model, rows = corrected.risk_model(), coded()[:10].copy()
    rows.loc[0, "age"], rows.loc[1, "age"], rows.loc[2, "code"] = 80, np.nan, "new"
    rows.at[3, "others"] = ["Z99"]
    with pytest.warns(UserWarning, match="4 of 10 rows lie outside.*'age' in 2"):
        assert model.predict(rows).between(0, 1).all()
    assert model.outside(rows).sum().to_dict() == {"age": 2, "code": 1, "others": 1}
    with pytest.raises(ValueError, match="code"):
        model.predict(rows.drop(columns="code"))


def test_importance_is_each_term_s_share_of_a_sum_s_variance():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(2_000, 3)), columns=COVARIATES)
    data = data.assign(provider=data.index % 4, outcome=data @ [1, 2, 0] + generator.random(2_000))
    found = fitted(data).risk_model().importance()
    assert found.to_dict() == pytest.approx({"severity": 0.8, "age": 0.2, "emergency": 0}, abs=0.06)


def test_with_a_baseline_it_learns_from_the_baseline_alone():
    data = simulated().assign(year=lambda d: d.index % 2)
    data.loc[data.year == 1, "outcome"] = 1 * (data.index[data.year == 1] % 10 > 2)
    model, early = fitted(data, period="year", baseline=[0]).risk_model(), data[data.year == 0]
    assert model.predict(early).mean() == pytest.approx(early.outcome.mean(), abs=0.005)


def test_patients_risks_are_the_best_prediction_and_add_up(corrected):
    patients, truth = corrected.patients(), corrected.data.risk
    totals = patients.groupby("provider").expected.sum()
    np.testing.assert_allclose(totals, corrected.table().expected, rtol=1e-6)
    balanced = corrected.fit.predictions("outcome")
    assert np.mean((patients.prediction - truth) ** 2) < np.mean((balanced - truth) ** 2)


def test_a_model_of_another_outcome_is_refused():
    rates, risks = (fitted(simulated(k), **KINDS[k]).risk_model() for k in ("exposure", "time"))
    with pytest.raises(ValueError, match="as exposure="):
        indirect(simulated(), **ROLES, expected=rates)
    with pytest.raises(ValueError, match="this outcome is a measurement"):
        indirect(simulated("continuous"), **ROLES, expected=risks)
    with pytest.raises(ValueError, match="for the horizon 1,"):
        indirect(simulated("time"), **ROLES, **KINDS["time"] | {"horizon": 0.5}, expected=risks)


def test_what_is_no_risk_model_is_refused(tmp_path):
    superlearn.save({"risk model": {"outcome": "y"}}, tmp_path / "part")
    with pytest.raises(ValueError, match="it is damaged"):
        load_model(tmp_path / "part")
    superlearn.save([1], tmp_path / "other")
    with pytest.raises(ValueError, match="holds no risk model"):
        load_model(tmp_path / "other")
    with pytest.raises(ValueError, match="knn"):
        fitted(simulated(), learners=["glm", "knn"]).risk_model().save(tmp_path / "model")


def test_a_risk_model_of_format_1_predicts_what_it_did():
    path = Path(__file__).with_name("model_format_1.model")
    model, rows = load_model(path), pd.read_json(path.with_suffix(".json"), lines=True)
    np.testing.assert_allclose(model.predict(rows), rows.prediction, rtol=1e-5)
    assert model.importance().index.tolist() == ["code", "age", "others", "ward"]
    assert (model.outcome, model.kind, model.event) == ("outcome", "binary", 1)


def test_a_risk_model_with_a_part_made_nonsense_is_refused_or_predicts(tmp_path):
    path, generator = Path(__file__).with_name("model_format_1.model"), np.random.default_rng(0)
    rows, refused = pd.read_json(path.with_suffix(".json"), lines=True), 0
    contents = superlearn.load(path)

    def places_in(node):
        for key in list(node) if isinstance(node, dict) else range(min(len(node), 2)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places_in(node[key])

    for node, key in list(places_in(contents)):
        kept = node[key]
        node[key] = [None, -1, "x", [], np.arange(3)][generator.integers(5)]
        superlearn.save(contents, tmp_path / "model")
        node[key] = kept
        try:
            model = load_model(tmp_path / "model")
        except ValueError as error:
            assert "cannot be opened, as it is damaged" in str(error)  # noqa: PT017
            refused += 1
        else:
            assert model.predict(rows).between(0, 1).all()
    assert refused > 20


def test_the_correction_keeps_the_mean_and_its_noise_widens_the_test(corrected):
    model, fresh = corrected.risk_model(), coded(40_000, seed=1)
    fresh = fresh[~model.outside(fresh).any(axis=1)]
    regression = model._regression
    risks = model.predict(fresh)
    plain = regression._ensemble.predict(fresh[["age", "code", "others"]])
    assert risks.mean() == pytest.approx(plain.mean(), rel=0.01)
    shown = np.mean((fresh.outcome - risks) ** 2) / np.mean(risks * (1 - risks))
    assert 1.05 < shown <= regression.dispersion < shown + 0.15

    exact = indirect(fresh.assign(given=risks), **ROLES, expected="given").table()
    held = indirect(fresh, **ROLES, expected=model).table()
    np.testing.assert_allclose(held.expected, exact.expected)
    widening = (held.null_error / exact.null_error) ** 2
    np.testing.assert_allclose(widening, regression.dispersion, rtol=0.01)


def test_a_blank_that_was_seen_once_counts_as_unseen_and_cautions_its_provider():
    data = simulated()
    data.loc[0, "severity"] = np.nan
    model, is_first = fitted(data).risk_model(), data.provider == "P1"
    with pytest.warns(UserWarning, match="lie outside.*'severity'"):
        table = indirect(
            data.assign(severity=data.severity.mask(is_first)), **ROLES, expected=model
        ).table()
    assert table.status["P1"] == "caution: the risk model had no such patients (see severity)"
    assert (table.status.drop("P1") == "ok").all()


def test_another_event_is_refused_and_another_column_draws_a_warning():
    data = simulated()
    model = fitted(data).risk_model()
    with pytest.raises(ValueError, match="predicts the event 1, and not 0"):
        indirect(data, **ROLES, expected=model, event=0)
    with pytest.warns(UserWarning, match="predicts 'outcome', and is set against 'emergency'"):
        indirect(data, outcome="emergency", provider="provider", expected=model)
    with pytest.raises(ValueError, match="Give load_model"):
        indirect(data, **ROLES, expected="risk.model")


def test_a_lone_provider_with_no_events_gets_the_verdict_that_it_has_among_others():
    data = simulated()
    model, is_first = fitted(data).risk_model(), data.provider == "P1"
    data.loc[is_first, "outcome"] = 0
    among, alone = (indirect(x, **ROLES, expected=model).table() for x in (data, data[is_first]))
    assert alone.flag["P1"] == among.flag["P1"] == "lower"
    assert alone.ci_high["P1"] == pytest.approx(among.ci_high["P1"], rel=0.01)
