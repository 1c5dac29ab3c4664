"""Pools of similar rows within a level, so that a test's cost does not grow with the rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from tmle._types import Floats, Integers


@dataclass(frozen=True)
class Pools:
    """`codes` is each row's pool, and `levels` each pool's level."""

    codes: Integers
    levels: Integers

    @classmethod
    def of(cls, levels: Integers, *features: Floats) -> Self:
        """Pool the rows of a level whose features all round to the same whole numbers."""
        keys = levels.astype(np.int64)
        count = int(levels.max()) + 1
        span = count
        for feature in features:
            bands, distinct = pd.factorize(np.rint(feature))
            keys = keys + span * bands
            span = span * len(distinct)
        codes, found = pd.factorize(keys)
        return cls(codes, found % count)

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.codes, values), dtype=float)
