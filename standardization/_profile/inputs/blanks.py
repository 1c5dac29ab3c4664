"""A covariate that a few providers leave blank, so that a blank nearly identifies them.

Adjusting for such a blank would compare those providers with themselves, and hide any excess. So
their blanks are imputed from the other providers' patients, by predictive mean matching. As in any
proper imputation, the outcome is among the predictors. If a provider performs like the rest, its
completed rows then have the same distribution as theirs, and its test keeps its size.
"""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import tmle
from standardization._profile.inputs.keywords import UNKNOWN
from standardization._profile.inputs.kinds import Kind
from standardization._types import Floats, Integers
from superlearn import read_column

# A provider's blanks are a habit if they pass three tests. The values are judgements, set high so
# that ordinary missingness is left alone. First, at least this share of its rows is blank.
HABIT_SHARE = 0.5
# Second, its share is more than this multiple of the share at the providers below HABIT_SHARE.
HABIT_RATIO = 4
# Third, a binomial test against those providers' share gives a p-value below this.
HABIT_P_VALUE = 1e-6
# Blanks are imputed only if, for some provider with the habit, they would raise its weight in its
# own reference by more than this. Its ratio would be pulled toward 1 by about that fraction. The
# value is a judgement.
MOST_SELF_COMPARISON = 0.1
# If blanks predict the outcome within providers, they are imputed only at providers with at least
# this share blank, where too few values remain to show what a blank means. It is a judgement.
ALWAYS_BLANK_SHARE = 0.9
# Blanks are taken to predict the outcome if |z| exceeds this, which is about the usual 5% level.
INFORMATIVE_Z = 2
# At most this many rows serve as donors. More would take longer, and hardly improve the matches.
MOST_DONORS = 50_000


def impute_habitual_blanks(
    kind: Kind, provider: str, covariates: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the data, and the rows that were imputed in each covariate that has any."""
    data = kind.data
    named = (
        isinstance(name, Hashable) and name in data
        for name in [kind.outcome, provider, *covariates]
    )
    if not (all(named) and data.columns.is_unique and data[provider].notna().all()):
        # The engine raises the error for such data.
        return data, {}
    unknown = kind.options.get(UNKNOWN, {})
    gaps = {n: is_blank(data[n], unknown.get(n, [])) for n in sorted(covariates, key=str)}
    if not any(gap.any() for gap in gaps.values()):
        return data, {}
    providers = data[provider].factorize(sort=True)[0]
    outcomes = kind.as_numbers()
    outcome = outcomes.iloc[:, 0].to_numpy()
    found = {name: _habitual(gap, providers, outcome) for name, gap in gaps.items() if gap.any()}
    imputed = {
        name: rows
        for name, rows in found.items()
        if rows.any() and not _is_ticked_or_empty(data[name], gaps[name])
    }
    if not imputed:
        return data, {}

    # Rows are sorted by their content, so that their order does not affect the draws.
    hashes = pd.util.hash_pandas_object(data[list(gaps)], index=False)
    order = np.lexsort((providers, *outcomes.to_numpy().T, hashes))
    data = data.copy(deep=False)
    for done, (name, rows) in enumerate(imputed.items()):
        complete = [other for other in gaps if other not in list(imputed)[done:]]
        known = pd.concat(
            [data[complete].reset_index(drop=True), outcomes], axis=1, ignore_index=True
        )
        has_habit = np.isin(providers, providers[rows])
        donors = order[~has_habit[order]][:MOST_DONORS]
        takers = order[rows[order]]
        column = data[name].reset_index(drop=True).mask(gaps[name])
        sources = np.arange(len(data))
        sources[takers] = tmle.match_donors(column, known, outcome, donors=donors, takers=takers)
        data[name] = data[name].array.take(sources)
        warnings.warn(
            f"Covariate {name!r} is mostly blank or unknown at "
            f"{tmle.levels(data[provider][rows])[:5]}, and seldom elsewhere. Adjusting for "
            "that would compare them with themselves, so their blanks are imputed from similar "
            "patients elsewhere. If a blank means something there, give it a category of its own, "
            "or name its value in not_missing=.",
            stacklevel=5,
        )
    return data, imputed


def is_blank(column: pd.Series, unknown: Sequence[Any] = ()) -> Any:
    """Mark the missing values, the empty sets, and the values that stand for `unknown`."""
    reading = read_column(column)
    if reading.kind == "codes":
        return ~(reading.numbers() > 0)
    values = reading.values
    return (values.isna() | values.isin(unknown) if unknown else values.isna()).to_numpy()


def providers_with_habit(gaps: Any, providers: Integers) -> Any:
    """Mark the providers whose blanks are so many that they nearly identify them."""
    sizes = np.bincount(providers)
    blanks = np.bincount(providers, gaps)
    shares = blanks / sizes
    rest = shares < HABIT_SHARE
    usual = (blanks[rest].sum() + 1) / (sizes[rest].sum() + 1)
    is_habit = ~rest & (shares > HABIT_RATIO * usual)
    is_habit &= stats.binom.sf(blanks - 1, sizes, usual) < HABIT_P_VALUE
    own_shares = shares * (blanks / blanks.sum() - sizes / sizes.sum())
    return is_habit & np.any(own_shares[is_habit] > MOST_SELF_COMPARISON)


def _habitual(gaps: Any, providers: Integers, outcome: Floats) -> Any:
    """Mark the blanks that reflect the provider's recording, and not the patient's condition."""
    is_habit = providers_with_habit(gaps, providers)
    if is_habit.any() and _is_informative(gaps, providers, outcome):
        is_habit &= np.bincount(providers, gaps) / np.bincount(providers) >= ALWAYS_BLANK_SHARE
    return gaps & is_habit[providers]


def _is_ticked_or_empty(column: pd.Series, gaps: Any) -> bool:
    """Say whether a column has one value and blanks. If so, warn that they are not imputed."""
    if column[~gaps].nunique() > 1:
        return False
    warnings.warn(
        f"Covariate {column.name!r} has a single value, and is mostly blank at a few providers. "
        "A blank is taken as its other value, as in a box that was not ticked. If those providers "
        "just do not record it, leave it out.",
        stacklevel=6,
    )
    return True


def _is_informative(gaps: Any, providers: Integers, outcome: Floats) -> bool:
    """Say whether blanks predict the outcome within providers, by a Mantel–Haenszel test."""
    rows = pd.DataFrame({"blank": 1.0 * gaps, "outcome": outcome}).dropna()
    terms = (rows - rows.groupby(providers[rows.index]).transform("mean")).prod(axis=1)
    return bool(terms.sum() ** 2 > INFORMATIVE_Z**2 * (terms**2).sum())
