"""One targeting step, which every block replays on its own rows."""

from dataclasses import dataclass

import numpy as np

from tmle._interface.block import Block
from tmle._interface.estimand import Clever, Estimand
from tmle._targeting.estimators import TMLE
from tmle._types import Floats

EDGE = 1e-5  # the logit link keeps a scaled prediction this far inside (0, 1)


@dataclass(frozen=True)
class Update:
    """One fluctuation of regression `name`: link(Q*) = link(Q) + ε × direction."""

    estimand: Estimand
    name: str
    method: TMLE
    limits: tuple[float, float]
    epsilon: Floats

    def apply(self, before: Block, view: str | None) -> Floats:
        values = before[self.name, view]
        direction = self.direction(self.estimand.clever_covariate(before, self.name), view)
        low, high = self.limits
        moved = self.move(self.scale(values), direction)
        return moved if self.limits == (0, 1) else low + (high - low) * moved

    def direction(self, clever: Clever, view: str | None = None) -> Floats:
        if view is not None and view not in clever.views:
            raise ValueError(f"The clever covariate of {self.name!r} needs its view {view!r}.")
        values = clever.values if view is None else clever.views[view]
        if self.method.fluctuation == "covariate":
            return values
        # Weights cannot be negative, so the sign stays behind as the covariate.
        return np.ones((1, 1), values.dtype) if values.min() >= 0 else np.where(values < 0, -1.0, 1)

    def scale(self, values: Floats) -> Floats:
        low, high = self.limits
        return values if self.limits == (0, 1) else (values - low) / (high - low)

    def move(self, scaled: Floats, direction: Floats) -> Floats:
        shift = self.epsilon.astype(scaled.dtype) * direction
        if self.method.link == "identity":
            return scaled + shift
        scaled = np.clip(scaled, EDGE, 1 - EDGE)
        # On the odds, the exponential is taken once for each level rather than for each cell.
        against = (1 / scaled - 1) * np.exp(-np.clip(shift, -60, 60))
        against += 1
        return np.asarray(np.reciprocal(against, out=against))
