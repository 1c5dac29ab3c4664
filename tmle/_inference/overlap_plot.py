"""Plots of overlap: how likely the rows of each arm were to be in it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tmle._inference.positivity import Positivity
from tmle._numerics.guards import ROUNDING
from tmle._targeting.solution import Solution
from tmle._types import Floats
from tmle._weights.arms import Arm, arms_of, index_of
from tmle._weights.reading import has_inverse_weights

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 40
_LEAST_WEIGHT = 1e-4  # Weights below this fraction of the largest all go in the first bin.
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9"]


def plot_overlap(solution: Solution, name: str | None, ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    arms = arms_of(solution) if name is None and has_inverse_weights(solution) else []
    # One propensity describes the weights, unless they are a product over visits or are for a dose.
    is_one_model = not arms or len(set(solution.study.treatments)) == 1
    model = Positivity(solution, name) if is_one_model else None
    ax = ax or plt.subplots(figsize=(7, 4), layout="constrained")[1]
    if model is None:
        _draw_weights(ax, arms)
    elif len(model.index) == 2:
        _draw_two_levels(ax, model, arms)
    else:
        _draw_ranges(ax, model)
    legend = ax.get_legend()
    assert legend is not None
    labels = ax.get_xticklabels() if model is not None and len(model.index) > 2 else []
    for text in (*legend.get_texts(), legend.get_title(), *labels, ax.xaxis.label):
        text.set_parse_math(False)
    return ax


def _draw_two_levels(ax: "Axes", model: Positivity, arms: Sequence[Arm]) -> None:
    """Scale each arm to its own size, so that a small one shows. Outlines are after weighting."""
    propensity = model.of_second_level()
    edges = np.linspace(0, 1, _BINS + 1)
    survey = model.study.sample.weights * model.used
    codes = model.treatment.codes
    for code, level in enumerate(model.index):
        shares = _shares(propensity, survey * (codes == code), edges)
        label = f"{level} ({np.count_nonzero(survey * (codes == code)):,} rows)"
        ax.stairs(shares, edges, fill=True, alpha=0.45, color=_COLOURS[code], label=label)
    for arm in arms:
        rows, weights = arm.weights_from(0)
        if len(own := np.unique(codes[rows])) == 1:
            label = f"{arm.label}, weighted (effective n {arm.summary['effective_n']:,.0f})"
            shares = _shares(propensity[rows], weights, edges)
            style = "-" if arm.is_level else "--"
            ax.stairs(shares, edges, color=_COLOURS[own[0]], lw=1.8, ls=style, label=label)
    ax.legend(title=model.index.name)
    xlabel = f"P({model.index.name} = {model.index[1]} | covariates)"
    ax.set(xlabel=xlabel, ylabel="Share of the arm")


def _draw_ranges(ax: "Axes", model: Positivity) -> None:
    table = model.table()
    levels = model.treatment.levels
    places = np.arange(len(table))
    low = table["propensity_min"].clip(lower=ROUNDING)
    ax.vlines(places, low, table["propensity_max"], color="#0072B2", label="range")
    ax.plot(places, model.treatment.shares, ".", color="#D55E00", label="share of rows")
    named = places[:: len(places) // 25 + 1]
    ax.set_xticks(named, [str(levels[place]) for place in named], rotation=90)
    ax.set(yscale="log", xlabel=model.index.name, ylabel="Propensity")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def _draw_weights(ax: "Axes", arms: Sequence[Arm]) -> None:
    by_arm = [arm.weights_from(0)[1] for arm in arms]
    every = np.concatenate(by_arm)
    least = max(every.min(), _LEAST_WEIGHT * every.max())
    edges = np.geomspace(least / 1.1, every.max() * 1.1, _BINS + 1)
    for place, (arm, weights) in enumerate(zip(arms, by_arm, strict=True)):
        size = f"{arm.summary['n']:,} rows, effective n {arm.summary['effective_n']:,.1f}"
        shares = _shares(np.maximum(weights, least), np.ones(len(weights)), edges)
        colour = _COLOURS[place % len(_COLOURS)]
        ax.stairs(shares, edges, fill=True, alpha=0.55, color=colour, label=f"{arm.label} ({size})")
    ax.legend(title=None if index_of(arms).name == "parameter" else index_of(arms).name)
    ax.set(xscale="log", xlabel="Weight, over all visits", ylabel="Share of the rows with weight")


def _shares(values: Floats, weights: Floats, edges: Floats) -> Floats:
    totals = np.histogram(values, edges, weights=weights)[0]
    return np.asarray(totals / (totals.sum() or 1))
