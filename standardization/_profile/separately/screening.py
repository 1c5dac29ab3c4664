"""The screen over all the groups. Each check is made within each group, where its rows are."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from standardization._profile.review.screen import signals
from standardization._profile.review.screen.anomalies import Screened, joined, of_volume
from standardization._profile.review.screen.panel import Panel
from standardization._profile.review.screen.reading import sizes_by_label
from standardization._profile.review.screen.values import MATERIAL
from standardization._profile.review.screen.volume import Volumes
from standardization._profile.verdicts.peers import MOST_OWN
from standardization._types import Floats

_SAME = ["provider", "check", "cause", "covariate", "topic", "scale"]


def with_volumes(
    screened: Screened, volumes: Volumes | None, groups: pd.Series, room: tuple[Floats, Floats]
) -> Screened:
    """Add the check of each provider's whole size. `groups` says whom it is compared with."""
    if volumes is None:
        return screened
    panel = Panel(np.arange(len(groups)), np.ones(len(groups)), None, groups.factorize()[0])
    now, before = (sizes_by_label(each, groups.index) for each in volumes)
    anomalies, is_checked = of_volume((now, before), panel, room)
    checked = screened.checked.assign(**{signals.VOLUME: is_checked})
    return Screened(joined([screened.anomalies, anomalies]), checked)


def over_groups(
    parts: Sequence[Screened],
    places: Sequence[np.ndarray],
    shares: Sequence[Floats],
    errors: Floats,
) -> Screened:
    """Add up each anomaly's effects, by the share of the provider's patients in each group.

    `here` and `usual` are averaged over the groups in which the provider stands out. `errors` are
    the rough standard errors of the providers' means.
    """
    checked = np.zeros((len(errors), len(signals.CHECKS)))
    pieces = []
    for part, own_places, own_shares in zip(parts, places, shares, strict=True):
        checked[own_places] += own_shares[:, None] * part.checked[list(signals.CHECKS)].to_numpy()
        rows = part.anomalies["provider"].to_numpy()
        pieces.append(part.anomalies.assign(provider=own_places[rows], share=own_shares[rows]))
    # A check counts as made unless it missed more than a small part of the provider's patients.
    made = pd.DataFrame(checked >= 1 - MOST_OWN, columns=list(signals.CHECKS))
    if (found := joined(pieces)).empty:
        return Screened(found, made)

    amounts = ["here", "usual", "lowers", "raises", "is_grave", "is_alone"]
    found[amounts] = found[amounts].mul(found["share"], axis=0).astype(float)
    rules = dict.fromkeys([*amounts, "share"], "sum")
    rules |= {"p_value": "min", "preference": "max", "is_together": "any"}
    found = found.groupby(_SAME, dropna=False, sort=False).agg(rules).reset_index()
    share = found.pop("share")
    found = found.assign(
        here=found["here"] / share,
        usual=found["usual"] / share,
        p_value=np.minimum(found["p_value"] * len(parts), 1),  # by Bonferroni's inequality
        is_grave=found["is_grave"] > MOST_OWN,
        is_alone=found["is_alone"] > share / 2,
    )
    # As within a group, an unusual value is reported only if it could move the estimate.
    effects = np.maximum(found["lowers"], found["raises"])
    is_slight = (found["check"] == signals.VALUES) & (
        effects < MATERIAL * errors[found["provider"]]
    )
    return Screened(joined([found[~is_slight]]), made)
