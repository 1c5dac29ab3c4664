"""A nuisance's out-of-fold predictions for any block of rows, before and after bounding."""

from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from superlearn import CrossFit
from tmle._data.study import Study
from tmle._interface.nuisances import DensityRatio, Probability, Propensity
from tmle._learning.links import family_of, moved
from tmle._learning.split import Split
from tmle._learning.targets import TargetScale
from tmle._numerics.guards import ALMOST_NEVER
from tmle._types import Floats, Integers


class Corrected(NamedTuple):
    """The undersmoothing correction to a regression.

    `model` is the fitted correction, and `folds` is each row's fold in that model. `steps` are
    added to the predictions on the scale of the link, and are rows × 1 or rows × levels.
    """

    model: Any
    folds: Integers
    steps: Floats


class Predictions:
    """One nuisance's predictions, which are kept if they fit in memory and otherwise recomputed.

    `model` is either a cross-fit, or the predictions themselves for every row. In a trial,
    targeting starts from the `adjusted` predictions, which are rows × arms.
    """

    adjusted: Floats | None = None

    def __init__(
        self,
        study: Study,
        split: Split,
        name: str,
        model: CrossFit | Floats,
        scale: TargetScale,
        bound: float,
    ) -> None:
        self.study = study
        self.split = split
        self.name = name
        self.model = model
        self.nuisance = study.nuisances[name]
        self.scale = scale
        nuisance = self.nuisance
        bound = max(bound, ALMOST_NEVER)
        by = nuisance.target if isinstance(nuisance, Propensity) else nuisance.varying
        self.width = 1 if by is None else len(study.treatment(by).levels)
        # The floor is `bound` times the level's share of the rows. A fixed floor such as 0.01 would
        # be as large as the average propensity when there are a hundred levels.
        self.floor: Floats | float | None = None
        self.ceiling = 1 / bound if isinstance(nuisance, DensityRatio) else None
        self.correction: Corrected | None = None
        self._needed: Integers | None = None
        if isinstance(nuisance, Propensity) and nuisance.bounded:
            treatment = study.treatment(nuisance.target)
            self.floor = bound * treatment.shares
            if nuisance.needed is not None:
                wanted = pd.Index(study.data[nuisance.needed], dtype=object)
                self._needed = pd.Index(treatment.levels, dtype=object).get_indexer(wanted)
        elif isinstance(nuisance, Probability):
            used = study.rows(nuisance.where) & study.sample.has_weight
            events = study.column(nuisance.target, nuisance.where)[used]
            self.floor = max(bound * float(events.mean()), ALMOST_NEVER)
        self._kept = self._to_keep()

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if self.study.is_left_behind(self.width):
            state.pop("_kept", None)
        return state

    @cached_property
    def _kept(self) -> dict[str | None, Floats]:
        return self._to_keep()

    def _to_keep(self) -> dict[str | None, Floats]:
        if not (isinstance(self.model, CrossFit) and self.study.keeps(self.width)):
            return {}
        return {v: self._predict(self.split.order, v) for v in (None, *self.nuisance.views)}

    def raw(self, rows: Integers, view: str | None) -> Floats:
        if view in self._kept:
            return self._kept[view][self.split.places[rows]]
        return self._predict(rows, view)

    def initial(self, raw: Floats, rows: Integers) -> Floats:
        """Return the predictions that targeting starts from."""
        if self.adjusted is not None:
            return self.adjusted[rows].astype(raw.dtype)
        if self.correction is not None:
            return moved(raw, self.correction.steps[rows], family_of(self.scale.type))
        if self.floor is not None:
            return np.maximum(raw, np.asarray(self.floor, dtype=raw.dtype))
        return raw if self.ceiling is None else np.minimum(raw, self.ceiling)

    def density_ratios(self) -> tuple[Floats, Floats]:
        """Return a learned density ratio at each row as it was observed, and as it is changed."""
        places = self.split.places
        stacked = np.append(places, places + len(places))
        probabilities = cast(CrossFit, self.model).predict(rows=stacked)[:, 0].astype(float)
        observed, changed = np.split(probabilities / np.maximum(1 - probabilities, ALMOST_NEVER), 2)
        return observed, changed

    @property
    def is_bounded(self) -> bool:
        return self.floor is not None or self.ceiling is not None

    def count_bounded(self, raw: Floats, rows: Integers) -> tuple[int, int]:
        """Of the predictions that the estimand divides by, return (number bounded, number)."""
        limit = np.asarray(self.ceiling if self.floor is None else self.floor, dtype=raw.dtype)
        is_moved = raw > limit if self.floor is None else raw < limit
        if self._needed is not None:
            needed = self._needed[rows]
            is_moved = is_moved[np.arange(len(rows)), needed][needed >= 0]
        return int(np.count_nonzero(is_moved)), is_moved.size

    def _predict(self, rows: Integers, view: str | None) -> Floats:
        nuisance = self.nuisance
        if not isinstance(self.model, CrossFit):
            values = self.model[rows]
        elif nuisance.varying is not None:
            values = self.model.predict_each(rows=self.split.places[rows])
        else:
            values = self.model.predict(self._altered(view), rows=self.split.places[rows])
            if isinstance(nuisance, DensityRatio):
                values = values / np.maximum(1 - values, ALMOST_NEVER)
        if isinstance(nuisance, Propensity) and (values.shape[1], self.width) == (1, 2):
            return np.hstack([1 - values, values])
        return np.broadcast_to(values, (len(rows), self.width))

    def _altered(self, view: str | None) -> pd.DataFrame | None:
        substitutes = self.nuisance.at if view is None else self.nuisance.views[view]
        return self.split.table(self.study, self.name, substitutes) if substitutes else None
