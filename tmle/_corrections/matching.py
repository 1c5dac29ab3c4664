"""Predictive mean matching, for a column of any type."""

from typing import Any

import numpy as np
import pandas as pd

from superlearn import collect_warnings, cross_fit
from tmle._types import Floats, Integers

# A donor is drawn from this many neighbours on each side, and from any exact ties. Always taking
# the nearest would understate the column's spread. The number is a convention.
NEIGHBOURS = 5


def match_donors(
    column: pd.Series, predictors: pd.DataFrame, outcome: Any, *, donors: Any, takers: Any
) -> Integers:
    """Choose a donor for each row whose value is to be imputed, by predictive mean matching.

    Each value of the column is first scored by the outcome that it predicts, which works for a
    column of any type. That score is regressed on the predictors. Each row that needs a value then
    draws one of the donors whose predicted scores are nearest to its own.

    Parameters
    ----------
    column : Series
        The covariate to impute.
    predictors : DataFrame
        What is known of every row. For a proper imputation, it includes the outcome.
    outcome : array
        A number for each row, and NaN where it is unknown.
    donors, takers : array
        The positions of the rows that may give a value, and of those that need one.

    Returns
    -------
    ndarray
        The position of each taker's donor. The same inputs give the same draws.

    Examples
    --------
    >>> age = pd.Series(np.arange(100.0))
    >>> known = pd.DataFrame({"born": 2000 - age})
    >>> donor = match_donors(age, known, age, donors=range(0, 100, 2), takers=[51])
    >>> bool(abs(donor[0] - 51) < 10)
    True
    """
    donors = np.asarray(donors)
    rows = np.append(donors, takers)
    is_donor = np.arange(len(rows)) < len(donors)

    def regress(table: pd.DataFrame, target: Floats) -> Floats:
        weights = 1.0 * (is_donor & ~np.isnan(target))
        with collect_warnings():  # warnings about the columns are left to the main fit
            model = cross_fit(
                table.iloc[rows],
                np.nan_to_num(target),
                learners="glm",
                folds=1,
                sample_weight=weights,
                random_state=0,
            )
        return model.predict()[:, 0]

    scores = regress(column.to_frame(), np.asarray(outcome, float)[rows])
    predicted = regress(predictors, scores)
    standardized = (predicted - predicted.mean()) / (predicted.std() or 1)
    predicted = np.round(standardized, 6)  # so that ties stay tied

    ranked = np.argsort(predicted[is_donor], kind="stable")
    pool = predicted[ranked]
    wanted = predicted[~is_donor]
    first = np.maximum(np.searchsorted(pool, wanted, "left") - NEIGHBOURS, 0)
    last = np.minimum(np.searchsorted(pool, wanted, "right") + NEIGHBOURS, len(pool))
    return np.asarray(donors[ranked[np.random.default_rng(0).integers(first, last)]])
