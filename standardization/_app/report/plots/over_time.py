"""Each provider over the periods, and the CUSUM chart."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from standardization._app.guards import ROUNDING
from standardization._app.report.findings import FLAGS, Findings
from standardization._app.report.over_time import Monitoring, OverTime
from standardization._app.report.plots.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    STYLES,
    finish,
    in_units,
    name_points,
)
from standardization._app.report.words import capital, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 12


def draw_periods(findings: Findings, ax: "Axes", over_time: OverTime) -> "Axes":
    periods = list(over_time.profile.periods)
    table = over_time.table
    judged = table[table["flag"].notna()]
    estimates = judged["estimate"].astype(float).unstack().reindex(columns=periods)
    changes = over_time.changes["flag"].to_dict()
    styles = {flag: (STYLES[flag][0], f"{capital(flag)} than before") for flag in FLAGS}
    x = np.arange(len(periods))
    seen = set[str]()
    named = []
    for label, row in estimates.iterrows():
        colour, kind = styles.get(changes.get(label, ""), (GREY, "No clear change"))
        if label == findings.highlight:
            colour = INK
            kind = f" {plain(label, 26)}"
        faint = {"alpha": float(np.clip(4 / np.sqrt(len(estimates)), 0.15, 0.8)), "lw": 0.8}
        style: dict[str, Any] = faint if colour == GREY else {"lw": 1.6, "zorder": 3}
        ax.plot(x, row, ".-", color=colour, label=None if kind in seen else kind, **style)
        seen.add(kind)
        named += [(label, x[-1], row.iloc[-1])] * (colour != GREY or len(estimates) <= MOST_NAMED)
    # The period that is shown may be wholly suppressed, so its table cannot give the reference.
    reference = 1.0 if findings.measure == "ratio" else 0.0
    ax.axhline(reference, color=INK, linewidth=0.8)
    step = len(periods) // 12 + 1
    ax.set_xticks(x[::step], [plain(each, 12) for each in periods[::step]], parse_math=False)
    # Tiny providers' results swing widely, and would flatten all the others.
    precise = judged["estimate"][judged["null_error"] <= 2 * judged["null_error"].median()]
    ends = [reference, *precise, *(y for *_, y in named if np.isfinite(y))]
    ax.set_ylim(min(ends) - 0.05 * np.ptp(ends) - ROUNDING, max(ends) + 0.1 * np.ptp(ends))
    in_units(ax.yaxis, findings.estimate_units)
    is_cut = (judged["estimate"] > ax.get_ylim()[1]).any()
    notes = [f"Some small {findings.provider.many} run off the scale."] * bool(is_cut)
    finish(ax, plain(findings.profile.settings["period"]), findings.axis_label, notes)
    _name(ax, named)
    return ax


def draw_cusum(findings: Findings, ax: "Axes", monitoring: Monitoring) -> "Axes":
    """Each line is in units of its own limit, so that one limit serves all."""
    table = monitoring.table
    seen = set[str]()
    named = []
    colour_of_signal = ORANGE if monitoring.odds_ratio > 1 else BLUE
    for label, steps in monitoring.steps.groupby("provider", sort=False):
        x, y = steps.index.get_level_values("patient"), steps["cusum"] / table["limit"][label]
        has_signal = label in monitoring.signalled.index
        colour, kind = (colour_of_signal, "Signalled") if has_signal else (GREY, "No signal")
        if label == findings.highlight:
            colour = INK
            kind = f" {plain(label, 26)}"
        style: dict[str, Any] = (
            {"lw": 0.7, "alpha": 0.6} if colour == GREY else {"lw": 1.2, "zorder": 3}
        )
        ax.step(x, y, where="post", color=colour, label=None if kind in seen else kind, **style)
        seen.add(kind)
        named += [(label, x[y.argmax()], y.max())] * (colour != GREY)
    ax.axhline(1, color=INK, linewidth=0.8, linestyle="--", label="Limit")
    ax.set(xlim=(0, None), ylim=(0, None))
    xlabel = f"{capital(findings.patient.many)} so far, in the order of {plain(monitoring.order)}"
    finish(ax, xlabel, f"CUSUM, as a share of the {findings.provider}’s limit", [])
    _name(ax, named)
    return ax


def _name(ax: "Axes", named: list[tuple[Any, Any, Any]]) -> None:
    points = pd.DataFrame(named, columns=["label", "x", "y"]).set_index("label").dropna()
    name_points(ax, points["x"], points["y"], MOST_NAMED)
