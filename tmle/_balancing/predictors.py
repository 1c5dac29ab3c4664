"""A regression's covariates as balancing reads them: numbers, and sparse indicators of codes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from superlearn import Reading
from tmle._balancing import basis
from tmle._types import Floats, Integers


@dataclass(frozen=True)
class Predictors:
    """`categories` numbers each column's levels, and `sets` has rows × codes for each set."""

    numbers: list[Floats]
    categories: dict[str, Integers]
    sets: list[sparse.csr_array]

    @classmethod
    def of(
        cls, readings: Mapping[str, Reading], used: Integers, units: Integers | None
    ) -> "Predictors":
        """Levels and codes that too few of the `used` rows have get no column of their own."""
        levels = {
            name: reading.values.factorize(use_na_sentinel=False)[0]
            for name, reading in readings.items()
            if reading.kind == "category"
        }
        pooled = basis.pool_rare_levels(list(levels.values()), used, units)
        sets = [r.indicators()[0] for r in readings.values() if r.kind == "codes"]
        return cls(
            [_numbers(reading) for reading in readings.values() if reading.kind != "category"],
            dict(zip(levels, pooled, strict=True)),
            [kept for each in sets if (kept := basis.common_codes(each, used)).shape[1]],
        )

    def indicators(self) -> list[sparse.csr_array]:
        return [*map(basis.indicators, self.categories.values()), *self.sets]


def _numbers(reading: Reading) -> Any:
    """Plain numbers keep their type, so that a table of small integers is not copied."""
    values = reading.values
    is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    return values.to_numpy() if is_plain else reading.numbers()


def centre_and_scale(column: Floats) -> tuple[float, float]:
    """Trees work in single precision, which would lose the differences between large numbers."""
    present = column[~np.isnan(column)].astype(float)
    return (present.mean(), present.std() or 1.0) if len(present) else (0.0, 1.0)
