"""Smooth funnel limits that nonetheless agree with every provider's own test.

A provider's limits depend on its case mix as well as its precision, so joining them gives a jagged
line. The lines here follow their trend. Where that would leave a point on the wrong side of a line,
the point moves sideways until it is just on the right side. No estimate is ever moved.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from standardization._app.arrays import Floats
from standardization._app.guards import TINY

SIDES = {"low": ("lower", -1), "high": ("higher", 1)}
# A point is kept this far from a line, in log precision, so that its side can be seen.
_CLEARANCE = 0.03
# A limit's log width falls at least this fast with log precision. For a normal limit it is 0.5.
_LEAST_SLOPE = 0.1
# The curves are computed on this grid of log precisions, centred on their mean.
_REACH = np.linspace(-12, 12, 2401)


@dataclass(frozen=True)
class Curve:
    """A limit's distance from the reference, which falls as precision rises. Both are logs."""

    precisions: Floats
    widths: Floats

    def width(self, precisions: Floats) -> Floats:
        return np.exp(np.interp(np.log(precisions), self.precisions, self.widths))

    def crossing(self, distances: Floats) -> Floats:
        """Return the log precision beyond which a point at each distance is outside."""
        logs = np.log(np.maximum(distances, TINY))
        return np.asarray(np.interp(-logs, -self.widths, self.precisions, -np.inf, np.inf))


def fit_curves(
    precisions: pd.Series, tables: dict[float, pd.DataFrame], at_ends: dict[float, pd.DataFrame]
) -> dict[tuple[str, float], Curve]:
    """Return a curve for each side and level, each outside those of the levels below it.

    A limit that is `at_ends` of the possible range was cut off there, and shows no trend.
    """
    logs = np.log(precisions.to_numpy())
    grid = logs.mean() + _REACH
    curves = {}
    for side, (flag, sign) in SIDES.items():
        inner = np.full(len(grid), -np.inf)
        for level, table in sorted(tables.items()):
            errors = sign * (table[f"limit_{side}"] - table["reference"]) * np.exp(logs / 2)
            used = (~at_ends[level][flag] | bool(at_ends[level][flag].all())).to_numpy()
            x = logs[used] - logs.mean()
            errors = errors[used]
            # In standard errors a limit is nearly constant, so a low degree will do.
            trend = np.polyfit(x, errors, min(3, len(np.unique(x.round(1))) // 3))
            fitted = np.polyval(trend, np.clip(grid - logs.mean(), x.min(), x.max()))
            widths = np.log(np.maximum(fitted, np.abs(errors).mean() / 20)) - grid / 2
            # A funnel only narrows, so that a point crosses each line once.
            lifted = np.maximum.accumulate((widths + _LEAST_SLOPE * grid)[::-1])[::-1]
            inner = np.maximum(lifted - _LEAST_SLOPE * grid, inner + 0.01)
            curves[side, level] = Curve(grid, inner)
    return curves


def place(
    precisions: pd.Series,
    tables: dict[float, pd.DataFrame],
    curves: dict[tuple[str, float], Curve],
) -> pd.Series:
    """Return the precisions nearest to these at which a point is outside exactly when flagged."""
    least, most = np.full(len(precisions), -np.inf), np.full(len(precisions), np.inf)
    for (side, level), curve in curves.items():
        flag, sign = SIDES[side]
        table = tables[level]
        crossing = curve.crossing(sign * (table["estimate"] - table["reference"]).to_numpy())
        is_flagged = (table["flag"] == flag).to_numpy()
        crosses = np.isfinite(crossing)
        least = np.where(crosses & is_flagged, np.maximum(least, crossing), least)
        most = np.where(crosses & ~is_flagged, np.minimum(most, crossing), most)
    clearance = np.minimum(_CLEARANCE, (most - least) / 2)
    logs = np.clip(np.log(precisions.to_numpy()), least + clearance, most - clearance)
    return pd.Series(np.exp(logs), precisions.index)
