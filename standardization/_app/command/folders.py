"""Which files of a folder are the parts of one table. Nothing here is slow to import."""

import json
import os
import re
import warnings
from collections.abc import Iterator
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path

MARKS = (b"PAR1", b"ARROW1", b"FEA1", b"\xff\xff\xff\xff")  # Parquet's first bytes, and Arrow's
# A log of one of these names says which files count, in its folder and in all below it.
_LOGS = ("_delta_log", ".hoodie", "_spark_metadata")
_ICEBERG_LOG = "*.metadata.json"
_UNFINISHED = "_temporary"
_BOOKKEEPING = ("_SUCCESS", "_metadata", "_common_metadata", "_started_", "_committed_")
# Databricks puts the number of the job that wrote a part in the part's name.
_JOB = re.compile(r"\btid-(\d+)")
_EXPORT = "Export the table as plain Parquet."


def parts_of(folder: Path) -> list[Path]:
    """Return the files that hold the table's rows, and warn of the others."""
    if log := log_above(folder) or next(_logs_in(folder), None):
        raise ValueError(
            f"There is {str(log)!r}, so the folder belongs to a Delta, Iceberg or Hudi table, or "
            f"is unfinished, and some files may be superseded. {_EXPORT}"
        )
    files = list(files_in(folder))
    written = [file for file in files if would_be_part(file, folder)]
    stale = set().union(*map(_uncommitted, {file.parent for file in written}))
    # A link such as latest.parquet must not count a part's rows twice.
    by_target = {file.resolve(): file for file in reversed(written) if file not in stale}
    parts = sorted(by_target.values(), key=Path.as_posix)  # as pyarrow and pandas order them
    if not parts:
        raise ValueError(f"The folder {str(folder)!r} has no Parquet file. Name the file to read.")

    linked_folders = [path for path in folder.rglob("*") if path.is_symlink() and path.is_dir()]
    others = {file for file in files if not file.name.startswith((".", *_BOOKKEEPING))}
    for skipped, which in [
        (others.union(linked_folders) - stale - set(parts), "in the folder"),
        (stale.intersection(written), "that Databricks has replaced, or never committed,"),
    ]:
        if names := sorted(str(file.relative_to(folder)) for file in skipped):
            warnings.warn(f"These files {which} are not read: {names[:10]}", stacklevel=2)
    return parts


def files_in(folder: Path) -> Iterator[Path]:
    return filter(Path.is_file, sorted(folder.rglob("*")))


def would_be_part(file: Path, folder: Path) -> bool:
    """Say whether a file inside the folder, which need not exist yet, is taken for a part."""
    is_hidden = any(name.startswith(".") for name in file.relative_to(folder).parts)
    if is_hidden or file.name.startswith(_BOOKKEEPING):
        return False
    return file.suffix == ".parquet" or (file.is_file() and first_bytes(file).startswith(MARKS))


def is_bookkeeping(name: str) -> bool:
    """Say whether a file or folder of this name tells which parts count."""
    return (
        name in (*_LOGS, _UNFINISHED)
        or name.startswith(_BOOKKEEPING)
        or fnmatchcase(name, _ICEBERG_LOG)
    )


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(8)


def log_above(path: Path) -> Path | None:
    """Return the log of the table of which `path` is one partition or one file, if there is one."""
    path = path.resolve()
    lineage = [path, *path.parents]
    logs = [folder / name for folder in path.parents for name in _LOGS]
    # Other folders beside an unfinished job are no part of it, but its partitions are.
    partitions = takewhile(lambda folder: "=" in folder.name, lineage)
    logs += [partition.parent / _UNFINISHED for partition in partitions]
    for folder in lineage:
        if folder.name == "data":  # Iceberg keeps its log beside its data
            logs += (folder.parent / "metadata").glob(_ICEBERG_LOG)
    return next(filter(os.path.exists, logs), None)


def _logs_in(folder: Path) -> Iterator[Path]:
    for pattern in *_LOGS, _ICEBERG_LOG, _UNFINISHED:
        yield from folder.rglob(pattern)


def _uncommitted(folder: Path) -> set[Path]:
    """Return the files, directly in the folder, that Databricks' records of its jobs rule out.

    A job leaves _started_<number> as it begins. If it succeeds it leaves _committed_<number>, which
    lists the files that it added and those that they replace.
    """
    started = {file.name.removeprefix("_started_") for file in folder.glob("_started_*")}
    committed = set[str]()
    added = set[str]()
    removed = set[str]()
    for file in folder.glob("_committed_*"):
        committed.add(file.name.removeprefix("_committed_"))
        try:
            record = json.loads(file.read_bytes())
            added.update(record["added"])
            removed.update(record["removed"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{str(file)!r} should say which files are superseded, but does not. {_EXPORT}"
            ) from None

    if absent := sorted(name for name in added - removed if not (folder / name).exists()):
        warnings.warn(
            f"Databricks wrote {absent[:10]} in {str(folder)!r}, but they are not there. Unless "
            "they were removed on purpose, rows are missing: copy the folder again.",
            stacklevel=2,
        )
    names = {file.name for file in folder.iterdir() if file.is_file()}
    for name in names - added - removed:
        job = _JOB.search(name)
        if job and job[1] in started | committed:
            removed.add(name)
        elif not job and started - committed and would_be_part(folder / name, folder):
            raise ValueError(
                f"A job that wrote to {str(folder)!r} is unfinished, and {name!r} may be its work. "
                f"{_EXPORT}"
            )
    return {folder / name for name in removed}
