"""The public plots. Each is drawn from the profile's table, and returns matplotlib axes."""

from typing import TYPE_CHECKING, Any

from standardization._report.findings import AnyProfile, Comparison, Findings
from standardization._report.plots.canvas import HEIGHT, new_axes, rows_height
from standardization._report.plots.comparisons import draw_against_glm, draw_league, draw_overlap
from standardization._report.plots.funnel import draw_funnel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_funnel(
    profile: AnyProfile,
    measure: Comparison | None = None,
    *,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Plot each provider against its precision, with 95, 99 and 99.9% limits and outliers named.

    A point is outside a limit exactly when the table at that level flags it. `options` are those
    of the profile's `table`. An indirect profile shows the ratio, or the difference if ratios have
    no meaning, unless `measure` says which. Providers with no verdict are listed under the plot.
    """
    return draw_funnel(Findings(profile, measure, options), ax or new_axes(HEIGHT))


def plot_league(profile: AnyProfile, *, ax: "Axes | None" = None, **options: Any) -> "Axes":
    """Plot directly standardized rates in order, with intervals. `options` are the table's."""
    findings = Findings(profile, None, options)
    if not findings.is_direct:
        raise ValueError(
            "Indirect results cannot be ranked: each provider is judged on its own patients. "
            "Use plot_funnel, or standardization.direct for a league table."
        )
    return draw_league(findings, ax or new_axes(rows_height(len(findings.judged))))


def plot_against_glm(
    profile: AnyProfile,
    measure: Comparison | None = None,
    *,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Plot each estimate against that of a main-terms regression, which is fitted here.

    Far from the diagonal, the choice of model matters. Arguments are those of `plot_funnel`.
    """
    return draw_against_glm(Findings(profile, measure, options), ax or new_axes(HEIGHT))


def plot_overlap(profile: AnyProfile, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the range of each provider's propensities, as multiples of its share of patients.

    A range that reaches far to the left means that the provider hardly sees some kinds of patient.
    """
    findings = Findings(profile, None, {})
    return draw_overlap(findings, ax or new_axes(rows_height(len(findings.table))))
