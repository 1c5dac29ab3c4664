"""An estimand for arms does not take each value of a dose for an arm."""

import numpy as np
import pandas as pd
import pytest

import standardization
import tmle

ROWS = np.arange(300)
DOSES = {
    "200 values": ROWS % 200 / 7,
    "whole numbers": ROWS % 200,
    "mostly zero": np.maximum(ROWS - 240, 0) / 7,
    "as text": (ROWS % 200 / 7).astype(str),
}


def table(dose):
    w, noise = np.random.default_rng(0).normal(size=(2, 300))
    return pd.DataFrame({"dose": dose, "w": w, "y": w + noise, "day": 1 + ROWS % 5, "died": 1})


@pytest.mark.parametrize("dose", DOSES)
@pytest.mark.parametrize(
    "estimand",
    [
        tmle.Means("y", "dose", ["w"]),
        tmle.ATE("y", "dose", ["w"]),
        tmle.CumulativeIncidence("died", "day", "dose", ["w"], times=[3]),
    ],
    ids=lambda estimand: type(estimand).__name__,
)
def test_a_dose_is_refused_with_the_estimand_to_use(estimand, dose):
    with pytest.raises(ValueError, match=r"For a dose, use tmle\.ModifiedPolicy"):
        tmle.estimate(estimand, table(DOSES[dose]), learners="glm")


def test_a_coarse_dose_is_warned_of_unless_its_values_are_labels():
    means = tmle.Means("y", "dose", [])
    with pytest.warns(UserWarning, match="50 distinct values in 300 rows"):
        numbers = tmle.estimate(means, table(ROWS % 50), learners="glm")
    labels = tmle.estimate(means, table(pd.Categorical(ROWS % 50)), learners="glm")
    np.testing.assert_allclose(labels.value, numbers.value)


def test_tiny_providers_with_numeric_labels_are_still_profiled():
    columns = {"outcome": "y", "provider": "dose", "covariates": ["w"]}
    profile = standardization.indirect(table(ROWS % 200), **columns, learners="mean")
    assert profile.counts.patients.sum() == 300
