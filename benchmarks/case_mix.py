"""False flags and power where case mix is awkward, and an ATE confounded by a code column."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import standardization
import tmle
from benchmarks.harness import run
from benchmarks.worlds import WORLDS, with_doubled_odds

PRESETS = ["fast", "default"]
PROVIDERS = {"codes": 10, "rare codes": 10, "tertiary": 60, "extremes": 60, "tertiary 250": 250}
# At 600 providers these could not be told from a rate of 6.5%, so they get three times as many.
CLOSE_CALLS = ["tertiary 250", "flights", "incomes", "chemistry"]
WITH_EFFECTS = ["codes", "tertiary", "extremes", "lectures"]


def profile(function, world, **settings):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # counted as statuses
        columns = {"outcome": "y", "provider": "provider", "covariates": world.covariates}
        return function(world.data, **columns, **settings)


def null_replicate(name, preset, seed):
    world = WORLDS[name](seed)
    indirect = profile(standardization.indirect, world, learners=preset)
    direct = profile(standardization.direct, world, learners=preset, reuse=indirect.fit)
    rows = []
    for kind, table in [("indirect", indirect.table("difference")), ("direct", direct.table())]:
        z = norm.isf(table.p_value / 2) * np.sign(table.estimate - table.reference)
        rows.append(
            {
                "world": name,
                "preset": preset,
                "standardization": kind,
                "flagged %": 100 * (table.p_value.dropna() < 0.05).mean(),
                "sickest: mean z": z[world.sickest[table.index]].mean(),
                "no verdict %": 100 * table.flag.isna().mean(),
                "cautioned %": 100 * table.status.str.startswith("caution").mean(),
            }
        )
    return pd.DataFrame(rows)


def effect_replicate(name, preset, seed):
    world, doubled, excess = with_doubled_odds(WORLDS[name](seed), seed)
    table = profile(standardization.indirect, world, learners=preset).table("difference")
    provider, variances = world.data.provider, world.risks * (1 - world.risks)
    # The score test that knows every patient's true risk and chance of each provider.
    weights = np.eye(len(doubled))[provider] - world.chances
    oracle = (world.data.y - world.risks).to_numpy() @ weights / np.sqrt(variances @ weights**2)
    covered = (table.ci_low <= excess) & (excess <= table.ci_high)
    row = {
        "estimate / truth": table.estimate[doubled].mean() / excess[doubled].mean(),
        "coverage %": 100 * covered.mean(),
        "among the doubled %": 100 * covered[doubled].mean(),
        "found %": 100 * (table.flag[doubled] == "higher").mean(),
        "found, knowing the risks %": 100 * (oracle[doubled] > norm.isf(0.025)).mean(),
    }
    return pd.DataFrame([{"world": name, "preset": preset} | row])


def ate_replicate(learners, seed, rows=6_000):
    generator = np.random.default_rng(seed)
    code, idle = generator.integers(300, size=rows), generator.integers(400, size=rows)
    severity = generator.normal(size=300)[code]
    data = pd.DataFrame({"code": [f"C{c}" for c in code], "idle": [f"Z{c}" for c in idle]})
    data["a"] = generator.binomial(1, expit(severity))
    data["y"] = severity + generator.normal(size=rows)
    fit = tmle.estimate(tmle.ATE("y", "a", ["code", "idle"]), data, learners=learners)
    low, high = fit.interval()
    row = {"estimate": fit.value, "std_error": fit.std_error, "coverage %": 100 * (low < 0 < high)}
    return pd.DataFrame([{"learners": learners} | row])


def _tasks(names, settings):
    """Each cell gets 15 × `--sets` providers: 600 by default."""
    if settings.quick:
        return [("codes", "fast", 0)]
    sets = {name: -(-15 * settings.sets // PROVIDERS.get(name, 40)) for name in names}
    seeds = {name: range(sets[name] * (3 if name in CLOSE_CALLS else 1)) for name in names}
    return [(name, preset, seed) for preset in PRESETS for name in names for seed in seeds[name]]


def null(settings):
    results = run("case mix", null_replicate, _tasks(WORLDS, settings), settings)
    return results, ["world", "preset", "standardization"]


def effects(settings):
    results = run("case mix effects", effect_replicate, _tasks(WITH_EFFECTS, settings), settings)
    return results, ["world", "preset"]


def ate(settings):
    seeds = range(settings.sets * 5 // 4)
    due = [(learners, seed) for learners in ["glm", *PRESETS] for seed in seeds]
    return run("case mix ate", ate_replicate, due, settings), ["learners"]
