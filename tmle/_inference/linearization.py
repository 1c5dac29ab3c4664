"""The joint influence function of some estimates, and the passes over the rows that read it.

The estimates ψ of one fit have the influence function D, with a row for each of the n rows of data.
A function g(ψ) has the influence function ∇g · D, by the delta method. The covariance is

    Σ D Dᵀ / (n (n − 1))

With clusters, D is first summed within each cluster. Here `_combined` forms ∇g · D, and
`_covariance` the sum of products. Arithmetic on an `Estimate` supplies ∇g, and `Blocks` divides
each row's D by √(n (n − 1)).
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tmle._data.blocks import Rule
from tmle._data.sample import Sample
from tmle._data.study import KEPT_CELLS
from tmle._inference.corrections import unseen_errors
from tmle._targeting.solution import Solution
from tmle._types import Floats, Integers

# Derivatives with respect to the values of each `Solution`, or of its `Moments`.
Gradients = dict[Any, sparse.csr_array]
# For each key of `Gradients`, a function that takes rows and returns their error terms (such as the
# influence function), with a column for each of the key's values.
Errors = dict[Any, Callable[[Integers], Floats]]

# By default, `draws` makes about this many numbers in all, within a least and a most number of
# draws. The values are a compromise between time and simulation error, which for a 5% tail
# probability is about 0.001 with 50,000 draws and 0.007 with 1,000.
_TOTAL_DRAWS = 2_000_000
_FEWEST_DRAWS = 1_000
_MOST_DRAWS = 50_000


class Linearization:
    """Values whose influence function is Σ gradient × the influence function of each solution.

    Their variance has two parts. One is that of the influence function. The other comes from
    `unseen_errors`, for the parts of the population in which an arm has few rows or none.
    """

    def __init__(self, values: Floats, labels: Sequence[Hashable], gradients: Gradients) -> None:
        self._values = values
        self._labels = list(labels)
        self._gradients = gradients
        self._solution: Solution = next(iter(gradients))
        samples = [solution.study.sample for solution in gradients]
        # Estimates from different subgroups are combined on the rows of the whole sample.
        is_local = all(np.array_equal(each.members, samples[0].members) for each in samples)
        self._sample: Sample = samples[0] if is_local else samples[0].whole
        for other in samples:
            self._sample.require_same(other if is_local else other.whole)
        self.has_interval = all(solution.has_interval for solution in gradients)

    def covariance(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates.

        Returns
        -------
        DataFrame
            Labels × labels.
        """
        return pd.DataFrame(self._covariance(is_wald=False), self._index, self._index)

    def draws(self, count: int | None = None, *, random_state: int = 0) -> Floats:
        """Draw from the estimates' joint normal distribution.

        Parameters
        ----------
        count : int, optional
            By default from 1,000 to 50,000, and fewer where the estimates are many.
        random_state : int
            Seeds the draws.

        Returns
        -------
        ndarray
            Count × estimates.
        """
        return self._draws(count, random_state, is_wald=False)

    def _draws(self, count: int | None, random_state: int, is_wald: bool) -> Floats:
        width = len(self._values)
        generator = np.random.default_rng(random_state)
        count = count or int(np.clip(_TOTAL_DRAWS // width, _FEWEST_DRAWS, _MOST_DRAWS))
        if width <= 1_000:
            variances, axes = np.linalg.eigh(self._covariance(is_wald))
            root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
            return np.asarray(self._values + generator.normal(size=(count, width)) @ root)

        def multiplied(errors: Floats, place: int) -> Floats:
            """A multiplier bootstrap has the same distribution, and needs no covariance matrix."""
            source = np.random.default_rng([random_state, place])
            multipliers = source.standard_normal((count, len(errors)), dtype=np.float32)
            return multipliers @ errors.astype(np.float32)

        return np.asarray(self._values + self._over_errors(multiplied, (count, width), is_wald))

    def influence(self) -> pd.DataFrame:
        """Return the influence function, if it is small enough to hold.

        Returns
        -------
        DataFrame
            Rows × estimates, with the data's index.
        """
        cells = self._sample.size * len(self._values)
        if cells > 10 * KEPT_CELLS:
            raise MemoryError(
                f"The influence matrix would take {8 * cells / 1e9:.0f} GB. Select a few "
                "estimates first, or use std_error, covariance() or draws(), which work in blocks."
            )
        matrix = self._gather("rows", self._influences).astype(float)
        return pd.DataFrame(matrix, self._sample.data.index, self._index)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._labels, name="parameter", tupleize_cols=False)

    @cached_property
    def _wald_errors(self) -> Floats:
        return np.asarray(np.sqrt(self._over_errors("variance", self._values.shape, is_wald=True)))

    @cached_property
    def _std_errors(self) -> Floats:
        if not self._unseen:
            return self._wald_errors
        return np.asarray(np.sqrt(self._wald_errors**2 + self._gather("variance", self._unseen)))

    def _errors(self, inference: str | None) -> Floats:
        return self._wald_errors if inference == "wald" else self._std_errors

    def _covariance(self, is_wald: bool) -> Floats:
        shape = (len(self._values),) * 2
        return self._over_errors(lambda errors, _: errors.T @ errors, shape, is_wald)

    @property
    def _influences(self) -> Errors:
        return {solution: solution.influence for solution in self._gradients}

    @property
    def _unseen(self) -> Errors:
        solutions = [each for each in self._gradients if isinstance(each, Solution)]
        found = {solution: unseen_errors(solution) for solution in solutions}
        return {solution: errors.influence for solution, errors in found.items() if errors}

    def _over_errors(self, rule: Rule, shape: tuple[int, ...], is_wald: bool) -> Floats:
        if not self.has_interval:
            return np.full(shape, np.nan)
        total = self._gather(rule, self._influences)
        if is_wald or not self._unseen:
            return total
        # The unseen errors are numbered after all the rows, so they get different random numbers.
        after = partial(_further_on, rule, self._sample.size + 1) if callable(rule) else rule
        return np.asarray(total + self._gather(after, self._unseen))

    def _gather(self, rule: Rule, errors: Errors) -> Floats:
        """Make one pass over Σ gradient × each solution's errors."""
        blocks = self._solution.blocks
        if blocks.sample is not self._sample:
            order = np.argsort(self._sample.units, kind="stable")
            blocks = replace(blocks, sample=self._sample, order=order)
        self._combined(errors, blocks.order[:1])  # This fills the caches once, not in every worker.
        blocks = replace(blocks, width=max(blocks.width, len(self._values)))
        found = blocks.gather(lambda rows: {"D": self._combined(errors, rows)}, {"D": rule})
        return np.asarray(found["D"])

    def _combined(self, errors: Errors, rows: Integers) -> Floats:
        parts = []
        is_whole = self._sample.whole is self._sample
        for solution, own in errors.items():
            terms = solution.study.sample.in_whole(own, rows) if is_whole else own(rows)
            parts.append(terms @ self._gradients[solution].T)
        return np.asarray(sum(parts[1:], start=parts[0]))


def _further_on(
    rule: Callable[[Floats, int], Floats], offset: int, errors: Floats, place: int
) -> Floats:
    return rule(errors, place + offset)
