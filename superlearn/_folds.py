"""Folds that are stratified and grouped at once, and the checks on a user's own."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import check_cv

from superlearn._types import Integers

TrainTest = tuple[Integers, Integers]


def make_folds(
    rows: int,
    folds: Any = 5,
    *,
    strata: Any = None,
    groups: Any = None,
    random_state: int | None = None,
) -> Integers:
    """Divide rows into folds, none of which is empty.

    Parameters
    ----------
    rows : int
        The number of rows.
    folds : int or array
        The number of folds, or a fold label for each row. Labels are checked against `groups`.
    strata : array, optional
        A label for each row. Each stratum is spread over the folds.
    groups : array, optional
        A cluster label for each row. A cluster is never divided between folds.
    random_state : int, optional
        Seeds the draw.

    Returns
    -------
    ndarray
        Each row's fold, counted from 0.

    Examples
    --------
    >>> make_folds(4, 2, groups=["a", "a", "b", "b"], random_state=0).tolist()
    [0, 0, 1, 1]
    """
    units = np.arange(rows) if groups is None else label_codes(groups, rows, "groups")
    if not isinstance(folds, Integral):
        labels = label_codes(folds, rows, "folds", sort=True)
        if labels.max() > 0 and groups is not None:
            check_splits(splits_of(labels), rows, units)
        return labels
    count = int(units.max()) + 1
    if not 1 <= int(folds) <= count:
        unit = "rows" if groups is None else "groups"
        raise ValueError(f"Cannot make {folds} folds of {count} {unit}. Ask for 2 to {count}.")
    # Deal the groups out in turn, like cards, sorted by their rarest stratum and then by size.
    rarest = np.zeros(count, dtype=int)
    if strata is not None:
        codes = label_codes(strata, rows, "strata")
        rank = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
        np.maximum.at(rarest, units, rank[codes])
    shuffle = np.random.default_rng(random_state).permutation(count)
    sizes = np.bincount(units)
    piles = np.unique(rarest * (rows + 1) - sizes, return_inverse=True)[1]
    order = np.argsort(piles * count + shuffle)
    dealt = np.empty(count, dtype=int)
    dealt[order] = np.arange(count) % int(folds)
    return dealt[units]


def label_codes(labels: Any, rows: int, name: str, sort: bool = False) -> Integers:
    if np.ndim(labels) != 1 or len(labels) != rows:
        given = f"shape {np.shape(labels)}" if np.ndim(labels) else repr(labels)
        raise ValueError(f"`{name}` needs a label for each of {rows} rows, not {given}.")
    codes: Integers = pd.Series(labels).factorize(sort=sort)[0]
    if missing := int(np.sum(codes < 0)):
        raise ValueError(f"`{name}` has {missing} missing labels. Give every row one.")
    return codes


def splits_of(folds: Integers) -> list[TrainTest]:
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in np.unique(folds)]


def make_splits(
    cv: Any, table: Any, target: Any, strata: Integers | None, groups: Integers | None, seed: int
) -> list[TrainTest]:
    """Turn whatever scikit-learn's `cv` takes into checked (train, test) row numbers."""
    rows = len(target)
    cv = 5 if cv is None else cv
    if isinstance(cv, Integral):
        if int(cv) < 2:
            raise ValueError(f"Stacking needs held-out rows: cv={cv} must be at least 2.")
        return splits_of(make_folds(rows, cv, strata=strata, groups=groups, random_state=seed))
    try:
        pairs = check_cv(cv).split(table, target, groups)
        splits = [(_positions(train, rows), _positions(test, rows)) for train, test in pairs]
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"`cv` must be a count, a splitter, or (train, test) pairs of row numbers below {rows} "
            f"({error}). For a fold label for each row, use PredefinedSplit."
        ) from error
    check_splits(splits, rows, groups)
    return splits


def _positions(selection: Any, rows: int) -> Integers:
    return np.arange(rows)[np.asarray(selection)] if len(selection) else np.arange(0)


def check_splits(splits: list[TrainTest], rows: int, groups: Integers | None) -> None:
    if not splits:
        raise ValueError("`cv` gave no splits. A generator is used up by one fit: pass a list.")
    for number, (train, test) in enumerate(splits):
        if not len(train) or not len(test):
            raise ValueError(
                f"Split {number} has an empty side (no training rows or no held-out rows). "
                "Use fewer or other folds."
            )
        for unit, codes in [("rows", np.arange(rows)), ("groups (clusters)", groups)]:
            if codes is None:
                continue
            both = np.isin(codes[test], codes[train], kind="table")
            if shared := len(np.unique(codes[test][both])):
                raise ValueError(
                    f"Split {number} has {shared} {unit} on both sides, which makes the "
                    "cross-validated error too low. Keep each on one side, or give a number of "
                    "folds."
                )
