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


def fit_xgboost(
    training: Training, rate: float = 0.2, most_rounds: int = 250, bins: int = 256
) -> Boosted:
    """Find the best number of rounds on a fifth of the rows, then fit that many on all."""
    rows = len(training.target)
    settings: dict[str, Any] = {
        "objective": "reg:squarederror" if training.is_continuous else "binary:logistic",
        "learning_rate": rate,
        "max_depth": 3 if rows < 2_000 else 5 if rows < 50_000 else 6,
        "min_child_weight": 3 if training.is_continuous else 1,
        "max_bin": bins,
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
            early_stopping_rounds=6,
            verbose_eval=False,
        )
        rounds = trial.best_iteration + 1
    return Boosted(xgboost.train(settings, matrix(training), rounds))


def fit_quick_xgboost(training: Training) -> Boosted:
    """Few, large steps on a sample of the rows."""
    return fit_xgboost(training.at_most(50_000), rate=0.3, most_rounds=50, bins=64)
