"""The league table, the comparison with a GLM, and overlap by provider."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from standardization._report.findings import Findings
from standardization._report.plots.canvas import (
    GREY,
    INK,
    MOST_ROWS,
    ORANGE,
    STYLES,
    diagonal,
    finish,
    in_units,
    mark,
    name_points,
    name_rows,
    plain_log_axis,
    ring,
)
from standardization._report.prose import Prose
from standardization._report.words import capital, percent
from standardization._verdicts.statuses import NO_POSITIVITY, NO_RATIO

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RAREST = 0.001  # propensities reach zero, which a logarithmic axis cannot


def draw_league(findings: Findings, ax: "Axes") -> "Axes":
    table = findings.judged.sort_values("estimate", kind="stable")
    rows = pd.Series(np.arange(len(table)), table.index)
    colours = [STYLES[flag][0] for flag in table["flag"]]
    width = 1.3 if len(table) <= MOST_ROWS else max(150 / len(table), 0.12)
    ax.hlines(rows, table["ci_low"], table["ci_high"], colors=colours, linewidth=width, alpha=0.7)
    mark(ax, findings, table["estimate"], rows)
    if len(table):
        benchmark = capital(findings.benchmark.removeprefix("the "))
        ax.axvline(findings.reference, color=INK, linewidth=0.8, label=benchmark)
    name_rows(ax, findings, table.index, "lowest at the top")
    in_units(ax.xaxis, findings.units)
    kind = "adjusted" if findings.options.get("fdr") else percent(findings.level)
    notes = ["Where intervals overlap, the order is uncertain.", *Prose(findings).without_verdict()]
    finish(ax, f"{findings.axis_label}, with {kind} interval", None, notes)
    return ax


def draw_against_glm(findings: Findings, ax: "Axes") -> "Axes":
    table = findings.table[findings.is_shown]
    # Only the estimates are drawn, and the Wald table gets them soonest.
    usual = findings.profile._by_glm().table(**findings.choice, inference="wald")["estimate"]
    usual = usual.loc[table.index]
    drawn = np.isfinite(usual) & np.isfinite(table["estimate"]) & (table["status"] != NO_RATIO)
    x, y = usual[drawn], table["estimate"][drawn]
    mark(ax, findings, x, y)
    ring(ax, findings, x, y)
    diagonal(ax, "Agreement", findings.estimate_units)
    notes = [] if drawn.all() else [f"Not drawn, for want of an estimate: {(~drawn).sum():,}."]
    ylabel = f"{findings.axis_label}, by {findings.profile.fit.estimator.split(' (')[0]}"
    finish(ax, "The same, by a main-terms regression (GLM)", ylabel, notes)
    gaps = (y - x).abs().sort_values(ascending=False, kind="stable")
    apart = gaps.index[gaps > 0.03 * np.ptp(ax.get_xlim())]
    name_points(ax, x.loc[apart], y.loc[apart], 6)
    return ax


def draw_overlap(findings: Findings, ax: "Axes") -> "Axes":
    profile, shown = findings.profile, findings.is_shown.to_numpy()
    provider, patient = findings.provider, findings.patient
    table = findings.table if findings.is_direct else profile.fit.positivity()
    shares = np.bincount(profile._providers, profile.fit.weights) / len(profile._providers)
    ranges = table[["propensity_min", "propensity_max"]].to_numpy().T / np.maximum(shares, 1e-12)
    ranges, fails = ranges[:, shown], (findings.table["status"] == NO_POSITIVITY).to_numpy()[shown]
    order = np.lexsort((ranges[0], ~fails))
    (low, high), fails = np.maximum(ranges[:, order], _RAREST), fails[order]

    rows, is_few = np.arange(len(order)), len(order) <= MOST_ROWS
    ordinary = "Enough overlap" if findings.is_direct else capital(provider.many)
    groups = [(fails, "Positivity fails", ORANGE, "X"), (~fails, ordinary, GREY, "o")]
    for chosen, name, colour, marker in groups:
        if chosen.any():
            width = 1.3 if is_few else max(200 / len(order), 0.15)
            ax.hlines(rows[chosen], low[chosen], high[chosen], colors=colour, linewidth=width)
            label, size = f"{name} ({chosen.sum():,})", 5.5 if is_few else 3
            ax.plot(low[chosen], rows[chosen], marker, color=colour, ms=size, mew=0, label=label)
    ax.axvline(1, color=INK, linewidth=0.8, label=f"Same chance for every {patient}")
    plain_log_axis(ax, low.min(initial=0.5) / 1.3, high.max(initial=2) * 1.3)
    name_rows(ax, findings, findings.table.index[shown][order], "least overlap at the top")
    notes = [f"Each line runs from the {patient} least likely to go there to the likeliest."]
    notes += [f"Lines are cut off at {_RAREST}."] if (low == _RAREST).any() else []
    finish(
        ax, f"Chance of going to the {provider}, as a multiple of its overall share", None, notes
    )
    return ax
