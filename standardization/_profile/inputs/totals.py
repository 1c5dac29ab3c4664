"""Rows that stand for several patients: expanding them, and noticing them when undeclared."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

import tmle
from standardization._profile.inputs.columns import amounts
from standardization._types import Floats, Integers
from superlearn import as_frame

# Totals may stand for at most this many patients. Each patient becomes a row, which takes about 500
# bytes by the time of the tests.
MOST_PATIENTS = 50_000_000
CELL = "row of the table"
# Each cell of person-time is cut into at least this many pieces, so that cross-fitting can spread
# every cell over the folds.
_LEAST_PIECES = 10
# A small table is cut more finely, into about this many pieces in all. It is a judgement.
_PIECES_IN_ALL = 10_000
# With at most this many rows for each provider on average, whole-number weights are more likely to
# be frequencies than survey weights. The value is a judgement.
_FEW_ROWS = 10
# Rows are taken for a table if none repeats, though single patients would give more than this many
# identical pairs on average. The chance of no such pair is then about exp(−7), or 1 in 1,000.
_SURE_REPEATS = 7
_DENOMINATOR = re.compile(
    r"(n|num|number|total)|(\w+_)?(patients|cases|trials|admissions|discharges|denominator)",
    re.IGNORECASE,
)


def expand(
    data: pd.DataFrame, outcome: str, trials: str | None, frequency: str | None
) -> tuple[pd.DataFrame, Integers]:
    """Return a row for each patient, and the position of the row that each came from.

    The `trials` and `frequency` columns become 1, so that expanding again changes nothing.
    """
    ones = np.ones(len(data))
    sizes = ones if trials is None else amounts(data, trials, "trials", whole=True)
    copies = ones if frequency is None else amounts(data, frequency, "frequency", whole=True)
    if not 0 < (total := sizes @ copies) <= MOST_PATIENTS:
        raise ValueError(
            f"The totals stand for {total:,.0f} patients, and from 1 to {MOST_PATIENTS:,} can be "
            "profiled. Check the column; for events in a large population, use exposure=."
        )
    patients = (sizes * copies).astype(int)
    sources = np.repeat(np.arange(len(data)), patients)
    expanded = data.take(sources).reset_index(drop=True)
    if trials is not None:
        events = amounts(data, outcome, "outcome", whole=True, complete=False)
        if excess := int(np.sum(events > sizes)):
            raise ValueError(
                f"Outcome {outcome!r} has more events than trials={trials!r} in {excess} rows. "
                "Correct them; if a patient can have several events, use exposure= instead."
            )
        place = np.arange(len(sources)) - (np.cumsum(patients) - patients)[sources]
        expanded[outcome] = np.clip((events * copies)[sources] - place, 0, 1)
    for name in {trials, frequency} - {None}:
        expanded[name] = np.int8(1)
    return expanded, sources


def is_table(
    data: pd.DataFrame, provider: str, covariates: Sequence[str], options: dict[str, Any]
) -> bool:
    """Whether the rows are cells of person-time, and not patients."""
    named = data.columns.is_unique and all(name in data for name in [provider, *covariates])
    return named and options.get("cluster") is None and _is_tabulated(data, provider, covariates)


def divide(
    data: pd.DataFrame, keys: Sequence[str], exposure: str, outcome: str, events: Floats
) -> tuple[pd.DataFrame, Integers]:
    """Cut each cell of person-time into equal pieces, and return the cell that each came from.

    Cross-fitting would otherwise predict a cell from models that had seen no similar row. Events
    are assigned to the pieces at random, which splits a Poisson count into independent Poisson
    counts.
    """
    pieces = max(_LEAST_PIECES, _PIECES_IN_ALL // len(data))
    times = amounts(data, exposure, "exposure")
    labels = pd.util.hash_pandas_object(data[list(keys)], index=False)
    by_content = np.lexsort((labels, times, events))
    totals = np.nan_to_num(events[by_content]).astype(int)
    counts = np.random.default_rng(0).multinomial(totals, np.full(pieces, 1 / pieces))
    sources = np.repeat(by_content, pieces)
    divided = data.take(sources).reset_index(drop=True)
    divided[outcome] = np.where(np.isnan(events[sources]), np.nan, counts.ravel())
    divided[exposure] = times[sources] / pieces
    divided[CELL] = np.repeat(np.arange(len(data)), pieces)
    return divided, sources


def expand_options(options: dict[str, Any], index: pd.Index, sources: Integers) -> dict[str, Any]:
    """Repeat whatever was given row by row: fold labels and known predictions."""

    def repeated(values: Any) -> Any:
        if isinstance(values, tmle.Known):
            return tmle.Known(repeated(values.values))
        if hasattr(values, "columns"):
            values = as_frame(values)
        if np.ndim(values) == 0 or len(values) != len(index):
            return values
        if not isinstance(values, pd.Series | pd.DataFrame):
            return np.asarray(values)[sources]
        if index.is_unique and values.index.is_unique and values.index.isin(index).all():
            values = values.loc[index]
        return values.take(sources).reset_index(drop=True)

    options = dict(options)
    if "folds" in options:
        options["folds"] = repeated(options["folds"])
    if isinstance(learners := options.get("learners"), Mapping):
        options["learners"] = {
            name: repeated(learner) if isinstance(learner, tmle.Known) else learner
            for name, learner in learners.items()
        }
    return options


def warn_of_empty_providers(given: pd.Series, expanded: pd.Series) -> None:
    if empty := given[~given.isin(expanded.unique())].dropna().unique().tolist():
        warnings.warn(
            f"The totals give no patients to {empty[:5]}, so the table has no row for them.",
            stacklevel=6,
        )


def warn_of_masked_cells(counts: pd.Series) -> None:
    if counts.hasnans:
        warnings.warn(
            f"Some of the table's counts in {counts.name!r} are blank. If they were masked as "
            "small, they are not missing at random: missing='model' takes them for typical cells, "
            "and small providers then look worse. Get the full counts, or merge cells.",
            stacklevel=6,
        )


def warn_of_totals(
    data: pd.DataFrame, outcome: str, provider: str, covariates: Sequence[str], weights: str | None
) -> None:
    """Warn if each row seems to stand for many patients, though it will be analysed as one."""
    named = [outcome, provider, *covariates, *([] if weights is None else [weights])]
    if not data.columns.is_unique or not all(name in data for name in named):
        return
    if weights is not None and _is_count(data[weights]):
        is_short = len(data) <= _FEW_ROWS * data[provider].nunique()
        if is_short or _is_tabulated(data, provider, [*covariates, outcome]):
            warnings.warn(
                f"Weights {weights!r} are whole numbers on few rows. They are taken as survey "
                "weights, which add no patients. If a row stands for that many patients, use "
                f"frequency={weights!r} instead; for totals of events, use trials=.",
                stacklevel=6,
            )
    elif (_is_count(data[outcome]) or _is_proportion(data[outcome])) and (
        _is_tabulated(data, provider, covariates) or _has_denominator(data, outcome, named)
    ):
        warnings.warn(
            f"The rows look like totals, yet each is taken as one patient with {outcome!r} as "
            "a measurement. If they are totals, give the count of events as the outcome, and name "
            "the column of patients with trials= or of person-time with exposure=.",
            stacklevel=6,
        )


def _is_count(column: pd.Series) -> bool:
    if not types.is_numeric_dtype(column) or types.is_bool_dtype(column):
        return False
    values = column.dropna().to_numpy(dtype=float)
    return bool(values.max(initial=0) > 1 and values.min() >= 0 and not np.modf(values)[0].any())


def _is_proportion(column: pd.Series) -> bool:
    values = column.dropna()
    return bool(
        types.is_float_dtype(values) and values.between(0, 1).all() and (values % 1 > 0).any()
    )


def _is_tabulated(data: pd.DataFrame, provider: str, columns: Sequence[str]) -> bool:
    """Whether no provider has two identical rows, though single patients would surely repeat."""
    if data[provider].is_unique:
        return True
    patterns = pd.util.hash_pandas_object(data[list(columns)], index=False) if columns else 0
    cells = pd.DataFrame({"provider": data[provider].factorize()[0], "pattern": patterns})
    if cells.duplicated().any():
        return False
    of_provider, of_pattern = (cells[name].value_counts().to_numpy(float) for name in cells)
    rows = len(cells)
    repeats = of_provider @ (of_provider - 1) * of_pattern @ (of_pattern - 1) / (2 * rows**2)
    # A small table has too few rows for that test, but it fills most of the grid of providers by
    # covariate patterns.
    is_grid = rows > max(len(of_provider) / 2, 1.5) * len(of_pattern)
    return bool(repeats > _SURE_REPEATS or is_grid)


def _has_denominator(data: pd.DataFrame, outcome: str, named: Sequence[str]) -> bool:
    """Whether an unused column is named like a number of patients, and is never exceeded."""
    return any(
        _is_count(data[name]) and not (data[outcome] > data[name]).any()
        for name in data.columns.difference(list(named), sort=False)
        if _DENOMINATOR.fullmatch(str(name))
    )
