"""A profile's checks of the providers' data: `recording`, `screen`, and a table's cautions."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import pandas as pd

import tmle
from standardization._profile.inputs.kinds import OutcomeKind
from standardization._profile.inputs.specification import Specification
from standardization._profile.review import recording
from standardization._profile.review.breakdown import CELL
from standardization._profile.review.recording import Recorded
from standardization._profile.review.screen import judging
from standardization._profile.review.screen.anomalies import Screened, Screening
from standardization._profile.review.screen.panel import Panel
from standardization._profile.review.screen.reading import Background, screening_of
from standardization._profile.review.screen.repeats import Repeats
from standardization._profile.verdicts.suppression import emptied, hidden_in_detail
from standardization._types import Floats, Integers


class Screenable(ABC):
    """These attributes and abstract members are what the screen needs of a profile."""

    settings: dict[str, Any]
    outcome: OutcomeKind
    fit: tmle.Fit
    _specification: Specification
    _background: Background
    _repeats: Repeats
    _providers: Integers
    _sizes: pd.Series
    _listed: slice
    _groups: pd.Series | None

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """Return a row for each provider."""

    @abstractmethod
    def predictions(self) -> pd.DataFrame:
        """Return the outcome model's prediction for each row."""

    @property
    @abstractmethod
    def counts(self) -> pd.DataFrame:
        """Each provider's raw counts."""

    @property
    @abstractmethod
    def _strata(self) -> Integers: ...

    @abstractmethod
    def _total(self, values: Any) -> Any: ...

    def recording(self, *, suppress: int | None = None) -> pd.DataFrame:
        """Return how completely and how deeply each provider records.

        Parameters
        ----------
        suppress : int, optional
            Hide whatever would give away a count from 1 to this.

        Returns
        -------
        DataFrame
            By provider. `blanks` is the share of its patients with any covariate blank. `depth` is
            their mean number of codes, or of conditions among five or more yes-or-no covariates.
            The columns that end in `_others` give these figures for all other providers. Those that
            end in `_expected` give them for the median provider, if it had the same patients.
            `unusual` names the covariates in which the provider stands out.
        """
        table: pd.DataFrame = self._recorded.table.iloc[self._listed].set_axis(self.counts.index)
        table.insert(0, "n", self._sizes.to_numpy()[self._listed])
        if suppress is None:
            return table
        details = self._recorded.disclosed.iloc[self._listed].set_axis(table.index)
        is_hidden = hidden_in_detail(self.counts, details, suppress, self._groups)
        # Unrounded, an expected value could be a hidden provider's exact fraction.
        return emptied(table.round({"blanks_expected": 2, "depth_expected": 1}), is_hidden)

    def screen(self, *, suppress: int | None = None, **options: Any) -> pd.DataFrame:
        """Return what each check of the data found at each provider.

        Parameters
        ----------
        suppress : int, optional
            Hide whatever would give away a count from 1 to this.
        **options : dict
            Those of `table`, whose verdicts the results refer to.

        Returns
        -------
        DataFrame
            By provider and check: "values", "blanks", "depth", "lost outcomes", "other endings",
            "repeats" and "volume". `result` is "not checked", "usual", "unusual", "could change
            the verdict" or "caution". The other columns describe the leading anomaly: its `cause`;
            its `direction`, "higher" or "lower"; the figure `here` and the `usual` one for such
            patients, on their `scale`; and roughly the estimate `without` it. `also` lists any
            other covariates that stand out.
        """
        table = self.table(**options)
        if "reference" not in table:
            raise ValueError("This measure has no verdict to screen. Use 'ratio' or 'difference'.")
        found = judging.by_check(self._screened, table, self._denominators(options.get("measure")))
        if suppress is None:
            return found
        return judging.withheld(found, self.table(**options | {"suppress": suppress}))

    def _with_cautions(self, table: pd.DataFrame, measure: str | None = None) -> pd.DataFrame:
        if table["flag"].isna().all() or self.settings["provider"] == CELL:
            # The cells of a breakdown differ in their patients by design.
            return table
        return judging.with_cautions(self._screened, table, self._denominators(measure))

    def _denominators(self, measure: str | None) -> Floats | None:
        """Return the expected means, if the measure is a ratio to them."""
        return None

    @cached_property
    def _screening(self) -> Screening:
        groups = self._strata
        if self._groups is not None and "within" not in self.settings:
            groups = self._groups.factorize()[0]
        panel = Panel(self._providers, self.fit.weights, self.fit.clusters, groups)
        predictions = self.predictions()["prediction"].to_numpy(float)
        return screening_of(
            self._specification,
            self.outcome,
            panel,
            self._sizes.index,
            predictions,
            self._repeats,
            self._background,
        )

    @cached_property
    def _screened(self) -> Screened:
        return Screened(self._screening.anomalies, self._screening.checked)

    @cached_property
    def _recorded(self) -> Recorded:
        by_row = recording.counted_by_row(self._screening)
        counts = pd.DataFrame({name: self._total(values) for name, values in by_row.items()})
        return Recorded(recording.recording_table(self._screening), counts)

    def _unusual_recorders(self) -> Any:
        return recording.unusual_habits(self._screening).notna().to_numpy()
