"""What the two standardizations share: the checks, the fit, and the table's options."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

import tmle
from standardization._checks import warn_of_suspect_data
from standardization._inputs.design import refuse_providers_as_clusters, warn_of_provider_traits
from standardization._parameters import ProviderParameter
from standardization._types import Inference
from standardization._verdicts.evidence import Evidence
from standardization._verdicts.statuses import NO_OUTCOMES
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
        warn_of_suspect_data(self._data, outcome=outcome, provider=provider, covariates=covariates)
        warn_of_provider_traits(self._data, provider, covariates)
        refuse_providers_as_clusters(self._data, provider, options.get("cluster"))
        self.fit = self._estimate(self._parameter, options)
        if self.fit.outcome.type != "binary" and self._data[outcome].nunique() == 1:
            raise ValueError(f"Outcome {outcome!r} has one value, so none differs. Check the data.")
        self._providers, labels = self._data[provider].factorize(sort=True)
        index = pd.Index(labels.tolist(), name=provider, tupleize_cols=False)
        self._sizes = pd.Series(np.bincount(self._providers[self.fit.weights > 0]), index)

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """Return a row for each provider."""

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

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence(
            self.fit,
            self._providers,
            self._sizes,
            family="binary" if self.fit.outcome.type == "binary" else "continuous",
            possible=self._possible,
            has_clusters=self._options.get("cluster") is not None,
        )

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
