"""How far a provider is compared with itself, and which covariate is the cause.

A provider's *own share* is the weight of its own patients in the reference that it is compared
with. An own share near 1 means that no other provider sees similar patients.
"""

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

# A covariate's value is counted only if this many patients have it, because fewer are often all at
# one provider by chance. The value is a judgement.
FEWEST_ALIKE = 5
# A provider gets a caution if its excess own share (see `_excess`) is above this, because its ratio
# is pulled toward 1 by about that fraction. The same cut-off applies to the share of its patients
# who are unlike any in a baseline or a risk model. The value is a judgement.
MOST_OWN = 0.2
# Above this excess a provider is compared almost wholly with itself, and gets no verdict. The value
# is a judgement.
ALONE = 0.9
# A numeric covariate is cut into this many bands of equal size, to see whether it is the cause. The
# value is a judgement, and affects only which covariate is named.
BANDS = 20


def excess_shares(own: Floats, sizes: Floats, strata: Integers) -> Floats:
    """Return (own share − s) / (1 − s), where s is the provider's share of its stratum."""
    shares = sizes / np.bincount(strata, sizes)[strata]
    return np.asarray((own - shares) / np.maximum(1 - shares, ROUNDING))


@dataclass(frozen=True)
class Peers:
    """Sums by provider, and checks that each provider has others to be compared with.

    `providers` codes each row's provider, and `weights` are the fit's row weights.
    `strata` and `references` are by provider, as in `ExpectedAmong`.
    """

    covariates: pd.DataFrame
    providers: Integers
    weights: Floats
    strata: Integers
    references: Any
    # This marks the providers whose recording is unusual. It is slow, so it is called only if
    # needed.
    unusual_recorders: Callable[[], Any]

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.providers, values), dtype=float)

    def mean(self, values: Floats) -> Floats:
        return self.total(self.weights * values) / self.total(self.weights)

    def few(self, propensities: Floats) -> Statuses:
        """Mark the providers whose own share is far above their share of all patients."""
        return self.by_cause(Status.FEW_PEERS, self._excess(propensities) > MOST_OWN)

    def lacking(self, propensities: Floats) -> Statuses:
        """Mark the providers that have almost nobody to be compared with.

        If that is true of every provider, no covariate is named, since a warning has named it.
        """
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
        """Mark the providers with many patients whose category or value the baseline never had."""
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
        """Return each provider's `excess_shares`.

        The estimated π is shrunk, but undersmoothing (`balancing=`) compares the patients who have
        a code only with each other. So each patient contributes the larger of π and the provider's
        share of the other patients with the same code or category.
        """
        own = self.mean(np.maximum(propensities, self._by_codes))
        return np.asarray(
            self.references * excess_shares(own, self.total(self.weights), self.strata)
        )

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
