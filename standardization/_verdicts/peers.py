"""How far a provider is compared with itself, and which covariate is the cause."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from standardization._types import Floats, Integers
from standardization._verdicts.statuses import FEW_PEERS, naming
from superlearn import Reading, read_column

FEWEST_ALIKE = 5  # patients with a value; fewer are often all at one provider by chance
MOST_OWN = 0.2  # of the way from the provider's share of all patients to 1
BANDS = 20  # of a number, to see whether it is the cause


@dataclass(frozen=True)
class Peers:
    """`providers` codes each row's provider."""

    covariates: pd.DataFrame
    providers: Integers

    def own(self, propensities: Floats) -> Floats:
        """Return each patient's π at the provider, or the provider's part in a code if greater.

        π is shrunken, but balancing compares the patients of a code with each other alone.
        """
        return np.maximum(propensities, self._by_codes)

    def cautions(self, propensities: Floats, weights: Floats) -> dict[str, Any]:
        """Mark the providers whose own share is far above their size, by the likeliest cause."""
        sizes = np.bincount(self.providers, weights)
        own = np.bincount(self.providers, weights * self.own(propensities)) / sizes
        shares = sizes / sizes.sum()
        is_alone = own - shares > MOST_OWN * (1 - shares)
        return self.by_cause(FEW_PEERS, is_alone)

    def by_cause(self, status: str, marked: Any) -> dict[str, Any]:
        """Split the `marked` providers by the covariate that most sets their patients apart."""
        if not marked.any() or not self._readings:
            return {status: marked}
        parts = [np.bincount(self.providers, self._own_part(r)) for r in self._readings.values()]
        causes = np.argmax(parts, axis=0)
        return {
            naming(status, name): marked & (causes == k) for k, name in enumerate(self._readings)
        }

    @cached_property
    def _readings(self) -> dict[Any, Reading]:
        return {
            name: read_column(self.covariates[name]) for name in sorted(self.covariates, key=str)
        }

    @cached_property
    def _by_codes(self) -> Floats:
        most = np.zeros(len(self.providers))
        for reading in self._readings.values():
            if reading.kind in ("category", "codes"):
                most = np.maximum(most, self._own_part(reading))
        return most

    def _own_part(self, reading: Reading) -> Floats:
        """The share of the other patients with a patient's value who went to the same provider.

        For a set of codes it is the largest over the codes.
        """
        rows: Any = np.arange(len(self.providers))
        if reading.kind == "codes":
            rows, values = reading.indicators()[0].nonzero()
        elif reading.kind == "category":
            values = reading.values.factorize(use_na_sentinel=False)[0]
        else:
            ranks = pd.Series(reading.numbers()).rank(pct=True).fillna(2).to_numpy()
            values = (BANDS * ranks).astype(int)
        pairs = pd.factorize(
            values.astype(np.int64) * (self.providers.max() + 1) + self.providers[rows]
        )[0]
        alike, here = np.bincount(values)[values], np.bincount(pairs)[pairs]
        parts = np.zeros(len(self.providers))
        np.maximum.at(parts, rows, (alike >= FEWEST_ALIKE) * (here - 1) / np.maximum(alike - 1, 1))
        return parts
