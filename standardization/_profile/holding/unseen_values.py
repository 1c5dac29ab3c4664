"""Rows with values that a fitted model never saw: a warning, and a caution for their providers."""

import warnings
from collections.abc import Sequence

import pandas as pd

from superlearn import Encoder

_MOST_NAMED = 5


def unseen_in(rows: pd.DataFrame, earlier: pd.DataFrame, covariates: Sequence[str]) -> pd.DataFrame:
    """Mark the covariates' cells that are unlike any in the `earlier` table."""
    names = [name for name in dict.fromkeys(covariates) if name in rows]
    return Encoder(earlier[names]).outside(rows) if names else rows[[]]


def warn_of_unseen(outside: pd.DataFrame, subject: str, remedy: str) -> None:
    """Warn of the cells that `outside` marks. `subject` is a phrase like "the risk model has"."""
    if count := int(outside.any(axis=1).sum()):
        counts = outside.sum().sort_values(ascending=False, kind="stable")
        named = [f"{name!r} in {n:,}" for name, n in counts[counts > 0][:_MOST_NAMED].items()]
        warnings.warn(
            f"{count:,} of {len(outside):,} rows lie outside what {subject} seen: "
            f"{', '.join(named)}. A number beyond its range is extrapolated, a new category counts "
            f"as blank, and a new code counts by its prefix. {remedy}",
            stacklevel=3,
        )
