"""What the command writes as CSV."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from standardization._app.report.findings import Comparison, Findings
from standardization._app.report.over_time import Monitoring


def full_table(
    findings: Findings,
    monitoring: Monitoring | None,
    options: dict[str, Any],
    measure: Comparison | None,
) -> pd.DataFrame:
    """Return the profile's table for these `options`, with any bounds, rates and CUSUM."""
    table = findings.table
    is_as_asked = measure is not None or not findings.lacks_ratio
    if findings.whole.periods or findings.keeps_verdicts or not is_as_asked:
        options = options | findings.choice if measure else options
        table = findings.whole.table(**options)
    if is_as_asked and not findings.whole.periods:
        table = table.join(findings.table.drop(columns=table.columns, errors="ignore"))
    if findings.units.per:
        rates = findings.means(table)
        if findings.is_direct:
            rates = rates.set_axis(["crude"], axis=1).assign(standardized=table["estimate"])
        table = table.join(findings.units.factor * rates.add_suffix("_rate"))
        table["rate_unit"] = findings.units.per.strip()
    if monitoring:
        signals = monitoring.table.drop(columns="n").add_prefix("cusum_")
        table = table.join(signals.reindex(table.index.get_level_values(0)).set_axis(table.index))
    return table


def as_csv(table: pd.DataFrame, index_label: Sequence[str]) -> str:
    # A spreadsheet runs a cell that starts with = + - or @, unless an apostrophe comes first.
    is_formula = re.compile(r"(?![+-]\d+(\.\d+)?\Z)\s*[=+\-@＝＋－＠]|[\t\r]").match

    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and is_formula(cell) else cell

    texts = {str(n): cells.map(guarded) for n, cells in table.items() if cells.dtype.kind == "O"}
    table = table.assign(**texts).rename(index=guarded)
    text = table.to_csv(index_label=list(index_label), lineterminator="\r\n")
    return text if text.isascii() else f"\ufeff{text}"  # Excel needs the mark to see UTF-8
