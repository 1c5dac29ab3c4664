"""One column's kinds of case: each provider's mix of them, and its results in each."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from standardization import IndirectProfile, Status, kinds_of_case
from standardization._app.report.amounts import FEWEST_EXPECTED_FOR_PERCENT, FEWEST_FOR_PERCENT
from standardization._app.report.findings import Findings
from standardization._app.report.pages.anonymity import AnonymousLabels
from standardization._app.report.words import plain

# A page shows this many of the commonest kinds, and merges the rest.
MOST_KINDS = 8
# A longer name is shortened, to leave room for the figures.
_LONGEST_NAME = 80


class Kinds:
    """`places` has each row's provider, as a position in the table. `rescale` is `breakdown`'s."""

    def __init__(
        self, findings: Findings, labels: AnonymousLabels, name: str, places: Any, rescale: bool
    ) -> None:
        profile = findings.profile
        self._findings = findings
        self._labels = labels
        self._name = name
        self.heading = plain(labels.column(name), _LONGEST_NAME)
        self.has_mix = name in profile.data
        self.note: list[str] = []
        self._results: dict[Hashable, pd.DataFrame] = {}
        # A table of person-time may have been added up over this column.
        column: str | pd.Series = name
        if self.has_mix:
            kinds = self._kinds()
            self._count(kinds, places)
            column = pd.Series(kinds, profile.data.index, name=name)
        elif not isinstance(profile, IndirectProfile):
            raise ValueError(
                f"The data have no column {name!r} for breakdown=. "
                f"Choose from {list(profile.data)[:20]}."
            )
        if isinstance(profile, IndirectProfile):
            self._break_down(profile, column, rescale)

    def name_of(self, kind: Hashable) -> str:
        return plain(self._labels.value(self._name, kind), _LONGEST_NAME)

    def mix(self, label: Hashable) -> list[tuple[str, str, str]]:
        """Return each kind with its share here and everywhere, or nothing if that is suppressed."""
        if label not in self._shares.index:
            return []
        counts = self._counts.loc[[label]].iloc[0]
        own = self._shares.loc[[label]].iloc[0].map(_share)
        if counts.sum() < FEWEST_FOR_PERCENT and self._findings.kind != "rate":
            own = counts.map(lambda count: f"{count:.0f} of {counts.sum():.0f}")
        return list(zip(map(self.name_of, own.index), own, self._everyone.map(_share), strict=True))

    def results(self, label: Hashable) -> pd.DataFrame | None:
        return self._results.get(label)

    def _kinds(self) -> "pd.Categorical[Any]":
        """Merge the rare kinds, and those that name a provider, such as a referring hospital."""
        column = self._findings.profile.data[self._name]
        kinds = kinds_of_case(column)
        sizes = pd.Series(np.bincount(kinds.codes))
        is_rare = self._findings.suppression.is_small(sizes)
        shown = []
        for place in sizes[~is_rare].sort_values(ascending=False, kind="stable").index:
            if not self._labels.names_one(self._name, kinds.categories[place]):
                shown.append(place)
            if len(shown) == MOST_KINDS:
                break
        return kinds_of_case(column, most=MOST_KINDS, merged=kinds.categories.delete(shown))

    def _count(self, kinds: "pd.Categorical[Any]", places: Any) -> None:
        findings = self._findings
        providers = findings.table.index
        weights = findings.profile.weights * (places < len(providers))
        count = len(kinds.categories)
        cells = np.minimum(places, len(providers) - 1) * count + kinds.codes

        def total(values: Any) -> pd.DataFrame:
            sums = np.bincount(cells, values, len(providers) * count).reshape(-1, count)
            return pd.DataFrame(sums, providers, kinds.categories)

        sizes = total(weights)
        self._counts = total(1.0 * (weights > 0))
        self._shares = sizes.div(sizes.sum(axis=1), axis=0)
        self._everyone = sizes.sum() / sizes.sum().sum()
        if findings.suppress:
            self._shares = self._shares[~findings.suppression.hides(self._counts)]

    def _break_down(self, profile: IndirectProfile, column: str | pd.Series, rescale: bool) -> None:
        findings = self._findings
        options: dict[str, Any] = findings.choice | {"level": findings.level}
        table = unscaled = profile.breakdown(
            column, **options, suppress=findings.suppress, rescale=False
        )
        if self._name not in findings.adjusted_for and not findings.is_given:
            if rescale:
                table = profile.breakdown(column, **options, suppress=findings.suppress)
            self.note = self._note(unscaled, is_scaled=not table.equals(unscaled))
        shown = table[table["status"] != Status.SUPPRESSED]
        for label, part in shown.groupby(level=0, sort=False):
            self._results[label] = part.droplevel(0)

    def _note(self, unscaled: pd.DataFrame, *, is_scaled: bool) -> list[str]:
        """Say how the kinds of a column that was no covariate fare everywhere."""
        findings = self._findings
        providers = findings.provider.many
        sentences = [f"The verdict does not allow for “{self.heading}”."]
        totals = unscaled[["observed", "expected"]].groupby(level=1, observed=True).sum()
        totals = totals[totals["expected"] >= FEWEST_EXPECTED_FOR_PERCENT]
        # Under suppression, a kind's total would give away the counts of the hidden providers.
        if len(totals) and not (findings.suppress or findings.lacks_ratio):
            ratios = totals["observed"] / totals["expected"]
            parts = [f"{ratio:.2f} for “{self.name_of(kind)}”" for kind, ratio in ratios.items()]
            sentences.append(f"Over all {providers}, the ratio is {', '.join(parts)}.")
        if is_scaled:
            sentences.append(
                f"The kinds differ at all {providers}, so “Expected” in this table is rescaled for "
                "each kind. The table therefore hides a gap that all share, and does not add up to "
                "the total above."
            )
        else:
            sentences.append(f"Any gap that all {providers} share shows in this table too.")
        return sentences


def _share(share: float) -> str:
    """Write a whole percentage, which is 0% or 100% only if that is exact."""
    text = f"{share:.0%}"
    if np.isclose(share, round(share)):
        return text
    return {"0%": "<1%", "100%": ">99%"}.get(text, text)
