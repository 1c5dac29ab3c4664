"""When an estimate or its Wald interval is not to be trusted."""

import warnings

import numpy as np

from tmle._targeting.overlap import overlap_of_ratios
from tmle._targeting.solution import Solution

_FEWEST_ROWS = 3
_OFTEN_BOUNDED = 0.1
# What a density ratio's mean lacks of 1 is the share of the changed rows with no like row. A smooth
# model sees about half of that: 0.77 where half have none.
_LEAST_MEAN_RATIO = 0.85
_MOST_NAMED = 3
_MOST_UNSOLVED = 0.1  # standard errors: a bias this large costs a 95% interval 0.1% of coverage
_MOST_CHECKED_CELLS = 10**8  # beyond, the pass is left until `mean_influence` is asked for


class BoundaryWarning(UserWarning):
    """The data behind an estimate are too few or sit at a limit, so its interval is too narrow."""


def warn_of_limits(solution: Solution) -> None:
    causes = []
    # A late visit may have no events where earlier ones do, so only a chain's end is judged.
    regressions = solution.study.regressions
    spared = {r.source[0] for r in regressions.values() if r.source}
    spared |= {name for name, regression in regressions.items() if regression.structural_zeros}
    for name, (mass, squares, events) in solution.support.items():
        if name not in spared and np.any(np.minimum(events, mass - events) < 1e-9 * mass):
            causes.append(
                f"in {name!r}, a level has all its outcomes at one limit (no events, say)"
            )
        elif np.any(mass**2 < _FEWEST_ROWS * squares) or not mass.any():
            causes.append(
                f"in {name!r}, a level rests on fewer than {_FEWEST_ROWS} rows, in effect"
            )
    causes += [
        f"{solution.bounded[name]:.0%} of {name!r} was bounded, so some rows have almost no chance "
        "of a level, or of being followed"
        for name, predictions in solution.predictions.items()
        if predictions.is_bounded and solution.bounded[name] > _OFTEN_BOUNDED
    ]
    causes += [
        f"in {name!r}, the change takes many rows to where no like row was observed"
        for name, row in overlap_of_ratios(solution).iterrows()
        if row["share_unsupported"] > _OFTEN_BOUNDED or row["ratio_mean"] < _LEAST_MEAN_RATIO
    ]
    if len(causes) > _MOST_NAMED:
        causes[_MOST_NAMED:] = [f"and {len(causes) - _MOST_NAMED} more like these"]
    if causes:
        warnings.warn(
            f"An interval may be too narrow: {'; '.join(causes)}. See positivity(). Merge rare "
            "levels, narrow the population to where there is overlap (as tmle.ATO does), or use an "
            "exact method.",
            BoundaryWarning,
            stacklevel=4,
        )


def warn_if_unsolved(solution: Solution) -> None:
    """Warn unless targeting solved each score, and with them the whole influence function."""
    study = solution.study
    if unsolved := {n: s for n, s in solution.scores.items() if s > 1e3 * solution.tolerance}:
        warnings.warn(
            f"Targeting left the score unsolved ({unsolved}), so the estimate may be biased. "
            "Try the weighted fluctuation, a larger `bound`, or estimator='one_step'.",
            stacklevel=4,
        )
        return
    if study.sample.size * study.width > _MOST_CHECKED_CELLS:
        return
    left = np.abs(solution.mean_influence)
    if not np.isfinite(left).all():
        raise ValueError(
            f"{type(study.estimand).__name__}.influence gave NaN or infinity. Look for a division "
            "by zero, or by a nuisance that is not bounded."
        )
    # A mean beyond a limit cannot be reached, and `warn_of_limits` has said so.
    for mass, _, events in solution.support.values():
        is_beyond = np.minimum(events, mass - events) < 0
        left = np.where(is_beyond if len(is_beyond) == len(left) else is_beyond.any(), 0, left)
    if left.max() > _MOST_UNSOLVED:
        warnings.warn(
            "Targeting left the influence function unsolved: for "
            f"{study.parameters[int(left.argmax())]!r} its mean is {left.max():.2g} standard "
            "errors from zero, so the estimate may be biased by as much. Each residual in "
            "`influence` needs its nuisance targeted (targeted=True), with the residual's "
            "multiplier as the clever covariate. Or use estimator='one_step'.",
            stacklevel=4,
        )
