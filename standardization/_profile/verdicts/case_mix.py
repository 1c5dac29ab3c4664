"""Whether a provider's case mix is accounted for."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

import tmle
from standardization._parameters import ProviderParameter
from standardization._profile.verdicts.peers import Peers
from standardization._profile.verdicts.statuses import Status, Statuses
from standardization._types import Floats

RULES = dict.fromkeys(["outcome", "recorded", "propensity", "balanced"], "rows")
RULES["misfit's error"] = "variance"
MISFIT_ERRORS = 3.5  # of the misfit's own standard errors: chance alone then warns of 1 in 2,000
MISFIT_SIZE = 0.5  # of the provider's standard error, below which a bias changes few verdicts
LEAST_F = 5  # below it, mean risks differ largely by noise, which the estimates share
TREND_LEVEL = 0.01  # the share of data sets in which chance alone shows a trend


def block_terms(parameter: ProviderParameter, block: tmle.Block) -> dict[str, Floats]:
    """What both standardizations read of a block. μ is balanced, but not targeted."""
    propensity = parameter.reference(block)
    by_row = {
        "outcome": parameter.outcomes(block),
        "recorded": parameter.recorded(block),
        "propensity": propensity,
        "balanced": block.initial("outcome"),
    }
    rows = {name: block.own(values, parameter.provider)[:, 0] for name, values in by_row.items()}
    residuals = (rows["recorded"] * (rows["outcome"] - rows["balanced"]))[:, None]
    return rows | {
        "misfit": block.total(propensity, residuals),
        "misfit's error": propensity * residuals.astype(propensity.dtype),
        "like": block.total(propensity),
    }


def cautions(
    peers: Peers,
    terms: Mapping[str, Floats],
    test: tmle.SaddlepointTest,
    deviations: Floats,
    risks: Floats,
) -> Statuses:
    """Mark the providers whose verdict should be read with care.

    `deviations` are their estimates less the reference, and `risks` what each patient could expect.
    The misfit, Σ π (Y − μ) / Σ π, is how far the outcome model is off for patients like the
    provider's own, wherever they went. Targeting removes it only as far as π is right. What both
    models miss shows instead as a trend of the estimates with the providers' mean risks.
    """
    weights = peers.weights
    errors = np.maximum(test.std_errors(test.null), test.std_errors())
    by_chance = MISFIT_ERRORS * len(weights) * np.sqrt(terms["misfit's error"])
    is_misfit = np.abs(terms["misfit"]) > np.maximum(
        by_chance, MISFIT_SIZE * errors * terms["like"]
    )

    sizes = peers.total(weights)
    mean_risks = peers.mean(risks)
    between = sizes @ (mean_risks - np.average(risks, weights=weights)) ** 2 / len(sizes)
    within = np.mean((weights * (risks - mean_risks[peers.providers])) ** 2)
    along = trend(deviations, errors, mean_risks) * (between > LEAST_F * within)
    if along.any():  # one that lists fewer conditions seems both healthier and worse
        along = trend(np.where(peers.unusual_recorders(), np.nan, deviations), errors, mean_risks)
    return peers.few(terms["propensity"]) | {
        Status.MISFIT: is_misfit | (np.abs(along) > MISFIT_SIZE)
    }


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
    fitted = x * (x @ z) / (x @ x)
    freedom = known.sum() - 2
    scatter = np.sum((z - fitted) ** 2) / freedom
    least = max(stats.chi2.isf(TREND_LEVEL, 1), scatter * stats.f.isf(TREND_LEVEL, 1, freedom))
    return np.asarray(fitted * (fitted @ fitted > max(least, freedom * (scatter - 1))))
