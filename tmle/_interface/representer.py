"""What an estimand gives for a bound on unmeasured confounding."""

from dataclasses import KW_ONLY, dataclass

from tmle._types import Floats


@dataclass(frozen=True)
class Representer:
    """The weights α for which E[α Q] is the parameter M(Q), whatever the regression Q.

    Each array is rows × parameters, or rows × 1.

    Parameters
    ----------
    weights : ndarray
        The clever covariate α, for the data as they were observed.
    functional : ndarray
        M(α): what `plug_in` would return with α in place of the regression.
    residual : ndarray
        Y − Q at the observed treatment. With a column for each parameter, zero outside that
        parameter's own rows, the outcome's variance is taken over those rows alone.
    members : ndarray, optional
        I / p, if α divides by an estimated share p of the rows, as for the effect on the treated.
    """

    weights: Floats
    functional: Floats
    residual: Floats
    _: KW_ONLY
    members: Floats | None = None
