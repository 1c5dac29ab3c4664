"""Coverage of 95% intervals for the built-in estimands, under nonlinear truths.

Each study draws its own data, and is saved by data set, so `--studies` can run one alone, or the
group "common" or "further".
`--learners` takes a preset, or names joined by "+".
"""

from pathlib import Path

import numpy as np
import pandas as pd

import tmle
from benchmarks import coverage_designs, further_designs
from benchmarks.harness import options, run, show, with_error
from superlearn import collect_warnings

TABLE = Path(__file__).parent / "results" / "coverage.csv"
KINDS = {"common": coverage_designs.KINDS, "further": further_designs.KINDS}
GROUPS = {group: [kind.__name__ for kind in kinds] for group, kinds in KINDS.items()}
STUDIES = {kind.__name__: kind() for kinds in KINDS.values() for kind in kinds}


def replicate(name, learners, stacking, rows, seed):
    data = STUDIES[name].data(np.random.default_rng([rows, seed]), rows)
    with collect_warnings() as caught:
        fits = STUDIES[name].fits(
            data, learners=learners.split("+"), short_stacking=stacking == "short"
        )
    warned = any(issubclass(each.category, tmle.BoundaryWarning) for each in caught)
    tables = [fit.table().assign(estimand=label) for label, fit in fits.items()]
    return pd.concat(tables).assign(study=name, warned=warned)


def summarise(rows):
    covered = (rows.ci_low <= rows.truth) & (rows.truth <= rows.ci_high)
    return pd.Series(
        {
            "data sets": len(rows),
            "truth": f"{rows.truth.mean():.3f}",
            "bias": with_error(rows.estimate - rows.truth),
            "std_error / sd": f"{rows.std_error.mean() / rows.estimate.std():.2f}",
            "coverage %": with_error(covered, 1, 100),
            "warned %": f"{100 * rows.warned.mean():.1f}",
        }
    )


if __name__ == "__main__":
    choices = {"learners": "fast", "stacking": "short", "studies": "common"}
    settings = options(__doc__, sets=200, first=1000, rows=1000, **choices)
    rows, sets = (300, 1) if settings.quick else (settings.rows, settings.sets)
    names, method = (
        [n for part in settings.studies.split(",") for n in GROUPS.get(part, [part])],
        (settings.learners, settings.stacking),
    )
    tasks = [
        (name, *method, rows, seed)
        for seed in range(settings.first, settings.first + sets)
        for name in names
    ]
    results = run("coverage", replicate, tasks, settings)
    truths = {}
    for name, labels in results.groupby("study").estimand.unique().items():
        truths |= dict(zip(labels, STUDIES[name].truths(np.random.default_rng(0)), strict=True))
    results["truth"] = results.estimand.map(truths)
    summary = results.groupby("estimand", sort=False).apply(summarise)
    show(summary, f"{rows} rows, {settings.learners} learners, {settings.stacking} stacking")
    if not settings.quick:
        summary = summary.assign(learners=settings.learners, stacking=settings.stacking, rows=rows)
        earlier = [pd.read_csv(TABLE, dtype=str)] if TABLE.exists() else []
        merged = pd.concat([*earlier, summary.reset_index().astype(str)])
        keys = ["estimand", "learners", "stacking", "rows"]
        merged.drop_duplicates(keys, keep="last").to_csv(TABLE, index=False)
