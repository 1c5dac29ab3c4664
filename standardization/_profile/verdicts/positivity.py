"""Whether a provider could have treated its whole population, as direct standardization assumes.

Let r be a patient's relative propensity: π / p for the provider, divided by π / p for the whole
standard population (which is 1 unless there are groups). A patient is *unreached* if their r is
clearly below that of every patient whom the provider did treat. Positivity fails if more than a
tenth of the population is unreached.
"""

from typing import Any

import numpy as np

import tmle
from standardization._parameters import Direct
from standardization._profile.guards import TINY_SINGLE
from standardization._types import Floats, Integers

# A provider gets no verdict if more than this share of the population is unreached, because its
# rate would rest too much on extrapolation. The value is a judgement.
MOST_UNREACHED = 0.10
# Some patients fall below a provider's smallest r by chance alone. So a patient is unreached only
# if their r is below this fraction of that smallest r. The value is a judgement.
FRACTION_OF_LEAST = 1 / 2
# A patient whose r is at least this always counts as reached. The value is a judgement.
ALWAYS_REACHED = 1 / 3
# A patient whose r is below this always counts as unreached, because one unusual patient does not
# show that the provider treats such patients. The value is a judgement, and equals the engine's
# default `bound`.
NEVER_REACHED = 0.02
RULES = {"least": "min", "most": "max"}


def reach(providers: Integers, own_ratios: Floats, count: int) -> Floats:
    """Return, for each provider, the r below which a patient is unreached.

    `own_ratios` holds each patient's r at the provider that treated them.
    """
    least = np.full(count, ALWAYS_REACHED)
    np.minimum.at(least, providers, FRACTION_OF_LEAST * own_ratios)
    return np.asarray(np.maximum(least, NEVER_REACHED))


def share_unreached(seen_beyond: Floats, sizes: Any) -> Floats:
    """Return the share of the population that is unreached, and at least 1 / (n + 1).

    On average, that share of a population lies beyond the most extreme of n patients drawn from it.
    A model fitted to so few patients may not detect this.
    """
    return np.asarray(np.maximum(seen_beyond, 1 / (sizes + 1)))


def typical(parameter: Direct, block: tmle.Block) -> Floats:
    """Return the π at which r is 1: p times the standard population's density ratio."""
    return (
        parameter.tilted(block, block.share(parameter.provider), block.raw("provider"))
        + TINY_SINGLE
    )


def sums(parameter: Direct, reach: Floats, block: tmle.Block) -> dict[str, Floats]:
    """Total the population that is unreached or has a bounded π, and give the range of π."""
    raw = block.raw("provider")
    members = parameter.members(block)
    # The margin keeps rounding error from making patients at the threshold count as unreached.
    is_beyond = raw < typical(parameter, block) * ((1 - 1e-6) * reach).astype(raw.dtype)
    inside = True if members.min() > 0 else members > 0  # a mask makes min and max slow
    return {
        "beyond": block.total(members, is_beyond.astype(raw.dtype)),
        "bounded": block.total(members, (raw < block["provider"]).astype(raw.dtype)),
        "least": raw.min(axis=0, where=inside, initial=1),
        "most": raw.max(axis=0, where=inside, initial=0),
    }
