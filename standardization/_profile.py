"""What the two standardizations share: the checks, the fit, and the table's options."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

import tmle
from standardization._parameters import RECORDED, ProviderParameter
from standardization._types import Floats, Inference, Integers
from standardization._verdicts.laws import Patients
from standardization._verdicts.table import NO_OUTCOMES, Measure
from superlearn import as_frame


class Profile(ABC):
    """A fitted comparison of providers. `fit` is the engine's fit, with its diagnostics."""

    _parameter_type: ClassVar[type[ProviderParameter]]

    def __init__(
        self,
        data: Any,
        outcome: str,
        provider: str,
        covariates: Sequence[str],
        missing: str,
        options: dict[str, Any],
    ) -> None:
        if missing not in ("refuse", "model"):
            raise ValueError(f"missing={missing!r}: use 'refuse' or 'model'.")
        self._data, self._options = as_frame(data).copy(deep=False), options
        if not isinstance(covariates, Iterable):
            raise ValueError(f"covariates={covariates!r}: list the patients' traits, or give [].")
        covariates = [covariates] if isinstance(covariates, str) else covariates
        gaps = missing == "model" and outcome in self._data and self._data[outcome].hasnans
        self._parameter = self._parameter_type(outcome, provider, covariates, gaps)
        _warn_of_provider_traits(self._data, provider, covariates)
        _refuse_providers_as_clusters(self._data, provider, options.get("cluster"))
        self.fit = self._estimate(self._parameter, options)
        if self.fit.outcome.type != "binary" and self._data[outcome].nunique() == 1:
            raise ValueError(f"Outcome {outcome!r} has one value, so none differs. Check the data.")
        self._providers, labels = self._data[provider].factorize(sort=True)
        index = pd.Index(labels.tolist(), name=provider, tupleize_cols=False)
        self._sizes = pd.Series(np.bincount(self._providers[self.fit.weights > 0]), index)

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """Return a row for each provider."""

    def __getstate__(self) -> dict[str, Any]:
        # Cached tests hold closures, and are quick to make again.
        return {name: item for name, item in vars(self).items() if not isinstance(item, Measure)}

    def __repr__(self) -> str:
        shown = ["n", "estimate", "ci_low", "ci_high", "p_value", "flag", "status"]
        table = self.table()[shown].to_string(float_format="{:.3g}".format, max_rows=60, na_rep="")
        return f"{type(self).__name__} of {self.fit.outcome}\n{table}"

    def _estimate(self, parameter: ProviderParameter, options: dict[str, Any]) -> tmle.Fit:
        with warnings.catch_warnings():
            # A provider with no events is ordinary here, and its row allows for it.
            warnings.simplefilter("ignore", tmle.BoundaryWarning)
            return tmle.estimate(parameter, self._data, **options)

    def _by_glm(self) -> Self:
        """Return the usual analysis: a main-terms regression with an intercept for each provider.

        With constant propensities, targeting only undoes any shrinkage of those intercepts.
        """
        parameter = self._parameter
        learners = {"outcome": "glm", "provider": "mean"}
        learners |= {"observed": "mean"} if parameter.has_missing else {}
        kept = ("weights", "cluster", "event", "outcome_type", "n_jobs")
        options = {name: value for name, value in self._options.items() if name in kept}
        options |= {"learners": learners, "folds": 1}
        columns = parameter.outcome, parameter.provider, parameter.covariates
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # each was given for the first fit
            return type(self)(self._data, *columns, "model", options)

    def _is_calibrated(self, inference: Inference) -> bool:
        if inference not in ("calibrated", "wald"):
            raise ValueError(f"inference={inference!r}: use 'calibrated' or 'wald'.")
        return inference == "calibrated" and self.fit.has_interval

    def _own(self, block: tmle.Block, values: Floats) -> Floats:
        """Pick each row's value at its own provider."""
        columns = self._providers[block.rows] if values.shape[1] > 1 else 0
        return np.asarray(values[np.arange(len(values)), columns])

    def _recorded(self, block: tmle.Block) -> Floats:
        """Weights by which a recorded outcome stands in for the like ones that are not."""
        if not self._parameter.has_missing:
            return np.ones(len(block.rows))
        return block.column(RECORDED)[:, 0] / self._own(block, block["observed"])

    def _patients(self, weights: Floats, outcomes: Floats, predictions: Floats) -> Patients:
        is_binary = self.fit.outcome.type == "binary"
        return Patients(self.fit, self._providers, weights, outcomes, predictions, is_binary)

    @cached_property
    def _without_outcomes(self) -> dict[str, Any]:
        recorded = self._data[self._parameter.outcome].notna().to_numpy() * self.fit.weights
        return {NO_OUTCOMES: np.bincount(self._providers, recorded) == 0}

    @cached_property
    def _possible(self) -> tuple[float, float]:
        """The range of a mean of this outcome."""
        if self.fit.outcome.type != "continuous":
            return 0.0, 1.0
        least = self._data[self._parameter.outcome].astype(float).min()
        return 0.0 if least >= 0 else -np.inf, np.inf


def with_status(measure: Measure, statuses: dict[str, Any]) -> Measure:
    return replace(measure, statuses=statuses | measure.statuses)


def _refuse_providers_as_clusters(data: pd.DataFrame, provider: str, cluster: str | None) -> None:
    if cluster not in data or provider not in data or data[provider].is_unique:
        return
    if data[cluster].groupby(data[provider].factorize()[0]).nunique().max() == 1:
        raise ValueError(
            f"Each provider lies within one cluster of {cluster!r}, so its effect cannot be told "
            "from chance. Name the column that identifies a patient, or give no cluster."
        )


def _warn_of_provider_traits(data: pd.DataFrame, provider: str, covariates: Sequence[str]) -> None:
    if provider not in data or data[provider].is_unique:
        return
    providers = data[provider].factorize()[0]
    for name in data.columns.intersection(list(covariates)).difference([provider], sort=False):
        codes = data[name].factorize()[0]
        values, owners = codes[codes >= 0], providers[codes >= 0]
        if codes.max() < 1 or owners.min() < 0:
            continue
        if _determines(owners, values):
            fault = "is constant within each provider and tells them apart"
        elif 10 * codes.max() < len(values) and _determines(values, owners):
            fault = "has each value at one provider only, as a ward would"
        else:
            continue
        warnings.warn(
            f"Covariate {name!r} {fault}. "
            "Adjusting for it erases the differences being measured: leave it out.",
            stacklevel=4,
        )


def _determines(keys: Integers, values: Integers) -> bool:
    last = np.empty(keys.max() + 1, dtype=int)
    last[keys] = values
    return bool(np.all(last[keys] == values))
