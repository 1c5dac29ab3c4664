"""Gradient-boosted trees, with the number of rounds chosen on held-out groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xgboost

from superlearn._builtin.base import Training
from superlearn._types import Floats


@dataclass(frozen=True)
class Boosted:
    """xgboost takes missing values and categories as they are."""

    booster: xgboost.Booster

    def predict(self, codes: Floats) -> Floats:
        return np.asarray(self.booster.inplace_predict(codes), dtype=float).reshape(len(codes), -1)


def fit_xgboost(training: Training) -> Boosted:
    """With few rows, small steps and sampled columns cost little and lower the variance."""
    if len(training.target) >= 5_000:
        return fit_brisk_xgboost(training)
    columns = 0.5 if len(training.sizes) > 3 else 1.0
    gentle = {"learning_rate": 0.1, "colsample_bynode": columns, "max_cat_to_onehot": 100}
    return _boost(training, gentle, most_rounds=500, patience=12, stretch=1.25)


def fit_brisk_xgboost(training: Training) -> Boosted:
    return _boost(training, {"learning_rate": 0.2}, most_rounds=250)


def fit_quick_xgboost(training: Training) -> Boosted:
    """Few, large steps on a sample of the rows."""
    return _boost(training.at_most(50_000), {"learning_rate": 0.3, "max_bin": 64}, most_rounds=50)


def _boost(
    training: Training,
    steps: dict[str, Any],
    most_rounds: int,
    patience: int = 6,
    stretch: float = 1.0,
) -> Boosted:
    """Find the best number of rounds on a fifth of the rows, then fit `stretch` times it on all."""
    rows = len(training.target)
    settings: dict[str, Any] = steps | {
        "objective": "reg:squarederror" if training.is_continuous else "binary:logistic",
        "max_depth": 3 if rows < 2_000 else 5 if rows < 50_000 else 6,
        "min_child_weight": 3 if training.is_continuous else 1,
        "nthread": 1,
        "seed": training.seed,
    }
    if training.is_multiclass:
        settings |= {"objective": "multi:softprob", "num_class": training.outputs}

    def matrix(part: Training) -> xgboost.DMatrix:
        return xgboost.DMatrix(
            part.codes,
            part.target,
            weight=part.weights,
            feature_types=["c" if size else "q" for size in part.sizes],
            enable_categorical=True,
            nthread=1,
        )

    rounds = 10
    for train, test in training.tuning_splits()[:1]:
        trial = xgboost.train(
            settings,
            matrix(training.take(train)),
            most_rounds,
            evals=[(matrix(training.take(test)), "held_out")],
            early_stopping_rounds=patience,
            verbose_eval=False,
        )
        rounds = int(stretch * (trial.best_iteration + 1))
    return Boosted(xgboost.train(settings, matrix(training), rounds))
