"""What an estimand must supply to get calibrated tests and confidence limits."""

from dataclasses import KW_ONLY, dataclass

from tmle._types import Floats


@dataclass(frozen=True)
class ResidualSum:
    """The influence function of a mean outcome, as coefficient × (Y − Q) + remainder.

    Each row belongs to one parameter. The test of that parameter gives the row's residual the
    distribution that suits the outcome: that of a binary event, a count or a measurement. Only the
    remainder is taken to be normal. Arrays are rows × 1 or rows × parameters.

    Parameters
    ----------
    regression : str
        The name of the nuisance Q.
    coefficients : ndarray
        The coefficient of each row's residual in the row's parameter: the clever covariate.
    by : str, optional
        The column whose levels are the parameters, if there are several.
    remainder : ndarray, optional
        By default, `influence` minus coefficient × residual.
    mean_square : ndarray, optional
        This is ignored. The engine itself finds the parts of the population in which a parameter
        happens to have no rows.
    pooled : ndarray, optional
        Q at an average level. For a small level, it is a more stable starting point than the
        level's own Q.
    reference : ndarray, optional
        Give this if the parameter is the outcome expected for a level's rows, as judged from some
        reference rows. It is each row's relative weight in that expectation, so that in
        observed − expected the residuals have the coefficients `coefficients` × (I − `reference`).
    few_references : bool
        Pass True if the reference rows may have few events. Their residuals then also get the
        distribution of events, and are not taken to be normal.
    outcome : ndarray, optional
        Y, if it is not the regression's target.
    exposure, cell : str, optional
        For a rate, the column of times at risk, and a column whose label is shared by the rows that
        together make one count.
    inflation : ndarray, optional
        The factor by which the variance of Y exceeds that of a plain binary event, as it does under
        censoring. Each column is one estimate of that factor, and the one that gives the largest
        variance is used.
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
