"""Steadier estimates of a probability that has few cases, since its inverse becomes a weight."""

from typing import Any

import numpy as np
import pandas as pd

from superlearn import CrossFit
from tmle._data.study import Study
from tmle._learning.safeguards import Safeguards
from tmle._learning.split import flattened, is_built_in
from tmle._numerics.guards import TINY
from tmle._types import Booleans, Floats

# With fewer cases (or non-cases) per predictor than this, the mean is added to the learners.
# Irrelevant predictors would otherwise make the weights so uneven that an arm loses much of its
# effective size. The value is a judgement.
_CASES_PER_PREDICTOR = 5
# A dose that more than this share of the rows have counts as a point mass. The value is a
# judgement: it is more than rounding alone would put at one dose.
_MASS = 0.05
# The shrinkage of a hazard is estimated from at most this many rows, which are ample for one slope.
_MOST_JUDGED = 200_000


class ForScarceCases(Safeguards):
    """Safeguards for learning from few cases. None of them overrules a user's own estimator."""

    def learners_for(self, study: Study, name: str, learners: Any, cases: Booleans) -> Any:
        """Add the mean, so that the ensemble can shrink a model that has too many predictors."""
        predictors = len(study.nuisances[name].on)
        is_rich = min(cases.sum(), (~cases).sum()) < _CASES_PER_PREDICTOR * predictors
        has_mean = any(entry in ("mean", "fast", "default") for entry in flattened(learners))
        if has_mean or not is_built_in(learners) or not is_rich:
            return learners
        study.note(
            f"{name!r} has few cases for its {predictors} predictors, so the learner 'mean' "
            "was added to its ensemble."
        )
        return [learners, "mean"]

    def predictors_for(self, study: Study, name: str, columns: dict[str, Any]) -> dict[str, Any]:
        """Add an indicator for each dose that many rows share, such as a dose of zero.

        A smooth curve in the dose cannot represent such a point mass.
        """
        marks = {}
        for dose in getattr(study.nuisances[name], "change", ()):
            shares = study.data[dose][study.sample.has_weight].value_counts(normalize=True)
            is_continuous = len(shares) > 1 / _MASS
            for value in shares.index[shares > _MASS] if is_continuous else ():
                marks[f"{dose} is {value}"] = pd.array(columns[dose] == value, dtype=float)
        return columns | marks

    def shrinkage(self, model: CrossFit, pooled: Floats, target: Floats, weights: Floats) -> float:
        """Return the b in [0, 1] for which pooled + b (hazard − pooled) predicts best out of fold.

        It is found by least squares. A model can fit a few censorings over many levels so closely
        that a held-out row gets almost no probability G of remaining uncensored. Its weight 1 / G
        would then swamp the estimate. The rows are ordered by period.
        """
        rows = np.flatnonzero(weights)
        rows = rows[:: len(rows) // _MOST_JUDGED + 1]
        usual = pooled[rows // (len(weights) // len(pooled))]
        claimed = model.predict(rows=rows)[:, 0] - usual
        slope = weights[rows] * claimed @ (target[rows] - usual)
        return float(np.clip(slope / (weights[rows] @ claimed**2 + TINY), 0, 1))
