"""With `separately=`, the groups that drive a provider's result."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from standardization import IndirectProfile, Status
from standardization._app.report.columns import Figures
from standardization._app.report.findings import Findings
from standardization._app.report.pages.lines import Line, lines_of

# A page shows this many groups, and adds up the rest.
MOST_GROUPS = 10


class Leading(NamedTuple):
    """The groups furthest from their expected totals. No `lines` means that they are suppressed."""

    lines: list[Line]
    has_more: bool = False


class DrivingGroups:
    def __init__(self, findings: Findings, profile: IndirectProfile, figures: Figures) -> None:
        self._findings = findings
        self._figures = figures
        options: dict[str, Any] = findings.choice | {"level": findings.level}
        table = profile.breakdown(str(findings.separately), **options, suppress=findings.suppress)
        shown = table[table["status"] != Status.SUPPRESSED]
        self._tables = dict(iter(shown.groupby(level=0, sort=False)))

    def leading(self, label: Hashable) -> Leading:
        if label not in self._tables:
            return Leading([])
        table = self._tables[label].droplevel(0)
        gaps = (table["observed"] - table["expected"]).abs().to_numpy(float)
        table = table.iloc[(-gaps).argsort(kind="stable")]
        lines = lines_of(table[:MOST_GROUPS], self._figures, self._name)
        if len(rest := table[MOST_GROUPS:]):
            totals = (
                rest[["n", "observed", "expected"]]
                .sum()
                .to_frame()
                .T.reindex(columns=table.columns)
            )
            name = f"{len(rest):,} more" if len(rest) > 1 else "One more"
            [line] = lines_of(totals.assign(status=Status.OK), self._figures, lambda _: name)
            line.words = "not tested"
            lines.append(line)
        return Leading(lines, has_more=bool(len(rest)))

    def _name(self, group: Hashable) -> str:
        return self._findings.labels.value(self._findings.separately, group)
