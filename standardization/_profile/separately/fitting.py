"""One task for each group: it reads the group's rows, profiles them, and leaves their sums."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standardization._profile.inputs.columns import amounts
from standardization._profile.inputs.references import as_list, where
from standardization._profile.inputs.totals import expand_options
from standardization._profile.results.indirect import IndirectProfile
from standardization._profile.results.revising import PUBLISHED
from standardization._profile.separately.pooling import POOL, Sets
from standardization._profile.separately.sources import Parts
from standardization._profile.separately.summed import SummedProfile
from standardization._profile.separately.sums import Sums, sums_of
from standardization._types import Integers
from superlearn import as_frame, read_column, run_parts

_MOST_LISTED = 30  # A warning names this many of the pooled groups. `pooled` has them all.


class Fitter(NamedTuple):
    """How to profile a group's rows. `make` takes the arguments of `IndirectProfile`."""

    make: Callable[..., IndirectProfile]
    outcome: str
    provider: str
    missing: str


class Fitted(NamedTuple):
    """A group's profile and its sums. `positions` are those of its rows, in a table of all."""

    profile: IndirectProfile
    sums: Sums
    positions: Integers | None = None


def from_table(
    data: pd.DataFrame, sets: Sets, fit: Fitter, covariates: Sequence[str], options: dict[str, Any]
) -> list[Fitted]:
    codes, labels = data[options["separately"]].factorize()
    owners = {group: place for place, members in enumerate(sets.values()) for group in members}
    by_row = np.array([owners.get(label, -1) for label in labels.tolist()])[codes]
    # Each set's rows are found by one sort, and not by a search for each.
    order = np.argsort(by_row, kind="stable")
    positions = np.split(order, np.searchsorted(by_row[order], range(len(sets))))[1:]
    calls = []
    for (label, members), rows in zip(sets.items(), positions, strict=True):
        own = _own_options(label, expand_options(options, data.index, rows))
        columns = _own_covariates(members, covariates, options)
        calls.append(partial(_of_rows, fit, data.iloc[rows], rows, columns, own))
    return _run(calls, list(map(len, positions)), sets, options)


def from_parts(
    parts: Parts, sets: Sets, fit: Fitter, covariates: Sequence[str], options: dict[str, Any]
) -> list[Fitted]:
    totals = parts.tally.groupby(level=options["separately"], observed=True).sum().to_dict()
    sizes = [sum(totals[group] for group in members) for members in sets.values()]
    calls = []
    for (label, members), size in zip(sets.items(), sizes, strict=True):
        columns = _own_covariates(members, covariates, options)
        arguments = members, size, columns, _own_options(label, options)
        calls.append(partial(_of_part, fit, parts.read, parts.write, *arguments))
    shared = [parts.read] + ([] if parts.write is None else [parts.write])
    return _run(calls, sizes, sets, options, shared)


def _run(
    calls: Sequence[Callable[[], Fitted]],
    sizes: Sequence[int],
    sets: Sets,
    options: dict[str, Any],
    shared: Sequence[Any] = (),
) -> list[Fitted]:
    name = options["separately"]
    if POOL in sets:
        warnings.warn(pooling_sentence(name, sets), stacklevel=6)
    names = [f"In the pool of {name}" if label == POOL else where(name, label) for label in sets]
    named = dict(zip(names, calls, strict=True))
    n_jobs = options.get("n_jobs")
    return run_parts(named, sizes, shared=shared, n_jobs=n_jobs, warns="once", label="Groups done")


def pooling_sentence(name: Hashable, sets: Sets) -> str:
    members = sets[POOL]
    count = sum(map(len, sets.values()))
    listed = ", ".join(map(repr, members[:_MOST_LISTED]))
    listed += " and others" * (len(members) > _MOST_LISTED)
    return (
        f"For want of patients, events or providers, {len(members)} of the {count} groups of "
        f"{name!r} are pooled, with {name!r} as a covariate: {listed}. If the small groups were "
        "too few even together, the pool has the next smallest too."
    )


def _own_covariates(
    members: Sequence[Hashable], covariates: Sequence[str], options: Mapping[str, Any]
) -> list[str]:
    name = options["separately"]
    return list(dict.fromkeys([*covariates, *[name] * (len(members) > 1)]))


def _own_options(label: Hashable, options: dict[str, Any]) -> dict[str, Any]:
    published = options.get(PUBLISHED)
    return options | ({} if published is None else {PUBLISHED: published.parts[label]})


def _of_rows(
    fit: Fitter, rows: pd.DataFrame, positions: Integers, covariates: list[str], options: Any
) -> Fitted:
    profile, used = _profiled(fit, rows, covariates, options)
    return Fitted(profile, sums_of(profile), positions[used])


def _of_part(
    fit: Fitter,
    read: Callable[[list[Hashable]], Any],
    write: Callable[[list[Hashable], pd.DataFrame], object] | None,
    members: list[Hashable],
    size: int,
    covariates: list[str],
    options: dict[str, Any],
) -> Fitted:
    rows = as_frame(read(members))
    if len(rows) != size:
        raise ValueError(
            f"The tally has {size} rows, and {len(rows)} were read. See that the data did not "
            "change, and that the tally counts missing outcomes too."
        )
    profile, used = _profiled(fit, rows, covariates, options)
    if write is not None:
        write(members, in_given_order([(profile, used)], rows[fit.provider]))
    sums = sums_of(profile)
    summed = SummedProfile(sums, profile.settings, profile.calibration())
    summed.readings = profile.readings
    return Fitted(summed._worked_out(), sums)


def _profiled(
    fit: Fitter, rows: pd.DataFrame, covariates: list[str], options: dict[str, Any]
) -> tuple[IndirectProfile, Integers]:
    """Return one group's profile, and the positions of the rows that it has."""
    options = dict(options)
    name = options.pop("separately")
    used = np.flatnonzero(~_is_idle(rows, fit.provider, fit.outcome, options))
    if len(used) < len(rows):
        options = expand_options(options, rows.index, used)
        rows = rows.iloc[used]
    if blank := [each for each in covariates if each in rows and np.all(rows[each].isna())]:
        warnings.warn(
            f"The covariates {blank} are blank throughout, so they adjust for nothing here.",
            stacklevel=2,
        )
    if name in covariates and not isinstance(rows[name].dtype, pd.CategoricalDtype):
        rows = rows.astype({name: "category"})  # Its numbers are codes.
    profile = fit.make(rows, fit.outcome, fit.provider, covariates, fit.missing, options)
    return profile._worked_out(), used


def _is_idle(rows: pd.DataFrame, provider: str, outcome: str, options: Mapping[str, Any]) -> Any:
    """Mark the rows of providers that have no weight or time at risk here, and so add nothing."""
    counts = np.full(len(rows), True)
    for role in ("exposure", "trials"):
        if role in options:
            # An event with no time at risk is left for the profile to refuse.
            has_event = np.nan_to_num(read_column(rows[outcome]).numbers()) > 0
            if options.get("event") is not None:
                has_event = rows[outcome].isin(as_list(options["event"])).to_numpy()
            counts &= (amounts(rows, options[role], role) > 0) | has_event
    for role in ("weights", "frequency"):
        if options.get(role) is not None:
            counts &= amounts(rows, options[role], role) > 0
    providers = rows[provider].factorize(use_na_sentinel=False)[0]
    return np.bincount(providers, counts)[providers] == 0


def in_given_order(
    parts: Sequence[tuple[IndirectProfile, Integers]], providers: pd.Series
) -> pd.DataFrame:
    """Return `patients()` for the given rows, from profiles and the positions of their rows."""
    tables = pd.concat([profile.patients().set_axis(places) for profile, places in parts])
    table = tables.reindex(range(len(providers)))
    table.loc[~table.index.isin(tables.index), "expected"] = 0.0  # These rows have no weight.
    return table.assign(provider=providers.array).set_axis(providers.index)
