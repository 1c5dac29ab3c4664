"""Overlap for a changed treatment: whether similar rows were observed at the changed values."""

import numpy as np
import pandas as pd

from superlearn import CrossFit
from tmle._numerics.guards import TINY
from tmle._targeting.solution import Solution


def overlap_of_ratios(solution: Solution) -> pd.DataFrame:
    """Return a row for each learned density ratio. With overlap, the ratio's mean is near 1.

    `share_unsupported` is the share of the changed rows at which the ratio passes its bound.
    """
    study = solution.study
    found = {}
    for name, predictions in solution.predictions.items():
        if predictions.ceiling is not None and isinstance(predictions.model, CrossFit):
            weights = study.sample.weights * study.rows(predictions.nuisance.where)
            observed, changed = predictions.density_ratios()
            used = weights * np.minimum(observed, predictions.ceiling)
            found[name] = {
                "n": np.count_nonzero(weights),
                "ratio_mean": used.sum() / weights.sum(),
                "ratio_max": observed[weights > 0].max(),
                "share_unsupported": np.average(changed > predictions.ceiling, weights=weights),
                "effective_n": used.sum() ** 2 / (used @ used + TINY),
            }
    return pd.DataFrame.from_dict(found, orient="index").rename_axis("nuisance")
