"""A step on the scale of a regression's canonical link."""

from typing import Literal

import numpy as np

from tmle._types import Floats

Family = Literal["probability", "rate", "continuous"]
_LONGEST_STEP = 30  # Steps are clipped here, so that exp(step) is finite in single precision.


def family_of(target_type: str) -> Family:
    if target_type == "rate":
        return "rate"
    return "continuous" if target_type == "continuous" else "probability"


def moved(means: Floats, steps: Floats, family: Family) -> Floats:
    """Return the Q* for which link(Q*) = link(Q) + step. The link is identity, log or logit."""
    steps = steps.astype(means.dtype, copy=False)
    if family == "continuous":
        return means + steps
    scaled = means * np.exp(np.clip(steps, -_LONGEST_STEP, _LONGEST_STEP))
    return scaled if family == "rate" else scaled / (1 - means + scaled)
