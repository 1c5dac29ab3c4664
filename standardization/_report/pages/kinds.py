"""One column's kinds of case: each provider's mix of them, and its results in each."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from standardization._inputs.cases import commonest, kinds_of_case
from standardization._inputs.columns import require_column
from standardization._profiles.indirect import IndirectProfile
from standardization._report.findings import Findings
from standardization._report.words import plain
from standardization._verdicts.suppression import SUPPRESSED, hidden_in_detail, is_small

MOST_KINDS = 8  # the rest are shown as one


class Kinds:
    """`places` has each row's provider, as a position in the table."""

    def __init__(self, findings: Findings, name: str, places: Any) -> None:
        profile, labels, self.name = findings.profile, findings.table.index, name
        require_column(profile.data, name, "breakdown")
        kinds = kinds_of_case(profile.data[name])
        # A referring hospital is a covariate too, and no page may name one.
        names = {text for text in map(str, labels) if not text.isdecimal()}
        is_rare = is_small(np.bincount(kinds.codes), findings.suppress)
        kinds = commonest(kinds, MOST_KINDS, is_rare | kinds.categories.map(str).isin(names))

        weights, count = profile.fit.weights * (places < len(labels)), len(kinds.categories)
        cells = np.minimum(places, len(labels) - 1) * count + kinds.codes
        sizes, rows = (
            pd.DataFrame(
                np.bincount(cells, w, len(labels) * count).reshape(-1, count),
                labels,
                kinds.categories,
            )
            for w in (weights, 1.0 * (weights > 0))
        )
        self._shares, self._everyone = (
            sizes.div(sizes.sum(axis=1), axis=0),
            sizes.sum() / sizes.sum().sum(),
        )
        if findings.suppress:
            is_hidden = hidden_in_detail(profile.counts, rows, findings.suppress, findings.groups)
            self._shares = self._shares[~is_hidden]

        self._results: dict[Hashable, pd.DataFrame] = {}
        if isinstance(profile, IndirectProfile) and findings.measure is not None:
            table = profile.breakdown(
                pd.Series(kinds, name=name),
                findings.measure,
                level=findings.level,
                suppress=findings.suppress,
            )
            shown = table[table["status"] != SUPPRESSED]
            self._results = {
                label: part.droplevel(0) for label, part in shown.groupby(level=0, sort=False)
            }

    def mix(self, label: Hashable) -> list[tuple[str, float, float]]:
        """Return each kind with its share here and everywhere, or nothing if that is suppressed."""
        if label not in self._shares.index:
            return []
        own = self._shares.loc[[label]].iloc[0]
        return list(zip((plain(kind, 40) for kind in own.index), own, self._everyone, strict=True))

    def results(self, label: Hashable) -> pd.DataFrame | None:
        return self._results.get(label)
