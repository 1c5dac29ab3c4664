"""What a programme holds: quiet expected totals, appeals that move no one else, and a saved model.

These are parts of `benchmarks.calibration`. Two need a folder of `--tables`, with the International
Stroke Trial as stroke_trial.csv.gz, and ten Brazilian intensive-care units (the R package ems) as
intensive_care.csv.gz.
"""

import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import standardization
from benchmarks import national_designs
from benchmarks.case_mix import PRESETS, profile
from benchmarks.harness import run
from benchmarks.national import fairness

SETS, FEWEST_PATIENTS = 6, 30
ROLES = {"outcome": "y", "provider": "provider"}


def strokes(folder):
    data = pd.read_csv(Path(folder, "stroke_trial.csv.gz"))
    covariates = list(data.loc[:, "AGE":"RDEF8"])
    return data.rename(columns={"HOSPNUM": "provider", "ID14": "y"}), covariates, covariates


def intensive_care(folder):
    """Return the data, the covariates, and those of them that are to matter."""
    data = pd.read_csv(Path(folder, "intensive_care.csv.gz"))
    data = data.rename(columns={"Unit": "provider", "HospitalDischargeName": "y"})
    numbers = ["Age", "Saps3Points", "SofaScore", "CharlsonComorbidityIndex"]
    return data, list(data.loc[:, "Age":"SofaScore"]), numbers


def noise_replicate(folder, name, preset, seed):
    """Real patients at their real providers, with deaths drawn from a plain logistic model."""
    data, covariates, causes = (intensive_care if name == "intensive care" else strokes)(folder)
    x = pd.get_dummies(data[causes], dtype=float)
    x = ((x - x.mean()) / x.std()).fillna(0)
    risks = LogisticRegression(C=10, max_iter=500).fit(x, data.y).predict_proba(x)[:, 1].clip(0.002)
    data = data.assign(risk=risks, y=np.random.default_rng(seed).binomial(1, risks))
    options = ROLES | {"covariates": covariates, "learners": preset}
    if name == "strokes, baseline":
        data = data[data.YEAR <= 1995]
        options |= {"period": "YEAR", "baseline": [1991, 1992, 1993, 1994]}
    row = {"design": name, "preset": preset}
    for label, balancing in {"": True, ", unbalanced": False}.items():
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            patients = standardization.indirect(data, **options, balancing=balancing).patients()
        patients = patients.join(data.risk).dropna(subset="expected")
        by = patients.groupby("provider")
        errors = np.log(by.expected.sum() / by.risk.sum())[by.size() >= FEWEST_PATIENTS]
        is_off = np.abs(np.log2(patients.prediction / patients.risk)) > 1
        row[f"totals err %{label}"] = 100 * errors.std()
        row[f"off twofold %{label}"] = 100 * is_off.mean()
    return pd.DataFrame([row])


def appeal_replicate(folder, preset, correction):
    """Each of the 20 largest hospitals in turn has ten patients made five years older.

    They may also be made drowsy. They are drawn at random, or are the hospital's first ten. At some
    hospitals those were in the trial's pilot, whose form lacked a covariate, and so they are among
    the few peers of other pilot sites.
    """
    data, covariates, _ = strokes(folder)
    data["record"], rows = data.index, []
    warnings.simplefilter("ignore", UserWarning)
    published = standardization.indirect(
        data, **ROLES, covariates=covariates, learners=preset, record="record"
    )
    before = published.table()
    with tempfile.TemporaryDirectory() as scratch:
        published.risk_model().save(path := Path(scratch, "model"))
        megabytes = path.stat().st_size / 1e6
    generator = np.random.default_rng(0)
    for hospital, records in product(before.n.nlargest(20).index, ["at random", "the first"]):
        own = data.index[data.provider == hospital]
        own = own[:10] if records == "the first" else generator.choice(own, 10, replace=False)
        corrected = data.copy()
        corrected.loc[own, "AGE"] += 5
        if correction == "older and drowsy":
            corrected.loc[own, "RCONSC"] = "D"
        after = published.revise(corrected).table()
        moved = 100 * (after.expected / before.expected - 1).abs().drop(hospital)
        rows.append(
            {
                "preset": preset,
                "correction": correction,
                "records": records,
                "median move %": moved.median(),
                "largest move %": moved[before.n >= FEWEST_PATIENTS].max(),
                "any over 0.5%, %": 100 * (moved[before.n >= FEWEST_PATIENTS].max() > 0.5),
                "others' verdicts changed": (after.flag.astype(str) != before.flag.astype(str))
                .drop(hospital)
                .sum(),
                "model's megabytes": megabytes,
            }
        )
    return pd.DataFrame(rows)


def fresh_rows_replicate(name, preset, seed):
    """A model of half of a national design's rows judges the other half."""
    design = national_designs.NATIONAL[name](seed)
    first, second = design.data[::2], design.data[1::2]
    warnings.simplefilter("ignore", UserWarning)
    options = ROLES | {"covariates": design.covariates, "learners": preset}
    model = standardization.indirect(first, **options).risk_model()
    table = standardization.indirect(second, **ROLES, expected=model).table()
    return pd.DataFrame([{"design": name, "preset": preset} | fairness(table, design)])


def noise(settings):
    def replicate(*task):
        return noise_replicate(settings.tables, *task)

    names = "strokes", "strokes, baseline", "intensive care"
    due = [(name, preset, seed) for preset in PRESETS for seed in range(SETS) for name in names]
    return run("noise", replicate, due, settings), ["design", "preset"]


def appeals(settings):
    def replicate(*task):
        return appeal_replicate(settings.tables, *task)

    due = list(product(PRESETS, ["older", "older and drowsy"]))
    return run("appeals", replicate, due, settings), ["preset", "correction", "records"]


def fresh_rows(settings):
    due = [(name, "fast", seed) for seed in range(SETS) for name in ("flights", "slopes")]
    return run("fresh rows", fresh_rows_replicate, due, settings), ["design", "preset"]


def scoring_speed(settings):
    design, times = national_designs.slopes(0, rows=1_000_000), [time.perf_counter()]
    fitted = profile(standardization.indirect, design, learners="fast")
    times.append(time.perf_counter())
    model = fitted.risk_model()
    times.append(time.perf_counter())
    model.predict(design.data)
    fitting, holding, scoring = np.diff([*times, time.perf_counter()])
    row = {"rows": len(design.data), "fit, seconds": fitting}
    row |= {"risk_model ÷ fit": holding / fitting, "predict ÷ fit": scoring / fitting}
    return pd.DataFrame([row]), ["rows"]
