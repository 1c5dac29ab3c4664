"""What the plots share: sizes, colours, markers, and text that is never read as mathematics."""

import textwrap
from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from standardization._report.findings import NO_VERDICT, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDTH, HEIGHT = 8.0, 5.2  # inches
MOST_ROWS = 70  # with more, names would be too small to read
# Okabe and Ito's colours, which the colour-blind can tell apart. Shape says the same again.
ORANGE, BLUE, GREY, INK = "#D55E00", "#0072B2", "#8A9199", "#30363D"
STYLES = {
    "higher": (ORANGE, "^"),
    "lower": (BLUE, "v"),
    "as expected": (GREY, "o"),
    NO_VERDICT: (INK, "x"),
}
_DIRECTIONS = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]


def new_axes(height: float) -> "Axes":
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(WIDTH, height), layout="constrained")[1]


def rows_height(count: int) -> float:
    return max(1.7 + 0.135 * count, 4) if count <= MOST_ROWS else HEIGHT


def mark(ax: "Axes", x: Any, y: Any, verdicts: pd.Series) -> None:
    """Draw a point for each provider, smaller in a crowd, with flagged ones on top."""
    size = float(np.clip(330 / np.sqrt(len(verdicts) + 1), 7, 30))
    for verdict, (colour, marker) in STYLES.items():
        if (chosen := (verdicts == verdict).to_numpy()).any():
            is_flagged = verdict in ("higher", "lower")
            ax.scatter(
                np.asarray(x)[chosen],
                np.asarray(y)[chosen],
                s=size * (1.7 if is_flagged else 1),
                c=colour,
                marker=marker,
                linewidths=0.9 if verdict == NO_VERDICT else 0,
                zorder=3 + is_flagged,
                label=f"{verdict.capitalize()} ({chosen.sum():,})",
            )


def name_rows(ax: "Axes", labels: pd.Index, order: str) -> None:
    """Label a plot that has a row for each provider, the first at the top."""
    margin = max(0.7, len(labels) / 60)
    ax.set_ylim(len(labels) - 1 + margin, -margin)
    if len(labels) <= MOST_ROWS:
        names, size = [plain(label, 32) for label in labels], 9 if len(labels) <= 20 else 7.5
        ax.set_yticks(range(len(labels)), names, parse_math=False, fontsize=size)
        ax.grid(axis="y", color="#EEF0F2")
    else:
        ax.set_yticks([])
        ax.set_ylabel(f"{len(labels):,} providers, {order}")


def name_points(ax: "Axes", x: pd.Series, y: pd.Series, most: int) -> None:
    """Name the first points, as far as there is room. Call this last."""
    from matplotlib.text import Text
    from matplotlib.transforms import Bbox

    if x.empty:
        return
    figure = ax.figure.figure  # the whole figure, even from a subfigure
    figure.draw_without_rendering()  # settles the layout, so that text can be measured
    points = ax.transData.transform(np.vstack([group.get_offsets() for group in ax.collections]))
    frame, radius, taken = ax.get_window_extent(), figure.dpi / 36, list[Bbox]()
    leader = {"arrowstyle": "-", "linewidth": 0.5, "color": INK, "shrinkA": 0, "shrinkB": 2}
    for label, *point in list(zip(x.index, x, y, strict=True))[:most]:
        text = ax.annotate(
            plain(label, 26), tuple(point), (0, 0), textcoords="offset points", arrowprops=leader
        )
        text.set(fontsize=8, color=INK, parse_math=False, in_layout=False, zorder=5)
        text.set_bbox({"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.4})
        for distance, (across, up) in product([10, 22], _DIRECTIONS):
            text.set(
                position=(distance * across, distance * up),
                horizontalalignment=["center", "left", "right"][across],
                verticalalignment=["center", "bottom", "top"][up],
            )
            text.get_window_extent()  # moves the text to its new place
            box = Text.get_window_extent(text).padded(1)  # without the line
            is_clear = not box.count_overlaps(taken) and not box.padded(radius).count_contains(
                points
            )
            if is_clear and frame.count_contains(box.corners()) == 4:
                taken.append(box)
                break
        else:
            text.remove()


def finish(ax: "Axes", xlabel: str, ylabel: str | None, notes: Sequence[str]) -> None:
    """Add the axis labels, a legend above the plot, and notes under it."""
    from matplotlib.collections import PathCollection

    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    ax.set_xlabel(xlabel, parse_math=False)
    if ylabel:
        ax.set_ylabel(ylabel, parse_math=False)
    if handles := ax.get_legend_handles_labels()[0]:
        columns = len(handles) if len(handles) <= 4 else 3
        across = [handle for first in range(columns) for handle in handles[first::columns]]
        place: dict[str, Any] = {
            "loc": "lower left",
            "bbox_to_anchor": (0, 1),
            "columnspacing": 1.2,
        }
        legend = ax.legend(handles=across, ncols=columns, frameon=False, fontsize=9, **place)
        for key in legend.findobj(PathCollection):
            key.set_sizes([36])  # legible even when the points are tiny
    if notes:
        letters = int(14.5 * ax.get_window_extent().width / ax.figure.dpi)
        ax.annotate(
            "\n".join(textwrap.fill(note, max(letters, 30)) for note in notes),
            (0.5, 0),
            (0, -6),
            xycoords=ax.xaxis.label,
            textcoords="offset points",
            horizontalalignment="center",
            verticalalignment="top",
            fontsize=8,
            color=INK,
            parse_math=False,
        )


def plain_log_axis(ax: "Axes", low: float, high: float) -> None:
    """Make x logarithmic, with round numbers in place of powers of ten."""
    from matplotlib.ticker import AutoLocator, LogLocator, NullLocator, StrMethodFormatter

    ax.set(xscale="log", xlim=(low, high))
    steps = (1,) if high > 3000 * low else (1, 2, 5)
    ax.xaxis.set_major_locator(LogLocator(subs=steps) if high > 8 * low else AutoLocator())
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    ax.xaxis.set_minor_locator(NullLocator())
