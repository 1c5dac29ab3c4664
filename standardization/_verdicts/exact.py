"""Exact mid-p limits for a number of events, which need not be whole."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import betainc, gammainc

from standardization._types import Floats
from standardization._verdicts.patients import Patients


@dataclass(frozen=True)
class Events:
    """Whether each provider had an event and a survivor, and its effective size or exposure."""

    had_event: Any
    had_survivor: Any
    sizes: Floats
    is_rate: bool

    @classmethod
    def of(cls, patients: Patients, added: Floats | float = 0.0) -> "Events | None":
        """The size is 1 / Σ (share² / T), less what clusters and an `added` variance take away."""
        if patients.family == "continuous":
            return None
        shares, events = patients.shares, patients.outcomes * patients.exposures
        had_event, had_survivor = patients.any(events > 0.5), patients.any(events < 0.5)
        mean = patients.mean(patients.outcomes)
        unit_variance = np.maximum(mean if patients.is_rate else mean * (1 - mean), 1e-100)
        squares = patients.total(shares**2 * patients.per_exposure * patients.dispersions)
        inverse = squares * patients.inflation(shares) + added / unit_variance
        return cls(had_event, had_survivor, 1 / np.maximum(inverse, 1e-100), patients.is_rate)


def lowest_risk(risks: Floats, sizes: Floats, tail: float) -> Floats:
    """Return the p at which P(X > x) + P(X = x)/2 = `tail`, for x = risk × size events.

    The size is raised where need be, so that x is at least one event.
    """
    risks = np.clip(risks, 1e-12, 1)
    sizes = np.maximum(sizes, 1 / risks)
    events, others = risks * sizes, (1 - risks) * sizes

    def mid_p(p: Floats, events: Floats, others: Floats) -> Floats:
        return np.asarray((betainc(events, others + 1, p) + betainc(events + 1, others, p)) / 2)

    return _solve(mid_p, tail, risks, events, np.maximum(others, 1e-100))


def lowest_rate(rates: Floats, exposures: Floats, tail: float) -> Floats:
    """Return the same for a Poisson count of rate × exposure events."""
    rates = np.maximum(rates, 0)
    events = np.maximum(rates * exposures, 1)

    def mid_p(mean: Floats, events: Floats) -> Floats:
        return np.asarray((gammainc(events, mean) + gammainc(events + 1, mean)) / 2)

    return np.asarray(_solve(mid_p, tail, events, events) * rates / events)


def _solve(mid_p: Callable[..., Floats], tail: float, highest: Floats, *counts: Floats) -> Floats:
    bracket = np.zeros(len(highest)), highest
    found = find_root(lambda x, *counts: mid_p(x, *counts) - tail, bracket, args=counts)
    return np.asarray(np.where(found.success, found.x, highest))
