"""The funnel: smooth limits that nonetheless agree with every provider's own test."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from standardization._report.findings import Findings, percent
from standardization._report.plots.canvas import INK, finish, mark, name_points, plain_log_axis
from standardization._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEVELS = (0.95, 0.99, 0.999)
MOST_NAMED = 20
_NOTCH = "A notch in a line is where one provider's own limit departs from the trend."
_MARGIN = 1.12  # how far the curves run past the first and last provider


def draw_funnel(findings: Findings, ax: "Axes") -> "Axes":
    table, notes = findings.judged, findings.without_verdict()
    xlabel = "Precision, as an equivalent number of typical patients"
    if table.empty:
        finish(ax, xlabel, findings.axis_label, notes)
        return ax
    variances = table["null_error"] ** 2
    x, y = (variances * table["n"]).median() / variances, table["estimate"]
    mark(ax, x, y, table["flag"])
    ax.axhline(findings.reference, color=INK, linewidth=0.8)

    grid = np.union1d(x, np.geomspace(x.min() / _MARGIN, x.max() * _MARGIN, 200))
    dashes, shown = iter(["--", ":", "-."]), [y.min(), y.max()]
    for level in sorted({*LEVELS, findings.level}):
        is_chosen, limits = level == findings.level, table
        if not is_chosen:
            options: dict[str, Any] = {**findings.options, "level": level}
            everyone = findings.profile.table(**options)
            limits = everyone[everyone["flag"].notna()]
        (low, high), bent = zip(*(_curve(grid, x, limits, s) for s in ("low", "high")), strict=True)
        if any(bent) and _NOTCH not in notes:
            notes.append(_NOTCH)
        name = f"{percent(level)} limits"
        name = f"{percent(1 - level)} false discovery" if findings.options.get("fdr") else name
        style: dict[str, Any] = {
            "color": "#57606A",
            "linewidth": 0.9,
            "ls": "-" if is_chosen else next(dashes),
        }
        ax.plot(grid, high, label=name, gid=f"high {level}", **style)
        ax.plot(grid, low, gid=f"low {level}", **style)
        if is_chosen:
            ax.fill_between(grid, low, high, color="#EEF1F4", linewidth=0, zorder=0)
        shown += [np.interp(x.quantile(0.25), grid, curve) for curve in (low, high)]

    # The smallest providers' limits can lie far beyond anything possible, so they may run off.
    floor, ceiling = _possible(findings)
    bottom, top = min(max(min(shown), floor), y.min()), max(min(max(shown), ceiling), y.max())
    ax.set_ylim(bottom - 0.03 * (top - bottom), top + 0.06 * (top - bottom))
    plain_log_axis(ax, grid[0], grid[-1])

    outliers = table[table["flag"] != "as expected"].sort_values("p_value", kind="stable").index
    if len(outliers) > MOST_NAMED:
        notes = ["The clearest outliers are named, as room allows.", *notes]
    finish(ax, xlabel, findings.axis_label, notes)
    name_points(ax, x.loc[outliers], y.loc[outliers], MOST_NAMED)
    return ax


def _curve(
    grid: Floats, precisions: pd.Series, table: pd.DataFrame, side: str
) -> tuple[Floats, bool]:
    """Return a limit along a grid that holds every precision, and whether it visibly bends.

    A provider's limit depends on its case mix as well as its precision, so joining the limits gives
    a jagged line. This follows their trend, but bends round any point that the trend would put on
    the wrong side of that provider's own limit.
    """
    x, y, own = (
        precisions.to_numpy(),
        table["estimate"].to_numpy(),
        table[f"limit_{side}"].to_numpy(),
    )
    reference, sign = table["reference"].iloc[0], 1 if side == "high" else -1

    # In standard errors a limit is nearly constant, so a low degree will do.
    degree = min(3, len(np.unique(np.log(x).round(1))) // 3)
    centre = np.log(x).mean()
    trend = np.polyfit(np.log(x) - centre, (own - reference) * x**0.5, degree)
    widths = sign * np.polyval(trend, np.log(grid) - centre) / grid**0.5
    smooth = reference + sign * np.maximum.accumulate(widths[::-1])[::-1]  # a funnel only narrows

    places = np.searchsorted(grid, x)
    is_flagged = (table["flag"] == {"high": "higher", "low": "lower"}[side]).to_numpy()
    is_wrong = (sign * (y - smooth[places]) > 0) != is_flagged
    needed = np.where(is_wrong, y + 0.1 * (own - y) - smooth[places], 0)  # to just past the point
    bends, order = np.zeros(len(grid)), np.argsort(np.abs(needed))
    bends[places[order]] = needed[order]  # where providers share a precision, the largest holds
    return smooth + bends, bool(np.any(np.abs(bends) > 0.01 * np.ptp(y)))


def _possible(findings: Findings) -> tuple[float, float]:
    low, high = findings.profile._possible
    if findings.measure == "difference":
        return low - high, high - low
    return low, high if findings.is_direct else np.inf
