"""All that the direct tests need of rows × providers, in two passes."""

from typing import Protocol

import numpy as np

import tmle
from standardization._types import Floats
from standardization._verdicts import case_mix
from standardization._verdicts.evidence import Parameter

OWN_RULES = case_mix.RULES | dict.fromkeys(["prediction", "risk", "H", "ratio"], "rows")
POPULATION_RULES = {"least": "min", "most": "max"}


class DirectParameter(Parameter, Protocol):
    """What the tests ask of the estimand, about the population that it standardizes to."""

    def members(self, block: tmle.Block) -> Floats: ...

    def average(self, block: tmle.Block, values: Floats) -> Floats: ...

    def tilted(self, block: tmle.Block, values: Floats, propensity: Floats) -> Floats: ...


def own_terms(parameter: DirectParameter, of_events: bool, block: tmle.Block) -> dict[str, Floats]:
    """Each patient's prediction, weight H and ratio r at the provider that the patient went to."""

    def own(values: Floats) -> Floats:
        return block.own(values, parameter.provider)[:, 0]

    predicted, propensity = block.initial("outcome"), block["provider"]
    risks = own(parameter.average(block, predicted))
    ones = np.ones((len(block.rows), 1))
    return case_mix.block_terms(parameter, block) | {
        # A law of events shifts all risks together, and starts best from the average.
        "prediction": risks if of_events else own(predicted),
        "risk": risks,
        "H": own(parameter.tilted(block, ones, propensity)) / own(propensity),
        "ratio": own(block.raw("provider")) / own(_typical(parameter, block)),
    }


def population_sums(
    parameter: DirectParameter, rates: Floats, reach: Floats, spreads: Floats, block: tmle.Block
) -> dict[str, Floats]:
    """Sums over each provider's population. `spreads` is the sd of every row's outcome.

    sampling = Σ w² (μ̄ − φ)² / n²        implied = Σ w² spread² / π / n²
    """
    raw, propensity, members = block.raw("provider"), block["provider"], parameter.members(block)
    part, weights = members / len(spreads), block.weights[:, None]
    inverse = parameter.tilted(block, parameter.over_recorded(block, 1 / propensity), propensity)
    errors = block["outcome"] - rates.astype(raw.dtype)
    # Rounding must not put the least likely patient, and all who are like them, beyond reach.
    is_beyond = raw < _typical(parameter, block) * ((1 - 1e-6) * reach).astype(raw.dtype)
    variances = spreads[block.rows, None] ** 2 / len(spreads)
    inside = True if members.min() > 0 else members > 0  # a mask makes min and max slow
    return {
        "sampling": block.total(weights, part, part, errors, errors),
        "implied": block.total(weights, part, variances, inverse),
        "beyond": block.total(part, is_beyond.astype(raw.dtype)),
        "bounded": block.total(part, (raw < propensity).astype(raw.dtype)),
        "least": raw.min(axis=0, where=inside, initial=1),
        "most": raw.max(axis=0, where=inside, initial=0),
    }


def _typical(parameter: DirectParameter, block: tmle.Block) -> Floats:
    """The π at which the ratio r is 1: p, times the population's density over everyone's."""
    return parameter.tilted(block, block.share(parameter.provider), block.raw("provider")) + 1e-30
