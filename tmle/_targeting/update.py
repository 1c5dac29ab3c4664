"""One targeting step: the fluctuation submodel, which every block applies to its own rows."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tmle._interface.estimand import Clever
from tmle._types import Floats

# Under the logit link, a scaled prediction is kept at least this far from 0 and 1, so that its
# logit is finite. Under the log and softmax links it is kept above EDGE². The value is a judgement:
# it is negligible for a mean, and 1 − EDGE is still below 1 in single precision.
EDGE = 1e-5
_LONGEST_SHIFT = 60  # ε d is clipped here, so that exp(ε d) is finite in single precision.
Link = Literal["identity", "logit", "log", "softmax"]


@dataclass(frozen=True)
class Update:
    """One fluctuation of the nuisance `name`: link(Q*) = link(Q) + ε d.

    Q is first scaled to (Q − low) / (high − low), and Q* is scaled back. The direction d comes from
    the clever covariate H at the treatment for which Q is predicted (`Clever.values`). It leaves
    out the indicator `Clever.where`, so every row's prediction moves, whichever treatment the row
    had. For the mean under level a, with π = P(A = a | W),

        weighted fluctuation      logit Q*(a, W) = logit Q(a, W) + ε
        covariate fluctuation     logit Q*(a, W) = logit Q(a, W) + ε / π

    Attributes
    ----------
    is_weighted
        If True, |H| goes into the weights of the fit, and d = sign(H). Otherwise d = H.
    limits
        The (low, high) by which Q is scaled to [0, 1]. For a continuous outcome they come from the
        range of its observed values.
    is_uniform
        Whether d = 1 for every row, in which case applying the step does not need H.
    """

    name: str
    link: Link
    is_weighted: bool
    limits: tuple[float, float]
    epsilon: Floats
    is_uniform: bool = False

    def apply(self, values: Floats, direction: Floats) -> Floats:
        low, high = self.limits
        moved = self.move(self.scale(values), direction)
        return moved if self.limits == (0, 1) else low + (high - low) * moved

    def direction(self, clever: Clever, view: str | None = None) -> Floats:
        values = clever.values if view is None else clever.views[view]
        if not self.is_weighted:
            return values
        # Weights cannot be negative, so |H| is the weight and sign(H) is the regressor.
        return np.ones((1, 1), values.dtype) if values.min() >= 0 else np.where(values < 0, -1.0, 1)

    def scale(self, values: Floats) -> Floats:
        low, high = self.limits
        return values if self.limits == (0, 1) else (values - low) / (high - low)

    def move(self, scaled: Floats, direction: Floats) -> Floats:
        """Return Q* for a Q on [0, 1], with d the direction.

        identity    Q + ε d
        logit       expit(logit Q + ε d)
        log         Q exp(ε d)
        softmax     Q exp(ε d), divided by its sum over the levels
        """
        shift = np.asarray(self.epsilon.astype(scaled.dtype) * direction, dtype=scaled.dtype)
        if self.link == "identity":
            return scaled + shift
        factor = np.exp(np.clip(shift, -_LONGEST_SHIFT, _LONGEST_SHIFT))
        if self.link == "logit":
            return _with_odds_times(np.clip(scaled, EDGE, 1 - EDGE), factor)
        tilted = np.maximum(scaled, EDGE**2) * factor
        return np.asarray(tilted if self.link == "log" else tilted / tilted.sum(1, keepdims=True))

    def slope(self, moved: Floats, direction: Floats) -> Floats:
        """Return ∂Q*/∂ε, given Q* as `moved`.

        identity    d
        logit       d Q* (1 − Q*)
        log         d Q*
        softmax     (d − Σ Q* d) Q*, with the sum over the levels
        """
        if self.link == "identity":
            return direction
        if self.link == "softmax":
            direction = direction - np.sum(moved * direction, axis=1, keepdims=True)
        return direction * (moved * (1 - moved) if self.link == "logit" else moved)


def _with_odds_times(risks: Floats, factor: Floats) -> Floats:
    """Return expit(logit Q + log factor), as 1 / (1 + (1/Q − 1) / factor). It overwrites Q.

    This form needs only one exponential for each level, where expit would need one for each cell.
    """
    odds_against = np.reciprocal(risks, out=risks)
    odds_against -= 1
    has_room = np.broadcast_shapes(odds_against.shape, factor.shape) == odds_against.shape
    odds_against = np.multiply(odds_against, 1 / factor, out=odds_against if has_room else None)
    odds_against += 1
    return np.asarray(np.reciprocal(odds_against, out=odds_against))
