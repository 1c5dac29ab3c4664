"""The honest risk of an ensemble: its weights too are chosen without the rows that score it."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from superlearn._cross_fitting import cross_fit
from superlearn._estimators import BaseSuperLearner
from superlearn._folds import make_splits
from superlearn._stack import risk
from superlearn._stacking import scored_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def ensemble_risk(
    model: BaseSuperLearner, X: Any, y: Any, *, sample_weight: Any = None, groups: Any = None
) -> pd.DataFrame:
    """Return the cross-validated `risk` and `std_error` of an ensemble and each of its learners.

    All are scored on the folds of the model's `cv`. The model is not changed.
    """
    problem = clone(model)._problem(X, y, sample_weight, groups)
    table, target = problem.features.given, problem.target
    splits = make_splits(model.cv, table, target, problem.strata, problem.groups, problem.seed)
    held_out = np.concatenate([test for _, test in splits])
    if not np.array_equal(np.sort(held_out), np.arange(len(target))):
        raise ValueError("ensemble_risk needs a `cv` that holds each row out once, such as KFold.")
    folds = np.repeat(range(len(splits)), [len(test) for _, test in splits])[np.argsort(held_out)]
    settings = {
        "target_type": problem.target_type,
        "learners": model.learners,
        "metalearner": model.metalearner,
        "folds": folds,
        "sample_weight": sample_weight,
        "groups": groups,
        "n_jobs": model.n_jobs,
        "random_state": problem.seed,
    }
    singly = cross_fit(table, target, short_stacking=True, **settings).summary()
    risks = pd.DataFrame(singly.xs(0)[["risk", "std_error"]])
    rows = np.flatnonzero(scored_rows(problem))
    predictions = cross_fit(table, target, **settings).predict(rows=rows)
    risks.loc["ensemble"] = list(risk(problem, rows, predictions))
    return risks


def plot_risk(risks: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the table from `ensemble_risk` or `summary()` with 95% intervals, best at the top."""
    import matplotlib.pyplot as plt

    risks = risks.dropna(subset="risk").sort_values("risk", ascending=False)
    if ax is None:
        ax = plt.subplots(figsize=(6.5, 1.2 + 0.4 * len(risks)), layout="constrained")[1]
    for height, (name, row) in enumerate(risks.iterrows()):
        colour = "#D55E00" if name == "ensemble" else "#0072B2"
        ax.errorbar(row["risk"], height, xerr=1.96 * row["std_error"], fmt="o", color=colour)
    ax.set_yticks(range(len(risks)), list(risks.index), parse_math=False)
    ax.set_xlabel("Cross-validated mean squared error, with 95% interval")
    ax.margins(y=0.15)
    return ax
