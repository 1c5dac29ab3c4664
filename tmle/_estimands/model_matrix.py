"""The columns of a linear working model."""

import numpy as np
import pandas as pd

from superlearn import read_column
from tmle._numerics.guards import TINY

INTERCEPT = "intercept"
# A column with more categories than this is refused. The value is a judgement: such a column is
# probably an identifier.
MOST_CATEGORIES = 50
# With columns of unit length, a singular value below this counts as zero. It is about the precision
# of data that were stored in single precision.
_RANK_TOLERANCE = 1e-7


def model_matrix(table: pd.DataFrame) -> pd.DataFrame:
    """Return numbers as they are, and an indicator like "sex=M" for each category but the first."""
    columns = {}
    for name, column in table.items():
        reading = read_column(column)
        values = reading.values
        if bad := int(np.sum(~np.isfinite(reading.numbers()))):
            raise ValueError(
                f"Column {name!r} has {bad} missing or infinite values. Fill them in, or make "
                "'missing' a category."
            )
        if reading.kind == "number":
            columns[name] = reading.numbers()
        elif reading.kind == "category" and values.nunique() <= MOST_CATEGORIES:
            for level in values.cat.remove_unused_categories().cat.categories[1:]:
                columns[f"{name}={level}"] = 1.0 * values.isin([level]).to_numpy()
        else:
            raise ValueError(
                f"Column {name!r} holds times, lists or over {MOST_CATEGORIES} categories. Make "
                "it a number, or a few categories."
            )
    return pd.DataFrame(columns, table.index)


def with_intercept(matrix: pd.DataFrame) -> pd.DataFrame:
    if INTERCEPT in matrix:
        raise ValueError(f"A column is named {INTERCEPT!r}, but is not constant. Rename it.")
    return pd.DataFrame({INTERCEPT: 1.0} | dict(matrix.items()), matrix.index)


def rank(matrix: pd.DataFrame | np.ndarray) -> int:
    """Return the rank after scaling each column to unit length, so that units do not matter."""
    values = np.asarray(matrix, dtype=float)
    scaled = values / (np.linalg.norm(values, axis=0) + TINY)
    return int(np.linalg.matrix_rank(scaled, _RANK_TOLERANCE))


def require_full_rank(matrix: pd.DataFrame) -> None:
    if rank(matrix) < matrix.shape[1]:
        first = next(k for k in range(matrix.shape[1]) if rank(matrix.iloc[:, : k + 1]) <= k)
        raise ValueError(
            f"Column {matrix.columns[first]!r} is constant or follows from those before it, so it "
            "has no coefficient of its own. Leave it out."
        )
