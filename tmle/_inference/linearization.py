"""The joint influence function of some estimates, and the passes over the rows that read it."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tmle._data.blocks import Rule
from tmle._data.sample import Sample
from tmle._data.study import KEPT_CELLS
from tmle._targeting.solution import Solution
from tmle._types import Floats, Integers

# Derivatives with respect to the values of each `Solution`, or of its `Moments`.
Gradients = dict[Any, sparse.csr_array]


class Linearization:
    """Values whose influence function is Σ gradient × that of each solution's parameters."""

    def __init__(self, values: Floats, labels: Sequence[Hashable], gradients: Gradients) -> None:
        self._values, self._labels, self._gradients = values, list(labels), gradients
        self._solution: Solution = next(iter(gradients))
        samples = [solution.study.sample for solution in gradients]
        # Estimates from different subgroups meet on the rows of the whole.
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
        matrix = self._over_errors(lambda errors, _: errors.T @ errors, (len(self._values),) * 2)
        return pd.DataFrame(matrix, self._index, self._index)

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
        matrix = self._gather("rows").astype(float)
        return pd.DataFrame(matrix, self._sample.data.index, self._index)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._labels, name="parameter", tupleize_cols=False)

    @cached_property
    def _std_errors(self) -> Floats:
        return np.asarray(np.sqrt(self._over_errors("variance", self._values.shape)))

    def _over_errors(self, rule: Rule, shape: tuple[int, ...]) -> Floats:
        return self._gather(rule) if self.has_interval else np.full(shape, np.nan)

    def _gather(self, rule: Rule) -> Floats:
        """Make one pass over the influence function."""
        blocks = self._solution.blocks
        if blocks.sample is not self._sample:
            order = np.argsort(self._sample.units, kind="stable")
            blocks = replace(blocks, sample=self._sample, order=order)
        self._influence(blocks.order[:1])  # what is kept is made here, not in every worker
        blocks = replace(blocks, width=max(blocks.width, len(self._values)))
        return np.asarray(
            blocks.gather(lambda rows: {"D": self._influence(rows)}, {"D": rule})["D"]
        )

    def _influence(self, rows: Integers) -> Floats:
        parts, is_whole = [], self._sample.whole is self._sample
        for solution, gradient in self._gradients.items():
            own = solution.influence
            terms = solution.study.sample.in_whole(own, rows) if is_whole else own(rows)
            parts.append(terms @ gradient.T)
        return np.asarray(sum(parts[1:], start=parts[0]))
