"""Totals, rates and risks by a horizon: against definitions, plain rows and known truths."""

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import tmle
from benchmarks.unequal_follow_up import split_at_events
from standardization import direct, indirect, simulate_providers
from standardization._parameters import Direct, Expected, Observed

pytestmark = pytest.mark.filterwarnings("ignore:Positivity fails")
COLUMNS = {"outcome": "outcome", "provider": "provider", "covariates": ["age", "severity"]}
QUICK = COLUMNS | {"learners": "glm", "folds": 3}
TIMED = {"time": "time", "horizon": 1.0, "event": 1}


def grid(**values):
    return pd.MultiIndex.from_product(values.values(), names=list(values)).to_frame(index=False)


def measures(means, masses):
    """The three parameters by definition, from tables of w × provider."""
    own, everyone = masses / masses.sum(), masses.sum(axis=1) / masses.to_numpy().sum()
    at_large = (masses * means).sum(axis=1) / masses.sum(axis=1)
    return {Direct: everyone @ means, Observed: (own * means).sum(), Expected: at_large @ own}


def incidence(cell, horizon):
    surviving, risk = 1.0, 0.0
    for t in np.unique(cell.time[cell.time <= horizon]):
        at_risk, now = cell.mass[cell.time >= t].sum(), cell[cell.time == t]
        risk += surviving * now.mass[now.status == 1].sum() / at_risk
        surviving *= 1 - now.mass[now.status > 0].sum() / at_risk
    return risk


@pytest.mark.parametrize("parameter", [Direct, Observed, Expected])
def test_contract_under_censoring(parameter):
    def truth(support, mass):
        cells = support.assign(mass=mass).groupby(["w", "a"])
        risks = cells[["time", "status", "mass"]].apply(incidence, 2.5)
        return measures(risks.unstack(), cells.mass.sum().unstack())[parameter]

    support = grid(w=[0, 1], a=["x", "y"], time=[1, 2, 3], status=[0, 1, 2])
    estimand = parameter("status", "a", ["w"], follow_up=tmle.FollowUp("status", "time", [2.5]))
    tmle.check_estimand(estimand, support, truth=truth)


@pytest.mark.parametrize("wrong", [None, "outcome", "provider"])
def test_contract_of_rates(wrong):
    """The value with either model wrong, and the error from the definition's derivative."""
    support = grid(w=[0, 1], a=["x", "y", "z"], t=[0.5, 3], y=[0, 1, 4])
    mass = np.random.default_rng(0).uniform(0.1, 1, len(support))

    def truth(mass):
        totals = support[["y", "t"]].mul(mass, axis=0).groupby([support.w, support.a]).sum()
        found = measures((totals.y / totals.t).unstack(), totals.t.unstack())
        return np.array([found[Direct], found[Observed] / found[Expected]])

    learners = {"outcome": DecisionTreeRegressor(), "provider": DecisionTreeClassifier()}
    options = {"outcome": "y", "provider": "a", "covariates": ["w"], "exposure": "t", "folds": 1}
    options |= {"weights": "mass", "learners": learners | ({wrong: "mean"} if wrong else {})}
    data = support.assign(mass=mass)
    tables = [f(data, **options).table(inference="wald") for f in (direct, indirect)]
    np.testing.assert_allclose([table.estimate for table in tables], truth(mass), rtol=1e-6)
    if wrong is None:
        rows = len(mass)
        slopes = [(truth(mass + 1e-6 * step) - truth(mass)) / 1e-6 for step in np.diag(mass)]
        errors = np.sqrt(np.sum(np.square(slopes), axis=0) * rows / (rows - 1))
        np.testing.assert_allclose([table.std_error for table in tables], errors, rtol=1e-4)


@pytest.mark.parametrize("standardize", [indirect, direct])
def test_with_no_censoring_the_horizon_result_is_the_binary_one(standardize):
    data, _ = simulate_providers(providers=5, patients=900, outcome_type="time")
    data = data[(data.outcome > 0) | (data.time >= 1)]
    plain = standardize(
        data.assign(outcome=(data.outcome == 1) & (data.time <= 1)), **QUICK
    ).table()
    timed = standardize(data, **QUICK, **TIMED).table()
    pd.testing.assert_frame_equal(timed[plain.columns], plain)
    # One censoring takes the other route, and should change little.
    data.loc[data.time.idxmax(), ["outcome", "time"]] = 0, 0.5
    censored = standardize(data, **QUICK, **TIMED).table()
    assert censored.censored.sum() == 1
    assert ((censored.estimate - plain.estimate).abs() < 0.1 * plain.std_error).all()
    np.testing.assert_allclose(censored.null_error, plain.null_error, rtol=0.15)


def test_with_one_category_the_exposure_ratio_is_the_person_time_smr():
    data, _ = simulate_providers(providers=5, patients=2_000, outcome_type="exposure")
    data["severity"] = data.severity.astype("category")
    cells = data.groupby(["provider", "severity"], as_index=False, observed=True)[
        ["outcome", "exposure"]
    ].sum()
    rates = cells.groupby("severity", observed=True)[["outcome", "exposure"]].transform("sum")
    expected = (cells.exposure * rates.outcome / rates.exposure).groupby(cells.provider).sum()
    observed = cells.groupby("provider").outcome.sum()
    options = QUICK | {"covariates": ["severity"], "exposure": "exposure"}
    exact = indirect(data, **options | {"folds": 1}).table()
    np.testing.assert_allclose(exact[["observed", "expected"]].T, [observed, expected], rtol=1e-3)
    tabulated = indirect(cells, **options).table()
    assert ((tabulated.estimate - observed / expected).abs() < 0.2 * tabulated.std_error).all()
    assert tabulated.n.tolist() == cells.groupby("provider").size().tolist()
    pd.testing.assert_frame_equal(indirect(cells[::-1], **options).table(), tabulated)


def test_rates_with_no_event_anywhere_have_no_ratio():
    data, _ = simulate_providers(providers=3, patients=90, outcome_type="exposure")
    table = indirect(data.assign(outcome=0), **QUICK, exposure="exposure").table()
    assert table.status.str.contains("use the difference").all()


def test_the_unit_of_exposure_changes_no_ratio():
    data, _ = simulate_providers(providers=5, patients=400, outcome_type="exposure")
    years, days = (
        indirect(data.assign(t=unit * data.exposure), **QUICK, exposure="t").table()
        for unit in (1, 365)
    )
    columns = ["estimate", "ci_low", "ci_high", "p_value", "observed", "expected"]
    np.testing.assert_allclose(years[columns], days[columns], rtol=1e-3)


@pytest.mark.parametrize("standardize", [indirect, direct])
def test_totals_give_what_their_patients_give(standardize):
    def table(kind, **options):
        data, _ = simulate_providers(providers=4, patients=1_500, outcome_type=kind)
        return standardize(data, **QUICK, **options).table()

    patients = table("binary")
    for kind in ("trials", "frequency"):
        pd.testing.assert_frame_equal(table(kind, **{kind: kind}), patients, rtol=1e-6)


def test_known_predictions_and_folds_follow_their_totals():
    data = grid(provider=["a", "b"], risk=[0.1, 0.3]).assign(n=[100, 50, 10, 200], y=[9, 20, 0, 55])
    learners = {"outcome": tmle.Known(data.risk), "provider": "mean"}
    options = {"learners": learners, "folds": [0, 1, 1, 0], "estimator": "plug_in"}
    table = indirect(data, outcome="y", provider="provider", covariates=[], trials="n", **options)
    np.testing.assert_allclose(table.table()[["observed", "expected"]], [[29, 25], [55, 61]])


@pytest.mark.parametrize("kind", ["exposure", "time"])
def test_standard_errors_describe_the_actual_errors(kind):
    data, truth = simulate_providers(providers=60, patients=9_000, outcome_type=kind)
    options = QUICK | {"covariates": ["age", "severity", "emergency"]}
    options |= TIMED if kind == "time" else {"exposure": "exposure"}
    profile = indirect(data, **options)
    tables = {name: profile.table(name) for name in ["observed", "expected", "difference", "ratio"]}
    tables["direct"] = direct(data, **options, reuse=profile.fit).table()
    for measure, table in tables.items():
        scores = (table.estimate - truth[measure]) / table.std_error
        assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.3, measure
        assert truth[measure].between(table.ci_low, table.ci_high).mean() > 0.86, measure


@pytest.mark.parametrize("clustering", ["frailty", "bursts", "split rows", "split at events"])
def test_events_that_cluster_in_patients_do_not_inflate_the_flags(clustering):
    generator, patient = np.random.default_rng(0), np.arange(6_000)
    provider, frailty = patient // 12, generator.gamma(0.5, 2, len(patient))
    options = {"exposure": "time", "covariates": [], "learners": "mean"}
    if clustering == "split rows":
        patient, options["cluster"] = patient.repeat(1 + provider % 4), "patient"
    times = generator.gamma(4, 0.25, len(patient)) * (1 + provider[patient] % 3)
    events = generator.poisson(frailty[patient] * times)
    if clustering == "bursts":
        events = 3 * generator.poisson(times / 3)
    data = pd.DataFrame({"y": events, "time": times, "patient": patient})
    if clustering == "split at events":
        data, options["cluster"] = split_at_events(data, generator), "patient"
    data["provider"] = provider[data.patient]
    flags = indirect(data, outcome="y", provider="provider", **options).table().flag
    assert 4 <= (flags == "higher").sum() <= 22
    assert (flags == "lower").sum() <= 22


def test_a_provider_that_is_hardly_followed_gets_a_caution_and_no_false_precision():
    data, _ = simulate_providers(providers=4, patients=1_600, outcome_type="time", effect_sd=0)
    before = indirect(data, **QUICK, **TIMED).table().loc["P1"]
    data.loc[(data.provider == "P1") & (data.time > 0.05), ["outcome", "time"]] = 0, 0.05
    after = indirect(data, **QUICK, **TIMED).table().loc["P1"]
    assert (after.status, after.flag) == (
        "caution: nobody was followed to the horizon",
        "as expected",
    )
    assert after.null_error > 2 * before.null_error


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"trials": "size", "exposure": "time"}, "exposure= and trials= cannot go together"),
        ({}, {"time": "time"}, "time= and horizon= go together"),
        ({}, {"censored": 2}, "needs time="),
        ({}, {"time": "time", "horizon": -1}, "one positive time"),
        ({}, {"time": "time", "horizon": 9}, "Nobody is followed to 9"),
        ({}, {"exposure": "time", "outcome_type": "binary"}, "leave out outcome_type="),
        ({}, {"trials": "sise"}, "Did you mean 'size'"),
        ({}, {"trials": "size", "weights": "size"}, "is also weights="),
        ({}, {"frequency": "age"}, "is also a covariate"),
        ({"time": -1.0}, {"time": "time", "horizon": 1}, "40 negative values"),
        ({"time": np.nan}, {"exposure": "time"}, "40 missing values"),
        ({"time": 0.0}, {"exposure": "time"}, "an event but no exposure"),
        ({"time": 0.0, "outcome": 0}, {"exposure": "time"}, "no exposure='time' at all"),
        ({"outcome": 0.5}, {"exposure": "time"}, "fractional values"),
        ({"outcome": 4}, {"trials": "size"}, "more events than trials='size' in 40 rows"),
        ({"size": 1.5}, {"frequency": "size"}, "fractional values"),
        ({"size": 10**9}, {"frequency": "size"}, "40,000,000,000 patients"),
    ],
)
def test_what_cannot_be_right_is_refused(changes, options, message):
    data = simulate_providers(providers=2, patients=40)[0].assign(size=3, time=2.0)
    with pytest.raises(ValueError, match=message):
        indirect(data.assign(**changes), **QUICK, **options)


@pytest.mark.filterwarnings("ignore:Outcome")
def test_undeclared_totals_get_a_warning_and_patients_do_not(recwarn):
    options = QUICK | {"covariates": ["severity"], "learners": "mean"}
    patients, _ = simulate_providers(providers=4, patients=600)
    indirect(patients.assign(outcome=patients.age // 9), **options)
    indirect(patients.assign(weight=patients.age), **options, weights="weight")
    assert not recwarn
    totals = patients.groupby(["provider", "severity"], as_index=False).outcome.sum()
    for data in (totals, pd.concat([totals] * 2).assign(n_patients=500)):
        with pytest.warns(UserWarning, match="look like totals.*trials="):
            indirect(data, **options)
    counted = patients.groupby(["provider", "severity", "outcome"], as_index=False).size()
    with pytest.warns(UserWarning, match="whole numbers on few rows.*frequency='size'"):
        indirect(counted, **options, weights="size")
