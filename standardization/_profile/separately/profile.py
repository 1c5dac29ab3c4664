"""One row and one test for each provider, over groups that each have their own models."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from standardization._profile.inputs.columns import require_column, require_complete
from standardization._profile.inputs.references import as_list
from standardization._profile.results.indirect import IndirectProfile
from standardization._profile.results.revising import PUBLISHED
from standardization._profile.review.alignment import aligned
from standardization._profile.review.breakdown import COLUMNS, withheld
from standardization._profile.review.screen.reading import NOTHING_MORE, Background
from standardization._profile.separately import fitting
from standardization._profile.separately.adding import Addition
from standardization._profile.separately.pooling import POOL, Sets, sets_of_groups
from standardization._profile.separately.screening import with_volumes
from standardization._profile.separately.sources import Parts, tallied
from standardization._profile.separately.summed import SummedProfile
from standardization._profile.verdicts.indirect import require_verdicts
from standardization._types import Floats, Integers
from superlearn import as_frame, read_column


class SeparateProfile(SummedProfile):
    """A profile with `separately=`, whose rows were read in `Parts`."""

    def __init__(
        self,
        parts: Parts,
        fit: fitting.Fitter,
        covariates: Sequence[str],
        options: dict[str, Any],
    ) -> None:
        outcome, provider = fit.outcome, fit.provider
        self.data = rows = tallied(parts, outcome, provider, options)
        sets = _sets(rows, parts.tally.to_numpy(float), outcome, provider, options)
        own = _for_each_group(rows, outcome, options)
        fitted = fitting.from_parts(parts, sets, fit, covariates, own)
        self._add_up(fitted, sets, rows[provider], covariates, options, NOTHING_MORE)
        readings = (sentence for each in fitted for sentence in each.profile.readings)
        self.readings = (*dict.fromkeys(readings), *self.readings)

    def breakdown(
        self,
        column: str | pd.Series,
        measure: Literal["ratio", "difference"] = "ratio",
        *,
        level: float = 0.95,
        suppress: int | None = None,
        rescale: bool = True,
    ) -> pd.DataFrame:
        """By the column of `separately=`, the kinds are the groups, each with its own table."""
        name = self.settings["separately"]
        if isinstance(column, pd.Series) or column != name:
            if not self.has_rows:
                self._of_rows()
            options: dict[str, Any] = {"level": level, "suppress": suppress, "rescale": rescale}
            return IndirectProfile.breakdown(self, column, measure, **options)
        require_verdicts(measure)
        parts = self.parts.values()
        tables = [part.table(measure, level=level)[[*COLUMNS, "status"]] for part in parts]
        providers = np.concatenate([self.counts.index.get_indexer(x.index) for x in tables])
        groups = np.repeat(range(len(tables)), list(map(len, tables)))
        order = np.lexsort((groups, providers))
        labels: Any = [self.counts.index, pd.Index(list(self.parts), tupleize_cols=False)]
        codes: Any = [providers[order], groups[order]]
        index = pd.MultiIndex(labels, codes, names=[self.settings["provider"], name])
        table: pd.DataFrame = pd.concat(tables).iloc[order].set_axis(index)
        counts = pd.concat([part.counts for part in parts]).iloc[order].set_axis(index).fillna(0)
        return withheld(table, counts, self.counts, suppress, self._groups)

    def calibration(self) -> pd.DataFrame:
        tables = {label: part.calibration() for label, part in self.parts.items()}
        return pd.DataFrame(pd.concat(tables, names=[self.settings["separately"]]))

    def _add_up(
        self,
        fitted: Sequence[fitting.Fitted],
        sets: Sets,
        providers: pd.Series,
        covariates: Sequence[str],
        options: dict[str, Any],
        background: Background,
    ) -> None:
        """`providers` has the provider of each row that is to be judged."""
        name = options["separately"]
        labels = providers.factorize(sort=True)[1].tolist()
        index = pd.Index(labels, name=providers.name, tupleize_cols=False)
        seen = {label for each in fitted for label in each.sums.counts.index}
        if idle := [label for label in labels if label not in seen]:
            raise ValueError(
                f"Providers {idle[:5]} have no weight, patients or time at risk in any group. "
                "Remove their rows, or give them some."
            )
        sums = Addition([each.sums for each in fitted], index, name).sums()
        figures = sums.figures
        room = figures["below"].to_numpy(), figures["above"].to_numpy()
        screened = with_volumes(sums.screened, background.volumes, figures["group"].fillna(0), room)

        asked = {key: value for key, value in options.items() if key != PUBLISHED}
        settings = fitted[0].profile.settings | asked | {"covariates": covariates}
        settings["missing"] = "model" if "missing" in sums.columns else "refuse"
        SummedProfile.__init__(self, replace(sums, screened=screened), settings, pd.DataFrame())
        self.parts = {label: each.profile for label, each in zip(sets, fitted, strict=True)}
        for part in self.parts.values():
            if isinstance(part, SummedProfile):
                part._forget_clusters()
        self._sets = sets
        self.pooled = tuple(sets.get(POOL, []))
        self.readings = (f"The models are fitted separately to the groups of {name!r}.",)
        if POOL in sets:
            self.readings += (fitting.pooling_sentence(name, sets),)


class SeparateRowsProfile(SeparateProfile):
    """A profile with `separately=` of a table. It has the rows too, in each group's own profile."""

    has_rows = True

    def __init__(
        self,
        data: Any,
        outcome: str,
        provider: str,
        covariates: Sequence[str],
        missing: str,
        options: dict[str, Any],
        background: Background = NOTHING_MORE,
    ) -> None:
        data = as_frame(data)
        require_column(data, outcome, "outcome")
        sets = _sets(data, np.ones(len(data)), outcome, provider, options)
        fit = fitting.Fitter(IndirectProfile, outcome, provider, missing)
        own = _for_each_group(data, outcome, options)
        fitted = fitting.from_table(data, sets, fit, covariates, own)
        judged = self._given_providers = data[provider].copy()
        if "baseline" in options:
            judged = judged[~data[options["period"]].isin(as_list(options["baseline"]))]
        self._add_up(fitted, sets, judged, covariates, options, background)
        self._positions: list[Any] = [each.positions for each in fitted]

    @cached_property
    def data(self) -> pd.DataFrame:  # type: ignore[override]
        rows = self._joined([part.data for part in self.parts.values()])
        return rows if self._is_as_given else rows.reset_index(drop=True)

    @property
    def weights(self) -> Floats:
        weights = np.concatenate([part._given_weights for part in self.parts.values()])
        return np.asarray(weights[self._order] / weights.mean())

    def patients(self) -> pd.DataFrame:
        parts = list(zip(self.parts.values(), self._positions, strict=True))
        return fitting.in_given_order(parts, self._given_providers)

    def predictions(self) -> pd.DataFrame:
        return self._by_row([part.predictions() for part in self.parts.values()], "weight")

    def _rows_to_break_down(self) -> pd.DataFrame:
        tables = [part._rows_to_break_down() for part in self.parts.values()]
        return self._by_row(tables, "weight", "counted")

    def _column_of_kinds(self, column: str | pd.Series) -> tuple[pd.Series, None]:
        if isinstance(column, pd.Series):
            return aligned(column, self.data, self._given_providers.index, self._sources), None
        require_column(self.data, column, "column")
        parts = [part._specification.unimputed[[column]] for part in self.parts.values()]
        return self._joined(parts)[column].set_axis(self.data.index), None

    def _rows_in_time(self, order: str) -> pd.DataFrame:
        return IndirectProfile._rows_in_time(self, order)

    def _rows_at(self, order: str, places: Floats) -> pd.DataFrame:
        ends = np.cumsum([len(part.data) for part in self.parts.values()])
        by_part = np.split(places[np.argsort(self._order)], ends[:-1])
        pairs = zip(self.parts.values(), by_part, strict=True)
        tables = [part._rows_at(order, own) for part, own in pairs]
        return self._joined(tables).reset_index(drop=True)

    @property
    def _has_unknown_outcomes(self) -> bool:
        return any(part._has_unknown_outcomes for part in self.parts.values())

    @cached_property
    def _unsorted_sources(self) -> Integers:
        """The given row of each row that was analysed, group after group."""
        pairs = zip(self.parts.values(), self._positions, strict=True)
        return np.concatenate([own if x._sources is None else own[x._sources] for x, own in pairs])

    @cached_property
    def _order(self) -> Integers:
        return np.argsort(self._unsorted_sources, kind="stable")

    @property
    def _sources(self) -> Integers:
        return self._unsorted_sources[self._order]

    @property
    def _is_as_given(self) -> bool:
        return all(part._sources is None for part in self.parts.values())

    def _joined(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables).iloc[self._order]

    def _by_row(self, tables: Sequence[pd.DataFrame], *weights: str) -> pd.DataFrame:
        """Join tables by row, whose `provider` is a position and whose `weights` have mean 1."""
        parts = self.parts.values()
        overall = np.concatenate([part._given_weights for part in parts]).mean()
        for part, table in zip(parts, tables, strict=True):
            places = np.append(self.counts.index.get_indexer(part.counts.index), len(self.counts))
            table["provider"] = places.take(table["provider"].to_numpy(), mode="clip")
            table[list(weights)] *= part._given_weights.mean() / overall
        return self._joined(tables).reset_index(drop=True)


def _sets(
    rows: pd.DataFrame, copies: Floats, outcome: str, provider: str, options: dict[str, Any]
) -> Sets:
    """Return each fit's groups. A revision keeps those of the published run."""
    name = options["separately"]
    groups = require_complete(rows, name, "separately")
    require_complete(rows, provider, "provider")
    if (published := options.get(PUBLISHED)) is None:
        return sets_of_groups(rows, copies, outcome, provider, options)
    if "baseline" in options:
        groups = groups[~rows[options["period"]].isin(as_list(options["baseline"]))]
    present = set(groups.unique().tolist())
    sets: Sets = published._sets
    if new := present.difference(*sets.values()):
        raise ValueError(
            f"The groups {sorted(new, key=str)[:5]} of {name!r} are new, so they have no models to "
            "revise by. Fit afresh."
        )
    return {label: members for label, members in sets.items() if present.intersection(members)}


def _for_each_group(rows: pd.DataFrame, outcome: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return the groups' options. A measurement is one even in a group where it is 0 or 1."""
    is_stated = options.keys() & {"time", "exposure", "trials"} or any(
        options.get(name) is not None for name in ("event", "outcome_type")
    )
    column = rows.get(outcome)
    is_measured = column is None or (column.nunique() > 2 and read_column(column).kind == "number")
    forced = {"outcome_type": "continuous"} if is_measured and not is_stated else {}
    return options | forced
