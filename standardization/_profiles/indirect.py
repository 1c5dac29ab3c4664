"""The profile of indirect standardization."""

from dataclasses import fields
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

import tmle
from standardization._parameters import Expected, Observed
from standardization._profiles.base import Profile
from standardization._time.monitoring import monitored, signals
from standardization._time.order import moments
from standardization._types import Inference
from standardization._verdicts.confounding import moved_table
from standardization._verdicts.indirect import REFERENCES, IndirectMeasures
from standardization._verdicts.suppression import withhold

MeasureName = Literal["ratio", "difference", "observed", "expected"]


class IndirectProfile(Profile):
    """What `indirect` returns. `fit` is the engine's fit of the expected outcomes."""

    _parameter_type = Expected

    def table(
        self,
        measure: MeasureName = "ratio",
        *,
        level: float = 0.95,
        inference: Inference = "calibrated",
        min_volume: int = 1,
        fdr: bool = False,
        overdispersion: bool = False,
        shrinkage: bool = False,
        suppress: int | None = None,
    ) -> pd.DataFrame:
        """Return a row for each provider, with `observed` and `expected` totals.

        Parameters
        ----------
        measure
            "ratio" or "difference" of the observed and expected means, which get verdicts, or
            either mean alone.
        inference
            "calibrated" holds down to the smallest provider. "wald" is the paper's method.
        min_volume
            Providers with fewer patients get no verdict. Their patients stay in the reference.
        fdr
            Hold the false discovery rate at 1 − level, and add `q_value`.
        overdispersion
            Widen the test by the variation between providers that chance does not explain.
        shrinkage
            Add empirical-Bayes `shrunken` estimates, their interval, and each one's `reliability`.
        suppress
            Empty the rows from which a count of patients or events from 1 to this would follow.
        """
        if measure not in REFERENCES:
            raise ValueError(f"Unknown measure {measure!r}. Use one of {list(REFERENCES)}.")
        measures = self._measures
        test, statuses = measures.test(measure, self._is_calibrated(inference))
        statuses = (measures.lacks_ratio if measure == "ratio" else {}) | self._statuses | statuses
        options = {"fdr": fdr, "overdispersion": overdispersion, "shrinkage": shrinkage}
        table = self._verdicts(test, statuses, min_volume, level=level, **options)
        columns = self._follow_up_columns
        size = columns.get("exposure", table["n"])
        totals = {name: size * means for name, means in measures.means.items()}
        table = table.assign(**totals, own_share=measures.own_shares, **columns)
        if (within := self.settings.get("within")) is not None:
            firsts = np.unique(self._providers, return_index=True)[1]
            table["group"] = self.data[within].to_numpy()[firsts]
        table = table.iloc[self._listed].set_axis(self.counts.index)
        return withhold(table, self.counts, suppress, table.get("group"))

    def changes(
        self,
        measure: Literal["ratio", "difference"] = "ratio",
        *,
        level: float = 0.95,
        min_volume: int = 1,
        suppress: int | None = None,
    ) -> pd.DataFrame:
        """Return a row for each provider: its last period against its earlier ones.

        `estimate` is the `last` ratio over the `earlier` one, or their difference. Its interval,
        `p_value` and `flag` allow for regression to the mean.
        """
        raise ValueError("A change needs two periods or more. Name their column with period=.")

    def monitor(
        self,
        order: str,
        *,
        odds_ratio: float = 2,
        limit: float | None = None,
        patients: int | None = None,
    ) -> pd.DataFrame:
        """Return each provider's risk-adjusted CUSUM: its `maximum`, `limit` and `signal`.

        `order` is the column of dates, and `signal` the number of patients by which the limit was
        first passed. With no `limit`, each provider gets the one that its own sequence of risks
        would pass 5% of the time. That grows with the sequence, unless `patients` fixes its length.
        """
        rows, cusum = monitored(
            self._rows_in_time(order), self.outcome.kind, self.settings, odds_ratio
        )
        found = dict(signals(rows, cusum, limit, patients, self.settings))
        columns, labels = ["n", "maximum", "limit", "signal"], self._labels
        table = pd.DataFrame([found.get(label, {"n": 0}) for label in labels], labels, columns)
        return table.astype({"signal": "Int64"})

    def cusum(self, order: str, *, odds_ratio: float = 2) -> pd.DataFrame:
        """Return the steps behind `monitor`, by provider and number of patients so far.

        `cusum` is the statistic, and `excess` the events less those expected. These steps show
        single patients' outcomes.
        """
        rows, cusum = monitored(
            self._rows_in_time(order), self.outcome.kind, self.settings, odds_ratio
        )
        charts = [
            cusum.chart(own).assign(provider=label)
            for label, own in rows.groupby("provider", sort=False)
        ]
        return pd.concat(charts).set_index(["provider", "patient"])[["order", "cusum", "excess"]]

    @property
    def _labels(self) -> pd.Index:
        return self.counts.index

    def _rows_in_time(self, order: str) -> pd.DataFrame:
        """The risks are those before targeting, so that no later outcome reaches a baseline's."""
        rows, columns = self._measures.rows, self._kind.columns()
        times = columns.get("exposure", 1.0)
        found = {
            "provider": self._sizes.index.to_numpy(object)[self._providers],
            "moment": moments(self.data, order),
            "order": self.data[order].to_numpy(),
            "outcome": times * rows["outcome"].astype(float),
            "risk": times * rows["balanced"].astype(float),
            "is_recorded": rows["recorded"] > 0,
            "is_baseline": self._providers >= self._listed.stop,
            "is_censored": columns.get("censored", False),
        }
        return pd.DataFrame(found)

    def _test(self, **options: Any) -> tmle.SaddlepointTest:
        is_calibrated = self._is_calibrated(options.get("inference", "calibrated"))
        return self._measures.test(options.get("measure") or "ratio", is_calibrated)[0]

    def _sensitivity(self, table: pd.DataFrame, options: dict[str, Any]) -> tmle.Sensitivity:
        measure, scales = options.get("measure") or "ratio", self._bias_scales[self._listed]
        if measure not in ("ratio", "difference"):
            raise ValueError(f"measure={measure!r} has no verdict. Use 'ratio' or 'difference'.")
        if measure == "ratio":
            return moved_table(table, scales / self._measures.means["expected"][self._listed], None)
        return moved_table(table, scales, (-np.inf, np.inf))

    @cached_property
    def _measures(self) -> IndirectMeasures:
        parameter = Observed(*(getattr(self._parameter, each.name) for each in fields(Observed)))
        observed: tmle.Estimate = self._estimate(parameter, reuse=self.fit)
        if parameter.follow_up:
            # The mean of a few Ỹ can leave the range that the censored patients' fates allow.
            rows, weights = self._kind.columns(), self.fit.weights
            seen, lost = (self._total(weights * rows[name]) for name in ("events", "censored"))
            least, most = np.array([seen, seen + lost]) / self._total(weights)
            observed += observed.value.clip(least, most) - observed.value
        lowest = self.outcome.possible[0]
        return IndirectMeasures(self._parameter, self.fit, observed, self._peers, lowest)
