"""The variance of a regression's residuals, as a function of its prediction."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from tmle._numerics.guards import ROUNDING
from tmle._types import Floats, Integers
from tmle._weights.term import Term

_UNITS_A_STEP = 200  # these give a variance to within a tenth
_MOST_STEPS = 10
_LEAST_VARIANCE = 1 / 16  # of the average: a step with no events is no proof of certainty
_BORROWED_UNITS = 10  # the regression's other terms count for this many rows of a small one

Expected = Callable[[Integers, Floats], Floats]


class Noise:
    """What a row adds to the variance of a weighted sum, for each unit of its survey weight w.

    That is w σ², where σ² is the mean squared residual among rows with a like prediction. For a
    rate, whose weight is its time at risk, it is σ² alone. With clusters, w is the whole cluster's
    weight, so that copies of a row count as a weight does.

    `terms` are all those of one regression. `sizes` has each row's w.
    """

    def __init__(self, terms: Sequence[Term], is_rate: bool) -> None:
        self._terms = terms
        self._sample = terms[0].sample
        of_units = np.bincount(self._sample.units, self._sample.weights)[self._sample.units]
        self.sizes = self._sample.weights if is_rate else of_units
        self._of_variances = np.ones(self._sample.size) if is_rate else of_units

    def squares(self, term: Term) -> Floats:
        """Return it for the rows that were seen, as their own residuals show it."""
        return np.asarray(self.sizes[term.seen.rows] * term.seen.residuals**2)

    def expected(self, term: Term) -> Expected:
        """Return it as a function of some rows and their predictions.

        A term with few rows takes the shape of that function from all the terms together.
        """
        rows = term.seen.rows
        units = len(np.unique(self._sample.units[rows]))
        survey = self._sample.weights[rows]
        if units >= _UNITS_A_STEP:
            return self._fitted([term])
        if not (modelled := survey @ self._pooled(rows, term.seen.predictions)):
            return self._pooled
        own_scale = survey @ self.squares(term) / modelled
        scale = (units * own_scale + _BORROWED_UNITS) / (units + _BORROWED_UNITS)
        return lambda rows, predictions: scale * self._pooled(rows, predictions)

    @cached_property
    def _pooled(self) -> Expected:
        return self._fitted(self._terms)

    def _fitted(self, terms: Sequence[Term]) -> Expected:
        rows = np.concatenate([term.seen.rows for term in terms])
        predictions = np.concatenate([term.seen.predictions for term in terms])
        if not len(rows):
            return lambda rows, _: np.zeros(len(rows))
        survey = self._sample.weights[rows]
        units = len(np.unique(self._sample.units[rows]))
        count = np.clip(units // _UNITS_A_STEP, 1, _MOST_STEPS)
        # A little under each share, so that rounding cannot decide between two neighbours.
        shares = np.arange(1, count) / count - ROUNDING
        edges = np.quantile(predictions, shares, weights=survey, method="inverted_cdf")
        steps = np.unique(np.searchsorted(edges, predictions), return_inverse=True)[1]

        squares = np.bincount(steps, survey * np.concatenate(list(map(self.squares, terms))))
        masses = np.bincount(steps, survey * self._of_variances[rows])
        variances = np.maximum(squares / masses, _LEAST_VARIANCE * squares.sum() / masses.sum())
        centres = np.bincount(steps, survey * predictions) / np.bincount(steps, survey)
        return lambda rows, at: self._of_variances[rows] * np.interp(at, centres, variances)
