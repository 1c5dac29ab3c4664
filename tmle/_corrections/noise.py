"""The variance of a regression's residuals, as a function of its prediction."""

from collections.abc import Sequence

import numpy as np

from tmle._types import Floats, Integers
from tmle._weights.term import Term

_UNITS_A_STEP = 100  # these give a standard deviation to within a tenth
_MOST_STEPS = 10
_LEAST_VARIANCE = 1 / 16  # of the average: a step with no events is no proof of certainty


class Noise:
    """What a row adds to the variance of a weighted sum, for each unit of its survey weight w.

    That is w σ², where σ² is the mean squared residual at like predictions. For a rate, whose
    weight is its time at risk, it is σ² alone. With clusters, w is the whole cluster's weight, so
    that copies of a row count as a weight does.
    """

    def __init__(self, terms: Sequence[Term], is_rate: bool) -> None:
        sample = terms[0].sample
        rows = np.concatenate([term.seen.rows for term in terms])
        predictions = np.concatenate([term.seen.predictions for term in terms])
        residuals = np.concatenate([term.seen.residuals for term in terms])
        of_units = np.bincount(sample.units, sample.weights)[sample.units]
        self._of_squares = sample.weights if is_rate else of_units
        self._of_variances = np.ones(sample.size) if is_rate else of_units
        self._centres, self._variances = np.zeros((2, 1))
        if not len(rows):
            return

        survey, units = sample.weights[rows], len(np.unique(sample.units[rows]))
        count = np.clip(units // _UNITS_A_STEP, 1, _MOST_STEPS)
        # A little under each share, so that rounding cannot decide between two neighbours.
        shares = np.arange(1, count) / count - 1e-9
        edges = np.quantile(predictions, shares, weights=survey, method="inverted_cdf")
        steps = np.unique(np.searchsorted(edges, predictions), return_inverse=True)[1]
        squares = np.bincount(steps, survey * self.squares(rows, residuals))
        masses = np.bincount(steps, survey * self._of_variances[rows])
        least = _LEAST_VARIANCE * squares.sum() / masses.sum()
        self._centres = np.bincount(steps, survey * predictions) / np.bincount(steps, survey)
        self._variances = np.maximum(squares / masses, least)

    def squares(self, rows: Integers, residuals: Floats) -> Floats:
        """Return it as these rows' own residuals show it."""
        return np.asarray(self._of_squares[rows] * residuals**2)

    def expected(self, rows: Integers, predictions: Floats) -> Floats:
        """Return it as the predictions imply it."""
        variances = np.interp(predictions, self._centres, self._variances)
        return np.asarray(self._of_variances[rows] * variances)
