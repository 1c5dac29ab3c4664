"""Indirect standardization: each provider against what its own patients could expect."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

from standardization._profile.holding.risk_model import RiskModel
from standardization._profile.holding.scoring import require_same_outcome, scored
from standardization._profile.inputs.keywords import as_columns, given
from standardization._profile.inputs.references import check_comparison, label_levels
from standardization._profile.meanings.interpretation import interpret
from standardization._profile.results.indirect import IndirectProfile
from standardization._profile.results.periods import PeriodsProfile
from standardization._profile.results.pickling import unread_columns
from standardization._profile.results.revising import PUBLISHED, for_revision, spellings_known_to
from standardization._profile.review.screen.reading import Background
from standardization._profile.separately.fitting import Fitter
from standardization._profile.separately.profile import SeparateProfile, SeparateRowsProfile
from standardization._profile.separately.sources import Parts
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
    expected: str | RiskModel | None = None,
    time: str | None = None,
    horizon: float | None = None,
    censored: Any = 0,
    entry: str | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    frequency: str | None = None,
    record: str | None = None,
    rows: Literal["patients", "totals"] | None = None,
    sum_rows: Any = None,
    na_values: Any = None,
    not_missing: Any = None,
    same_codes: Mapping[Any, Any] | None = None,
    expected_unit: str | None = None,
    period_order: Sequence[Any] | None = None,
    separately: str | None = None,
    **options: Any,
) -> IndirectProfile:
    """Compare each provider's outcomes with what its patients could expect from providers at large.

    The results must not be used to rank providers.

    Parameters
    ----------
    data : DataFrame or Parts
        A pandas, polars or pyarrow table. Each row is a patient, or holds totals for several. With
        `separately`, `Parts` lets each worker read its own groups.
    outcome : str
        The outcome's column.
    provider : str
        The column that names each row's provider.
    covariates : list of str
        What was known of patients before care began. A column of lists is a set of codes.
    missing : {"refuse", "model"}
        Refuse missing outcomes, or model them as missing at random.
    within : str, optional
        Compare each provider with its own group, which this column names.
    period : str, optional
        Profile each period in this column separately, against the care given in that period.
    baseline : list, optional
        The periods whose care is the reference for all later periods.
    expected : str or RiskModel, optional
        Compare with a published model: a `RiskModel`, or the column of each row's risk or expected
        count. Nothing is learned, and no covariates are needed.
    time : str, optional
        The column of follow-up times, to compare the probabilities of the event by the `horizon`.
        The outcome is then each patient's status at the end of follow-up.
    horizon : float or Timedelta, optional
        The time by which the risk is wanted, in the unit of `time`.
    censored : object
        The status that means censored, or a list of them. Any status that is neither censored nor
        the `event` is a competing event.
    entry : str, optional
        The column of times from which patients were followed, if some enter late.
    exposure : str, optional
        The column of person-time, to compare rates. The outcome is then a count of events.
    trials : str, optional
        The column with each row's number of patients. The outcome counts the events among them.
    frequency : str, optional
        The column with the number of identical patients that each row stands for.
    record : str, optional
        The column that identifies each row, which `revise` needs. No value may occur twice.
    rows : {"patients", "totals"}, optional
        What each row stands for. This and the next six are inferred if they are not given, and the
        profile's `readings` say how.
    sum_rows : dict or list, optional
        By column, the labels of rows that only add up others, and are to be left out. A list names
        providers, and an empty one says that there are none.
    na_values, not_missing : dict or list, optional
        By column, the values that mean missing, and those that are real though they look missing.
        A list applies to every covariate, and with `na_values` to the outcome too.
    same_codes : dict, optional
        Each other spelling of a code, with the usual one. An empty dict keeps every spelling apart.
    expected_unit : str, optional
        "count" if `expected` holds each row's risk or expected count. Otherwise it holds a "rate"
        for one patient or unit of time, a "percent", or a rate such as "per 1000".
    period_order : list, optional
        The periods, from first to last.
    separately : str, optional
        The column of groups of patients, such as diagnosis groups, that each get models of their
        own. Each provider still has one row and one test. `breakdown` by this column gives each
        group's results. Groups that are too small are pooled, with a warning.
    **options : dict
        Any option of `tmle.estimate` except `by`, such as `learners`, `event`, `cluster`, `n_jobs`
        and `textbook`. With `textbook=True` a profile gives the published estimator and Wald's
        limits. The nuisances are "outcome" and "provider", and "observed" if missing outcomes are
        modelled.

    Returns
    -------
    IndirectProfile
        Its `table()` has the verdicts. With `period` it is of the subclass `PeriodsProfile`,
        whose tables are indexed by (provider, period).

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
    options |= given(exposure=exposure, trials=trials, frequency=frequency, record=record)
    options |= given(within=within, period=period, baseline=baseline, expected=expected)
    options |= given(rows=rows, sum_rows=sum_rows, same_codes=same_codes)
    options |= given(na_values=na_values, not_missing=not_missing)
    options |= given(expected_unit=expected_unit, period_order=period_order, separately=separately)
    check_comparison(options, covariates)
    columns = as_columns([] if covariates is None else covariates)
    roles = {"outcome": outcome, "provider": provider, "missing": missing}
    if isinstance(data, Parts):
        return SeparateProfile(data, Fitter(_of_part, outcome, provider, missing), columns, options)
    data = as_frame(data)
    arguments = for_revision(
        data, roles | {"covariates": None if covariates is None else columns} | options
    )
    known = spellings_known_to(options.get(PUBLISHED))
    if isinstance(expected, RiskModel):
        known = expected._regression.labels
    unread = unread_columns(data, arguments)
    meant = interpret(data, outcome, provider, columns, options, known)
    data = meant.data
    options = meant.options
    # Corrected rows stand for what the published ones did.
    arguments["rows"] = options.get("rows")
    remake = partial(indirect, **arguments)
    if isinstance(expected, RiskModel):
        data, options = scored(data, expected, options)
        if covariates is None and (missing == "model" or time is not None):
            # Covariates are still needed, to model missing or censored outcomes.
            columns = list(map(str, expected.covariates))
    data = data if within is None else label_levels(data, provider, within)
    kind: Any = IndirectProfile if separately is None else SeparateRowsProfile
    kind = kind if period is None else partial(PeriodsProfile, kind=kind)
    background = Background(model_covariates=list(getattr(expected, "covariates", [])))
    profile: IndirectProfile = kind(data, outcome, provider, columns, missing, options, background)
    for part in (profile, *profile.periods.values()):
        part.readings = (*meant.readings, *part.readings)
    if isinstance(expected, RiskModel):
        require_same_outcome(expected, outcome, profile.outcome)
    profile._keep_for_revision(data, remake)
    profile._leave_out_of_pickles(unread)
    return profile


def _of_part(
    rows: Any, outcome: str, provider: str, covariates: Any, missing: Any, options: dict[str, Any]
) -> IndirectProfile:
    """No process sees all the rows of `Parts`, so each part's meanings are settled by itself."""
    roles = {"outcome": outcome, "provider": provider, "covariates": covariates, "missing": missing}
    return indirect(rows, **roles, **options)
