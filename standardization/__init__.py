"""How each provider performs after case-mix adjustment, with intervals that hold."""

from standardization._direct import DirectProfile, direct
from standardization._indirect import IndirectProfile, indirect
from standardization._report.page import write_report
from standardization._report.plots import plot_against_glm, plot_funnel, plot_league, plot_overlap
from standardization._simulate import simulate_providers

__all__ = [
    "DirectProfile",
    "IndirectProfile",
    "direct",
    "indirect",
    "plot_against_glm",
    "plot_funnel",
    "plot_league",
    "plot_overlap",
    "simulate_providers",
    "write_report",
]
