"""The paper's simulation studies. Choose one with --study 1 or --study 2."""

from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import standardization
import tmle
from benchmarks.designs import StudyOne, StudyTwo, draw
from benchmarks.harness import options, run, show, with_error

PUBLISHED = pd.read_csv(Path(__file__).with_name("published.csv"), comment="#")
DESIGNS = {1: StudyOne(), 2: StudyTwo()}
SIZES = {1: [1_000, 2_500, 5_000], 2: [5_000, 10_000, 20_000]}
SETS = {1: 40, 2: 8}
INDIRECT = ["expected", "difference", "ratio"]
ESTIMATORS = {
    "default": ("tmle", "calibrated"),
    "paper's variant": (tmle.TMLE(fluctuation="covariate"), "wald"),
    "one-step": ("one_step", "wald"),
}


def glm_tables(sample, binary):
    w, y, provider = sample.data[sample.covariates], sample.data.y, sample.data.provider

    def predict(rows):
        if y[rows].nunique() == 1:
            return np.full(len(y), y[rows].mean())
        if binary:
            model = LogisticRegression(C=1e4, max_iter=1000).fit(w[rows], y[rows])
            return model.predict_proba(w)[:, 1]
        return LinearRegression().fit(w[rows], y[rows]).predict(w)

    observed = y.groupby(provider).mean()
    expected = pd.Series(predict(provider >= 0)).groupby(provider).mean()
    direct = pd.Series({level: predict(provider == level).mean() for level in observed.index})
    estimates = {"direct": direct, "expected": expected, "difference": observed - expected}
    estimates["ratio"] = observed / expected
    return {measure: values.to_frame("estimate") for measure, values in estimates.items()}


def replicate(study, outcome, rows, seed):
    binary = outcome == "binary"
    generator = np.random.default_rng([study, binary, rows, seed])
    sample = draw(DESIGNS[study], rows, binary, generator)
    columns = {"outcome": "y", "provider": "provider", "covariates": sample.covariates}

    def tables(direct, indirect, inference):
        found = {measure: indirect.table(measure, inference=inference) for measure in INDIRECT}
        return {"direct": direct.table(inference=inference)} | found

    def profile(function, **settings):
        return function(sample.data, **columns, **settings)

    indirect = profile(standardization.indirect)
    direct = profile(standardization.direct, reuse=indirect.fit)
    noise = generator.uniform(0.1, 0.9, sample.propensities.shape)
    wrong_provider = {"provider": tmle.Known(noise / noise.sum(axis=1, keepdims=True))}
    wrong_outcome = {"outcome": tmle.Known(0.5)}
    scenarios = [{}, wrong_provider, wrong_outcome, wrong_provider | wrong_outcome]
    results = {}
    for scenario, learners in enumerate(scenarios[: 4 if study == 2 and not binary else 1], 1):
        for name, (estimator, inference) in ESTIMATORS.items():
            settings = {"learners": learners, "estimator": estimator, "reuse": direct.fit}
            settings["balancing"] = name == "default"
            pair = [
                profile(f, **settings) for f in (standardization.direct, standardization.indirect)
            ]
            results[scenario, name] = tables(*pair, inference)

    def oracle(function, means):
        learners = {"provider": tmle.Known(sample.propensities), "outcome": tmle.Known(means)}
        return profile(function, learners=learners, estimator="one_step", bound=0)

    averaged = np.sum(sample.propensities * sample.means, axis=1)
    pair = oracle(standardization.direct, sample.means), oracle(standardization.indirect, averaged)
    results[1, "oracle"] = tables(*pair, "wald")
    results[1, "GLM"] = glm_tables(sample, binary)
    return pd.DataFrame(
        {"outcome": outcome, "N": rows, "scenario": scenario, "measure": measure, "method": name}
        | score(table, sample.truth[measure])
        for (scenario, name), found in results.items()
        for measure, table in found.items()
    )


def score(table, truth):
    """Average over every provider. One with no interval counts as not covered."""
    error = truth - table.estimate
    scores = {"error": error.mean(), "absolute": error.abs().mean()}
    if "ci_low" not in table:
        return scores
    return scores | {
        "covered": ((table.ci_low <= truth) & (truth <= table.ci_high)).mean(),
        "width": (table.ci_high - table.ci_low).mean(),
        "no_verdict": (~table.status.str.match("ok|caution")).mean(),
    }


def summarise(results, study):
    keys = ["outcome", "scenario", "measure", "N", "method"]
    oracle = (
        results[results.method == "oracle"].groupby(["outcome", "measure", "N"]).absolute.mean()
    )
    figures = PUBLISHED[PUBLISHED.study == study].set_index(keys[1:]).drop(columns="study")
    paper = {key: ", ".join(map(str, row.dropna())) for key, row in figures.iterrows()}
    rows = {}
    for key, cell in results.groupby(keys):
        outcome, _, measure, size, _ = key
        rows[key] = {
            "mean error": with_error(cell.error),
            "MAE": with_error(cell.absolute, 4),
            "÷ oracle": f"{cell.absolute.mean() / oracle[outcome, measure, size]:.2f}",
            "coverage %": with_error(cell.covered, 1, 100),
            "width": with_error(cell.width),
            "no verdict %": with_error(cell.no_verdict, 1, 100),
            "paper: error, MAE, coverage": paper.get(key[1:]) if outcome == "continuous" else None,
        }
    return pd.DataFrame(rows).T.rename_axis(keys)


def tasks(study, sets):
    cells = [("continuous", size) for size in SIZES[study]] + [("binary", SIZES[study][1])]
    return [(study, *cell, seed) for seed in range(sets) for cell in cells]


if __name__ == "__main__":
    settings = options(__doc__, study=1, sets=0)
    number, sets = settings.study, settings.sets or SETS[settings.study]
    due = [(number, "continuous", 400 * number**2, 0)] if settings.quick else tasks(number, sets)
    table = summarise(run(f"study{number}", replicate, due, settings), number)
    show(table, f"Study {number}")
    if not settings.quick:
        table.to_csv(Path(__file__).with_name("results") / f"study{number}.csv")
