"""An estimand bound to checked data: the columns as arrays, and as tables for the learners."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tmle._data import inputs
from tmle._data.sample import Sample
from tmle._interface.estimand import Estimand
from tmle._interface.nuisances import DensityRatio, Probability, Propensity, Regression
from tmle._types import Floats, Integers

KEPT_CELLS = 2 * 10**7  # a matrix up to this size is kept whole; a larger one is recomputed
AnyNuisance = Regression | Propensity | Probability | DensityRatio


@dataclass(frozen=True)
class Treatment:
    """A column of levels: each row's code (−1 if missing), and each level's weighted share."""

    levels: list[Hashable]
    codes: Integers
    shares: Floats


class Study:
    """Everything that is fixed before any fold is drawn."""

    def __init__(
        self,
        estimand: Estimand,
        sample: Sample,
        outcome_type: inputs.OutcomeType | None,
        event: Any,
    ) -> None:
        self.estimand, self.sample = estimand, sample
        inputs.require_columns(sample.data, [estimand.outcome])
        data = sample.data.copy(deep=False)
        data[estimand.outcome], self.outcome = inputs.read_outcome(
            data[estimand.outcome], outcome_type, event
        )
        self.nuisances: dict[str, AnyNuisance] = {}
        self._columns: dict[str, Floats] = {}
        self._treatments: dict[str, Treatment] = {}
        try:
            self.data = estimand.prepare(data)
            for name, nuisance in estimand.nuisances().items():
                self.nuisances[name] = self._checked(name, nuisance)
            self.parameters = list(estimand.parameters(self.data))
        except KeyError as error:
            if error.args[0] in data.columns:
                raise
            raise inputs.absent_column(data, error.args[0]) from error
        self.regressions = {n: r for n, r in self.nuisances.items() if isinstance(r, Regression)}
        self.propensities = {n: p for n, p in self.nuisances.items() if isinstance(p, Propensity)}
        self.treatments = [p.target for p in self.propensities.values()]
        self.treatments += [n.varying for n in self.nuisances.values() if n.varying is not None]
        counts = [len(self.treatment(column).levels) for column in self.treatments]
        self.width = max([len(self.parameters), *counts])

    def keeps(self, width: int) -> bool:
        """Say whether a matrix with this many columns is small enough to keep for every row."""
        return self.sample.size * width <= KEPT_CELLS

    def column(self, name: str, where: str | None = None) -> Floats:
        """Return a column as rows × 1, checked to be complete in `where` and zero elsewhere."""
        key = f"{name} where {where}"
        if key not in self._columns:
            inputs.require_columns(self.data, [name])
            used = self.rows(where)
            inputs.require_complete(self.data[name][used], name == self.estimand.outcome)
            numbers = self.data[name].to_numpy(dtype=float, na_value=np.nan)
            self._columns[key] = np.where(used, numbers, 0)[:, None]
        return self._columns[key]

    def rows(self, where: str | None) -> np.ndarray[Any, np.dtype[np.bool]]:
        return np.full(len(self.data), True) if where is None else self.column(where)[:, 0] > 0

    def treatment(self, name: str) -> Treatment:
        if name not in self._treatments:
            inputs.require_columns(self.data, [name])
            codes, found = self.data[name].factorize(sort=True)
            totals = np.bincount(codes[codes >= 0], self.sample.weights[codes >= 0])
            if not totals.all():
                raise ValueError(
                    f"Levels {found[totals == 0].tolist()[:5]} of {name!r} have only rows of "
                    "weight zero. Remove those rows, or give them weight."
                )
            self._treatments[name] = Treatment(found.tolist(), codes, totals / totals.sum())
        return self._treatments[name]

    def root(self, name: str) -> Regression:
        """Follow a chain of sequential regressions back to the one that has a column as target."""
        regression = self.regressions[name]
        return self.root(regression.target) if regression.sequential else regression

    def limits(self, name: str) -> tuple[float, float]:
        """Return the range that a regression's predictions are scaled by for the logit link."""
        root = self.root(name)
        if root.target == self.estimand.outcome and self.outcome.type != "continuous":
            return 0.0, 1.0
        counted = self.rows(root.where) & (self.sample.weights > 0)
        values = self.column(root.target, root.where)[counted]
        low, high = float(values.min()), float(values.max())
        return (low, high) if high > low else (low - 1, high + 1)

    def predictors(self, on: Sequence[str], stand_ins: Mapping[str, str]) -> pd.DataFrame:
        """Return the table that a learner sees, with treatments marked as categories."""
        columns = {name: self.data[stand_ins.get(name, name)] for name in on}
        for name in columns.keys() & self.treatments:
            columns[name] = _as_category(columns[name], name, self.treatment(name).levels)
        arrays = {name: column.array for name, column in columns.items()}
        return pd.DataFrame(arrays or {"constant": np.zeros(len(self.data))}, copy=False)

    def _checked(self, name: str, nuisance: object) -> AnyNuisance:
        if not isinstance(nuisance, AnyNuisance):
            raise TypeError(f"Nuisance {name!r} must be a Regression, Propensity or the like.")
        inputs.require_columns(self.data, [*nuisance.on, *nuisance.at.values()])
        for column in nuisance.on:
            inputs.require_finite(self.data[column])
        target = None if isinstance(nuisance, DensityRatio) else nuisance.target
        if isinstance(nuisance, Regression) and nuisance.sequential:
            if not isinstance(self.nuisances.get(nuisance.target), Regression):
                raise ValueError(f"{name!r} needs the regression {target!r} listed before it.")
            target = None
        for predicted in (self.estimand.outcome, target):
            if predicted in nuisance.on:
                raise ValueError(f"Column {predicted!r} is also among the covariates. Remove it.")
        if isinstance(nuisance, Propensity):
            inputs.require_columns(self.data, [nuisance.target])
            inputs.require_complete(self.data[nuisance.target][self.rows(nuisance.where)])
            inputs.require_finite(self.data[nuisance.target])
            if len(self.treatment(nuisance.target).levels) < 2:
                raise ValueError(f"Column {target!r} has one level. Comparing needs two or more.")
        elif target is not None:
            self.column(target, nuisance.where)
        return nuisance


def _as_category(column: pd.Series, name: str, levels: list[Hashable]) -> pd.Series:
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(column, dtype=object))
    if set(levels) == {0, 1}:
        return pd.Series(np.where(codes < 0, np.nan, column.isin([1])))
    # Labels that read as numbers would be taken for a dose by a user's estimator.
    numeric = pd.to_numeric(pd.Series(levels).astype(str), errors="coerce").notna().any()
    labels = [f"{name}={level!r}" if numeric else str(level) for level in levels]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(labels)))
