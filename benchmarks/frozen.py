"""Outputs to hold still while code is moved. Write them before the move, and compare after it:

    python -m benchmarks.frozen before.pickle
    python -m benchmarks.frozen before.pickle --compare

They cover each estimand, each kind of outcome and reference, both sides of the engine's thresholds
in size, and the command's CSV, report and pages. Numbers must agree to the last digit.
"""

import argparse
import contextlib
import io
import pickle
import re
import sys
import tempfile
import warnings
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import standardization
import tmle
from benchmarks import case_mix_designs, overlap_designs
from benchmarks.coverage import STUDIES
from standardization import direct, indirect

ROLES = {"outcome": "outcome", "provider": "provider", "learners": "glm"}
ROLES |= {"covariates": ["age", "severity", "emergency"]}
FOLLOWED = {"time": "time", "horizon": 1, "event": 1}


def patients(kind="binary", rows=1_500, providers=8):
    data, _ = standardization.simulate_providers(
        providers=providers, patients=rows, outcome_type=kind
    )
    codes = data.provider.factorize(sort=True)[0]
    return data.assign(
        stay=data.index,
        patient=data.index // 2,
        weight=1.0 + data.index % 3,
        year=2020 + data.index % 3,
        region=codes % 2,
        risk=0.2,
        gappy=data.severity.mask((codes == 1) & (data.index % 20 > 0)),
        unrecorded=data.outcome.mask(data.index % 15 == 0),
    )


def of_profile(function, data, **options):
    profile = function(data, **ROLES | options)
    found = {
        "table": profile.table(),
        "wald": profile.table(inference="wald"),
        "options": profile.table(fdr=True, overdispersion=True, shrinkage=True, suppress=5),
        "exceeds": profile.exceeds(1.0 if function is indirect else 0.2),
        "recording": profile.recording(),
    }
    if function is direct:
        return found | {"ranks": profile.ranks()}
    found |= {name: profile.table(name) for name in ("difference", "observed", "expected")}
    found["patients"] = profile.patients()
    if len(profile.periods) > 1:
        found |= {name + "s": profile.changes(name) for name in ("ratio", "difference")}
    return found


def of_review():
    data = patients()
    profile = indirect(data, **ROLES, record="stay")
    corrected = data.assign(age=data.age.mask(data.index < 10, data.age.median()))
    return {
        "breakdown": profile.breakdown("region"),
        "sensitivity": profile.sensitivity(),
        "monitor": profile.monitor("stay"),
        "glm": profile.by_glm().table(),
        "revisions": profile.revise(corrected).revisions(),
        "model": indirect(data, **ROLES | {"expected": profile.risk_model()}).table(),
    }


def of_design(draw, learners):
    design = draw(0)
    roles = {"outcome": "y", "provider": "provider", "covariates": design.covariates}
    return {"table": indirect(design.data, **roles, learners=learners).table()}


def of_study(name):
    data = STUDIES[name].data(np.random.default_rng(0), 400)
    fits = STUDIES[name].fits(data, learners="glm", short_stacking=True)
    return {label: fit.table() for label, fit in fits.items()}


def of_question(question, **options):
    fit = tmle.estimate(question.estimand, question.data, **question.options | options)
    return {"table": fit.table(), "overlap": fit.overlap(), "balance": fit.balance()}


def of_few_events():
    data = patients(rows=120, providers=2).assign(outcome=lambda rows: rows.index < 3)
    data.loc[data.emergency == 1, "outcome"] = False
    fit = tmle.estimate(tmle.Means("outcome", "emergency", ["age"]), data, learners="glm")
    return {"means": fit.table(), "ratio": (fit[1] / fit[0]).table()}


def of_products():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(1_000, 3)), columns=["u", "v", "w"])
    data["a"] = generator.binomial(1, 1 / (1 + np.exp(-data.u * data.v)))
    data["y"] = 2 * data.u * data.v + generator.normal(size=len(data))
    return {"table": tmle.estimate(tmle.ATT("y", "a", list("uvw")), data, learners="glm").table()}


def of_command(*flags):
    main = entry_points(group="console_scripts")["profile-providers"].load()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        patients().to_csv("stays.csv", index=False)
        columns = ["--outcome", "outcome", "--provider", "provider", "--covariates", "age", "gappy"]
        files = ["--csv", "table.csv", "--report", "report.html", "--pages", "pages"]
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            main(["stays.csv", *columns, "--learners", "glm", "--jobs", "1", *files, *flags])
        written = [path for path in sorted(Path().rglob("*.*")) if path.name != "stays.csv"]
        today = re.compile(r"\d{4}-\d\d-\d\d[ T\d:]*|\d+ \w+ 20\d\d")
        return {str(path): today.sub("", path.read_text("utf-8")) for path in written}


def without_keeping(function, *arguments):
    """As for a table too large to keep its predictions."""
    with patch("tmle._data.study.KEPT_CELLS", 0):
        return function(*arguments)


CASES = {name: partial(of_study, name) for name in STUDIES}
for each in (indirect, direct):
    profiles = {
        "binary": (patients(), {}),
        "continuous": (patients("continuous"), {}),
        "trials": (patients("trials"), {"trials": "trials"}),
        "rate": (patients("exposure"), {"exposure": "exposure"}),
        "horizon": (patients("time"), FOLLOWED),
        "missing": (patients(), {"outcome": "unrecorded", "missing": "model"}),
        "design": (patients(), {"cluster": "patient", "weights": "weight"}),
        "measured design": (patients("continuous"), {"cluster": "patient"}),
        "blanks": (patients(), {"covariates": ["age", "gappy"]}),
        "few rows": (patients(rows=200), {"learners": "fast"}),
        "many providers": (patients(rows=3_000, providers=210), {}),
    }
    for label, (rows, chosen) in profiles.items():
        CASES[f"{each.__name__}, {label}"] = partial(of_profile, each, rows, **chosen)
    CASES[f"{each.__name__}, not kept"] = partial(without_keeping, of_profile, each, patients())
CASES |= {
    "within": partial(of_profile, indirect, patients(), within="region"),
    "periods": partial(of_profile, indirect, patients(), period="year"),
    "baseline": partial(of_profile, indirect, patients(), period="year", baseline=[2020]),
    "given": partial(of_profile, indirect, patients(), expected="risk"),
    "groups": partial(of_profile, direct, patients(), groups="auto"),
    "review": of_review,
    "codes": partial(of_design, case_mix_designs.codes, "fast"),
    "extremes": partial(of_design, case_mix_designs.extremes, "glm"),
    "few followers": lambda: of_question(overlap_designs.few_followers(1, 4), learners="glm"),
    "few events": of_few_events,
    "products": of_products,
    "command": partial(of_command, "--period", "year", "--suppress", "5"),
    "command, direct": partial(of_command, "--direct"),
}
CASES |= {
    f"thin, {name}": lambda draw=draw: of_question(draw(0), learners="glm")
    for name, draw in overlap_designs.OWN.items()
}


def differences(before, after):
    for name in before.keys() | after.keys():
        old, new = before.get(name), after.get(name)
        if isinstance(old, pd.Series | pd.DataFrame) and type(old) is type(new):
            if not old.equals(new):
                old, new = (pd.DataFrame(x).select_dtypes("number") for x in (old, new))
                gaps = (old - new).abs().astype(float)
                yield f"{name} (by up to {gaps.max(axis=None):.2g})"
        elif type(old) is not type(new) or old != new:
            yield name


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--compare", action="store_true")
    parser.add_argument("--only", default="", help="a pattern for the cases' names")
    settings = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    with threadpool_limits(1):
        outputs = {name: case() for name, case in CASES.items() if re.search(settings.only, name)}
    if not settings.compare:
        settings.file.write_bytes(pickle.dumps(outputs))
        sys.exit()
    frozen = pickle.loads(settings.file.read_bytes())
    moved = [f"{n}: {each}" for n in outputs for each in differences(frozen[n], outputs[n])]
    print("\n".join(moved) or f"All {sum(map(len, outputs.values()))} outputs are the same.")
    sys.exit(bool(moved))
