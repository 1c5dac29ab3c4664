"""What an estimand must supply for a bound on unmeasured confounding."""

from dataclasses import KW_ONLY, dataclass

from tmle._types import Floats


@dataclass(frozen=True)
class Representer:
    """The Riesz representer: the weights α for which E[α Q] = E[M(Q)] for every function Q.

    M is the estimand's `plug_in` formula, so E[M(Q)] is the parameter when Q is the true
    regression. Each array is rows × parameters, or rows × 1.

    Parameters
    ----------
    weights : ndarray
        The clever covariate α, for the data as they were observed.
    functional : ndarray
        M(α): what `plug_in` would return with α in place of the regression.
    residual : ndarray
        Y − Q at the observed treatment. It may have a column for each parameter, which is zero
        outside that parameter's rows. The residual variance is then summed over those rows alone.
    members : ndarray, optional
        Give this if α divides by the estimated share p of the rows that are in some group, as it
        does for the effect on the treated. It is I / p, where I marks the group's rows.
    """

    weights: Floats
    functional: Floats
    residual: Floats
    _: KW_ONLY
    members: Floats | None = None
