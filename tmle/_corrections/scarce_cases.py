"""Steadier probabilities where cases are few, since their inverses become the weights."""

from typing import Any

import numpy as np
import pandas as pd

from superlearn import CrossFit
from tmle._data.study import Study
from tmle._learning.safeguards import Safeguards
from tmle._learning.split import is_built_in
from tmle._numerics.guards import TINY
from tmle._types import Booleans, Floats

# With fewer cases than this, a model can separate them from the rest and give a like row that is
# held out almost no probability, which then becomes its weight.
_FEWEST_CASES = 10
_CASES_PER_PREDICTOR = 5  # at 2, idle predictors leave 50 rows of an arm worth about 10
_MASS = 0.05  # of the rows at one dose: more than rounding alone would put there
_MOST_JUDGED = 200_000  # rows, on which one slope is precise enough


class ForScarceCases(Safeguards):
    """None of these overrules an estimator of the user's own."""

    def is_too_rare(self, study: Study, name: str, learners: Any, cases: Booleans) -> bool:
        is_scarce = is_built_in(learners) and 0 < int(np.count_nonzero(cases)) < _FEWEST_CASES
        if is_scarce:
            study.note(
                f"{name!r} has under {_FEWEST_CASES} cases, so it was learned with no predictors."
            )
        return is_scarce

    def learners_for(self, study: Study, name: str, learners: Any, cases: Booleans) -> Any:
        """Add the mean, so that the ensemble can shrink a model that has too many predictors."""
        predictors = len(study.nuisances[name].on)
        listed = learners if isinstance(learners, list) else [learners]
        is_rich = min(cases.sum(), (~cases).sum()) < _CASES_PER_PREDICTOR * predictors
        has_mean = not is_built_in(learners) or {"mean", "fast", "default"} & set(listed)
        if has_mean or not is_rich:
            return learners
        study.note(
            f"{name!r} has few cases for its {predictors} predictors, so the mean joined its "
            "learners."
        )
        return [*listed, "mean"]

    def predictors_for(self, study: Study, name: str, columns: dict[str, Any]) -> dict[str, Any]:
        """Mark each dose at which many rows lie, such as none. No smooth curve can stand for it."""
        marks = {}
        for dose in getattr(study.nuisances[name], "change", ()):
            shares = study.data[dose].value_counts(normalize=True)
            is_continuous = len(shares) > 1 / _MASS
            for value in shares.index[shares > _MASS] if is_continuous else ():
                marks[f"{dose} is {value}"] = pd.array(columns[dose] == value, dtype=float)
        return columns | marks

    def shrinkage(self, model: CrossFit, pooled: Floats, target: Floats, weights: Floats) -> float:
        """Return the b in [0, 1] that predicts best out of fold, by least squares.

        Few censorings over many levels can be fitted so closely that a held-out row cannot have
        been followed, and 1 / G then swamps the estimate. The rows come period by period.
        """
        rows = np.flatnonzero(weights)
        rows = rows[:: len(rows) // _MOST_JUDGED + 1]
        usual = pooled[rows // (len(weights) // len(pooled))]
        claimed = model.predict(rows=rows)[:, 0] - usual
        slope = weights[rows] * claimed @ (target[rows] - usual)
        return float(np.clip(slope / (weights[rows] @ claimed**2 + TINY), 0, 1))
