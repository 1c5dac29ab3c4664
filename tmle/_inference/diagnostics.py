"""Positivity and balance for a propensity model, gathered a block at a time."""

from collections.abc import Hashable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from superlearn import read_column
from tmle._interface.block import Block
from tmle._targeting.solution import Solution
from tmle._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGES = np.linspace(0, 1, 41)
_MOST_SHOWN = 20  # of a covariate's commonest categories or codes


class Overlap:
    """One pass over the propensity `name`, among the rows that it learned from."""

    def __init__(self, solution: Solution, name: str | None) -> None:
        self.solution, self.study = solution, solution.study
        names = list(self.study.propensities)
        if not names or name not in (None, *names):
            raise ValueError(
                f"No propensity {name!r} to examine. This estimand has {names}. For another "
                "model, such as that of being observed, see predictions(name)."
            )
        self.name = name or names[0]
        self.nuisance = self.study.propensities[self.name]
        self.treatment = self.study.treatment(self.nuisance.target)
        self.used = self.study.rows(self.nuisance.where)
        self.codes = self.treatment.codes[self.used]
        self.index = pd.Index(self.treatment.levels, name=self.nuisance.target, tupleize_cols=False)

    def positivity(self) -> pd.DataFrame:
        count = len(self.index)
        sums = self.solution.gather(self._extremes, {"low": "min", "high": "max", "own": "rows"})
        low, high, bounded, own = (sums[key] for key in ("low", "high", "bounded", "own"))
        weights = (self.study.sample.weights / own)[self.used]
        squares = np.maximum(self._by_level(weights**2), 1e-300)
        columns = {
            "n": np.bincount(self.codes, minlength=count),
            "propensity_min": low,
            "propensity_max": high,
            "share_bounded": bounded / len(self.codes),
            "effective_n": self._by_level(weights) ** 2 / squares,
        }
        return pd.DataFrame(columns, self.index)

    def balance(self, population: Hashable | None) -> pd.DataFrame:
        survey = self.study.sample.weights[self.used]
        if population is not None and population not in self.treatment.levels:
            raise ValueError(f"population={population!r}: use one of {self.treatment.levels[:10]}.")
        place = None if population is None else self.treatment.levels.index(population)
        ratios = self.solution.gather(partial(self._ratios, place), {"ratio": "rows"})["ratio"]
        reference = survey if place is None else survey * (self.codes == place)
        tables = {}
        for name, values in self._covariates():
            present = ~np.isnan(values)
            values = np.where(present, values, 0)
            mean = np.average(values, weights=reference * present + 1e-300)
            std_dev = np.sqrt(np.cov(values, aweights=survey * present + 1e-300, ddof=0)) or np.inf
            table = {}
            for when, weights in [("before", survey), ("after", survey * ratios[self.used])]:
                totals = pd.Series(self._by_level(weights * present), self.index)
                table[when] = (self._by_level(weights * values) / totals - mean) / std_dev
            tables[name] = pd.DataFrame(table)
        return pd.concat(tables, names=["covariate"])

    def plot(self, ax: "Axes | None") -> "Axes":
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots(figsize=(7, 4), layout="constrained")[1]
        target, levels = self.nuisance.target, self.treatment.levels
        if len(levels) == 2:
            counts = self.solution.gather(self._histogram)["counts"]
            for level, row, colour in zip(levels, counts, ["#0072B2", "#E69F00"], strict=True):
                ax.stairs(row, _EDGES, fill=True, alpha=0.55, color=colour, label=str(level))
            legend = ax.legend(title=target)
            texts = [*legend.get_texts(), legend.get_title()]
            ax.set(xlabel=f"P({target} = {levels[1]} | covariates)", ylabel="Rows")
        else:
            table = self.positivity()
            places = np.arange(len(table))
            low = table["propensity_min"].clip(lower=1e-9)
            ax.vlines(places, low, table["propensity_max"], color="#0072B2", label="range")
            ax.plot(places, self.treatment.shares, ".", color="#D55E00", label="share of rows")
            named = places[:: len(places) // 25 + 1]
            ax.set_xticks(named, [str(levels[place]) for place in named], rotation=90)
            ax.set(yscale="log", xlabel=target, ylabel="Propensity")
            ax.legend()
            texts = ax.get_xticklabels()
        for text in (*texts, ax.xaxis.label):
            text.set_parse_math(False)
        return ax

    def _extremes(self, block: Block) -> dict[str, Any]:
        used = self.used[block.rows]
        inside = slice(None) if used.all() else used
        raw, bounded = block.raw(self.name)[inside], block.initial(self.name)[inside]
        return {
            "low": raw.min(axis=0, initial=1),
            "high": raw.max(axis=0, initial=0),
            "bounded": np.count_nonzero(raw != bounded, axis=0),
            "own": self._own(block),
        }

    def _ratios(self, place: int | None, block: Block) -> dict[str, Floats]:
        wanted = 1 if place is None else block.initial(self.name)[:, place]
        return {"ratio": wanted / self._own(block)}

    def _histogram(self, block: Block) -> dict[str, Floats]:
        used, codes = self.used[block.rows], self.treatment.codes[block.rows]
        bins = [[-0.5, 0.5, 1.5], list(_EDGES)]
        return {"counts": np.histogram2d(codes[used], block.raw(self.name)[used, 1], bins)[0]}

    def _own(self, block: Block) -> Floats:
        own = block.own(block.initial(self.name), self.nuisance.target)[:, 0]
        return np.maximum(own, 1e-12, dtype=float)

    def _by_level(self, values: Floats) -> Floats:
        return np.bincount(self.codes, values, len(self.index)).astype(float)

    def _covariates(self) -> Iterator[tuple[str, Floats]]:
        for name in self.nuisance.on:
            reading = read_column(self.study.data[name][self.used])
            if reading.kind == "category":
                for category in reading.values.value_counts().index[:_MOST_SHOWN]:
                    yield f"{name} = {category}", 1.0 * reading.values.isin([category]).to_numpy()
            elif reading.kind == "codes":
                has, labels = reading.indicators()
                yield f"{name}: number of codes", reading.numbers()
                for code in np.argsort(-has.sum(axis=0), kind="stable")[:_MOST_SHOWN]:
                    yield f"{name} has {labels[code]}", has[:, [code]].toarray()[:, 0].astype(float)
            else:
                yield name, reading.numbers()
