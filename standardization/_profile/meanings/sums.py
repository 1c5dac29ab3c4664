"""Rows of totals that only add up other rows, such as a whole state beside its hospitals.

They are known by their sums, whatever they are called. If they stayed, their patients would be
counted twice, and a state would be profiled as a hospital.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.meanings.declarations import among, how_to_declare, listed, tell
from standardization._profile.meanings.rows import patterns_of
from standardization._types import Floats, Integers

# Person-time and expected counts are published rounded, so their sums need agree only to this
# fraction. Counts of events must agree exactly.
_ROUNDED = 0.005
# A single row that equals the sum of fewer rows than this may do so by chance.
_FEWEST_PARTS = 3
# A provider that is at least as large as all the others together, and at most this multiple, may be
# a total that includes providers whose rows were withheld. The value is a judgement.
_MOST_WITH_WITHHELD = 1.25
# That is asked only if it is also this many times the size of the next largest.
_DWARFS = 3


def summing_rows(
    data: pd.DataFrame,
    amounts: Floats,
    places: Sequence[Hashable],
    covariates: Sequence[Hashable],
    declared: dict[Hashable, list[Any]] | None,
) -> tuple[Any, list[str]]:
    """Mark the rows that are sums of others, and return a sentence for each kind.

    `amounts` has each row's events and size. `places` names the provider's column, and then any
    period's.
    """
    is_sum = np.zeros(len(data), bool)
    sentences = []
    if declared is not None:
        for name, values in declared.items():
            if found := among(data[name].dropna().unique().tolist(), values):
                is_sum |= data[name].isin(found).to_numpy()
                sentences.append(
                    f"The rows where {name!r} is {listed(found)} are left out as sums, as declared."
                )
        return is_sum, sentences

    for name in dict.fromkeys([*places, *covariates]):
        rest = data[~is_sum]
        groups = patterns_of(rest[[each for each in places if each != name]])
        labels, distinct = rest[name].factorize(use_na_sentinel=False)
        found = _summing_labels(labels, groups, amounts[~is_sum], name == places[0])
        if found:
            is_sum[~is_sum] = np.isin(labels, found)
            sentences.append(
                f"The rows where {name!r} is {listed(distinct[found])} are left out, as they are "
                "sums of other rows."
            )
        elif name == places[0]:
            _ask_of_largest(name, distinct, _totals(labels, amounts[~is_sum]))

    # The column that says "all" may not be among those that are analysed.
    groups = patterns_of(data.loc[~is_sum, list(dict.fromkeys([*places, *covariates]))])
    is_half = _is_half(amounts[~is_sum], groups)
    if groups.max() + 1 >= _FEWEST_PARTS and _is_in_every_group(is_half, groups, amounts[~is_sum]):
        firsts = pd.Series(np.where(is_half, groups, -1))
        is_sum[~is_sum] = is_half & ~firsts.duplicated().to_numpy()
        sentences.append("One row in each set is left out, as it is the sum of the rest.")
    for sentence in sentences:
        tell(f"{sentence} If that is wrong, say so ({how_to_declare('sum_rows', {}, 'none')}).")
    return is_sum, sentences


def _totals(codes: Integers, amounts: Floats) -> Floats:
    return np.column_stack([np.bincount(codes, column) for column in amounts.T])


def _agree(one: Floats, other: Floats) -> Any:
    """Say whether two (events, size) are equal. Sizes that are not whole may have been rounded."""
    sizes = one[..., 1], other[..., 1]
    is_whole = (sizes[0] % 1 == 0) & (sizes[1] % 1 == 0)
    slack = np.where(is_whole, 0, _ROUNDED * sizes[0])
    return (one[..., 0] == other[..., 0]) & (np.abs(sizes[0] - sizes[1]) <= slack)


def _is_half(amounts: Floats, groups: Integers) -> Any:
    """Mark each row that equals the sum of two or more others, which are all of its group."""
    others = _totals(groups, amounts)[groups] - amounts
    return _agree(amounts, others) & (np.bincount(groups)[groups] > 2) & (amounts[:, 1] > 0)


def _is_in_every_group(is_half: Any, groups: Integers, amounts: Floats) -> bool:
    return bool(np.all(np.bincount(groups, is_half) > 0) and amounts[:, 0].any())


def _summing_labels(
    labels: Integers, groups: Integers, amounts: Floats, is_provider: bool
) -> list[int]:
    """Return the labels whose rows add up the other labels' rows, within each of the `groups`."""
    cells, pairs = pd.factorize(groups * (labels.max() + 1) + labels)
    groups, labels = np.divmod(pairs, labels.max() + 1)
    totals = _totals(cells, amounts)
    is_half = _is_half(totals, groups) & (totals[:, 0] > 0)
    matches = np.bincount(labels, is_half)
    chances = np.bincount(labels, (np.bincount(groups)[groups] > 2) & (totals[:, 0] > 0))
    parts = np.bincount(labels, is_half * (np.bincount(groups)[groups] - 1))
    found = np.flatnonzero((matches > chances / 2) & (parts >= _FEWEST_PARTS)).tolist()
    if found or not is_provider:
        return list(found)
    for group in np.unique(groups):
        own = groups == group
        found += labels[own][next(_nested_sums(totals[own]), [])].tolist()
    return sorted(set(found))


def _nested_sums(totals: Floats) -> Iterator[list[int]]:
    """Yield the places of subtotals, with any grand totals, that account for every other row."""
    places = np.arange(len(totals))
    largest = totals[totals[:, 1].argmax()]
    grand = places[_agree(totals, largest[None])]
    rest = np.setdiff1d(places, grand)
    if len(rest) >= _FEWEST_PARTS and largest[0] > 0 and _agree(totals[rest].sum(axis=0), largest):
        yield grand.tolist()  # one total, under several names
    for direction in 1, -1:
        if subtotals := _subtotals(totals, places[::direction]):
            yield subtotals
        subtotals = _subtotals(totals, rest[::direction])
        if subtotals and _agree(totals[subtotals].sum(axis=0), largest):
            yield [*subtotals, *grand]


def _subtotals(totals: Floats, places: Integers) -> list[int]:
    """Return the rows that each add up the run of rows before them, if no row is left over."""
    found = []
    longest = 0
    run: list[int] = []
    for place in places:
        if run and _agree(totals[place], totals[run].sum(axis=0)):
            found.append(int(place))
            longest = max(longest, len(run))
            run = []
        else:
            run.append(place)
    return found if not run and len(found) > 1 and longest > 1 else []


def _ask_of_largest(name: Hashable, labels: Any, totals: Floats) -> None:
    """Ask about a provider that may be a total, though its sums do not prove it."""
    if len(totals) < _FEWEST_PARTS:
        return
    second, first = np.argsort(totals[:, 1])[-2:]
    own = totals[first]
    others = totals.sum(axis=0) - own
    is_near = np.all((1 - _ROUNDED) * others <= own) and np.all(own <= _MOST_WITH_WITHHELD * others)
    dwarfs = own[1] >= _DWARFS * totals[second, 1]
    # With subtotals in the table too, the others add up to twice the total.
    is_sum = _agree(own, others) or (_agree(2 * own, others) and own[1] > totals[second, 1])
    if own[0] > 0 and (is_sum or (is_near and dwarfs)):
        label = labels[first : first + 1].tolist()
        declaration = how_to_declare("sum_rows", {name: label}, f"'{name}={label[0]}'")
        tell(
            f"{listed(label)} is profiled as a provider, but its totals are about those of all the "
            f"others together. Name any rows that are sums ({declaration}), or say that none are "
            f"({how_to_declare('sum_rows', {}, 'none')})."
        )
