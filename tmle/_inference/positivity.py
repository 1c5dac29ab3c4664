"""One propensity model by itself: the range of its predictions, and its weights 1/π."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tmle._inference.balance import Comparison, Weighted, balance_table
from tmle._interface.block import Block
from tmle._numerics.guards import ALMOST_NEVER, TINY
from tmle._targeting.solution import Solution
from tmle._types import Floats
from tmle._weights.arms import Arm


class Positivity:
    """The propensity `name`, among the rows that it learned from."""

    def __init__(self, solution: Solution, name: str | None) -> None:
        self.solution = solution
        self.study = solution.study
        names = list(self.study.propensities)
        if not names or name not in (None, *names):
            raise ValueError(
                f"No propensity {name!r} to examine. This estimand has {names}. For the weights "
                "of all its models together, see overlap()."
            )
        self.name = name or names[0]
        self.nuisance = self.study.propensities[self.name]
        self.treatment = self.study.treatment(self.nuisance.target)
        self.used = self.study.rows(self.nuisance.where) & (self.study.sample.weights > 0)
        self.codes = self.treatment.codes[self.used]
        self.index = pd.Index(self.treatment.levels, name=self.nuisance.target, tupleize_cols=False)

    def table(self, arms: Sequence[Arm] = ()) -> pd.DataFrame:
        """Return the table of `Fit.positivity`.

        Effective sample sizes use the weights of `arms` if any are given, and otherwise 1/π.
        """
        sums = self.solution.gather(self._extremes, {"low": "min", "high": "max", "own": "rows"})
        weights = np.zeros(len(self.used)) if arms else self.study.sample.weights / sums["own"]
        for arm in arms:
            np.maximum.at(weights, *arm.weights_from(0))
        totals, squares = (self._by_level(weights[self.used] ** power) for power in (1, 2))
        columns = {
            "n": np.bincount(self.codes, minlength=len(self.index)),
            "propensity_min": sums["low"],
            "propensity_max": sums["high"],
            "share_bounded": sums["bounded"] / len(self.codes),
            "effective_n": totals**2 / np.maximum(squares, TINY),
        }
        return pd.DataFrame(columns, self.index)

    def balance(self, population: Hashable | None) -> pd.DataFrame:
        """Weight each level towards everyone, or towards the level `population`."""
        levels = self.treatment.levels
        survey = self.study.sample.weights
        if population is not None and population not in levels:
            raise ValueError(f"population={population!r}: use one of {levels[:10]}.")
        place = None if population is None else levels.index(population)
        ratios = self.solution.gather(partial(self._ratios, place), {"ratio": "rows"})["ratio"]
        used = np.flatnonzero(self.used)
        wanted = used if place is None else used[self.codes == place]
        goal = Weighted(wanted, survey[wanted])
        by_level = {}
        for code in range(len(levels)):
            rows = used[self.codes == code]
            after = Weighted(rows, survey[rows] * ratios[rows])
            by_level[code] = Comparison(Weighted(rows, survey[rows]), after, goal)
        comparisons = dict.fromkeys(self.nuisance.on, by_level)
        return balance_table(self.study, comparisons, self.index, self.used)

    def of_second_level(self) -> Floats:
        """Return every row's probability of the second level, as it was learned."""
        found = self.solution.gather(lambda block: {"π": block.raw(self.name)[:, 1]}, {"π": "rows"})
        return np.asarray(found["π"])

    def _extremes(self, block: Block) -> dict[str, Any]:
        used = self.used[block.rows]
        inside = slice(None) if used.all() else used
        raw = block.raw(self.name)[inside]
        bounded = block.initial(self.name)[inside]
        return {
            "low": raw.min(axis=0, initial=1),
            "high": raw.max(axis=0, initial=0),
            "bounded": np.count_nonzero(raw != bounded, axis=0),
            "own": self._own(block),
        }

    def _ratios(self, place: int | None, block: Block) -> dict[str, Floats]:
        wanted = 1 if place is None else block.initial(self.name)[:, place]
        return {"ratio": wanted / self._own(block)}

    def _own(self, block: Block) -> Floats:
        own = block.own(block.initial(self.name), self.nuisance.target)[:, 0]
        return np.maximum(own, ALMOST_NEVER, dtype=float)

    def _by_level(self, values: Floats) -> Floats:
        return np.bincount(self.codes, values, len(self.index)).astype(float)
