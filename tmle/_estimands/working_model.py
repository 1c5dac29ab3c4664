"""A marginal structural model, as a least-squares summary of some estimates."""

from collections.abc import Hashable
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

import tmle._public as tmle
from superlearn import as_frame
from tmle._estimands.model_matrix import model_matrix, rank, require_full_rank, with_intercept


def working_model(
    fit: tmle.Estimate, design: Any, *, weights: Any = None, intercept: bool = True
) -> tmle.Estimate:
    """Summarise the means over levels, regimes or times by a linear model, which need not be true.

    For the estimates ψ, the design X and the weights H, after Neugebauer and van der Laan (2007),

        β = (XᵀH X)⁻¹ XᵀH ψ

    and its influence function is the same combination of theirs. For a log-linear model, pass
    `fit.log()`.

    Parameters
    ----------
    fit : Estimate
        Any fit, or estimates derived from one.
    design : DataFrame
        A row for each of the fit's labels, indexed by them or else in their order. Its columns
        are numbers or categories.
    weights : Series or array, optional
        How much each row counts, matched in the same way. They are taken as fixed.
    intercept : bool
        Add "intercept", unless the columns already make up a constant.

    Returns
    -------
    Estimate
        The coefficients, by column.

    Examples
    --------
    >>> import tmle
    >>> data = pd.DataFrame({"w": range(45), "dose": [0, 10, 20] * 15})
    >>> data["y"] = data.w + data.dose / 2
    >>> fit = tmle.estimate(tmle.Means("y", "dose", ["w"]), data, learners="glm")
    >>> working_model(fit, pd.DataFrame({"dose": [0, 10, 20]})).value.round(1).to_dict()
    {'intercept': 22.0, 'dose': 0.5}
    """
    if not isinstance(fit, tmle.Estimate):
        raise TypeError(f"working_model takes a fit of tmle.estimate, not {type(fit).__name__}.")
    labels = list(fit)
    matrix = model_matrix(_in_order(as_frame(design), labels, "design"))
    if intercept and (matrix.empty or rank(np.c_[np.ones(len(labels)), matrix]) > rank(matrix)):
        matrix = with_intercept(matrix)
    given = np.ones(len(labels)) if weights is None else weights
    shares = _in_order(pd.Series(given).to_frame(), labels, "weights").to_numpy(float)
    if not np.all((shares >= 0) & np.isfinite(shares)):
        raise ValueError("`weights` has negative, missing or infinite values. Correct them.")
    roots = np.sqrt(shares)
    require_full_rank(rooted := matrix * roots)
    sizes = np.linalg.norm(rooted, axis=0)
    slopes = np.linalg.pinv(rooted.to_numpy() / sizes) * roots.T / sizes[:, None]
    return combinations(fit, pd.DataFrame(slopes, matrix.columns))


def combinations(estimates: tmle.Estimate, coefficients: pd.DataFrame) -> tmle.Estimate:
    """Return Σ coefficient × estimate for each row, whose columns run as the estimates do."""
    singles = [estimates[[label]] for label in estimates]
    return tmle.joint(
        {
            name: reduce(add, (each * float(c) for each, c in zip(singles, row, strict=True)))
            for name, row in zip(coefficients.index, coefficients.to_numpy(), strict=True)
        }
    )


def _in_order(table: pd.DataFrame, labels: list[Hashable], name: str) -> pd.DataFrame:
    places = {label: place for place, label in enumerate(table.index)}
    if len(table) == len(labels) and set(places) == set(labels):
        return table.iloc[[places[label] for label in labels]]
    if not table.index.equals(pd.RangeIndex(len(labels))):
        raise ValueError(
            f"`{name}` needs a row for each of the fit's {len(labels)} labels, {labels[:10]}. "
            "Index it by them, or give it in their order. To model some, select them: fit[[...]]."
        )
    return table
