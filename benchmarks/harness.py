"""Seeded, parallel, resumable runs: each task's table is saved as soon as it is done."""

import argparse
import shutil
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm


def options(description, **counts):
    """Parse the command line. Each keyword adds a flag with that default."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run that saves nothing")
    parser.add_argument("--fresh", action="store_true", help="discard saved results first")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: every core)")
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / ".results")
    for name, default in counts.items():
        parser.add_argument(
            f"--{name}", type=type(default), default=default, help=f"default {default}"
        )
    return parser.parse_args()


def run(name, function, tasks, settings):
    """Return `function(*task)` for every task, as one table."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) if settings.quick else settings.results / name
        if settings.fresh:
            shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True, exist_ok=True)
        paths = {task: folder / f"{'-'.join(map(str, task))}.csv" for task in tasks}
        due = [task for task in tasks if not paths[task].exists()]
        parallel = Parallel(1 if settings.quick else settings.jobs, return_as="generator_unordered")
        finished = parallel(delayed(_save)(function, task, paths[task]) for task in due)
        list(tqdm(finished, total=len(due), desc=name, disable=None))
        return pd.concat([pd.read_csv(path) for path in paths.values()], ignore_index=True)


def _save(function, task, path):
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Positivity fails")  # the studies count these
        table = function(*task)
    table.to_csv(path.with_suffix(".part"), index=False)
    path.with_suffix(".part").replace(path)


def with_error(values, digits=3, scale=1):
    """Format a mean over data sets with its Monte Carlo standard error."""
    values = scale * values.dropna().astype(float)
    if values.empty:
        return ""
    error = values.std() / np.sqrt(len(values))
    return f"{values.mean():.{digits}f} ± {error:.{digits}f}"


def show(table, title=None):
    """Print a table as Markdown, ready for the docs."""
    table = table.reset_index()
    lines = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).to_numpy()]
    if title:
        print(f"\n{title}\n")
    for line in lines:
        print("| " + " | ".join("" if pd.isna(cell) else str(cell) for cell in line) + " |")


def seconds(function, repeats=1):
    """Return the shortest time that a call takes."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)
