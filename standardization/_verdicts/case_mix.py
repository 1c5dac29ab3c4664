"""Whether a provider's case mix is accounted for, and the noise that accounting for it adds."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import tmle
from standardization._types import Floats, Integers
from standardization._verdicts.evidence import OUTCOME_ROWS, Evidence, Parameter, outcome_rows
from standardization._verdicts.patients import Patients
from standardization._verdicts.statuses import FEW_PEERS, MISFIT
from superlearn import read_column

RULES = OUTCOME_ROWS | dict.fromkeys(["propensity", "balanced", "correction"], "rows")
RULES["others"] = "variance"
MISFIT_ERRORS = 3.5  # of the misfit's own standard errors: chance alone then warns of 1 in 2,000
MISFIT_SIZE = 0.5  # of the provider's standard error, below which a bias changes few verdicts
LEAST_ELSEWHERE = 0.1  # a patient's chance of going elsewhere, over a typical patient's
MOST_ALONE = 0.2  # of a provider's patients


def block_terms(parameter: Parameter, block: tmle.Block) -> dict[str, Floats]:
    """What both standardizations read of a block. μ is balanced, but not targeted.

    `others` is (1 − I) π (Y − μ), `misfit` is Σ π (Y − μ), and `like` is Σ π.
    """

    def own(values: Floats) -> Floats:
        return block.own(values, parameter.provider)[:, 0]

    rows, propensity = outcome_rows(parameter, block), block["provider"]
    balanced = own(block.initial("outcome"))
    residuals = (rows["recorded"] * (rows["outcome"] - balanced))[:, None]
    others = propensity * residuals.astype(propensity.dtype)
    others[np.arange(len(others)), block.codes(parameter.provider)] = 0
    return rows | {
        "propensity": own(propensity),
        "balanced": balanced,
        "correction": balanced - own(block.raw("outcome")),
        "others": others,
        "misfit": block.total(propensity, residuals),
        "like": block.total(propensity),
    }


def cautions(evidence: Evidence, terms: Mapping[str, Floats], patients: Patients) -> dict[str, Any]:
    """Mark the providers whose verdict should be read with care.

    The misfit, Σ π (Y − μ) / Σ π, is how far the outcome model is off for patients like the
    provider's own, wherever they went. Targeting removes it only as far as π is right.
    """
    weights, propensities = evidence.fit.weights, terms["propensity"]
    residuals = terms["recorded"] * (terms["outcome"] - terms["balanced"])
    from_own = patients.total((weights * propensities * residuals) ** 2)
    chance = np.sqrt(terms["others"] * len(weights) ** 2 + from_own)
    errors = np.sqrt(patients.total((patients.shares * patients.spreads) ** 2))
    tolerated = np.maximum(MISFIT_ERRORS * chance, MISFIT_SIZE * errors * terms["like"])

    sizes = patients.total(weights)
    elsewhere = 1 - sizes[patients.providers] / len(weights)
    alone = (1 - propensities < LEAST_ELSEWHERE * elsewhere) | evidence.has_own_code
    return {
        FEW_PEERS: patients.total(weights * alone) > MOST_ALONE * sizes,
        MISFIT: np.abs(terms["misfit"]) > tolerated,
    }


def has_own_code(covariates: Iterable[pd.Series], providers: Integers) -> Any:
    """Mark the patients with a category that no other provider has."""
    found = np.zeros(len(providers), dtype=bool)
    for column in covariates:
        reading = read_column(column)
        if reading.kind == "category" and not reading.is_identifier:
            codes = reading.values.factorize(use_na_sentinel=False)[0]
            any_provider = np.empty(codes.max() + 1, dtype=int)
            any_provider[codes] = providers
            found |= np.bincount(codes, providers != any_provider[codes])[codes] == 0
    return found


def noise(patients: Patients, coefficients: Floats, corrections: Floats) -> Floats:
    """The variance that balancing adds to Σ c (Y − risk), which a law of events does not hold.

    A correction s is part signal and part noise. The noise adds its variance to Y − risk, and takes
    as much again from risk (1 − risk). So the law is short by κ s², with κ from 0 (all signal) to 2
    (all noise), and κ is estimated from the excess of the squared residuals.
    """
    weights = patients.weights**2
    excess = weights @ (patients.residuals**2 - patients.spreads**2)
    kappa = np.clip(excess / (weights @ corrections**2 + 1e-200), 0, 2)
    return np.asarray(kappa * patients.total((coefficients * corrections) ** 2))
