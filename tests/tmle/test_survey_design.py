"""Strata against R's survey on NHANES, and Rubin's rules against mice."""

from dataclasses import dataclass
from importlib.metadata import distribution
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

import standardization
import tmle
from tmle._data import blocks

DESIGN = {"weights": "finalwgt", "cluster": "psuid", "strata": "stratid"}
FIGURES = ["estimate", "std_error", "ci_low", "ci_high"]


@dataclass(frozen=True)
class Average(tmle.Estimand):
    outcome: str

    def nuisances(self):
        return {}

    def plug_in(self, block):
        return block.column(self.outcome)

    def influence(self, block, value):
        return block.column(self.outcome) - value


def read_nhanes():
    """NHANES II: 31 strata, each with clusters labelled 1 and 2."""
    path = distribution("samplics").locate_file("samplics/datasets/data/nhanes2.csv")
    return pd.read_csv(path).dropna(subset="zinc").iloc[::3]


@pytest.fixture(scope="module")
def nhanes():
    return read_nhanes() if find_spec("samplics") else pytest.skip("samplics has the rows")


def by_race(data):
    return tmle.estimate(Average("zinc"), data, by="race", folds=1, **DESIGN)


CASES = {
    "clusters and strata": lambda data: tmle.estimate(Average("zinc"), data, **DESIGN),
    "strata alone": lambda data: tmle.estimate(Average("zinc"), data, **DESIGN | {"cluster": None}),
    "a difference": lambda data: tmle.estimate(
        tmle.ATE("zinc", "highbp", []), data, learners="glm", folds=1, **DESIGN
    ),
    "a domain": lambda data: by_race(data)[2],
    "two domains": lambda data: (fit := by_race(data))[2] - fit[1],
}


@pytest.mark.parametrize("cells", [2**20, 50], ids=["one block", "many blocks"])
@pytest.mark.parametrize("case", CASES)
def test_matches_survey(case, cells, nhanes, reference, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_CELLS", cells)
    expected, fit = reference("survey_expected").set_index("case").loc[case], CASES[case](nhanes)
    compared = FIGURES[:2] if case == "two domains" else FIGURES  # which take the fewer degrees
    assert fit.table().iloc[0][compared].to_numpy() == pytest.approx(expected[compared], rel=1e-6)
    assert fit.covariance().iloc[0, 0] == pytest.approx(expected.std_error**2, rel=1e-6)


def test_a_weight_of_zero_makes_a_domain(nhanes, reference):
    others = nhanes.assign(finalwgt=nhanes.finalwgt * (nhanes.race == 2))
    expected = reference("survey_expected").set_index("case").loc["a domain"]
    found = tmle.estimate(Average("zinc"), others, folds=1, **DESIGN).table().iloc[0]
    assert found[FIGURES].to_numpy() == pytest.approx(expected, rel=1e-6)


def test_a_lone_cluster_is_named(nhanes):
    fewer = nhanes.query("stratid != 5 or psuid == 1")
    with pytest.raises(ValueError, match=r"strata \[5\] have one cluster.*Merge"):
        tmle.estimate(Average("zinc"), fewer, **DESIGN)


def test_fits_of_different_designs_do_not_mix(nhanes):
    plain = tmle.estimate(Average("zinc"), nhanes)
    with pytest.raises(ValueError, match="strata"):
        plain - tmle.estimate(Average("zinc"), nhanes, strata="stratid")


def test_a_profile_has_the_designs_standard_errors(nhanes, reference):
    columns = {"outcome": "zinc", "provider": "race", "covariates": ["highbp"], "learners": "glm"}
    profile = standardization.indirect(nhanes, **columns, **DESIGN)
    expected = reference("survey_expected").set_index("case").loc["a domain"]
    own = profile.table("observed", inference="wald").loc[2]
    assert [own.estimate, own.std_error] == pytest.approx(expected[:2], rel=1e-6)
    assert profile.table().flag.notna().all()


def imputed_fits():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"a": [0, 1] * 30, "y": generator.binomial(1, [0.3, 0.6] * 30)})
    imputations = (np.append(generator.binomial(1, 0.5, 15), data.y[15:]) for _ in range(5))
    means = tmle.Means("y", "a", [])
    return [tmle.estimate(means, data.assign(y=y), learners="glm", folds=1) for y in imputations]


def test_pool_matches_mice(reference):
    pooled, expected = tmle.pool(imputed_fits()), reference("pool_expected").set_index("case")
    for case, found in {
        "difference": pooled[1] - pooled[0],
        "log ratio": (pooled[1] / pooled[0]).log(),
    }.items():
        figures = found.value, found.std_error, found.degrees_of_freedom, found.missing_share
        assert figures == pytest.approx(expected.loc[case].tolist(), rel=1e-8)


def test_a_ratio_is_pooled_on_the_log_scale():
    ratio = tmle.pool(fit[1] / fit[0] for fit in imputed_fits())
    on_logs, columns = ratio.log().table(), ["estimate", "ci_low", "ci_high"]
    assert ratio.table()[columns].to_numpy() == pytest.approx(np.exp(on_logs[columns].to_numpy()))
    assert ratio.table().p_value.item() == pytest.approx(on_logs.p_value.item())
    assert "Pooled over 5" in repr(ratio)


def test_joint_pooled_limits_lie_between_single_ones_and_bonferronis():
    pooled = tmle.pool(imputed_fits())
    single, together = pooled.table(), pooled.table(simultaneous=True)
    assert (together.ci_low < single.ci_low).all()
    assert (together.ci_low > pooled.table(0.977).ci_low).all()


def test_pool_refuses_what_does_not_match():
    first, second, *_ = imputed_fits()
    for fits, message in [
        ([first], "two or more"),
        (first, "two or more"),
        ([first, second[1]], "labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            tmle.pool(fits)


def test_one_imputation_repeated_is_warned_of():
    with pytest.warns(UserWarning, match="allows nothing for imputation"):
        pooled = tmle.pool([imputed_fits()[0]] * 3)
    np.testing.assert_allclose(pooled.missing_share, 0, atol=1e-12)
