"""The sums of several groups, added up by provider.

A provider has the share a of its weight in a group. Its means are Σ a × mean, and the groups'
errors are independent, apart from any clusters that they share.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import tmle
from standardization._profile.guards import ROUNDING, TINY
from standardization._profile.review.recording import Recorded
from standardization._profile.separately import screening, statuses
from standardization._profile.separately.measures import SummedMeasures, WaldVariances
from standardization._profile.separately.sums import Sums
from standardization._profile.verdicts.case_mix import CaseMix, follows_trend
from standardization._profile.verdicts.indirect import may_be_zero
from standardization._profile.verdicts.peers import ALONE, MOST_OWN, excess_shares
from standardization._profile.verdicts.statuses import Status, Statuses, naming
from standardization._types import Floats


class Addition:
    """The `parts`, each a group of the column `name`. `index` has all their providers."""

    def __init__(self, parts: Sequence[Sums], index: pd.Index, name: Hashable) -> None:
        self._parts = parts
        self._index = index
        self._name = name
        self._places = [index.get_indexer(part.counts.index) for part in parts]
        self._part_weights = self._each("weight")
        self._weights = self._total(self._part_weights)
        self._shares = self._as_shares(self._part_weights)

    def sums(self) -> Sums:
        parts = self._parts
        lows, highs = zip(*(part.outcome.possible for part in parts), strict=True)
        outcome = parts[0].outcome._replace(possible=(min(lows), max(highs)))
        figures = self._figures()
        moments = np.sum([part.moments for part in parts], axis=0)
        screened = [part.screened for part in parts]
        recorded = self._recorded()
        return Sums(
            outcome,
            all(part.has_interval for part in parts),
            self._counts(),
            self._table([part.columns for part in parts]),
            figures,
            moments,
            self._measures(outcome.possible[0], moments, figures, recorded),
            screening.over_groups(
                screened, self._places, self._shares, figures["error"].to_numpy()
            ),
            recorded,
        )

    def _figures(self) -> pd.DataFrame:
        """A confounder of one strength in every group has the bias scale Σ a × scale."""
        figures = {name: self._mean(self._each(name)) for name in ("below", "above", "bias_scale")}
        figures |= {
            "n": self._total(self._each("n")).astype(int),
            "weight": self._weights,
            "squares": self._variance(self._each("squares")),
            "error": np.sqrt(self._variance([each**2 for each in self._each("error")])),
        }
        groups = pd.concat([part.figures["group"] for part in self._parts])
        return pd.DataFrame(figures, self._index).assign(group=groups[~groups.index.duplicated()])

    def _counts(self) -> pd.DataFrame:
        """A group that does not count its recorded outcomes has recorded them all."""
        tables = [part.counts for part in self._parts]
        if any("recorded" in table for table in tables):
            tables = [
                table if "recorded" in table else table.assign(recorded=sizes)
                for table, sizes in zip(tables, self._each("n"), strict=True)
            ]
        # A measurement has `events` only if it is a count in every group.
        return self._table(tables)[[x for x in tables[0] if all(x in each for each in tables)]]

    def _measures(
        self, lowest: float, moments: Floats, figures: pd.DataFrame, recorded: Recorded
    ) -> SummedMeasures:
        each = [part.measures for part in self._parts]
        tests = self._tests()
        means = {name: self._mean([one.means[name] for one in each]) for name in each[0].means}
        own_shares = self._mean([one.own_shares for one in each])
        expected = means["expected"]
        if lowest == 0 or not self._parts[0].has_interval:
            has_ratio = self._total([~one.lacks_ratio[Status.NO_RATIO] for one in each]) > 0
            lacks_ratio = ~has_ratio | (expected <= ROUNDING * expected.max(initial=0))
        else:
            lacks_ratio = may_be_zero(expected, tests.expected().std_errors(), moments)

        # A ratio rests on each group by its share of the expected total.
        shares = self._shares
        if lowest == 0:
            totals = [
                w * x.means["expected"] for w, x in zip(self._part_weights, each, strict=True)
            ]
            shares = self._as_shares([np.maximum(total, TINY) for total in totals])
        found = statuses.over_groups(
            [x.statuses for x in each], self._places, shares, len(expected)
        )
        overall = self._without_peers(own_shares, figures["group"])
        overall[Status.MISFIT] = _follows_trend(tests, figures, recorded)
        for status, marked in overall.items():
            found[status] = found.get(status, False) | marked
        variances = WaldVariances(*(tests.inflation * each for each in self._wald_variances(means)))
        return SummedMeasures(
            tests, means, variances, own_shares, {Status.NO_RATIO: lacks_ratio}, found
        )

    def _tests(self) -> tmle.LevelSums:
        def padded(values: Sequence[Any], filling: int) -> list[Any]:
            pairs = zip(values, self._parts, strict=True)
            return [np.append(own, [filling] * part.baseline_levels) for own, part in pairs]

        tests = [part.measures.tests for part in self._parts]
        return tmle.LevelSums.added(tests, padded(self._places, -1), padded(self._part_weights, 0))

    def _wald_variances(self, means: dict[str, Floats]) -> list[Floats]:
        """By the law of total variance, a mean m has Σ a² [var(m_g) + (m_g − m)² Σ s²].

        Here m_g is its value in a group, whose rows have the shares s.
        """

        def value(means: dict[str, Floats], measure: str) -> Floats:
            return means.get(measure, means["observed"] - means["expected"])

        found = []
        for measure in WaldVariances._fields:
            overall = value(means, measure)
            terms = [
                getattr(part.measures.variances, measure)
                + (value(part.measures.means, measure) - overall[places]) ** 2 * squares
                for part, places, squares in zip(
                    self._parts, self._places, self._each("squares"), strict=True
                )
            ]
            found.append(self._variance(terms))
        return found

    def _without_peers(self, own_shares: Floats, groups: pd.Series) -> Statuses:
        """Mark the providers that have most of the patients of the groups that they see."""
        strata = groups.factorize(use_na_sentinel=False)[0]
        excess = excess_shares(own_shares, self._weights, strata)
        return {
            naming(Status.NO_PEERS, self._name): excess > ALONE,
            naming(Status.FEW_PEERS, self._name): excess > MOST_OWN,
        }

    def _recorded(self) -> Recorded:
        """Average each figure over the groups that have it."""
        tables = [part.recorded.table for part in self._parts]
        weights = np.concatenate(self._part_weights)
        places = np.concatenate(self._places)
        stacked = pd.concat(tables, ignore_index=True)
        figures = stacked.drop(columns="unusual")
        sizes = figures.notna().mul(weights, axis=0).groupby(places).sum()
        table = figures.mul(weights, axis=0).groupby(places).sum(min_count=1) / sizes
        for name in ("blanks", "depth"):
            totals = (table[name] * sizes[name]).fillna(0)
            table[f"{name}_others"] = (totals.sum() - totals) / (sizes[name].sum() - sizes[name])
        causes = stacked["unusual"].dropna().astype(str).str.split(", ").explode()
        named = causes.groupby(places[causes.index]).agg(lambda each: ", ".join(each.unique()))
        table = table.assign(unusual=named).set_axis(self._index)
        return Recorded(table, self._table([part.recorded.counts for part in self._parts]))

    def _each(self, figure: str) -> list[Floats]:
        return [part.figures[figure].to_numpy() for part in self._parts]

    def _total(self, values: Sequence[Any]) -> Floats:
        places = np.concatenate(self._places)
        return np.bincount(places, np.concatenate(values), len(self._index)).astype(float)

    def _as_shares(self, values: Sequence[Floats]) -> list[Floats]:
        totals = self._total(values)
        return [own / totals[places] for own, places in zip(values, self._places, strict=True)]

    def _mean(self, values: Sequence[Floats]) -> Floats:
        return self._total([a * own for a, own in zip(self._shares, values, strict=True)])

    def _variance(self, values: Sequence[Floats]) -> Floats:
        return self._total([a**2 * own for a, own in zip(self._shares, values, strict=True)])

    def _table(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Add up tables of totals. One that lacks a column has zeros there."""
        names = dict.fromkeys(name for table in tables for name in table)
        filled = [table.reindex(columns=list(names), fill_value=0) for table in tables]
        stacked = pd.concat(filled, ignore_index=True)
        return stacked.groupby(np.concatenate(self._places)).sum().set_axis(self._index)


def _follows_trend(tests: tmle.LevelSums, figures: pd.DataFrame, recorded: Recorded) -> Any:
    """Case mix that the models miss may be too slight to show in any one group."""
    difference = tests.difference()
    expected = tests.expected()
    errors = np.maximum(difference.std_errors(difference.null), difference.std_errors())
    sizes = 1 / figures["squares"].to_numpy()
    within = np.average(sizes * expected.std_errors() ** 2, weights=sizes)
    mix = CaseMix(sizes, expected.estimates, float(within))
    is_unusual = recorded.table["unusual"].notna().to_numpy
    return follows_trend(difference.estimates, errors, mix, is_unusual)
