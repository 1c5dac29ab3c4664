"""How each provider performs after case-mix adjustment, with intervals that hold."""

from standardization._direct import DirectProfile, direct
from standardization._indirect import IndirectProfile, indirect
from standardization._simulate import simulate_providers

__all__ = ["DirectProfile", "IndirectProfile", "direct", "indirect", "simulate_providers"]
