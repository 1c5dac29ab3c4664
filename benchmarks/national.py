"""Fairness at national size, on lists of codes, with blanks, and for tiny providers.

The tilt is the mean z of the providers with the sickest patients, less that of those with the
healthiest, halved. These are parts of `benchmarks.calibration`.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from xgboost import XGBClassifier

import standardization
from benchmarks import national_designs as designs
from benchmarks.case_mix import PRESETS, oracle_z, profile, z_scores
from benchmarks.case_mix_designs import with_doubled_odds
from benchmarks.harness import run, seconds
from superlearn import SuperLearnerClassifier

ORACLE_Z = 3  # the size of a planted effect: 85% power for a test that knows the risks
BLANKS = {
    "one careless": {},
    "two": {"careless": 2},
    "two, text": {"careless": 2, "as_text": True},
    "two, 'unknown'": {"careless": 2, "as_text": True, "written": "unknown"},
    "two, 999": {"careless": 2, "written": 999},
    "two, and a blank is news": {"careless": 2, "news": 1.0},
}


def fairness(table, design):
    z, sickest = z_scores(table).to_numpy(), design.sickest
    return {
        "tilt": (np.nanmean(z[sickest]) - np.nanmean(z[sickest[::-1]])) / 2,
        "flagged %": 100 * (table.p_value.dropna() < 0.05).mean(),
        "cautioned %": 100 * table.status.str.startswith("caution").mean(),
    }


def null_replicate(name, preset, seed):
    design = designs.NATIONAL[name](seed)
    profiles = {"indirect": profile(standardization.indirect, design, learners=preset)}
    if preset == "default":
        profiles["direct"] = profile(standardization.direct, design, reuse=profiles["indirect"].fit)
    return pd.DataFrame(
        {"design": name, "preset": preset, "standardization": kind} | fairness(each.table(), design)
        for kind, each in profiles.items()
    )


def effect_replicate(name, preset, seed):
    """A third of the providers are worse. Their estimates are set against the oracle's own."""
    design = designs.NATIONAL[name](seed)
    information = np.sum(design.risks * (1 - design.risks)) / len(design.sickest)
    odds = np.exp(ORACLE_Z / (2 / 3) / np.sqrt(information))
    changed, worse, excess = with_doubled_odds(design, seed, odds, one_in=3)
    table = profile(standardization.indirect, changed, learners=preset).table("difference")
    oracle, weights = (
        oracle_z(changed),
        np.eye(len(worse))[design.data.provider] - design.propensities,
    )
    # Most of the estimate's noise is the oracle's too, so taking that out shows the size sooner.
    noise = (changed.data.y - changed.risks).to_numpy() @ weights / table.n - excess
    gap = (table.estimate - noise)[worse].mean() - (table.estimate - noise)[~worse].mean()
    row = {
        "estimate / truth": gap / (excess[worse].mean() - excess[~worse].mean()),
        "found %": 100 * (table.flag[worse] == "higher").mean(),
        "found, knowing the risks %": 100 * (oracle[worse] > norm.isf(0.025)).mean(),
        "z / the oracle's": z_scores(table)[worse].mean() / oracle[worse].mean(),
    }
    return pd.DataFrame([{"preset": preset} | row])


def million_replicate(preset, seed):
    design = designs.slopes(seed, rows=1_000_000)
    table = profile(standardization.indirect, design, learners=preset).table()
    return pd.DataFrame([{"preset": preset} | fairness(table, design)])


def prediction_replicate(name):
    design = designs.NATIONAL[name](0)
    x, y = design.data[design.covariates], design.data.y
    test = np.arange(len(y)) % 5 == 0
    models = SuperLearnerClassifier(random_state=0), XGBClassifier(enable_categorical=True)
    ours, theirs = (
        np.mean((model.fit(x[~test], y[~test]).predict_proba(x[test])[:, 1] - y[test]) ** 2)
        for model in models
    )
    return pd.DataFrame([{"design": name, "Brier score": ours, "÷ xgboost's": ours / theirs}])


def discharges_replicate(path, seed):
    """Both C statistics are out of fold, on the same folds. The ridge gets its best penalty."""
    design = designs.discharges(path, seed)
    found = profile(standardization.indirect, design)
    y, folds = design.data.y, found.fit.folds
    columns, ridges = (
        designs.has_code(design.data.diagnoses, design.data.age),
        np.empty((3, len(y))),
    )
    for fold in range(5):
        for scores, strength in zip(ridges, [0.1, 0.3, 1], strict=True):
            model = LogisticRegression(C=strength, max_iter=500)
            model.fit(columns[folds != fold], y[folds != fold])
            scores[folds == fold] = model.decision_function(columns[folds == fold])
    row = {
        "C": roc_auc_score(y, found.fit.predictions("outcome", raw=True)),
        "C of the ridge": max(roc_auc_score(y, scores) for scores in ridges),
    }
    return pd.DataFrame([{"design": "discharges"} | fairness(found.table(), design) | row])


def blanks_replicate(name, seed):
    design = designs.blanks(seed, **BLANKS[name])
    table, bad = profile(standardization.indirect, design).table(), design.data.provider == 0
    row = {
        "ratio / truth": table.estimate[0] / (design.data.y[bad].sum() / design.risks[bad].sum()),
        "the bad one found %": 100 * (table.flag[0] == "higher"),
        "the average one flagged %": 100 * (table.flag[1] != "as expected"),
        "the rest flagged %": 100 * (table.flag[2:] != "as expected").mean(),
        "the last flagged %": 100 * (table.flag.iloc[-1] != "as expected"),
    }
    return pd.DataFrame([{"design": name} | row])


def colleagues_replicate(seed):
    data, risks = designs.colleagues(seed)
    columns = {"outcome": "y", "provider": "provider", "covariates": ["age", "hospital"]}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of the hospital
        table = standardization.indirect(data, **columns).table()
    row = {
        "least expected / truth": (table.expected / np.bincount(data.provider, risks)).min(),
        "flagged %": 100 * (table.p_value.dropna() < 0.05).mean(),
    }
    return pd.DataFrame([{"seed": seed} | row])


def _cells(settings, sets):
    if settings.quick:
        return [("films", "fast", 0)]
    return [
        (n, preset, seed) for seed in range(sets) for preset in PRESETS for n in designs.NATIONAL
    ]


def null(settings):
    results = run("national", null_replicate, _cells(settings, 6), settings)
    return results, ["design", "preset", "standardization"]


def effects(settings):
    return run("national effects", effect_replicate, _cells(settings, 2), settings), ["preset"]


def million(settings):
    due = [(preset, 0) for preset in PRESETS]
    return run("national million", million_replicate, due, settings), ["preset"]


def prediction(settings):
    due = [(name,) for name in designs.NATIONAL]
    return run("national prediction", prediction_replicate, due, settings), ["design"]


def on_discharges(settings):
    def replicate(seed):
        return discharges_replicate(settings.discharges, seed)

    return run("discharges", replicate, [(seed,) for seed in range(4)], settings), ["design"]


def discharges_speed(settings):
    """The file is short of ten times the rows, so the larger run takes rows with replacement."""
    design = designs.discharges(settings.discharges, 0)
    more = designs.discharges(settings.discharges, 0, rows=None).data
    runs = {
        "lists": design,
        "slots": replace(design, covariates=["age", "sex", *designs.SLOTS]),
        "lists, ten times the rows": replace(
            design, data=more.sample(400_000, replace=True, random_state=0)
        ),
    }
    times = {
        name: seconds(lambda w=each: profile(standardization.indirect, w).table())
        for name, each in runs.items()
    }
    return pd.DataFrame({"run": list(times), "seconds": list(times.values())}), ["run"]


def with_blanks(settings):
    due = [(name, seed) for seed in range(1000, 1000 + settings.sets) for name in BLANKS]
    return run("blanks", blanks_replicate, due, settings), ["design"]


def among_colleagues(settings):
    due = [(seed,) for seed in range(settings.sets // 2 or 1)]
    return run("colleagues", colleagues_replicate, due, settings), ["seed"]
