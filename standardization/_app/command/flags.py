"""The command's flags, and the checks that need neither data nor a slow import."""

import argparse
import difflib
import math
import re
import warnings
from collections.abc import Sequence
from functools import partial
from itertools import takewhile
from typing import Any, NoReturn

from standardization._app.command.indicators import flags_by_indicator
from standardization._app.command.outputs import check_outputs
from standardization._app.command.rules import add_rules, check_rules, with_kind_of_overdispersion
from standardization._app.command.settings import SEVERAL_OUTCOMES, as_arguments, read_settings
from standardization._app.command.settings_tables import TABLES

PROGRAM = "profile-providers"
_EXAMPLE = f"""example:
  {PROGRAM} stays.csv --outcome died --provider hospital \\
      --covariates age sex severity --csv ratios.csv --report report.html"""
# Each has a --no- form, to override a settings file.
_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction, "default": False}
_NEEDS = [
    ("--time", "--horizon"),
    ("--horizon", "--time"),
    ("--censored", "--time"),
    ("--entry", "--time"),
    ("--groups", "--direct"),
    ("--baseline", "--period"),
    ("--period-order", "--period"),
    ("--expected-unit", "--expected"),
    ("--limit", "--monitor"),
    ("--revises", "--record"),
    ("--keep-verdicts", "--suppress"),
    ("--breakdown", "--pages"),
    ("--exclude", "--all-covariates"),
    ("--outcome-share", "--provider-share"),
    ("--provider-share", "--outcome-share"),
]
_EXCLUDES = [
    *((flag, "--direct") for flag in ("--within", "--period", "--expected", "--monitor")),
    *(("--expected", flag) for flag in ("--within", "--baseline", "--outcome-share")),
    *(("--model", flag) for flag in ("--expected", "--within", "--baseline", "--outcome-share")),
    *((flag, "--direct") for flag in ("--difference", "--patients", "--model", "--save-model")),
    *(("--separately", flag) for flag in ("--direct", "--expected", "--model", "--save-model")),
    *(("--save-model", flag) for flag in ("--model", "--expected")),
    *((flag, "--suppress") for flag in ("--monitor", "--patients")),  # both show single patients
]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {PROGRAM} --help.")


class _Once(argparse.Action):
    """Stores a value, and objects if it replaces another."""

    def __call__(self, _: Any, flags: argparse.Namespace, value: Any, flag: Any = None) -> None:
        earlier = flags.given.setdefault(self.dest, value)
        said = f"{flag} is given twice, as {earlier!r} and {value!r}"
        if earlier != value and self.dest == "outcome":
            raise ValueError(f"{said}. Name one column. {SEVERAL_OUTCOMES}")
        if earlier != value and self.dest == "provider":
            raise ValueError(f"{said}. Name one column, and run once for each.")
        if earlier != value:  # a script may override its own defaults
            warnings.warn(f"{said}. The last is used.", stacklevel=2)
        setattr(flags, self.dest, value)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the flags, or raise a ValueError that says what is wrong with them."""
    parser = _parser()
    arguments = with_kind_of_overdispersion(arguments)
    _refuse_unknown(arguments, re.findall(r"--[a-z-]+", parser.format_help()))
    flags, unused = parser.parse_known_args(arguments, argparse.Namespace(given={}))
    if unused and "--outcome" in arguments[:-2]:
        after = arguments[arguments.index("--outcome") + 2]
        if not after.startswith("-"):
            raise ValueError(f"--outcome takes one column, not {after!r} too. {SEVERAL_OUTCOMES}")
    if unused:
        parser.error(f"unrecognized arguments: {' '.join(unused)}")
    typed = {argument.partition("=")[0] for argument in takewhile("--".__ne__, arguments)}
    if flags.settings is not None:
        flags = _with_settings(parser, flags.settings, arguments, typed)
    if flags.indicators:
        flags.by_indicator = flags_by_indicator(flags, parser, typed, partial(_check, parser))
        flags.learners = _learners(flags)
    else:
        _check(parser, flags)
    return flags


def _check(
    parser: argparse.ArgumentParser, flags: argparse.Namespace, *, is_unadjusted: bool = False
) -> None:
    """Check the flags of one outcome."""
    named = {"FILE": flags.file, "--outcome": flags.outcome, "--provider": flags.provider}
    if absent := [name for name, value in named.items() if value is None]:
        parser.error(f"the following arguments are required: {', '.join(absent)}")
    adjustments = flags.covariates, flags.codes, flags.all_covariates, flags.expected, flags.model
    if not (any(adjustments) or is_unadjusted):
        parser.error("name the covariates with --covariates, or give --all-covariates")
    for flag, needed in _NEEDS:
        if _is_given(flags, flag) and not _is_given(flags, needed):
            raise ValueError(f"{flag} goes with {needed}. Add that, or leave it out.")
    for one, other in _EXCLUDES:
        if _is_given(flags, one) and _is_given(flags, other):
            raise ValueError(f"{one} is not allowed with {other}. Leave one of them out.")
    check_rules(flags)
    if flags.repeats is not None and flags.repeats < 1:
        raise ValueError("--repeats must be at least 1.")
    for name in "min_volume", "seed", "suppress":
        if (getattr(flags, name) or 0) < 0:
            raise ValueError(f"--{name.replace('_', '-')} cannot be negative.")
    if flags.horizon is not None and not 0 < flags.horizon < math.inf:
        raise ValueError("--horizon must be above 0, in the units of --time.")
    for share in flags.outcome_share, flags.provider_share:
        if share is not None and not 0 <= share < 1:
            raise ValueError(f"A share of {share:g} must lie between 0 and 1, such as 0.03.")
    for name in "per", "limit":
        if (value := getattr(flags, name)) is not None and not 0 < value < math.inf:
            raise ValueError(f"--{name} must be a number above 0.")
    if flags.where and flags.suppress:
        warnings.warn(
            "--suppress protects this release alone. If results are also published without "
            "--where, or with another, subtracting them can give hidden counts away.",
            stacklevel=2,
        )
    if flags.jobs == 0:
        raise ValueError("--jobs cannot be 0. Give a number of workers, or -1 for one a core.")
    if flags.jobs == 1 and flags.scheduler is not None:
        raise ValueError("--jobs 1 would leave the workers of --scheduler idle. Leave one out.")
    check_outputs(flags)
    flags.learners = _learners(flags)


def _learners(flags: argparse.Namespace) -> list[str]:
    return " ".join(flags.learners or ["default"]).replace(",", " ").split()


def _with_settings(
    parser: argparse.ArgumentParser, path: str, arguments: Sequence[str], typed: set[str]
) -> argparse.Namespace:
    defaults = vars(parser.parse_args([]))
    settings = read_settings(path, defaults)
    try:
        # The first parse has already given these warnings.
        with warnings.catch_warnings(action="ignore"):
            flags = parser.parse_args(
                [*as_arguments(settings, defaults, typed), *arguments], argparse.Namespace(given={})
            )
    except ValueError as error:
        raise ValueError(f"With the settings in {path}: {error}") from None
    if flags.file is None and "file" in settings:
        flags.file = str(settings["file"])
    for name in TABLES:
        setattr(flags, name, settings.get(name, {}))
    # A report's settings have no outputs, yet they must run again as they stand.
    if flags.pages is None and "--breakdown" not in typed:
        flags.breakdown = []
    return flags


def _refuse_unknown(arguments: Sequence[str], known: Sequence[str]) -> None:
    """Done before argparse, which would first complain that the right spelling is absent."""
    for argument in takewhile("--".__ne__, arguments):
        flag = argument.partition("=")[0]
        if re.fullmatch(r"--[\w-]+", flag) and flag not in known and "--help" not in arguments:
            close = difflib.get_close_matches(flag, known, n=1, cutoff=0.7)
            remedy = f"Did you mean {close[0]}?" if close else f"See {PROGRAM} --help."
            raise ValueError(f"There is no flag {flag}. {remedy}")


def _is_given(flags: argparse.Namespace, flag: str) -> bool:
    value = getattr(flags, flag[2:].replace("-", "_"))
    return value is not None and value is not False and value != []


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        usage="%(prog)s FILE --outcome COLUMN --provider COLUMN --covariates COLUMN... [options]",
        description="Compare providers' outcomes, adjusted for the patients that they treat.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.register("action", None, _Once)
    parser.set_defaults(**{name: {} for name in TABLES})  # which only a settings file gives
    _add_columns(parser.add_argument_group("columns"))
    _add_outcome(parser.add_argument_group("kinds of outcome"))
    _add_comparison(parser.add_argument_group("compared with whom"))
    _add_reading(parser.add_argument_group("reading the file"))
    _add_meanings(parser.add_argument_group("what the data mean, if it is not to be inferred"))
    _add_analysis(parser.add_argument_group("analysis"))
    _add_output(parser.add_argument_group("output"))
    return parser


# fmt: off
def _add_columns(group: Any) -> None:
    add = partial(group.add_argument, metavar="COLUMN")
    add_many = partial(add, nargs="+", action="extend", default=[])
    add("file", metavar="FILE", nargs="?", action="store",
        help="CSV, Excel, Parquet, Stata, SPSS or SAS; may be compressed")
    add("--outcome", help="an event, a status, a count or any numbers")
    add("--provider", help="the provider's name or code")
    add_many("--covariates", help="what was known of patients before care began")
    group.add_argument("--all-covariates", **_SWITCH,
        help="every other column, except identifiers and the provider's attributes")
    add_many("--exclude", help="columns that --all-covariates leaves out")
    add_many("--categorical", help="covariates whose numbers are codes")
    add_many("--codes", help="a set of codes: slots such as 'dx*', or a column of delimited codes")
    add("--record", help="identifies each row, as --revises needs; none may occur twice")
    add("--cluster", help="marks related rows, such as one patient's stays")
    add("--strata", help="the strata of a survey's design")
    add("--weights", help="survey weights")
    add("--frequency", help="how many patients the row stands for")


def _add_outcome(group: Any) -> None:
    add = group.add_argument
    add("--event", metavar="VALUE", action="append", default=[],
        help="the outcome's value that counts, unless it is 1, yes or true; may be repeated")
    add("--missing", choices=["refuse", "model"], default="refuse",
        help="what to do about missing outcomes (default: refuse)")
    add_one = partial(group.add_mutually_exclusive_group().add_argument, metavar="COLUMN")
    add_one("--trials", help="the outcome counts events among this many patients")
    add_one("--exposure", help="the outcome counts events in this much time")
    add_one("--time", help="the outcome is a status after this much follow-up")
    add("--horizon", type=float, metavar="TIME", help="compare the risks by this time")
    add("--entry", metavar="COLUMN", help="the time from which a patient was followed")
    add("--censored", metavar="VALUE", help="the status of a patient lost from view (default: 0)")


def _add_comparison(group: Any) -> None:
    add = partial(group.add_argument, metavar="COLUMN")
    add("--within", help="compare each provider with its own group")
    add("--period", help="profile each period, and test for change")
    add("--baseline", metavar="PERIOD", nargs="+", action="extend", default=[],
        help="compare later periods with the care in these")
    add("--expected", help="compare with these published risks or expected counts")
    add("--model", metavar="FILE", help="compare with a risk model that --save-model wrote")
    add("--revises", metavar="ORIGINAL",
        help="FILE corrects this earlier file, and is scored by that run's own models")
    add("--monitor", help="add each provider's CUSUM, in the order of these dates")
    add("--limit", type=float, metavar="H", help="the CUSUM's limit (default: simulated)")


def _add_reading(group: Any) -> None:
    add = group.add_argument
    add_many = partial(add, nargs="+", action="extend", default=[])
    add("--settings", metavar="FILE", help="flags in TOML, and any indicators, labels or mergers")
    add_many("--where", metavar="COLUMN=VALUE", help="keep these rows; also != < <= > >=")
    add_many("--na-values", metavar="VALUE", help="values that mean missing, or COLUMN=VALUE")
    add("--encoding", metavar="NAME", help="a text file's encoding, such as cp1252, if misdetected")
    add("--decimal", metavar="MARK", help="the decimal mark, . or , if it is ambiguous")
    add("--date-order", choices=["day-first", "month-first"], help="for ambiguous dates")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def _add_meanings(group: Any) -> None:
    add = group.add_argument
    add_many = partial(add, nargs="+", action="extend", default=[])
    add("--rows", choices=["patients", "totals"], help="what each row stands for")
    add_many("--sum-rows", metavar="COLUMN=VALUE", help="rows that only add up others, or none")
    add_many("--not-missing", metavar="COLUMN=VALUE", help="real values that look missing")
    add_many("--same-codes", metavar="OTHER=USUAL", help="two spellings of one code, or none")
    add("--expected-unit", metavar="UNIT", help="count, rate, percent, or such as 'per 1000'")
    add_many("--period-order", metavar="PERIOD", help="the periods, from first to last")


def _add_analysis(group: Any) -> None:
    add = group.add_argument
    add("--direct", **_SWITCH, help="rates on one population, which may be ranked")
    add("--difference", **_SWITCH, help="observed minus expected, in place of the ratio")
    add("--groups", metavar="COLUMN", help="with --direct: compare within these groups, or auto")
    add("--learners", nargs="+", action="extend", default=[], metavar="NAME",
        help="a preset, default or fast, or names such as glm splines forest xgboost")
    add("--separately", metavar="COLUMN",
        help="fit models for each of these groups of patients, and add up their results")
    add("--balancing", **_SWITCH | {"default": True}, help="undersmooth, to reduce bias")
    add("--textbook", **_SWITCH, help="the published estimator and Wald's limits, uncorrected")
    add("--repeats", type=int, metavar="N", help="cross-fit on N splits of the rows (default: 1)")
    add_rules(group)
    add("--min-volume", type=int, default=1, metavar="N", help="no verdict below N patients")
    add("--shrinkage", **_SWITCH, help="add shrunken estimates, and each one's reliability")
    add("--fdr", **_SWITCH, help="hold the false discovery rate at 1 - level")
    add("--outcome-share", type=float, metavar="SHARE",
        help="sensitivity: how much of the outcome a hidden factor explains, such as 0.03")
    add("--provider-share", type=float, metavar="SHARE", help="and how much of who goes where")
    seeds = "for the learners; for the folds too, with up to five providers (default: 0)"
    add("--seed", type=int, default=0, metavar="N", help=seeds)
    add("--jobs", type=int, metavar="N", help="workers, or -1 for one a core (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="use all the workers of this dask scheduler")


def _add_output(group: Any) -> None:
    add = group.add_argument
    add("--csv", metavar="FILE", help="write the full table")
    add("--report", metavar="FILE", help="write a self-contained HTML report")
    add("--pages", metavar="FOLDER", help="write a page for each provider, which names no other")
    add("--breakdown", nargs="+", action="extend", default=[], metavar="COLUMN",
        help="the pages' kinds of case (default: three covariates)")
    add("--rescale", **_SWITCH | {"default": True},
        help="allow for a --breakdown column that is no covariate but predicts the outcome")
    add("--paragraph", metavar="TEXT", help="the programme's own text, for every page")
    add("--patients", metavar="FILE", help="write each patient's expected risk: confidential")
    add("--save-model", metavar="FILE", help="write the risk model, which holds no patient's row")
    add("--refit", action=argparse.BooleanOptionalAction,
        help="make the further fits for the report's comparisons (default: for smaller data)")
    add("--suppress", type=int, metavar="N", help="give away no count from 1 to N, such as 10")
    add("--keep-verdicts", **_SWITCH, help="leave a large suppressed provider its verdict")
    add("--per", type=float, metavar="N", help="show rates per N units of time, or per N patients")
    add("--title", metavar="TEXT", help="the title of the table and the report")
    add("--highlight", metavar="PROVIDER", help="one provider to point out")
    add("--outcome-name", metavar="WORDS", help="such as deaths, or 'length of stay'")
    add("--provider-name", metavar="WORD", help="such as hospital")
    add("--patient-name", metavar="WORD", help="such as resident")
    add("--time-unit", metavar="WORD", help="the unit of --time or --exposure, such as day")
# fmt: on
