"""Passes over the data, one block of rows at a time, so that no rows × levels array is whole."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, pairwise
from time import perf_counter
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from scipy import sparse

from superlearn import Workers, collect_warnings, one_thread
from tmle._data.sample import Sample
from tmle._types import Floats, Integers

# A block is 4 MB in single precision. Smaller blocks spend more time in Python, and larger ones do
# not fit in the processor's cache.
BLOCK_CELLS = 2**20
CHUNK_CELLS = 2**26  # A worker's task has this many cells, which is enough to be worth sending.
_MOST_CHUNKS = 64
# Sending a row of 30 covariates takes about 1 µs to another process, and 2 µs to a cluster.
_SECONDS_TO_SEND_A_ROW = 2e-6
_TIMED_BLOCKS = 3  # Several are timed, because the first may be slow while it fills caches.

OfRows = Callable[[Integers], Mapping[str, Any]]
# A rule says how to merge the blocks' results. It is a name, or a function whose results are added
# up. The function takes the error terms of some independent units (see `Blocks._over_units`) and
# their position in `Blocks.order`.
Rule = str | Callable[[Floats, int], Floats]
_MERGES: dict[str, Any] = {"sum": np.add, "min": np.minimum, "max": np.maximum}


@dataclass(frozen=True, eq=False)
class Blocks:
    """A sample's rows, cut into blocks for arrays of `width` columns.

    `order` runs fold by fold and cluster by cluster. Blocks, and the chunks of them that go to a
    worker, depend on the data alone, so no result depends on the number of workers.
    """

    sample: Sample
    order: Integers
    width: int
    n_jobs: int | None
    stratum_means: Mapping[str, Floats] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Integers]:
        with one_thread():  # `n_jobs` is the whole budget
            for start, stop in self._cuts(0, len(self.order)):
                yield self.order[start:stop]

    def gather(
        self, function: OfRows, how: Mapping[str, Rule], *, parallel: bool = True
    ) -> dict[str, Any]:
        """Call `function(rows)` on each block, and merge the results key by key.

        `how` gives a key's rule, and the default is "sum". "rows" takes an entry for each row, and
        returns them in the data's order. "joined" concatenates the arrays. "variance" takes
        rows × columns of terms with mean zero, and returns the variance of each column's weighted
        mean.
        """
        for key, rule in how.items():
            if not (callable(rule) or rule in (*_MERGES, "rows", "joined", "variance")):
                raise ValueError(f"how[{key!r}]={rule!r}: use sum, min, max, rows or variance.")
        spreads = [key for key, rule in how.items() if rule == "variance" or callable(rule)]
        if self.sample.strata is None or not spreads:
            return self._merged(function, how, parallel)
        # With strata, each unit is centred at its stratum's mean. Those means take an extra pass.
        totals = self._merged(partial(self._by_stratum, function, spreads), {}, parallel)
        sizes = self.sample.stratum_sizes
        present = self.sample.units_by_stratum()
        means = {key: values / sizes[:, None] for key, values in totals.items()}
        merged = replace(self, stratum_means=means)._merged(function, how, parallel)
        for key, values in means.items():  # a unit with no row in a subgroup has a total of zero
            absent = np.sqrt((sizes - present) * sizes / (sizes - 1))[:, None] * values
            merged[key] += _applied(how[key], absent / self.sample.size, self.sample.size)
        return merged

    def _by_stratum(self, function: OfRows, keys: list[str], rows: Integers) -> dict[str, Floats]:
        sample = self.sample
        found = function(rows)
        cells = np.asarray(sample.strata)[rows], np.arange(len(rows))
        members = sparse.csr_array(
            (sample.weights[rows], cells), (len(sample.stratum_sizes), len(rows))
        )
        return {key: members @ np.asarray(found[key]) for key in keys if key in found}

    def _merged(self, function: OfRows, how: Mapping[str, Rule], parallel: bool) -> dict[str, Any]:
        job = (self, function, how)
        chunks = self._chunks()
        if len(chunks) > 1:
            is_shared_out = parallel and self._is_worth_sending(function)
            workers = Workers(job, self.n_jobs if is_shared_out else 1)
            parts = workers.map(_gather_chunk, chunks, label="Passing over the rows")
        else:
            with one_thread():
                parts = iter([_gather_chunk(job, *chunks[0])])
        totals: dict[str, Any] = {}
        pieces: dict[str, list[Any]] = {}
        for (start, stop), part in zip(chunks, parts, strict=True):
            for key, values in part.items():
                if how.get(key) == "joined":
                    pieces.setdefault(key, []).append(values)
                elif how.get(key) == "rows":
                    if key not in totals:
                        totals[key] = np.empty((len(self.order), *values.shape[1:]), values.dtype)
                    totals[key][self.order[start:stop]] = values
                else:
                    _merge(totals, key, values, how)
        return totals | {key: np.concatenate(each) for key, each in pieces.items()}

    def _is_worth_sending(self, function: OfRows) -> bool:
        """Time a few blocks, to see whether computing them takes longer than sending them would."""
        if effective_n_jobs(self.n_jobs) == 1:
            return False
        with one_thread(), collect_warnings():
            for start, stop in islice(self._cuts(0, len(self.order)), _TIMED_BLOCKS):
                began = perf_counter()
                function(self.order[start:stop])
                if perf_counter() - began < _SECONDS_TO_SEND_A_ROW * (stop - start):
                    return False
        return True

    def _cuts(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        return pairwise([*range(start, stop, max(BLOCK_CELLS // self.width, 1)), stop])

    def _chunks(self) -> list[tuple[int, int]]:
        size = len(self.order)
        count = int(np.clip(size * self.width // CHUNK_CELLS, 1, _MOST_CHUNKS))
        edges = np.arange(count + 1) * size // count
        if count > 1 and self.sample.clusters is not None:  # no cluster is split between workers
            starts = np.flatnonzero(
                np.diff(self.sample.clusters[self.order], prepend=-1, append=-1)
            )
            edges = starts[np.searchsorted(starts, edges)]
        return list(pairwise(np.unique(edges).tolist()))

    def _over_units(
        self, key: str, rule: Rule, terms: Floats, start: int, stop: int, carried: Floats | None
    ) -> tuple[Floats, Floats | None]:
        """Apply a rule to the error terms of a block's independent units (rows or clusters).

        The terms are scaled so that their squares add up to the variance of a weighted mean. With z
        a unit's weighted total, n the number of units, N the number of rows and h a stratum,

            variance = n/(n − 1) Σ z² / N²                      without strata
            variance = Σ_h n_h/(n_h − 1) Σ (z − z̄_h)² / N²      with strata

        If the block's last cluster continues in the next block, its partial total is returned
        separately. The caller passes that to the next call as `carried`.
        """
        sample = self.sample
        rows = self.order[start:stop]
        terms = np.asarray(terms)
        scales = np.sqrt(sample.count / (sample.count - 1)) / sample.size * sample.weights[rows]
        if sample.strata is not None:
            scales = sample.weights[rows]
        elif rule == "variance" and sample.clusters is None and np.ptp(scales) == 0:
            return scales[0] ** 2 * np.einsum("ij,ij->j", terms, terms), None  # spares a matrix
        errors = terms * scales[:, None].astype(np.result_type(terms, np.float32))
        unfinished = None
        if sample.clusters is not None:
            units = sample.clusters[rows]
            firsts = np.flatnonzero(np.diff(units, prepend=-1))
            errors = np.add.reduceat(errors, firsts)
            rows = rows[firsts]
            if carried is not None:
                errors[0] += carried
            if stop < sample.size and sample.clusters[self.order[stop]] == units[-1]:
                errors, rows, unfinished = errors[:-1], rows[:-1], errors[-1]
        if sample.strata is not None:
            sizes = sample.stratum_sizes[sample.strata[rows], None]
            errors = errors - self.stratum_means[key][sample.strata[rows]]
            errors *= np.sqrt(sizes / (sizes - 1)) / sample.size
        return _applied(rule, errors, start), unfinished


def _applied(rule: Rule, errors: Floats, place: int) -> Floats:
    return rule(errors, place) if callable(rule) else np.einsum("ij,ij->j", errors, errors)


def _gather_chunk(
    job: tuple[Blocks, OfRows, Mapping[str, Rule]], first: int, last: int
) -> dict[str, Any]:
    blocks, function, how = job
    totals: dict[str, Any] = {}
    by_row: dict[str, list[Any]] = {}
    carried: dict[str, Floats | None] = {}
    for start, stop in blocks._cuts(first, last):
        for key, values in function(blocks.order[start:stop]).items():
            rule = how.get(key, "sum")
            if rule in ("rows", "joined"):
                by_row.setdefault(key, []).append(np.array(values))  # a view would pin its matrix
                continue
            if rule == "variance" or callable(rule):
                values, carried[key] = blocks._over_units(
                    key, rule, values, start, stop, carried.get(key)
                )
            _merge(totals, key, values, how)
    return totals | {key: np.concatenate(parts) for key, parts in by_row.items()}


def _merge(totals: dict[str, Any], key: str, values: Any, how: Mapping[str, Rule]) -> None:
    values = np.asarray(values, dtype=float)  # single precision would drift over many blocks
    merge = _MERGES.get(str(how.get(key)), np.add)
    totals[key] = merge(totals[key], values) if key in totals else values
