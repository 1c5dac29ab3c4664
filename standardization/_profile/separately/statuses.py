"""A provider's status over all the groups, from its status in each.

What matters is how much of the provider's result rests on the groups in which it has a status. The
cut-offs are those by which one fit judges a share of a provider's patients.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from standardization._profile.guards import ROUNDING
from standardization._profile.verdicts.peers import ALONE, MOST_OWN
from standardization._profile.verdicts.statuses import Status, Statuses
from standardization._types import Floats, Integers

# These speak of all a provider's patients. If they hold for only a part, they become cautions.
_IN_PART = {
    Status.NO_PEERS: Status.FEW_PEERS,
    Status.ALONE_IN_GROUP: Status.FEW_PEERS,
    Status.NO_BASELINE: Status.UNLIKE_BASELINE,
    Status.NO_OUTCOMES: Status.LOST_OUTCOMES,
    Status.NOT_FOLLOWED: Status.LOST_OUTCOMES,
}


def over_groups(
    parts: Sequence[Statuses], places: Sequence[Integers], shares: Sequence[Floats], count: int
) -> Statuses:
    """`places` has each group's providers' positions, and `shares` the group's part in each."""
    by_reason: dict[str, dict[str, Floats]] = defaultdict(dict)
    for statuses, own_places, own_shares in zip(parts, places, shares, strict=True):
        for status, marked in statuses.items():
            causes = by_reason[Status.reason_of(status)]
            causes.setdefault(status, np.zeros(count))[own_places] += own_shares * marked

    found: Statuses = {}
    for reason, causes in by_reason.items():
        by_cause = np.array(list(causes.values()))
        share = by_cause.sum(axis=0)
        nearly_all = ALONE if _IN_PART.get(reason) == Status.FEW_PEERS else 1 - ROUNDING
        for k, status in enumerate(causes):
            leads = by_cause.argmax(axis=0) == k
            milder = _IN_PART.get(reason, reason) + status.removeprefix(reason)
            for name, least in [(status, nearly_all), (milder, MOST_OWN)]:
                found[name] = found.get(name, False) | (leads & (share > least))
    return {status: marked for status, marked in found.items() if marked.any()}
