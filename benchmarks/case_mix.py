"""False flags and power where case mix is awkward, and an ATE confounded as awkwardly."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import standardization
import tmle
from benchmarks.case_mix_designs import DESIGNS, with_doubled_odds
from benchmarks.harness import run

PRESETS = ["fast", "default"]
PROVIDERS = {"codes": 10, "rare codes": 10, "tertiary": 60, "extremes": 60, "tertiary 250": 250}
WITH_EFFECTS = ["codes", "tertiary", "extremes", "lectures"]
ATE_ROWS = {"a code": 6_000, "products": 1_000, "a code's slope": 2_000}


def profile(function, design, **settings):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # counted as statuses
        columns = {"outcome": "y", "provider": "provider", "covariates": design.covariates}
        return function(design.data, **columns, **settings)


def z_scores(table):
    return norm.isf(table.p_value / 2) * np.sign(table.estimate - table.reference)


def oracle_z(design):
    """The score test that knows every patient's true risk and chance of each provider."""
    weights = np.eye(len(design.sickest))[design.data.provider] - design.propensities
    residuals, variances = (
        design.data.y.to_numpy() - design.risks,
        design.risks * (1 - design.risks),
    )
    return residuals @ weights / np.sqrt(variances @ weights**2)


def null_replicate(name, preset, seed):
    design = DESIGNS[name](seed)
    indirect = profile(standardization.indirect, design, learners=preset)
    direct = profile(standardization.direct, design, learners=preset, reuse=indirect.fit)
    rows = []
    for kind, table in [("indirect", indirect.table("difference")), ("direct", direct.table())]:
        rows.append(
            {
                "design": name,
                "preset": preset,
                "standardization": kind,
                "flagged %": 100 * (table.p_value.dropna() < 0.05).mean(),
                "sickest: mean z": z_scores(table)[design.sickest[table.index]].mean(),
                "no verdict %": 100 * table.flag.isna().mean(),
                "cautioned %": 100 * table.status.str.startswith("caution").mean(),
                "width": (table.ci_high - table.ci_low).mean(),
            }
        )
    return pd.DataFrame(rows)


def effect_replicate(name, preset, seed):
    design, doubled, excess = with_doubled_odds(DESIGNS[name](seed), seed)
    table = profile(standardization.indirect, design, learners=preset).table("difference")
    covered = (table.ci_low <= excess) & (excess <= table.ci_high)
    row = {
        "estimate / truth": table.estimate[doubled].mean() / excess[doubled].mean(),
        "coverage %": 100 * covered.mean(),
        "among the doubled %": 100 * covered[doubled].mean(),
        "found %": 100 * (table.flag[doubled] == "higher").mean(),
        "found, knowing the risks %": 100 * (oracle_z(design)[doubled] > norm.isf(0.025)).mean(),
    }
    return pd.DataFrame([{"design": name, "preset": preset} | row])


def confounded(through, generator, rows):
    """Return covariates, and the part of the outcome that also sways the treatment."""
    code, x = generator.integers(300, size=rows), generator.normal(size=(rows, 4))
    if through == "a code":
        idle = generator.integers(400, size=rows)
        data = pd.DataFrame({"code": pd.Categorical(code), "idle": pd.Categorical(idle)})
        return data, generator.normal(size=300)[code]
    data = pd.DataFrame(x).add_prefix("x")
    if through == "products":
        return data, x[:, 0] * x[:, 1] + x[:, 2] * x[:, 3] / 2
    code %= 50
    return data.assign(code=pd.Categorical(code)), generator.normal(size=50)[code] * x[:, 0]


def ate_replicate(through, is_clustered, learners, seed):
    """Clusters of about four rows share a level of the outcome, and a leaning to treatment."""
    generator, rows = np.random.default_rng(seed), ATE_ROWS[through]
    data, confounder = confounded(through, generator, rows)
    data["cluster"] = generator.integers(rows // 4, size=rows)
    level, leaning = generator.normal(0, 0.7 * is_clustered, (2, rows))[:, data.cluster]
    data["a"] = generator.binomial(1, expit(confounder + leaning))
    data["y"] = confounder + level + generator.normal(size=rows)
    effect = tmle.ATE("y", "a", data.columns[:-3])
    fit = tmle.estimate(
        effect, data, learners=learners, cluster="cluster" if is_clustered else None
    )
    low, high = fit.interval()
    row = {"estimate": fit.value, "std_error": fit.std_error, "coverage %": 100 * (low < 0 < high)}
    return pd.DataFrame(
        [{"through": through, "clustered": is_clustered, "learners": learners} | row]
    )


def _tasks(names, settings):
    """Each cell gets 15 × `--sets` providers: 600 by default."""
    if settings.quick:
        return [("codes", "fast", 0)]
    sets = {name: -(-15 * settings.sets // PROVIDERS.get(name, 40)) for name in names}
    return [(n, preset, seed) for preset in PRESETS for n in names for seed in range(sets[n])]


def null(settings):
    results = run("case mix", null_replicate, _tasks(DESIGNS, settings), settings)
    return results, ["design", "preset", "standardization"]


def effects(settings):
    results = run("case mix effects", effect_replicate, _tasks(WITH_EFFECTS, settings), settings)
    return results, ["design", "preset"]


def ate(settings):
    designs = [("a code", False), *product(["products", "a code's slope"], [False, True])]
    seeds = range(5000, 5000 + (1 if settings.quick else 5 * settings.sets))
    due = [
        (*design, learners, seed) for seed in seeds for design in designs for learners in PRESETS
    ]
    return run("case mix ate", ate_replicate, due, settings), ["through", "clustered", "learners"]
