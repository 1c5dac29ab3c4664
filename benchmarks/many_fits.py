"""Many independent fits: the speed that a second worker gives, and the parent's share of the work.

Run it on an idle machine of two cores or more. Each figure is the median of three runs.
"""

import argparse
import os
import time
from contextlib import ExitStack, contextmanager

import joblib
import numpy as np
import pandas as pd
import psutil

import standardization
from benchmarks.claims import claims
from benchmarks.harness import show

RUNS = 3


@contextmanager
def workers(kind):
    """Give the number of jobs, on the backend that `kind` names."""
    with ExitStack() as stack:
        if kind == "two of dask":
            from distributed import Client, LocalCluster

            settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = LocalCluster(n_workers=2, threads_per_worker=1, **settings)
            stack.enter_context(Client(stack.enter_context(cluster)))
            stack.enter_context(joblib.parallel_config(backend="dask"))
        yield 1 if kind == "one" else 2


def childrens_seconds():
    """The workers' processor time, with that of any that have ended."""
    living = psutil.Process().children(recursive=True)
    return sum(sum(each.cpu_times()[:2]) for each in living) + sum(os.times()[2:4])


def timed(task):
    """Return the task's result, its seconds, and the parent's percentage of the processor time."""
    before = time.perf_counter(), time.process_time(), childrens_seconds()
    result = task()
    after = time.perf_counter(), time.process_time(), childrens_seconds()
    seconds, parent, children = np.subtract(after, before)
    return result, seconds, 100 * parent / (parent + children)


def compare(data, options, kinds):
    rows = {}
    tables = []
    for kind in kinds:
        with workers(kind) as jobs:

            def table(rows=data, jobs=jobs):
                return standardization.indirect(rows, **options, n_jobs=jobs).table()

            table(data.iloc[::10])  # starts the workers, and loads their libraries
            runs = [timed(table) for _ in range(RUNS)]
        tables.append(runs[0][0])
        rows[kind] = np.median([run[1:] for run in runs], axis=0)
    found = pd.DataFrame(rows, ["seconds", "parent's %"]).T.round(1)
    found.insert(1, "speed", (found["seconds"].iloc[0] / found["seconds"]).round(2))
    return found.assign(**{"same table": [each.equals(tables[0]) for each in tables]})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("by", choices=["period", "separately"])
    defaults = {"parts": 8, "rows": 40_000, "providers": 100, "learners": "fast"}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help=f"{default}")
    settings = parser.parse_args()
    data, covariates = claims(settings.parts * settings.rows, settings.providers, 30)
    data["part"] = np.arange(len(data)) // settings.rows
    options = {"outcome": "outcome", "provider": "provider", "covariates": covariates}
    options |= {settings.by: "part", "learners": settings.learners}
    found = compare(data, options, ["one", "two processes", "two of dask"])
    show(found.rename_axis("workers"), f"{settings.by}, {settings.learners}")


if __name__ == "__main__":
    main()
