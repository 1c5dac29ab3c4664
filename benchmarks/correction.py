"""Each device of the correction for bias, taken out where it is needed and where it is not.

The bias is the mean z of the providers with the sickest patients where no provider differs, or the
z of an effect of zero. These are parts of `benchmarks.calibration`.
"""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import standardization
import tmle
from benchmarks import case_mix_designs, national_designs
from benchmarks.case_mix import profile, z_scores
from benchmarks.case_mix_designs import draw_design
from benchmarks.harness import run
from tmle._corrections.balancing import boosting, fitting
from tmle._corrections.balancing.fitting import Balancer

SETS = 10


def plain(seed, rows=12_000, providers=10):
    """The learners are right, and a code of 400 levels has nothing to do with anything."""
    generator = np.random.default_rng(seed)
    x, lean = generator.normal(size=(rows, 4)), np.linspace(-0.4, 0.4, providers)
    table = pd.DataFrame(x).add_prefix("x")
    table["idle"] = pd.Categorical(generator.integers(400, size=rows))
    severity = x.sum(axis=1) / 2
    return draw_design(table, np.outer(severity, lean), expit(severity - 2), lean > 0.2, generator)


def referral(seed, rows=15_000, providers=15, columns=30):
    """One centre draws the sickest, by many covariates, and has twice the odds.

    Return the design, whose `risks` are those at large, and the centre's true excess.
    """
    generator = np.random.default_rng(seed)
    x, is_centre = generator.normal(size=(rows, columns)), np.arange(providers) == 0
    severity = x.sum(axis=1) / np.sqrt(columns) + 0.5 * x[:, 0] * x[:, 1]
    table = pd.DataFrame(x).add_prefix("x")
    table["code"] = pd.Categorical(code := generator.integers(200, size=rows))
    severity += generator.normal(0, 0.5, 200)[code]
    usual = expit(severity - 2)
    design = draw_design(table, np.outer(severity, 0.8 * is_centre), usual, is_centre, generator)
    rise, own = expit(logit(usual) + np.log(2)) - usual, design.propensities[:, 0]
    design.data["y"] = generator.binomial(1, usual + rise * (design.data.provider == 0))
    return design, usual + rise * own, np.average(rise * (1 - own), weights=own)


def providers_bias(draw, learners, seed):
    design = draw(seed)
    table = profile(standardization.indirect, design, learners=learners).table("difference")
    return z_scores(table)[design.sickest].mean(), np.mean(table.ci_high - table.ci_low)


def centre_s_share(learners, seed):
    """Return the estimate over the truth, less the noise that it shares with an oracle's."""
    design, risks, excess = referral(seed)
    found = profile(standardization.indirect, design, learners=learners).table("difference").iloc[0]
    weights = (design.data.provider == 0) - design.propensities[:, 0]
    noise = (design.data.y - risks) @ weights / found.n - excess
    return (found.estimate - noise) / excess, found.ci_high - found.ci_low


def effect_bias(is_tangled, seed, rows=2_000):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, 6))
    product = 2 * (x[:, 0] > -0.3) * (x[:, 1] > -0.3) * np.abs(x[:, 2]) - 1
    data, confounder = pd.DataFrame(x).add_prefix("x"), product if is_tangled else x[:, 0]
    covariates = list(data)
    data["a"] = generator.binomial(1, expit(confounder))
    data["y"] = confounder + generator.normal(0, 0.5, rows)
    fit = tmle.estimate(tmle.ATE("y", "a", covariates), data, learners="fast")
    return fit.value / fit.std_error, np.ptp(fit.interval())


DESIGNS = {
    name: partial(providers_bias, case_mix_designs.DESIGNS[name], "fast")
    for name in ("codes", "rare codes", "tertiary")
} | {
    "few rows": partial(
        providers_bias, partial(case_mix_designs.codes, rows=700, providers=4, diagnoses=60), "fast"
    ),
    "extremes, glm": partial(providers_bias, case_mix_designs.extremes, "glm"),
    "films": partial(providers_bias, national_designs.NATIONAL["films"], "fast"),
    "plain": partial(providers_bias, plain, "fast"),
    "referral centre": partial(centre_s_share, "fast"),
    "products": partial(effect_bias, True),
    "no products": partial(effect_bias, False),
}


def nothing(*_):
    return []


def without_levels(basis, predictors, columns=fitting.Basis.__call__):
    return columns(replace(basis, has_codes=False), predictors)


def no_surprise(balancer, feature, weights):
    return fitting.sparse.csr_array((len(feature), 0))


# Where each device is needed, where it is not, and what replaces it: (owner, name, replacement).
DEVICES = {
    "levels": ("few rows", "codes", fitting.Basis, "__call__", without_levels),
    "scores": ("tertiary", "codes", fitting, "knots_of", lambda *_: np.zeros(1)),
    "likely risks": ("extremes, glm", "codes", fitting, "likely_risks", lambda r, *_: r.fitted),
    "rare levels": ("rare codes", "codes", fitting, "rare_level_scores", nothing),
    "surprise": ("referral centre", "tertiary", Balancer, "_surprise", no_surprise),
    "boosting": ("films", "plain", Balancer, "_trees", nothing),
    "extrapolation": ("films", "plain", boosting, "extrapolation", lambda *_: 0.0),
    "products": ("products", "no products", Balancer, "_products", nothing),
    "the rule": ("plain", "codes", fitting, "worthwhile_share", lambda *_: 1.0),
}


def replicate(design, device, seed):
    with nullcontext() if device == "none" else patch.object(*DEVICES[device][2:]):
        figure, width = DESIGNS[design](seed)
    return pd.DataFrame([{"design": design, "without": device, "bias": figure, "width": width}])


def each_removed(settings):
    """For the referral centre, `bias` is the share of its effect that comes back."""
    cells = [(design, "none") for design in DESIGNS]
    cells += [
        (design, device) for device, (*designs, _, _, _) in DEVICES.items() for design in designs
    ]
    due = [(*cell, seed) for seed in range(1 if settings.quick else SETS) for cell in sorted(cells)]
    return run("correction", replicate, due, settings), ["design", "without"]
