"""Designs for the correction of bias, in which the learners miss part of the confounding."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import standardization
import tmle
from benchmarks import case_mix_designs, national_designs
from benchmarks.case_mix import profile, z_scores
from benchmarks.case_mix_designs import draw_design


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


def differences(design, learners):
    return profile(standardization.indirect, design, learners=learners).table("difference")


def providers_bias(seed, draw, learners="fast"):
    """No provider differs, so the mean z of those with the sickest patients should be 0."""
    design = draw(seed)

    def analysis():
        table = differences(design, learners)
        width = np.median(table.ci_high - table.ci_low)
        return {"mean z": z_scores(table)[design.sickest].mean(), "width": width}

    return analysis


def effect_of_centre(seed):
    """The centre's estimate is taken less the noise that it shares with an oracle's."""
    design, risks, excess = referral(seed)
    weights = (design.data.provider == 0) - design.propensities[:, 0]

    def analysis():
        found = differences(design, "fast").iloc[0]
        noise = (design.data.y - risks) @ weights / found.n - excess
        width = found.ci_high - found.ci_low
        return {"estimate / truth": (found.estimate - noise) / excess, "width": width}

    return analysis


def effect_bias(seed, is_product, rows=2_000):
    """An effect of 0 is confounded by one covariate, or by a product of three."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, 6))
    product = 2 * (x[:, 0] > -0.3) * (x[:, 1] > -0.3) * np.abs(x[:, 2]) - 1
    confounder = product if is_product else x[:, 0]
    data = pd.DataFrame(x).add_prefix("x")
    effect = tmle.ATE("y", "a", list(data))
    data["a"] = generator.binomial(1, expit(confounder))
    data["y"] = confounder + generator.normal(0, 0.5, rows)

    def analysis():
        fit = tmle.estimate(effect, data, learners="fast")
        return {"mean z": fit.value / fit.std_error, "width": np.ptp(fit.interval())}

    return analysis


DESIGNS = {
    name: partial(providers_bias, draw=case_mix_designs.DESIGNS[name])
    for name in ("codes", "rare codes", "tertiary")
} | {
    "codes, few rows": partial(
        providers_bias, draw=partial(case_mix_designs.codes, rows=700, providers=4, diagnoses=60)
    ),
    "extremes": partial(providers_bias, draw=case_mix_designs.extremes, learners="glm"),
    "films": partial(providers_bias, draw=national_designs.NATIONAL["films"]),
    "plain": partial(providers_bias, draw=plain),
    "referral centre": effect_of_centre,
    "products": partial(effect_bias, is_product=True),
    "no products": partial(effect_bias, is_product=False),
}
