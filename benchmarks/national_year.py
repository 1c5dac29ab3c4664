"""A national year of stays, from a file to a report through the command: time and peak memory.

Run it on an idle Unix machine. Flags that it does not know go to the command.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import pandas as pd

from benchmarks.claims import claims
from benchmarks.harness import show

COMMAND = [sys.executable, "-c", "from standardization._app.command import main; exit(main())"]


def write(path, rows, providers, covariates):
    data, names = claims(rows, providers, covariates)
    if path.suffix == ".csv":
        data.round(2).to_csv(path, index=False)
    else:
        data.to_parquet(path)
    return names


def measure(arguments):
    """Echo the progress with its times. Return them, and what the command's process used."""
    start, times = perf_counter(), {}
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, *arguments], **streams) as command:
        for line in command.stderr:
            times[perf_counter() - start] = line
            if not line.startswith("Covariate"):
                print(f"{perf_counter() - start:7.1f} s  {line}", end="", flush=True)
        _, status, usage = os.wait4(command.pid, 0)
    if status:
        sys.exit("The command failed.")
    return pd.Series(times), usage


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"rows": 10_000_000, "providers": 200, "covariates": 30}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default:,}")
    parser.add_argument("--format", choices=["parquet", "csv"], default="parquet")
    settings, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as folder:
        path, report = Path(folder, f"stays.{settings.format}"), Path(folder, "report.html")
        # A child's peak starts from its parent's, so the data are made in another process.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            size = settings.rows, settings.providers, settings.covariates
            names = pool.submit(write, path, *size).result()
        columns = ["--outcome", "outcome", "--provider", "provider", "--covariates", *names]
        lines, usage = measure([path, *columns, "--report", report, *flags])
        megabytes = path.stat().st_size / 1e6
    times = lines.index.to_series()
    result = {
        "size": " × ".join(f"{count:,}" for count in size),
        "file MB": round(megabytes),
        "seconds to read": round(times[lines.str.startswith("Read ")].iloc[0], 1),
        "seconds in all": round(times.iloc[-1], 1),
        "longest silence": round(times.diff().max(), 1),
        "peak GB": round(usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024), 2),
    }
    show(pd.DataFrame([result]).set_index("size"), " ".join([settings.format, *flags]))


if __name__ == "__main__":
    main()
