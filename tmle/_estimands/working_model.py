"""A marginal structural model, as a least-squares summary of some estimates."""

import warnings
from collections.abc import Hashable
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
        Any fit, a pool of fits, or estimates derived from either.
    design : DataFrame
        A row for each of the fit's labels, indexed by them or else in their order. Its columns
        are numbers or categories. If the labels are 0, 1, … in another order, a default index
        could mean either, and is refused unless a column holds the labels.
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
    matrix = model_matrix(_in_order(as_frame(design), labels, "design", _has_index(design)))
    if intercept and (matrix.empty or rank(np.c_[np.ones(len(labels)), matrix]) > rank(matrix)):
        matrix = with_intercept(matrix)
    given = np.ones(len(labels)) if weights is None else weights
    column = pd.Series(given).to_frame()
    shares = _in_order(column, labels, "weights", _has_index(given)).to_numpy(float)
    if not np.all((shares >= 0) & np.isfinite(shares)):
        raise ValueError("`weights` has negative, missing or infinite values. Correct them.")
    roots = np.sqrt(shares)
    require_full_rank(rooted := matrix * roots)
    sizes = np.linalg.norm(rooted, axis=0)
    slopes = np.linalg.pinv(rooted.to_numpy() / sizes) * roots.T / sizes[:, None]
    index = pd.Index(labels, tupleize_cols=False)
    return fit @ pd.DataFrame(slopes.T, index, matrix.columns)


def _has_index(given: Any) -> bool:
    return isinstance(given, pd.DataFrame | pd.Series)


def _in_order(
    table: pd.DataFrame, labels: list[Hashable], name: str, has_index: bool
) -> pd.DataFrame:
    """Return a row for each label: by the table's index if it holds them, or else by position."""
    index = table.index
    is_numbered = index.equals(pd.RangeIndex(len(labels)))
    is_default = is_numbered and isinstance(index, pd.RangeIndex) and index.name is None
    by_label = None
    if len(table) == len(labels) and set(index) == set(labels):
        places = {label: place for place, label in enumerate(index)}
        by_label = table.iloc[[places[label] for label in labels]]
    if by_label is not None and not is_default:
        return by_label
    if not is_numbered:
        raise ValueError(
            f"`{name}` needs a row for each of the fit's {len(labels)} labels, {labels[:10]}. "
            "Index it by them, or give it in their order. To model some, select them: fit[[...]]."
        )
    if by_label is None or not has_index or np.array_equal(by_label, table):
        _warn_of_another_order(table, labels, name)
        return table

    # The default index 0, 1, … holds the labels too, but in another order. A column may settle it.
    readings = [each for each in (table, by_label) if _has_column_of(each, labels)]
    if len(readings) != 1:
        raise ValueError(
            f"The fit's labels run {labels[:10]}, and `{name}` has the default index 0, 1, …, so "
            "its rows could be in either order. Give it an index of the labels, such as "
            "index=list(fit) if its rows are in the fit's order."
        )
    return readings[0]


def _has_column_of(table: pd.DataFrame, labels: list[Hashable]) -> bool:
    return any(column.tolist() == labels for _, column in table.items())


def _warn_of_another_order(table: pd.DataFrame, labels: list[Hashable], name: str) -> None:
    """Warn if rows are matched by position, while a column has the labels in another order.

    With the labels 0 and 1, such a column may just be an indicator of the first.
    """
    if name != "design" or set(labels) == {0, 1} or _has_column_of(table, labels):
        return
    for column, values in table.items():
        if all(map(np.isscalar, values)) and set(values) == set(labels):
            warnings.warn(
                f"The rows of `design` are taken in the fit's order, {labels[:10]}, but its column "
                f"{column!r} has those labels in another order. If that column names the rows, "
                f"pass design.set_index({column!r}, drop=False).",
                stacklevel=4,
            )
