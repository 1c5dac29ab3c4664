"""How each provider performs after case-mix adjustment, with intervals that hold."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from standardization._app.report.letters import write_pages
    from standardization._app.report.page import write_report
    from standardization._app.report.plots import (
        plot_against_glm,
        plot_cusum,
        plot_funnel,
        plot_league,
        plot_overlap,
        plot_periods,
        plot_sensitivity,
    )
    from standardization._app.report.scorecard.plot import plot_scorecard
    from standardization._direct import direct
    from standardization._indirect import indirect
    from standardization._profile.checks import SuspectDataWarning
    from standardization._profile.holding.risk_model import RiskModel, load_model
    from standardization._profile.inputs.cases import kinds_of_case
    from standardization._profile.results.direct import DirectProfile
    from standardization._profile.results.indirect import IndirectProfile
    from standardization._profile.scorecard.card import Scorecard, scorecard
    from standardization._profile.separately.sources import Parts
    from standardization._profile.verdicts.statuses import Status
    from standardization._profile.verdicts.suppression import Suppression
    from standardization._simulate import simulate_providers

__version__ = "0.1.0"

__all__ = [
    "DirectProfile",
    "IndirectProfile",
    "Parts",
    "RiskModel",
    "Scorecard",
    "Status",
    "Suppression",
    "SuspectDataWarning",
    "direct",
    "indirect",
    "kinds_of_case",
    "load_model",
    "plot_against_glm",
    "plot_cusum",
    "plot_funnel",
    "plot_league",
    "plot_overlap",
    "plot_periods",
    "plot_scorecard",
    "plot_sensitivity",
    "scorecard",
    "simulate_providers",
    "write_pages",
    "write_report",
]

_MODULES = [
    "_simulate",
    "_profile.verdicts.suppression",
    "_profile.checks",
    "_profile.inputs.cases",
    "_profile.holding.risk_model",
    "_indirect",
    "_direct",
    "_profile.scorecard.card",
    "_app.report.plots",
    "_app.report.page",
    "_app.report.letters",
    "_app.report.scorecard.plot",
]

# The type checker must not see __getattr__, or it would accept a misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import a name when it is first used, so that the command's --help need not wait."""
        for module in _MODULES if name in __all__ else []:
            if name in (members := vars(import_module(f"{__name__}.{module}"))):
                return globals().setdefault(name, members[name])
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
