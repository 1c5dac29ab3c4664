"""`by=`: a fit within each subgroup, and contrasts between them."""

import numpy as np
import pandas as pd
import pytest

import tmle

ATE = tmle.ATE("y", "a", ["w"])


@pytest.fixture
def data(data):
    rows = np.arange(400)
    return data.assign(sex=np.where(rows % 3, "F", "M"), weight=1 + rows % 4, family=rows // 2)


def test_each_subgroup_is_its_own_fit_and_their_errors_add(data):
    options = {"learners": "glm", "weights": "weight"}
    fit = tmle.estimate(ATE, data, by="sex", **options)
    alone = {sex: tmle.estimate(ATE, rows, **options) for sex, rows in data.groupby("sex")}
    np.testing.assert_allclose(fit.table(), pd.concat([each.table() for each in alone.values()]))
    contrast = fit["F"] - fit["M"]
    assert contrast.value == pytest.approx(alone["F"].value - alone["M"].value)
    assert contrast.std_error == pytest.approx(np.hypot(*(f.std_error for f in alone.values())))
    assert fit["M", 1].value == alone["M"][1].value
    shares = {"outcome_share": 0.1, "treatment_share": 0.1}
    np.testing.assert_allclose(
        fit.sensitivity(**shares).loc[["M"]], alone["M"].sensitivity(**shares)
    )
    assert fit.positivity().loc["M"].equals(alone["M"].positivity())
    assert fit.predictions("outcome").loc[data.sex == "M"].equals(alone["M"].predictions("outcome"))
    assert "within each level of sex" in repr(fit)


def test_clusters_that_span_subgroups_tie_them_together(data, supplied):
    twins = pd.concat([data.assign(sex="F"), data.assign(sex="M")], ignore_index=True)
    fit = supplied(twins, by="sex", cluster="family", folds=twins.family % 5)
    assert (fit["F"] - fit["M"]).std_error.max() < 1e-9 < fit["F"].std_error.min()
    everyone = supplied(twins, cluster="family")
    assert (fit["F"] - everyone).std_error.max() < 1e-9


def test_reuse_and_several_columns(data):
    data["old"] = data.w > 0
    fit = tmle.estimate(ATE, data, by=["sex", "old"], learners="glm")
    again = tmle.estimate(ATE, data, by=["sex", "old"], reuse=fit)
    assert list(fit) == [("F", False), ("F", True), ("M", False), ("M", True)]
    assert (again["M", True] - fit["M", True]).std_error < 1e-12


def test_trouble_names_its_subgroup(data):
    with pytest.raises(ValueError, match=r"Where a is 0: .*two levels"):
        tmle.estimate(ATE, data, by="a", learners="glm")
    with pytest.raises(ValueError, match="400 subgroups"):
        tmle.estimate(ATE, data, by="w")
    data["y"] = np.where((data.y > 5) & (data.sex == "F"), "died", "lived")
    with pytest.warns(tmle.BoundaryWarning, match="Where sex is 'M'"):
        assert tmle.estimate(ATE, data, by="sex", event="died", learners="glm")["M"].value == 0
