"""The test of a standardized mean ψ = E[Q(a, W)], for each level a.

With the shares s = w H / Σ w H of the level's own rows,

    ψ̂ − ψ = Σ s (Y − Q) + R

The sum keeps its own distribution. R comes from sampling the population, and is taken as normal.
The null is ψ₀, the mean at an average level.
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
    """Return the distribution of Σ s (Y − risk), and the map from ψ to that sum."""
    average = replace(terms.rows, predictions=at_average.predictions)
    rows = _starting_risks(average, terms.targeted)
    shares = terms.rows.shares

    # The unseen variance is scaled from the average level's risks to these.
    unseen = _unseen_variances(solution, average) * average.inflation(shares)
    unseen = unseen * rows.variance(shares) / (average.variance(shares) + TINY)
    noise = noise_of_correction(rows, shares, terms.rows.predictions - terms.learned)
    distribution = of_events(rows, shares, unseen + noise)

    scale = shift_scale(average, at_average.centres, rows.mean(rows.predictions))
    modelled = distribution.variance_at(scale.statistic(values))
    return distribution.widened(_excess_of_residuals(rows, terms.targeted, modelled)), scale


def _starting_risks(average: Rows, own: Floats) -> Rows:
    """risk = Q̄ + reliability × (Q − Q̄), for Q̄ at an average level and Q at the row's own.

    A small level's own Q is noisy. But a tilt moves the heaviest rows most, so from a start that is
    far from a large level's truth it would misstate the variance.
    """
    variances = average.variance(average.shares) * average.inflation(average.shares)
    reliabilities = shrink(average.mean(average.residuals), variances, DOUBT).reliabilities
    risks = own + (1 - reliabilities[average.levels]) * (average.predictions - own)
    return replace(average, predictions=risks)


def _unseen_variances(solution: Solution, rows: Rows) -> Floats:
    """Σ s² Var(Y) × the unseen ratio. A level's own rows skip the regions where it had none."""
    return np.asarray(rows.variance(rows.shares) * unseen_ratios(solution))


def _excess_of_residuals(rows: Rows, targeted: Floats, modelled: Floats) -> Floats:
    """The top-up for poor predictions, which understate the variance. Enough rows can show that.

    The empirical variance is Σ s² (Y − Q)². Its excess e over the modelled one has the reliability
    1 − (DOUBT × its standard error / e)², or 0.
    """
    shares = rows.shares
    squares = (shares * (rows.outcomes - targeted)) ** 2 * rows.design_effects(shares)[rows.levels]
    empirical = rows.total(squares)
    centred = (squares - (empirical / np.maximum(rows.counts, 2))[rows.levels]) * (shares > 0)
    doubt = DOUBT**2 * rows.total(centred**2)
    reliabilities = np.maximum(1 - doubt / ((empirical - modelled) ** 2 + TINY), 0)
    return top_up(empirical, modelled, reliabilities)
