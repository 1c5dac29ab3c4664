"""The command's flags, and the checks that need no data."""

import argparse
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from superlearn import cross_fit

PROGRAM = "profile-providers"
_EXAMPLE = f"""example:
  {PROGRAM} stays.csv --outcome died --provider hospital \\
      --covariates age sex severity --csv ratios.csv --report report.html"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {PROGRAM} --help.")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the flags, or raise a ValueError that says what is wrong with them."""
    flags = _parser().parse_args(arguments)
    if not 0 < flags.level < 1:
        raise ValueError(f"--level {flags.level:g} must lie between 0 and 1, such as 0.95.")
    if flags.min_volume < 0 or flags.seed < 0:
        raise ValueError("--min-volume and --seed cannot be negative.")
    if flags.jobs == 0:
        raise ValueError("--jobs cannot be 0. Give a number of workers, or -1 for one a core.")
    _check_outputs(flags)
    flags.learners = flags.learners or ["default"]
    # With nothing to learn this returns at once, having checked the names.
    nothing = np.zeros(4)
    cross_fit(nothing[:, None], nothing, target_type="binary", learners=flags.learners, folds=2)
    return flags


def _check_outputs(flags: argparse.Namespace) -> None:
    taken = {"the input": flags.file}
    for flag, path in [("--csv", flags.csv), ("--report", flags.report)]:
        if path is None:
            continue
        for role, other in taken.items():
            if _is_same(path, other):
                raise ValueError(f"{flag} {path} is the same file as {role}. Give another path.")
        taken[flag], target = path, Path(os.path.realpath(path))
        if path.endswith(("/", os.sep)) or (os.path.exists(path) and not os.path.isfile(path)):
            raise ValueError(f"{flag} {path} is a folder or a device. Give a file's name.")
        try:
            tempfile.TemporaryFile(dir=target.parent).close()
            if target.exists():
                target.open("ab").close()  # fails if it is read-only, or open in a spreadsheet
        except OSError as error:
            raise ValueError(f"{flag} {path} cannot be written: {error.strerror}.") from None


def _is_same(one: str, other: str) -> bool:
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return len({os.path.normcase(os.path.realpath(path)) for path in (one, other)}) == 1


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        usage="%(prog)s FILE --outcome COLUMN --provider COLUMN --covariates COLUMN... [options]",
        description="Compare providers' outcomes, adjusted for the patients that they treat.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument_group("data").add_argument
    add("file", metavar="FILE", help="a row a patient: CSV, TSV, Excel, Parquet, Stata or SAS")
    add("--outcome", required=True, metavar="COLUMN", help="two values, or any numbers")
    add("--provider", required=True, metavar="COLUMN", help="the provider's name or code")
    add("--covariates", required=True, nargs="+", action="extend", metavar="COLUMN",
        help="patients' traits before care began")  # fmt: skip
    add("--categorical", nargs="+", action="extend", default=[], metavar="COLUMN",
        help="covariates whose numbers are codes")  # fmt: skip
    add("--event", metavar="VALUE", help="the outcome's value that counts, unless it is 1 or true")
    add("--cluster", metavar="COLUMN", help="marks related rows, such as one patient's stays")
    add("--weights", metavar="COLUMN", help="survey weights")
    add("--missing", choices=["refuse", "model"], default="refuse",
        help="what to do about missing outcomes (default: refuse)")  # fmt: skip
    add("--encoding", metavar="NAME", help="of a text file, if it cannot be told: cp1252, say")
    add("--decimal", metavar="MARK", help="the decimal mark, . or , if it cannot be told")
    add("--sheet", metavar="NAME", help="the sheet of an Excel workbook")

    group = parser.add_argument_group("analysis")
    add = group.add_mutually_exclusive_group().add_argument
    add("--direct", action="store_true", help="rates on one population, which may be ranked")
    add("--difference", action="store_true", help="observed minus expected, in place of the ratio")
    add = group.add_argument
    add("--learners", nargs="+", action="extend", metavar="NAME",
        help="a preset, default or fast, or names such as glm splines forest xgboost")  # fmt: skip
    add("--level", type=float, default=0.95, help="of intervals and flags (default: 0.95)")
    add("--min-volume", type=int, default=1, metavar="N", help="no verdict below N patients")
    add("--overdispersion", action="store_true", help="allow for providers' ordinary variation")
    add("--fdr", action="store_true", help="hold the false discovery rate at 1 - level")
    add("--seed", type=int, default=0, metavar="N", help="for folds and learners (default: 0)")
    add("--jobs", type=int, metavar="N", help="workers, or -1 for one a core (default: 1)")

    add = parser.add_argument_group("output").add_argument
    add("--csv", metavar="FILE", help="write the full table")
    add("--report", metavar="FILE", help="write a self-contained HTML report")
    return parser
