"""Whether a provider's case mix is accounted for, and the noise that accounting for it adds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

import tmle
from standardization._types import Floats
from standardization._verdicts.evidence import OUTCOME_ROWS, Evidence, Parameter, outcome_rows
from standardization._verdicts.patients import Patients
from standardization._verdicts.statuses import MISFIT

RULES = OUTCOME_ROWS | dict.fromkeys(["propensity", "balanced", "correction"], "rows")
RULES["others"] = "variance"
MISFIT_ERRORS = 3.5  # of the misfit's own standard errors: chance alone then warns of 1 in 2,000
MISFIT_SIZE = 0.5  # of the provider's standard error, below which a bias changes few verdicts
LEAST_F = 5  # below it, mean risks differ largely by noise, which the estimates share
TREND_LEVEL = 0.01  # the share of data sets in which chance alone shows a trend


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


def cautions(
    evidence: Evidence,
    terms: Mapping[str, Floats],
    patients: Patients,
    deviations: Floats,
    risks: Floats,
) -> dict[str, Any]:
    """Mark the providers whose verdict should be read with care.

    `deviations` are their estimates less the reference, and `risks` what each patient could expect.
    The misfit, Σ π (Y − μ) / Σ π, is how far the outcome model is off for patients like the
    provider's own, wherever they went. Targeting removes it only as far as π is right. What both
    models miss shows instead as a trend of the estimates with the providers' mean risks.
    """
    weights, propensities = evidence.fit.weights, terms["propensity"]
    residuals = terms["recorded"] * (terms["outcome"] - terms["balanced"])
    from_own = patients.total((weights * propensities * residuals) ** 2)
    chance = np.sqrt(terms["others"] * len(weights) ** 2 + from_own)
    errors = np.sqrt(patients.total((patients.shares * patients.spreads) ** 2))
    tolerated = np.maximum(MISFIT_ERRORS * chance, MISFIT_SIZE * errors * terms["like"])

    sizes = patients.total(weights)
    mean_risks = patients.total(weights * risks) / sizes
    between = sizes @ (mean_risks - np.average(risks, weights=weights)) ** 2 / len(sizes)
    within = np.mean((weights * (risks - mean_risks[patients.providers])) ** 2)
    along = trend(deviations, errors * np.sqrt(patients.inflation(patients.shares)), mean_risks)
    along *= between > LEAST_F * within
    is_biased = (np.abs(terms["misfit"]) > tolerated) | (np.abs(along) > MISFIT_SIZE)
    return evidence.peers.cautions(propensities, weights) | {MISFIT: is_biased}


def trend(deviations: Floats, errors: Floats, mean_risks: Floats) -> Floats:
    """Return each provider's place on the weighted line of deviations on mean risks, in errors.

    It is zero unless the slope is significant, both against chance and against the scatter, and
    holds most of what chance does not explain. Where providers really differ, it seldom does.
    """
    known = (errors > 0) & np.isfinite(deviations)
    if known.sum() < 3 or np.ptp(mean_risks[known]) <= 1e-6 * errors[known].min():
        return np.zeros(len(errors))
    precisions = np.where(known, 1 / np.where(known, errors, 1), 0)
    x, z = (
        precisions * (values - np.average(values, weights=precisions**2))
        for values in (mean_risks, np.where(known, deviations, 0))
    )
    fitted, freedom = x * (x @ z) / (x @ x), known.sum() - 2
    scatter = np.sum((z - fitted) ** 2) / freedom
    least = max(stats.chi2.isf(TREND_LEVEL, 1), scatter * stats.f.isf(TREND_LEVEL, 1, freedom))
    return np.asarray(fitted * (fitted @ fitted > max(least, freedom * (scatter - 1))))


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
