"""How completely and how deeply each provider records, and whether that could account for a flag.

A recording *habit* is measured by one number for each row: whether a covariate is blank, or how
many conditions are listed (the *depth*). The habit is regressed additively on the provider and the
other covariates. A provider's *gap* is its difference from the median provider, for similar
patients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import tmle
from standardization._profile.guards import TINY
from standardization._profile.inputs.blanks import is_blank
from standardization._profile.inputs.cases import kinds_of_case
from standardization._profile.verdicts.peers import Peers
from standardization._profile.verdicts.statuses import Status, naming
from standardization._types import Floats, Integers
from superlearn import read_column

# A provider stands out if its gap exceeds this multiple of both its standard error and the spread
# between providers. A normal deviate is that far from zero about 1 time in 80.
STANDS_OUT = 2.5
# The spread is used only with at least this many providers. Among fewer, the outlier itself would
# determine the spread. The value is a judgement.
FEWEST_FOR_SPREAD = 5
# A flag gets a caution if a habit's bias could cover this fraction of the distance from the
# confidence limit to the reference. It is below 1 because the bias is itself underestimated, and
# its exact value is a judgement.
ACCOUNTS_FOR = 0.5
# With at least this many yes-or-no covariates, they are read together as a list of conditions. The
# value is a judgement.
FEWEST_CONDITIONS = 5
CONDITIONS = "the yes-or-no covariates"
# In the additive model a numeric covariate is cut into deciles, by convention.
BANDS = 10
# A categorical covariate keeps this many levels. It is a judgement that more would fit noise.
MOST_KINDS = 200
# A habit in one covariate is adjusted for at most this many others. With all of them, the time
# would grow as the square of their number. Only a covariate that differs between providers can
# explain a gap, so those that differ most are chosen. The value is a judgement.
MOST_ADJUSTED_FOR = 25
_YES = {"1", "true", "yes", "y"}
_NO = {"0", "false", "no", "n"}


@dataclass(frozen=True)
class Habit:
    name: str
    columns: Sequence[Any]
    values: Floats
    is_depth: bool


class Recording:
    """The providers' recording habits.

    `covariates` are as they were given, before any imputation. `outcomes` is NaN where unknown.
    """

    def __init__(self, covariates: pd.DataFrame, outcomes: Floats, peers: Peers) -> None:
        self._covariates = covariates
        self._peers = peers
        self._outcomes = np.nan_to_num(outcomes)
        self._weights = peers.weights * ~np.isnan(outcomes)
        self._kinds: dict[Any, Integers] = {}
        self._fitted: dict[tuple[str, bool], tuple[Floats, Floats]] = {}

    def table(self) -> pd.DataFrame:
        peers = self._peers
        columns = dict[str, Any]()
        sizes = peers.total(peers.weights)
        for name, habit in self._totals.items():
            own = peers.mean(habit.values)
            with np.errstate(divide="ignore", invalid="ignore"):
                others = (sizes @ own - sizes * own) / (sizes.sum() - sizes)
            expected = np.clip(own - self._fit(habit)[0], 0, None if habit.is_depth else 1)
            columns |= {name: own, f"{name}_others": others, f"{name}_expected": expected}
        names = [
            f"{name}{end}" for name in ("blanks", "depth") for end in ("", "_others", "_expected")
        ]
        return pd.DataFrame(columns).reindex(columns=names).assign(unusual=self.unusual())

    def unusual(self) -> pd.Series:
        """Name the covariates in which each provider stands out."""
        names: list[dict[str, None]] = [{} for _ in self._rows]
        for habit in self._habits:
            for place in np.flatnonzero(self._stands_out(habit)):
                names[place][habit.name] = None
        return pd.Series([", ".join(each) or None for each in names])

    def with_cautions(self, table: pd.DataFrame, scales: Floats | float = 1.0) -> pd.DataFrame:
        """Caution the flags that a habit could account for. `scales` turn estimates into means."""
        sides = table["flag"].map({"higher": 1.0, "lower": -1.0}).fillna(0).to_numpy(float)
        ends = np.where(sides > 0, table["ci_low"], table["ci_high"])
        margins = ACCOUNTS_FOR * np.abs(ends - table.get("reference", np.nan)) * scales
        statuses = table["status"]
        is_open = (sides != 0) & (statuses.map(Status.reason_of) != Status.IMPUTED).to_numpy()
        for habit in self._habits if is_open.any() else []:
            # This quick check avoids fitting a model for most habits.
            if np.any(is_open & self._differs(habit)):
                marked = is_open & self._stands_out(habit) & (self._bias(habit, sides) > margins)
                statuses = statuses.mask(marked, naming(Status.RECORDING, habit.name))
                is_open = is_open & ~marked
        return table.assign(status=statuses)

    def counted(self) -> list[Floats]:
        """Return, by row, every count that the table could disclose.

        They include the rows with any blank, less the rows with a blank in each single covariate.
        """
        blanks = self._totals["blanks"].values
        others = [blanks - habit.values for habit in self._habits if not habit.is_depth]
        return [1 - blanks, *others, *(habit.values for habit in self._totals.values())]

    @cached_property
    def _totals(self) -> dict[str, Habit]:
        """Two overall habits: whether a row has any blank, and its total number of conditions."""
        blanks, depths = ([h for h in self._habits if h.is_depth == d] for d in (False, True))
        any_blank = 1.0 * (sum((h.values for h in blanks), np.zeros(len(self._weights))) > 0)
        totals = {"blanks": Habit("", [], any_blank, False)}
        if depths:
            columns = [name for habit in depths for name in habit.columns]
            totals["depth"] = Habit("", columns, np.sum([h.values for h in depths], axis=0), True)
        return totals

    @cached_property
    def _habits(self) -> list[Habit]:
        habits = []
        conditions = {}
        for name in sorted(self._covariates, key=str):
            column = self._covariates[name]
            if (reading := read_column(column)).kind == "codes":
                habits.append(Habit(str(name), [name], np.nan_to_num(reading.numbers()), True))
                continue
            if (blanks := self._blanks[name]).any():
                habits.append(Habit(str(name), [name], blanks, False))
            if (has := _condition(column, blanks)) is not None:
                conditions[name] = has
        if len(conditions) >= FEWEST_CONDITIONS:
            depths = np.add.reduce([*conditions.values()], dtype=np.uint16).astype(float)
            habits.append(Habit(CONDITIONS, list(conditions), depths, True))
        return habits

    @cached_property
    def _blanks(self) -> dict[Any, Any]:
        return {name: is_blank(column) for name, column in self._covariates.items()}

    def _kinds_of(self, name: Any) -> Integers:
        if name not in self._kinds:
            kinds = kinds_of_case(self._covariates[name], bands=BANDS, most=MOST_KINDS)
            self._kinds[name] = kinds.codes
        return self._kinds[name]

    def _fit(self, habit: Habit) -> tuple[Floats, Floats]:
        """Return the gaps and the residuals."""
        if (key := (habit.name, habit.is_depth)) not in self._fitted:
            peers = self._peers
            categories = [self._known_kinds(name) for name in self._adjusted_for(habit)]
            effects, residuals = tmle.additive_effects(
                habit.values, peers.providers, categories, weights=peers.weights
            )
            self._fitted[key] = effects - self._median(effects), residuals
        return self._fitted[key]

    def _adjusted_for(self, habit: Habit) -> list[Any]:
        """Return the covariates in a habit's model. The overall habits, being few, get them all."""
        names = self._case_mix
        if habit.name and len(names) > MOST_ADJUSTED_FOR:
            names = self._most_telling
        return [name for name in names if name not in habit.columns]

    @cached_property
    def _case_mix(self) -> list[Any]:
        """The covariates that a habit may be adjusted for. Lists of conditions are habits too."""
        listed = {name for habit in self._habits if habit.is_depth for name in habit.columns}
        return [name for name in sorted(self._covariates, key=str) if name not in listed]

    @cached_property
    def _most_telling(self) -> list[Any]:
        """Those of them that differ most between providers."""
        excess = {name: self._excess_chi_square(name) for name in self._case_mix}
        return sorted(excess, key=lambda name: -excess[name])[:MOST_ADJUSTED_FOR]

    def _excess_chi_square(self, name: Any) -> float:
        """Return Pearson's χ² for providers by a covariate's kinds, less its degrees of freedom."""
        kinds = self._known_kinds(name)
        is_known = (kinds >= 0) & (self._peers.weights > 0)
        if not is_known.any():
            return -np.inf
        counts = stats.contingency.crosstab(self._peers.providers[is_known], kinds[is_known]).count
        test = stats.chi2_contingency(counts, correction=False)
        return float(test.statistic - test.dof)

    def _known_kinds(self, name: Any) -> Integers:
        """Return each row's kind, or −1 for a blank, since no habit is adjusted for another."""
        return np.where(self._blanks[name], -1, self._kinds_of(name))

    def _median(self, values: Floats) -> float:
        """Return the median over providers, weighted by their sizes.

        Without the weights, tiny providers would make the median 0 for any rare blank.
        """
        order = np.argsort(values)
        sizes = np.cumsum(self._rows[order])
        return float(values[order][np.searchsorted(sizes, sizes[-1] / 2)])

    @cached_property
    def _rows(self) -> Floats:
        """Each provider's effective number of rows."""
        weights = self._peers.weights
        return self._peers.total(weights) ** 2 / self._peers.total(weights**2)

    def _differs(self, habit: Habit) -> Any:
        """Mark the providers that differ from the median by more than chance, before any model."""
        means = self._peers.mean(1.0 * habit.values)
        weights = self._peers.weights
        usual = self._median(means)
        if habit.is_depth:
            within = np.average((habit.values - means[self._peers.providers]) ** 2, weights=weights)
            return np.abs(means - usual) > STANDS_OUT * np.sqrt(within / self._rows)
        rows = self._rows.round()
        chance = stats.binom.sf((means * rows).round() - 1, rows, max(usual, 1 / rows.sum()))
        return chance < stats.norm.sf(STANDS_OUT)

    def _stands_out(self, habit: Habit) -> Any:
        """Mark the providers whose gap exceeds both chance and the usual spread between providers.

        Some spread is allowed because providers' patients also differ in unrecorded ways.
        """
        if not (differs := self._differs(habit)).any():
            return differs
        gaps, residuals = self._fit(habit)
        spread = (
            self._median(np.abs(gaps)) / stats.norm.ppf(0.75) * (len(gaps) >= FEWEST_FOR_SPREAD)
        )
        errors = np.sqrt(np.average(residuals**2, weights=self._peers.weights) / self._rows)
        sizes = np.abs(gaps) if habit.is_depth else gaps
        return differs & (sizes > STANDS_OUT * np.maximum(errors, spread))

    def _bias(self, habit: Habit, sides: Floats) -> Floats:
        """How far the gap could move a provider's mean towards the side of its flag.

        Each unrecorded condition is taken to shift the outcome by its slope on the number of
        conditions listed. Each blank is taken to hide a patient whose expected outcome is one
        standard deviation of that covariate's effect away from the rest.
        """
        gaps, residuals = self._fit(habit)
        weights = self._weights
        outcomes = self._outcomes
        if habit.is_depth:
            slope = (weights * residuals) @ outcomes / (weights @ residuals**2 + TINY)
            return np.asarray(-sides * slope * gaps)
        kinds = self._kinds_of(habit.columns[0])
        weights = weights * ~habit.values.astype(bool)
        if not weights.any():
            return np.zeros(len(gaps))
        means = _means(kinds, outcomes, weights)[kinds]
        between = np.average((means - np.average(means, weights=weights)) ** 2, weights=weights)
        within = np.average((outcomes - means) ** 2, weights=weights)
        by_chance = kinds.max() * within / np.count_nonzero(weights)
        return np.asarray(gaps * np.sqrt(max(between - by_chance, 0)))


def _means(kinds: Integers, values: Floats, weights: Floats) -> Floats:
    return np.asarray(np.bincount(kinds, weights * values) / (np.bincount(kinds, weights) + TINY))


def _condition(column: pd.Series, blanks: Any) -> Any:
    """Mark the rows that say yes. Return None unless the column is yes-or-no, and mostly no."""
    if column.dtype.kind in "biuf":
        has, lacks = ((column == value).to_numpy(bool, na_value=False) for value in (1, 0))
    else:
        codes, values = column.factorize()
        words = [str(value).casefold().removesuffix(".0") for value in values]
        has, lacks = (np.isin([*words, ""], list(each))[codes] for each in (_YES, _NO))
    return has if np.all(has | lacks | blanks) and 0 < has.mean() < 0.5 else None
