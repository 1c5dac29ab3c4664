"""The outcome model's predictions against what happened."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from standardization._app.report.findings import Findings
from standardization._app.report.plots.canvas import BLUE, diagonal, finish
from standardization._app.report.words import capital

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Z_95 = 1.96  # This normal quantile gives the conventional 95% interval.


def draw_calibration(findings: Findings, ax: "Axes", bands: pd.DataFrame) -> "Axes":
    label = f"{findings.patient.many}, in bands of their predictions"
    x = bands["prediction"]
    y = bands["outcome"]
    margins = Z_95 * bands["std_error"]
    ends = np.clip([y - margins, y + margins], *findings.profile.outcome.possible)
    ax.vlines(x, *ends, color=BLUE, linewidth=1, alpha=0.6)
    ax.plot(x, y, "o", color=BLUE, label=capital(label))
    diagonal(ax, "Perfect calibration", findings.units)
    name = findings.units.noun + findings.units.per
    finish(ax, f"Predicted {name}", f"Observed {name}", [])
    return ax
