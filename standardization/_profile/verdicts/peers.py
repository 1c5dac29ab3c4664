"""How far a provider is compared with itself, and which covariate is the cause."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from standardization._profile.guards import ROUNDING
from standardization._profile.verdicts.statuses import Status, Statuses, naming
from standardization._types import Floats, Integers
from superlearn import Reading, read_column

FEWEST_ALIKE = 5  # patients with a value; fewer are often all at one provider by chance
MOST_OWN, ALONE = 0.2, 0.9  # a ratio is pulled toward 1 by as much: a caution, and no verdict
BANDS = 20  # of a number, to see whether it is the cause


@dataclass(frozen=True)
class Peers:
    """`providers` codes each row's provider, and `weights` are the fit's.

    `strata` and `references` are by provider, as in `ExpectedAmong`.
    """

    covariates: pd.DataFrame
    providers: Integers
    weights: Floats
    strata: Integers
    references: Any
    unusual_recorders: Callable[[], Any]  # marks them, at a cost

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.providers, values), dtype=float)

    def mean(self, values: Floats) -> Floats:
        return self.total(self.weights * values) / self.total(self.weights)

    def few(self, propensities: Floats) -> Statuses:
        """Mark the providers whose own share is far above their size."""
        return self.by_cause(Status.FEW_PEERS, self._excess(propensities) > MOST_OWN)

    def lacking(self, propensities: Floats) -> Statuses:
        """Mark those that are all but alone. If all are, a warning has named the covariate."""
        alone = self._excess(propensities) > ALONE
        statuses = (
            {Status.NO_PEERS: alone} if alone.all() else self.by_cause(Status.NO_PEERS, alone)
        )
        if not self.references.any():
            return statuses
        has_none = np.bincount(self.strata, self.references)[self.strata] <= self.references
        if self.references.all():
            return (
                {Status.ALONE_IN_GROUP: has_none}
                | statuses
                | {Status.NO_PEERS: has_none | statuses.get(Status.NO_PEERS, False)}
            )
        return {Status.NO_BASELINE: has_none} | statuses | self._unlike_baseline()

    def _unlike_baseline(self) -> Statuses:
        """Mark those with many patients of a category, or beyond a range, that it never had."""
        statuses = {}
        seen = self.references[self.providers]
        for name, reading in self._readings.items():
            values = reading.numbers()
            is_new = ~np.isin(values, values[seen]) & (reading.kind == "category")
            is_new |= (values < np.fmin.reduce(values[seen])) | (
                values > np.fmax.reduce(values[seen])
            )
            is_new = np.where(np.isnan(values), not np.isnan(values[seen]).any(), is_new)
            statuses[naming(Status.UNLIKE_BASELINE, name)] = self.mean(1.0 * is_new) > MOST_OWN
        return statuses

    def _excess(self, propensities: Floats) -> Floats:
        """How far each own share is on the way from the provider's share of all patients to 1.

        π is shrunken, but balancing compares the patients of a code with each other alone. So the
        provider's part in a patient's code counts, if that is greater.
        """
        own = self.mean(np.maximum(propensities, self._by_codes))
        sizes = self.total(self.weights)
        shares = sizes / np.bincount(self.strata, sizes)[self.strata]
        return np.asarray(self.references * (own - shares) / np.maximum(1 - shares, ROUNDING))

    def by_cause(self, status: str, marked: Any) -> Statuses:
        """Split the `marked` providers by the covariate that most sets their patients apart."""
        if not marked.any() or not self._readings:
            return {status: marked}
        parts = [self.total(self._own_part(r)) for r in self._readings.values()]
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
        alike = np.bincount(values)[values]
        here = np.bincount(pairs)[pairs]
        parts = np.zeros(len(self.providers))
        np.maximum.at(parts, rows, (alike >= FEWEST_ALIKE) * (here - 1) / np.maximum(alike - 1, 1))
        return parts
