"""Intervals where overlap is thin, and the sample effect's interval.

These are the parts "thin_overlap", "few_followers" and "sample_effect" of `benchmarks.calibration`.
"""

import numpy as np
import pandas as pd

import tmle
from benchmarks import outside_designs, overlap_designs
from benchmarks.harness import run
from superlearn import collect_warnings

FIRST_SEED = 2_000  # the devices were chosen on lower ones


def judged(question, **options):
    with collect_warnings() as caught:
        fit = tmle.estimate(question.estimand, question.data, **question.options | options)
    warned = any(issubclass(each.category, tmle.BoundaryWarning) for each in caught)
    return fit, warned


def figures(question, fit, inference=None):
    row = question.contrast(fit).table(inference=inference).iloc[0]
    return {
        "covered %": 100 * (row.ci_low <= question.truth <= row.ci_high),
        "std_error": row.std_error,
        "squared error": (row.estimate - question.truth) ** 2,
    }


def one_thin(name, seed, folder):
    if name in overlap_designs.TABLES:
        question = overlap_designs.table(folder, name, seed)
    else:
        question = overlap_designs.OWN[name](FIRST_SEED + seed)
    fit, warned = judged(question)
    rows = {"default": figures(question, fit) | {"warned %": 100 * warned}}
    rows["no unseen variance"] = figures(question, fit, "wald")
    return pd.DataFrame(rows).T.rename_axis("variant").reset_index().assign(design=name)


def thin(settings):
    names = [*overlap_designs.OWN, *(overlap_designs.TABLES if settings.tables else [])]
    due = [(name, seed) for seed in range(settings.sets) for name in names]
    results = run("thin overlap", lambda *task: one_thin(*task, settings.tables), due, settings)
    keys = ["design", "variant"]
    error = np.sqrt(results.groupby(keys)["squared error"].transform("mean"))
    results["std_error / rmse"] = results.std_error / error
    return results.assign(rmse=error).drop(columns=["squared error", "std_error"]), keys


def one_regime(visits, seed):
    question = overlap_designs.few_followers(FIRST_SEED + seed, visits)
    if not question.data[list(question.estimand.treatments)].all(axis=1).any():
        return pd.DataFrame([{"visits": visits, "refused %": 100, "missed with no warning %": 0}])
    fit, warned = judged(question)
    covered = figures(question, fit)["covered %"]
    row = {
        "visits": visits,
        "refused %": 0,
        "effective_n": fit.overlap().effective_n.item(),
        "covered %": covered,
        "Wald covered %": figures(question, fit, "wald")["covered %"],
        "warned %": 100 * warned,
        "missed with no warning %": 100 * (not covered and not warned),
    }
    return pd.DataFrame([row])


def few_followers(settings):
    due = [(visits, seed) for seed in range(3 * settings.sets) for visits in (4, 6, 8)]
    return run("few followers", one_regime, due, settings), ["visits"]


def one_sample_effect(name, seed):
    design = outside_designs.DESIGNS[name](FIRST_SEED + seed)
    effect = tmle.ATT("y", "a", design.covariates)
    question = overlap_designs.Question(effect, design.data, design.truth)
    fit = judged(question, population="sample")[0]
    sample, population = figures(question, fit), figures(question, judged(question, reuse=fit)[0])
    row = {
        "design": name,
        "covered %": sample["covered %"],
        "population's covered %": population["covered %"],
        "width over the population's": sample["std_error"] / population["std_error"],
        "shorter %": 100 * (sample["std_error"] < population["std_error"]),
    }
    return pd.DataFrame([row])


def sample_effect(settings):
    due = [(name, seed) for seed in range(settings.sets) for name in ("IHDP", "loans")]
    return run("sample effect", one_sample_effect, due, settings), ["design"]
