"""Estimates that carry their influence functions through arithmetic: the delta method."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from tmle._data.blocks import Rule
from tmle._data.study import KEPT_CELLS
from tmle._targeting.solution import Solution
from tmle._types import Floats, Integers

Gradients = dict[Solution, sparse.csr_array]


class Estimate:
    """One estimate or several, with the joint influence function.

    Index by label. `+ - * / **`, `log()` and `exp()` work element by element, with numbers or with
    any other estimate from the same data. The interval of an `exp()` is formed on the log scale.
    `has_interval` is False where the estimator has no valid standard error.
    """

    __array_ufunc__ = None  # so that a numpy number on the left defers to the methods here

    def __init__(
        self, values: Floats, labels: Sequence[Hashable], gradients: Gradients, logged: Any = False
    ) -> None:
        self._values, self._labels, self._gradients = values, list(labels), gradients
        self._logged = np.broadcast_to(logged, values.shape)
        first, *others = gradients
        self._solution, self._sample = first, first.study.sample
        for other in others:
            self._sample.require_same(other.study.sample)
        self.has_interval = all(solution.has_interval for solution in gradients)

    @property
    def value(self) -> Any:
        """A number, or a Series if there are several estimates."""
        return self._labelled(self._values)

    @property
    def std_error(self) -> Any:
        """The Wald standard error, shaped like `value`; NaN if the estimator has no valid one."""
        return self._labelled(self._std_errors)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the lower and upper confidence limits, each shaped like `value`."""
        table = self.table(level=level)
        return self._labelled(table["ci_low"]), self._labelled(table["ci_high"])

    def table(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """Return estimate, std_error, ci_low, ci_high and p_value, a row for each estimate.

        The null value is 0, or 1 for an `exp()`. With clusters, quantiles are Student's on one
        fewer than their number. `simultaneous` makes the limits and p-values hold for all rows.
        """
        if not 0 < level < 1:
            raise ValueError(f"level={level} must lie between 0 and 1, such as 0.95.")
        logged, values = self._logged, self._values
        law = stats.norm if self._sample.clusters is None else stats.t(self._sample.count - 1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            centres = np.where(logged, np.log(values), values)
            errors = np.where(logged, self._std_errors / values, self._std_errors)
            p_values = 2 * law.sf(np.abs(centres / errors))
            alpha = 1 - level
            if simultaneous and self.has_interval and len(values) > 1:
                largest = np.nanmax(np.abs(self.draws() - values) / self._std_errors, axis=1)
                smallest = np.sort(2 * stats.norm.sf(largest))
                alpha = min(alpha, float(np.quantile(smallest, alpha)))
                adjusted = np.searchsorted(smallest, p_values) / len(smallest)
                p_values = np.clip(adjusted, p_values, len(values) * p_values)
            limits = centres + law.isf(alpha / 2) * errors * [[-1], [1]]
            low, high = np.where(logged, np.exp(limits), limits)
        columns = {"estimate": values, "std_error": self._std_errors, "ci_low": low}
        return pd.DataFrame(columns | {"ci_high": high, "p_value": p_values}, self._index)

    def covariance(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates."""
        matrix = self._over_errors(lambda errors, _: errors.T @ errors, (len(self._values),) * 2)
        return pd.DataFrame(matrix, self._index, self._index)

    def draws(self, count: int | None = None, *, random_state: int = 0) -> Floats:
        """Return count × estimates, drawn from the estimates' joint normal distribution."""
        width, generator = len(self._values), np.random.default_rng(random_state)
        count = count or int(np.clip(2_000_000 // width, 1_000, 50_000))
        if width <= 1_000:
            variances, axes = np.linalg.eigh(self.covariance().to_numpy())
            root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
            return np.asarray(self._values + generator.normal(size=(count, width)) @ root)

        def multiplied(errors: Floats, place: int) -> Floats:
            """A multiplier bootstrap has the same distribution, and needs no covariance matrix."""
            source = np.random.default_rng([random_state, place])
            multipliers = source.standard_normal((count, len(errors)), dtype=np.float32)
            return multipliers @ errors.astype(np.float32)

        return np.asarray(self._values + self._over_errors(multiplied, (count, width)))

    def influence(self) -> pd.DataFrame:
        """Return the influence function, rows × estimates, if it is small enough to hold."""
        cells = self._sample.size * len(self._values)
        if cells > 10 * KEPT_CELLS:
            raise MemoryError(
                f"The influence matrix would take {8 * cells / 1e9:.0f} GB. Select a few "
                "estimates first, or use std_error, covariance() or draws(), which work in blocks."
            )
        matrix = self._gather("rows").astype(float)
        return pd.DataFrame(matrix, self._sample.data.index, self._index)

    def log(self) -> "Estimate":
        """Return the natural logarithm."""
        if np.any(self._values <= 0):
            raise ValueError("An estimate is not positive, so it has no log. Use a difference.")
        return _chain(np.log(self._values), (self, 1 / self._values))

    def exp(self) -> "Estimate":
        """Return the exponential, whose interval is the exponential of this one."""
        return _chain(np.exp(self._values), (self, np.exp(self._values)), logged=True)

    def __add__(self, other: Any) -> "Estimate":
        return _chain(self._values + self._operand(other), (self, 1), (other, 1))

    def __mul__(self, other: Any) -> "Estimate":
        return _chain(
            self._values * self._operand(other), (self, self._operand(other)), (other, self._values)
        )

    def __pow__(self, power: float) -> "Estimate":
        return _chain(self._values**power, (self, power * self._values ** (power - 1.0)))

    def __neg__(self) -> "Estimate":
        return self * -1

    def __sub__(self, other: Any) -> "Estimate":
        return _chain(self._values - self._operand(other), (self, 1), (other, -1))

    def __rsub__(self, other: Any) -> "Estimate":
        return _chain(self._operand(other) - self._values, (self, -1))

    def __truediv__(self, other: Any) -> "Estimate":
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self._values / self._operand(other)
            return _chain(
                ratio, (self, 1 / self._operand(other)), (other, -ratio / self._operand(other))
            )

    def __rtruediv__(self, other: Any) -> "Estimate":
        return (self**-1.0).__mul__(other)

    __radd__, __rmul__ = __add__, __mul__

    def __getitem__(self, key: Any) -> "Estimate":
        keys = key if isinstance(key, list) else [key]
        places = {label: place for place, label in enumerate(self._labels)}
        if absent := [label for label in keys if label not in places]:
            raise KeyError(f"No estimate is labelled {absent[0]!r}. Use {self._labels[:10]}.")
        chosen = [places[label] for label in keys]
        gradients = {solution: matrix[chosen] for solution, matrix in self._gradients.items()}
        return Estimate(self._values[chosen], keys, gradients, self._logged[chosen])

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._labels)

    def __repr__(self) -> str:
        return self.table().to_string(float_format="{:.4g}".format, max_rows=30)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._labels, name="parameter", tupleize_cols=False)

    def _operand(self, other: Any) -> Floats:
        if isinstance(other, pd.Series):
            if len(other) != len(self._labels) or set(other.index) != set(self._labels):
                raise ValueError(f"The Series must be indexed by the labels {self._labels[:10]}.")
            other = list(map(other.to_dict().get, self._labels))
        return other._values if isinstance(other, Estimate) else np.asarray(other, dtype=float)

    def _labelled(self, values: Any) -> Any:
        values = np.array(values)
        return float(values[0]) if len(values) == 1 else pd.Series(values, self._index)

    @cached_property
    def _std_errors(self) -> Floats:
        return np.asarray(np.sqrt(self._over_errors("variance", self._values.shape)))

    def _over_errors(self, rule: Rule, shape: tuple[int, ...]) -> Floats:
        return self._gather(rule) if self.has_interval else np.full(shape, np.nan)

    def _gather(self, rule: Rule) -> Floats:
        """Make one pass over the influence function."""
        blocks = self._solution.blocks
        blocks = replace(blocks, width=max(blocks.width, len(self._values)))
        return np.asarray(
            blocks.gather(lambda rows: {"D": self._influence(rows)}, {"D": rule})["D"]
        )

    def _influence(self, rows: Integers) -> Floats:
        parts = [s.influence(rows) @ gradient.T for s, gradient in self._gradients.items()]
        return np.asarray(sum(parts[1:], start=parts[0]))


def joint(estimates: Mapping[Any, Estimate]) -> Estimate:
    """Gather estimates from the same data, for a table, a covariance or simultaneous intervals.

    Each is labelled by its key, or by (key, label) if it holds several.
    """
    if not (isinstance(estimates, Mapping) and estimates):
        raise ValueError("joint takes a dict of one or more estimates, by name.")
    parts = list(estimates.values())
    labels = [
        key if len(part._labels) == 1 else (key, label)
        for key, part in estimates.items()
        for label in part._labels
    ]
    gradients = {}
    for solution in dict.fromkeys(solution for part in parts for solution in part._gradients):
        shapes = [(len(part._values), len(solution.values)) for part in parts]
        stacked = [
            part._gradients.get(solution, sparse.csr_array(shape))
            for part, shape in zip(parts, shapes, strict=True)
        ]
        gradients[solution] = sparse.vstack(stacked, format="csr")
    values = np.concatenate([part._values for part in parts])
    return Estimate(values, labels, gradients, np.concatenate([part._logged for part in parts]))


def average(solutions: Sequence[Solution]) -> Estimate:
    """Average the parameters, and with them the influence functions, over repeated splits."""
    labels = solutions[0].study.parameters
    share = sparse.eye_array(len(labels), format="csr") / len(solutions)
    values = np.mean([solution.values for solution in solutions], axis=0)
    return Estimate(values, labels, dict.fromkeys(solutions, share))


def _chain(values: Floats, *slopes: tuple[Any, Any], logged: bool = False) -> Estimate:
    """Apply the chain rule, given each operand with the derivative with respect to it."""
    operands = [(operand, slope) for operand, slope in slopes if isinstance(operand, Estimate)]
    several = [operand._labels for operand, _ in operands if len(operand._labels) > 1]
    if several and several[0] != several[-1]:
        raise ValueError("The estimates have different labels. Select matching ones first.")
    labels = several[0] if several else ["estimate"] if len(values) == 1 else range(len(values))
    gradients: Gradients = {}
    for operand, slope in operands:
        scale = sparse.diags_array(np.broadcast_to(slope, values.shape).astype(float))
        repeated = np.arange(len(values)) % len(operand._values)
        for solution, gradient in operand._gradients.items():
            term = (scale @ gradient[repeated]).tocsr()
            gradients[solution] = gradients[solution] + term if solution in gradients else term
    return Estimate(values, labels, gradients, logged)
