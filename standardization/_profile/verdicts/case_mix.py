"""Whether a provider's case mix is accounted for."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import tmle
from standardization._parameters import ProviderParameter
from standardization._profile.verdicts.peers import Peers
from standardization._profile.verdicts.statuses import Status, Statuses
from standardization._types import Floats

RULES = dict.fromkeys(["outcome", "recorded", "propensity", "balanced"], "rows")
RULES["misfit's error"] = "variance"
# A misfit (see `cautions`) counts only if it exceeds this many of its own standard errors. Chance
# alone then cautions about 1 provider in 2,000.
MISFIT_ERRORS = 3.5
# A misfit or trend must also exceed this fraction of the provider's standard error. The value is a
# judgement that a smaller bias changes few verdicts.
MISFIT_SIZE = 0.5
# A trend counts only if the F ratio of predicted outcomes, between providers to within them, is
# above this. Otherwise the providers' mean predictions differ largely by noise, which their
# estimates share. The value is a judgement.
LEAST_F = 5
# This is the significance level of the test for a trend. It is a conventional strict level, since
# one false trend can caution many providers.
TREND_LEVEL = 0.01


def block_terms(parameter: ProviderParameter, block: tmle.Block) -> dict[str, Floats]:
    """Return the terms that both standardizations need from a block of rows.

    The prediction μ, called "balanced", has been undersmoothed (`balancing=`) but not targeted.
    """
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

    `deviations` are the providers' estimates minus the reference, and `risks` are the patients'
    predicted outcomes. The misfit, Σ π (Y − μ) / Σ π, is the outcome model's mean residual among
    patients similar to the provider's, wherever they were treated. Targeting removes the misfit
    only to the extent that π is right. Case mix that both models miss shows instead as a trend of
    the estimates with the providers' mean predicted outcomes.
    """
    weights = peers.weights
    errors = np.maximum(test.std_errors(test.null), test.std_errors())
    by_chance = MISFIT_ERRORS * len(weights) * np.sqrt(terms["misfit's error"])
    is_misfit = np.abs(terms["misfit"]) > np.maximum(
        by_chance, MISFIT_SIZE * errors * terms["like"]
    )

    mean_risks = peers.mean(risks)
    within = np.mean((weights * (risks - mean_risks[peers.providers])) ** 2)
    mix = CaseMix(peers.total(weights), mean_risks, float(within))
    is_misfit |= follows_trend(deviations, errors, mix, peers.unusual_recorders)
    return peers.few(terms["propensity"]) | {Status.MISFIT: is_misfit}


class CaseMix(NamedTuple):
    """Each provider's size and mean predicted outcome, and the predictions' variance within one."""

    sizes: Floats
    mean_risks: Floats
    within: float


def follows_trend(
    deviations: Floats, errors: Floats, mix: CaseMix, unusual_recorders: Callable[[], Any]
) -> Any:
    """Mark the providers whose estimate is much moved by a trend with their case mix."""
    sizes, mean_risks, within = mix
    between = sizes @ (mean_risks - np.average(mean_risks, weights=sizes)) ** 2 / len(sizes)
    along = trend(deviations, errors, mean_risks) * (between > LEAST_F * within)
    # A provider that records fewer conditions seems to have both healthier patients and worse
    # results, which mimics a trend. So the trend is tested again without unusual recorders.
    if along.any():
        along = trend(np.where(unusual_recorders(), np.nan, deviations), errors, mean_risks)
    return np.abs(along) > MISFIT_SIZE


def trend(deviations: Floats, errors: Floats, mean_risks: Floats) -> Floats:
    """Regress the deviations on the mean risks, and return the fitted values in standard errors.

    The regression is weighted by precision. The result is zero unless the slope is significant
    against both sampling error and the residual scatter, and explains most of the variation beyond
    chance. True differences between providers seldom meet these conditions.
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
