"""Time and peak memory up to national size, on one thread. Run it on an idle Unix machine."""

import argparse
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import perf_counter

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import standardization
from benchmarks.claims import claims
from benchmarks.harness import seconds, show

CASES = {
    "indirect": [(1_000_000, 5_000), (100_000, 5_000), (100_000, 500)],
    "direct": [(1_000_000, 5_000)],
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


def measure(kind, rows, providers):
    warnings.filterwarnings("ignore", "Positivity fails")
    data, covariates = claims(rows, providers, 30)
    columns = {"outcome": "outcome", "provider": "provider", "covariates": covariates}
    with threadpool_limits(1):
        least = floor(data[covariates].to_numpy(np.float32), providers)
        start = perf_counter()
        table = getattr(standardization, kind)(data, **columns, learners="fast").table()
        elapsed = perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    above = table.estimate > table.reference
    flagged = [
        f"{100 * np.mean(side & (table.p_value < alpha)):.2f}"
        for alpha in (0.05, 0.001)
        for side in (~above, above)
    ]
    return {
        "size": f"{rows:,} × {providers:,}",
        "seconds": round(elapsed, 1),
        "÷ floor": round(elapsed / least, 1),
        "peak GB": round(peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), 2),
        "flagged % at 95 (lower, higher)": ", ".join(flagged[:2]),
        "at 99.9": ", ".join(flagged[2:]),
        "no verdict %": round(100 * table.flag.isna().mean(), 1),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=CASES)
    kind = parser.parse_args().kind
    # A new process for each case, so that each peak is its own.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        results = [pool.submit(measure, kind, *case).result() for case in CASES[kind]]
    show(pd.DataFrame(results).set_index("size"), kind)
