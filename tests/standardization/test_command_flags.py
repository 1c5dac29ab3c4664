"""Totals, rates, follow-up, wording and suppression, from the file to what is written."""

import logging
import re
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import standardization
from standardization._app.command import main, run, terminal

RISKS = {"low": 0.02, "mid": 0.05, "high": 0.1, "highest": 0.2}
COLUMNS = {
    "outcome": "outcome",
    "provider": "provider",
    "covariates": ["age", "severity"],
    "learners": "glm",
}


@pytest.fixture
def profile(tmp_path, monkeypatch, capsys):
    """Run the command on a table, and return the CSV's table, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def profile(data, flags, *more, status=0):
        data.to_csv("stays.csv", index=False)
        usual = "stays.csv --outcome outcome --provider provider --learners glm --csv out.csv"
        assert main([*f"{usual} {flags}".split(), *more]) == status
        table = None if status else pd.read_csv("out.csv", index_col="provider")
        return table, *capsys.readouterr()

    return profile


@pytest.fixture
def stays():
    return standardization.simulate_providers(providers=5, patients=600, effect_sd=0.5)[0]


def totals(sizes, excess=1):
    """All have the same rate in each class of risk, but the first has `excess` times it."""
    rows = [
        (name, risk, size, round(size * rate * (excess if name == "A" else 1)))
        for name, size in zip("ABCDE", sizes, strict=True)
        for risk, rate in RISKS.items()
    ]
    return pd.DataFrame(rows, columns=["provider", "risk", "patients", "outcome"])


def test_totals_with_equal_rates(profile):
    data = totals([100, 200, 300, 600, 1800])
    table, _, err = profile(data, "--covariates risk --trials patients")
    np.testing.assert_allclose(table["estimate"], 1, atol=0.03)
    assert set(table["flag"]) == {"as expected"}
    assert table["n"].tolist() == [400, 800, 1200, 2400, 7200]
    assert "Warning" not in err
    _, _, err = profile(data, "--covariates risk")
    assert re.search("Warning: .*totals.*--trials", err)


def test_a_table_of_frequencies(profile):
    data = totals([500] * 5, excess=2)
    alive = data.assign(patients=data["patients"] - data["outcome"], outcome="No")
    data = pd.concat([data.assign(patients=data["outcome"], outcome="Yes"), alive])
    table, _, _ = profile(data, "--covariates risk --frequency patients")
    assert table.loc["A", "flag"] == "higher"
    assert table.loc["A", "estimate"] == pytest.approx(2 / 1.2, abs=0.03)
    _, _, err = profile(data, "--covariates risk --weights patients")
    assert re.search("Warning: .*--frequency", err)


def test_counts_in_exposure_time(profile, stays):
    generator = np.random.default_rng(0)
    years = generator.uniform(0.5, 3, len(stays)).round(2)
    data = stays.assign(years=years, outcome=generator.poisson(0.4 * years))
    table, _, _ = profile(data, "--covariates age severity --exposure years")
    expected = standardization.indirect(data, **COLUMNS, exposure="years").table()
    np.testing.assert_allclose(table[["estimate", "p_value"]], expected[["estimate", "p_value"]])


def test_a_stray_nine_is_named_and_can_be_declared(profile, stays):
    data = stays.assign(outcome=stays["outcome"].mask(stays.index % 50 == 0, 9))
    _, _, err = profile(data, "--covariates age")
    assert re.search("Warning: .*0 or 1 but for 9.*--na-values outcome=9", err)
    table, _, err = profile(data, "--covariates age --na-values 9 --where age>0 --missing model")
    assert "binary" in err
    assert table["observed"].sum() == pytest.approx((data["outcome"] == 1).sum(), rel=0.05)


def test_codes_sentinels_identifiers_and_spellings_are_warned_of(profile, stays):
    data = stays.assign(
        age=stays["age"].mask(stays.index < 9, 999),
        drg=np.resize([291, 871, 193], len(stays)),
        patient_id=stays.index,
    ).replace({"provider": {"P1": "São João", "P2": "Sao Joao"}})
    _, _, err = profile(data, "--covariates age,drg,patient_id")
    assert "Covariate drg: numeric, 193 to 871, 3 distinct values" in err
    for sign in "'age' has 999", "'drg' looks like codes", "'patient_id'", "'Sao Joao' and 'São":
        assert re.search(f"Warning: .*{sign}", err)


def test_dates_bands_and_yes_no_agree_with_python(profile, stays):
    data = stays.assign(
        outcome=stays["outcome"].map({1: "Yes", 0: "No"}),
        age=stays["age"].astype(str).mask(stays["age"] >= 90, "90+"),
        severity=stays["severity"].map({0: "0", 1: "1-2", 2: "1-2", 3: "3+", 4: "3+"}),
        admit=pd.date_range("2023-01-01", periods=len(stays)).strftime("%b %d, %Y"),
    )
    table, _, _ = profile(data, "--all-covariates")
    columns = {"provider": "provider", "covariates": ["age", "severity", "emergency", "admit"]}
    with pytest.warns(UserWarning, match="text read as"):
        fitted = standardization.indirect(
            data, outcome="outcome", event="Yes", **columns, learners="glm"
        )
    np.testing.assert_allclose(table["estimate"], fitted.table()["estimate"])


def test_an_unknown_highlight_is_refused_before_the_fit(profile, stays):
    _, _, err = profile(stays, "--covariates age --highlight P33", status=2)
    assert "no provider 'P33'. Did you mean 'P3'?" in err
    assert "Fitting" not in err


def test_with_suppression_stderr_has_no_count(profile, stays):
    data = stays.assign(
        age=stays["age"].mask(stays.index < 7).mask(stays.index == 20, 777),
        provider=stays["provider"].mask(stays.index < 3, "Cottage"),
        outcome=stays["outcome"].mask(stays.index.isin([30, 31])),
    )
    flags = "--covariates age --suppress 10 --na-values 777 --where emergency>=0"
    table, _, err = profile(data, flags, "--missing", "model")
    assert table.loc["Cottage"].drop("status").isna().all()
    said = re.sub(r"'777'|'1'|>=0|6 providers", "", err)
    assert not re.findall(r"(?<!\w)\d+", said)
    _, _, err = profile(data, flags, status=2)
    assert re.findall(r"\d+", err) == ["32"]  # the first faulty row


def test_with_suppression_the_librarys_numbers_are_hidden(capsys):
    screen = terminal.Terminal()
    screen.hand_over(hide_numbers=True, countless=())
    screen.report(ValueError("3 of 1,204 rows (0.2%) of P7's 'x 1' lack it. Give trials=..."))
    assert capsys.readouterr().err.endswith(
        "Some of the rows of P7's 'x 1' lack it. Give --trials\n"
    )


def test_progress_reaches_a_log(profile, stays, monkeypatch):
    def slowly(*arguments, fit=run.profile_of):
        logging.getLogger("superlearn").info("Fitting: 1 of 2")
        time.sleep(0.3)
        return fit(*arguments)

    monkeypatch.setattr(terminal, "LONGEST_SILENCE", 0.05)
    monkeypatch.setattr(run, "profile_of", slowly)
    _, _, err = profile(stays, "--covariates age")
    assert re.search(r"(?s)Read 600.*Fitting the.*1 of 2.*Still working.*Testing.*Wrote", err)
    assert not logging.getLogger("superlearn").handlers


def test_the_report_takes_the_users_words(profile, stays):
    words = "--outcome-name deaths --provider-name clinic --patient-name resident --highlight p3"
    _, out, _ = profile(stays, f"--covariates age --report out.html {words} --title", "Q1 & Q2")
    assert "<title>Q1 &amp; Q2" in Path("out.html").read_text("utf-8")
    assert all(word in out.lower() for word in ("deaths", "clinics", "residents"))


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--groups emergency", {"groups": "emergency"}),
        ("--groups auto --no-balancing", {"groups": "auto", "balancing": False}),
    ],
)
def test_groups_and_balancing_reach_the_library(profile, stays, flags, options):
    data = stays.assign(emergency=stays["provider"].isin(["P1", "P2"]) * 1)
    table, _, _ = profile(data, f"--covariates age severity --direct {flags}")
    expected = standardization.direct(data, **COLUMNS, **options).table()
    numbers = ["estimate", "reference", "p_value", "group"]
    np.testing.assert_allclose(table[numbers], expected[numbers].astype(float))


def test_sensitivity_bounds_are_written(profile, stays):
    flags = "--covariates age severity --outcome-share 0.03 --provider-share 0.05"
    table, _, _ = profile(stays, flags)
    fitted = standardization.indirect(stays, **COLUMNS)
    expected = fitted.sensitivity(outcome_share=0.03, provider_share=0.05)
    bounds = ["bound_low", "bound_high"]
    np.testing.assert_allclose(table[bounds], expected[bounds])


def test_a_status_in_words_gives_the_risk_by_the_horizon(profile, stays):
    generator = np.random.default_rng(0)
    days, status = generator.integers(1, 500, len(stays)), generator.integers(3, size=len(stays))
    data = stays.assign(days=days, outcome=np.array(["Alive", "Dead", "Transplant"])[status])
    flags = "--covariates age severity --time days --horizon 365 --event dead --censored alive"
    table, _, err = profile(data, flags)
    assert "competing with the event is 'Transplant'" in err
    options = {"time": "days", "horizon": 365, "event": 1}
    expected = standardization.indirect(data.assign(outcome=status), **COLUMNS, **options).table()
    numbers = ["estimate", "p_value", "events", "censored"]
    np.testing.assert_allclose(table[numbers], expected[numbers], rtol=1e-5)


def test_a_large_file_is_announced_before_anything_slow(profile, stays, monkeypatch):
    assert "Reading" not in profile(stays, "--covariates age")[2]
    monkeypatch.setattr("standardization._app.command._SLOW_BYTES", 100)
    assert profile(stays, "--covariates age")[2].startswith("Reading stays.csv\n")
