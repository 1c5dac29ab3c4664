"""Cutting the data into periods, each of which is profiled by itself."""

import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.inputs.references import as_list
from standardization._profile.inputs.totals import expand_options
from standardization._profile.periods.order import MOST_PERIODS, ordered_periods


def baseline_among(data: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
    """Spell a baseline's dates as the column does, whether they came as text or as dates."""
    if "baseline" not in options:
        return options
    labels = ordered_periods(data, options["period"])[0]
    by_text = {_text(label): label for label in labels}
    baseline = as_list(options["baseline"])
    return options | {
        "baseline": [b if b in labels else by_text.get(_text(b), b) for b in baseline]
    }


def _text(label: Hashable) -> str:
    return str(label).removesuffix(" 00:00:00")


def each_period(
    data: pd.DataFrame, options: dict[str, Any]
) -> Iterator[tuple[Hashable, pd.DataFrame, dict[str, Any]]]:
    """Yield each period's label, its rows together with any baseline rows, and their options.

    No period's fit uses a later period's rows, so published results do not change when the next
    period arrives.
    """
    name = options["period"]
    baseline = as_list(options.get("baseline", []))
    labels, is_ordered = ordered_periods(data, name)
    if "reuse" in options:
        raise ValueError("Each period has its own models, so leave out reuse=.")
    if len(labels) > MOST_PERIODS:
        raise ValueError(
            f"period={name!r} has {len(labels)} values. Cut it into years, quarters or months; "
            "to follow patient by patient, use monitor()."
        )
    if "baseline" in options and not (baseline and set(baseline) <= set(labels)):
        absent = [label for label in baseline if label not in labels]
        raise ValueError(f"The baseline has no rows in {absent}. Choose from {labels[:20]}.")
    later = [label for label in labels if label not in baseline]
    if baseline and is_ordered and (start := min(map(labels.index, baseline))):
        warnings.warn(
            f"The periods {labels[:start][:5]} come before the baseline, and are left out. To use "
            "them, add them to the baseline.",
            stacklevel=4,
        )
        later = later[start:]
    if not later:
        raise ValueError(
            f"No period of {name!r} follows the baseline. Take the last period out of baseline=."
        )
    for label in later:
        rows = np.flatnonzero(data[name].isin([label, *baseline]))
        yield label, data.iloc[rows], expand_options(options, data.index, rows)
