"""Rubin's rules: one estimate from the same analysis of several imputed data sets."""

import operator
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tmle._inference import printing
from tmle._inference.estimate import Estimate
from tmle._inference.intervals import for_all_rows
from tmle._numerics.guards import ROUNDING, TINY

# Simultaneous limits come from this many normal draws. The simulation error of a 5% tail
# probability is then about 0.0015.
_DRAWS = 20_000


def _each(operation: Callable[..., Any]) -> Callable[..., "Pooled"]:
    """Make a method that applies an operation within each data set, and pools the results."""

    def method(self: "Pooled", *others: Any) -> "Pooled":
        count = len(self.fits)
        operands = [o.fits if isinstance(o, Pooled) else [o] * count for o in (self, *others)]
        return Pooled([operation(*each) for each in zip(*operands, strict=True)])

    return method


class Pooled:
    """What `pool` returns."""

    __array_ufunc__ = None

    def __init__(self, fits: list[Estimate]) -> None:
        self.fits = fits
        first = fits[0]
        m = len(fits)
        values = np.array([fit._values for fit in fits])
        errors = np.array([np.ravel(fit.std_error) for fit in fits])
        self._logged = np.array([each.logged for each in first._quantities])
        if not np.isfinite(values).all() or np.any(values[:, self._logged] <= 0):
            raise ValueError("A ratio is zero or infinite in some data set. Pool a difference.")
        self._slopes = 1 / np.where(self._logged, values, 1)
        self._scaled = np.where(self._logged, np.log(np.where(self._logged, values, 1)), values)
        between = (1 + 1 / m) * self._scaled.var(axis=0, ddof=1)
        total = np.mean((errors * self._slopes) ** 2, axis=0) + between
        self._centres = self._scaled.mean(axis=0)
        self._errors = np.sqrt(total)
        self._missing = between / (total + TINY)
        samples = [each.study.sample for fit in fits for each in fit._gradients]
        complete = min(min(sample.degrees_of_freedom, sample.count - 1) for sample in samples)
        observed = (complete + 1) / (complete + 3) * complete * (1 - self._missing)
        self._freedom = 1 / (self._missing**2 / (m - 1) + 1 / np.maximum(observed, ROUNDING))

    @property
    def value(self) -> Any:
        return self.fits[0]._labelled(self._unscaled(self._centres))

    @property
    def std_error(self) -> Any:
        slopes = np.where(self._logged, self._unscaled(self._centres), 1)
        return self.fits[0]._labelled(slopes * self._errors)

    @property
    def degrees_of_freedom(self) -> Any:
        return self.fits[0]._labelled(self._freedom)

    @property
    def missing_share(self) -> Any:
        return self.fits[0]._labelled(self._missing)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return the lower and upper limits, as `Estimate.interval` does."""
        table = self.table(level)
        labelled = self.fits[0]._labelled
        return labelled(table["ci_low"]), labelled(table["ci_high"])

    def table(
        self, level: float = 0.95, *, simultaneous: bool = False, null: Any = None
    ) -> pd.DataFrame:
        """Return the columns of `Estimate.table`, with Student's quantiles."""
        if not 0 < level < 1:
            raise ValueError(f"level={level} must lie between 0 and 1, such as 0.95.")
        first = self.fits[0]
        student = stats.t(self._freedom)
        alpha = 1 - level
        with np.errstate(divide="ignore", invalid="ignore"):
            nulls = np.where(self._logged, np.log(first._nulls(null)), first._nulls(null))
            p_values = 2 * student.sf(np.abs(self._centres - nulls) / self._errors)
        if simultaneous and len(nulls) > 1 and first.has_interval:
            p_values, alpha = for_all_rows(self._scores(), p_values, alpha)
        limits = self._unscaled(self._centres + student.isf(alpha / 2) * self._errors * [[-1], [1]])
        low, high = np.clip(limits, *np.transpose([each.possible for each in first._quantities]))
        columns = {"estimate": np.ravel(self.value), "std_error": np.ravel(self.std_error)}
        columns |= {"ci_low": low, "ci_high": high, "p_value": p_values}
        return pd.DataFrame(columns, first._index)

    log = _each(Estimate.log)
    exp = _each(Estimate.exp)
    __getitem__ = _each(operator.getitem)
    __neg__ = _each(operator.neg)
    __pow__ = _each(operator.pow)
    __add__ = __radd__ = _each(operator.add)
    __mul__ = __rmul__ = _each(operator.mul)
    __sub__ = _each(operator.sub)
    __rsub__ = _each(lambda right, left: left - right)
    __truediv__ = _each(operator.truediv)
    __rtruediv__ = _each(lambda right, left: left / right)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.fits[0])

    def __repr__(self) -> str:
        table = printing.as_printed(self.table(), self.fits[0]._quantities)
        table = table.assign(df=self._freedom.round(1), missing_share=self._missing.round(2))
        text = table.to_string(max_rows=printing.MOST_ROWS)
        method = ", by the textbook estimator" if self.fits[0]._is_textbook.all() else ""
        return f"Pooled over {len(self.fits)} data sets{method}\n\n{text}"

    def _unscaled(self, values: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.where(self._logged, np.exp(values), values)

    def _scores(self) -> Any:
        """Return draws × estimates of z-scores, with the correlations of the total covariance."""
        pairs = zip(self.fits, self._slopes, strict=True)
        within = np.mean([fit.covariance() * np.outer(s, s) for fit, s in pairs], axis=0)
        total = within + (1 + 1 / len(self.fits)) * np.cov(self._scaled.T)
        sizes = np.sqrt(np.diag(total)) + TINY
        return np.random.default_rng(0).multivariate_normal(
            0 * sizes, total / np.outer(sizes, sizes), _DRAWS, check_valid="ignore", method="eigh"
        )


def pool(fits: Iterable[Estimate]) -> Pooled:
    """Combine the fits to m imputed data sets, by Rubin's (1987) rules.

    Let Ū be the mean of the fits' variances, and B the variance between their estimates. The mean
    of the estimates has the variance T = Ū + (1 + 1/m) B. Ratios are pooled on the log scale. Let
    λ = (1 + 1/m) B / T, and let ν be the degrees of freedom of complete data. The limits use
    Student's t, with the degrees of freedom of Barnard and Rubin (1999):

        1 / df = λ² / (m − 1) + (ν + 3) / ((ν + 1) ν (1 − λ))

    Parameters
    ----------
    fits : list of Estimate
        Two or more fits, with the same labels. ν is their number of clusters (or of rows, without
        clusters) minus their number of strata (or 1, without strata).

    Returns
    -------
    Pooled
        It has `table`, `value`, `std_error` and `interval` as an `Estimate` does, and
        `degrees_of_freedom` and `missing_share` (λ). Indexing and arithmetic, as in
        `pooled[1] / pooled[0]`, are done within each data set and then pooled.

    Examples
    --------
    >>> import tmle
    >>> data = pd.DataFrame({"w": range(40), "a": [0, 1] * 20})
    >>> imputed = [data.assign(y=effect * data.a + data.w) for effect in (1, 2, 3)]
    >>> fits = [tmle.estimate(tmle.ATE("y", "a", ["w"]), each, learners="glm") for each in imputed]
    >>> round(pool(fits).value, 2), round(pool(fits).std_error, 2)
    (2.0, 1.15)
    """
    fits = list(fits)
    if len(fits) < 2 or not all(isinstance(fit, Estimate) for fit in fits):
        raise ValueError(
            "pool takes a list of two or more fits, one for each imputed data set. Pass the fits "
            "themselves, and not their tables."
        )
    if other := next((fit for fit in fits if list(fit) != list(fits[0])), None):
        raise ValueError(
            f"The fits have different labels, {list(fits[0])[:5]} and {list(other)[:5]}. Estimate "
            "the same thing in each, or select the labels that they share."
        )
    if any(np.any(fit._is_textbook != fits[0]._is_textbook) for fit in fits):
        raise ValueError(
            "Only some of the fits have textbook=True, so they differ by more than the imputation. "
            "Use the same estimator for every data set."
        )
    if all(np.array_equal(fit._values, fits[0]._values) for fit in fits):
        warnings.warn(
            "Every fit has the same estimate, so the interval allows nothing for imputation. If "
            "the estimand reads an imputed column, impute at random, with a new seed each time.",
            stacklevel=2,
        )
    return Pooled(fits)
