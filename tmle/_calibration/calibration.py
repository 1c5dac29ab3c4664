"""From an estimand's `ResidualSum` to its tests.

With the shares s = w × coefficient / Σ w × coefficient of a level's own rows, the error of

    a mean                 is   Σ s (Y − Q) + remainder
    observed − expected    is   Σ s (1 − reference) (Y − Q) − the other rows' part in expected

Either way the first sum keeps its own distribution, and the rest is taken as normal.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tmle._calibration.between import DOUBT, shrink
from tmle._calibration.events import Mirrored, of_events, plain_counts
from tmle._calibration.exact import Counts, TwoCounts
from tmle._calibration.gathering import Also, gather
from tmle._calibration.measurements import of_measurements
from tmle._calibration.rows import Rows
from tmle._calibration.saddlepoint import Distribution
from tmle._calibration.scales import Fieller, Linear, Scale, SharedTotal, shift_scale
from tmle._calibration.test import SaddlepointTest
from tmle._corrections.unseen import unseen_ratios
from tmle._targeting.solution import Solution
from tmle._types import Floats

MOST_FALL = 3  # times, by which balancing and targeting may lower a tiny level's expected total


class Calibration:
    """What `Fit.calibration` returns. `gathered` has what its `also` asked for."""

    def __init__(
        self,
        solution: Solution,
        values: Floats,
        also: Also | None = None,
        how: Mapping[str, str] | None = None,
    ) -> None:
        self._solution, self._values = solution, values
        self._rows, self._found, self.gathered = gather(solution, also, how or {})

    @cached_property
    def parameters(self) -> SaddlepointTest:
        """The test of the estimand's own parameters."""
        return self._of_expected() if "reference" in self._found else self._of_means()

    def observed(self, means: Floats) -> SaddlepointTest:
        """Test the levels' own means, for an estimand with a `reference`.

        Parameters
        ----------
        means : ndarray
            Each level's observed mean.

        Returns
        -------
        SaddlepointTest
            With no null.
        """
        rows = self._compared
        if rows.family == "continuous":
            return self._about_everyone(
                rows, means, rows.shares * (rows.outcomes - means[rows.levels])
            )
        scale = Linear(rows.mean(rows.risks))
        return self._test(means, of_events(rows, rows.shares), scale, counts=Counts.of(rows))

    def difference(self, means: Floats) -> SaddlepointTest:
        """Test that the observed means, less the expected ones, are 0.

        Parameters
        ----------
        means : ndarray
            Each level's observed mean.

        Returns
        -------
        SaddlepointTest
            Of the differences.
        """
        rows, expected, others = self._compared, self.expected, self._others
        differences, (low, high) = means - expected, self._solution.study.possible
        possible: tuple[Any, Any] = low - expected, high - expected
        counts = Counts.of(rows, others)
        if rows.family == "continuous":
            errors = self._difference_errors(differences)
            distribution = of_measurements(rows, self._coefficients, errors, differences, others)
        elif "others' working" in self._found:
            distribution = self._against_few(differences)
        else:
            distribution = self._against_many
        if self._apart.any():  # the expected mean may then be far from its estimate
            possible, counts = (low - high, high - low), None
        test = self._test(differences, distribution, Linear(), counts=counts)
        return replace(test, possible=possible).against(0.0)

    def ratio(self, means: Floats) -> SaddlepointTest:
        """Make the same test, on the scale difference = (ratio − 1) × expected.

        Parameters
        ----------
        means : ndarray
            Each level's observed mean.

        Returns
        -------
        SaddlepointTest
            Of the ratios, against 1.
        """
        test, (low, high) = self.difference(means), self._solution.study.possible
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = means / self.expected
        expected = np.where(self.expected > 1e-9 * np.abs(self.expected).max(), self.expected, 1)
        # A count's own noise dwarfs that of its expected value, unless the references are few.
        difference, apart = test, self._apart
        counts, scale = Counts.of(self._compared), Linear(1.0, expected)
        test = replace(test, estimates=ratios, scale=scale, possible=(low, high / expected))
        if counts is None:
            return replace(test, fieller=self._fieller(difference, expected)).against(1.0)
        if not apart.any():
            return replace(test, counts=counts).against(1.0)
        both = TwoCounts(
            counts.sizes * means, counts.sizes * expected / (apart + 1e-9), apart + 1e-9
        )
        total = SharedTotal(expected + apart * means, apart)
        return replace(test, scale=total, possible=(0, np.inf), counts=both).against(1.0)

    @cached_property
    def _against_many(self) -> Distribution:
        """That of a difference in events, where the other levels' rows add a normal term."""
        rows = self._compared
        normal = self._others + self._noise(rows, self._coefficients)
        distribution = of_events(rows, self._coefficients, normal)
        return distribution if normal.any() else replace(distribution, plain=plain_counts(rows))

    def _against_few(self, differences: Floats) -> Distribution:
        """The reference rows mirror a level's own, with `_leverages` times their variance.

        Under the null both have one risk. Where they share no rows, that is their pooled risk.
        """
        rows, apart = self._compared, self._apart
        slopes = rows.risks * (1 if rows.is_rate else 1 - rows.risks)
        moves = differences * apart / (1 + apart) / (rows.mean(slopes) + 1e-300)
        rows = replace(rows, predictions=rows.predictions + moves[rows.levels] * slopes)
        own, leverages = of_events(rows, self._coefficients), self._leverages
        mirrored = Mirrored(own.own, leverages)
        both = replace(own, normal=own.normal * (1 + leverages) ** 2, own=mirrored)

        # Predictions learned from few events are noisy. The reference's residuals show how far its
        # own variance is then understated, and in proportion that of the level's rows.
        tilted = leverages * mirrored.terms(-leverages * both.tilt_to(differences)).variance
        modelled = self._rows.variance(self._coefficients) * rows.inflation(self._coefficients)
        in_own = np.maximum(self._others / leverages - modelled, 0) * (leverages > 1e-4)
        in_own = np.minimum(in_own, rows.total((self._coefficients * self._rows.residuals) ** 2))
        return both.widened(np.maximum(self._others - tilted, 0) + in_own * (self._apart > 0))

    @cached_property
    def _leverages(self) -> Floats:
        """The variance that the other levels' rows give the difference, over that of its own."""
        rows = self._rows
        totals = rows.total(rows.weights)[rows.levels]
        own = rows.total((self._coefficients * totals) ** 2 * self._found["working"])
        return np.asarray(np.clip(self._found["others' working"] / (own + 1e-300), 1e-4, 1e4))

    @cached_property
    def _apart(self) -> Floats:
        """The leverage of a level that has no part in its own reference of few events, or 0."""
        if "others' working" not in self._found or self._rows.family == "continuous":
            return np.zeros(len(self._values))
        return np.asarray(self._leverages * (self._rows.total(self._found["reference"]) == 0))

    @cached_property
    def expected(self) -> Floats:
        """The expected means, with a learned total of R events kept above R / (3 + R).

        Where no like row had the event, the score is solved only by a risk of zero. The bound is
        under one event, so it can prevent a rejection but not make one. Non-events are bound alike.
        """
        rows, learned = self._everyone, self._everyone.mean(self._found["learned"])
        if rows.family == "continuous":
            return self._values
        sizes = rows.total(rows.exposures * (rows.weights > 0))
        least, spared = (
            mean / (MOST_FALL + sizes * np.abs(mean)) for mean in (learned, 1 - learned)
        )
        return np.asarray(np.clip(self._values, least, np.inf if rows.is_rate else 1 - spared))

    def _of_means(self) -> SaddlepointTest:
        rows, shares, shared = self._rows, self._rows.shares, self._found["remainder"]
        centres = np.broadcast_to(self._found["centre"] / rows.sample.size, self._values.shape)
        scale: Scale = Linear(centres)
        if rows.family == "continuous":
            errors = shares * (rows.residuals - rows.mean(rows.residuals)[rows.levels])
            deviations, unseen = self._values - centres, self._unseen(rows)
            distribution = of_measurements(rows, shares, errors, deviations, unseen=unseen)
        else:
            distribution, scale = self._of_mean_events(centres)
        test = self._test(self._values, distribution.widened(shared), scale, counts=Counts.of(rows))
        return replace(test, shared_variances=shared).against(centres)

    def _of_mean_events(self, centres: Floats) -> tuple[Distribution, Scale]:
        """Risks start at the average level's, and move to a level's own as it is seen to differ.

        A tilt moves the heaviest rows most, so from far away it would misstate the variance.
        """
        pooled, shares = replace(self._rows, predictions=self._found["pooled"]), self._rows.shares
        own, inflation = self._found["targeted"], pooled.inflation(shares)
        variances = pooled.variance(shares)
        moves = shrink(pooled.mean(pooled.residuals), variances * inflation, DOUBT).reliabilities
        rows = replace(
            pooled, predictions=own + (1 - moves[pooled.levels]) * (pooled.predictions - own)
        )
        unseen = self._unseen(pooled) * inflation * rows.variance(shares) / (variances + 1e-300)
        distribution = of_events(rows, shares, unseen + self._noise(rows, shares))
        scale = shift_scale(pooled, centres, rows.mean(rows.predictions))

        # Poor predictions understate the variance, which enough rows can show.
        squares = (shares * (rows.outcomes - own)) ** 2 * rows.design_effects(shares)[rows.levels]
        shown = rows.total(squares)
        excess = np.maximum(shown - distribution.variance_at(scale.statistic(self._values)), 1e-150)
        centred = (squares - (shown / np.maximum(rows.counts, 2))[rows.levels]) * (shares > 0)
        doubt = DOUBT**2 * rows.total(centred**2)
        return distribution.widened(np.maximum(excess - doubt / excess, 0)), scale

    def _unseen(self, rows: Rows) -> Floats:
        """What a level's own rows miss of its variance: they skip regions where it had none."""
        return np.asarray(rows.variance(rows.shares) * unseen_ratios(self._solution))

    def _noise(self, rows: Rows, coefficients: Floats) -> Floats:
        """The variance that balancing adds to Σ c (Y − risk), beyond that of the events.

        Its correction δ is part noise, which adds its variance to Y − risk and takes as much again
        from risk (1 − risk). So κ δ² is missing, with κ from 0 (all signal) to 2 (all noise), and
        κ is estimated from the excess of the squared residuals.
        """
        corrections, weights = self._found["initial"] - self._found["learned"], rows.weights**2
        excess = weights @ (rows.residuals**2 - rows.std_devs**2)
        kappa = np.clip(excess / (weights @ corrections**2 + 1e-200), 0, 2)
        return np.asarray(kappa * rows.total((coefficients * corrections) ** 2))

    @cached_property
    def _everyone(self) -> Rows:
        """The rows with their survey weights alone, whether or not the outcome is recorded."""
        weights = self._rows.sample.weights * (self._found["level"] >= 0)
        return replace(self._rows, weights=weights)

    @cached_property
    def _compared(self) -> Rows:
        """The rows with their targeted predictions, which follow their mean where it is bounded."""
        side, own = np.sign(self.expected - self._values), self._rows.levels
        edge, learned = 1.0 * (side < 0), self._found["learned"]
        factor = (self.expected - edge) / (self._everyone.mean(learned) - edge + 1e-300)
        bounded = edge[own] + factor[own] * (learned - edge[own])
        return replace(
            self._rows, predictions=np.where(side[own], bounded, self._found["targeted"])
        )

    @cached_property
    def _coefficients(self) -> Floats:
        """c = s (1 − reference)"""
        return self._rows.shares * np.maximum(1 - self._found["reference"], 1e-3)

    @property
    def _others(self) -> Floats:
        """The variance that the other levels' rows add."""
        rows = self._rows
        to_own_mean = rows.sample.size / np.maximum(rows.total(rows.weights), 1e-9)
        return np.asarray(self._found["remainder"] * to_own_mean**2)

    def _difference_errors(self, differences: Floats) -> Floats:
        """A level's own terms in the error of D: c (Y − Q) − s D."""
        rows = self._compared
        return self._coefficients * rows.residuals - rows.shares * differences[rows.levels]

    @property
    def _expected_errors(self) -> Floats:
        """Its own terms in the error of the expected mean E: s (reference (Y − Q) + Q − E)."""
        rows = self._compared
        from_outcomes = rows.shares * self._found["reference"] * rows.residuals
        return from_outcomes + self._everyone.shares * (
            rows.predictions - self.expected[rows.levels]
        )

    def _of_expected(self) -> SaddlepointTest:
        """A mean of predictions, which are measurements whatever the outcome is."""
        predictions = self._compared.predictions
        rows = replace(self._everyone, outcomes=predictions, family="continuous", inflations=None)
        test = self._about_everyone(rows, self.expected, self._expected_errors, self._others)
        if rows.sample.clusters is None:
            return test
        # A cluster with rows both here and elsewhere ties the two terms together.
        missed = self._solution.influence_moments[1] ** 2 - test.distribution.std_dev**2
        return replace(test, distribution=test.distribution.widened(np.maximum(missed, 0)))

    def _about_everyone(
        self, rows: Rows, means: Floats, errors: Floats, normal: Floats | float = 0.0
    ) -> SaddlepointTest:
        """The test of each level's mean measurement, given its own terms in the error."""
        overall = float(np.average(rows.outcomes, weights=rows.weights))
        rows = replace(rows, predictions=np.full(len(rows.outcomes), overall))
        distribution = of_measurements(rows, rows.shares, errors, means - overall, normal)
        return self._test(means, distribution, Linear(overall))

    def _fieller(self, difference: SaddlepointTest, expected: Floats) -> Fieller:
        """The other levels' rows enter D and E with opposite signs."""
        rows, values = self._compared, difference.estimates
        variances = difference.std_errors() ** 2, self.parameters.std_errors() ** 2
        products = rows.total(self._difference_errors(values) * self._expected_errors)
        covariance = products * rows.inflation(self._coefficients) - self._others
        most = np.sqrt(variances[0] * variances[1])
        return Fieller(values, expected, *variances, np.clip(covariance, -most, most))

    def _test(
        self, estimates: Floats, distribution: Distribution, scale: Scale, **more: Any
    ) -> SaddlepointTest:
        study = self._solution.study
        return SaddlepointTest(
            estimates, distribution, scale, study.possible, study.sample.degrees_of_freedom, **more
        )
