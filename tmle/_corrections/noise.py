"""The variance of a regression's residuals, as a function of its prediction."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from tmle._numerics.guards import ROUNDING
from tmle._types import Floats, Integers
from tmle._weights.term import Term

# The variance is estimated in bands (steps) of the prediction, with at least this many rows or
# clusters in each. For normal residuals, its relative standard error is then √(2/200), or a tenth.
_UNITS_A_STEP = 200
# There are at most this many bands. Using deciles is a convention.
_MOST_STEPS = 10
# A small term's variance is shrunk toward that of all the regression's terms, which counts as this
# many rows or clusters. The value is a judgement: it matters only for a term with few rows.
_BORROWED_UNITS = 10
_NEARLY_WHOLE = 1e-5  # In single precision, Q + (Y − Q) is only this close to Y.

Expected = Callable[[Integers, Floats], Floats]


class Noise:
    """What a row adds to the variance of a weighted sum, for each unit of its survey weight w.

    This *contribution* is w σ², where σ² is the mean squared residual among rows with a similar
    prediction. For a rate, whose weight is its time at risk, it is σ² alone. With clusters, w is
    the whole cluster's weight, so that k copies of a row count as one row with the weight k does.

    `terms` are all the terms of one regression. `sizes` has each row's w.
    """

    def __init__(self, terms: Sequence[Term], is_rate: bool) -> None:
        self._terms = terms
        self._is_rate = is_rate
        self._sample = terms[0].sample
        of_units = np.bincount(self._sample.units, self._sample.weights)[self._sample.units]
        self.sizes = self._sample.weights if is_rate else of_units
        self._of_variances = np.ones(self._sample.size) if is_rate else of_units

    def squares(self, term: Term) -> Floats:
        """Return w × residual², the observed contribution of each row that was seen."""
        return np.asarray(self.sizes[term.seen.rows] * term.seen.residuals**2)

    def expected(self, term: Term) -> Expected:
        """Return a function that gives the expected contribution of rows, from their predictions.

        An arm's own rows may all have low predictions, and so say nothing of the variance where the
        predictions are high. So σ² is the largest of these estimates:

            the function of all the terms together, scaled to this term's residuals
            the term's own function, if it has enough rows for one
            Q (1 − Q), if the outcome is an event
        """
        units = len(np.unique(self._sample.units[term.seen.rows]))
        estimates = [self._borrowed(term, units)]
        if units >= _UNITS_A_STEP:
            estimates.append(self._fitted([term]))
        if self._is_of_events:
            estimates.append(lambda rows, risks: self._of_variances[rows] * risks * (1 - risks))
        return lambda rows, predictions: np.max([each(rows, predictions) for each in estimates], 0)

    def _borrowed(self, term: Term, units: int) -> Expected:
        survey = self._sample.weights[term.seen.rows]
        if not (modelled := survey @ self._pooled(term.seen.rows, term.seen.predictions)):
            return self._pooled
        own_scale = survey @ self.squares(term) / modelled
        scale = (units * own_scale + _BORROWED_UNITS) / (units + _BORROWED_UNITS)
        return lambda rows, predictions: scale * self._pooled(rows, predictions)

    @cached_property
    def _is_of_events(self) -> bool:
        targets = np.concatenate([t.seen.predictions + t.seen.residuals for t in self._terms])
        return not self._is_rate and bool(np.all(np.abs(targets * (1 - targets)) < _NEARLY_WHOLE))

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
        # The quantiles are taken just below each share, so that rounding error cannot decide which
        # of two neighbouring rows is the edge.
        shares = np.arange(1, count) / count - ROUNDING
        edges = np.quantile(predictions, shares, weights=survey, method="inverted_cdf")
        steps = np.unique(np.searchsorted(edges, predictions), return_inverse=True)[1]

        squares = np.bincount(steps, survey * np.concatenate(list(map(self.squares, terms))))
        masses = np.bincount(steps, survey * self._of_variances[rows])
        variances = squares / masses
        centres = np.bincount(steps, survey * predictions) / np.bincount(steps, survey)
        return lambda rows, at: self._of_variances[rows] * np.interp(at, centres, variances)
