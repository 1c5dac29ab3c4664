"""Whether a provider could have treated its whole population, as direct standardization assumes.

One rule. With r = (π / p) over the same for the population, a patient is *unreached* if clearly
less likely to go to the provider than any patient who did. Positivity fails if over a tenth are.
"""

from typing import Any

import numpy as np

import tmle
from standardization._parameters import Direct
from standardization._profile.guards import TINY_SINGLE
from standardization._types import Floats, Integers

MOST_UNREACHED = 0.10
# Any sample has a least likely patient, so one beyond counts only if r is under CLEARLY times
# that patient's, and under SELDOM.
CLEARLY, SELDOM = 1 / 2, 1 / 3
# One odd patient does not show that the provider treats all who are as unlikely as this.
HARDLY_EVER = 0.02
RULES = {"least": "min", "most": "max"}


def reach(providers: Integers, own_ratios: Floats, count: int) -> Floats:
    """Return the r below which a patient is unreached, given each patient's at its own provider."""
    least = np.full(count, SELDOM)
    np.minimum.at(least, providers, CLEARLY * own_ratios)
    return np.asarray(np.maximum(least, HARDLY_EVER))


def share_unreached(seen_beyond: Floats, sizes: Any) -> Floats:
    """Return the share of the population that is beyond reach, and at least 1 / (n + 1).

    That much of any population lies beyond n patients drawn from it, whether or not a model fitted
    to so few can see it.
    """
    return np.asarray(np.maximum(seen_beyond, 1 / (sizes + 1)))


def typical(parameter: Direct, block: tmle.Block) -> Floats:
    """The π at which r is 1: p, times the population's density over everyone's."""
    return (
        parameter.tilted(block, block.share(parameter.provider), block.raw("provider"))
        + TINY_SINGLE
    )


def sums(parameter: Direct, reach: Floats, block: tmle.Block) -> dict[str, Floats]:
    """Count each provider's population that is beyond reach or bounded, and give the range of π."""
    raw = block.raw("provider")
    members = parameter.members(block)
    # Rounding must not put the least likely patient, and all who are like them, beyond reach.
    is_beyond = raw < typical(parameter, block) * ((1 - 1e-6) * reach).astype(raw.dtype)
    inside = True if members.min() > 0 else members > 0  # a mask makes min and max slow
    return {
        "beyond": block.total(members, is_beyond.astype(raw.dtype)),
        "bounded": block.total(members, (raw < block["provider"]).astype(raw.dtype)),
        "least": raw.min(axis=0, where=inside, initial=1),
        "most": raw.max(axis=0, where=inside, initial=0),
    }
