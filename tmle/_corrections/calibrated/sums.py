"""What the tests of observed against expected need from a fit, in a form that adds over fits.

Fits to separate rows have independent errors. A level that has the share a of its weight in a fit
has, over all the fits,

    O = Σ a O_fit,        E = Σ a E_fit,        K(t) = Σ K_fit(a t)

where K is the cumulant generating function of O − E.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tmle._corrections.calibrated.adding import Mixture, inflated
from tmle._corrections.calibrated.contrasts import Contrast
from tmle._corrections.calibrated.exact import Counts
from tmle._corrections.calibrated.saddlepoint import Distribution
from tmle._corrections.calibrated.scales import Linear
from tmle._corrections.calibrated.shared_clusters import ClusterTotals, covariances
from tmle._corrections.calibrated.test import SaddlepointTest
from tmle._corrections.calibrated.top_ups import top_up
from tmle._numerics.guards import TINY
from tmle._types import Floats


class Mean(NamedTuple):
    """The `distribution` of a mean less its `centre`."""

    distribution: Distribution
    centre: Floats | float


class Totals(NamedTuple):
    """Sums over each level's own rows, which have the shares s and the terms e = c (Y − Q) in D."""

    rows: Floats  # their number
    squares: Floats  # Σ s²
    shown: Floats  # Σ e², times the inflation from clustering and censoring
    covariances: Floats  # cov(D, E)
    others: Floats  # the variance that the other rows add to D


@dataclass(frozen=True)
class LevelSums:
    """The tests of each level's observed mean against its expected one, with none of the rows.

    Get one from `Calibration.sums`. It is small, so it can leave a worker in place of a whole fit.
    With clusters it does hold two totals for each, by which `added` allows for a cluster that is in
    several fits. `inflation` is the factor by which such clusters raised each level's variance.

    Examples
    --------
    Two fits of an estimand with a `reference` have three levels each, and share two of them.

    >>> parts = [fit.calibration().sums(own) for fit, own in zip(fits, means)]  # doctest: +SKIP
    >>> whole = LevelSums.added(parts, [[0, 1, 2], [1, 2, 3]], sizes)  # doctest: +SKIP
    >>> whole.ratio().p_values.shape  # doctest: +SKIP
    (4,)
    """

    _contrast: Contrast
    _observed: Mean
    _expected: Mean
    _totals: Totals
    _counts: Counts | None
    _cells: ClusterTotals | None = None
    inflation: Floats | float = 1.0

    @classmethod
    def added(cls, parts: Sequence["LevelSums"], levels: Any, sizes: Any) -> "LevelSums":
        """Return the sums over several fits that share no row.

        Parameters
        ----------
        parts : list of LevelSums
            One from each fit. All must have the same kind of outcome.
        levels : list of array
            For each fit, the position in the result of each of its levels, or −1 to leave one out.
        sizes : list of array
            For each fit, each level's total weight, on a scale that all the fits share. That is its
            number of rows, or its time at risk, times any survey weights.

        Returns
        -------
        LevelSums
            Its means are the fits' means, weighted by `sizes`.
        """
        if (
            len({(part._counts is None, getattr(part._counts, "is_rate", 0)) for part in parts})
            != 1
        ):
            raise ValueError("Give one fit or more, all with the same type of outcome.")
        mixture, weights = _mixture(parts, levels, sizes)
        totals = [part._totals for part in parts]
        contrast = _contrast(parts, mixture)
        observed = _mean([part._observed for part in parts], parts, mixture)
        expected = _mean([part._expected for part in parts], parts, mixture)

        inflation = np.ones(mixture.count)
        if cells := [part._cells for part in parts if part._cells is not None]:
            own = contrast.distribution.std_dev**2 - contrast.distribution.normal
            inflation += covariances(cells, mixture, weights) / (own + TINY)
        contrast = replace(contrast, distribution=inflated(contrast.distribution, inflation))

        # A mean of continuous values also varies with the mix of fits that a level happens to have.
        squares = [each.squares for each in totals]
        of_expected = mixture.spread([part._contrast.expected for part in parts], squares)
        of_observed = mixture.spread([part._contrast.observed for part in parts], squares)
        counts = _counts(parts, mixture, inflation)
        return cls(
            contrast,
            _widened(observed, of_observed * (counts is None), inflation),
            _widened(expected, of_expected, inflation),
            Totals(
                mixture.total([each.rows for each in totals]),
                *(mixture.total(each, 2) for each in list(zip(*totals, strict=True))[1:]),
            ),
            counts,
            inflation=inflation,
        )

    def without_clusters(self) -> "LevelSums":
        """Return the same tests without the clusters' totals, which only `added` reads.

        Returns
        -------
        LevelSums
            Its size does not depend on the number of rows.
        """
        return replace(self, _cells=None)

    def difference(self) -> SaddlepointTest:
        """Test whether each difference, observed mean − expected mean, is 0.

        Returns
        -------
        SaddlepointTest
            As from `Calibration.difference`.
        """
        counts = self._counts and self._counts.widened(self._totals.others, self._contrast.observed)
        return self._contrast.difference(counts)

    def ratio(self) -> SaddlepointTest:
        """Test whether each ratio, observed mean / expected mean, is 1.

        Returns
        -------
        SaddlepointTest
            As from `Calibration.ratio`.
        """
        if self._counts is not None:
            return self._contrast.ratio_of_events(self._counts)
        variances = self.expected().std_errors() ** 2
        return self._contrast.ratio_of_measurements(variances, self._totals.covariances)

    def observed(self) -> SaddlepointTest:
        """Test the observed means.

        Returns
        -------
        SaddlepointTest
            It has no null until `against` gives it one.
        """
        return replace(self._test(self._contrast.observed, self._observed), counts=self._counts)

    def expected(self) -> SaddlepointTest:
        """Test the expected means.

        Returns
        -------
        SaddlepointTest
            It has no null until `against` gives it one.
        """
        return self._test(self._contrast.expected, self._expected)

    def _test(self, estimates: Floats, mean: Mean) -> SaddlepointTest:
        limits = self._contrast.possible, self._contrast.degrees_of_freedom
        return SaddlepointTest(estimates, mean.distribution, Linear(mean.centre), *limits)


def _mixture(parts: Sequence[LevelSums], levels: Any, sizes: Any) -> tuple[Mixture, Floats]:
    """Return how the fits make up each level, and each level's total weight."""
    levels = [np.asarray(each, int) for each in levels]
    sizes = [np.asarray(each, float) for each in sizes]
    lengths = [len(part._contrast.expected) for part in parts]
    if not lengths == list(map(len, levels)) == list(map(len, sizes)):
        raise ValueError("Give a position and a size for each level of each fit.")
    count = max(each.max() for each in levels) + 1
    weights = Mixture(levels, sizes, count).total(sizes)
    if not np.all(weights > 0):
        raise ValueError(
            "Some position in the result has no weight. Number them from 0, with no gap."
        )
    shares = [own / weights[places] for own, places in zip(sizes, levels, strict=True)]
    return Mixture(levels, shares, count), weights


def _contrast(parts: Sequence[LevelSums], mixture: Mixture) -> Contrast:
    each = [part._contrast for part in parts]
    observed = mixture.total([one.observed for one in each], 1)
    expected = mixture.total([one.expected for one in each], 1)
    rows = [part._totals.rows for part in parts]
    distribution = mixture.distribution([one.distribution for one in each], rows)
    if parts[0]._counts is None:
        # Few measurements in each fit borrow their variance, but together they can show their own.
        count = np.maximum(mixture.total(rows), 2)
        squares = mixture.total([part._totals.shown for part in parts], 2)
        shown = (count * squares - (observed - expected) ** 2) / (count - 1)
        borrowed = distribution.std_dev**2 - distribution.normal
        distribution = distribution.widened(top_up(shown * (mixture.total(rows) > 1), borrowed))

    # var(O) = var(D) / (1 + ρ), and var(E) is ρ times that.
    of_observed = [one.distribution.std_dev**2 / (1 + one.apart) for one in each]
    of_expected = [own * one.apart for own, one in zip(of_observed, each, strict=True)]
    apart = mixture.total(of_expected, 2) / (mixture.total(of_observed, 2) + TINY)
    lows, highs = zip(*(one.possible for one in each), strict=True)
    # The fits may all have the same clusters, so their degrees of freedom are not added.
    freedom = max(one.degrees_of_freedom for one in each)
    return Contrast(observed, expected, distribution, apart, (min(lows), max(highs)), freedom)


def _mean(means: Sequence[Mean], parts: Sequence[LevelSums], mixture: Mixture) -> Mean:
    rows = [part._totals.rows for part in parts]
    each = [mean.distribution for mean in means]
    # No top-up of the whole takes the place of the fits' own, so those are kept.
    each = [one if one.counts_events else replace(one, padding=0.0) for one in each]
    distribution = mixture.distribution(each, rows)
    return Mean(distribution, mixture.total([mean.centre for mean in means], 1))


def _widened(mean: Mean, variances: Floats, inflation: Floats) -> Mean:
    return Mean(inflated(mean.distribution.widened(variances), inflation), mean.centre)


def _counts(parts: Sequence[LevelSums], mixture: Mixture, inflation: Floats) -> Counts | None:
    """The effective size n of a weighted mean of means has 1 / n = φ Σ a² / n_fit."""
    if not (each := [part._counts for part in parts if part._counts is not None]):
        return None
    had_event = mixture.total([one.had_event for one in each]) > 0
    had_other = mixture.total([one.had_other for one in each]) > 0
    inverse = inflation * mixture.total([1 / one.sizes for one in each], 2)
    return Counts(had_event, had_other, 1 / np.maximum(inverse, TINY), each[0].is_rate)
