"""Coverage of 95% intervals for the common estimands: nonlinear truths, default learners."""

import numpy as np
import pandas as pd
from scipy.special import expit

import tmle
from benchmarks.harness import options, run, show, with_error

COVARIATES = ["w1", "w2", "w3", "w4"]
REGIMES = {"always": [1, 1], "never": [0, 0]}


def propensity(w):
    return expit(-0.3 + 0.8 * np.sin(2 * w[0]) + 0.6 * w[1] * w[2] + 0.7 * (w[3] > 0.3))


def signal(w, a):
    return np.sin(2 * w[0]) + 0.5 * w[1] * w[2] + 0.8 * (w[3] > 0.3) + a * (0.3 + 0.4 * w[1] ** 2)


def covariates(generator, rows):
    return generator.uniform(-1.5, 1.5, (4, rows))


def point_treatment(generator, rows):
    w = covariates(generator, rows)
    a = generator.binomial(1, propensity(w))
    y = generator.binomial(1, expit(signal(w, a) - 1))
    return pd.DataFrame(w.T, columns=COVARIATES).assign(a=a, y=y)


def clustered(generator, rows):
    """Clusters of 1 to 12 rows share two covariates, a level and a treatment effect."""
    sizes = generator.choice([1, 2, 4, 12], rows // 3, p=[0.4, 0.3, 0.2, 0.1])
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    w = covariates(generator, len(cluster))
    w[:2] = covariates(generator, len(sizes))[:2, cluster]
    a = generator.binomial(1, propensity(w))
    level, effect = generator.normal(0, 0.7, (2, len(sizes)))[:, cluster]
    y = signal(w, a) + level + a * effect + generator.normal(0, 0.7, len(a))
    return pd.DataFrame(w.T, columns=COVARIATES).assign(a=a, y=y, cluster=cluster)


def two_visits(generator, rows, plan=(None, None)):
    def draw(logits, fixed=None):
        return generator.binomial(1, expit(logits)) if fixed is None else np.full(rows, fixed)

    w = generator.uniform(-1.5, 1.5, rows)
    a1 = draw(0.8 * np.sin(2 * w), plan[0])
    later = 0.6 * w**2 - 0.7 * a1 + generator.uniform(-1, 1, rows)
    a2 = draw(-0.6 + 1.2 * a1 + 0.7 * (later > 0.3) - 0.3 * w, plan[1])
    y = draw(np.sin(2 * w) + 0.8 * np.abs(later) - 0.4 * a1 - 0.6 * a2 * (later > 0) - 0.4)
    data = pd.DataFrame({"w": w, "a1": a1, "l": later, "a2": a2, "y": y})
    if plan[0] is None:
        data["seen1"], data["seen2"] = draw(2.6 - 0.5 * w**2), draw(2.4 - 0.6 * (later > 0.3))
        data.loc[data.seen1 == 0, ["l", "a2", "seen2"]] = np.nan
        data["y"] = data.y.where(data.seen2 == 1)
    return data


def truths():
    generator, rows = np.random.default_rng(0), 4_000_000
    w = covariates(generator, rows)
    treated, control = expit(signal(w, 1) - 1), expit(signal(w, 0) - 1)
    always, never = (two_visits(generator, rows, plan).y.mean() for plan in REGIMES.values())
    return {
        "ATE": np.mean(treated - control),
        "ATE, short stacking": np.mean(treated - control),
        "risk ratio": treated.mean() / control.mean(),
        "ATT": np.average(treated - control, weights=propensity(w)),
        "two visits: always": always,
        "two visits: always − never": always - never,
        "ATE, unequal clusters": np.mean(signal(w, 1) - signal(w, 0)),
    }


def replicate(rows, seed):
    generator = np.random.default_rng([rows, seed])
    columns, data = ("y", "a", COVARIATES), point_treatment(generator, rows)
    ate = tmle.estimate(tmle.ATE(*columns), data)
    regimes = tmle.Regimes(
        "y", ["a1", "a2"], [["w"], ["l"]], observed=["seen1", "seen2"], regimes=REGIMES
    )
    visits = tmle.estimate(regimes, two_visits(generator, rows))
    grouped = clustered(generator, rows)
    fits = {
        "ATE": ate,
        "risk ratio": tmle.estimate(tmle.RiskRatio(*columns), data, reuse=ate),
        "ATT": tmle.estimate(tmle.ATT(*columns), data, reuse=ate),
        "two visits: always": visits["always"],
        "two visits: always − never": visits["always"] - visits["never"],
        "ATE, unequal clusters": tmle.estimate(tmle.ATE(*columns), grouped, cluster="cluster"),
        "ATE, short stacking": tmle.estimate(tmle.ATE(*columns), data, short_stacking=True),
    }
    return pd.concat([fit.table().assign(estimand=name) for name, fit in fits.items()])


def summarise(rows):
    covered = (rows.ci_low <= rows.truth) & (rows.truth <= rows.ci_high)
    return pd.Series(
        {
            "truth": f"{rows.truth.mean():.3f}",
            "bias": with_error(rows.estimate - rows.truth),
            "std_error / sd": f"{rows.std_error.mean() / rows.estimate.std():.2f}",
            "coverage %": with_error(covered, 1, 100),
        }
    )


if __name__ == "__main__":
    settings = options(__doc__, sets=200, rows=1000)
    size, sets = (200, 1) if settings.quick else (settings.rows, settings.sets)
    results = run("coverage", replicate, [(size, seed) for seed in range(sets)], settings)
    results["truth"] = results.estimand.map(truths())
    show(results.groupby("estimand", sort=False).apply(summarise), f"{sets} data sets of {size}")
