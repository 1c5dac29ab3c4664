"""Gradient-boosted trees, with the number of rounds chosen on held-out groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearn._builtin.base import FEW_ROWS, Training
from superlearn._builtin.families import Family, family_of
from superlearn._builtin.leaves import Leaves
from superlearn._types import Floats

_OBJECTIVES = {"continuous": "reg:squarederror", "rate": "count:poisson"}
# The values below are judgements that trade accuracy against time, unless a comment gives a figure.
# The "trial" is the first fit, which chooses the number of rounds by early stopping.

# From this many rows the trial is kept as the final model, because a refit that adds the held-out
# rows is not worth twice the time. The quick learner also samples down to this many rows.
_MANY_ROWS = 50_000
# This limit on the rows bounds the time of a fit at about five seconds for 30 columns.
_MOST_ROWS = 500_000
# `predict_each` reads the trees itself (see `Leaves`) only with at least this many levels and
# training rows. With fewer, that is not worth the time that it takes to read them.
_FEWEST_LEVELS = 8
_FEWEST_ROWS = 2_000
# The trial stops after this many rounds with no fall in the held-out loss. The learning rates are
# high, so a short wait is enough.
_PATIENCE = 6
# This many rounds are used if all rows are in one group, so that none can be held out. The number
# is small because nothing then guards against overfitting.
_UNTUNED_ROUNDS = 10

# These are the trial's learning rate and its limit on rounds for `fit_brisk_xgboost`. The rate is a
# little below xgboost's default of 0.3.
_BRISK_RATE = 0.2
_MOST_BRISK_ROUNDS = 250
# The quick learner, and the trial on small data, use xgboost's default learning rate. They also use
# a quarter of its default number of bins for a numeric column, which is faster.
_FAST_RATE = 0.3
_FAST_BINS = 64
# These limit the rounds of the quick learner and of the trial on small data, to bound their time.
_MOST_QUICK_ROUNDS = 50
_MOST_SMALL_ROUNDS = 200
# On small data a tree has at most this many leaves, at any depth, to keep its variance low.
_MOST_SMALL_LEAVES = 8
# On small data a split sets one category against the rest, in any column with fewer categories than
# this. Regrouping all the categories would overfit few rows more easily.
_SMALL_ONE_HOT_BELOW = 100
# Other trees are limited by depth, which grows with the data: the first limit applies below
# _SHALLOW_BELOW rows, the second below _MANY_ROWS, and the third (xgboost's default) from there.
_SHALLOW_BELOW = 2_000
_SHALLOW_DEPTH = 3
_MIDDLE_DEPTH = 5
_FULL_DEPTH = 6
# A leaf for a continuous target needs this many rows, so that it cannot fit one outlier alone.
_CONTINUOUS_LEAF_ROWS = 3
# A binary target's starting probability is kept this far from 0 and 1, so that its logit is finite.
_LEAST_MEAN = 1e-6

# With a wide column, some split of its many categories always fits the noise. Two settings prevent
# that, and together they take 2% off the error on film ratings. First, a leaf needs this many rows
# or, for a probability, as much information as this many rows have at p = 1/2.
_LEAST_LEAF_ROWS = 40
# Second, each node chooses among only this share of the columns, so the wide column is not always a
# candidate.
_WIDE_COLUMN_SHARE = 0.6
# With a wide column, one-against-the-rest splits apply only below xgboost's default number of
# categories, so that larger columns are split into groups.
_WIDE_ONE_HOT_BELOW = 4

# On small data the trial is followed by a gentler refit, with a third of the learning rate. On
# public data sets that is as accurate as a trial with a low learning rate. With 58 columns of which
# few matter, it has a quarter less error and takes half the time.
_GENTLE_RATE = 0.1
# With many columns, time matters more. This rate saves a fifth of it, for up to 1% more error.
_LESS_GENTLE_RATE = 1 / 6
# The gentler refit takes this many rounds for each round of the trial, over its learning rate. That
# makes up for its smaller steps and its fewer candidate columns.
_STRETCH = 0.5
# Each node of the gentler refit chooses among this share of the columns, but at least
# _FEWEST_COLUMNS, so that it still has a choice.
_COLUMN_SHARE = 0.25
_FEWEST_COLUMNS = 2
# Those columns are drawn in proportion to their shares of the trial's gain. This much is added to
# the shares, spread evenly, so that no column is ruled out.
_EVEN_SHARE = 0.1


@dataclass(frozen=True)
class Boosted:
    """A fitted xgboost model, which takes missing values and categories as they are.

    `leaves`, if present, gives `predict_each` a faster way to predict at every level of a column.
    """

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
    """Fit boosted trees, with extra care to reduce variance if the rows are few.

    With few rows, the trial is followed by a refit that has a lower learning rate and favours the
    columns that the trial found useful.
    """
    if len(training.rows) >= FEW_ROWS:
        return fit_brisk_xgboost(training)
    shape = {
        "grow_policy": "lossguide",
        "max_depth": 0,
        "max_leaves": _MOST_SMALL_LEAVES,
        "max_bin": _FAST_BINS,
    }
    steps = shape | {"learning_rate": _FAST_RATE, "max_cat_to_onehot": _SMALL_ONE_HOT_BELOW}
    columns = max(_COLUMN_SHARE, min(_FEWEST_COLUMNS / len(training.sizes), 1))
    rate = _LESS_GENTLE_RATE if training.is_large else _GENTLE_RATE
    gentler = {"learning_rate": rate, "colsample_bynode": columns}
    return _boost(training, steps, most_rounds=_MOST_SMALL_ROUNDS, gentler=gentler)


def fit_brisk_xgboost(training: Training) -> Boosted:
    return _boost(
        training.at_most(_MOST_ROWS), {"learning_rate": _BRISK_RATE}, most_rounds=_MOST_BRISK_ROUNDS
    )


def fit_quick_xgboost(training: Training) -> Boosted:
    """Fit a few rounds at a high learning rate, on a sample of the rows."""
    steps = {"learning_rate": _FAST_RATE, "max_bin": _FAST_BINS}
    return _boost(training.at_most(_MANY_ROWS), steps, most_rounds=_MOST_QUICK_ROUNDS)


def _boost(
    training: Training,
    steps: dict[str, Any],
    most_rounds: int,
    gentler: dict[str, Any] | None = None,
) -> Boosted:
    """Choose the number of rounds in a trial fit that holds out one tuning fold, and then refit.

    The refit uses all the rows. It is skipped, and the trial is kept, if the rows are very many or
    the fit may take shortcuts. If `gentler` settings are given, the refit uses them, takes more
    rounds, and samples each column in proportion to its gain in the trial.
    """
    import xgboost  # only when used: it needs an OpenMP library that a Mac may lack

    rows = len(training.rows)
    family = family_of(training.target_type)
    # We supply the starting mean, since xgboost rejects its own if the trial's rows have no event.
    mean = float(np.average(training.target, weights=training.weights))
    mean = float(np.clip(mean, _LEAST_MEAN, 1 - _LEAST_MEAN)) if family.name == "binomial" else mean
    settings: dict[str, Any] = {
        "objective": _OBJECTIVES.get(training.target_type, "binary:logistic"),
        "max_depth": _SHALLOW_DEPTH
        if rows < _SHALLOW_BELOW
        else _MIDDLE_DEPTH
        if rows < _MANY_ROWS
        else _FULL_DEPTH,
        "min_child_weight": _CONTINUOUS_LEAF_ROWS if training.is_continuous else 1,
        "nthread": 1,
        "seed": training.seed,
    } | steps
    patience = _PATIENCE
    if training.wide:
        least = _LEAST_LEAF_ROWS * (1 if training.is_continuous else 1 / 4)
        settings |= {
            "min_child_weight": least,
            "colsample_bynode": _WIDE_COLUMN_SHARE,
            "max_cat_to_onehot": _WIDE_ONE_HOT_BELOW,
        }
        # Wait twice as long, since a round that did not sample the useful column gains nothing.
        patience *= 2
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

    rounds = _UNTUNED_ROUNDS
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
            rounds = round(_STRETCH / gentler["learning_rate"] * rounds)
    if booster is None:
        booster = xgboost.train(settings, matrix(training, offered), rounds)
    booster.set_param({"nthread": 1})
    if training.is_multiclass or rows < _FEWEST_ROWS:
        return Boosted(booster, family, 0.0, None)
    return Boosted(booster, family, float(family.link(mean)), Leaves(booster))


def _gains(booster: Any, columns: int) -> Floats:
    """Return each column's share of the fall in the loss, plus a little so that none is zero."""
    found = booster.get_score(importance_type="total_gain")
    gains = np.array([np.sum(found.get(f"f{column}", 0.0)) for column in range(columns)])
    return np.asarray(gains / (gains.sum() or 1) + _EVEN_SHARE / columns)
