"""Designs in which providers cannot be told apart from their patients."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from standardization._types import Integers
from superlearn import as_frame

# This many rows are checked first. They rule out most columns, so the rest need not be read.
_GLANCE = 10_000
# A covariate is taken for something like a ward only if it averages more than this many rows for
# each value. Rarer values suggest a measurement. The value is a judgement.
_ROWS_A_WARD = 10


def refuse_providers_as_clusters(data: pd.DataFrame, provider: str, cluster: str | None) -> None:
    if cluster not in data or provider not in data or data[provider].is_unique:
        return
    if data[cluster].groupby(data[provider].factorize()[0]).nunique().max() == 1:
        raise ValueError(
            f"Each provider lies within one cluster of {cluster!r}, so its effect cannot be told "
            "from chance. Name the column that identifies a patient, or give no cluster."
        )


def warn_of_provider_traits(
    data: pd.DataFrame, provider: str, covariates: Sequence[str], given_rows: int
) -> None:
    """`given_rows` is the number of rows before any totals were expanded."""
    if provider not in data or data[provider].is_unique:
        return
    providers = data[provider].factorize()[0]
    if not providers.any():  # a lone provider, set against a risk model
        return
    for name in data.columns.intersection(list(covariates)).difference([provider], sort=False):
        if _is_clear_at_a_glance(data[name], providers[:_GLANCE]):
            continue
        codes = data[name].factorize()[0]
        values = codes[codes >= 0]
        owners = providers[codes >= 0]
        if codes.max() < 1 or owners.min() < 0:
            continue
        # A measurement in a row of totals is repeated for each patient, but is still no ward.
        rows = min(given_rows, len(values)) if data[name].dtype.kind in "iufmM" else len(values)
        if _determines(owners, values):
            fault = "is constant within each provider and tells them apart"
        elif _ROWS_A_WARD * codes.max() < rows and _determines(values, owners):
            fault = "has each value at one provider only, as a ward would"
        else:
            continue
        warnings.warn(
            f"Covariate {name!r} {fault}. "
            "Adjusting for it erases the differences being measured: leave it out.",
            stacklevel=5,
        )


def _is_clear_at_a_glance(column: pd.Series, providers: Integers) -> bool:
    """Say whether the first rows show that a column does not identify providers.

    They do if the column varies within some provider, and its values are either shared between
    providers or too many to be wards.
    """
    codes = column.iloc[: len(providers)].factorize()[0]
    known = (codes >= 0) & (providers >= 0)
    values = codes[known]
    owners = providers[known]
    if not known.any() or _determines(owners, values):
        return False
    first = column.iloc[: len(column) // _ROWS_A_WARD + 3]
    return not _determines(values, owners) or first.is_unique


def _determines(keys: Integers, values: Integers) -> bool:
    last = np.empty(keys.max() + 1, dtype=int)
    last[keys] = values
    return bool(np.all(last[keys] == values))


def group_of_each(data: Any, provider: str, column: Any) -> dict[Hashable, Hashable]:
    """Return each provider's value of a column that must be the same for all its patients."""
    data = as_frame(data)
    for name in (provider, column):
        if not isinstance(name, Hashable) or name not in data:
            raise ValueError(
                f"The data have no column {name!r}. `groups` takes 'auto', or the name of a "
                "column that holds each provider's group."
            )
    if missing := int(data[column].isna().sum()):
        raise ValueError(f"Column {column!r} has {missing} missing values. Give each row a group.")
    pairs = pd.DataFrame({"provider": data[provider], "group": data[column]}).drop_duplicates()
    if mixed := pairs["provider"][pairs["provider"].duplicated()].unique().tolist():
        raise ValueError(
            f"Providers {mixed[:3]} have several values of {column!r}. Put each in one group."
        )
    return dict(zip(pairs["provider"], pairs["group"], strict=True))
