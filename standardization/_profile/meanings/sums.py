"""Rows of totals that only add up other rows, such as a whole state beside its hospitals.

They are known by their sums, whatever they are called. If they stayed, their patients would be
counted twice, and a state would be profiled as a hospital.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.meanings.declarations import as_text, how_to_declare, listed, tell
from standardization._profile.meanings.rows import patterns_of
from standardization._profile.meanings.tallies import Tallies
from standardization._types import Integers

# A provider that is the sum of fewer others than this, in all, may be so by chance.
_FEWEST_PARTS = 3
# A column that is not analysed is searched if it has at most this many values. It is a judgement.
_MOST_LABELS = 200
# A provider that is at least as large as all the others together, and at most this multiple, may be
# a total that includes providers whose rows were withheld. The value is a judgement.
_MOST_WITH_WITHHELD = 1.25
# That is asked only if it is also this many times the size of the next largest.
_DWARFS = 3


def declared_sums(data: pd.DataFrame, declared: dict[Hashable, list[Any]]) -> tuple[Any, list[str]]:
    """Mark the rows that the user declared to be sums, and return a sentence for each column."""
    is_sum = np.zeros(len(data), bool)
    sentences = []
    for name, values in declared.items():
        labels = {as_text(label).casefold(): label for label in data[name].dropna().unique()}
        texts = [as_text(value).casefold() for value in values]
        if absent := [
            value for value, text in zip(values, texts, strict=True) if text not in labels
        ]:
            tell(
                f"{name!r} is never {listed(absent)}, which is declared a sum. Check the spelling."
            )
        if found := [labels[text] for text in texts if text in labels]:
            is_sum |= data[name].isin(found).to_numpy()
            sentences.append(
                f"The rows where {name!r} is {listed(found)} are left out, as declared."
            )
    return is_sum, sentences


def inferred_sums(
    data: pd.DataFrame, rows: Tallies, places: Sequence[Hashable], covariates: Sequence[Hashable]
) -> tuple[Any, list[str]]:
    """Mark the rows that are sums of others, and return a sentence for each column that shows it.

    `places` names the provider's column, and then any period's. Every column of `data` is searched,
    since the one that says "All" may not be among the covariates.
    """
    provider = places[0]
    others = [name for name in data if name in covariates or _could_hold_labels(data[name])]
    others = [name for name in others if name not in places]
    is_sum = np.zeros(len(data), bool)
    sentences = []
    for name in [*places, *others]:
        left = np.flatnonzero(~is_sum)
        labels, distinct = data[name].iloc[left].factorize(use_na_sentinel=False)
        groups = patterns_of(data[[each for each in places if each != name]].iloc[left])
        found = _summing_labels(
            labels, groups, rows[left], _FEWEST_PARTS if name == provider else 0
        )
        if name == provider:
            rest = ~np.isin(labels, found)
            found += _summing_providers(labels[rest], groups[rest], rows[rest], data[others][rest])
            if not found:
                _ask_of_providers(name, distinct, rows.summed(labels))
        if found:
            is_sum[left] = np.isin(labels, found)
            sentences.append(
                f"The rows where {name!r} is {listed(distinct[sorted(set(found))])} are left out, "
                "as they are sums of other rows."
            )
    for sentence in sentences:
        tell(f"{sentence} If that is wrong, say so ({how_to_declare('sum_rows', {}, 'none')}).")
    return is_sum, sentences


def _could_hold_labels(column: pd.Series) -> bool:
    try:
        return 1 < column.nunique(dropna=False) <= _MOST_LABELS
    except TypeError:  # lists
        return False


def _halves(labels: Integers, groups: Integers, rows: Tallies) -> pd.DataFrame:
    """Return a row for each label in each group that has events and two or more other labels.

    `parts` counts those other labels if the label is their sum, and is otherwise 0.
    """
    cells, pairs = pd.factorize(groups * (labels.max() + 1) + labels)
    groups, labels = np.divmod(pairs, labels.max() + 1)
    own = rows.summed(cells)
    whole = own.summed(groups)[groups]
    others = np.bincount(groups)[groups] - 1
    is_half = own.agrees_with(whole - own) & (own.events > 0)
    table = pd.DataFrame({"label": labels, "group": groups, "parts": others * is_half})
    return table[(others > 1) & (whole.events > 0)]


def _is_the_rule(parts: pd.Series, fewest: int) -> bool:
    """Whether a sum was found at most of the chances, and among enough rows."""
    return bool((parts > 0).mean() > 0.5 and parts.sum() >= fewest)


def _summing_labels(labels: Integers, groups: Integers, rows: Tallies, fewest: int) -> list[Any]:
    """Return the labels whose rows add up the other labels' rows, in most of the `groups`."""
    halves = _halves(labels, groups, rows)
    candidates = halves[halves["label"].isin(halves["label"][halves["parts"] > 0])]
    return [
        label for label, own in candidates.groupby("label") if _is_the_rule(own["parts"], fewest)
    ]


def _summing_providers(
    providers: Integers, periods: Integers, rows: Tallies, columns: pd.DataFrame
) -> list[Any]:
    """Return the subtotals among the providers, by a column of regions or by their places."""
    found: list[Any] = []
    for _, column in columns.items():
        regions = column.factorize(use_na_sentinel=False)[0]
        if pd.Series(regions).groupby(providers).nunique().max() == 1:
            halves = _halves(providers, periods * (regions.max() + 1) + regions, rows)
            by_region = halves.groupby("group")["parts"].max()
            if len(by_region) > 1 and _is_the_rule(by_region, _FEWEST_PARTS):
                found += halves["label"][halves["parts"] > 0].tolist()
    for period in np.unique(periods):
        places, labels = pd.factorize(providers[periods == period])
        found += labels[next(_nested_sums(rows[periods == period].summed(places)), [])].tolist()
    return found


def _nested_sums(totals: Tallies) -> Iterator[list[int]]:
    """Yield the places of subtotals, with any grand totals, that account for every other row."""
    places = np.arange(len(totals.events))
    largest = totals[[totals.sizes.argmax()]]
    grand = places[totals.agrees_with(largest)]
    rest = np.setdiff1d(places, grand)
    if not len(rest) or not largest.events.any():
        return
    if len(rest) >= _FEWEST_PARTS and totals[rest].total().agrees_with(largest).all():
        yield grand.tolist()  # one total, under several names
    for direction in 1, -1:
        subtotals = _subtotals(totals, rest[::direction])
        if subtotals and totals[subtotals].total().agrees_with(largest).all():
            yield [*subtotals, *grand]
        if subtotals := _subtotals(totals, places[::direction]):
            yield subtotals


def _subtotals(totals: Tallies, places: Integers) -> list[int]:
    """Return the rows that each add up the run of rows before them, if no row is left over."""
    totals = totals[places]
    found_by = {0: list[int]()}  # the subtotals before each place at which a run could start
    for start in range(len(places) - 1):
        if start in found_by:
            runs = totals[start:-1].accumulated()
            for end in start + 1 + np.flatnonzero(totals[start + 1 :].agrees_with(runs)):
                found_by.setdefault(int(end) + 1, [*found_by[start], int(places[end])])
    found = found_by.get(len(places), [])
    # If every run is of one row, these are only pairs of equal providers.
    return found if 1 < len(found) < len(places) / 2 else []


def _ask_of_providers(name: Hashable, labels: Any, totals: Tallies) -> None:
    """Ask about providers that may be totals, though their sums do not prove it."""
    if len(labels) < _FEWEST_PARTS or not len(suspects := _suspects(totals)):
        return
    found = labels[suspects].tolist()
    declaration = how_to_declare("sum_rows", {name: found[:1]}, f"'{name}={found[0]}'")
    tell(
        f"The totals of {listed(found)} are about those of all the other providers together, yet "
        f"are profiled as a provider's. Name any rows that are sums ({declaration}), or say that "
        f"none are ({how_to_declare('sum_rows', {}, 'none')})."
    )


def _suspects(totals: Tallies) -> Integers:
    places = np.arange(len(totals.events))
    whole = totals.total()
    second, first = np.argsort(totals.sizes)[-2:]
    own = totals[[first]]
    others = whole - own
    pairs = (own.events, others.events), (own.sizes, others.sizes)
    is_near = all(rest <= mine <= _MOST_WITH_WITHHELD * rest for mine, rest in pairs)
    dwarfs = own.sizes >= _DWARFS * totals.sizes[second]
    # With subtotals in the table too, the others add up to twice the total.
    has_subtotals = own.agrees_with(others - own) & (own.sizes > totals.sizes[second])
    if own.events.any() and (own.agrees_with(others) | has_subtotals | (is_near & dwarfs)).all():
        return places[[first]]

    # A few subtotals may stand together, at the top or the foot.
    for ordered in places, places[::-1]:
        blocks = totals[ordered[: len(places) // _FEWEST_PARTS]].accumulated()
        if len(ends := np.flatnonzero(blocks.agrees_with(whole - blocks) & (blocks.events > 0))):
            return ordered[: ends[0] + 1]
    return places[:0]
