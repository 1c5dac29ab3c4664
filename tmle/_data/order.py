"""A canonical order of the rows, based on their content, so that shuffling changes no result."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tmle._data.study import Study
from tmle._types import Integers


def canonical_order(study: Study, supplied: Sequence[Any]) -> Integers:
    """Return the rows' positions, sorted by content and then put through one fixed permutation.

    Rows are compared by covariates, then treatments, then the outcome, and only then by anything
    else, such as the vectors `supplied` as folds or predictions. Only ranks are compared, so a
    change of units or of storage type does not change the order. A category is ranked by the rows
    that have it and not by its name, so renaming it does not change the order either. Rows that are
    still tied at the end are interchangeable. Rows of weight zero play no part, and come last.
    """
    has_weight = study.sample.has_weight
    weighted = np.flatnonzero(has_weight)
    ranks: Integers = np.zeros(len(weighted), dtype=np.int64)
    for column, adjust in _keys(study, supplied):
        codes = _ranks(column if has_weight.all() else column.iloc[weighted])
        codes = codes if adjust is None else adjust(codes, ranks)
        ranks = _ranks(pd.Series(ranks * (codes.max() + 2) + codes + 1))
        if ranks.max() == len(ranks) - 1:
            break
    # Learners get the rows in this order, and some expect no pattern in it.
    order = np.argsort(ranks, kind="stable")[np.random.default_rng(0).permutation(len(ranks))]
    return np.append(weighted[order], np.flatnonzero(~has_weight))


def _keys(study: Study, supplied: Sequence[Any]) -> Iterator[tuple[pd.Series, Any]]:
    data = study.data
    sample = study.sample
    outcome = study.estimand.outcome
    readings = [study.covariates[name] for name in sorted(study.covariates, key=str)]
    labels = [reading.values for reading in readings if reading.kind == "category"]
    labels += [data[name] for name in dict.fromkeys(study.treatments)]
    yield from ((reading.values, None) for reading in readings if reading.kind != "category")
    # The categorical columns are used twice, since each can break ties among another's labels.
    yield from ((column, _ranked_by_their_rows) for column in labels * 2)
    yield data[outcome], _oriented
    yield from ((column, _ranked_by_their_rows) for column in labels)
    for vector in (
        *labels,
        sample.weights,
        *supplied,
        *([] if sample.strata is None else [sample.strata]),
    ):
        yield pd.Series(vector), None
    # An estimand's formulas may read any column, so all the others break ties too. The columns that
    # the estimand made or names come first, so that one which it never reads cannot matter.
    named = {str(value) for value in vars(study.estimand).values()} | {str(sample.cluster)}
    done = {*study.covariates, *study.treatments, outcome}
    rest = [(name, column) for name, column in data.items() if name not in done]
    rest.sort(key=lambda pair: (pair[0] in sample.data and str(pair[0]) not in named, str(pair[0])))
    for _, column in rest:
        yield column, None


def _ranks(column: pd.Series) -> Integers:
    """Return each value's place among the distinct values, and −1 where it is missing."""
    try:
        codes, distinct = column.factorize()
    except TypeError:  # cells such as lists
        codes, distinct = column.map(str).factorize()
    if isinstance(distinct, pd.CategoricalIndex):  # categories may run as they first appeared
        distinct = pd.Index(distinct.tolist(), tupleize_cols=False)
    is_sortable = distinct.dtype.kind in "biufmM"
    places = np.argsort(distinct if is_sortable else np.array([str(value) for value in distinct]))
    ranks = np.full(len(places) + 1, -1, dtype=np.int64)
    ranks[places] = np.arange(len(places))
    return np.asarray(ranks[codes])


def _ranked_by_their_rows(codes: Integers, ranks: Integers) -> Integers:
    """Rank labels by a checksum of their rows' ranks so far."""
    sums = np.bincount(codes + 1, pd.util.hash_array(ranks + 1) % 2**24)
    return np.asarray(np.unique(sums, return_inverse=True)[1][codes + 1])


def _oriented(codes: Integers, ranks: Integers) -> Integers:
    """Reverse the outcome's ranks or not, as the data decide, so that Y and 1 − Y sort alike."""
    present = codes >= 0
    centred = 2 * codes[present] - codes.max()
    is_reversed = centred @ np.sin(1.0 + ranks[present]) < 0
    return np.where(present & is_reversed, codes.max() - codes, codes)
