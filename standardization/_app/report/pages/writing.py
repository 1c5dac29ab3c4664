"""The providers' pages: what each says, and where it goes."""

import os
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from standardization import Status
from standardization._app.guards import ROUNDING
from standardization._app.report.findings import FLAGS, AnyProfile, Comparison, Findings
from standardization._app.report.fragility import Fragility, leading_covariates
from standardization._app.report.over_time import OverTime
from standardization._app.report.pages.file_names import file_names
from standardization._app.report.pages.kinds import Kinds
from standardization._app.report.pages.sketch import Sketch
from standardization._app.report.prose import Prose
from standardization._app.report.saving import write_whole
from standardization._app.report.templating import template
from standardization._app.report.words import fixed, plain

# Results are broken down by this many covariates, unless the user names the columns.
BROKEN_DOWN = 3
# A ratio's bar runs from 1/5 to 5.
_FARTHEST = 5


def write_pages(
    profile: AnyProfile,
    folder: str | os.PathLike[str],
    *,
    breakdown: Sequence[str] | None = None,
    measure: Comparison | None = None,
    title: str | None = None,
    refit: bool | None = None,
    benchmarks: Sequence[str] | None = None,
    **options: Any,
) -> dict[Hashable, Path]:
    """Write a printable page for each provider, which names no other and holds no patient rows.

    Parameters
    ----------
    profile : IndirectProfile or DirectProfile
        What `indirect` or `direct` returned.
    folder : str or Path
        It is made if need be.
    breakdown : list of str, optional
        The columns to show its case mix and results by. By default, the three covariates that most
        set providers apart.
    measure, title, refit, benchmarks, **options : optional
        As for `write_report`, with `suppress` among them.

    Returns
    -------
    dict
        Each provider's path, by its label.

    Examples
    --------
    >>> import standardization
    >>> data, _ = standardization.simulate_providers(providers=4, patients=600)
    >>> columns = {"outcome": "outcome", "provider": "provider", "covariates": ["age"]}
    >>> profile = standardization.indirect(data, **columns, learners="glm")
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_pages(profile, folder, refit=False)["P1"].name
    'P1.html'
    """
    findings = Findings(profile, measure, options)
    pages = Pages(findings, Fragility.of(findings, refit, benchmarks), breakdown, title)
    paths = pages.write(folder)
    findings.warn_of_hidden_flags()
    return paths


class Pages:
    def __init__(
        self,
        findings: Findings,
        fragility: Fragility | None,
        columns: Sequence[str] | None,
        title: str | None,
    ) -> None:
        profile = findings.profile
        self._findings = findings
        self._prose = Prose(findings)
        self._title = title or findings.title
        self._template = template("provider.html", findings)
        covariates = profile.settings["covariates"]
        if columns is None:
            columns = leading_covariates(profile, BROKEN_DOWN) or covariates[:BROKEN_DOWN]
        places = profile.predictions()["provider"].to_numpy()
        names = columns if pd.api.types.is_list_like(columns) else [columns]
        self._kinds = [Kinds(findings, str(name), places) for name in names]
        self._recording = profile.recording(suppress=findings.suppress) if covariates else None
        self._fragility = fragility.sentences() if fragility else {}
        self._over_time = OverTime.of(findings)
        self._sketches = dict[Hashable, Sketch]()
        for part in findings.by_group():
            if len(part.judged):
                self._sketches |= dict.fromkeys(part.table.index, Sketch(part))

    def write(
        self, folder: str | os.PathLike[str], spared: Sequence[str] = ()
    ) -> dict[Hashable, Path]:
        """Write the pages, refusing to overwrite any of the run's other files, `spared`."""
        labels = self._findings.whole.counts.index.unique(0).tolist()
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        paths = {
            label: folder / name for label, name in zip(labels, file_names(labels), strict=True)
        }
        if clashes := {os.path.realpath(p) for p in paths.values()} & {
            *map(os.path.realpath, spared)
        }:
            raise ValueError(
                f"A page would replace {clashes.pop()}. Give the pages another folder."
            )
        for label, path in paths.items():
            write_whole(path, self._page(label))
        if older := sorted(path.name for path in set(folder.glob("*.html")) - set(paths.values())):
            warnings.warn(
                f"The folder of pages also holds {older[:5]}, which are not among these pages. "
                "Check them before you share it.",
                stacklevel=3,
            )
        return paths

    def _page(self, label: Hashable) -> str:
        findings = self._findings
        prose = self._prose
        sketch = self._sketches.get(label)
        row = _row(findings.table, label)
        is_shown = row is not None and row["status"] != Status.SUPPRESSED
        judged = row if row is not None and pd.notna(row["flag"]) else None
        page: str = self._template.render(
            title=self._title,
            name=findings.opening(label),
            prose=prose,
            label=label,
            is_shown=is_shown,
            row=judged,
            doubt=prose.doubt(judged["status"])
            if judged is not None and Status.is_caution(judged["status"])
            else None,
            sketch=sketch,
            own=sketch and sketch.own(label),
            expected=self._expected(label) if is_shown else None,
            mixes=[(each.name, each.mix(label)) for each in self._kinds if each.has_mix],
            results=[(each.name, self._lines(each.results(label))) for each in self._kinds],
            recording=None if self._recording is None else _row(self._recording, label),
            trend=self._trend(label),
            fragility=self._fragility.get(label),
        )
        return page

    def _expected(self, label: Hashable) -> list[str] | None:
        """Return the expected outcome of this provider's patients, and that of all patients."""
        findings = self._findings
        if findings.is_direct or findings.is_totals or findings.totals is None:
            return None
        rows = findings.table.loc[[label]], findings.totals.loc[["everyone"]]
        means = [findings.means(each)["expected"].iloc[0] for each in rows]
        return [self._prose.figures.mean(mean) + findings.units.per for mean in means]

    def _trend(self, label: Hashable) -> dict[str, Any] | None:
        if (over_time := self._over_time) is None:
            return None
        periods = over_time.table[over_time.table.index.get_level_values(0).isin([label])]
        change = _row(over_time.changes, label)
        flag = None if change is None or pd.isna(change["flag"]) else change["flag"]
        return {"lines": self._lines(periods.droplevel(0)), "flag": flag}

    def _lines(self, table: pd.DataFrame | None) -> list[dict[str, Any]]:
        """Return a line for each kind of case or period, with its interval as a bar."""
        if table is None:
            return []
        findings = self._findings
        figures = self._prose.figures
        values = table[["ci_low", "estimate", "ci_high"]].to_numpy(float, na_value=np.nan)
        if findings.measure == "ratio":
            scaled = np.log(np.maximum(values, ROUNDING)) / np.log(_FARTHEST)
        else:
            scaled = values / (np.abs(values[np.isfinite(values)]).max(initial=0) or 1)
        lines = []
        bars = (50 + 47 * scaled.clip(-1, 1)).round(1)
        for (name, row), (low, estimate, high), bar in zip(
            table.iterrows(), values, bars, strict=True
        ):
            line = {"name": plain(name, 40), "status": row["status"], "flag": None}
            if row["status"] != Status.SUPPRESSED:
                is_count = findings.has_counts or findings.kind == "rate"
                line["amounts"] = [
                    fixed(row["n"], 0),
                    *(
                        fixed(row[n], d) if is_count else figures.mean(row[n] / row["n"])
                        for n, d in [("observed", int(not findings.has_counts)), ("expected", 1)]
                    ),
                ]
            if pd.notna(row["flag"]):
                line |= {"flag": row["flag"] if row["flag"] in FLAGS else "", "bar": bar.tolist()}
                line["texts"] = [figures.estimate(value) for value in (estimate, low, high)]
            lines.append(line)
        return lines


def _row(table: pd.DataFrame, label: Hashable) -> pd.Series | None:
    rows = table[table.index.isin([label])]
    return rows.iloc[0] if len(rows) else None
