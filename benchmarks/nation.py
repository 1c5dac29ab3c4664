"""A nation in groups, from a partitioned Parquet folder to a report: time and peak memory.

It runs a tenth of the groups and then all of them. Run it on an idle Linux machine. Flags that it
does not know go to the command.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
import psutil

from benchmarks.claims import claims
from benchmarks.harness import show
from benchmarks.national_year import COMMAND

PROJECTED = (16, 100)


def write(folder, group, rows, providers, covariates):
    """Each group has its own risks, and its own providers' sizes and case mix."""
    data, names = claims(rows, providers, covariates, seed=group)
    (folder / f"group={group:03}").mkdir(parents=True)
    data.to_parquet(folder / f"group={group:03}" / "stays.parquet")
    return names


def measure(arguments, log):
    """Return the seconds, and each process's peak GB and processor seconds, the command's first."""
    start, used = time.perf_counter(), {}
    with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.DEVNULL, stderr=log) as command:
        parent = psutil.Process(command.pid)
        while command.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):  # one may have just ended
                for each in [parent, *parent.children(recursive=True)]:
                    status = Path(f"/proc/{each.pid}/status").read_text()
                    peak = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
                    used[each.pid] = peak, sum(each.cpu_times()[:2])
            time.sleep(0.2)
    if command.returncode:
        sys.exit(f"The command failed:\n{Path(log.name).read_text()[-2000:]}")
    return time.perf_counter() - start, pd.DataFrame(used, ["GB", "seconds"]).T


def summary(seconds, used, groups, table):
    """The projection runs the parent's work in turn, and the equal groups in whole rounds."""
    parent, workers = used.iloc[0], used.iloc[1:]
    rounds = {count: -(-groups // count) for count in PROJECTED}
    return {
        "seconds": round(seconds),
        "parent's seconds": round(parent.seconds),
        "workers' seconds": round(workers.seconds.sum()),
        "parent's GB": round(parent.GB, 2),
        "worker's GB": round(workers.GB.max(), 2),
        "flagged %": round(100 * (table.flag != "as expected").mean(), 1),
    } | {
        f"projected for {count}": round(parent.seconds + each * workers.seconds.sum() / groups)
        for count, each in rounds.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    defaults = {"groups": 100, "rows": 500_000, "providers": 200, "covariates": 30, "jobs": 2}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default:,}")
    settings, flags = parser.parse_known_args()
    size = settings.rows, settings.providers, settings.covariates
    rows = {}
    with tempfile.TemporaryDirectory() as scratch, Path(scratch, "log").open("w") as log:
        folder, report, table = (Path(scratch, name) for name in ("stays", "r.html", "t.csv"))
        written = 0
        for groups in (settings.groups // 10, settings.groups):
            with ProcessPoolExecutor(settings.jobs, get_context("spawn")) as pool:
                jobs = [pool.submit(write, folder, k, *size) for k in range(written, groups)]
                names = [job.result() for job in jobs][0]  # noqa: RUF015, all must end
            written = groups
            arguments = [folder, "--outcome", "outcome", "--provider", "provider"]
            arguments += ["--covariates", *names, "--separately", "group", "--learners", "fast"]
            arguments += ["--jobs", str(settings.jobs), "--report", report, "--csv", table, *flags]
            found = summary(*measure(arguments, log), groups, pd.read_csv(table))
            rows[f"{groups * settings.rows:,} in {groups}"] = found
            show(pd.DataFrame(rows, dtype=object).T.rename_axis("rows, in groups"))


if __name__ == "__main__":
    main()
