"""Data that are too large for one process, and so are read a group at a time."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from standardization._profile.inputs.references import as_list

# Each of these needs rows from all the groups at once.
_NEEDS_ALL_ROWS = ("period", "within", "trials", "frequency", "sum_rows")


@dataclass(frozen=True)
class Parts:
    """Data for `indirect(..., separately=...)` that each worker reads for itself.

    No process holds more than one group's rows, and only sums come back. So the profile has no
    `patients`, `predictions` or `monitor`, and its `data` is the tally.

    Parameters
    ----------
    tally : Series
        The number of rows with each combination of group, provider and outcome, in an index that is
        named for their columns. Leave the outcome out if it is a measurement.
    read : callable
        Given a list of groups, it returns a table of their rows. It is called on a worker.
    write : callable, optional
        It is called on the same worker, with that list and the rows' `patients()`.

    Examples
    --------
    >>> import standardization
    >>> data, _ = standardization.simulate_providers(providers=4, patients=3000)
    >>> tally = data.groupby(["emergency", "provider", "outcome"]).size()
    >>> parts = Parts(tally, lambda groups: data[data["emergency"].isin(groups)])
    >>> columns = {"outcome": "outcome", "provider": "provider", "covariates": ["age"]}
    >>> profile = standardization.indirect(parts, **columns, separately="emergency", learners="glm")
    >>> int(profile.table()["n"].sum())
    3000
    """

    tally: pd.Series
    read: Callable[[list[Hashable]], Any]
    write: Callable[[list[Hashable], pd.DataFrame], object] | None = None


def tallied(parts: Parts, outcome: str, provider: str, options: dict[str, Any]) -> pd.DataFrame:
    """Return the tally's combinations as rows, once it is known that it suits these options."""
    if "separately" not in options:
        raise ValueError("Parts are read a group at a time, so name that column with separately=.")
    if refused := [name for name in _NEEDS_ALL_ROWS if name in options]:
        raise ValueError(f"{refused[0]}= needs all the rows at once. Give a table, and not Parts.")
    needed = [options["separately"], provider]
    if options.keys() & {"event", "time", "exposure"}:
        needed.append(outcome)
    names = as_list(getattr(getattr(parts.tally, "index", None), "names", []))
    if not isinstance(parts.tally, pd.Series) or not all(name in names for name in needed):
        raise ValueError(
            f"The tally must be a Series of counts whose index has the levels {needed}, such as "
            f"data.groupby({needed}).size()."
        )
    return parts.tally.index.to_frame(index=False)
