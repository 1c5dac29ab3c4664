"""False flags when no provider differs, and power when a tenth have twice the odds.

Nuisances are fitted by the "fast" preset, and case mix differs by provider. These are the parts
"null" and "power" of `benchmarks.calibration`.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, softmax

import standardization
from benchmarks.harness import run

PROVIDERS, COVARIATES = 60, ["w1", "w2", "w3"]
RATES = {"3%": 0.03, "30%": 0.3, "30% repeated": 0.3}
NULL_CELLS = [(kind, size) for kind in ("3%", "30%", "skewed") for size in (10, 25, 100, 400)]
NULL_CELLS.append(("30% repeated", 100))
POWER_CELLS = [("3%", 100), ("3%", 400), ("30%", 25), ("30%", 100)]


def signal(w):
    return 0.6 * w[:, 0] + 0.3 * np.abs(w[:, 1]) + 0.5 * (w[:, 2] > 0.5)


def simulate(kind, size, generator, doubled=False):
    """Return data and, if `doubled`, the true risks at each provider and on average, and ratios."""
    centres = generator.normal(0, 0.4, (PROVIDERS, 3))
    provider = np.repeat(np.arange(PROVIDERS), size)
    patient = np.arange(len(provider))
    if "repeated" in kind:  # a stay is the same patient's as the last with chance 0.6
        patient = np.cumsum((generator.random(len(provider)) > 0.6) | (patient % size == 0)) - 1
    w = centres[provider] + generator.normal(size=(len(provider), 3))[patient]
    frailty = generator.normal(0, 1.5, len(provider))[patient] * ("repeated" in kind)
    data = pd.DataFrame(w, columns=COVARIATES).assign(provider=provider, patient=patient)
    if kind == "skewed":  # lognormal, like a length of stay: skewness 3.7 at a given risk
        return data.assign(y=generator.lognormal(1 + signal(w) / 2, 0.8)), None

    base = brentq(lambda b: expit(b + signal(w) + frailty).mean() - RATES[kind], -10, 10)
    effects = np.log(2) * doubled * (np.arange(PROVIDERS) < PROVIDERS // 10)
    data["y"] = generator.binomial(1, expit(base + signal(w) + frailty + effects[provider]))

    def risks(w):
        chances = softmax(w @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
        each = expit(base + signal(w)[:, None] + effects)
        return each, np.sum(chances * each, axis=1)

    def true_ratio(level):
        each, average = risks(centres[level] + spread)
        return each[:, level].mean() / average.mean()

    spread = generator.normal(size=(1_000, 3))
    if not doubled:
        return data, None
    return data, (*risks(w), [true_ratio(level) for level in range(PROVIDERS)])


def flagged(table):
    """Return the percentage flagged on each side at two levels, and the intervals' mean width."""
    # As published, a zero standard error rejects at any level.
    p_values = table.p_value.mask(table.status == "standard error is zero", 0)
    above, row = table.estimate > table.reference, {"no verdict": 100 * p_values.isna().mean()}
    for label, alpha in [("95", 0.05), ("99.9", 0.001)]:
        for side, holds in [("lower", ~above), ("higher", above)]:
            row[f"{side} {label}"] = (
                100 * (p_values < alpha)[holds].sum() / max(p_values.count(), 1)
            )
    return row | {"width": (table.ci_high - table.ci_low).mean()}


def null_replicate(kind, size, seed):
    warnings.filterwarnings("ignore", "Positivity fails")
    data, _ = simulate(kind, size, np.random.default_rng([NULL_CELLS.index((kind, size)), seed]))
    settings = {"outcome": "y", "provider": "provider", "covariates": COVARIATES}
    settings |= {"learners": "fast", "cluster": "patient" if "repeated" in kind else None}
    indirect = standardization.indirect(data, **settings)
    direct = standardization.direct(data, reuse=indirect.fit, **settings)
    rows = []
    for name, profile in [("indirect", indirect), ("direct", direct)]:
        for inference in ("calibrated", "wald"):
            table = profile.table(inference=inference)
            row = {"standardization": name, "outcome": kind, "patients": size}
            row |= {"inference": inference} | flagged(table)
            rows.append(row)
    return pd.DataFrame(rows)


def mid_p(events, risks):
    """The exact upper-tail mid-p of a sum of independent events."""
    chances = np.ones(1)
    for risk in risks:
        chances = np.convolve(chances, [1 - risk, risk])
    return chances[events + 1 :].sum() + chances[events] / 2


def power_replicate(kind, size, seed):
    generator = np.random.default_rng([100 + POWER_CELLS.index((kind, size)), seed])
    data, (each, average, truth) = simulate(kind, size, generator, doubled=True)
    table = standardization.indirect(
        data, outcome="y", provider="provider", covariates=COVARIATES, learners="fast"
    ).table()
    doubled = [data.index[data.provider == level] for level in range(PROVIDERS // 10)]

    def found_exactly(null):
        return np.mean([mid_p(data.y[rows].sum(), null[rows]) < 0.025 for rows in doubled])

    covered = (table.ci_low <= truth) & (truth <= table.ci_high)
    row = {
        "found": (table.flag.iloc[: len(doubled)] == "higher").mean(),
        "exact": found_exactly(average),
        "exact, against a normal provider": found_exactly(each[:, -1]),
        "coverage": covered.mean(),
        "coverage, doubled": covered.iloc[: len(doubled)].mean(),
    }
    row = {name: 100 * share for name, share in row.items()}
    row["width"] = (table.ci_high - table.ci_low).mean()
    return pd.DataFrame([{"outcome": kind, "patients": size} | row])


def null(settings):
    cells = NULL_CELLS[:1] if settings.quick else NULL_CELLS
    due = [(*cell, seed) for seed in range(settings.sets) for cell in cells]
    keys = ["standardization", "inference", "outcome", "patients"]
    return run("null", null_replicate, due, settings), keys


def power(settings):
    cells = POWER_CELLS[2:3] if settings.quick else POWER_CELLS
    due = [(*cell, seed) for seed in range(settings.sets) for cell in cells]
    return run("power", power_replicate, due, settings), ["outcome", "patients"]
