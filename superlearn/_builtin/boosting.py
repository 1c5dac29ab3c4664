"""Gradient-boosted trees, with the number of rounds chosen on held-out groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearn._builtin.base import FEW_ROWS, Training
from superlearn._builtin.families import Family, family_of
from superlearn._builtin.leaves import Leaves
from superlearn._types import Floats

_OBJECTIVES = {"continuous": "reg:squarederror", "rate": "count:poisson"}
_MANY_ROWS = 50_000  # from here on, a refit with the tuning rows is not worth twice the time
_MOST_ROWS = 500_000  # bounds the time of a fit at about five seconds for 30 columns
_FEWEST_LEVELS, _FEWEST_ROWS = 8, 2_000  # to be worth reading the trees for `predict_each`
# Among many categories some split always fits the noise, unless leaves have this many rows at even
# odds and the column is not always on offer. That takes 2% off the error on film ratings.
_LEAST_LEAF_ROWS = 40
_PATIENCE = 6  # rounds
# On public tables the gentler refit is as good as a slow trial. Among 58 columns of which few
# matter, it has a quarter less error, in half the time.
_STRETCH = 5  # its rounds for each of the trial's
_COLUMN_SHARE, _FEWEST_COLUMNS = 0.25, 2  # on offer at a node
_EVEN_SHARE = 0.1  # of the gain, spread over all columns, so that none is ruled out


@dataclass(frozen=True)
class Boosted:
    """xgboost takes missing values and categories as they are. `leaves` serves `predict_each`."""

    booster: Any
    family: Family
    intercept: float
    leaves: Leaves | None

    def predict(self, codes: Floats) -> Floats:
        return np.asarray(self.booster.inplace_predict(codes), dtype=float).reshape(len(codes), -1)

    def predict_each(self, codes: Floats, column: int, values: Floats) -> Floats | None:
        if self.leaves is None or len(values) < _FEWEST_LEVELS:
            return None
        return self.family.mean(self.intercept + self.leaves.sum_each(codes, column, values))


def fit_xgboost(training: Training) -> Boosted:
    """With few rows, a gentler refit on the columns that the trial found useful lowers variance."""
    if len(training.rows) >= FEW_ROWS:
        return fit_brisk_xgboost(training)
    shape = {"grow_policy": "lossguide", "max_depth": 0, "max_leaves": 8, "max_bin": 64}
    steps = shape | {"learning_rate": 0.3, "max_cat_to_onehot": 100}
    columns = max(_COLUMN_SHARE, min(_FEWEST_COLUMNS / len(training.sizes), 1))
    gentler = {"learning_rate": 0.1, "colsample_bynode": columns}
    return _boost(training, steps, most_rounds=200, gentler=gentler)


def fit_brisk_xgboost(training: Training) -> Boosted:
    return _boost(training.at_most(_MOST_ROWS), {"learning_rate": 0.2}, most_rounds=250)


def fit_quick_xgboost(training: Training) -> Boosted:
    """Few, large steps on a sample of the rows."""
    steps = {"learning_rate": 0.3, "max_bin": 64}
    return _boost(training.at_most(_MANY_ROWS), steps, most_rounds=50)


def _boost(
    training: Training,
    steps: dict[str, Any],
    most_rounds: int,
    gentler: dict[str, Any] | None = None,
) -> Boosted:
    """A trial finds the best number of rounds on a fifth of the rows. Then all rows are fitted.

    A `gentler` refit takes more rounds, and offers each column as often as it gained in the trial.
    """
    import xgboost  # only when used: it needs an OpenMP library that a Mac may lack

    rows = len(training.rows)
    family = family_of(training.target_type)
    # xgboost's own estimate of the mean is refused when a tuning fold has no event.
    mean = float(np.average(training.target, weights=training.weights))
    mean = float(np.clip(mean, 1e-6, 1 - 1e-6)) if family.name == "binomial" else mean
    settings: dict[str, Any] = {
        "objective": _OBJECTIVES.get(training.target_type, "binary:logistic"),
        "max_depth": 3 if rows < 2_000 else 5 if rows < _MANY_ROWS else 6,
        "min_child_weight": 3 if training.is_continuous else 1,
        "nthread": 1,
        "seed": training.seed,
    } | steps
    patience = _PATIENCE
    if training.wide:
        least = _LEAST_LEAF_ROWS * (1 if training.is_continuous else 1 / 4)
        settings |= {"min_child_weight": least, "colsample_bynode": 0.6, "max_cat_to_onehot": 4}
        patience *= 2  # a round that was not offered the right column gains nothing
    if training.is_multiclass:
        settings |= {"objective": "multi:softprob", "num_class": training.outputs}
    else:
        settings["base_score"] = mean

    def matrix(part: Training, offered: Floats | None = None) -> Any:
        return xgboost.DMatrix(
            part.codes(),
            part.target,
            weight=part.weights if np.ptp(part.weights) else None,
            feature_types=["c" if size else "q" for size in part.sizes],
            feature_weights=offered,
            enable_categorical=True,
            nthread=1,
        )

    rounds = 10
    booster = None
    offered = None
    for train, test in training.tuning_splits()[:1]:
        trial = xgboost.train(
            settings,
            matrix(training.take(train)),
            most_rounds,
            evals=[(matrix(training.take(test)), "held_out")],
            early_stopping_rounds=patience,
            verbose_eval=False,
        )
        rounds = trial.best_iteration + 1
        if rows >= _MANY_ROWS or training.may_economize:
            booster = trial[:rounds]
        elif gentler:
            offered = _gains(trial[:rounds], len(training.sizes))
            settings = settings | gentler
            rounds = int(_STRETCH * rounds)
    if booster is None:
        booster = xgboost.train(settings, matrix(training, offered), rounds)
    booster.set_param({"nthread": 1})
    if training.is_multiclass or rows < _FEWEST_ROWS:
        return Boosted(booster, family, 0.0, None)
    return Boosted(booster, family, float(family.link(mean)), Leaves(booster))


def _gains(booster: Any, columns: int) -> Floats:
    """Return each column's share of the fall in the loss. None is quite zero."""
    found = booster.get_score(importance_type="total_gain")
    gains = np.array([np.sum(found.get(f"f{column}", 0.0)) for column in range(columns)])
    return np.asarray(gains / (gains.sum() or 1) + _EVEN_SHARE / columns)
