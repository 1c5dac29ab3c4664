"""The public plots. Each is drawn from the profile's table, and returns matplotlib axes."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

from standardization._report.findings import AnyProfile, Comparison, Findings
from standardization._report.fragility import Fragility
from standardization._report.over_time import Monitoring, OverTime
from standardization._report.plots.panels import (
    AGAINST_GLM,
    FUNNEL,
    LEAGUE,
    OVERLAP,
    cusum_plot,
    periods_plot,
    sensitivity_plot,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_funnel(
    profile: AnyProfile,
    measure: Comparison | None = None,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
    group: Hashable = None,
    **options: Any,
) -> "Axes":
    """Plot each provider against its precision, with 95, 99 and 99.9% limits and outliers named.

    A point is outside a limit exactly when the table at that level flags it. An indirect profile
    shows the ratio, or the difference if ratios have no meaning, unless `measure` says which.
    Providers with no verdict, and very small ones that lie off the scale, are listed underneath.

    `options` are those of the profile's `table`, and `highlight` and the names of `write_report`.
    A profile with groups gets a panel for each and the first is returned, unless `group` picks one.
    One with periods shows the last, unless `period` picks another.
    """
    return FUNNEL.show(Findings(profile, measure, options).by_group(group), ax, title)


def plot_league(
    profile: AnyProfile,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
    group: Hashable = None,
    **options: Any,
) -> "Axes":
    """Plot directly standardized rates in order, with intervals. See `plot_funnel` for options."""
    findings = Findings(profile, None, options)
    if not findings.is_direct:
        raise ValueError(
            "Indirect results cannot be ranked: each provider is judged on its own patients. "
            "Use plot_funnel, or standardization.direct for a league table."
        )
    return LEAGUE.show(findings.by_group(group), ax, title)


def plot_against_glm(
    profile: AnyProfile,
    measure: Comparison | None = None,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
    **options: Any,
) -> "Axes":
    """Plot each estimate against that of a main-terms regression, which is fitted here.

    Far from the diagonal, the choice of model matters. See `plot_funnel` for options.
    """
    return AGAINST_GLM.show([Findings(profile, measure, options)], ax, title)


def plot_overlap(
    profile: AnyProfile, *, ax: "Axes | None" = None, title: str | None = None, **options: Any
) -> "Axes":
    """Plot how far providers see the same kinds of patient. See `plot_funnel` for options.

    A direct profile shows `share_unreached`, with the limit at which positivity fails. An indirect
    one shows the range of each provider's propensities, as multiples of its share of patients.
    """
    return OVERLAP.show([Findings(profile, None, options)], ax, title)


def plot_sensitivity(
    profile: AnyProfile,
    measure: Comparison | None = None,
    *,
    benchmarks: Sequence[str] = (),
    ax: "Axes | None" = None,
    title: str | None = None,
    **options: Any,
) -> "Axes":
    """Plot, for each flagged provider, the strength of a hidden confounder that removes the flag.

    That is `robustness_value_ci`. Each covariate in `benchmarks` costs a refit, and the strongest
    of them at each provider is marked for comparison. See `plot_funnel` for options.
    """
    findings = Findings(profile, measure, options)
    return sensitivity_plot(Fragility(findings, benchmarks)).show([findings], ax, title)


def plot_periods(
    profile: AnyProfile,
    measure: Comparison | None = None,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
    **options: Any,
) -> "Axes":
    """Plot each provider over the periods, with those that `changes` flags in colour.

    See `plot_funnel` for options.
    """
    findings = Findings(profile, measure, options)
    return periods_plot(OverTime(findings)).show([findings], ax, title)


def plot_cusum(
    profile: AnyProfile,
    order: str,
    *,
    odds_ratio: float = 2,
    limit: float | None = None,
    patients: int | None = None,
    ax: "Axes | None" = None,
    title: str | None = None,
    **options: Any,
) -> "Axes":
    """Plot each provider's CUSUM as a share of its limit. The arguments are those of `monitor`.

    See `plot_funnel` for options.
    """
    findings = Findings(profile, None, options)
    monitoring = Monitoring(findings, order, odds_ratio=odds_ratio, limit=limit, patients=patients)
    return cusum_plot(monitoring).show([findings], ax, title)
