"""Confidence limits and p-values, each by the method that suits its estimate."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from tmle._inference.corrections import few_events
from tmle._inference.quantity import Inference, Quantity, leaves
from tmle._numerics.fieller import fieller_limit
from tmle._numerics.guards import TINY
from tmle._types import Booleans, Floats

_NEXT_TO_ZERO = np.finfo(float).tiny
_BISECTIONS = 30  # The log of a p-value starts within 230 of 0, so it ends within 1e-6.


class Intervals:
    """The limits and p-values of some estimates, one in each row.

    A row gets Wald's interval, on the log scale if it is a ratio. A probability gets an exact
    interval instead, and a row that has `draws` gets a simulated one. If the row's `Quantity` has a
    `source`, the source supplies the interval. A row that `is_wald` gets Wald's interval in every
    case. `freedom` holds the degrees of freedom of each row's Wald statistic.
    """

    def __init__(
        self,
        values: Floats,
        std_errors: Floats,
        quantities: Sequence[Quantity],
        draws: Mapping[int, Floats],
        freedom: Floats,
        inference: Inference,
        is_wald: Booleans,
    ) -> None:
        self.freedom = freedom
        self.draws = draws
        self.inference = inference
        self.logged = np.array([each.logged for each in quantities]) & (values > 0)
        self.quantities = quantities = [
            Quantity() if is_plain else quantity
            for quantity, is_plain in zip(quantities, is_wald, strict=True)
        ]
        with np.errstate(divide="ignore", invalid="ignore"):
            self.centres = np.where(self.logged, np.log(values), values)
            self.errors = np.where(self.logged, std_errors / values, std_errors)
            self.tops = np.array([each.top or np.nan for each in quantities])
            self.risks = values / self.tops
            self.sizes = few_events.effective_size(self.risks, std_errors / self.tops)
        for row in draws:
            if quantities[row].top is not None:
                self.sizes[row] = next(leaves(quantities[row].expression)).size
        self.exact = (self.sizes > 0) & np.isfinite(self.sizes)

    def limits(self, alpha: float) -> Floats:
        """Return the lower and the upper limits."""
        quantile = stats.t.isf(alpha / 2, self.freedom)
        limits = self.centres + quantile * self.errors * [[-1], [1]]
        with np.errstate(over="ignore"):
            limits = np.where(self.logged, np.exp(limits), limits)
        for row, draws in self.draws.items():
            limits[:, row] = few_events.simulated_limits(draws, alpha)
        rows = self.exact
        exact = few_events.exact_limits(self.risks[rows], self._sizes_at(alpha, rows), alpha)
        limits[:, rows] = self.tops[rows] * np.array(exact)
        for source, here, there in self.sources():
            limits[:, here] = source.limits(alpha, self.inference)[:, there]
        # A one-step estimate can fall outside its range, but its interval does not.
        return np.asarray(np.clip(limits, *np.transpose([q.possible for q in self.quantities])))

    def p_values(self, nulls: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = self.centres - np.where(self.logged, np.log(nulls), nulls)
            p_values: Floats = 2 * stats.t.sf(np.abs(distances / self.errors), self.freedom)
        for row, draws in self.draws.items():
            p_values[row] = few_events.simulated_p_value(draws, nulls[row])
        rows = self.exact & (nulls > 0) & (nulls < self.tops)
        p_values[rows] = self._exact_p_values(nulls, rows)
        for source, here, there in self.sources():
            asked = np.full(len(source), np.nan)
            asked[there] = nulls[here]
            found = source.p_values(asked, self.inference)[there]
            p_values[here] = np.where(np.isnan(found), p_values[here], found)
        return p_values

    def _sizes_at(self, alpha: Any, rows: Booleans) -> Floats:
        """Return the effective sizes times (z / t)², as Korn and Graubard do for few clusters."""
        student = stats.t.isf(alpha / 2, self.freedom[rows])
        return np.asarray(self.sizes[rows] * (stats.norm.isf(alpha / 2) / student) ** 2)

    def _exact_p_values(self, nulls: Floats, rows: Booleans) -> Floats:
        """Return the α at which an exact limit meets the null.

        With finite degrees of freedom the effective size depends on α, so α is found by bisection.
        """
        risks = self.risks[rows]
        tested = nulls[rows] / self.tops[rows]
        p_values = few_events.exact_p_values(risks, self.sizes[rows], tested)
        if np.isinf(self.freedom[rows]).all():
            return p_values
        low = np.log(np.maximum(p_values, TINY))  # Fewer degrees of freedom can only raise it.
        high = np.zeros(len(low))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            alpha = np.exp(middle)
            with np.errstate(invalid="ignore"):
                sizes = self._sizes_at(alpha, rows)
            is_rejected = few_events.exact_p_values(risks, sizes, tested) < alpha
            low = np.where(is_rejected, low, middle)
            high = np.where(is_rejected, middle, high)
        return np.asarray(np.exp(high))

    def sources(self) -> Iterator[tuple[Any, list[int], list[int]]]:
        """Yield each source that applies, with its rows' positions here and in the source.

        If one row of a source is used several times, the source is yielded once for each use.
        """
        pairs = defaultdict(list)
        seen = Counter[Any]()
        for row, each in enumerate(self.quantities):
            if each.source and each.source[0].applies(self.inference):
                seen[each.source] += 1
                pairs[each.source[0], seen[each.source]].append((row, each.source[1]))
            elif self.inference == "calibrated":
                raise ValueError(
                    "Calibrated limits are for single means, of Means or of an estimand that has a "
                    "`residual_sum`. For a contrast, a pooled fit or any other estimand, leave "
                    "`inference` out."
                )
        for (source, _), rows in pairs.items():
            yield source, [here for here, _ in rows], [there for _, there in rows]


@dataclass(eq=False)
class Transformed:
    """Supplies the limits of a function of one `estimate`, by transforming the estimate's limits.

    The function is `operation`, and its `operands` are the estimate and any constant, in order.
    """

    operation: np.ufunc
    operands: tuple[Any, ...]

    @property
    def is_reflected(self) -> bool:
        """Whether the constant comes first, as in 1 − ratio."""
        return isinstance(self.operands[0], np.ndarray)

    @property
    def estimate(self) -> Any:
        return self.operands[self.is_reflected]

    def __len__(self) -> int:
        return len(self.estimate._values)

    def applies(self, inference: Inference) -> bool:
        return True

    def limits(self, alpha: float, inference: Inference) -> Floats:
        return self.image(*self.estimate._intervals(inference).limits(alpha))

    def image(self, low: Floats, high: Floats) -> Floats:
        """Return the least and greatest values of the function over [low, high].

        Powers and the log are monotone only on each side of 0, so points next to 0 are tried too.
        """
        beside_zero = np.clip([[-_NEXT_TO_ZERO], [_NEXT_TO_ZERO]], low, high)
        points = np.array([low, high, *beside_zero])
        operands = [each if isinstance(each, np.ndarray) else points for each in self.operands]
        with np.errstate(all="ignore"):
            images = self.operation(*operands)
        images = np.where(np.abs(images) > 0.1 / _NEXT_TO_ZERO, np.copysign(np.inf, images), images)
        return np.array([np.fmin.reduce(images), np.fmax.reduce(images)])

    def p_values(self, nulls: Floats, inference: Inference) -> Floats:
        """Test the value of `estimate` that the function maps to each null.

        If there is no such value, test the default null of `estimate`.
        """
        c = self.operands[0 if self.is_reflected else -1]  # the constant, if there is one
        values = self.estimate._values
        inverses: dict[np.ufunc, Callable[[Floats], Floats]] = {
            np.add: lambda y: y - c,
            np.subtract: lambda y: c - y if self.is_reflected else y + c,
            np.multiply: lambda y: y / c,
            np.divide: lambda y: y * c,
            np.power: lambda y: np.copysign(np.abs(y) ** (1 / c), np.where(c % 2, y, values)),
            np.log: np.exp,
            np.exp: np.log,
        }
        intervals: Intervals = self.estimate._intervals(inference)
        with np.errstate(all="ignore"):
            before = inverses[self.operation](nulls)
        is_possible = np.isfinite(before) & ((before > 0) | ~intervals.logged)
        return intervals.p_values(np.where(is_possible, before, self.estimate._nulls(None)))


@dataclass(eq=False)
class Quotient:
    """Supplies Fieller's interval for N / D: the θ for which a test of N − θ D = 0 does not reject.

    Unless D differs significantly from 0, that set is unbounded, so the limits are infinite.
    """

    operands: tuple[Any, Any]
    operation: ClassVar[np.ufunc] = np.divide

    @property
    def numerator(self) -> Any:
        return self.operands[0]

    @property
    def denominator(self) -> Any:
        return self.operands[1]

    def __len__(self) -> int:
        return len(self.numerator._values)

    def applies(self, inference: Inference) -> bool:
        return inference != "calibrated"

    def limits(self, alpha: float, inference: Inference) -> Floats:
        n = self.numerator._values
        d = self.denominator._values
        var_n, cov, var_d = self._moments(inference)
        k2 = stats.t.isf(alpha / 2, self._freedom) ** 2
        sides = np.array([[-1.0], [1.0]])
        limits = fieller_limit(n, d, k2 * var_n, k2 * cov, k2 * var_d, sides)
        return np.asarray(np.where(d**2 <= k2 * var_d, sides * np.inf, limits))

    def p_values(self, nulls: Floats, inference: Inference) -> Floats:
        n = self.numerator._values
        d = self.denominator._values
        var_n, cov, var_d = self._moments(inference)
        with np.errstate(divide="ignore", invalid="ignore"):
            z = (n - nulls * d) / np.sqrt(var_n - 2 * nulls * cov + nulls**2 * var_d)
        return np.asarray(2 * stats.t.sf(np.abs(z), self._freedom))

    @cached_property
    def _freedom(self) -> Floats:
        """The degrees of freedom of N − θ D, at θ = 0 or at the estimate, whichever are fewer."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = self.numerator._values / self.denominator._values
        margin = self.numerator - np.where(np.isfinite(ratio), ratio, 0) * self.denominator
        return np.asarray(np.minimum(self.numerator._freedom, margin._freedom))

    @cached_property
    def _sum(self) -> Any:
        return self.numerator + self.denominator

    def _moments(self, inference: Inference) -> tuple[Floats, Floats, Floats]:
        parts = self.numerator, self.denominator, self._sum
        var_n, var_d, of_sum = (part._errors(inference) ** 2 for part in parts)
        return var_n, (of_sum - var_n - var_d) / 2, var_d


def for_all_rows(scores: Floats, p_values: Floats, alpha: float) -> tuple[Floats, float]:
    """Return p-values and an α that are adjusted for testing all the estimates at once.

    `scores` are draws × estimates of z-scores under the null. The adjustment uses the distribution
    of their largest absolute value, and an adjusted p-value never exceeds Bonferroni's.
    """
    smallest = np.sort(2 * stats.norm.sf(np.nan_to_num(np.abs(scores)).max(axis=1)))
    adjusted = np.searchsorted(smallest, p_values) / len(smallest)
    lowered = min(alpha, float(np.quantile(smallest, alpha)))
    return np.clip(adjusted, p_values, len(p_values) * p_values), lowered
