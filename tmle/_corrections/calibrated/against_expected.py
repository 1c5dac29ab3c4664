"""The tests of a level's observed mean O against its expected mean E.

A row has the weight w, the outcome Y and the prediction Q. Its part in the level's reference is π,
which is usually its propensity for that level. An own row has the share s = w / Σ_own w. Once Q is
targeted, the difference D = O − E equals

    Σ_own c (Y − Q) − Σ_others (w π / Σ_own w) (Y − Q),        where c = s (1 − π)

Under the null hypothesis, that is also the error of D. The first sum keeps the sampling
distribution of its kind of outcome. The second is taken as normal, unless the reference rows have
few events. The ratio O / E has the same test, since D = (ratio − 1) E.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tmle._corrections.calibrated.contrasts import Contrast
from tmle._corrections.calibrated.events import of_events, plain_counts
from tmle._corrections.calibrated.exact import Counts
from tmle._corrections.calibrated.few_references import FewReferences
from tmle._corrections.calibrated.gathering import Gathered
from tmle._corrections.calibrated.measurements import of_measurements
from tmle._corrections.calibrated.rows import Rows
from tmle._corrections.calibrated.saddlepoint import Distribution
from tmle._corrections.calibrated.scales import Linear, Scale
from tmle._corrections.calibrated.shared_clusters import ClusterTotals
from tmle._corrections.calibrated.sums import LevelSums, Mean, Totals
from tmle._corrections.calibrated.test import SaddlepointTest
from tmle._corrections.calibrated.top_ups import noise_of_correction, top_up
from tmle._corrections.unseen import unseen_ratios
from tmle._numerics.guards import ROUNDING, TINY
from tmle._targeting.solution import Solution
from tmle._types import Floats

# Undersmoothing and targeting may lower a tiny level's expected total by at most about this factor.
# The value is a judgement: a bound as loose as this leaves ordinary levels alone.
MOST_FALL = 3
# 1 − π is kept above this, so that a row which could only have received its own level still has a
# positive coefficient. The value is a judgement, and only has to be small.
_LEAST_OTHERS = 1e-3


@dataclass(frozen=True)
class AgainstExpected:
    """The tests of one fit. `values` are its targeted expected means."""

    solution: Solution
    values: Floats
    terms: Gathered

    @cached_property
    def expected(self) -> Floats:
        """E, bounded so that the expected number of events is at least e / (MOST_FALL + e).

        Here e is the number of events that the model expected before any correction. The bound is
        needed where no similar row had the event, because targeting then solves its score equation
        only at a risk of zero. The bound is below one event, so it can prevent a rejection but
        cannot cause one. The expected number of non-events has the same bound.
        """
        rows = self._everyone
        if rows.family == "continuous":
            return self.values
        learned = rows.mean(self.terms.learned)
        sizes = rows.total(rows.exposures * (rows.weights > 0))
        least = learned / (MOST_FALL + sizes * np.abs(learned))
        least_spared = (1 - learned) / (MOST_FALL + sizes * np.abs(1 - learned))
        return np.asarray(np.clip(self.values, least, np.inf if rows.is_rate else 1 - least_spared))

    def of_difference(self, means: Floats) -> SaddlepointTest:
        """Test D = 0, given the observed means."""
        return self._contrast(means).difference(Counts.of(self._rows, self._others))

    def of_ratio(self, means: Floats) -> SaddlepointTest:
        """Test O / E = 1, by carrying the test of D over to the ratio's scale."""
        contrast = self._contrast(means)
        if (counts := Counts.of(self._rows)) is not None:
            return contrast.ratio_of_events(counts)
        variances = self.of_expected().std_errors() ** 2
        return contrast.ratio_of_measurements(variances, self._covariances(means))

    def sums(self, means: Floats) -> LevelSums:
        rows = self._rows
        terms = self._coefficients * rows.residuals
        totals = Totals(
            rows.counts,
            rows.total(self._everyone.shares**2),
            rows.total(terms**2) * rows.inflation(self._coefficients),
            self._covariances(means),
            self._others,
        )
        observed, expected = (
            Mean(test.distribution, test.scale.value(test.distribution.untilted))
            for test in (self.of_observed(means), self.of_expected())
        )
        cells = ClusterTotals.of(rows, self._coefficients)
        return LevelSums(self._contrast(means), observed, expected, totals, Counts.of(rows), cells)

    def of_observed(self, means: Floats) -> SaddlepointTest:
        """Return the test of O, which is a sum over the level's own rows alone.

        For events, the statistic is O − Σ s Q = Σ s (Y − Q). For measurements, the terms whose
        distribution is modelled are s (Y − O).
        """
        rows = self._rows
        if rows.family == "continuous":
            errors = rows.shares * (rows.outcomes - means[rows.levels])
            return self._of_mean_measurement(rows, means, errors)
        scale = Linear(rows.mean(rows.risks))
        return self._test(means, of_events(rows, rows.shares), scale, counts=Counts.of(rows))

    def of_expected(self) -> SaddlepointTest:
        """Return the test of E, whose error is Σ_own [s π (Y − Q) + s (Q − E)] + the others' sum.

        E is a mean of predictions, so it is tested as a mean of continuous values whatever the type
        of the outcome.
        """
        predictions = self._rows.predictions
        rows = replace(self._everyone, outcomes=predictions, family="continuous", inflations=None)
        errors = self._errors_of_expected
        test = self._of_mean_measurement(rows, self.expected, errors, self._others)
        if rows.sample.clusters is None:
            return test
        # A cluster with rows in this level and in others makes the two sums correlated. So the
        # variance is raised, if need be, to the empirical variance of the influence function.
        empirical = self.solution.influence_moments[1] ** 2
        added = top_up(empirical, test.distribution.std_dev**2)
        return replace(test, distribution=test.distribution.widened(added))

    def _contrast(self, means: Floats) -> Contrast:
        rows = self._rows
        differences = means - self.expected
        if rows.family == "continuous":
            errors = self._errors_of_difference(differences)
            distribution = of_measurements(
                rows, self._coefficients, errors, differences, self._others
            )
        elif self._few is not None:
            distribution = self._few.distribution(
                rows, self.terms.rows, self._coefficients, differences, self._others
            )
        else:
            distribution = self._against_many
        study = self.solution.study
        freedom = study.sample.degrees_of_freedom
        return Contrast(means, self.expected, distribution, self._apart, study.possible, freedom)

    @cached_property
    def _against_many(self) -> Distribution:
        """The distribution of D where the reference has many events: K_own(t) + σ² t² / 2.

        K_own is the cumulant generating function of the own sum. σ² is the variance of the sum over
        the other rows, plus the noise that undersmoothing adds.
        """
        corrections = self.terms.rows.predictions - self.terms.learned
        normal = self._others + noise_of_correction(self._rows, self._coefficients, corrections)
        distribution = of_events(self._rows, self._coefficients, normal)
        if normal.any():
            return distribution
        return replace(distribution, plain=plain_counts(self._rows))

    @property
    def _reference(self) -> Floats:
        """π, each row's part in the reference of its own level."""
        if self.terms.reference is None:
            raise ValueError(
                "These tests compare with expected means. Give the estimand's residual_sum a "
                "`reference`, or use `parameters`."
            )
        return self.terms.reference

    @cached_property
    def _coefficients(self) -> Floats:
        """c = s (1 − π), the coefficient of each own row's residual in D."""
        return self.terms.rows.shares * np.maximum(1 - self._reference, _LEAST_OTHERS)

    @property
    def _others(self) -> Floats:
        """The empirical variance of Σ_others (w π / Σ_own w) (Y − Q), with Q untargeted.

        It is multiplied by `_thinness`.
        """
        rows = self.terms.rows
        to_own_mean = rows.sample.size / np.maximum(rows.total(rows.weights), ROUNDING)
        return np.asarray(self.terms.remainder_variances * to_own_mean**2 * self._thinness)

    @cached_property
    def _thinness(self) -> Floats:
        """1 + unseen variance / modelled variance for a separate reference, and otherwise 1.

        A baseline may have few rows like some of a level's own, although the weights do not show
        it. It then counts as a baseline that is smaller by this factor.
        """
        is_separate = self.terms.rows.total(self._reference) == 0
        if not is_separate.any():
            return np.ones(len(self.values))
        return np.asarray(1 + is_separate * unseen_ratios(self.solution))

    @cached_property
    def _few(self) -> FewReferences | None:
        rows = self.terms.rows
        working = self.terms.working
        if working is None or rows.family == "continuous":
            return None
        working = working._replace(of_others=working.of_others * self._thinness)
        return FewReferences.of(rows, self._coefficients, self._reference, working)

    @property
    def _apart(self) -> Floats:
        """The variance ratio ρ of `FewReferences` where the reference is separate, or else 0."""
        return np.zeros(len(self.values)) if self._few is None else self._few.apart

    @cached_property
    def _everyone(self) -> Rows:
        """The rows with their survey weights alone, whether or not the outcome is recorded."""
        rows = self.terms.rows
        return replace(rows, weights=rows.sample.weights * self.terms.has_level)

    @cached_property
    def _rows(self) -> Rows:
        """The rows with their targeted predictions.

        Where E is at its bound, the learned predictions are used instead, rescaled to have the mean
        E. At the upper bound it is their distances from 1 that are rescaled.
        """
        learned = self.terms.learned
        levels = self.terms.rows.levels
        side = np.sign(self.expected - self.values)
        edge = 1.0 * (side < 0)
        factor = (self.expected - edge) / (self._everyone.mean(learned) - edge + TINY)
        bounded = edge[levels] + factor[levels] * (learned - edge[levels])
        predictions = np.where(side[levels], bounded, self.terms.targeted)
        return replace(self.terms.rows, predictions=predictions)

    def _errors_of_difference(self, differences: Floats) -> Floats:
        """Return each own row's term in D less its true value, estimated by c (Y − Q) − s D."""
        rows = self._rows
        return self._coefficients * rows.residuals - rows.shares * differences[rows.levels]

    @property
    def _errors_of_expected(self) -> Floats:
        """Each own row's term in the error of E, which is s π (Y − Q) + s (Q − E)."""
        rows = self._rows
        from_outcomes = rows.shares * self._reference * rows.residuals
        from_covariates = self._everyone.shares * (rows.predictions - self.expected[rows.levels])
        return from_outcomes + from_covariates

    def _of_mean_measurement(
        self, rows: Rows, means: Floats, errors: Floats, normal: Floats | float = 0.0
    ) -> SaddlepointTest:
        """Return the test of each level's mean of a continuous variable.

        The statistic is the level's mean less the overall mean. Its error is Σ `errors`, plus a
        normal term of variance `normal`.
        """
        overall = float(np.average(rows.outcomes, weights=rows.weights))
        rows = replace(rows, predictions=np.full(len(rows.outcomes), overall))
        distribution = of_measurements(rows, rows.shares, errors, means - overall, normal)
        return self._test(means, distribution, Linear(overall))

    def _covariances(self, means: Floats) -> Floats:
        """Return cov(D, E) = φ Σ_own d e − the variance of the sum over the other rows.

        Here d and e are a row's terms in the errors of D and E, and φ is the variance inflation
        from clustering and censoring. The last term is subtracted because the other rows enter D
        and E with opposite signs.
        """
        rows = self._rows
        of_difference = self._errors_of_difference(means - self.expected)
        products = rows.total(of_difference * self._errors_of_expected)
        return products * rows.inflation(self._coefficients) - self._others

    def _test(
        self, estimates: Floats, distribution: Distribution, scale: Scale, **more: Any
    ) -> SaddlepointTest:
        study = self.solution.study
        return SaddlepointTest(
            estimates, distribution, scale, study.possible, study.sample.degrees_of_freedom, **more
        )
