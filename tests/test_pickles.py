"""A pickle holds no column that was never read, and still gives what the original gave."""

import copy
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import standardization
import tmle
from superlearn._shipping import pack, unpack

SECRETS = [b"Surname", b"postcode", np.float64(987654.321).tobytes()]


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(2)
    rows = np.arange(240)
    return pd.DataFrame(
        {
            "w": generator.normal(size=240),
            "postcode": 987654.321 + rows,  # It lies between two columns of its type that are read.
            "y": generator.normal(size=240),
            "name": [f"Surname {row}" for row in rows],
            "a": rows % 2,
            "dead": generator.binomial(1, 0.4, 240),
            "t": generator.integers(1, 5, 240),
            "g": rows // 120,
            "site": np.array(["P", "Q", "R"])[rows % 3],
            "ward": generator.integers(2, size=240),
            "weight": generator.integers(0, 3, 240),
            "id": rows,
            "chance": 0.5,
        }
    )


def reloaded(result):
    stored = pickle.dumps(result)
    assert [secret for secret in SECRETS if secret in stored] == []
    return pickle.loads(stored)


def test_the_search_would_find_them(data):
    assert all(secret in pickle.dumps(data) for secret in SECRETS)


@pytest.mark.parametrize(
    ("estimand", "options"),
    [
        (tmle.ATE("y", "a", ["w"]), {"by": "g", "weights": "weight", "cluster": "id"}),
        (tmle.RestrictedMean("dead", "t", "a", ["w"], horizon=3), {}),
        (tmle.Regimes("y", ["a", "ward"], [["w"], []], regimes={"both": [1, 1]}), {}),
        (tmle.ATE("dead", "a", ["w"]), {"randomized": "chance", "blocks": "site"}),
    ],
    ids=["subgroups", "survival", "regimes", "trial"],
)
def test_a_fit_works_without_its_unread_columns(data, estimand, options):
    fit = tmle.estimate(estimand, data, learners="glm", folds=2, **options)
    loaded = reloaded(fit)
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.textbook().table(), fit.textbook().table())
    pd.testing.assert_frame_equal(reloaded(loaded).characteristics(), fit.characteristics())
    np.testing.assert_allclose(reloaded(2 * fit).std_error, (fit + loaded).std_error)
    assert list(fit.data) == list(copy.deepcopy(fit).data) == list(data)
    with pytest.raises(ValueError, match="A pickle holds only the columns that were analysed"):
        loaded.characteristics(["name"])


@dataclass(frozen=True)
class ByWard(tmle.ATE):
    """It reads columns that none of its fields names."""

    def prepare(self, data):
        return super().prepare(data.assign(w=data["w"] * (1 + data.get("ward", 0)) + data["t"]))


def test_a_column_that_only_prepare_reads_is_kept(data):
    fit = tmle.estimate(ByWard("y", "a", ["w"]), data, learners="glm", folds=2)
    loaded = reloaded(fit)
    assert list(loaded.data) == ["w", "y", "a", "t", "ward"]
    assert loaded.textbook().value == fit.textbook().value
    assert tmle.estimate(fit.estimand, data, reuse=loaded).value == fit.value
    assert list(unpack(pack(fit)).data) == list(data)  # A worker may be asked for any column.


@pytest.mark.parametrize(
    ("profiling", "options"),
    [
        (standardization.indirect, {"record": "id"}),
        (standardization.indirect, {"period": "g"}),
        (standardization.indirect, {"exposure": "t", "rows": "totals", "covariates": ["a"]}),
        (standardization.direct, {}),
    ],
    ids=["records", "periods", "totals", "direct"],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_profile_works_without_its_unread_columns(data, profiling, options):
    columns = {"outcome": "dead", "provider": "site", "covariates": ["w", "a"]}
    profile = profiling(data, **columns | options, learners="glm", folds=2)
    loaded = reloaded(profile)
    pd.testing.assert_frame_equal(loaded.table(), profile.table())
    reloaded(profile)  # It has now cached what its table needed.
    if "record" in options:
        assert "name" in copy.deepcopy(profile).data
        pd.testing.assert_frame_equal(reloaded(loaded.revise(data)).table(), profile.table())
        pd.testing.assert_frame_equal(loaded.breakdown(data.ward), profile.breakdown("ward"))
        with pytest.raises(ValueError, match="give `breakdown` the column itself"):
            loaded.breakdown("ward")
        reloaded([profile, profile.by_glm()])
        scored = columns | {"covariates": None, "expected": profile.risk_model()}
        assert len(reloaded(profiling(data, **scored)).table()) == 3
