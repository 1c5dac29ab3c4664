"""One data set, analysed with every device and then without each that is tried on its design."""

import warnings
from contextlib import contextmanager
from unittest.mock import patch

import joblib
import pandas as pd

from benchmarks.ablation import (
    case_mix,
    comparisons,
    doses,
    effects,
    groups,
    providers,
    rules,
    screen,
    trials,
)
from benchmarks.ablation.devices import EVERY_DEVICE
from standardization import IndirectProfile
from superlearn import cross_fit

DESIGNS = providers.DESIGNS | comparisons.DESIGNS | effects.DESIGNS | case_mix.DESIGNS
DESIGNS |= rules.DESIGNS | screen.DESIGNS | trials.DESIGNS | doses.DESIGNS | groups.DESIGNS
NOTHING = "nothing"


def data_sets(design):
    """A data set gives one interval of an effect, but many of providers."""
    if design in case_mix.DESIGNS | groups.DESIGNS:
        return 8
    if design in screen.DESIGNS:
        return 10
    if design in trials.DESIGNS:
        return 60 if design.startswith("400") else 200
    if design in effects.DESIGNS | doses.DESIGNS:
        is_slow = design.startswith(("thin", "seldom", "good overlap, ensemble"))
        return 60 if is_slow else 120
    few_providers = ("three providers", "median of few", "small baseline", "few events")
    if design == "fitted among 4":  # a data set gives one flag
        return 200
    return 100 if design in few_providers else 20


@contextmanager
def learning_once():
    """Few devices change what is learned, so each cross-fit is kept for the next analysis."""
    kept = {}

    def remembered(table, target, **options):
        key = joblib.hash([pd.util.hash_pandas_object(table).to_numpy(), target, options])
        if key not in kept:
            kept[key] = cross_fit(table, target, **options)
        return kept[key]

    with patch("tmle._learning.split.cross_fit", remembered):
        yield


def fresh_tables():
    """A profile keeps its default table, which would hide a device that is turned off later."""
    return patch.object(
        IndirectProfile, "_usual_table", property(IndirectProfile._usual_table.func)
    )


def replicate(design, seed):
    """Return a row for each figure, `without` nothing or without one device."""
    with warnings.catch_warnings(action="ignore"), learning_once(), fresh_tables():
        analysis = DESIGNS[design](seed)
        figures = {NOTHING: analysis()}
        for device in EVERY_DEVICE:
            if design in (device.needed, device.not_needed):
                with device.turned_off():
                    figures[device.name] = analysis()
    rows = [
        (design, seed, without, figure, value)
        for without, found in figures.items()
        for figure, value in found.items()
    ]
    return pd.DataFrame(rows, columns=["design", "seed", "without", "figure", "value"])
