"""An estimand solved on one split: its nuisances, the targeting steps, and the values."""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from tmle._data.blocks import Blocks, Rule
from tmle._data.study import Study
from tmle._interface.block import Block
from tmle._learning.predictions import Predictions
from tmle._learning.split import Split
from tmle._targeting.estimators import Estimator
from tmle._targeting.update import Update
from tmle._types import Floats, Integers

OfBlock = Callable[[Block], Mapping[str, Any]]


class Solution:
    """What `solve` builds up, a nuisance and a targeting step at a time.

    Attributes
    ----------
    predictions, updates
        Each nuisance as it was learned, and the targeting steps that each block replays on them.
    values
        The parameters.
    scores, bounded, support
        By nuisance: the largest score left, the share bounded, and the sums of `support_sums`.
    """

    def __init__(self, study: Study, split: Split, estimator: Estimator, bound: float) -> None:
        self.study, self.split, self.estimator, self.bound = study, split, estimator, bound
        order = np.lexsort((study.sample.units, split.folds))
        self.blocks = Blocks(study.sample, order, study.width, split.n_jobs)
        self.has_interval = estimator.is_efficient or not study.nuisances
        self.predictions: dict[str, Predictions] = {}
        self.updates: list[Update] = []
        self.values: Floats = np.zeros(len(study.parameters))
        self.scores: dict[str, float] = {}
        self.bounded: dict[str, float] = {}
        self.support: dict[str, Floats] = {}

    def block(self, rows: Integers) -> Block:
        block = Replay(self, rows)
        for update in self.updates:
            block = Replay(self, rows, block, update)
        return block

    def gather(
        self, function: OfBlock, how: Mapping[str, Rule] | None = None, *, parallel: bool = True
    ) -> dict[str, Any]:
        """Make one pass over the rows, and merge what `function` returns for each block."""
        return self.blocks.gather(partial(self._apply, function), how or {}, parallel=parallel)

    def influence(self, rows: Integers) -> Floats:
        if self.study.keeps(self.study.width):
            return self._kept_influence[rows]
        return self._influence(self.block(rows))["influence"]

    def checked(self, method: str, terms: Floats, block: Block) -> Floats:
        shape = len(block.rows), len(self.values)
        if np.shape(terms) != shape:
            raise ValueError(
                f"{type(self.study.estimand).__name__}.{method} returned shape {np.shape(terms)}. "
                f"Return rows × parameters: {shape[0]} × {shape[1]} for this block."
            )
        return terms

    @cached_property
    def _kept_influence(self) -> Floats:
        return np.asarray(self.gather(self._influence, {"influence": "rows"})["influence"], float)

    def _influence(self, block: Block) -> dict[str, Floats]:
        terms = self.study.estimand.influence(block, self.values)
        return {"influence": self.checked("influence", terms, block)}

    def _apply(self, function: OfBlock, rows: Integers) -> Mapping[str, Any]:
        return function(self.block(rows))


class Replay(Block):
    """A block after one `update` of the block `before` it, or as learned if there is none."""

    def __init__(
        self,
        solution: Solution,
        rows: Integers,
        before: "Replay | None" = None,
        update: Update | None = None,
    ) -> None:
        self.rows, self._before, self._update = rows, before, update
        self._predictions, self._study = solution.predictions, solution.study
        self.weights = self._study.sample.weights[rows]
        self._current: dict[tuple[str, str | None], Floats] = {}
        self._raw: dict[tuple[str, str | None], Floats] = {} if before is None else before._raw
        # Very wide blocks are single precision, which halves their cost.
        self._dtype = np.float32 if self._study.width > 200 else np.float64

    def __getitem__(self, key: str | tuple[str, str | None]) -> Floats:
        name, view = key = (key, None) if isinstance(key, str) else key
        if key not in self._current:
            if self._before is None or self._update is None:
                values = self._predictions[name].bound(self.raw(name, view))
            elif self._update.name == name:
                values = self._update.apply(self._before, view)
            else:
                values = self._before[key]
            self._current[key] = values
        return self._current[key]

    def raw(self, name: str, view: str | None = None) -> Floats:
        if (name, view) not in self._raw:
            values = self._predictions[name].raw(self.rows, view)
            self._raw[name, view] = values.astype(self._dtype, copy=False)
        return self._raw[name, view]

    def column(self, name: str) -> Floats:
        return self._study.column(name)[self.rows].astype(self._dtype)

    def levels(self, treatment: str) -> list[Hashable]:
        return self._study.treatment(treatment).levels

    def codes(self, treatment: str) -> Integers:
        return self._study.treatment(treatment).codes[self.rows]

    def indicator(self, treatment: str) -> Floats:
        codes, count = self.codes(treatment), len(self._study.treatment(treatment).levels)
        indicator = np.zeros((len(codes), count), dtype=self._dtype)
        indicator[np.arange(len(codes)), codes] = codes >= 0
        return indicator

    def share(self, treatment: str) -> Floats:
        return self._study.treatment(treatment).shares[None].astype(self._dtype)

    def target(self, name: str) -> Floats:
        regression = self._study.regressions[name]
        if regression.sequential:
            return self[regression.target]
        column = self._study.column(regression.target, regression.where)
        return column[self.rows].astype(self._dtype)

    def residual(self, name: str) -> Floats:
        residual, where = self.target(name) - self[name], self._study.regressions[name].where
        return residual if where is None else residual * self.column(where)
