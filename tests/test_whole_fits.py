"""A fit that comes back from a worker is the fit that one process would have made."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import standardization
import tmle

COLUMNS = {"outcome": "outcome", "provider": "provider", "covariates": ["age", "severity"]}
EFFECT = tmle.ATE("outcome", "emergency", ["age", "severity"])


@pytest.fixture(scope="module")
def data():
    rows, _ = standardization.simulate_providers(providers=14, patients=4500)
    places = np.arange(len(rows))
    return rows.assign(year=places % 3, id=places, name=[f"Secret {k}" for k in places])


def same(one, other):
    pd.testing.assert_frame_equal(one, other, check_exact=True)


@pytest.mark.parametrize("options", [{"by": "year"}, {"repeats": 3}, {"by": "year", "repeats": 2}])
def test_subgroups_and_repeats(data, options):
    alone, shared = (
        tmle.estimate(EFFECT, data, learners="glm", n_jobs=n, **options) for n in (1, 2)
    )
    assert repr(alone) == repr(shared)
    same(alone.table(), shared.table())
    same(alone.benchmark(), shared.benchmark())
    same(alone.textbook().table(), shared.textbook().table())
    assert shared.estimand is EFFECT
    # Other columns are still at hand, but are in no stored pickle.
    same(alone.characteristics(["id"]), shared.characteristics(["id"]))
    assert b"Secret" not in pickle.dumps(shared)
    same(pickle.loads(pickle.dumps(shared)).table(), alone.table())


@pytest.mark.parametrize("options", [{"by": "year"}, {"repeats": 2}])
def test_a_later_fit_knows_the_users_learner(data, options):
    learner = LogisticRegression()
    first = tmle.estimate(EFFECT, data, learners=learner, n_jobs=2, **options)
    again = tmle.estimate(EFFECT, data, learners=learner, reuse=first, **options)
    # The seconds differ whenever a learner is fitted again.
    same(first.learners(), again.learners())


@pytest.mark.parametrize("role", ["period", "separately"])
def test_periods_and_groups(data, role):
    options = COLUMNS | {role: "year", "learners": "glm", "record": "id"}
    alone, shared = (standardization.indirect(data, **options, n_jobs=n) for n in (1, 2))
    for method in ("table", "patients", "sensitivity", "screen"):
        same(getattr(alone, method)(), getattr(shared, method)())
    # These read the matrices that a worker leaves behind.
    same(alone.table(inference="wald"), shared.table(inference="wald"))
    ours, theirs = ((each.periods or each.parts)[1].fit for each in (alone, shared))
    same(ours.predictions("outcome"), theirs.predictions("outcome"))
    same(ours.predictions("provider"), theirs.predictions("provider"))
    same(alone.revise(data[9:]).table(), shared.revise(data[9:]).table())
    assert "name" in shared.data
    assert b"Secret" not in pickle.dumps(shared)
