"""The order of the rows, and passes over blocks: neither may change a result."""

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

import tmle
from tmle._interface.sparse import OnePerRow, is_sparse


@pytest.fixture
def tied():
    """Few distinct covariates, so that most rows are told apart by the outcome or less."""
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.integers(0, 3, (300, 5)), columns=["u", "v", "a", "y", "weight"])
    return data.assign(v=data.v.map(dict(enumerate("xyz"))), family=generator.integers(0, 90, 300))


@pytest.mark.parametrize("design", ["plain", "survey", "known", "labels"])
def test_shuffling_rows_columns_and_categories_changes_nothing(tied, design):
    tied["known"] = np.random.default_rng(1).uniform(0.5, 1.5, 300)

    def table(data, covariates):
        options = {
            "survey": {"weights": "weight", "cluster": "family", "repeats": 2},
            "known": {"learners": {"treatment": "glm", "outcome": tmle.Known(data.known)}},
            "labels": {"folds": (data.family % 3).to_numpy()},
        }.get(design, {})
        data = data.assign(v=pd.Categorical(data.v, data.v.unique())).drop(columns="known")
        options = {"learners": ["glm", "xgboost"], "folds": 2} | options
        return tmle.estimate(tmle.Means("y", "a", covariates), data, **options).table()

    shuffled = tied.sample(frac=1, random_state=3).reset_index(drop=True).iloc[:, ::-1]
    pd.testing.assert_frame_equal(table(shuffled, ["v", "u"]), table(tied, ["u", "v"]), rtol=1e-9)


def test_folds_ignore_units_the_outcome_s_direction_and_unused_columns(tied):
    def cells(data):
        fit = tmle.estimate(tmle.Means("y", "a", ["u", "v"]), data, learners="mean")
        return tied.assign(fold=fit.folds).groupby(["u", "v", "a", "y", "fold"]).size()

    other = tied.assign(u=tied.u / 7 + 3, y=1 - tied.y, unused=np.arange(300)[::-1])
    pd.testing.assert_series_equal(cells(other), cells(tied))


def test_a_fit_owns_its_data(data):
    fit = tmle.estimate(tmle.ATE("y", "a", ["w"]), data, learners="glm")
    before = fit.balance()
    data.loc[:100, "w"] = 0.0
    pd.testing.assert_frame_equal(fit.balance(), before)


def test_gather_merges_blocks_and_chunks_on_any_number_of_workers(data, supplied, monkeypatch):
    monkeypatch.setattr("tmle._data.blocks.BLOCK_CELLS", 14)
    monkeypatch.setattr("tmle._data.blocks.CHUNK_CELLS", 100)
    data["family"] = np.arange(400) % 37

    def function(block):
        w = block.column("w")
        return {"sum": block.total(w), "low": w.min(), "each": w[:, 0], "spread": w}

    how = {"low": "min", "each": "rows", "spread": "variance"}
    with parallel_config("threading"):
        one, two = (
            supplied(data, cluster="family", n_jobs=n).gather(function, how) for n in (1, 2)
        )
    totals = data.groupby("family").w.sum()
    wanted = [data.w.sum(), data.w.min(), data.w, (totals**2).sum() / 400**2 * 37 / 36]
    for key, value in zip(["sum", "low", "each", "spread"], wanted, strict=True):
        np.testing.assert_array_equal(one[key], two[key])
        np.testing.assert_allclose(one[key], value)


class Tilted(tmle.Means):
    """E[Q(W) | A = a]: one regression for all levels, and a clever covariate with no zeros."""

    def nuisances(self):
        return super().nuisances() | {"outcome": tmle.Regression("y", ["w"])}

    def clever_covariate(self, block, name):
        return tmle.Clever(block["treatment"] / block.share("a"))

    def plug_in(self, block):
        return block.indicator("a") / block.share("a") * block["outcome"]

    def influence(self, block, value):
        weighted = self.clever_covariate(block, "outcome").values * block.residual("outcome")
        return weighted + block.indicator("a") / block.share("a") * (block["outcome"] - value)


@pytest.mark.parametrize("estimand", [tmle.Means, tmle.ATT, Tilted])
@pytest.mark.parametrize("fluctuation", ["weighted", "covariate"])
def test_wide_problems_give_the_same_in_two_passes(data, estimand, fluctuation, monkeypatch):
    learners = {"treatment": tmle.Known(data.p), "outcome": tmle.Known(data.q0 + 0.7)}
    options = {"learners": learners, "estimator": tmle.TMLE(fluctuation=fluctuation)}
    narrow = tmle.estimate(estimand("y", "a", ["w"]), data, **options)
    assert abs(narrow.mean_influence).max() < 1e-6
    wanted, passes, gather = narrow.table(), [], tmle._data.blocks.Blocks.gather
    monkeypatch.setattr("tmle._data.study.WIDE_LEVELS", 1)
    monkeypatch.setattr("tmle._data.study.KEPT_CELLS", 0)
    monkeypatch.setattr("tmle._targeting.cautions.MOST_CHECKED_CELLS", 0)
    monkeypatch.setattr("tmle._inference.cautions.MOST_CHECKED_CELLS", 0)
    monkeypatch.setattr(
        "tmle._data.blocks.Blocks.gather", lambda *a, **k: passes.append(1) or gather(*a, **k)
    )
    wide = tmle.estimate(estimand("y", "a", ["w"]), data, **options)
    assert len(passes) == 2 or (estimand, fluctuation) == (Tilted, "covariate")
    np.testing.assert_allclose(wide.table().iloc[:, :2], wanted.iloc[:, :2], atol=2e-4)


@pytest.mark.parametrize(
    ("formula", "stays_sparse"),
    [
        (lambda i, x: 2 * x * i / x[:1] - i * x[:, :1], True),
        (lambda i, x: np.abs(-i * i), True),
        (lambda i, x: 1 - i + x, False),
        (lambda i, x: np.where(i > 0, x, 0) @ i.T, False),
        (lambda i, x: i[:, [1]] * i.sum(axis=1, keepdims=True), False),
        (lambda i, x: i.__setitem__(0, 5) or i * x, False),
    ],
)
def test_a_sparse_indicator_acts_as_the_array(formula, stays_sparse):
    codes, x = np.array([2, 0, 1, 2]), np.arange(1.0, 13).reshape(4, 3)
    found = formula(OnePerRow(np.ones(4), codes, 3), x)
    np.testing.assert_array_equal(found, formula(np.eye(3)[codes], x))
    assert is_sparse(found) == stays_sparse
