"""One weighted sum of residuals in an influence function, and the population it stands for.

The sum is Σ α (Y − Q), where Y is a regression's target and Q its prediction. The weight α is a
multiple of the clever covariate H. A row is *seen* if its residual has weight. It is *wanted* if
the estimate needs its prediction, and m is then the coefficient of that prediction.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from tmle._data.sample import Sample
from tmle._types import Booleans, Floats, Integers

# A band with only one seen row counts as unreached if the arm is at most this fraction as common
# there as overall. The value is the ratio at which a propensity is bounded by default.
_HARDLY_EVER = 0.02
# Weights whose relative difference is below this count as equal, since they may have been computed
# in single precision.
_TIE = 1e-4


class Seen(NamedTuple):
    """The rows whose outcome has weight. If rows were sampled, each stands for `stride` rows."""

    rows: Integers
    weights: Floats  # |α|
    predictions: Floats
    residuals: Floats
    stride: int


class Wanted(NamedTuple):
    """The population's rows. `weights` is the |α| that a row would have if it were seen."""

    rows: Integers
    shares: Floats  # |m|
    weights: Floats
    predictions: Floats
    stride: int


class Bands(NamedTuple):
    """Groups of rows with similar weights, in increasing order. The last band has no seen row.

    `of_wanted` is the band of each wanted row. `population` and `seen` are each band's totals of
    `Term.population` and of the seen rows' survey weights.
    """

    of_wanted: Integers
    population: Floats
    seen: Floats
    is_unreached: Booleans


@dataclass(frozen=True, eq=False)
class Term:
    """Σ α (Y − Q) for one column of one regression, over the rows where H has one sign.

    Attributes
    ----------
    is_negative, is_subtracted
        Whether H is negative on these rows, and whether α is negative.
    parameter
        The position of the parameter whose influence function has the term.
    before
        The term whose seen rows are this term's population, such as that of the visit before.
    is_censoring
        Whether this term reweights the uncensored rows of `before` to stand for all its rows.
    """

    sample: Sample
    regression: str
    column: int
    is_negative: bool
    is_subtracted: bool
    parameter: int
    seen: Seen
    wanted: Wanted
    before: "Term | None" = None
    is_censoring: bool = False

    @property
    def chain(self) -> list["Term"]:
        """The terms that lead to this one, from the first to this."""
        return [self] if self.before is None else [*self.before.chain, self]

    @property
    def weights(self) -> Floats:
        """Survey weight × |α|, for each row that was seen."""
        return np.asarray(self.sample.weights[self.seen.rows] * self.seen.weights)

    @property
    def population(self) -> Floats:
        """Survey weight × |m|, for each row that is wanted.

        By chance, the weights of one visit add up to more or less than the population that they
        stand for. They are scaled back to it before they serve as the next visit's population.
        """
        survey = self.sample.weights[self.wanted.rows]
        return np.asarray(survey * self.wanted.shares * self.wanted.stride * self._rescaling)

    @cached_property
    def _rescaling(self) -> float:
        if self.before is None or not len(self.before.seen.rows):
            return 1.0
        weights = self.before.weights.sum() * self.before.seen.stride
        return float(self.before.population.sum() / weights)

    @property
    def bands(self) -> Bands:
        """Group the rows by an isotonic regression of population / seen on the modelled weight.

        The ratio of a band's population to its seen rows is the weight that the data call for,
        whatever a model says. Only the order of the modelled weights is used.
        """
        distinct, places = np.unique(self.seen.weights, return_inverse=True)
        count = len(distinct)
        each = self.seen.stride * np.bincount(places, self.sample.weights[self.seen.rows])
        # Each wanted row goes to the seen row of the next greater weight, if there is one.
        nearest = np.searchsorted(distinct, self.wanted.weights * (1 - _TIE))
        owned = np.bincount(nearest, self.population, count + 1)
        starts = np.zeros(1, int)
        if count:
            starts = isotonic_regression(owned[:count] / each, weights=each).blocks
        band = np.searchsorted(starts, np.arange(count + 1), side="right") - 1
        population, seen = (np.bincount(band, x).astype(float) for x in (owned, [*each, 0]))
        is_alone = np.bincount(band[places], minlength=len(seen)) <= 1
        is_rare = seen * population.sum() <= _HARDLY_EVER * seen.sum() * population
        return Bands(band[nearest], population, seen, is_alone & is_rare)

    @cached_property
    def unreached(self) -> float:
        """The share of this term's population that lies in unreached bands."""
        bands = self.bands
        return float(bands.population[bands.is_unreached].sum() / (bands.population.sum() or 1))

    @property
    def absent(self) -> float:
        """The number of unreached rows that would be seen if all rows had the same chance."""
        bands = self.bands
        is_unreached = bands.is_unreached[bands.of_wanted]
        return float(
            is_unreached.sum() / max(len(is_unreached), 1) * self.seen.stride * len(self.seen.rows)
        )

    @property
    def share_unreached(self) -> float:
        """The share of the first population that is unreached, at this step or an earlier one."""
        share = 0.0
        left = 1.0
        everyone = self.chain[0].population.sum()
        for term in self.chain if everyone else []:
            remaining = min(term.population.sum() / everyone, 1)  # an event ends follow-up
            share += left * remaining * term.unreached
            left *= 1 - term.unreached
        return share
