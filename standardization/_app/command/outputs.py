"""Checks, made before any work, that each output can be written where it is asked for."""

import argparse
import os
import tempfile
from pathlib import Path


def check_outputs(flags: argparse.Namespace) -> None:
    inputs = {"--settings": flags.settings, "--model": flags.model, "--revises": flags.revises}
    taken = {"the input": flags.file} | {flag: path for flag, path in inputs.items() if path}
    if flags.pages is not None:
        _check_folder(flags.pages)
        taken["--pages"] = flags.pages
    for flag, path in [
        ("--csv", flags.csv),
        ("--report", flags.report),
        ("--patients", flags.patients),
        ("--save-model", flags.save_model),
    ]:
        if path is None:
            continue
        for role, other in taken.items():
            if _is_same(path, other):
                raise ValueError(f"{flag} {path} is the same file as {role}. Give another path.")
        taken[flag] = path
        target = Path(os.path.realpath(path))
        if path.endswith(("/", os.sep)) or (os.path.exists(path) and not os.path.isfile(path)):
            raise ValueError(f"{flag} {path} is a folder or a device. Give a file's name.")
        try:
            tempfile.TemporaryFile(dir=target.parent).close()
            if target.exists():
                target.open("ab").close()  # fails if it is read-only, or open in a spreadsheet
        except OSError as error:
            raise ValueError(f"{flag} {path} cannot be written: {error.strerror}.") from None


def _check_folder(path: str) -> None:
    folder = Path(os.path.realpath(path))
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--pages {path} is a file. Give a folder's name.")
    try:
        tempfile.TemporaryFile(dir=next(p for p in (folder, *folder.parents) if p.exists())).close()
    except OSError as error:
        raise ValueError(f"--pages {path} cannot be written: {error.strerror}.") from None


def _is_same(one: str, other: str) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return len({os.path.normcase(os.path.realpath(path)) for path in (one, other)}) == 1
