"""Start–stop rows, in which one person's follow-up is cut into several spells.

With `entry`, each row is taken for a person. The hazards are right either way, but the risk is
averaged over the rows' covariates. Those who live longest have the most spells, so with a row for
each spell the risk is that of a healthier population.
"""

import warnings

import numpy as np
import pandas as pd

from tmle._types import Booleans, Floats, Integers

# Fewer pairs of successive rows than this are never refused, since chance could explain them. The
# value is a judgement.
_FEWEST_PAIRS = 20
# Rows look like spells if at least this share of the late entries continue another row. Within a
# cluster, that means entering just as the row before ends. Otherwise it means entering at a time
# when exactly as many rows are censored as enter. Chance gives that a share of about 1 / e at most.
_LEAST_SHARE_CONTINUED = 0.7
_REMEDY = (
    "Each row is taken for a person, so those who live longest would count several times. Give one "
    "row for each person, with the first entry, the last time and status, and the covariates at "
    "entry. For a treatment that changes over time, use tmle.Regimes."
)


def check_one_row_each(
    starts: Floats, ends: Floats, goes_on: Booleans, clusters: Integers | None
) -> None:
    """Refuse or warn of start–stop rows. `goes_on` marks the rows that may have a later spell."""
    gaps = np.empty(0) if clusters is None else _gaps_within_clusters(starts, ends, clusters)
    are_joined = len(gaps) > 0 and np.mean(gaps == 0) >= _LEAST_SHARE_CONTINUED
    never_overlap = len(gaps) >= _FEWEST_PAIRS and gaps.min() >= 0
    if are_joined and never_overlap:
        raise ValueError(
            "In each cluster, one row begins as another ends, so they are one person's start–stop "
            f"rows. {_REMEDY}"
        )
    are_continued = _entries_continue_censorings(starts[starts > 0], ends[goes_on])
    if are_joined or never_overlap or are_continued:
        warnings.warn(
            f"The rows follow one another in time, as one person's start–stop rows do. {_REMEDY}",
            stacklevel=3,
        )


def _gaps_within_clusters(starts: Floats, ends: Floats, clusters: Integers) -> Floats:
    """Return the time from each row's end to the next entry in its cluster. Overlap is negative."""
    order = np.lexsort([starts, clusters])
    earlier = order[:-1]
    later = order[1:]
    return np.asarray((starts[later] - ends[earlier])[clusters[later] == clusters[earlier]])


def _entries_continue_censorings(entries: Floats, censorings: Floats) -> bool:
    if len(entries) < _FEWEST_PAIRS:
        return False
    entering = pd.Series(entries).value_counts()
    leaving = pd.Series(censorings).value_counts().reindex(entering.index)
    return bool(entering[entering == leaving].sum() >= _LEAST_SHARE_CONTINUED * len(entries))
