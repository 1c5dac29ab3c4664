"""Pools of one provider's like rows, so that the cost of a law does not grow with the rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from standardization._types import Floats, Integers


@dataclass(frozen=True)
class Pools:
    """`codes` is each row's pool, and `providers` each pool's provider."""

    codes: Integers
    providers: Integers

    @classmethod
    def of(cls, providers: Integers, *traits: Floats) -> Self:
        """Pool the rows of a provider whose traits all round to the same whole numbers."""
        keys, count = providers.astype(np.int64), int(providers.max()) + 1
        span = count
        for trait in traits:
            levels, distinct = pd.factorize(np.rint(trait))
            keys, span = keys + span * levels, span * len(distinct)
        codes, found = pd.factorize(keys)
        return cls(codes, found % count)

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.codes, values), dtype=float)
