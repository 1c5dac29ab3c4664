"""Counts in exposure time: the target is events / time, and the time is the weight."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

from superlearn import LearnerWarning, SuperLearnerRegressor

NAMES = ["glm", "elastic_net", "splines", "interactions", "knn", "forest", "xgboost"]


def counts(rows=1500):
    generator = np.random.default_rng(0)
    x, time = generator.normal(size=(rows, 2)), generator.exponential(size=rows)
    rate = np.exp(0.7 * x[:, 0] - 0.4 * x[:, 1])
    return x, generator.poisson(rate * time) / time, time, rate


def fit(learners, x, y, time, **options):
    model = SuperLearnerRegressor(learners, target_type="rate", cv=2, random_state=0, **options)
    return model.fit(x, y, sample_weight=time)


def test_the_glm_is_poisson_regression_with_an_offset():
    x, y, time, _ = counts()
    wanted = PoissonRegressor(alpha=0, tol=1e-10).fit(x, y, time).predict(x)
    np.testing.assert_allclose(fit("glm", x, y, time).predict(x), wanted, rtol=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_every_learner_finds_the_rate_in_any_unit_of_time(name):
    x, y, time, rate = counts()
    found = fit(name, x, y, time).predict(x)
    assert found.min() >= 0
    assert np.mean((found - rate) ** 2) < 0.25 * rate.var()
    np.testing.assert_allclose(365 * fit(name, x, y / 365, 365 * time).predict(x), found, rtol=1e-4)


def test_log_loss_weighs_rates_by_the_poisson_likelihood():
    x, y, time, _ = counts()
    model = fit(["mean", "forest"], x, y, time, metalearner="log_loss")
    grid = np.linspace(0.001, 1, 1000)
    mixes = model.cv_predictions_.to_numpy() @ [grid, 1 - grid]
    best = grid[np.argmin(time @ (mixes - y[:, None] * np.log(mixes)))]
    assert model.weights_["mean"] == pytest.approx(best, abs=0.002)


def test_what_cannot_be_a_rate_is_named():
    x, y, time, _ = counts()
    with pytest.warns(LearnerWarning, match="outside"):
        assert fit(LinearRegression(), x, y, time).predict(np.zeros((1, 2)))[0] > 0
    with pytest.raises(ValueError, match="zero or more"):
        fit("glm", x, -y, time)
    with pytest.raises(ValueError, match="Use a regressor"):
        fit(LogisticRegression(), x, y, time)
