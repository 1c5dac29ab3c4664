import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import tmle


@pytest.fixture
def data():
    generator = np.random.default_rng(0)
    w = generator.normal(size=400)
    a = generator.binomial(1, expit(w))
    y = 5 + w + a + generator.normal(size=400)
    return pd.DataFrame({"w": w, "a": a, "y": y, "p": expit(w), "q0": 5 + w / 2, "q1": 6 + w / 2})


@pytest.fixture
def supplied():
    """Fit with the true propensity and a slightly wrong regression."""

    def fit(data, estimand=tmle.Means, **options):
        outcome = tmle.Known(pd.DataFrame({0: data.q0, 1: data.q1}))
        learners = {"treatment": tmle.Known(data.p), "outcome": outcome}
        return tmle.estimate(estimand("y", "a", ["w"]), data, learners=learners, **options)

    return fit
