"""One column's kinds of case: each provider's mix of them, and its results in each."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from standardization import IndirectProfile, Status, kinds_of_case
from standardization._app.report.findings import Findings
from standardization._app.report.words import plain

# A page shows this many of the commonest kinds, and merges the rest.
MOST_KINDS = 8


class Kinds:
    """`places` has each row's provider, as a position in the table."""

    def __init__(self, findings: Findings, name: str, places: Any) -> None:
        profile = findings.profile
        labels = findings.table.index
        self.name = name
        # A covariate may hold providers' names, such as the referring hospital. Those kinds are
        # not shown, since a page must name no other provider.
        names = {text for text in map(str, labels) if not text.isdecimal()}
        self.has_mix = name in profile.data
        if not self.has_mix:
            if not isinstance(profile, IndirectProfile):
                raise ValueError(
                    f"The data have no column {name!r} for breakdown=. "
                    f"Choose from {list(profile.data)[:20]}."
                )
            # A table of person-time may have been added up over this column.
            self._shares = pd.DataFrame()
            self._results = _results(findings, name, names)
            return
        kinds = kinds_of_case(profile.data[name])
        is_rare = findings.suppression.is_small(np.bincount(kinds.codes))
        merged = kinds.categories[is_rare | kinds.categories.map(str).isin(names)]
        kinds = kinds_of_case(profile.data[name], most=MOST_KINDS, merged=merged)

        weights = profile.fit.weights * (places < len(labels))
        count = len(kinds.categories)
        cells = np.minimum(places, len(labels) - 1) * count + kinds.codes
        sizes, rows = (
            pd.DataFrame(
                np.bincount(cells, w, len(labels) * count).reshape(-1, count),
                labels,
                kinds.categories,
            )
            for w in (weights, 1.0 * (weights > 0))
        )
        self._shares = sizes.div(sizes.sum(axis=1), axis=0)
        self._everyone = sizes.sum() / sizes.sum().sum()
        if findings.suppress:
            is_hidden = findings.suppression.hides(rows)
            self._shares = self._shares[~is_hidden]

        self._results = _results(findings, pd.Series(kinds, profile.data.index, name=name), names)

    def mix(self, label: Hashable) -> list[tuple[str, float, float]]:
        """Return each kind with its share here and everywhere, or nothing if that is suppressed."""
        if label not in self._shares.index:
            return []
        own = self._shares.loc[[label]].iloc[0]
        return list(zip((plain(kind, 40) for kind in own.index), own, self._everyone, strict=True))

    def results(self, label: Hashable) -> pd.DataFrame | None:
        return self._results.get(label)


def _results(
    findings: Findings, column: str | pd.Series, hidden_kinds: set[str]
) -> dict[Hashable, pd.DataFrame]:
    """Return each provider's results by kind of case, if the profile has any."""
    profile = findings.profile
    if not isinstance(profile, IndirectProfile) or findings.measure is None:
        return {}
    table = profile.breakdown(
        column, findings.measure, level=findings.level, suppress=findings.suppress
    )
    is_named = table.index.get_level_values(1).map(str).isin(hidden_kinds)
    shown = table[(table["status"] != Status.SUPPRESSED) & ~is_named]
    return {label: part.droplevel(0) for label, part in shown.groupby(level=0, sort=False)}
