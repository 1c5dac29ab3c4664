"""A profile that has only its sums. It gives every table by provider, and nothing by row."""

from dataclasses import replace
from typing import Any, NoReturn

import pandas as pd

from standardization._profile.results.indirect import IndirectProfile
from standardization._profile.separately.sums import Sums
from standardization._profile.verdicts.statuses import Statuses
from standardization._types import Floats


class SummedProfile(IndirectProfile):
    """Whatever `IndirectProfile` works out from its rows for a table is given here in `sums`."""

    has_rows = False
    _merged = None

    def __init__(self, sums: Sums, settings: dict[str, Any], bands: pd.DataFrame) -> None:
        self.settings = settings
        self.outcome = sums.outcome
        self._sums = sums
        self._bands = bands
        self._sizes = sums.figures["n"].rename(None)
        self._listed = slice(len(self._sizes))
        self._groups = sums.figures["group"].rename(None) if "within" in settings else None
        vars(self).update(
            _counts=sums.counts,
            _measures=sums.measures,
            _screened=sums.screened,
            _recorded=sums.recorded,
        )

    @property
    def fit(self) -> NoReturn:  # type: ignore[override]
        raise AttributeError(self._no_fit)

    def calibration(self) -> pd.DataFrame:
        return self._bands.copy()

    def _forget_clusters(self) -> None:
        """Drop the clusters' totals, which are large, once they have been added up."""
        measures = replace(self._sums.measures, tests=self._sums.measures.tests.without_clusters())
        self._sums = replace(self._sums, measures=measures)
        vars(self).update(_measures=measures)

    def _of_rows(self, *_: Any, **__: Any) -> Any:
        raise ValueError(
            "The data were read in parts, and only their sums came back. This needs each row, so "
            "give a table. For `patients` alone, Parts can take a function to `write` them."
        )

    def _of_models(self, *_: Any, **__: Any) -> Any:
        raise ValueError(self._no_fit)

    patients = predictions = breakdown = _rows_in_time = _of_rows
    risk_model = by_glm = benchmarks = _of_models

    @property
    def weights(self) -> Floats:
        return self._of_rows()  # type: ignore[no-any-return]

    @property
    def _no_fit(self) -> str:
        if self.has_rows:
            return "Each group has its own models. Choose one first, from `parts`."
        return "The data were read in parts, so the models stayed with the workers. Give a table."

    @property
    def _has_interval(self) -> bool:
        return self._sums.has_interval

    @property
    def _subject(self) -> str:
        event = self.outcome.event
        return f"{self.settings['outcome']!r}" + f" = {event!r}" * (event is not None)

    @property
    def _follow_up_columns(self) -> dict[str, Any]:
        return {str(name): column.to_numpy() for name, column in self._sums.columns.items()}

    @property
    def _statuses(self) -> Statuses:
        return self._sums.measures.statuses

    @property
    def _bias_scales(self) -> Floats:
        scales = self._sums.figures["bias_scale"]
        if scales.isna().all():
            raise ValueError("This estimator gives no bound on confounding. Use 'tmle'.")
        return scales.to_numpy()
