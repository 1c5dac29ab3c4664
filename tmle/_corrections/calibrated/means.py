"""The test of a standardized mean ψ = E[Q(a, W)], for each level a.

Q(a, W) is the regression of the outcome Y on the level and the covariates W. A row of level a has
the survey weight w, the clever covariate H and the share s = w H / Σ w H. Over those rows,

    ψ̂ − ψ = Σ s (Y − Q) + R

The sum keeps the sampling distribution of its kind of outcome. The remainder R comes from sampling
the population's covariates, and is taken as normal. The null is ψ₀, the mean at an average level.
"""

from dataclasses import replace

import numpy as np

from tmle._corrections.between.moments import DOUBT, shrink
from tmle._corrections.calibrated.events import of_events
from tmle._corrections.calibrated.exact import Counts
from tmle._corrections.calibrated.gathering import AtAverageLevel, Gathered
from tmle._corrections.calibrated.measurements import of_measurements
from tmle._corrections.calibrated.rows import Rows
from tmle._corrections.calibrated.saddlepoint import Distribution
from tmle._corrections.calibrated.scales import Linear, Scale, shift_scale
from tmle._corrections.calibrated.test import SaddlepointTest
from tmle._corrections.calibrated.top_ups import noise_of_correction, top_up
from tmle._corrections.unseen import unseen_ratios
from tmle._numerics.guards import TINY
from tmle._targeting.solution import Solution
from tmle._types import Floats


def of_means(solution: Solution, values: Floats, terms: Gathered) -> SaddlepointTest:
    """Return the test of ψ = ψ₀, for the estimates ψ̂ in `values`."""
    assert terms.at_average is not None
    rows = terms.rows
    study = solution.study
    centres = terms.at_average.centres
    scale: Scale = Linear(centres)
    if rows.family == "continuous":
        errors = rows.shares * (rows.residuals - rows.mean(rows.residuals)[rows.levels])
        unseen = _unseen_variances(solution, rows)
        distribution = of_measurements(rows, rows.shares, errors, values - centres, unseen=unseen)
    else:
        distribution, scale = _of_events(solution, values, terms, terms.at_average)
    test = SaddlepointTest(
        values,
        distribution.widened(terms.remainder_variances),
        scale,
        study.possible,
        study.sample.degrees_of_freedom,
        counts=Counts.of(rows),
        shared_variances=terms.remainder_variances,
    )
    return test.against(centres)


def _of_events(
    solution: Solution, values: Floats, terms: Gathered, at_average: AtAverageLevel
) -> tuple[Distribution, Scale]:
    """Return the distribution of Σ s (Y − risk), and the map from ψ to that sum.

    The risks are those of `_starting_risks`. The normal term has three parts: the unseen variance,
    the noise that undersmoothing adds, and the excess variance of the residuals.
    """
    average = replace(terms.rows, predictions=at_average.predictions)
    rows = _starting_risks(average, terms.targeted)
    shares = terms.rows.shares

    # The unseen variance is found at the average level's risks. It is carried over to the starting
    # risks in proportion to the modelled variance.
    unseen = _unseen_variances(solution, average) * average.inflation(shares)
    unseen = unseen * rows.variance(shares) / (average.variance(shares) + TINY)
    noise = noise_of_correction(rows, shares, terms.rows.predictions - terms.learned)
    distribution = of_events(rows, shares, unseen + noise)

    scale = shift_scale(average, at_average.centres, rows.mean(rows.predictions))
    modelled = distribution.variance_at(scale.statistic(values))
    return distribution.widened(_excess_of_residuals(rows, terms.targeted, modelled)), scale


def _starting_risks(average: Rows, own: Floats) -> Rows:
    """Return the rows at the risks Q̄ + λ (Q − Q̄), from which the tilts start.

    Q̄ is a row's prediction at an average level, and Q its prediction at its own level. λ is the
    reliability of the level's effect Σ s (Y − Q̄).

    A small level's Q is noisy, so it starts near Q̄. A large level starts near Q, because a tilt
    moves the most heavily weighted rows most, and so would misstate the variance if it had far to
    go.
    """
    variances = average.variance(average.shares) * average.inflation(average.shares)
    reliabilities = shrink(average.mean(average.residuals), variances, DOUBT).reliabilities
    risks = own + (1 - reliabilities[average.levels]) * (average.predictions - own)
    return replace(average, predictions=risks)


def _unseen_variances(solution: Solution, rows: Rows) -> Floats:
    """Return Σ s² Var(Y) × the level's ratio of unseen to modelled variance.

    This is the variance from regions of the covariates where the level had no rows, which its own
    residuals cannot show. The ratio is max(B / M − 1, 0). B is the sum of s² σ² / (N + 1) over
    the bands of `tmle._corrections.unseen`, and M is the variance that the level's weights imply.
    """
    return np.asarray(rows.variance(rows.shares) * unseen_ratios(solution))


def _excess_of_residuals(rows: Rows, targeted: Floats, modelled: Floats) -> Floats:
    """Return the variance to add where poor predictions make the modelled variance too small.

    The empirical variance is Σ s² (Y − Q)², times the design effect. Let e be its excess over the
    `modelled` variance, and se the standard error of the empirical variance. The result is

        max(e, 0) × max(1 − (DOUBT × se / e)², 0)

    So nothing is added unless the excess is more than `DOUBT` (that is, two) standard errors.
    """
    shares = rows.shares
    squares = (shares * (rows.outcomes - targeted)) ** 2 * rows.design_effects(shares)[rows.levels]
    empirical = rows.total(squares)
    centred = (squares - (empirical / np.maximum(rows.counts, 2))[rows.levels]) * (shares > 0)
    doubt = DOUBT**2 * rows.total(centred**2)
    reliabilities = np.maximum(1 - doubt / ((empirical - modelled) ** 2 + TINY), 0)
    return top_up(empirical, modelled, reliabilities)
