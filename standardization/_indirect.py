"""Indirect standardization: each provider against what its own patients could expect."""

from collections.abc import Sequence
from typing import Any, Literal

from standardization._inputs.keywords import given
from standardization._inputs.references import check_comparison, label_levels
from standardization._profiles.indirect import IndirectProfile
from standardization._profiles.periods import PeriodsProfile
from superlearn import as_frame


def indirect(
    data: Any,
    *,
    outcome: str,
    provider: str,
    covariates: Sequence[str] | None = None,
    missing: Literal["refuse", "model"] = "refuse",
    within: str | None = None,
    period: str | None = None,
    baseline: Any = None,
    expected: str | None = None,
    time: str | None = None,
    horizon: float | None = None,
    censored: Any = 0,
    entry: str | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    frequency: str | None = None,
    **options: Any,
) -> IndirectProfile:
    """Compare each provider's outcomes with what its patients could expect from providers at large.

    `options` are those of `tmle.estimate`. The nuisances are "outcome" and "provider", and
    "observed" if missing outcomes are modelled. The results must not be used to rank providers.

    Parameters
    ----------
    within
        Compare each provider with its own group, which this column names.
    period, baseline
        Profile each value of the column `period` by itself, against that period's care or else
        against the care in the periods that `baseline` lists.
    expected
        Compare with a published model: the column of each row's risk, or of its expected count.
        Nothing is learned, and no covariates are needed.
    time, horizon, censored
        Compare risks by the `horizon`. The outcome is the status at `time`: `censored`, the
        `event`, or any other value for a competing event.
    exposure
        Compare rates. The outcome counts the events in this column's person-time.
    trials
        The outcome counts the events among this column's number of patients.
    frequency
        The row stands for this column's number of patients, all alike.

    Examples
    --------
    >>> from standardization import simulate_providers
    >>> data, truth = simulate_providers(providers=4, patients=600)
    >>> profile = indirect(
    ...     data, outcome="outcome", provider="provider", covariates=["age"], learners="glm"
    ... )
    >>> profile.table("ratio").index.tolist()
    ['P1', 'P2', 'P3', 'P4']
    """
    options |= given(time=time, horizon=horizon, censored=censored, entry=entry)
    options |= given(exposure=exposure, trials=trials, frequency=frequency)
    options |= given(within=within, period=period, baseline=baseline, expected=expected)
    check_comparison(options, covariates)
    data = data if within is None else label_levels(as_frame(data), provider, within)
    kind = IndirectProfile if period is None else PeriodsProfile
    return kind(data, outcome, provider, [] if covariates is None else covariates, missing, options)
