"""The small-cell rule: show no count from 1 to `suppress`, nor anything from which one follows."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.verdicts.statuses import Status

_ROOM = 5  # times `suppress`, in patients: with fewer, a verdict could all but fix the count


@dataclass(frozen=True)
class Suppression:
    """The small-cell rule for one profile, from its `suppression` method.

    It hides each count from 1 to the threshold, and enough other providers that none can be worked
    out from the totals.

    Examples
    --------
    >>> import standardization
    >>> data, _ = standardization.simulate_providers(providers=12, patients=600)
    >>> columns = {"outcome": "outcome", "provider": "provider", "covariates": ["age"]}
    >>> profile = standardization.indirect(data, **columns, learners="glm")
    >>> profile.suppression(5).withhold(profile.table()).equals(profile.table(suppress=5))
    True
    """

    _counts: pd.DataFrame
    _suppress: int | None
    _groups: Any

    def withhold(self, table: pd.DataFrame, *, keep_verdicts: bool = False) -> pd.DataFrame:
        """Empty the rows of the hidden providers.

        Parameters
        ----------
        table : DataFrame
            Indexed by provider.
        keep_verdicts : bool
            As for a profile's `table`.

        Returns
        -------
        DataFrame
            With a `status` that says which rows were emptied.
        """
        return withhold(table, self._counts, self._suppress, self._groups, keep_verdicts)

    def hides(self, details: pd.DataFrame) -> Any:
        """Say whose further counts must be hidden, if they are published beside the table.

        Parameters
        ----------
        details : DataFrame
            Counts, indexed by provider.

        Returns
        -------
        ndarray of bool
            One for each provider, in the table's order.
        """
        return hidden_in_detail(self._counts, details, self._suppress or 0, self._groups)

    def is_small(self, counts: Any) -> Any:
        """Mark the counts that may not be shown.

        Parameters
        ----------
        counts : int or array
            Of patients or events.

        Returns
        -------
        bool or array of bool
            True from 1 to the threshold.
        """
        return is_small(counts, self._suppress)

    @property
    def allows_totals(self) -> bool:
        """Whether the totals over all providers may be shown."""
        return not self._suppress or totals_are_safe(self._counts, self._suppress, self._groups)


def withhold(
    table: pd.DataFrame,
    counts: pd.DataFrame,
    suppress: int | None,
    groups: Any = None,
    keep_verdicts: bool = False,
) -> pd.DataFrame:
    """Empty the rows of the providers that `hidden` names. Each keeps its label and gets a status.

    The whole row goes, since a ratio times an expected total is the count.
    """
    if suppress is None:
        return table
    is_hidden = hidden(counts, suppress, groups)[counts.index.get_indexer(table.index)]
    shown = emptied(table, is_hidden)
    if "censored" in table:
        # These tell of no provider's results, so a small one is no reason to hide the row.
        followed = table["n"] - table["events"] - table["censored"]
        is_telling = is_small(table["censored"], suppress) | is_small(followed, suppress)
        shown["censored"] = shown["censored"].mask(is_telling)
    if "q_value" in table:  # a q-value may be another provider's p-value, rescaled
        shown["q_value"] = shown["q_value"].mask(table["q_value"].isin(table["q_value"][is_hidden]))
    if keep_verdicts:  # but none that would lose its caution
        fewest = counts.filter(["patients", "recorded", "clusters"]).min(axis=1)
        is_kept = is_hidden & (table["status"] == "ok") & (fewest >= _ROOM * suppress)
        shown["flag"] = shown["flag"].mask(is_kept, table["flag"])
        shown["size"] = table["n"].map(_band).where(is_kept & shown["flag"].notna())
    return shown


def emptied(table: pd.DataFrame, is_hidden: Any) -> pd.DataFrame:
    # Plain integers and truth values cannot be missing, and would turn into 25.0 or objects.
    nullable = {"i": "Int64", "b": "boolean"}
    types = {name: nullable.get(dtype.kind, dtype) for name, dtype in table.dtypes.items()}
    shown = table.astype(types).where(pd.Series(~is_hidden, table.index), axis=0)
    return shown.assign(status=np.where(is_hidden, Status.SUPPRESSED, table.get("status", "ok")))


def _band(size: int) -> str:
    edges = [step * 10**power for power in range(10) for step in (1, 2, 5)]
    place = int(np.searchsorted(edges, size, "right"))
    return f"{edges[place - 1]:,} to {edges[place] - 1:,}"


def hidden_in_detail(
    counts: pd.DataFrame, details: pd.DataFrame, suppress: int, groups: Any
) -> Any:
    """Return whose further counts are hidden: at least everyone's whose row in the table is."""
    cells = np.column_stack([counts, details.reindex(counts.index, fill_value=0)])
    return hidden(pd.DataFrame(cells), suppress, groups, hidden(counts, suppress, groups))


def hidden(counts: pd.DataFrame, suppress: int, groups: Any = None, already: Any = False) -> Any:
    """Return whether each provider is hidden.

    `counts` has a row for each provider. Its first column is the patients, and the others are
    whatever else must not be small, such as events and non-events. Totals less the rows that are
    shown give the hidden providers' pooled counts, and totals follow even from shares and expected
    values. So more providers are hidden until the pool passes, in each of the `groups` and overall.
    """
    check_suppress(suppress)
    cells = counts.to_numpy(dtype=float)
    is_hidden = is_small(cells, suppress).any(axis=1) | already
    for members in _totalled(len(cells), groups):
        while (lacking := _exposed(cells[members & is_hidden], suppress)).any():
            helpers = np.flatnonzero(members & ~is_hidden & (cells[:, lacking] > 0).any(axis=1))
            if not len(helpers):
                is_hidden |= members
                break
            smallest = helpers[cells[helpers, 0] == cells[helpers, 0].min()]
            # Of equals the first is taken, but at this extreme its place would show who is small.
            is_telling = cells[members & is_hidden, 0].mean() == suppress
            is_hidden[smallest if is_telling else smallest[0]] = True
    return is_hidden


def totals_are_safe(counts: pd.DataFrame, suppress: int, groups: Any = None) -> bool:
    """Say whether totals may be shown. They may not if a pool fails though it holds everyone."""
    cells = counts.to_numpy(dtype=float)
    is_hidden = hidden(counts, suppress, groups)
    pools = (cells[members & is_hidden] for members in _totalled(len(cells), groups))
    return not any(_exposed(pool, suppress).any() for pool in pools)


def _totalled(count: int, groups: Any) -> list[Any]:
    """Mark the members of each group, and then everyone."""
    codes = np.zeros(0) if groups is None else pd.Series(groups).factorize()[0]
    return [*(codes == code for code in np.unique(codes)), np.full(count, True)]


def _exposed(cells: Any, suppress: int) -> Any:
    """Return which counts the total of these hidden rows would give away.

    Besides a small total, two extremes fix every row: one patient each, and `suppress` each.
    """
    totals = cells.sum(axis=0)
    rows = len(cells)
    is_extreme = totals == rows * suppress
    is_extreme[0] |= totals[0] == rows
    return is_small(totals, suppress) | (is_extreme & (totals > 0))


def is_small(counts: Any, suppress: int | None) -> Any:
    return (counts > 0) & (counts <= (suppress or 0))


def check_suppress(suppress: Any) -> None:
    if isinstance(suppress, bool) or not isinstance(suppress, Integral) or suppress < 0:
        raise ValueError(
            f"suppress={suppress!r}: give the largest count to hide, such as 10, or leave it out."
        )
