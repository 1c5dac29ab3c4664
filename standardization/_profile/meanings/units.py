"""The unit of the expected values that a published model gives."""

import re
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.guards import TINY
from standardization._profile.inputs.columns import amounts
from standardization._profile.meanings.declarations import how_to_declare, tell
from standardization._types import Floats
from superlearn import read_column

# In this unit a value is the row's expected outcome: a patient's risk, or a count for a total.
COUNT = "count"
# In each of these it is a rate, for so many patients or units of time at risk.
_RATES = {"rate": 1.0, "percent": 100.0, "per 1000": 1e3, "per 10000": 1e4, "per 100000": 1e5}
_SIGNS = {"%": "percent", "‰": "per 1000"}
# Another unit is suggested if it raises the Poisson log likelihood by more than this, which chance
# would hardly ever do.
_CLEARLY_BETTER = 15
# The events must then also be within this factor of those expected. It is a judgement of how far
# off a published model may be.
_FURTHEST_OFF = 2


def as_counts(
    data: pd.DataFrame, events: Floats | None, options: dict[str, Any]
) -> tuple[pd.Series, str, str]:
    """Return each row's expected outcome, the unit that it was given in, and a sentence.

    `events` is None unless the outcome is an event or a count.
    """
    name = options["expected"]
    column, written = _without_sign(data[name])
    declared = options.get("expected_unit")
    if None not in (declared, written) and _per(declared) != _per(written):
        raise ValueError(
            f"expected={name!r} is written as {written}, but expected_unit={declared!r}. Leave "
            "that out, or correct the column."
        )
    unit = declared or written or COUNT
    role = next((role for role in ("trials", "exposure") if role in options), None)
    sizes = 1.0 if role is None else amounts(data, options[role], role)
    if (reading := read_column(column)).kind != "number":
        return column, unit, ""  # This is refused later.
    if (per := _per(unit)) is not None:
        scale = "" if per == 1 else "in per cent, " if per == 100 else f"per {per:,.0f}, "
        among = f"to be multiplied by {options[role]!r}" if role else "for one patient"
        counts = pd.Series(reading.numbers() * sizes / per, column.index)
        return counts, unit, f"The values of {name!r} are rates, {scale}{among}."
    if declared is None and events is not None:
        _ask_if_another_fits(name, reading.numbers(), events, sizes)
    return column, unit, f"The values of {name!r} are each row's expected outcome, as they stand."


def _per(unit: Any) -> float | None:
    """Return the number of patients or units of time that a rate is for, or None for a count."""
    if unit == COUNT:
        return None
    text = _SIGNS.get(str(unit), str(unit)).casefold()
    text = {"per cent": "percent", "proportion": "rate", "risk": "rate"}.get(text, text)
    if match := re.fullmatch(r"per[ _-]?([1-9][\d, ]*)", text):
        return float(re.sub("[, ]", "", match[1]))
    if text not in _RATES:
        raise ValueError(
            f"expected_unit={unit!r}: use 'count', 'rate', 'percent', or one such as 'per 1000'."
        )
    return _RATES[text]


def _without_sign(column: pd.Series) -> tuple[pd.Series, str | None]:
    """Return the numbers in cells such as "0.65%", and the unit that their sign gives."""
    if column.dtype.kind != "O":
        return column, None
    texts = column.astype(str).str.strip()
    for sign, unit in _SIGNS.items():
        has_sign = texts.str.endswith(sign)
        if not has_sign.any():
            continue
        numbers = pd.to_numeric(texts.str.removesuffix(sign).str.strip(), errors="coerce")
        if not (has_sign | (numbers == 0)).all():
            raise ValueError(
                f"expected={column.name!r} has a {sign} sign in some cells only. Write every "
                "value in the same unit."
            )
        return (column, None) if numbers.hasnans else (numbers, unit)
    return column, None


def _ask_if_another_fits(name: Any, values: Floats, events: Floats, sizes: Any) -> None:
    known = ~np.isnan(events)
    if not (np.all(values >= 0) and events[known].any()):
        return

    def log_likelihood(means: Floats) -> float:
        return float(events[known] @ np.log(means[known] + TINY) - means[known].sum())

    as_rates = {unit: values * sizes / per for unit, per in _RATES.items()}
    best = max(as_rates, key=lambda unit: log_likelihood(as_rates[unit]))
    gain = log_likelihood(as_rates[best]) - log_likelihood(values)
    ratio = events[known].sum() / (as_rates[best][known].sum() + TINY)
    if gain > _CLEARLY_BETTER and 1 / _FURTHEST_OFF < ratio < _FURTHEST_OFF:
        tell(
            f"The values of {name!r} are taken as each row's expected outcome, but they fit the "
            f"events far better in the unit {best!r}. Say which it is: that "
            f"({how_to_declare('expected_unit', best, repr(best))}), or {COUNT!r}."
        )
