"""With `separately=`, how well each group's outcome model predicts."""

from functools import partial
from typing import Any

import pandas as pd

from standardization._app.report import diagnostics
from standardization._app.report.findings import Findings
from standardization._app.report.plots.calibration import draw_calibration
from standardization._app.report.plots.panels import Plot


def by_group(findings: Findings) -> dict[str, Any]:
    """Return what `templates/groups.html` shows, from the profile's bands of predictions."""
    bands = findings.profile.calibration()
    rows = [_judged(findings, label, own) for label, own in bands.groupby(level=0, sort=False)]
    tenths = diagnostics.calibration(bands.sort_values("prediction", ignore_index=True), findings)
    plot = Plot(partial(draw_calibration, bands=tenths), lambda _: 4)
    return {"rows": rows, "image": plot.as_address(findings)}


def _judged(findings: Findings, label: Any, bands: pd.DataFrame) -> dict[str, Any]:
    if findings.kind == "continuous":
        discrimination = diagnostics.explained(bands)
    elif bands["events"].sum() and bands["outcome"].min() < 1 + (findings.kind == "rate"):
        discrimination = diagnostics.concordance(bands, findings.kind == "rate")
    else:
        discrimination = float("nan")
    return {
        "name": findings.labels.value(findings.separately, label),
        "patients": bands["patients"].sum(),
        "events": bands["events"].sum(),
        "providers": len(findings.profile.parts[label].counts),
        "discrimination": discrimination,
    }
