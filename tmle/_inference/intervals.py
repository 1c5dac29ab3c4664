"""Confidence limits and p-values, each on the scale that suits its estimate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from tmle._inference import few_events
from tmle._inference.traits import Traits
from tmle._types import Floats


class Intervals:
    """Wald's, on the log scale for a ratio; exact for a risk; simulated where a row has `draws`.

    `law` is the distribution of a Wald statistic: normal, or Student's with clusters.
    """

    def __init__(
        self,
        values: Floats,
        std_errors: Floats,
        traits: Sequence[Traits],
        draws: Mapping[int, Floats],
        law: Any,
    ) -> None:
        self.law, self.draws = law, draws
        self.logged = np.array([each.logged for each in traits]) & (values > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.centres = np.where(self.logged, np.log(values), values)
            self.errors = np.where(self.logged, std_errors / values, std_errors)
            self.tops = np.array([each.top or np.nan for each in traits])
            self.risks = values / self.tops
            self.sizes = few_events.effective_size(self.risks, std_errors / self.tops)
        for row in draws:
            if traits[row].top is not None:
                self.sizes[row] = next(few_events.leaves(traits[row].formula)).size
        self.exact = (self.sizes > 0) & np.isfinite(self.sizes)

    def limits(self, alpha: float) -> Floats:
        """Return the lower and the upper limits."""
        quantile = self.law.isf(alpha / 2)
        limits = self.centres + quantile * self.errors * [[-1], [1]]
        with np.errstate(over="ignore"):
            limits = np.where(self.logged, np.exp(limits), limits)
        # A one-step estimate of a risk can fall outside its range, but its interval does not.
        limits = np.where(np.isnan(self.tops), limits, np.clip(limits, 0, self.tops))
        for row, draws in self.draws.items():
            limits[:, row] = few_events.simulated_limits(draws, alpha)
        rows, widening = self.exact, (quantile / stats.norm.isf(alpha / 2)) ** 2
        exact = few_events.exact_limits(self.risks[rows], self.sizes[rows] / widening, alpha)
        limits[:, rows] = self.tops[rows] * np.array(exact)
        return np.asarray(limits)

    def p_values(self, nulls: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = self.centres - np.where(self.logged, np.log(nulls), nulls)
            p_values: Floats = 2 * self.law.sf(np.abs(distances / self.errors))
        for row, draws in self.draws.items():
            p_values[row] = few_events.simulated_p_value(draws, nulls[row])
        rows = self.exact & (nulls > 0) & (nulls < self.tops)
        exact = few_events.exact_p_values(
            self.risks[rows], self.sizes[rows], nulls[rows] / self.tops[rows]
        )
        p_values[rows] = 2 * self.law.sf(stats.norm.isf(exact / 2))
        return p_values
