"""A fit as the tests read it: who went where, and what each patient's outcome could be."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np
import pandas as pd

import tmle
from standardization._types import Floats, Integers
from standardization._verdicts.patients import Family, Patients


class Parameter(Protocol):
    """What the tests ask of the estimand."""

    provider: str

    def outcomes(self, block: tmle.Block) -> Floats: ...

    def recorded(self, block: tmle.Block) -> Floats: ...

    def over_recorded(self, block: tmle.Block, values: Floats) -> Floats: ...


@dataclass(frozen=True)
class Evidence:
    """What both standardizations test with.

    `providers` is each row's position in `sizes`, the providers' numbers of patients. `family`
    chooses the law, and `possible` is the range of a mean of the outcome.
    """

    fit: tmle.Fit
    providers: Integers
    sizes: pd.Series
    family: Family
    possible: tuple[float, float]
    has_clusters: bool

    @property
    def parameter(self) -> Parameter:
        return cast(Parameter, self.fit.estimand)

    def own(self, block: tmle.Block, values: Floats) -> Floats:
        """Pick each row's value at its own provider."""
        columns = self.providers[block.rows] if values.shape[1] > 1 else 0
        return np.asarray(values[np.arange(len(values)), columns])

    def by_row(self, read: Callable[[tmle.Block], Mapping[str, Floats]]) -> dict[str, Floats]:
        """Return the vectors that `read` gives for a block, for all rows."""
        vectors: dict[str, Floats] = {}
        for block in self.fit.blocks():
            for name, values in read(block).items():
                if name not in vectors:
                    vectors[name] = np.empty(len(self.providers))
                vectors[name][block.rows] = values
        return vectors

    def outcome_rows(self, block: tmle.Block) -> dict[str, Floats]:
        """Return what `patients` needs to know of a block's outcomes."""
        return {
            "outcome": self.parameter.outcomes(block)[:, 0],
            "recorded": self.own(block, self.parameter.recorded(block)),
        }

    def patients(
        self, rows: Mapping[str, Floats], predictions: Floats, weights: Floats | float = 1.0
    ) -> Patients:
        """Return the patients, from `outcome_rows` and any `weights` besides the survey's."""
        weights = self.fit.weights * rows["recorded"] * weights
        return Patients(
            self.fit, self.providers, weights, rows["outcome"], predictions, self.family
        )
