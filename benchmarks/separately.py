"""`separately=` among equal providers: false flags in each tail, and the tilt on `slopes`."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import standardization
from benchmarks import harness, national_designs
from benchmarks.case_mix import z_scores

PROVIDERS = 200
SMALL = 30  # a provider with fewer patients than this is counted among the small ones


def stays(generator, groups, rows, *, risk=-2.3, alike=False, specialised=0.5, leaning=0.3):
    """Providers of 2 to 1,000 or so stays, whose mix of groups and whose patients' ages differ.

    Each group has its own level and slopes, and a bend that no linear model has. `severity` is the
    true log odds, in which the provider has no part.
    """
    sizes = np.ones(groups) if alike else generator.lognormal(0, 0.8, groups)
    group = generator.choice(groups, rows, p=sizes / sizes.sum())
    age, urgent = generator.normal(size=rows), generator.integers(2, size=rows)
    own = generator.normal(
        [risk, 0.6, 0.6, 0.1], [0.1 if alike else 0.7, 0.3, 0.4, 0.1], (groups, 4)
    )
    terms = np.column_stack([np.ones(rows), age, urgent - 0.5, age**2 - 1])
    draw = generator.normal(0, 1.2, PROVIDERS) + np.outer(
        age, generator.normal(0, leaning, PROVIDERS)
    )
    draw += generator.normal(0, specialised, (groups, PROVIDERS))[group]
    passed = softmax(draw, axis=1).cumsum(axis=1) < generator.random((rows, 1))
    columns = {"group": group, "age": age, "urgent": urgent, "provider": passed.sum(axis=1)}
    return pd.DataFrame(columns).assign(severity=np.sum(own[group] * terms, axis=1))


def deaths(generator, groups=20, rows=20_000, **design):
    data = stays(generator, groups, rows, **design)
    return data.assign(y=generator.binomial(1, expit(data.severity))), {}


def shared_patients(generator, frailty=1.5):
    """Each patient has about four stays at one provider, in any of the groups."""
    data = stays(generator, 12, 16_000)
    turn = data.groupby("provider").cumcount() // 4
    patient = (data.provider * len(data) + turn).factorize()[0]
    own = generator.normal(0, frailty, patient.max() + 1)[patient]
    died = generator.binomial(1, expit(data.severity + own))
    return data.assign(patient=patient, y=died), {"cluster": "patient"}


def counts(generator):
    """Events recur in frail patients, over unequal times."""
    data = stays(generator, 12, 16_000)
    times = generator.uniform(0.2, 3, len(data))
    means = times * np.exp(data.severity.clip(upper=1)) * generator.gamma(1, 1, len(data))
    return data.assign(time=times, y=generator.poisson(means)), {"exposure": "time"}


def lengths(generator, spread=0.0):
    """Skewed measurements. The providers' means are equal, and `spread` parts their variances."""
    data = stays(generator, 20, 20_000)
    scales = generator.lognormal(0, spread, PROVIDERS)[data.provider]
    noise = scales * (generator.gamma(2, 1, len(data)) - 2)
    return data.assign(y=20 + 2 * data.severity + noise, scale=scales), {}


def weighted(generator):
    data, _ = deaths(generator, 12, 16_000)
    weights = generator.lognormal(0, 0.5, len(data)) * (1 + data.group % 3)
    return data.assign(weight=weights), {"weights": "weight"}


def unrecorded(generator):
    """A fifth of the outcomes are missing, more among the old."""
    data, _ = deaths(generator, 8, 12_000)
    is_lost = generator.random(len(data)) < expit(data.age / 2 - 1.5)
    return data.assign(y=data.y.mask(is_lost)), {"missing": "model"}


def censored(generator):
    data = stays(generator, 8, 12_000)
    event = generator.exponential(np.exp(-data.severity))
    loss = generator.exponential(4 * np.exp(-data.age / 3))
    data = data.assign(time=np.minimum(event, loss), y=1 * (event < loss))
    return data, {"time": "time", "horizon": 1}


def against_a_baseline(generator):
    data, _ = deaths(generator, 12, 24_000)
    return data.assign(year=generator.integers(2, size=len(data))), {
        "period": "year",
        "baseline": [0],
    }


def within_regions(generator):
    data, _ = deaths(generator, 12, 16_000)
    return data.assign(region=data.provider % 10), {"within": "region"}


DESIGNS = {
    "deaths, 20 groups": deaths,
    "50 groups, barely large enough": partial(deaths, groups=50, rows=13_000, alike=True),
    "rare deaths": partial(deaths, rows=40_000, risk=-4.3),
    "specialists": partial(deaths, specialised=2),
    "patients in several groups": shared_patients,
    "recurrent events": counts,
    "skewed measurements": lengths,
    "unequal variances": partial(lengths, spread=0.4),
    "survey weights": weighted,
    "missing outcomes": unrecorded,
    "censored": censored,
    "against a baseline": against_a_baseline,
    "within regions": within_regions,
}


def profiled(data, options, learners="fast", covariates=("age", "urgent"), by="group"):
    columns = {"outcome": "y", "provider": "provider", "covariates": list(covariates)}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # counted as statuses
        return standardization.indirect(
            data, **columns, separately=by, learners=learners, **options
        )


def null_replicate(name, seed):
    table = profiled(*DESIGNS[name](np.random.default_rng(seed))).table()
    columns = ["n", "observed", "expected", "flag", "status"]
    return table[columns].assign(design=name, seed=seed, z=z_scores(table))


def tails(results):
    rows = {}
    for name, cell in results.groupby("design", sort=False):
        judged = cell[cell.flag.notna()]
        row = rows[name] = {"providers": len(judged), "small": (judged.n < SMALL).sum()}
        for whom, some in {"all": judged, "small": judged[judged.n < SMALL]}.items():
            shares = (100 * (some.flag == side).mean() for side in ("lower", "higher"))
            row[f"tails, {whom}"] = "{:.1f}, {:.1f}".format(*shares)
        row["sd of z"] = round(judged.z.std(), 2)
        row["Σ O / Σ E"] = round(cell.observed.sum() / cell.expected.sum(), 3)
        row["cautioned %"] = round(100 * (cell.status != "ok").mean(), 1)
    return pd.DataFrame(rows).T.rename_axis("design")


def tilt_replicate(learners, seed):
    """The tilt is half the gap in mean z between the sickest third of providers and the fittest."""
    design = national_designs.slopes(seed)
    covariates = [name for name in design.covariates if name != "diagnosis"]
    table = profiled(design.data, {}, learners, covariates, "diagnosis").table()
    z = z_scores(table).to_numpy()
    tilt = (z[design.sickest].mean() - z[design.sickest[::-1]].mean()) / 2
    flagged = 100 * (table.flag != "as expected").mean()
    return pd.DataFrame([{"learners": learners, "tilt": tilt, "flagged %": flagged}])


if __name__ == "__main__":
    settings = harness.options(__doc__, part="tails", designs="all", sets=10, first=1_000)
    seeds = range(settings.first, settings.first + (1 if settings.quick else settings.sets))
    if settings.part == "tails":
        names = list(DESIGNS) if settings.designs == "all" else settings.designs.split(";")
        due = [(name, seed) for name in names for seed in seeds]
        harness.show(tails(harness.run("separately", null_replicate, due, settings)))
    else:
        due = [(learners, seed) for learners in ("fast", "default") for seed in seeds]
        found = harness.run("separately, slopes", tilt_replicate, due, settings)
        harness.show(found.groupby("learners").agg(harness.with_error, digits=2))
