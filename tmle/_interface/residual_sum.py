"""What an estimand gives to get calibrated tests and limits."""

from dataclasses import KW_ONLY, dataclass

from tmle._types import Floats


@dataclass(frozen=True)
class ResidualSum:
    """The influence function of a mean outcome, as coefficient × (Y − Q) + remainder.

    Each row belongs to one parameter, in which its residual keeps the distribution of an event, a
    count or a measurement. The remainder is taken as normal. Arrays are rows × 1 or rows ×
    parameters.

    Parameters
    ----------
    regression : str
        The name of the nuisance Q.
    coefficients : ndarray
        With which a row's residual enters its own parameter: the clever covariate.
    by : str, optional
        The column whose levels are the parameters, if there are several.
    remainder : ndarray, optional
        By default, what is left of `influence`.
    mean_square : ndarray, optional
        Not needed, and not read: the engine finds where a parameter happens to have no rows.
    pooled : ndarray, optional
        Q at an average level: a steadier start than a small level's own.
    reference : ndarray, optional
        For a parameter that is what a level's rows could expect from some reference rows, each
        row's part in that. Observed − expected then has the coefficients × (I − reference).
    few_references : bool
        The reference rows may hold few events, so they too keep the distribution of events.
    outcome : ndarray, optional
        Y, if it is not the regression's target.
    exposure, cell : str, optional
        Columns, for a rate: the time at risk, and a label for the rows that make one count.
    inflation : ndarray, optional
        Estimates, a column each, of how many times an event's variance Y has, as under censoring.
    """

    regression: str
    coefficients: Floats
    _: KW_ONLY
    by: str | None = None
    remainder: Floats | None = None
    mean_square: Floats | None = None
    pooled: Floats | None = None
    reference: Floats | None = None
    few_references: bool = False
    outcome: Floats | None = None
    exposure: str | None = None
    cell: str | None = None
    inflation: Floats | None = None
