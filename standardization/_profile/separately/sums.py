"""All that a table needs from a profile, by provider."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.inputs.kinds import OutcomeKind
from standardization._profile.results.indirect import IndirectProfile
from standardization._profile.review.recording import Recorded
from standardization._profile.review.screen.anomalies import Screened
from standardization._profile.separately.measures import SummedMeasures, WaldVariances
from standardization._types import Floats


@dataclass(frozen=True)
class Sums:
    """A profile without its rows. Each array and table has an entry for each provider.

    Attributes
    ----------
    counts, columns
        The raw counts, and the totals that this kind of outcome adds to a table.
    figures
        `n`; the total `weight`; the sum of the rows' `squares` of their shares in that weight; the
        rough `error` of the mean outcome; the room `below` and `above` it; the `bias_scale`; and
        the `group` that `within=` names.
    moments
        The number of known outcomes, their sum, and the sum of their squares.
    """

    outcome: OutcomeKind
    has_interval: bool
    counts: pd.DataFrame
    columns: pd.DataFrame
    figures: pd.DataFrame
    moments: Floats
    measures: SummedMeasures
    screened: Screened
    recorded: Recorded
    baseline_levels: int = 0  # Only `measures.tests` has these, after the providers.


def sums_of(profile: IndirectProfile) -> Sums:
    """Reduce a profile to its sums. The levels that stand for a baseline are left out."""
    listed = profile._listed
    index = profile.counts.index
    peers = profile._peers
    outcomes = profile._screening.outcomes
    anomalies, checked = profile._screened
    weights = peers.total(profile._given_weights)
    figures = {
        "n": profile._sizes.to_numpy(),
        "weight": weights,
        "squares": peers.total(profile._given_weights**2) / weights**2,
        "error": outcomes.errors,
        "below": outcomes.room[0],
        "above": outcomes.room[1],
        "bias_scale": profile._bias_scales if profile.fit.has_interval else np.nan * weights,
    }
    return Sums(
        profile.outcome,
        profile.fit.has_interval,
        profile.counts,
        pd.DataFrame(profile._follow_up_columns, profile._sizes.index)[listed].set_axis(index),
        pd.DataFrame(figures)[listed].set_axis(index).assign(group=profile._groups),
        profile._measures.moments,
        _measures_of(profile),
        Screened(anomalies[anomalies["provider"] < len(index)], checked[listed]),
        Recorded(*(table[listed].set_axis(index) for table in profile._recorded)),
        len(profile._sizes) - len(index),
    )


def _measures_of(profile: IndirectProfile) -> SummedMeasures:
    measures = profile._measures

    def listed(values: dict[str, Any]) -> dict[str, Any]:
        return {name: np.asarray(each)[profile._listed] for name, each in values.items()}

    return SummedMeasures(
        measures.level_sums,
        listed(measures.means),
        WaldVariances(**listed(measures.wald_variances())),
        measures.own_shares[profile._listed],
        listed(measures.lacks_ratio),
        listed(profile._statuses | measures.statuses),
    )
