"""Numerical derivatives of an estimand's formulas: shift one input, and see what changes.

An influence function has the form D = Σ α (Y − Q) + Σ m Q − ψ, with a term for each regression Q of
a target Y. The weight α of a row's outcome is therefore ∂D/∂Y. The row's weight m in the target
population is the derivative of the plug-in term with respect to Q. Both are found by finite
differences, so no estimand has to state them.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tmle._interface.sparse import is_sparse
from tmle._targeting.replay import Key, Replay
from tmle._types import Floats


class Shifted(Replay):
    """A block with amounts added to some `targets`, or to some `predictions`.

    `columns_read` notes the columns that a formula asks for.
    """

    def __init__(
        self,
        block: Replay,
        *,
        targets: Mapping[str, Floats] | None = None,
        predictions: Mapping[Key, Floats] | None = None,
    ) -> None:
        super().__init__(block._nuisances, block.rows, block)
        self._unshifted = block
        self._target_shifts = targets or {}
        self._prediction_shifts = predictions or {}
        self.columns_read: set[str] = set()

    def target(self, name: str) -> Floats:
        target = self._unshifted.target(name)
        return target + self._target_shifts[name] if name in self._target_shifts else target

    def column(self, name: str) -> Floats:
        """Shift a target's column too, since a formula may read it without calling `residual`."""
        self.columns_read.add(name)
        values = self._unshifted.column(name)
        for regression, shift in self._target_shifts.items():
            if getattr(self._study.nuisances[regression], "target", None) == name:
                values = values + shift
        return values

    def _standing(self, name: str, view: str | None) -> Floats:
        values = self._unshifted[name, view]
        key = (name, view)
        return values + self._prediction_shifts[key] if key in self._prediction_shifts else values


def observed_covariate(block: Replay, name: str) -> Floats:
    """Return a regression's clever covariate H, and zero on the rows that it has no target for."""
    covariate: Any = block.clever(name).observed
    for is_counted in block.counted(name):
        covariate = covariate * is_counted
    if is_sparse(covariate):
        return covariate  # type: ignore[no-any-return]
    width = max(covariate.shape[1], block.raw(name).shape[1])
    return np.broadcast_to(covariate, (len(block.rows), width))


def change_with_targets(
    block: Replay, influence: Callable[[Replay], Floats], shifts: Mapping[str, Floats]
) -> Floats:
    """Return Σ α × shift, given a shift for each row and column of some regressions."""
    step = step_for(block)
    targets = {name: _where_observed(block, name, step * shift) for name, shift in shifts.items()}
    return np.asarray(influence(Shifted(block, targets=targets)) - influence(block)) / step


def change_with_prediction(
    block: Replay, plug_in: Callable[[Replay], Floats], key: Key, shift: Floats
) -> Floats:
    """Return Σ m × shift, given a shift for each column of one regression at one setting."""
    step = step_for(block)
    shifted = Shifted(block, predictions={key: step * shift})
    return np.asarray(plug_in(shifted) - plug_in(block)) / step


def _where_observed(block: Replay, name: str, shift: Floats) -> Floats:
    """Zero the shift wherever H is zero. If no row has two nonzero H, return a single column."""
    is_observed = np.asarray(observed_covariate(block, name)) != 0
    shift = np.where(is_observed, shift, 0)
    is_one_a_row = np.count_nonzero(is_observed, axis=1).max() <= 1
    return shift.sum(axis=1, keepdims=True) if is_one_a_row else shift


def step_for(block: Replay) -> float:
    """Return the step of the finite differences.

    The step is small, so that the derivative of a nonlinear formula is accurate. In single
    precision a small step would be lost to rounding, so it is 1.
    """
    return 1.0 if block._study.is_wide else 2.0**-10
