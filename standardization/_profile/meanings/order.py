"""The order of periods in time."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from standardization._profile.inputs.references import as_list
from standardization._profile.meanings.declarations import as_text, how_to_declare, listed, tell
from standardization._profile.meanings.timelines import timelines
from superlearn import read_column


def in_order(column: pd.Series, declared: Any) -> tuple[pd.Series, list[str]]:
    """Return the periods in a form that shows their order, and a sentence that gives it.

    Numbers and times that run in their own order stay as they are. Anything else becomes a
    Categorical, which is ordered only if the order is known.
    """
    labels: list[Hashable] = column.factorize(sort=True)[1].tolist()
    if len(labels) < 2:
        return column, []
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    order = inferred_order(labels) if declared is None else _as_declared(labels, declared)
    if is_ordered and declared is None:
        if order not in (None, labels):
            tell(
                f"The periods of {column.name!r} are taken in the order of their categories, "
                f"{listed(labels)}, though their labels suggest another. If that is wrong, "
                f"list them from first to last ({_how(order or labels)})."
            )
        order = labels
    if order is None:
        return _categorical(column, labels, ordered=False), [
            f"The periods of {column.name!r} have no known order."
        ]
    sentence = f"The periods of {column.name!r} run from {_ends(order)}."
    if order == labels and read_column(column).kind != "category" and column.dtype.kind != "O":
        return column, [sentence]
    return _categorical(column, order, ordered=True), [sentence]


def inferred_order(labels: Sequence[Hashable]) -> list[Hashable] | None:
    """Return the labels from first to last, or None if they could run in more than one order.

    Among the ways to read them, one with years in full beats one without. Then one in which the
    periods follow each other beats one that leaves gaps.
    """
    values = read_column(pd.Series(labels, dtype=object))
    if values.kind == "time" and not any(isinstance(label, str) for label in labels):
        return [labels[place] for place in values.numbers().argsort()]
    texts = list(map(as_text, labels))
    if any(isinstance(label, float) and not label.is_integer() for label in labels):
        texts = list(map(str, labels))
    found = timelines(texts)
    found = [each for each in found if each.has_full_years] or found
    found = [each for each in found if each.is_unbroken] or found
    orders = {each.order for each in found if not each.needs_a_repair}
    rivals = {each.order for each in found}
    # A repair matters only if no reading of the labels as they stand is unbroken.
    if len(orders) != 1 or (rivals != orders and not found[0].is_unbroken):
        return None
    return [labels[place] for place in orders.pop()]


def _as_declared(labels: list[Hashable], declared: Any) -> list[Hashable]:
    """Sort the labels as declared. A declared period that has no rows yet is passed over."""
    texts = list(map(as_text, as_list(declared)))
    if len(set(texts)) < len(texts):
        raise ValueError("period_order= lists a period twice. List each once, from first to last.")
    if absent := [label for label in labels if as_text(label) not in texts]:
        raise ValueError(
            f"period_order= lacks {listed(absent)}. List every period, from first to last."
        )
    return sorted(labels, key=lambda label: texts.index(as_text(label)))


def _categorical(column: pd.Series, labels: list[Hashable], *, ordered: bool) -> pd.Series:
    codes, found = column.factorize()
    categories = pd.Index(labels, dtype=object, tupleize_cols=False)
    places = categories.get_indexer(pd.Index(found.tolist(), dtype=object, tupleize_cols=False))
    values = pd.Categorical.from_codes(places[codes], categories, ordered=ordered)
    return pd.Series(values, column.index, name=column.name)


def _ends(order: list[Hashable]) -> str:
    between = f", by way of {listed(order[1:-1])}," if len(order) > 2 else ""
    return f"{listed(order[:1])}{between} to {listed(order[-1:])}"


def _how(order: list[Hashable]) -> str:
    return how_to_declare("period_order", [*order[:2]], " ".join(map(as_text, order[:2])) + " ...")
