"""The rows of a table of person-time that the fit added up, since no analysed column parts them.

A review goes back to the rows as they were given, because they may differ in any other column.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.inputs.kinds import Kind, Rate
from standardization._profile.inputs.totals import CELL
from standardization._types import Floats, Integers


@dataclass(frozen=True)
class MergedRows:
    """The given rows, in `data`, with their `events` and `times` at risk.

    `cells` codes each row's cell, and `cells_of_pieces` codes that of each row that was analysed.
    """

    data: pd.DataFrame
    events: Floats
    times: Floats
    cells: Integers
    cells_of_pieces: Integers

    def shared_out(self, values: Any) -> Floats:
        """Divide each cell's total over its pieces among its rows, by their times at risk."""
        times = np.bincount(self.cells, self.times)[self.cells]
        shares = self.times / np.where(times > 0, times, 1)
        return np.asarray(shares * np.bincount(self.cells_of_pieces, values)[self.cells])

    def averaged(self, values: Any) -> Floats:
        """Give each row the mean over its cell's pieces, which all have the same time at risk."""
        means = np.bincount(self.cells_of_pieces, values) / np.bincount(self.cells_of_pieces)
        return np.asarray(means[self.cells])

    def patients(self, pieces: pd.DataFrame) -> pd.DataFrame:
        """Turn the pieces' figures for `IndirectProfile.patients` into the given rows'."""
        expected = self.shared_out(pieces["expected"])
        columns = {
            # A baseline's rows have no figures.
            "observed": np.where(np.isnan(expected), np.nan, self.events),
            "expected": expected,
            "prediction": self.averaged(pieces["prediction"]),
        }
        return pd.DataFrame(columns)

    def predictions(self, pieces: pd.DataFrame) -> pd.DataFrame:
        """Turn the table of `Profile.predictions` into one with a row for each given row."""
        columns = {
            "outcome": np.nan_to_num(self.events) / np.where(self.times > 0, self.times, 1),
            "prediction": self.averaged(pieces["prediction"]),
            "weight": self.shared_out(pieces["weight"]),
            "provider": self.averaged(pieces["provider"]).astype(int),
        }
        return pd.DataFrame(columns)


def merged_rows(given: pd.DataFrame, asked: Mapping[str, Any], kind: Kind) -> MergedRows | None:
    """Return None unless some rows were added up."""
    if kind.cells is None:
        return None
    rate = Rate(given, kind.outcome, dict(asked))
    data = given.assign(**{kind.outcome: rate.events}).copy()
    return MergedRows(data, rate.events, rate.exposures, kind.cells, kind.data[CELL].to_numpy())
