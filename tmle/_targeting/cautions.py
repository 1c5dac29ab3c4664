"""The warning that targeting has not done its work."""

import warnings

import numpy as np

from tmle._targeting.solution import Solution

_MOST_UNSOLVED = 0.1  # standard errors: a bias this large costs a 95% interval 0.1% of coverage
MOST_CHECKED_CELLS = 10**8  # beyond, a check that takes a pass is left until it is asked for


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
    if study.sample.size * study.width > MOST_CHECKED_CELLS:
        return
    left = np.abs(solution.mean_influence)
    if not np.isfinite(left).all():
        raise ValueError(
            f"{type(study.estimand).__name__}.influence gave NaN or infinity. Look for a division "
            "by zero, or by a nuisance that is not bounded."
        )
    # A mean beyond a limit cannot be reached, and `warn_of_limits` says so.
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
