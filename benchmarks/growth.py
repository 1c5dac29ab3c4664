"""How time and memory grow with ten times the covariates, the subgroups or the tied patients."""

import argparse
import copy
import sys
import tracemalloc
from time import process_time

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

import standardization
import tmle
from benchmarks.harness import show

GROWTH = 10
# Linear growth gives a ratio of 10, and quadratic growth one of 100. This leaves room for noise.
MOST_RATIO = 15


def covariates(count):
    """Return a profile whose covariates are each blank at random in 5% of rows, and its task."""
    generator = np.random.default_rng(0)
    values = generator.normal(size=(3_000, count))
    outcomes = generator.binomial(1, expit(values[:, 0] - 1.5))
    values[generator.random(values.shape) < 0.05] = np.nan
    data = pd.DataFrame(values).add_prefix("x")
    names = list(data)
    data = data.assign(y=outcomes, provider=generator.integers(40, size=len(data)))
    # `recording` uses none of the models, so they are the cheapest that there are.
    profile = standardization.indirect(
        data, outcome="y", provider="provider", covariates=names, learners="mean", balancing=False
    )
    return profile, lambda profile: profile.recording()


def subgroups(count):
    """Return a fit with 100 rows in each subgroup, and the task of finding its linear trend."""
    generator = np.random.default_rng(0)
    rows = 100 * count
    data = pd.DataFrame({"group": np.arange(rows) % count, "w": generator.normal(size=rows)})
    data["a"] = generator.binomial(1, 0.5, rows)
    data["y"] = generator.normal(data["w"] + data["a"] * data["group"] / count)
    fit = tmle.estimate(tmle.ATE("y", "a", ["w"]), data, by="group", learners="glm", folds=2)
    design = pd.DataFrame({"group": range(count)}, index=list(fit))
    return fit, lambda fit: tmle.working_model(fit, design).table()


def tied_patients(count):
    """Return a profile of two providers in two years, and the task of monitoring it by year."""
    generator = np.random.default_rng(0)
    risks = expit(generator.normal(-2, 1, count))
    data = pd.DataFrame({"risk": risks, "y": generator.binomial(1, risks)})
    data["provider"], data["year"] = generator.integers(2, size=(2, count))
    profile = standardization.indirect(
        data, outcome="y", provider="provider", expected="risk", learners="mean"
    )
    return profile, lambda profile: profile.monitor("year")


# Each case has what makes its input, and the smaller of its two sizes.
CASES = {
    "covariates": (covariates, 50),
    "subgroups": (subgroups, 10),
    "ties": (tied_patients, 12_000),
}


def measure(fitted, task, repeats):
    """Return the task's least processor time, and the most memory that it holds at once.

    Each run gets its own copy of the fit, since a fit keeps what it has worked out. Memory is
    traced in a separate run, because tracing slows the task.
    """
    times = []
    for _ in range(repeats):
        fresh = copy.deepcopy(fitted)
        start = process_time()
        task(fresh)
        times.append(process_time() - start)
    fresh = copy.deepcopy(fitted)
    tracemalloc.start()
    task(fresh)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(times), peak / 1e6])


def compare(name, repeats):
    make, size = CASES[name]
    small = measure(*make(size), repeats)
    large = measure(*make(GROWTH * size), repeats)
    ratios = large / small
    return {
        "case": name,
        "sizes": f"{size:,}, {GROWTH * size:,}",
        "seconds": f"{small[0]:.2f}, {large[0]:.2f}",
        "time ratio": round(ratios[0], 1),
        "peak MB": f"{small[1]:.1f}, {large[1]:.1f}",
        "memory ratio": round(ratios[1], 1),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of each (default 3)")
    flags = parser.parse_args()
    with threadpool_limits(1):
        results = pd.DataFrame(compare(name, flags.repeats) for name in flags.cases)
    show(results.set_index("case"), f"{GROWTH} times the size")
    is_steep = results[["time ratio", "memory ratio"]].max(axis=1) > MOST_RATIO
    if is_steep.any():
        sys.exit(f"A ratio is above {MOST_RATIO} for: {', '.join(results['case'][is_steep])}.")
