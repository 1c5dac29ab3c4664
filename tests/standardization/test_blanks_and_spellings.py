"""Which values stand for unknown, and which spellings are one code."""

import numpy as np
import pandas as pd
import pytest

from standardization import SuspectDataWarning, indirect
from standardization._app.command import main
from standardization._profile.meanings.codes import respellings

QUICK = {"outcome": "died", "provider": "unit", "learners": "glm", "folds": 2, "balancing": False}
FLAGS = "--outcome died --provider unit --learners glm --no-balancing"


def marked(negative, positive, third=None):
    """Twelve equal hospitals. In the first, 95% of patients have a marker that raises the risk."""
    generator = np.random.default_rng(0)
    unit = np.arange(3_600) % 12
    has_it = generator.random(len(unit)) < np.where(unit == 0, 0.95, 0.1)
    died = generator.binomial(1, np.where(has_it, 0.35, 0.08))
    others = generator.choice([negative, third or negative], len(unit))
    return pd.DataFrame({"unit": unit, "marker": np.where(has_it, positive, others), "died": died})


def first_ratio(data, **options):
    return indirect(data, **QUICK, covariates=["marker"], **options).table().estimate[0]


@pytest.fixture(scope="module")
def plainly_spelt():
    return first_ratio(marked("neg", "pos"))


@pytest.mark.parametrize("positive", ["+", "x", "-1", "++", "-", "*", "not given", "99"])
def test_a_real_value_is_not_imputed_however_it_is_spelt(positive, plainly_spelt):
    assert plainly_spelt == pytest.approx(1, abs=0.15)
    assert first_ratio(marked("neg", positive)) == pytest.approx(plainly_spelt)


@pytest.mark.parametrize("positive", ["x", "-1", "unspecified pneumonia"])
def test_a_value_that_may_mean_unknown_is_queried_where_it_matters(positive):
    data = marked("neg", positive, "trace")
    with pytest.warns(SuspectDataWarning, match="--na-values.*--not-missing"):
        assert first_ratio(data) == pytest.approx(1, abs=0.15)
    assert first_ratio(data, not_missing=[positive]) == pytest.approx(1, abs=0.15)
    with pytest.warns(UserWarning, match="blanks are imputed"):
        assert first_ratio(data, na_values={"marker": [positive]}) > 1.5


def test_a_value_that_looks_missing_can_be_declared_real(tmp_path, capsys):
    data = marked("EU", "NA", "AS")
    with pytest.warns(UserWarning, match="blanks are imputed.*not_missing="):
        found = indirect(data, **QUICK, covariates=["marker"])
    assert "In 'marker', these stand for unknown: 'NA'." in repr(found)
    assert first_ratio(data, not_missing={"marker": "NA"}) == pytest.approx(1, abs=0.15)

    for table, value in [(data, "NA"), (marked("1", "-", "2"), "-")]:
        table.to_csv(path := tmp_path / "stays.csv", index=False)
        (settings := tmp_path / "settings.toml").write_text(f"not_missing = ['marker={value}']")
        flags = f"{path} {FLAGS} --covariates marker"
        assert main([*flags.split(), f"--settings={settings}", f"--csv={tmp_path}/out.csv"]) == 0
        out = pd.read_csv(tmp_path / "out.csv")
        assert out.estimate[0] == pytest.approx(1, abs=0.15)
        assert out.provider.tolist() == list(range(12))
    assert "imputed" not in capsys.readouterr().err


def test_an_empty_box_is_not_imputed():
    data = marked("ticked", "").replace("", None)
    with pytest.warns(UserWarning, match="box that was not ticked"):
        assert first_ratio(data) == pytest.approx(1, abs=0.15)


CODES = [f"{letter}{number}.{last}" for letter in "IJ" for number in (18, 21) for last in (0, 4, 9)]


def coded(spell, codes=CODES):
    """Of 15 hospitals, the first five have 1.8 times the risk, and spell codes their own way."""
    generator = np.random.default_rng(0)
    unit = np.arange(4_500) % 15
    kind = generator.integers(len(codes), size=len(unit))
    risks = np.linspace(0.05, 0.3, len(codes))[kind] * np.where(unit < 5, 1.8, 1)
    usual = np.array(codes, object)[kind]
    written = np.where(unit < 5, [spell(code) for code in usual], usual)
    return pd.DataFrame({"unit": unit, "dx": written, "died": generator.binomial(1, risks)})


def ratios(data, **options):
    return indirect(data, **QUICK, covariates=["dx"], **options).table().estimate


def without_point(code):
    return code.replace(".", "")


@pytest.mark.parametrize("as_sets", [False, True])
@pytest.mark.parametrize(
    "spell",
    [without_point, str.lower, lambda code: code.replace(".", " "), "{}†".format],
    ids=["I214", "i21.4", "I21 4", "dagger"],
)
def test_a_code_is_one_however_it_is_spelt(spell, as_sets):
    odd, usual = (coded(each) for each in (spell, str))
    if as_sets:
        odd, usual = (data.assign(dx=[[x, "Z99"] for x in data.dx]) for data in (odd, usual))
    before = odd.copy()
    with pytest.warns(SuspectDataWarning, match=r"read as one code: .* = '[IJ]\d\d\.\d'"):
        found = ratios(odd)
    pd.testing.assert_series_equal(found, ratios(usual))
    pd.testing.assert_frame_equal(odd, before)
    assert found[:5].mean() == pytest.approx(1.8 / (1 + 0.8 / 3), abs=0.1)


@pytest.mark.parametrize(
    "pair",
    [
        ("4280", "428.0"),
        ("25000", "250.00"),
        ("0117", "011.7"),
        ("v300", "V30.0"),
        ("E8490", "E849.0"),
        ("I10X", "I10"),
        ("b2", "B2"),
        ("486-", "486"),
        ("EMERGENCY ", "Emergency"),
    ],
)
def test_spellings_of_one_code(pair):
    assert respellings(pair[::-1], []) == {pair[0]: pair[1]}


@pytest.mark.parametrize(
    "labels",
    [
        ["11.7", "117"],
        ["40.19", "4019"],
        ["250.0", "250.00"],
        ["I21", "I21.0"],
        ["A1.2", "A12"],
        ["E84.90", "E849.0", "E8490"],
        ["AA", "Aa", "aa"],
        ["100-199", "100199"],
        ["A+", "A-", "A"],
    ],
)
def test_different_codes_stay_apart(labels):
    assert respellings(labels, []) == {}


def test_codes_that_may_be_one_are_queried_only_if_providers_keep_them_apart():
    codes = ["11.7", "36.1", "45.2", "V45"]
    data = coded(without_point, codes)
    with pytest.warns(SuspectDataWarning, match="taken as different codes.*--same-codes"):
        assert ratios(data)[:5].mean() < 1.25
    declared = ratios(data, same_codes={without_point(code): code for code in codes})
    pd.testing.assert_series_equal(declared, ratios(coded(str, codes)))
    ratios(coded(str, [*codes, "117"]))  # every provider uses both, so there is no warning


def test_the_command_tells_of_spellings_and_takes_declarations(tmp_path, capsys):
    coded(lambda code: without_point(code).lower()).to_csv(path := tmp_path / "s.csv", index=False)

    def run(flags):
        usual = f"{path} {FLAGS} --csv {tmp_path}/out.csv"
        assert main([*usual.split(), *flags.split()]) == 0
        return pd.read_csv(tmp_path / "out.csv").estimate[:5].mean()

    assert run(f"--codes dx --no-refit --report {tmp_path}/report.html") > 1.3
    assert "'i180' = 'I18.0'" in capsys.readouterr().err
    assert "are read as one code" in (tmp_path / "report.html").read_text("utf-8")
    assert run("--covariates dx --same-codes none") < 1.15


def test_corrected_rows_and_new_rows_are_spelt_as_the_models_know_them():
    data = coded(str).assign(dx=lambda data: data.dx.map(without_point)).rename_axis("stay")
    published = indirect(data.reset_index(), **QUICK, covariates=["dx"], record="stay")
    dotted = coded(str).rename_axis("stay").reset_index()
    with pytest.warns(SuspectDataWarning, match="read as one code"):
        revised = published.revise(dotted)
    pd.testing.assert_frame_equal(revised.table(), published.table())
    assert not revised.revisions().changed.any()

    model = published.risk_model()
    columns = {"outcome": "died", "provider": "unit", "expected": model}
    with pytest.warns(SuspectDataWarning, match="read as one code"):
        scored = indirect(dotted, **columns).table()
    pd.testing.assert_frame_equal(scored, indirect(data, **columns).table())
    with pytest.warns(SuspectDataWarning, match="read as one code"):
        np.testing.assert_allclose(model.predict(dotted), model.predict(data))
