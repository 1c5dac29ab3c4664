"""Lists of codes, blanks that name a provider, tiny providers, and the cautions for each."""

import numpy as np
import pandas as pd
import pytest

import tmle
from benchmarks import national_designs as designs
from benchmarks.case_mix import z_scores
from standardization import direct, indirect, write_report
from standardization._app.command import main

pytestmark = pytest.mark.filterwarnings("ignore:Positivity fails", "ignore:.*apart from its other")
QUICK = {"learners": {"outcome": "glm", "provider": "discriminant"}, "folds": 3}


def profile(data, covariates, standardize=indirect, **options):
    columns = {"outcome": "y", "provider": "provider", "covariates": covariates}
    return standardize(data, **columns, **QUICK | options)


@pytest.mark.parametrize("standardize", [indirect, direct])
def test_providers_that_draw_the_riskier_codes_are_neither_flagged_nor_cautioned(standardize):
    design = designs.code_lists(0)
    with_codes, without = (
        profile(design.data, covariates, standardize).table()
        for covariates in (design.covariates, ["age"])
    )
    assert np.mean(z_scores(with_codes) ** 2) < 2.3  # χ² on 10 degrees of freedom, at 1%
    assert not with_codes.status.str.startswith("caution").any()
    assert z_scores(without)[design.sickest].mean() > 2.5


def test_codes_of_one_or_two_patients_caution_nobody():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"provider": np.arange(2_000) % 10, "y": generator.integers(2, size=2_000)})
    data["dx"] = list(generator.integers(10_000, 20_000, (2_000, 8)))
    data["main"] = pd.Categorical(generator.integers(1_100, size=2_000))
    assert (profile(data, ["dx", "main"]).table().status == "ok").all()


def test_a_report_and_groups_take_lists(tmp_path):
    design = designs.code_lists(0, rows=800, providers=4)
    write_report(profile(design.data, design.covariates), tmp_path / "report.html")
    assert "diagnoses" in (tmp_path / "report.html").read_text("utf-8")
    assert (
        profile(design.data, design.covariates, direct, groups="auto").groups().patients.sum()
        == 800
    )


def command(tmp_path, table, flags, suffix="csv"):
    path, out = tmp_path / f"stays.{suffix}", tmp_path / "out.csv"
    table.to_csv(path, index=False) if suffix == "csv" else table.to_parquet(path)
    usual = f"{path} --outcome y --provider provider --learners glm --csv {out}"
    return pd.read_csv(out) if main([*usual.split(), *flags.split()]) == 0 else None


@pytest.mark.parametrize(
    "layout", ["slots", "named slots", "semicolons", "spaces", "lists", "parquet"]
)
def test_the_command_reads_codes_however_they_are_laid_out(layout, tmp_path):
    data = designs.code_lists(0, rows=400, providers=4, families=6).data
    data["provider"], lists = "P" + data.provider.astype(str), data.pop("diagnoses")
    slots = pd.DataFrame([dict(enumerate(codes[::-1])) for codes in lists]).add_prefix("DX")
    table, flags = {
        "slots": (data.join(slots), "--all-covariates --codes dx*"),
        "named slots": (data.join(slots), f"--covariates age --codes {' '.join(slots).lower()}"),
        "semicolons": (data.assign(dx=lists.str.join("; ")), "--covariates age --codes dx"),
        "spaces": (data.assign(dx=lists.str.join(" ").str.lower()), "--covariates age --codes dx"),
        "lists": (data.assign(dx=lists), "--covariates age --codes dx"),
        "parquet": (data.assign(dx=lists), "--covariates age dx"),
    }[layout]
    found = command(tmp_path, table, flags, "parquet" if layout == "parquet" else "csv")
    wanted = profile(data.assign(dx=lists), ["age", "dx"], learners="glm", folds=5).table()
    np.testing.assert_allclose(found.expected, wanted.expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--codes proc*", "matches no column"), ("--codes *", "given to both --provider and --codes")],
)
def test_a_pattern_that_matches_too_little_or_too_much_is_refused(flags, message, tmp_path, capsys):
    assert (
        command(
            tmp_path, designs.code_lists(0, rows=50).data.iloc[:, ::-1].iloc[:, [1, 0, 2]], flags
        )
        is None
    )
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "habit",
    [{}, {"written": 999}, {"as_text": True}, {"as_text": True, "written": "Not recorded"}],
    ids=["blank", "999", "text", "a word"],
)
def test_a_blank_does_not_excuse_a_provider_or_flatter_another(habit):
    ratios, truths, scores = [], [], []
    for seed in range(3):
        design = designs.blanks(seed, careless=2, **habit)
        with pytest.warns(UserWarning, match=r"'severity' is mostly blank or unknown at \[0, 1\]"):
            table, bad = profile(design.data, design.covariates).table(), design.data.provider == 0
        assert table.index[table.status.str.contains("imputed.*severity")].tolist() == [0, 1]
        ratios.append(table.estimate[0])
        truths.append(design.data.y[bad].sum() / design.risks[bad].sum())
        scores.append(z_scores(table)[1])
    assert np.mean(ratios) == pytest.approx(np.mean(truths), rel=0.15)
    assert abs(np.mean(scores)) < 1.5  # chance moves a mean of three by 0.58


def test_a_blank_that_is_news_about_the_patient_still_counts():
    design = designs.blanks(0, careless=0, news=1.5, rows=12_000)
    table = profile(design.data, design.covariates).table()
    ignored = profile(design.data, ["age"]).table()
    assert not table.status.str.contains("imputed").any()
    assert abs(z_scores(table).iloc[-1]) < 2.5 < z_scores(ignored).iloc[-1]


@pytest.mark.filterwarnings("ignore:Covariate 'severity' is mostly blank")
def test_imputing_leaves_the_user_s_table_alone_and_ignores_its_order():
    data = designs.blanks(0, as_text=True, rows=2_000, providers=8).data
    before = data.copy()
    given, shuffled = (
        profile(each, ["severity", "age"]).table()
        for each in (data, data.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_frame_equal(given, shuffled, rtol=1e-6)


def test_a_code_that_all_but_names_a_provider_is_named():
    data = designs.blanks(0, as_text=True, written="burns").data
    table = profile(data, ["age", "severity"]).table()
    assert table.status[0] == "no other provider sees such patients (see severity)"
    assert table.loc[0, ["flag", "ci_low"]].isna().all()
    assert (table.status[1:] == "ok").all()
    data.loc[(data.provider == 0) & (data.index % 2 == 0), "severity"] = "mild"
    status = profile(data, ["age", "severity"]).table().status[0]
    assert status == "caution: rests on patients that nobody else has (see severity)"


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.filterwarnings("ignore:Covariate 'hospital' is constant")
def test_a_tiny_provider_s_expected_total_cannot_collapse(mirrored):
    data, risks = designs.colleagues(0)
    data.loc[np.bincount(data.hospital, risks)[data.hospital] < 3, "y"] = 0  # as chance may have it
    found = profile(data.assign(y=data.y ^ mirrored), ["age", "hospital"])
    table, truth = found.table(), np.bincount(data.provider, risks)
    deaths, unbounded = (
        table.n - total if mirrored else total
        for total in (table.expected, table.n * found.fit.value.to_numpy())
    )
    assert (unbounded / truth).min() < 0.01
    assert (deaths / truth).min() > 0.1
    assert (table.status[~np.isclose(deaths, unbounded)] != "ok").all()
    assert deaths[~np.isclose(deaths, unbounded)].max() < 1


@pytest.mark.parametrize("standardize", [indirect, direct])
def test_bias_that_both_models_are_blind_to_is_cautioned(standardize):
    design = designs.slopes(0, rows=40_000)
    shrunk = design.risks.mean() + 0.6 * (design.risks - design.risks.mean())
    blind = tmle.Known(np.full(design.propensities.shape, 1 / 12))
    wrong, right = (
        profile(
            design.data,
            ["age"],
            standardize,
            learners={"outcome": tmle.Known(risks), "provider": blind},
        ).table()
        for risks in (shrunk, design.risks)
    )
    assert wrong.status[wrong.flag != "as expected"].str.contains("case mix").mean() >= 0.8
    assert (right.status == "ok").all()
