"""Which groups get models of their own. The rest are pooled, and share one set."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.inputs.columns import amounts
from standardization._profile.inputs.references import as_list
from standardization._types import Floats
from superlearn import read_column

# A group needs this many patients, and this many events and non-events, for models of its own. With
# five folds, each fold then holds a few events. The test keeps its level in groups just
# above these sizes.
FEWEST_PATIENTS = 200
FEWEST_EVENTS = 20
POOL = "pooled groups"

Sets = dict[Hashable, list[Hashable]]


def sets_of_groups(
    rows: pd.DataFrame, copies: Floats, outcome: str, provider: str, options: Mapping[str, Any]
) -> Sets:
    """Return each fit's label and its groups. Each of the `rows` stands for `copies` rows.

    If the small groups together are still too small, the smallest of the others join them. With a
    baseline it is the baseline's rows that count, since the models are learned from those.
    """
    codes, found = rows[options["separately"]].factorize(sort=True)
    labels = found.tolist()
    teaches = is_current = np.full(len(rows), True)
    if "baseline" in options:
        teaches = rows[options["period"]].isin(as_list(options["baseline"])).to_numpy()
        is_current = ~teaches
    amounts_by_row = _amounts(rows, outcome, options) * (copies * teaches)[:, None]
    totals = np.column_stack([np.bincount(codes, each) for each in amounts_by_row.T])
    providers = rows[provider].factorize()[0]
    # A baseline stands in for the second provider.
    pairs = pd.DataFrame({"group": codes, "provider": np.where(is_current, providers, -1)})
    pairs = pairs.drop_duplicates()

    def is_enough(members: list[int]) -> bool:
        patients, events, others = totals[members].sum(axis=0)
        levels = pairs["provider"][pairs["group"].isin(members)].nunique()
        return bool(
            patients >= FEWEST_PATIENTS and min(events, others) >= FEWEST_EVENTS and levels > 1
        )

    wanted = np.unique(codes[is_current]).tolist()
    alone = [code for code in wanted if is_enough([code])]
    pool = [code for code in wanted if code not in alone]
    for code in sorted(alone, key=lambda code: totals[code, 0]):
        if pool and not is_enough(pool):
            pool.append(code)
    if len(pool) == 1:  # It is the only group.
        return {labels[pool[0]]: [labels[pool[0]]]}
    sets: Sets = {labels[code]: [labels[code]] for code in alone if code not in pool}
    if pool and POOL in sets:
        raise ValueError(f"A group is called {POOL!r}, as the small groups' pool is. Rename it.")
    return sets | ({POOL: [labels[code] for code in sorted(pool)]} if pool else {})


def _amounts(rows: pd.DataFrame, outcome: str, options: Mapping[str, Any]) -> Floats:
    """Return each row's patients, events and non-events: rows × 3.

    For a measurement, every known value counts as both an event and a non-event.
    """
    patients: Floats = np.ones(len(rows))
    copies = amounts(rows, options["frequency"], "frequency") if "frequency" in options else 1.0
    column = rows[outcome] if outcome in rows else pd.Series(np.arange(len(rows)))
    is_known = column.notna().to_numpy()
    if (event := options.get("event", 1 if "time" in options else None)) is not None:
        events = 1.0 * column.isin(as_list(event)).to_numpy()
        others = is_known - events
    elif options.keys() & {"trials", "exposure"}:
        events = others = np.nan_to_num(read_column(column).numbers())
    elif outcome in rows and column.nunique() <= 2:
        events = 1.0 * (column.factorize()[0] == 0)  # Both values are needed, so either will do.
        others = is_known - events
    else:
        events = others = 1.0 * is_known
    if "trials" in options:
        patients = amounts(rows, options["trials"], "trials")
        others = patients - events
    elif "exposure" in options:  # A row of totals has at least as many patients as events.
        patients = np.maximum(patients, events)
        others = events
    return np.column_stack([patients * copies, events * copies, others * copies])
