"""Which risks a profile's patients are monitored against, and each provider's chart and limit."""

from collections.abc import Hashable, Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.guards import ROUNDING
from standardization._profile.periods.cusum import Cusum

# The simulation draws plain events, and pseudo-outcomes vary more than those. So no limit is
# simulated if more than this share of patients are censored or enter late. It is a judgement.
MOST_CENSORED = 0.1
# The simulation draws Poisson counts, so no limit is simulated if the counts' variance is clearly
# more than this multiple of their mean. It is a judgement.
MOST_DISPERSION = 1.25
# "Clearly" means by this many standard errors, which is the usual convention.
DISPERSION_ERRORS = 2
# A baseline with no events, or with nothing else, is taken to have half of one, as is usual.
_HALF = 0.5
# The odds are rescaled this many times. Each round leaves under half of the gap, unless most risks
# are near 0 or 1.
_ROUNDS = 12


def matched_to_baselines(rows: pd.DataFrame, is_count: bool) -> pd.DataFrame:
    """Shift each group's log odds, or log rate, so that it expects its own baseline's events.

    The learners shrink the groups toward each other. A CUSUM would take what they leave out of a
    group's level for a change.
    """
    is_reference = rows["is_baseline"] & rows["is_recorded"]
    groups = rows["group"].factorize()[0]

    def total(values: Any) -> Any:
        """Give each row the sum over its group's baseline, or NaN if the group has none."""
        return values.where(is_reference).groupby(groups).transform("sum", min_count=1)

    risks = rows["risk"].clip(ROUNDING, None if is_count else 1 - ROUNDING)
    events = total(rows["outcome"]).clip(lower=_HALF)
    if is_count:
        return rows.assign(risk=risks * events / total(risks))
    patients = total(1.0 * is_reference)
    events = events.clip(upper=patients - _HALF)
    for _ in range(_ROUNDS):
        expected = total(risks)
        odds_ratios = (events / (patients - events)) / (expected / (patients - expected))
        risks = odds_ratios * risks / (1 - risks + odds_ratios * risks)
    return rows.assign(risk=risks)


def monitored(
    rows: pd.DataFrame, kind: str, settings: dict[str, Any], odds_ratio: float
) -> tuple[pd.DataFrame, Cusum]:
    """Return the rows to monitor, without a baseline or missing outcomes, and their CUSUM.

    The rows gain the size of their group's baseline. It is infinite if there is no `baseline=`.
    """
    if kind == "continuous" or settings.get("weights") is not None:
        raise ValueError(
            "A CUSUM counts each event once, so it takes neither measurements nor weights. Make "
            "the outcome an event, such as a stay of over ten days, and leave out weights=."
        )
    if not (isinstance(odds_ratio, Real) and 0 < odds_ratio < np.inf and odds_ratio != 1):
        raise ValueError(
            f"odds_ratio={odds_ratio!r}: give 2 to catch worsening, or 0.5 to catch improvement."
        )
    is_count = kind == "rate"
    rows = rows[rows["is_recorded"]]
    baseline = rows[rows["is_baseline"]]
    rows = rows[~rows["is_baseline"]]
    cusum = Cusum(odds_ratio, is_count)
    if "baseline" not in settings:
        return rows.assign(baseline_events=np.inf, baseline_non_events=np.inf), cusum
    # A group with no baseline has no risks of its own, and its providers have no verdict either.
    rows = rows.join(_baseline_sizes(baseline, is_count), on="group")
    rows = rows[rows["baseline_events"].notna()]
    if rows.empty:
        raise ValueError(
            "No patient with a known outcome has a baseline in their group, so nobody can be "
            "monitored. Add periods to the baseline, or merge groups."
        )
    return rows, cusum


def _baseline_sizes(baseline: pd.DataFrame, is_count: bool) -> pd.DataFrame:
    """Return the effective numbers of events and of non-events in each group's baseline.

    For the risks q, the log odds has the variance 1 / Σ q (1 − q). That is the variance from m
    patients who all have the mean risk p, if m p (1 − p) = Σ q (1 − q). They would have m p events
    and m (1 − p) non-events. For counts, the log rate has the variance 1 / Σ q.
    """
    if not baseline["outcome"].any():
        raise ValueError(
            "The baseline has no events, so it gives no risks to monitor against. Add periods to "
            "it, or give published risks as expected=."
        )
    groups = baseline["group"]
    risks = baseline["risk"].clip(ROUNDING, None if is_count else 1 - ROUNDING)
    if is_count:
        events = risks.groupby(groups).sum()
        return pd.DataFrame({"baseline_events": events, "baseline_non_events": np.inf})
    p = risks.groupby(groups).mean()
    m = (risks * (1 - risks)).groupby(groups).sum() / (p * (1 - p))
    return pd.DataFrame({"baseline_events": m * p, "baseline_non_events": m * (1 - p)})


def signals(
    rows: pd.DataFrame,
    cusum: Cusum,
    limit: float | None,
    patients: int | None,
    settings: dict[str, Any],
) -> Iterator[tuple[Hashable, dict[str, Any]]]:
    if limit is None:
        _require_independent_events(rows, cusum, settings)
    elif not limit > 0:
        raise ValueError(f"limit={limit!r}: give a positive limit such as 4.5, or leave it out.")
    if patients is not None and not (isinstance(patients, Integral) and patients > 0):
        raise ValueError(
            f"patients={patients!r}: give the number that the limit is for, such as 500."
        )
    for provider, own in rows.groupby("provider", sort=False):
        chart = cusum.chart(own)
        h = limit or cusum.limit(own, patients)
        beyond = chart["patient"][chart["cusum"] > h]
        signal = beyond.iloc[0] if len(beyond) else None
        yield (
            provider,
            {"n": len(own), "maximum": chart["cusum"].max(), "limit": h, "signal": signal},
        )


def _require_independent_events(rows: pd.DataFrame, cusum: Cusum, settings: dict[str, Any]) -> None:
    faults = {
        "rows are clustered": settings.get("cluster") is not None,
        "many patients are censored, or enter late": rows["is_censored"].mean() > MOST_CENSORED,
        "events recur in the same patients": cusum.is_count and _dispersion(rows) > MOST_DISPERSION,
    }
    if found := [fault for fault, holds in faults.items() if holds]:
        raise ValueError(
            f"A simulated limit would signal too often, as {found[0]}. Give limit= yourself, or "
            "monitor one event for each patient, by a horizon that nearly all reach."
        )


def _dispersion(rows: pd.DataFrame) -> float:
    """Return a lower confidence limit for the counts' ratio of variance to mean.

    Each provider's means are scaled to its observed total, so that differences between providers do
    not count as overdispersion.
    """
    sums = rows.groupby("provider")[["outcome", "risk"]].transform("sum")
    means = rows["risk"] * sums["outcome"] / sums["risk"]
    excess = ((rows["outcome"] - means) ** 2 - rows["outcome"]).fillna(0)
    margin = DISPERSION_ERRORS * np.linalg.norm(excess)
    return float(1 + (excess.sum() - margin) / max(rows["outcome"].sum(), 1))
