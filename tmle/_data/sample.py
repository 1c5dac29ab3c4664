"""The sample: the user's table as independent units, with survey weights, clusters and strata."""

import copy
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any
from weakref import WeakSet

import numpy as np
import pandas as pd
from pandas.api import types

from superlearn import Workers
from tmle._data.inputs import require_columns, require_complete, require_finite
from tmle._data.pickling import CopiedWhole, without
from tmle._numerics.guards import TINY
from tmle._types import Floats, Integers

# `by=` refuses more subgroups than this, since each takes a fit of its own. The value is a
# judgement: a column with more values is probably a measurement.
MOST_SUBGROUPS = 200


class Sample(CopiedWhole):
    """The rows of a table, or of one subgroup in it.

    Attributes
    ----------
    weights, clusters
        Each row's weight, with mean 1, and the code of its cluster (None without clusters).
    has_weight
        Whether each row's weight is above zero.
    count
        The number of independent units that have weight.
    strata, stratum_sizes
        The code of each row's stratum (None without strata), and the number of units that each
        stratum has in the whole sample, including units of weight zero.
    blocked_by
        The columns within which a trial's arms were balanced.
    whole, members
        For a subgroup, the sample that it is part of, and the positions of its rows in that sample.
        A sample that is not a subgroup is its own `whole`.
    named, studies
        The columns that the options name, and each `Study` of these rows that is still in use.
        Together they decide what a pickle holds. A subgroup shares both with its whole sample.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        weights: str | None,
        cluster: str | None,
        strata: str | None = None,
        blocks: Any = None,
    ) -> None:
        # A later edit of the user's table must not reach the fit. pandas 3 copies on write.
        self.data = data.copy(deep=int(pd.__version__.partition(".")[0]) < 3)
        self.size = len(data)
        self.cluster = cluster
        self._weighted_by = weights
        # A whole sample holds None here, since a reference to itself would keep the data alive.
        self._whole: Sample | None = None
        self.members: Any = slice(None)
        # A subgroup shares this with its whole sample, so that the outcome is read only once.
        self.outcomes_read: dict[Any, Any] = {}
        self.weights: Floats = np.ones(self.size)
        self.clusters: Integers | None = None
        self.strata: Integers | None = None
        self.blocked_by = _names_of_blocks(blocks, data)
        named = [name for name in (weights, cluster, strata, *self.blocked_by) if name is not None]
        require_columns(data, named)
        self.named: set[Hashable] = set(named)
        self.studies: WeakSet[Any] = WeakSet()
        for name in named:
            require_complete(data[name])
        if weights is not None:
            self.weights = _checked_weights(data[weights])
        if cluster is not None:
            self.clusters = data[cluster].factorize()[0]
        if strata is not None:
            self._stratify(data[strata])
        self._count_units()

    def __getstate__(self) -> dict[str, Any]:
        if Workers.destination():
            return vars(self) | {"studies": None}
        data = without(self.data, self.unread_columns())
        return vars(self) | {"data": data, "named": set(data), "studies": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, studies=WeakSet())
        if (whole := self._whole) is not None:  # A subgroup may be back from a worker.
            whole.named |= self.named
            self.named = whole.named
            self.studies = whole.studies

    def unread_columns(self) -> list[Hashable]:
        """Return the columns to leave out of a pickle."""
        unread = set(self.data) - self.named
        for study in list(self.studies):
            unread &= study.unread_columns()
        return list(unread)

    def _count_units(self) -> None:
        self.has_weight = self.weights > 0
        self.units = np.arange(self.size) if self.clusters is None else self.clusters
        self.count = int(np.count_nonzero(np.bincount(self.units, self.weights)))
        if self.count < 2:
            raise ValueError("A standard error needs at least two rows or clusters with weight.")

    @property
    def whole(self) -> "Sample":
        return self._whole or self

    @property
    def degrees_of_freedom(self) -> float:
        if self.strata is not None:
            return max(
                self.count - int(np.count_nonzero(np.bincount(self.strata, self.weights))), 1
            )
        return np.inf if self.clusters is None else self.count - 1

    def units_by_stratum(self) -> Integers:
        firsts = np.unique(self.units, return_index=True)[1]
        return np.bincount(np.asarray(self.strata)[firsts], minlength=len(self.stratum_sizes))

    def _stratify(self, column: pd.Series) -> None:
        """Record the strata. A cluster label that occurs in two strata names two clusters."""
        self.strata, labels = column.factorize(sort=True)
        owners = self.strata
        if self.clusters is not None:
            self.clusters, pairs = pd.factorize(self.clusters * len(labels) + self.strata)
            owners = pairs % len(labels)
        self.stratum_sizes = np.bincount(owners)
        if lonely := labels[self.stratum_sizes < 2].tolist():
            unit = "row" if self.clusters is None else "cluster"
            raise ValueError(
                f"In {column.name!r}, the strata {lonely[:10]} have one {unit} each, and so no "
                "variance. Merge each with a similar stratum, keeping their clusters' labels "
                "distinct. If rows were left out, keep them with a weight of 0 instead."
            )

    def exposures(self, rates: Floats) -> Floats:
        """Return each row's time at risk, chosen so that rate × time is a whole number of events.

        The weights as the user gave them are tried first, and then a time of 1 for every row. If
        neither gives whole numbers, as with survey weights, the weights are rescaled so that an
        event of typical weight counts as one event.
        """
        given = [] if self._weighted_by is None else [self.data[self._weighted_by].to_numpy(float)]
        for times in (*given, np.ones(self.size)):
            if np.allclose(counts := np.nan_to_num(rates * times), counts.round(), 1e-6, 1e-6):
                return np.asarray(times)
        events = np.nan_to_num(rates * self.weights)
        return np.asarray(self.weights * events.sum() / (events @ events))

    def subgroups(self, by: Any) -> dict[Hashable, Integers]:
        """Return the rows at each level of a column, or at each combination of a list of them.

        A level that has no weight is no subgroup.
        """
        names: list[str] = by if isinstance(by, list) else [by]
        require_columns(self.data, names or [by])
        self.named.update(names)
        for name in names:
            require_complete(self.data[name][self.has_weight])
        codes, levels = zip(*(self.data[name].factorize(sort=True) for name in names), strict=True)
        found, places = np.unique(np.array(codes), axis=1, return_inverse=True)
        places = places.ravel()
        kept = np.unique(places[self.has_weight])
        found = found[:, kept]
        if len(kept) > MOST_SUBGROUPS:
            raise ValueError(f"by={by!r} makes {len(kept)} subgroups. Cut it into a few bands.")
        labels = zip(
            *(each[own].tolist() for each, own in zip(levels, found, strict=True)), strict=True
        )
        return {
            label if len(names) > 1 else label[0]: np.flatnonzero(places == place)
            for place, label in zip(kept, labels, strict=True)
        }

    def part(self, members: Integers) -> "Sample":
        """Return a subgroup as a survey domain, which keeps the whole's clusters and strata."""
        part = copy.copy(self)
        part._whole = self
        part.members = members
        part.size = len(members)
        part.data = self.data.iloc[members]
        if self._weighted_by is None:
            part.weights = self.weights[members]
        else:
            part.weights = _checked_weights(part.data[self._weighted_by])
        part.strata = None if self.strata is None else self.strata[members]
        part.clusters = None if self.clusters is None else pd.factorize(self.clusters[members])[0]
        part._count_units()
        return part

    def in_whole(self, influence: Callable[[Integers], Floats], rows: Integers) -> Floats:
        """Return a subgroup's influence function D on `rows` of the whole sample.

        That is 1[in the subgroup] D / P(in the subgroup). Without strata it is also rescaled, so
        that the variance has the subgroup's own factor n/(n − 1) and not the whole sample's.
        """
        whole = self.whole
        if whole is self:
            return influence(rows)
        places = np.minimum(np.searchsorted(self.members, rows), self.size - 1)
        inside = self.members[places] == rows
        terms = influence(places[inside] if inside.any() else places[:1])
        lifted = np.zeros((len(rows), terms.shape[1]))
        lifted[inside] = terms
        freedom = (1 - 1 / whole.count) / (1 - 1 / self.count) if self.strata is None else 1
        return np.asarray(lifted * self._lift * np.sqrt(freedom))

    @cached_property
    def _lift(self) -> float:
        return float(self.whole.size / self.whole.weights[self.members].sum())

    def require_same(self, other: "Sample") -> None:
        """Refuse samples that differ: influence functions and predictions match up row by row."""
        if self is other:
            return
        if set(self.blocked_by) != set(other.blocked_by):
            raise ValueError("The fits differ in `blocks`. Give both the same.")
        shared = self.data.columns.intersection(other.data.columns)
        if not (
            len(shared)
            and self.data[shared].equals(other.data[shared])
            and np.array_equal(self.weights, other.weights)
            and np.array_equal(self.units, other.units)
            and np.array_equal(np.asarray(self.strata), np.asarray(other.strata))
        ):
            raise ValueError(
                "The fits differ in data, weights or cluster, or in strata. Give both the same, "
                "or fit each by itself, without reuse=."
            )

    def design_effects(self, residuals: Floats, std_devs: Floats, strata: Integers) -> Floats:
        """Return the factor by which clustering inflates the variance of each stratum's total.

        `residuals` are standardized, and `std_devs` are the standard deviations of the terms that
        are totalled. All strata share one intracluster correlation ρ, because a stratum with few
        events cannot estimate its own. The factor is 1 + ρ Σ sᵢ sⱼ / Σ sᵢ², where s is `std_devs`
        and the first sum is over the ordered pairs of different rows in the same cluster.
        """
        count = int(strata.max()) + 1
        if self.clusters is None:
            return np.ones(count)
        cells, keys = pd.factorize(self.clusters * count + strata)

        def pairs(values: Floats) -> Floats:
            within = np.bincount(cells, values) ** 2 - np.bincount(cells, values**2)
            return np.bincount(keys % count, within, count).astype(float)

        counted = 1.0 * (std_devs > 0)
        total = pairs(counted).sum() * np.average(residuals**2, weights=counted)
        correlation = np.clip(pairs(residuals * counted).sum() / total, 0, 1) if total else 0
        variances = np.maximum(np.bincount(strata, std_devs**2), TINY)
        return np.asarray(1 + correlation * np.maximum(pairs(std_devs), 0) / variances)


def _names_of_blocks(blocks: Any, data: pd.DataFrame) -> list[str]:
    if blocks is None:
        return []
    if isinstance(blocks, list) or (isinstance(blocks, tuple) and blocks not in data):
        return list(blocks)
    return [blocks]


def _checked_weights(column: pd.Series) -> Floats:
    if not types.is_numeric_dtype(column):
        raise ValueError(f"Weights {column.name!r} are not numeric. Convert them to numbers.")
    require_finite(column)
    weights = column.to_numpy(dtype=float)
    if (negative := int(np.sum(weights < 0))) or not weights.any():
        raise ValueError(
            f"Weights {column.name!r} have {negative} negative values and "
            f"{np.sum(weights > 0)} positive ones. Make none negative and some positive."
        )
    return np.asarray(weights / weights.mean())
