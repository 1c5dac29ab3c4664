"""Whether each row is one patient, or holds the totals of many.

`trials=` and `frequency=` say so themselves. With `exposure=` or `expected=` either is possible,
and it is inferred from evidence that holds up when a row is split or a column is left out. In doubt
the rows are taken as patients, which gives the wider intervals.
"""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import stats

from standardization._profile.guards import TINY
from standardization._profile.inputs.keywords import PATIENTS, TOTALS
from standardization._profile.meanings.declarations import how_to_declare, tell
from standardization._types import Floats, Integers

# The following are all judgements. With at most this many rows for each provider on average, nearly
# every provider has just one.
_ABOUT_ONE = 1.5
# A table that is cut by a column or two more than are analysed has up to this many rows alike.
_FEW_ALIKE = 4
# Up to this many rows for each provider are as likely to be strata as patients.
_FEW_ROWS = 20
# With at most this many, whole-number weights are more likely frequencies than survey weights.
_FEW_WEIGHTED = 10
# In a full table at least this share of cells have the same number of rows.
_MOST_CELLS = 0.75
# Single patients seldom average this many events each, and hardly ever the second number.
_SEVERAL_EVENTS = 2
_MANY_EVENTS = 10
# Counts are taken to be Poisson unless their variance is clearly outside these multiples of their
# mean. Lengths of stay are typically well above, and scores well below.
_POISSON_RANGE = (0.5, 1.5)
# "Clearly", here and for the regularity of a table, means at this p-value.
_P_VALUE = 0.001
_DENOMINATOR = re.compile(
    r"(n|num|number|total)|(\w+_)?(patients|cases|trials|admissions|discharges|denominator)",
    re.IGNORECASE,
)


def of_person_time(providers: Integers, patterns: Integers, events: Floats) -> str:
    """Say what rows with a time at risk stand for. `patterns` codes their covariates' values."""
    if is_table(providers, patterns, events):
        return TOTALS
    if np.nan_to_num(events).mean() >= _MANY_EVENTS:
        _ask("Each row is taken as one patient, though its counts are as large as a table's.")
    elif np.nan_to_num(events).max() > 1 and _has_few_pairs(providers, patterns):
        _ask("Each row is taken as one patient, though the rows are as regular as a table's.")
    return PATIENTS


def is_table(providers: Integers, patterns: Integers, events: Floats) -> bool:
    """Whether the rows form a regular grid of providers by patterns, as patients would not."""
    if _is_one_row_each(providers):
        return True
    # A designed study can be regular too, but it has many rows alike, and few events in each.
    alike = len(providers) / len(_cell_sizes(providers, patterns))
    has_large_counts = patterns.any() and np.nan_to_num(events).mean() >= _SEVERAL_EVENTS
    return bool(alike <= _FEW_ALIKE or has_large_counts) and _is_regular(providers, patterns)


def of_expected(providers: Integers, events: Floats | None, expected: Floats) -> str:
    """Say what rows with an outcome and its expected value stand for.

    `events` is None if the outcome is not a count.
    """
    sizes = np.bincount(providers)
    if sizes.max() == 1:
        return TOTALS
    if events is None or np.any(expected < 0) or np.isnan(events).all():
        return PATIENTS
    if np.nanmax(events) <= 1:
        return TOTALS if _is_one_row_each(providers) and expected.max() > 1 else PATIENTS
    is_poisson = _is_poisson(providers, events, expected)
    if _is_one_row_each(providers) or (is_poisson and _is_even(providers)):
        return TOTALS
    if is_poisson and sizes.mean() <= _FEW_ALIKE:
        if np.nanmean(events) < _MANY_EVENTS:
            _ask("Each row is taken as a total of events, though it may be one measurement.")
        return TOTALS
    if sizes.mean() <= _FEW_ROWS:
        _ask("Each row is taken as one patient's measurement, though it may be a total of events.")
    return PATIENTS


def is_series_of_totals(providers: Integers, events: Floats, means: Floats) -> bool:
    """Whether each provider has a series of large Poisson counts, as by month."""
    fewest = _SEVERAL_EVENTS if _is_even(providers) else _MANY_EVENTS
    return bool(np.nan_to_num(events).mean() >= fewest and _is_poisson(providers, events, means))


def _is_even(providers: Integers) -> bool:
    """Providers differ in their numbers of patients, but a table gives each about the same rows."""
    sizes = np.bincount(providers)
    return bool(len(sizes) > 1 and sizes.max() <= _ABOUT_ONE * np.median(sizes))


def _ask(doubt: str) -> None:
    tell(
        f"{doubt} Say whether the rows are totals ({how_to_declare('rows', TOTALS, TOTALS)}) or "
        f"{PATIENTS!r}."
    )


def _is_one_row_each(providers: Integers) -> bool:
    return bool(len(providers) <= _ABOUT_ONE * (providers.max() + 1))


def _cell_sizes(providers: Integers, patterns: Integers) -> Integers:
    return np.bincount(pd.factorize(providers * (patterns.max() + 1) + patterns)[0])


def _is_regular(providers: Integers, patterns: Integers) -> bool:
    """Whether rows are spread over providers and patterns more evenly than patients would be."""
    if _has_few_pairs(providers, patterns):
        return True
    # A small table has too few rows for that test, but it fills most of the grid, and evenly.
    cells = _cell_sizes(providers, patterns)
    is_full = len(cells) > max((providers.max() + 1) / 2, _ABOUT_ONE) * (patterns.max() + 1)
    return bool(is_full and np.bincount(cells).max() >= _MOST_CELLS * len(cells))


def _has_few_pairs(providers: Integers, patterns: Integers) -> bool:
    """Count the pairs of rows that share both a provider and a pattern.

    Patients give at least as many as if the two were independent. A table gives clearly fewer: with
    C cells of m rows, by C m / 2, where chance would move the count by about m √(C / 2).
    """
    cells = _cell_sizes(providers, patterns)
    every_pair = _pairs(np.array([len(providers)]))
    by_chance = _pairs(np.bincount(providers)) * _pairs(np.bincount(patterns)) / every_pair
    return bool(stats.poisson.cdf(_pairs(cells), by_chance) < _P_VALUE)


def _pairs(counts: Integers) -> float:
    return float(counts.astype(float) @ (counts - 1) / 2)


def _is_poisson(providers: Integers, events: Floats, expected: Floats) -> bool:
    """Whether Pearson's statistic, about each provider's own ratio, is what counts would give."""
    expected = np.where(np.isnan(events), 0, expected)  # A blank count shows nothing.
    events = np.nan_to_num(events)
    ratios = np.bincount(providers, events) / (np.bincount(providers, expected) + TINY)
    means = expected * ratios[providers]
    used = means > 0
    statistic = np.sum((events - means)[used] ** 2 / means[used])
    freedom = used.sum() - np.count_nonzero(ratios)
    low, high = _POISSON_RANGE
    is_under = stats.chi2.cdf(statistic / low, freedom) < _P_VALUE
    is_over = stats.chi2.sf(statistic / high, freedom) < _P_VALUE
    return not (is_under or is_over)


def patterns_of(columns: pd.DataFrame) -> Integers:
    """Number the distinct combinations of values."""
    if not len(columns.columns):
        return np.zeros(len(columns), int)
    return np.asarray(pd.util.hash_pandas_object(columns, index=False).factorize()[0])


def warn_of_totals(
    data: pd.DataFrame, outcome: str, provider: str, covariates: Sequence[str], weights: Any
) -> None:
    """Warn if each row seems to stand for many patients, though nothing says how many."""
    named = [outcome, provider, *covariates, *([] if weights is None else [weights])]
    if weights is not None and _is_count(data[weights]):
        is_short = len(data) <= _FEW_WEIGHTED * data[provider].nunique()
        if is_short or _is_tabulated(data, provider, [*covariates, outcome]):
            warnings.warn(
                f"Weights {weights!r} are whole numbers on few rows. They are taken as survey "
                "weights, which add no patients. If a row stands for that many patients, use "
                f"frequency={weights!r} instead; for totals of events, use trials=.",
                stacklevel=5,
            )
    elif (_is_count(data[outcome]) or _is_proportion(data[outcome])) and (
        _is_tabulated(data, provider, covariates) or _has_denominator(data, outcome, named)
    ):
        warnings.warn(
            f"The rows look like totals, yet each is taken as one patient with {outcome!r} as "
            "a measurement. If they are totals, give the count of events as the outcome, and name "
            "the column of patients with trials= or of person-time with exposure=. If not, give "
            f"rows={PATIENTS!r}.",
            stacklevel=5,
        )


def _is_tabulated(data: pd.DataFrame, provider: str, columns: Sequence[str]) -> bool:
    providers = data[provider].factorize()[0]
    patterns = patterns_of(data[list(columns)])
    return is_table(providers, patterns, np.zeros(len(data)))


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


def _has_denominator(data: pd.DataFrame, outcome: str, named: Sequence[str]) -> bool:
    """Whether an unused column is named like a number of patients, and is never exceeded."""
    return any(
        _is_count(data[name]) and not (data[outcome] > data[name]).any()
        for name in data.columns.difference(list(named), sort=False)
        if _DENOMINATOR.fullmatch(str(name))
    )
