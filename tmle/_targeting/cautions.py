"""The warnings that targeting failed to solve its score equations."""

import warnings

import numpy as np

from tmle._targeting.solution import Solution

# A warning is given if the influence function's mean is more than this many standard errors from
# zero. A bias of that size lowers the coverage of a 95% interval by about 0.1 percentage point.
_MOST_UNSOLVED = 0.1
# A score is reported as unsolved if it exceeds this many times the solver's tolerance. The value is
# a judgement, which leaves a wide margin for rounding.
_UNSOLVED_TOLERANCES = 1e3
# If rows × levels exceeds this, a check that takes a pass over the rows is made only on request.
MOST_CHECKED_CELLS = 10**8


def warn_if_unsolved(solution: Solution) -> None:
    """Warn unless targeting solved each score, and with them the whole influence function."""
    study = solution.study
    largest = _UNSOLVED_TOLERANCES * solution.tolerance
    if unsolved := {n: s for n, s in solution.scores.items() if s > largest}:
        warnings.warn(
            f"Targeting left the score unsolved ({unsolved}), so the estimate may be biased. "
            "Try the weighted fluctuation, a larger `bound`, or estimator='one_step'.",
            stacklevel=4,
        )
        return
    if study.sample.size * study.width > MOST_CHECKED_CELLS:
        return
    left = np.abs(solution.mean_influence)
    if not np.isfinite(left).all():
        raise ValueError(
            f"{type(study.estimand).__name__}.influence gave NaN or infinity. Look for a division "
            "by zero, or by a nuisance that is not bounded."
        )
    # If the targets' weighted mean lies outside their range, no fluctuation can reach it.
    # `warn_of_limits` reports that case, so it is skipped here.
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
