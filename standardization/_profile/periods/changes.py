"""Each provider's last period against its earlier ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import tmle
from standardization._profile.verdicts.statuses import Status


class Tested(NamedTuple):
    """One period's test and table. The test may have extra levels, which stand for a baseline."""

    test: tmle.SaddlepointTest
    table: pd.DataFrame


def changes(periods: Sequence[Tested], is_ratio: bool, level: float) -> pd.DataFrame:
    """Return a row for each provider of the last period. Only rows with a verdict take part."""
    numbers = {label: k for k, label in enumerate(_labels(periods))}
    units = []
    for test, table in periods:
        own = np.full(len(test.estimates), -1)
        own[: len(table)] = np.where(table["flag"].notna(), table.index.map(numbers.get), -1)
        units.append(own)

    *earlier, (test, table) = periods
    found = test.change_from(
        [each.test for each in earlier], units=units, as_ratio=is_ratio, level=level
    )
    found = found.reindex(units[-1][: len(table)]).set_axis(table.index)
    has_none = table["flag"].notna() & found["flag"].isna()
    return found.assign(status=table["status"].mask(has_none, Status.NO_HISTORY))


def _labels(periods: Sequence[Tested]) -> list[object]:
    return list(dict.fromkeys(label for period in periods for label in period.table.index))
