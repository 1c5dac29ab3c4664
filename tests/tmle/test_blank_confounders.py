"""Blanks get a warning where they could bias an effect, and imputing them removes the bias."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import standardization
import tmle

ATE = tmle.ATE("y", "a", ["w", "z"])
QUICK = {"learners": "glm", "folds": 2, "balancing": False}
WARNING = r"\['w'\] are confounders and have blanks"


def world(share=0.3, on_treatment=1, on_outcome=1, size=1500):
    """The effect is 1, and `w` is blank at random."""
    generator = np.random.default_rng(0)
    w, z, noise, other = generator.normal(size=(4, size))
    a = generator.binomial(1, expit(on_treatment * w))
    data = pd.DataFrame({"a": a, "z": z, "y": a + on_outcome * w + noise, "dose": w + other})
    return data.assign(w=np.where(generator.random(size) < share, np.nan, w))


def test_the_warning_gives_about_the_true_bias():
    with pytest.warns(UserWarning, match=WARNING) as caught:
        fit = tmle.estimate(ATE, world(size=6000), **QUICK)
    stated = float(str(caught[0].message).partition("by about ")[2].split()[0])
    assert stated == pytest.approx((fit.value - 1) / fit.std_error, rel=0.4)


@pytest.mark.parametrize(
    "estimand",
    [
        tmle.ATT("y", "a", ["w"]),
        tmle.Regimes("y", ["a"], [["w"]], regimes={"always": [1]}),
        tmle.ModifiedPolicy("y", ["dose"], [["w"]], policies={"more": lambda dose, _: dose + 0.1}),
    ],
    ids=lambda estimand: type(estimand).__name__,
)
def test_other_estimands_and_a_confounder_of_categories(estimand):
    data = world()
    data["w"] = pd.cut(data.w, [-9, -0.5, 0.5, 9], labels=["low", "middle", "high"])
    with pytest.warns(UserWarning, match=WARNING):
        tmle.estimate(estimand, data, **QUICK)


def test_a_profile_is_warned_too():
    columns = {"outcome": "y", "provider": "a", "covariates": ["w"]}
    with pytest.warns(UserWarning, match=WARNING):
        standardization.indirect(world(), **columns, **QUICK)


@pytest.mark.parametrize("harmless", [{"share": 0.01}, {"on_treatment": 0}, {"on_outcome": 0}])
def test_blanks_that_cannot_matter_get_no_warning(harmless):
    fit = tmle.estimate(ATE, world(**harmless), **QUICK)
    assert abs(fit.value - 1) < 3 * fit.std_error


def test_imputing_and_pooling_removes_the_bias():
    data = world(size=4000)[["w", "z", "a", "y"]]
    fits = []
    for seed in range(5):
        imputer = IterativeImputer(sample_posterior=True, skip_complete=True, random_state=seed)
        filled = imputer.set_output(transform="pandas").fit_transform(data)
        fits.append(tmle.estimate(ATE, data.assign(w=filled.w), **QUICK))
    low, high = tmle.pool(fits).interval()
    assert 0.85 < low < 1 < high < 1.15
