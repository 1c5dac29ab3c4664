"""--separately on a partitioned folder: each worker reads its own groups, and sends back sums."""

import argparse
import codecs
import shutil
import textwrap
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pandas as pd

from standardization import IndirectProfile, Parts, indirect
from standardization._app.command.files import Extract, Request, arrow
from standardization._app.command.files.partitions import Partitions, is_partitioned, take_census
from standardization._app.command.files.together import MOST_ROWS_OF_A_TABLE
from standardization._app.command.fitting import arguments_for, rows_of
from standardization._app.command.tables import as_csv
from standardization._app.command.terminal import Note, Terminal
from superlearn import collect_warnings

# With any of these flags, one process needs the rows of all the groups.
_NEED_EVERY_ROW = "period within monitor revises record breakdown trials frequency sum_rows"


@dataclass(frozen=True)
class ByParts:
    """A folder that is read by parts. One of its groups, the `pilot`, settles the covariates."""

    partitions: Partitions
    tally: pd.Series
    pilot: Extract
    flags: argparse.Namespace

    @classmethod
    def of(
        cls, flags: argparse.Namespace, request: Request, terminal: Terminal
    ) -> "ByParts | None":
        """Take the folder's census. Return None if it must be read whole."""
        if flags.separately is None or not Path(flags.file).is_dir():
            return None
        root = Path(flags.file).absolute()  # A cluster's workers may be in another folder.
        parts = arrow.parts_in(root)
        if reason := _why_whole(parts, flags, request):
            terminal.tell(f"All the groups are read by one process, since {reason}")
            return None
        terminal.tell(f"Counting the groups, providers and outcomes in {len(parts):,} files")
        partitions = take_census(root, parts, request)
        tally = _tally(partitions, flags)
        group = _most_telling(tally)
        # The pilot's own worker will give its warnings.
        with collect_warnings():
            pilot = partitions.read([group], replace(request, notes=[]))
        found = cls(partitions, tally, replace(pilot, mergers=partitions.census.mergers), flags)
        terminal.tell(found._describe(group))
        return found

    def profile(self, scratch: Path | None) -> IndirectProfile:
        """Fit every group. With a `scratch` folder, the workers write their patients there."""
        pilot = self.pilot
        request = pilot.request
        if request.all_covariates:
            sets = request.code_sets(self.partitions.header)
            named = [name for name in pilot.covariates if name not in sets]
            request = replace(request, all_covariates=False, exclude=(), covariates=named)
        read = partial(_read, self.partitions, request, self.flags, pilot.notes)
        labels = self.partitions.census.data[self.flags.separately].cat.categories.tolist()
        write = None if scratch is None else partial(_write, scratch, labels)
        copy = replace(pilot, data=pilot.data.copy(deep=False))  # Its outcome may be recoded.
        _, options = arguments_for(copy, self.flags, None)
        return indirect(Parts(self.tally, read, write), **options)

    def _describe(self, pilot: Hashable) -> str:
        request = self.pilot.request
        census = self.partitions.census
        total = f"{self.tally.sum():,}" + f" of {self.partitions.count:,}" * bool(request.where)
        groups, providers = (
            census.data[x].nunique() for x in (request.separately, request.provider)
        )
        lines = [
            f"Found {request.counted(f'{total} rows, ')}{groups:,} groups ({request.separately}) "
            f"and {providers:,} providers ({request.provider})"
        ]
        if census.event is not None:
            code = 1 if census.censored is None else census.event
            events = self.partitions.copies[census.data[request.outcome] == code].sum()
            lines[0] += request.counted(f", with the event in {events:,} of the rows")
        lines += [*census.notes, f"Each group is read by itself. Here is one of them, {pilot!r}:"]
        return "\n".join([*lines, textwrap.indent(self.pilot.describe(), "  ")])


def _most_telling(tally: pd.Series) -> Hashable:
    """Return the group with the most rows that do not have its commonest outcome.

    In a group with no events, any covariate would seem to give the outcome away.
    """
    if tally.index.nlevels < 3:  # The outcome is a measurement.
        return tally.groupby(level=0, observed=True).sum().idxmax()
    by_outcome = tally.groupby(level=[0, 2], observed=True).sum().groupby(level=0, observed=True)
    return (by_outcome.sum() - by_outcome.max()).idxmax()


def _why_whole(
    parts: Sequence[arrow.ArrowFile], flags: argparse.Namespace, request: Request
) -> str:
    count = sum(part.count for part in parts)
    if not (count and is_partitioned(parts, flags.separately)):
        return f"the folder is not partitioned by {flags.separately!r}"
    if needs := [name for name in _NEED_EVERY_ROW.split() if getattr(flags, name)]:
        return f"--{needs[0].replace('_', '-')} needs all the rows together"
    if request.may_hold_totals and request.rows != "patients" and count <= MOST_ROWS_OF_A_TABLE:
        return "they may be totals, of which one group could be the sum"
    return ""


def _tally(partitions: Partitions, flags: argparse.Namespace) -> pd.Series:
    census = partitions.census
    data = rows_of(replace(census, data=census.data.copy()), flags, None)[0]
    copies = pd.Series(partitions.copies, pd.MultiIndex.from_frame(data))
    return copies.groupby(level=list(data), observed=True, dropna=False).sum()


def _read(
    partitions: Partitions,
    request: Request,
    flags: argparse.Namespace,
    said: Sequence[str],
    groups: list[Hashable],
) -> pd.DataFrame:
    """Return some groups' rows, indexed by their numbers in the folder. It runs on a worker."""
    extract = partitions.read(groups, replace(request, notes=[]))
    for note in extract.notes:
        if note not in said:
            warnings.warn(note, Note, stacklevel=2)
    return rows_of(extract, flags, None)[0].set_axis(pd.Index(extract.rows))


def _write(
    scratch: Path, labels: list[Hashable], groups: list[Hashable], patients: pd.DataFrame
) -> None:
    """A fit that is run again after a lost worker writes over its own file."""
    path = scratch / f"{labels.index(groups[0]):09}.csv"
    path.write_bytes(as_csv(patients, ["row"]).encode(errors="replace"))


def joined_patients(scratch: Path) -> Path:
    """Join the workers' files, group after group, under one header."""
    parts = sorted(scratch.glob("*.csv"))
    headers = []
    for part in parts:
        with part.open("rb") as file:
            headers.append(file.readline())
    whole = scratch / "whole"
    with whole.open("wb") as target:
        # The mark of UTF-8 is on any part that needs it.
        target.write(max(headers, key=lambda header: header.startswith(codecs.BOM_UTF8)))
        for part in parts:
            with part.open("rb") as file:
                file.readline()
                shutil.copyfileobj(file, target)
            part.unlink()
    return whole
