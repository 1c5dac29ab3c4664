"""Which of a covariate's values stand for unknown.

The models take any value as it stands. The question matters in two places only: where a provider's
habitual blanks are imputed, and where its recording is screened.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from standardization._profile.checks.numbers import sentinels, tally
from standardization._profile.inputs.blanks import is_blank, providers_with_habit
from standardization._profile.meanings.declarations import (
    among,
    as_text,
    how_to_declare,
    listed,
    tell,
)
from superlearn import is_blank as is_spelt_as_missing
from superlearn import read_column

_NOT = r"(un|not[ _-])(known|recorded|specified|stated|coded|assessed|available|measured)"
# Beside the usual spellings of a missing cell, these say that nothing is known.
_UNKNOWN = re.compile(rf"\?+|[\W_]*(n/?a|nan|null|unk|missing|blank|no data|{_NOT})[\W_]*")
# These often stand for unknown, but may be real: a test's "-", or a drug that was "not given".
_DOUBTFUL = re.compile(rf"[-_*#]+|x+|zz+|99+|-9+|-1|declined|refused|not[ _-]given|{_NOT}\b.+")


def with_declared_missing(data: pd.DataFrame, declared: dict[Hashable, list[Any]]) -> list[str]:
    """Blank the declared values in `data`, and return a sentence for each column that had any."""
    sentences = []
    for name, values in declared.items():
        column = data[name]
        if read_column(column).kind == "codes":
            raise ValueError(f"na_values= does not apply to {name!r}, which holds sets of codes.")
        if found := among(column.dropna().unique().tolist(), values):
            column = column.mask(column.isin(found))
            is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
            data[name] = column.cat.remove_categories(found) if is_categorical else column
            sentences.append(f"In {name!r}, these are missing, as declared: {listed(found)}.")
    return sentences


def with_declared_real(data: pd.DataFrame, declared: dict[Hashable, list[Any]]) -> None:
    """Make a column categorical if, as numbers, it would lose a value such as "-"."""
    for name, values in declared.items():
        column = data[name]
        if column.dtype.kind == "O" and (reading := read_column(column)).kind != "codes":
            lost = column[reading.values.isna()].dropna().unique().tolist()
            if among(lost, values):
                data[name] = column.astype("category")


def those_present(
    data: pd.DataFrame, declared: dict[Hashable, list[Any]]
) -> dict[Hashable, list[Any]]:
    """Keep the declared values that their columns have."""
    found = {
        name: among(data[name].dropna().unique().tolist(), declared[name]) for name in declared
    }
    return {name: values for name, values in found.items() if values}


def unknown_values(
    data: pd.DataFrame, provider: str, covariates: Sequence[str], real: dict[Hashable, list[Any]]
) -> tuple[dict[Hashable, list[Any]], list[str]]:
    """Return each covariate's values that stand for unknown, and a sentence for each that has any.

    `real` holds the values that the user has declared to be real.
    """
    found: dict[Hashable, list[Any]] = {}
    for name in covariates:
        column = data[name]
        declared = real.get(name, [])
        unknown, doubtful = (
            [value for value in values if not among([value], declared)]
            for values in _candidates(column)
        )
        if unknown:
            found[name] = unknown
        if doubtful:
            _ask_if_it_matters(column, doubtful, data[provider])
    sentences = [
        f"In {name!r}, these stand for unknown: {listed(values)}." for name, values in found.items()
    ]
    return found, sentences


def _candidates(column: pd.Series) -> tuple[list[Any], list[Any]]:
    """Return the values that stand for unknown, and those that only may."""
    reading = read_column(column)
    if reading.kind == "number" and reading.values.dtype.kind in "iuf":
        return sentinels(*tally(reading.values)), []
    if reading.kind != "category":
        return [], []
    values = reading.values.dropna().unique().tolist()
    words = {value: as_text(value).casefold() for value in values}
    unknown = [
        value
        for value, word in words.items()
        if is_spelt_as_missing(word) or _UNKNOWN.fullmatch(word)
    ]
    others = [value for value in values if value not in unknown]
    # With only one other value, as in "neg" and "x", the column would otherwise say nothing.
    if len(others) <= 2:
        return unknown, []
    return unknown, [value for value in others if _DOUBTFUL.fullmatch(words[value])]


def _ask_if_it_matters(column: pd.Series, doubtful: list[Any], providers: pd.Series) -> None:
    """Ask only if the values are some provider's habit, as they would then be imputed."""
    gaps = is_blank(column, doubtful)
    if not providers_with_habit(gaps, providers.factorize()[0]).any():
        return
    value = column[column.isin(doubtful)].value_counts().index[0]
    in_python = {column.name: [value]}
    typed = f"'{column.name}={as_text(value)}'"
    tell(
        f"In {column.name!r}, {listed([value])} is common at some providers and rare at the rest. "
        "It is taken as a real value, so those providers are partly compared with themselves. "
        f"Say whether it means unknown ({how_to_declare('na_values', in_python, typed)}) or is "
        f"real ({how_to_declare('not_missing', in_python, typed)})."
    )
