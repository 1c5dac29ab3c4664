"""Time and peak memory up to national size. Run it on an idle Unix machine."""

import argparse
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from time import perf_counter, process_time

import joblib
import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor
from threadpoolctl import threadpool_limits

import standardization
from benchmarks.claims import claims
from benchmarks.harness import seconds, show

# Each case is a standardization, a preset, and how the work is shared out.
CASES = {
    "indirect": ("indirect", "fast", "one thread"),
    "two": ("indirect", "fast", "two workers"),
    "dask": ("indirect", "fast", "two dask workers"),
    "direct": ("direct", "fast", "one thread"),
    "default": ("indirect", "default", "one thread"),
}


def floor(x, providers):
    """One float32 pass of exp(X @ B), normalised by row and summed by column, at its best."""
    slopes = np.random.default_rng(0).normal(0, 0.1, (x.shape[1], providers)).astype(np.float32)

    def one_pass(rows, step):
        totals = np.zeros(providers)
        for start in range(0, rows, step):
            scores = x[start : start + step] @ slopes
            np.exp(scores, out=scores)
            scores /= scores.sum(axis=1, keepdims=True)
            totals += scores.sum(axis=0)

    step = min([32, 128, 512], key=lambda step: seconds(lambda: one_pass(10_000, step), 2))
    return seconds(lambda: one_pass(len(x), step))


@contextmanager
def workers(sharing):
    """Yield `n_jobs`. Starting a cluster is not timed."""
    if "dask" not in sharing:
        yield 2 if "two" in sharing else 1
        return
    from distributed import Client

    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(**local), joblib.parallel_config(backend="dask"):
        yield 2


def measure(kind, preset, sharing, rows, providers):
    warnings.filterwarnings("ignore", "Positivity fails")
    data, covariates = claims(rows, providers, 30)
    columns = {"outcome": "outcome", "provider": "provider", "covariates": covariates}
    with threadpool_limits(1):
        least = floor(data[covariates].to_numpy(np.float32), providers)
        with workers(sharing) as jobs:
            start, used = perf_counter(), process_time()
            profile = getattr(standardization, kind)(data, **columns, learners=preset, n_jobs=jobs)
            table = profile.table()
            elapsed, used = perf_counter() - start, process_time() - used
    get_reusable_executor().shutdown()  # idle workers would keep this process alive
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    above = table.estimate > table.reference
    flagged = [
        f"{100 * np.mean(side & (table.p_value < alpha)):.2f}"
        for alpha in (0.05, 0.001)
        for side in (~above, above)
    ]
    return {
        "case": f"{kind}, {preset}, {sharing}",
        "seconds": round(elapsed, 1),
        "in the parent": round(used, 1),
        "÷ floor": round(elapsed / least, 1),
        "peak GB": round(peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), 2),
        "flagged % at 95 (lower, higher)": ", ".join(flagged[:2]),
        "at 99.9": ", ".join(flagged[2:]),
        "no verdict %": round(100 * table.flag.isna().mean(), 1),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--providers", type=int, default=5_000)
    flags, results = parser.parse_args(), []
    # A new process for each case, so that each peak is its own.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in flags.cases:
            results.append(pool.submit(measure, *CASES[name], flags.rows, flags.providers).result())
            print(results[-1], file=sys.stderr)
    show(pd.DataFrame(results).set_index("case"), f"{flags.rows:,} × {flags.providers:,}")
