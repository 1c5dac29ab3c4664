"""The flags that say what the data mean, as the keywords of `indirect` and `direct`."""

import argparse
from collections.abc import Sequence
from typing import Any

import pandas as pd

from standardization._app.command.files import Extract
from standardization._app.command.files.request import NONE, loosely, split


def declarations(flags: argparse.Namespace, extract: Extract) -> dict[str, Any]:
    """Return the keywords. The reader has already applied --na-values."""
    data = extract.data
    unit = extract.expected_unit
    if unit is not None and flags.expected_unit not in (None, unit, "per cent", "%", "per 100"):
        raise ValueError(
            f"Column {flags.expected!r} is written as {unit}, but --expected-unit is "
            f"{flags.expected_unit!r}. Leave that out, or correct the column."
        )
    keywords = {"rows": flags.rows, "expected_unit": unit or flags.expected_unit}
    if flags.period_order:
        keywords["period_order"] = periods_named(flags.period_order, data[flags.period])
    if flags.sum_rows:
        keywords["sum_rows"] = _by_column(
            flags.sum_rows, "--sum-rows", list(data.columns), [flags.provider]
        )
    if flags.not_missing:
        real = _by_column(
            flags.not_missing, "--not-missing", list(data.columns), extract.covariates
        )
        keywords["not_missing"] = {name: real[name] for name in extract.covariates if name in real}
    if flags.same_codes:
        keywords["same_codes"] = dict(_pair(text) for text in flags.same_codes if text != NONE)
    return {name: value for name, value in keywords.items() if value is not None}


def periods_named(texts: Sequence[str], periods: pd.Series) -> list[str]:
    """Return the periods in a flag's values, whether spaces or commas came between them."""
    labels = periods.cat.categories
    return [part for text in texts for part in ([text] if text in labels else split(text))]


def _by_column(
    texts: Sequence[str], flag: str, columns: Sequence[str], by_default: Sequence[str]
) -> dict[str, list[str]]:
    """Read COLUMN=VALUE. A value that names no column applies to those `by_default`."""
    found: dict[str, list[str]] = {}
    for text in texts:
        name, sign, value = text.partition("=")
        if text == NONE:
            continue
        named = [column for column in columns if loosely(column) == loosely(name)]
        if sign and not named:
            raise ValueError(f"{flag} {text}: {name!r} is not a column of this analysis.")
        for column in named if sign else by_default:
            found.setdefault(column, []).append(value if sign else text)
    return found


def _pair(text: str) -> tuple[str, str]:
    other, sign, usual = text.partition("=")
    if not (other and sign and usual):
        raise ValueError(f"--same-codes {text}: write OTHER=USUAL, such as I214=I21.4, or {NONE}.")
    return other, usual
