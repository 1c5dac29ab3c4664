"""The manual's own estimand, with five events expected. A part of `benchmarks.calibration`."""

import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import tmle
from benchmarks.harness import run

ROWS, EVENTS, BATCH = 500, 5, 50


@cache
def manuals_estimand():
    page = (Path(__file__).parents[1] / "docs/own-estimand.md").read_text("utf-8")
    names = {"tmle": tmle}
    exec(
        "from dataclasses import dataclass\n"
        + re.search(r"@data\S+\nclass Untr.*?\n\n\n", page, re.S)[0],
        names,
    )
    return names["Untreated"]("y", "a", ["w"])


def treated(w):
    return expit(0.6 * w - 0.4)


def replicate(batch):
    """The risk is curved in w, which the `glm` does not know."""
    w = np.linspace(-6, 6, 1201)
    density = np.exp(-(w**2) / 2) / np.exp(-(w**2) / 2).sum()

    def shape(w):
        return 1 + np.maximum(w + 1, 0) ** 2 / 2

    unit = EVENTS / ROWS / (density @ ((1 - treated(w)) * shape(w)))
    truth, rows = unit * np.average(shape(w), weights=density * treated(w)), []
    for seed in range(batch * BATCH, (batch + 1) * BATCH):
        generator = np.random.default_rng(seed)
        data = pd.DataFrame({"w": generator.normal(size=ROWS)})
        data["a"], data["y"] = generator.binomial(1, [treated(data.w), unit * shape(data.w)])
        with warnings.catch_warnings(action="ignore", category=tmle.BoundaryWarning):
            fit = tmle.estimate(manuals_estimand(), data, learners="glm")
        for inference in ("calibrated", "wald"):
            limits = fit.table(inference=inference).iloc[0]
            misses = {"below %": limits.ci_high < truth, "above %": limits.ci_low > truth}
            rows.append({"inference": inference} | {k: 100 * v for k, v in misses.items()})
    return pd.DataFrame(rows)


def tails(settings):
    return run("own estimand", replicate, [(k,) for k in range(settings.sets)], settings), [
        "inference"
    ]
