"""`profile-providers`: from an analyst's file to a table and a report."""

import argparse
import contextlib
import os
import re
import shlex
import sys
import textwrap
import warnings
from collections.abc import Sequence
from functools import cache
from typing import TextIO

import pandas as pd

from standardization._command.files import Extract, read_extract
from standardization._command.flags import PROGRAM, parse
from standardization._direct import direct
from standardization._indirect import indirect
from standardization._report.findings import AnyProfile, Comparison, Findings, plain
from standardization._report.page import write_report
from standardization._report.saving import write_whole

_READER_FLAGS = (
    "outcome provider covariates categorical event cluster weights encoding decimal sheet"
)
_TABLE_FLAGS = "level min_volume overdispersion fdr"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    warn_once = cache(lambda text: _tell(f"Warning: {_one_line(text)}"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
            _run(parse(arguments), shlex.join([PROGRAM, *arguments]))
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Python flushes stdout again as it exits, and would complain then.
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        _tell(f"{PROGRAM}: error: {_one_line(str(error) or type(error).__name__)}")
        return 2
    return 0


def _run(flags: argparse.Namespace, command: str) -> None:
    reading = {name: getattr(flags, name) for name in _READER_FLAGS.split()}
    extract = read_extract(flags.file, allow_missing_outcome=flags.missing == "model", **reading)
    _tell(extract.describe())
    _tell(f"Fitting the models (learners: {' '.join(flags.learners)})")
    profile = _profile(extract, flags)

    options = {name: getattr(flags, name) for name in _TABLE_FLAGS.split()}
    measure: Comparison | None = "difference" if flags.difference else None
    findings = Findings(profile, measure, options)
    table = findings.table
    if findings.lacks_ratio and not flags.difference:
        _tell(
            "Ratios have no meaning here, as the expected outcome may be zero or negative, so the "
            "difference is shown. Add --difference to have --csv write it in place of the ratio."
        )
        table = profile.table(**options)

    # Files come first, so that a reader who stops early, as `head` does, loses nothing.
    if flags.report is not None:
        write_report(profile, flags.report, measure=measure, command=command, **options)
        _tell(f"Wrote {flags.report}")
    if flags.csv is not None:
        write_whole(flags.csv, _as_csv(table))
        _tell(f"Wrote {flags.csv}")
    _write(_as_text(findings), sys.stdout)


def _profile(extract: Extract, flags: argparse.Namespace) -> AnyProfile:
    data, event = extract.data, None if extract.event == "1" else extract.event
    if event is not None:  # so that the results name the event as the file does
        names = {1: event, 0: f"not {event}"}
        data = data.assign(**{extract.outcome: data[extract.outcome].map(names)})
    return (direct if flags.direct else indirect)(
        data,
        outcome=extract.outcome,
        provider=extract.provider,
        covariates=extract.covariates,
        missing=flags.missing,
        event=event,
        learners=flags.learners,
        cluster=flags.cluster,
        weights=flags.weights,
        n_jobs=flags.jobs,
        random_state=flags.seed,
    )


def _as_csv(table: pd.DataFrame) -> str:
    # A spreadsheet runs a cell that starts with = + - or @, unless an apostrophe comes first.
    is_formula = re.compile(r"(?![+-]\d+(\.\d+)?\Z)\s*[=+\-@＝＋－＠]|[\t\r]").match
    labels = [f"'{label}" if is_formula(label) else label for label in table.index]
    text = table.set_axis(labels).to_csv(index_label="provider", lineterminator="\r\n")
    return text if text.isascii() else f"\ufeff{text}"  # Excel needs the mark to see UTF-8


def _as_text(findings: Findings) -> str:
    status, verdicts = findings.table["status"], findings.verdicts
    columns = [_padded("Provider", list(map(plain, verdicts.index)), "<")]
    columns += [_padded(heading, texts, ">") for heading, (_, texts) in findings.columns().items()]
    columns += [["Verdict", *verdicts.where(status == "ok", verdicts + " (" + status + ")")]]
    rows = ["  ".join(cells) for cells in zip(*columns, strict=True)]
    kind = "Direct" if findings.is_direct else "Indirect"
    summary = textwrap.fill(" ".join(findings.summary()), 96)
    guide = [textwrap.fill(f"- {s}", 96, subsequent_indent="  ") for s in findings.how_to_read()]
    title = f"{kind} standardization of {plain(findings.subject)}"
    return "\n".join([title, "", *rows, "", summary, "", "How to read this", *guide])


def _padded(heading: str, texts: list[str], side: str) -> list[str]:
    width = max(map(len, [heading, *texts]))
    return [f"{text:{side}{width}}" for text in (heading, *texts)]


def _one_line(message: str) -> str:
    """Flatten the library's message, and drop advice that only Python could follow."""
    return plain(re.sub(r"\s*\n\s*", " ", message)).replace(
        ", or an instance of a scikit-learn estimator", ""
    )


def _tell(text: str) -> None:
    with contextlib.suppress(BrokenPipeError):  # nobody reads the progress, but the files matter
        _write(text, sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
