"""Calling a user's treatment rule."""

from typing import Any

import pandas as pd


def apply_rule(rule: Any, history: pd.DataFrame) -> Any:
    """Return a fixed level as it is, or what a function chooses, in the order of the rows."""
    try:
        chosen = rule(history) if callable(rule) else rule
    except KeyError as error:
        raise ValueError(
            f"A rule asked for {error}, but sees only {list(history)}. Add it to the covariates."
        ) from error
    return _in_order(chosen, history.index)


def _in_order(chosen: Any, rows: pd.Index) -> Any:
    if isinstance(chosen, dict):
        return {level: _in_order(probabilities, rows) for level, probabilities in chosen.items()}
    if not isinstance(chosen, pd.Series | pd.DataFrame) or chosen.index.equals(rows):
        return chosen
    has_the_rows = chosen.index.is_unique and rows.isin(chosen.index).all()
    # A result built from an array has the default index. One that was sorted has the same numbers,
    # but as labels.
    is_labelled = has_the_rows and not isinstance(chosen.index, pd.RangeIndex)
    if chosen.index.equals(pd.RangeIndex(len(rows))) and not is_labelled:
        return chosen
    if not has_the_rows:
        raise ValueError("A rule's result does not match the rows' index. Return an array.")
    return chosen.loc[rows]
