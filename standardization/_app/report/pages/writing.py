"""The providers' pages: what each says, and where it goes."""

import os
import re
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path

import pandas as pd

from standardization import IndirectProfile
from standardization._app.report.amounts import FEWEST_PATIENTS
from standardization._app.report.findings import Findings
from standardization._app.report.fragility import Fragility, leading_covariates
from standardization._app.report.over_time import Monitoring, OverTime
from standardization._app.report.pages.anonymity import AnonymousLabels
from standardization._app.report.pages.folder import write_folder
from standardization._app.report.pages.groups import DrivingGroups
from standardization._app.report.pages.kinds import Kinds
from standardization._app.report.pages.lines import Line, lines_of
from standardization._app.report.pages.sketch import Sketch
from standardization._app.report.prose import Prose
from standardization._app.report.screen import Screen
from standardization._app.report.templating import template
from standardization._app.report.words import plain

# Results are broken down by this many covariates, unless the user names the columns.
BROKEN_DOWN = 3


class Pages:
    def __init__(
        self,
        findings: Findings,
        fragility: Fragility | None,
        columns: Sequence[str] | None,
        title: str | None,
        monitoring: Monitoring | None = None,
        rescale: bool = True,
        template_name: str = "provider.html",
        shows_groups: bool = True,
    ) -> None:
        # Every name on a page goes through these labels, which hide any provider's.
        self._labels = labels = AnonymousLabels(findings)
        self._findings = findings = findings.with_labels(labels)
        profile = findings.profile
        self._prose = Prose(findings)
        self.title = title or findings.title
        self._paragraphs = paragraphs_of(findings.paragraph)
        self._warn_of_names({"title": title, "paragraph": findings.paragraph})
        self._template = template(template_name, findings)
        # The kinds of a handful of patients would say nothing, and would describe each of them.
        self._has_detail = findings.is_shown & ~(
            findings.patients(findings.table) < FEWEST_PATIENTS
        )
        self._kinds = _kinds(findings, labels, columns, rescale) if self._has_detail.any() else []
        self._groups_of_patients = None
        if shows_groups and profile.parts and isinstance(profile, IndirectProfile):
            self._groups_of_patients = DrivingGroups(findings, profile, self._prose.figures)
        self._fragility = fragility.sentences() if fragility else {}
        self._over_time = OverTime.of(findings)
        self._monitoring = monitoring.with_findings(findings) if monitoring else None
        self._periods = dict[Hashable, _Period]()

    def write(
        self, folder: str | os.PathLike[str], spared: Sequence[str] = ()
    ) -> dict[Hashable, Path]:
        """Write the pages, refusing to overwrite any of the run's other files, `spared`."""
        return write_folder(self._findings, folder, self.page, self.title, spared)

    def page(self, label: Hashable) -> str:
        findings = self._findings
        absent = self._prose.turnover.absent.get(label)
        period = self._period(absent.period if absent else findings.period)
        sketch = period.sketches.get(label)
        has_detail = self._has_detail.get(label, False)
        fragility = self._fragility.get(label)
        groups = self._groups_of_patients
        page: str = self._template.render(
            title=self.title,
            name=findings.opening(label),
            label=label,
            period=period.name,
            cohort=findings.cohort and self._labels.cohort(findings.cohort),
            paragraphs=self._paragraphs,
            verdict=self._prose.verdict(label),
            absence=absent and self._prose.absence(absent),
            wording=period.prose.wording,
            everyone=period.everyone,
            sketch=sketch,
            own=sketch and sketch.own(label),
            expected=self._expected(label) if has_detail else None,
            kinds=self._kinds if has_detail else [],
            results=[(k, self._results(k, label)) for k in self._kinds] if has_detail else [],
            leading=has_detail and groups and groups.leading(label),
            screen=period.screen if period.prose.wording.is_shown(label) else None,
            over_time=self._over_time,
            trend=self._trend(label),
            monitoring=self._monitoring,
            fragility=None if fragility is None else self._labels.text(fragility),
        )
        return page

    def _period(self, period: Hashable) -> "_Period":
        if period not in self._periods:
            self._periods[period] = _Period(self._findings.at(period))
        return self._periods[period]

    def _expected(self, label: Hashable) -> list[str] | None:
        """Return the expected outcome of this provider's patients, and that of all patients."""
        findings = self._findings
        if findings.is_direct or findings.is_totals or findings.totals is None:
            return None
        rows = findings.table.loc[[label]], findings.totals.loc[["everyone"]]
        if pd.isna(rows[0]["flag"].iloc[0]) or self._prose.wording.has_few(label):
            return None
        means = [findings.means(each)["expected"].iloc[0] for each in rows]
        return [self._prose.figures.mean(mean) + findings.units.per for mean in means]

    def _results(self, kinds: Kinds, label: Hashable) -> list[Line]:
        table = kinds.results(label)
        return [] if table is None else lines_of(table, self._prose.figures, kinds.name_of)

    def _trend(self, label: Hashable) -> list[Line]:
        if (over_time := self._over_time) is None:
            return []
        table = over_time.table[over_time.table.index.get_level_values(0).isin([label])]
        name = self._findings.period_name
        return lines_of(table.droplevel(0), self._prose.figures, name, over_time.verdicts[label])

    def _warn_of_names(self, texts: dict[str, str | None]) -> None:
        """The programme's own words are printed as they are, for a name there may be meant."""
        for role, text in texts.items():
            if text and self._labels.spells_out(text):
                warnings.warn(
                    f"The {role} names a {self._findings.provider}, and is on every page. If that "
                    "is not meant, take the name out.",
                    stacklevel=4,
                )


def _kinds(
    findings: Findings, labels: AnonymousLabels, columns: Sequence[str] | None, rescale: bool
) -> list[Kinds]:
    profile = findings.profile
    if not (profile.has_rows or columns):
        return []
    if columns is None:
        covariates = profile.settings["covariates"]
        columns = leading_covariates(profile, BROKEN_DOWN) or covariates[:BROKEN_DOWN]
    places = profile.predictions()["provider"].to_numpy()
    names = columns if pd.api.types.is_list_like(columns) else [columns]
    return [Kinds(findings, labels, str(name), places, rescale) for name in names]


class _Period:
    """What the pages of one period share. A provider that left has an earlier period's."""

    def __init__(self, findings: Findings) -> None:
        self.name = None if findings.period is None else findings.period_name(findings.period)
        self.prose = Prose(findings)
        self.screen = Screen(findings)
        self.everyone = self.prose.on_page()
        self.sketches = dict[Hashable, Sketch]()
        for part in findings.by_group():
            if len(part.judged):
                self.sketches |= dict.fromkeys(part.table.index, Sketch(part))


def paragraphs_of(text: str | None) -> list[str]:
    parts = (" ".join(plain(part).split()) for part in re.split(r"\n\s*\n", text or ""))
    return [part for part in parts if part]
