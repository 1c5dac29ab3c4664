"""How an error in a regression would pass into each estimate, before any targeting."""

import numpy as np

from tmle._interface.nuisances import Derived
from tmle._targeting.replay import Replay
from tmle._targeting.shifted import step_for
from tmle._targeting.solution import Solution
from tmle._types import Floats, Integers


def imbalance(solution: Solution, name: str, rows: Integers, arms: int) -> list[Floats]:
    """Return the derivative of the influence function in the regression `name`, for each arm.

    Each is rows × parameters, and equals a row's part in the target population less its weight. If
    `arms` is 1, the regression is shifted at every setting of the treatment together. Otherwise
    each of its columns is shifted in turn.
    """
    block = solution.block(rows)
    step = step_for(block)
    before = solution.efficient_influence(_Supposed(block, name, 0))
    shifts = step * np.eye(arms, dtype=block.raw(name).dtype)
    after = (solution.efficient_influence(_Supposed(block, name, shift)) for shift in shifts)
    return [np.asarray(each - before) / step for each in after]


class _Supposed(Replay):
    """A block with one regression shifted, and with zeros for any that is not yet learned.

    An influence function is linear in the regressions, so those zeros do not affect the derivative.
    """

    def __init__(self, block: Replay, name: str, shift: Floats | float) -> None:
        super().__init__(block._nuisances, block.rows, block)
        self._unshifted = block
        self._name = name
        self._shift = shift

    def raw(self, name: str, view: str | None = None) -> Floats:
        nuisance = self._named(name, view)
        if name in self._nuisances.predictions or isinstance(nuisance, Derived):
            return super().raw(name, view)
        width = 1 if nuisance.varying is None else len(self.levels(nuisance.varying))
        return np.zeros((len(self.rows), width), self._dtype)

    def _standing(self, name: str, view: str | None) -> Floats:
        nuisance = self._named(name, view)
        if isinstance(nuisance, Derived):
            return self.evaluate(nuisance.values)
        if name not in self._nuisances.predictions:
            return self.raw(name, view)
        values = self._unshifted[name, view]
        return values + self._shift if name == self._name else values
