"""A block of rows as an estimand sees it, and the state of the nuisances behind it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from tmle._data.study import Study
from tmle._learning.predictions import Predictions
from tmle._types import Floats, Integers

if TYPE_CHECKING:
    from tmle._targeting.fluctuation import Update


@dataclass(frozen=True)
class State:
    """The learned nuisances and the targeting steps so far, which each block replays."""

    study: Study
    folds: Integers
    predictions: dict[str, Predictions]
    updates: tuple["Update", ...] = ()

    def block(self, rows: Integers) -> "Block":
        block = Block(self, rows)
        for update in self.updates:
            block = Block(self, rows, block, update)
        return block

    def blocks(self) -> Iterator["Block"]:
        return map(self.block, self.study.sample.blocks(self.folds, self.study.width))

    def then(self, update: "Update") -> "State":
        return replace(self, updates=(*self.updates, update))


class Block:
    """Some rows of the data with their out-of-fold predictions, each computed when first read.

    `block[name]` is a nuisance as it now stands, bounded and targeted, and `block[name, view]` the
    same at one of its views. Arrays are rows × 1 or rows × levels, so that they broadcast. `rows`
    holds the rows' positions in the data.
    """

    def __init__(
        self,
        state: State,
        rows: Integers,
        before: "Block | None" = None,
        update: "Update | None" = None,
    ) -> None:
        self.rows = rows
        self._state, self._study, self._before, self._update = state, state.study, before, update
        self._current: dict[tuple[str, str | None], Floats] = {}
        self._raw: dict[tuple[str, str | None], Floats] = {} if before is None else before._raw
        # Very wide blocks are single precision, which halves their cost.
        self._dtype = np.float32 if self._study.width > 200 else np.float64

    def __getitem__(self, key: str | tuple[str, str | None]) -> Floats:
        name, view = key = (key, None) if isinstance(key, str) else key
        if key not in self._current:
            if self._before is None or self._update is None:
                values = self._state.predictions[name].bound(self.raw(name, view))
            elif self._update.name == name:
                values = self._update.apply(self._before, view)
            else:
                values = self._before[key]
            self._current[key] = values
        return self._current[key]

    def raw(self, name: str, view: str | None = None) -> Floats:
        """Return a nuisance as it was learned, neither bounded nor targeted."""
        if (name, view) not in self._raw:
            values = self._state.predictions[name].raw(self.rows, view)
            self._raw[name, view] = values.astype(self._dtype, copy=False)
        return self._raw[name, view]

    def column(self, name: str) -> Floats:
        """Return a complete numeric column of the prepared data."""
        return self._study.column(name)[self.rows].astype(self._dtype)

    def codes(self, treatment: str) -> Integers:
        """Return the position of each row's level, as a vector."""
        return self._study.treatment(treatment).codes[self.rows]

    def indicator(self, treatment: str) -> Floats:
        """Return I = 1[A = a], rows × levels."""
        codes, count = self.codes(treatment), len(self._study.treatment(treatment).levels)
        indicator = np.zeros((len(codes), count), dtype=self._dtype)
        indicator[np.arange(len(codes)), codes] = codes >= 0
        return indicator

    def share(self, treatment: str) -> Floats:
        """Return p = P(A = a) in the whole sample, 1 × levels."""
        return self._study.treatment(treatment).shares[None].astype(self._dtype)

    def target(self, name: str) -> Floats:
        """Return what regression `name` predicts: a column, or an earlier targeted prediction."""
        regression = self._study.regressions[name]
        if regression.sequential:
            return self[regression.target]
        column = self._study.column(regression.target, regression.where)
        return column[self.rows].astype(self._dtype)

    def residual(self, name: str) -> Floats:
        """Return target − prediction, and zero outside the rows that the regression learns from."""
        residual, where = self.target(name) - self[name], self._study.regressions[name].where
        return residual if where is None else residual * self.column(where)
