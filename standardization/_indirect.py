"""Indirect standardization: each provider against what its own patients could expect."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

import tmle
from standardization._inputs.keywords import given
from standardization._parameters import Expected, Observed
from standardization._profile import Profile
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
            Add empirical-Bayes `shrunken` estimates and each provider's `reliability`.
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
        return withhold(table, self.counts, suppress)

    def _sensitivity(self, table: pd.DataFrame, options: dict[str, Any]) -> tmle.Sensitivity:
        measure = options.get("measure") or "ratio"
        if measure not in ("ratio", "difference"):
            raise ValueError(f"measure={measure!r} has no verdict. Use 'ratio' or 'difference'.")
        if measure == "ratio":
            return moved_table(table, self._bias_scales / self._measures.means["expected"], None)
        return moved_table(table, self._bias_scales, (-np.inf, np.inf))

    @cached_property
    def _measures(self) -> IndirectMeasures:
        parameter = Observed(**vars(self._parameter))
        observed: tmle.Estimate = self._estimate(parameter, reuse=self.fit)
        if parameter.follow_up:
            # The mean of a few Ỹ can leave the range that the censored patients' fates allow.
            rows, weights = self._kind.columns(), self.fit.weights
            seen, lost = (self._total(weights * rows[name]) for name in ("events", "censored"))
            least, most = np.array([seen, seen + lost]) / self._total(weights)
            observed += observed.value.clip(least, most) - observed.value
        lowest = self.outcome.possible[0]
        return IndirectMeasures(self._parameter, self.fit, observed, self._peers, lowest)


def indirect(
    data: Any,
    *,
    outcome: str,
    provider: str,
    covariates: Sequence[str],
    missing: Literal["refuse", "model"] = "refuse",
    time: str | None = None,
    horizon: float | None = None,
    censored: Any = 0,
    exposure: str | None = None,
    trials: str | None = None,
    frequency: str | None = None,
    **options: Any,
) -> IndirectProfile:
    """Compare each provider's outcomes with what its patients could expect from providers at large.

    `options` are those of `tmle.estimate`. The nuisances are "outcome" and "provider", and
    "observed" if missing outcomes are modelled. The results must not be used to rank providers.

    Parameters
    ----------
    time, horizon, censored
        Compare risks by the `horizon`. The outcome is the status at `time`: `censored`, the
        `event`, or any other value for a competing event.
    exposure
        Compare rates. The outcome counts the events in this column's person-time.
    trials
        The outcome counts the events among this column's number of patients.
    frequency
        The row stands for this column's number of patients, all alike.

    Examples
    --------
    >>> from standardization import simulate_providers
    >>> data, truth = simulate_providers(providers=4, patients=600)
    >>> profile = indirect(
    ...     data, outcome="outcome", provider="provider", covariates=["age"], learners="glm"
    ... )
    >>> profile.table("ratio").index.tolist()
    ['P1', 'P2', 'P3', 'P4']
    """
    options |= given(time=time, horizon=horizon, censored=censored)
    options |= given(exposure=exposure, trials=trials, frequency=frequency)
    return IndirectProfile(data, outcome, provider, covariates, missing, options)
