"""The command's files. All are made first, and then they replace the old ones together."""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from standardization import IndirectProfile
from standardization._app.command.files import Extract
from standardization._app.command.outputs import paths_of
from standardization._app.command.tables import as_csv
from standardization._app.command.terminal import Terminal
from standardization._app.report.findings import Findings
from standardization._app.report.fragility import Fragility
from standardization._app.report.over_time import Monitoring
from standardization._app.report.page import as_html
from standardization._app.report.pages.folder import links_to, write_folder
from standardization._app.report.pages.writing import Pages
from standardization._app.report.saving import Content, write_together
from standardization._app.report.surroundings import Run


@dataclass(frozen=True)
class Results:
    """What a run found, with the `table` for any --csv, and any --patients that workers wrote."""

    extract: Extract
    findings: Findings
    monitoring: Monitoring | None
    table: pd.DataFrame | None
    patients: Path | None = None


def write_outputs(
    results: Results, flags: argparse.Namespace, made_by: Run, terminal: Terminal
) -> None:
    findings = results.findings
    files = _tables_and_model(results, flags, terminal)
    fragility = None
    if (flags.report or flags.pages) and len(findings.flagged) and not findings.is_given:
        terminal.tell("Seeing how firm the flags are")
        fragility = Fragility.of(findings, flags.refit)
    if flags.report is not None:
        terminal.tell("Drawing the report")
        files[Path(flags.report)] = as_html(
            findings,
            fragility,
            results.monitoring,
            title=flags.title,
            refit=flags.refit,
            run=made_by,
            links=None if flags.pages is None else links_to(findings, flags.pages, flags.report),
        )
    if flags.pages is None:
        write_together(files)
    else:
        terminal.tell("Writing a page for each provider")
        columns = results.extract.breakdown or None
        pages = Pages(findings, fragility, columns, flags.title, results.monitoring, flags.rescale)
        spared = paths_of(flags)
        paths = write_folder(findings, flags.pages, pages.page, pages.title, spared, along=files)
        terminal.tell(f"Wrote {len(paths):,} pages in {flags.pages}")
    _tell_of_files(flags, terminal)


def _tables_and_model(
    results: Results, flags: argparse.Namespace, terminal: Terminal
) -> dict[Path, Content]:
    profile = results.findings.whole
    files: dict[Path, Content] = {}
    if (table := results.table) is not None:
        files[Path(flags.csv)] = as_csv(table, ["provider", "period"][: table.index.nlevels])
    if results.patients is not None:
        files[Path(flags.patients)] = results.patients
    elif flags.patients is not None and isinstance(profile, IndirectProfile):
        patients = profile.patients()
        patients = patients.set_axis(results.extract.rows[patients.index])
        files[Path(flags.patients)] = as_csv(patients, ["row"])
    if flags.save_model is not None and isinstance(profile, IndirectProfile):
        terminal.tell("Fitting the risk model to all the rows")
        with tempfile.TemporaryDirectory() as folder:
            profile.risk_model().save(draft := Path(folder, "risk.model"))
            files[Path(flags.save_model)] = draft.read_bytes()
    return files


def _tell_of_files(flags: argparse.Namespace, terminal: Terminal) -> None:
    if flags.csv is not None:
        terminal.tell(f"Wrote {flags.csv}")
    if flags.patients is not None:
        terminal.tell(f"Wrote {flags.patients}. It holds patient-level data: keep it confidential.")
    if flags.save_model is not None:
        terminal.tell(
            f"Wrote {flags.save_model}. It holds no patient's row, but it does list every category "
            "and code, and suppression does not apply to it."
        )
    if flags.report is not None:
        terminal.tell(f"Wrote {flags.report}")
