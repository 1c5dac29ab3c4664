"""A learned nuisance's predictions for any block of rows, before and after bounding."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from superlearn import CrossFit
from tmle._data.study import Study
from tmle._interface.nuisances import DensityRatio, Probability, Propensity
from tmle._types import Floats, Integers

# Estimands that share a cross-fit share its predictions.
_KEPT: WeakKeyDictionary[Any, dict[str | None, Floats]] = WeakKeyDictionary()


class Predictions:
    """Small predictions are made once and kept. Large ones are made again for each block."""

    def __init__(self, study: Study, name: str, model: CrossFit | Floats, bound: float) -> None:
        self.study, self.nuisance, self.model = study, study.nuisances[name], model
        nuisance, bound = self.nuisance, max(bound, 1e-12)
        by = nuisance.target if isinstance(nuisance, Propensity) else nuisance.varying
        self.width = 1 if by is None else len(study.treatment(by).levels)
        if nuisance.varying is not None and (nuisance.at or nuisance.views):
            raise ValueError(f"Nuisance {name!r} has `varying`, so it takes no `at` or `views`.")
        # A fixed bound such as 0.01 would exceed the average propensity among a hundred levels.
        self.floor: Floats | float | None = None
        self.ceiling = 1 / bound if isinstance(nuisance, DensityRatio) else None
        if isinstance(nuisance, Propensity) and nuisance.bounded:
            self.floor = bound * study.treatment(nuisance.target).shares
        elif isinstance(nuisance, Probability):
            events = study.column(nuisance.target, nuisance.where)[study.rows(nuisance.where)]
            self.floor = max(bound * float(events.mean()), 1e-12)
        # Predictions at altered settings belong to this estimand alone.
        shared = isinstance(model, CrossFit) and not (nuisance.at or nuisance.views)
        self._kept = _KEPT.setdefault(model, {}) if shared else {}

    def raw(self, rows: Integers, view: str | None) -> Floats:
        if not self.study.keeps(self.width):
            return self._predict(rows, view)
        if view not in self._kept:
            self._kept[view] = self._predict(np.arange(self.study.sample.size), view)
        return self._kept[view][rows]

    def bound(self, raw: Floats) -> Floats:
        if self.floor is not None:
            return np.maximum(raw, np.asarray(self.floor, dtype=raw.dtype))
        return raw if self.ceiling is None else np.minimum(raw, self.ceiling)

    def _predict(self, rows: Integers, view: str | None) -> Floats:
        nuisance = self.nuisance
        if not isinstance(self.model, CrossFit):
            values = self.model[rows]
        elif nuisance.varying is not None:
            values = self.model.predict_each(rows=rows)
        else:
            values = self.model.predict(self._altered(view), rows=rows)
            if isinstance(nuisance, DensityRatio):
                values = values / np.maximum(1 - values, 1e-12)
        if isinstance(nuisance, Propensity) and values.shape[1] == 1:
            return np.hstack([1 - values, values])
        return np.broadcast_to(values, (len(rows), self.width))

    def _altered(self, view: str | None) -> pd.DataFrame | None:
        stand_ins = self.nuisance.at if view is None else self.nuisance.views[view]
        return self.study.predictors(self.nuisance.on, stand_ins) if stand_ins else None
