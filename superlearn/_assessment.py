"""The risk (mean squared error) of a whole ensemble, estimated by nested cross-validation."""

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

_Z_95 = 1.96  # a 95% normal interval extends this many standard errors on each side


def ensemble_risk(
    model: BaseSuperLearner, X: Any, y: Any, *, sample_weight: Any = None, groups: Any = None
) -> pd.DataFrame:
    """Score an ensemble on rows that neither its learners nor its weights have seen.

    Parameters
    ----------
    model : SuperLearnerRegressor or SuperLearnerClassifier
        The ensemble and its learners are scored on the folds of its `cv`. The model is not changed.
    X, y : array or DataFrame
        As for its `fit`.
    sample_weight : array, optional
        A sampling weight for each row.
    groups : array, optional
        A cluster label for each row. A cluster is never divided between folds.

    Returns
    -------
    DataFrame
        The `risk` (cross-validated mean squared error) and its `std_error`, for each learner and
        for the "ensemble".

    Examples
    --------
    >>> from superlearn import SuperLearnerRegressor
    >>> x = np.arange(40.0).reshape(-1, 1)
    >>> ensemble_risk(SuperLearnerRegressor(["mean", "glm"]), x, x[:, 0]).index.tolist()
    ['mean', 'glm', 'ensemble']
    """
    problem = clone(model)._problem(X, y, sample_weight, groups)
    table = problem.features.given
    target = problem.target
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
    """Plot cross-validated mean squared errors with 95% intervals, the lowest at the top.

    Parameters
    ----------
    risks : DataFrame
        From `ensemble_risk` or `summary()`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The plot.

    Examples
    --------
    >>> risks = pd.DataFrame({"risk": [2, 1], "std_error": 0.1}, ["mean", "glm"])
    >>> [label.get_text() for label in plot_risk(risks).get_yticklabels()]
    ['mean', 'glm']
    """
    import matplotlib.pyplot as plt

    risks = risks.dropna(subset="risk").sort_values("risk", ascending=False)
    if ax is None:
        ax = plt.subplots(figsize=(6.5, 1.2 + 0.4 * len(risks)), layout="constrained")[1]
    for height, (name, row) in enumerate(risks.iterrows()):
        colour = "#D55E00" if name == "ensemble" else "#0072B2"
        ax.errorbar(row["risk"], height, xerr=_Z_95 * row["std_error"], fmt="o", color=colour)
    ax.set_yticks(range(len(risks)), list(risks.index), parse_math=False)
    ax.set_xlabel("Cross-validated mean squared error, with 95% interval")
    ax.margins(y=0.15)
    return ax
