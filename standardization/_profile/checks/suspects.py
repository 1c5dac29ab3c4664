"""One warning for each suspect column. No warning gives a count, which might be a small cell."""

import warnings
from collections.abc import Iterator, Sequence

import pandas as pd

from standardization._profile.checks.numbers import looks_like_codes, sentinels, strays, tally
from standardization._profile.checks.spellings import alike

# A warning lists at most this many pairs of spellings.
_SHOWN = 10


class SuspectDataWarning(UserWarning):
    """A column may not hold what it seems to."""


def warn_of_suspect_data(
    data: pd.DataFrame, *, outcome: str | None, provider: str, covariates: Sequence[str]
) -> None:
    """Warn of stray outcomes, sentinels, codes taken as amounts, and providers spelt two ways.

    `outcome` is None if it is a count or a status. Absent columns are left for others to refuse.
    """
    columns = dict(data.items())
    messages = [*_of_provider(columns[provider])] if provider in columns else []
    if outcome in columns:
        messages += _of_outcome(columns[outcome])
    for name in covariates:
        if isinstance(name, str) and name in columns:
            messages += _of_covariate(columns[name])
    for message in messages:
        warnings.warn(message, SuspectDataWarning, stacklevel=5)


def _of_provider(column: pd.Series) -> Iterator[str]:
    if column.dtype.kind == "O" and (pairs := alike(column.dropna().unique())):
        shown = "; ".join(f"{one!r} and {other!r}" for one, other in pairs[:_SHOWN])
        yield (
            f"These providers in {column.name!r} are spelt almost alike, but are "
            "treated as different providers: "
            f"{shown}{'; and more' * (len(pairs) > _SHOWN)}. "
            "If they are the same, use one spelling."
        )


def _of_outcome(column: pd.Series) -> Iterator[str]:
    if column.dtype.kind not in "iuf":
        return
    values, counts = tally(column)
    if found := strays(values):
        yield (
            f"Outcome {column.name!r} is 0 or 1 but for {_listed(found)}, so it is treated as "
            f"continuous. {_declare(column, found)}"
        )
    elif found := sentinels(values, counts):
        yield f"Outcome {_stands_apart(column, found)}"


def _of_covariate(column: pd.Series) -> Iterator[str]:
    if column.dtype.kind == "M":
        # Spreadsheets and databases fill an unknown date with their first or their last.
        years = {column.min().year, column.max().year}
        if odd := sorted(y for y in years if y <= 1900 or y >= 2200) if len(years) > 1 else []:
            yield (
                f"Covariate {column.name!r} has dates in {_listed(odd)}. If they stand for "
                "unknown, mark them missing."
            )
    elif column.dtype.kind in "iuf":
        values, counts = tally(column)
        if looks_like_codes(str(column.name), values, counts):
            yield (
                f"Covariate {column.name!r} looks like codes, but is treated as an amount. If they "
                "are codes, make it categorical (--categorical, or .astype('category') in Python)."
            )
        elif found := sentinels(values, counts):
            yield f"Covariate {_stands_apart(column, found)}"


def _stands_apart(column: pd.Series, found: Sequence[float]) -> str:
    return (
        f"{column.name!r} has {_listed(found)}, apart from its other values. "
        f"{_declare(column, found)}"
    )


def _declare(column: pd.Series, found: Sequence[float]) -> str:
    flags = " ".join(f"{column.name}={value:.7g}" for value in found)
    return f"If that means unknown, mark it missing (--na-values {flags}, or na_values= in Python)."


def _listed(values: Sequence[float]) -> str:
    return " and ".join(f"{value:.7g}" for value in values)
