"""When a Wald interval is too narrow to trust."""

import warnings

import numpy as np

from tmle._interface.block import Block
from tmle._types import Floats

_FEWEST_ROWS = 3
_OFTEN_BOUNDED = 0.1


class BoundaryWarning(UserWarning):
    """The data behind an estimate are too few or sit at a limit, so its interval is too narrow."""


def support_sums(block: Block, inside: list[Floats], covariate: Floats, target: Floats) -> Floats:
    """Return Σ |H|, Σ H² and Σ |H| Y over a block, for a target scaled to [0, 1]."""
    size = covariate if covariate.min() >= 0 else np.abs(covariate)
    sums = [(size,), (block.weights[:, None], size, size), (size, target)]
    return np.array(np.broadcast_arrays(*(block.total(*inside, *factors) for factors in sums)))


def warn_of_limits(support: dict[str, Floats], bounded: dict[str, float]) -> None:
    """`support` has each regression's `support_sums`; `bounded`, each probability's share."""
    causes = []
    for name, (mass, squares, events) in support.items():
        if np.any(np.minimum(events, mass - events) < 1e-9 * mass):
            causes.append(
                f"in {name!r}, a level has all its outcomes at one limit (no events, say)"
            )
        elif np.any(mass**2 < _FEWEST_ROWS * squares) or not mass.any():
            causes.append(
                f"in {name!r}, a level rests on fewer than {_FEWEST_ROWS} rows, in effect"
            )
    causes += [
        f"{share:.0%} of {name!r} was bounded, so some rows have almost no chance of a level"
        for name, share in bounded.items()
        if share > _OFTEN_BOUNDED
    ]
    if causes:
        warnings.warn(
            f"An interval may be too narrow: {'; '.join(causes)}. See positivity(). Merge rare "
            "levels, narrow the population to where there is overlap, or use an exact method.",
            BoundaryWarning,
            stacklevel=4,
        )
