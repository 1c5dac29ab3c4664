"""Checks on an estimand's definition, with messages for the person who wrote it."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from tmle._interface.estimand import Estimand
from tmle._interface.nuisances import AnyNuisance, DensityRatio, Derived, Hazard, Regression


def checked_nuisances(estimand: Estimand) -> dict[str, AnyNuisance]:
    label = type(estimand).__name__
    nuisances = estimand.nuisances()
    if not (isinstance(nuisances, Mapping) and all(isinstance(name, str) for name in nuisances)):
        raise TypeError(f"{label}.nuisances must return a dict of nuisances, by names in text.")
    checked: dict[str, AnyNuisance] = {}
    for name, nuisance in nuisances.items():
        if not isinstance(nuisance, AnyNuisance):
            raise TypeError(f"Nuisance {name!r} must be a Regression, Propensity or the like.")
        _check_settings(name, nuisance)
        if isinstance(nuisance, Regression):
            _check_target(name, nuisance, checked)
        checked[name] = nuisance
    return checked


def check_prepared(estimand: Estimand, prepared: Any, rows: int) -> None:
    if not (isinstance(prepared, pd.DataFrame) and len(prepared) == rows):
        raise ValueError(
            f"{type(estimand).__name__}.prepare must return the DataFrame, with all its rows in "
            "their order. To learn from some rows only, mark them in a column for where=."
        )


def substitutes(nuisance: AnyNuisance) -> list[Mapping[str, str]]:
    """Return every {column: substitute} of a nuisance."""
    change = [nuisance.change] if isinstance(nuisance, DensityRatio) else []
    return [nuisance.at, *nuisance.views.values(), *change]


def _check_settings(name: str, nuisance: AnyNuisance) -> None:
    if isinstance(nuisance.on, str) or any(isinstance(c, list) for c in nuisance.on):
        raise ValueError(f"Nuisance {name!r}: on={nuisance.on!r} must be a flat list of columns.")
    if not all(isinstance(setting, Mapping) for setting in substitutes(nuisance)):
        raise ValueError(
            f"Nuisance {name!r}: write at={{column: substitute}}, and "
            "views={view: {column: substitute}}."
        )
    if nuisance.varying is not None and nuisance.varying not in nuisance.on:
        raise ValueError(f"Nuisance {name!r} varies {nuisance.varying!r}, so add that to `on`.")
    if nuisance.varying is not None and (nuisance.at or nuisance.views):
        raise ValueError(f"Nuisance {name!r} has `varying`, so it takes no `at` or `views`.")
    if nuisance.targeted and isinstance(nuisance, DensityRatio):
        raise ValueError(
            f"{name!r} is a DensityRatio, which has no residual to target. "
            "Target a Propensity, and take the ratio from that."
        )
    is_empirical = isinstance(nuisance, Hazard) and nuisance.empirical
    if is_empirical and (len(nuisance.on) != 1 or nuisance.at or nuisance.views):
        raise ValueError(f"The empirical hazard {name!r} takes one column, and no `at` or `views`.")
    if nuisance.targeted and isinstance(nuisance, Hazard) and nuisance.varying is not None:
        raise ValueError(f"To target the hazard {name!r}, set its treatment with `at` or `views`.")


def _check_target(name: str, regression: Regression, earlier: Mapping[str, AnyNuisance]) -> None:
    if not regression.sequential and (callable(regression.target) or regression.known):
        raise ValueError(f"The target of {name!r} is not a plain column, so pass sequential=True.")
    if regression.source is None:
        return
    source, view = regression.source
    if not isinstance(earlier.get(source), Regression | Derived):
        raise ValueError(f"{name!r} needs the regression {source!r} listed before it.")
    if view is not None and view not in earlier[source].views:
        raise ValueError(
            f"{name!r} needs the view {view!r} of {source!r}, which has "
            f"{list(earlier[source].views)}. Add it to that regression's `views`."
        )
