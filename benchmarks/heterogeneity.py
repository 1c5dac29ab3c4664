"""How often `conditional_effects` finds that effects vary. A part of `benchmarks.calibration`."""

import numpy as np
import pandas as pd

import tmle
from benchmarks.coverage_designs import COLUMNS, covariates, propensity, signal, table
from benchmarks.harness import run

ROWS, SLOPES = 1_000, {"constant": 0.0, "varies": 0.3}  # of the effect in w2


def replicate(effect, seed):
    generator = np.random.default_rng(seed)
    w = covariates(generator, ROWS)
    a = generator.binomial(1, propensity(w))
    y = signal(w, 0) + a * (0.5 + SLOPES[effect] * w[1]) + generator.normal(size=ROWS)
    data = table(w, a=a, y=y)
    fit = tmle.estimate(tmle.ATE(*COLUMNS), data, learners="fast", short_stacking=True)
    p_value = tmle.conditional_effects(fit, learners="glm").p_value
    return pd.DataFrame([{"effect": effect, "found %": 100 * (p_value < 0.05)}])


def rejections(settings):
    due = [("constant", seed) for seed in range(10 * settings.sets)]
    due += [("varies", seed) for seed in range(5 * settings.sets // 2)]
    return run("heterogeneity", replicate, due, settings), ["effect"]
