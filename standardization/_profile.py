"""What the two standardizations share: the checks, the fit, and the table's options."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

import tmle
from standardization._checks import warn_of_suspect_data
from standardization._inputs.blanks import impute_habitual_blanks
from standardization._inputs.columns import with_sets_read
from standardization._inputs.design import refuse_providers_as_clusters, warn_of_provider_traits
from standardization._inputs.kinds import read_kind
from standardization._parameters import ProviderParameter
from standardization._types import Floats, Inference
from standardization._verdicts import confounding
from standardization._verdicts.peers import Peers
from standardization._verdicts.statuses import IMPUTED, NO_OUTCOMES, NOT_FOLLOWED, Statuses, naming
from standardization._verdicts.table import verdicts
from superlearn import as_frame, collect_warnings


class Profile(ABC):
    """A fitted comparison of providers.

    Attributes
    ----------
    fit
        The engine's fit, with its diagnostics.
    data, settings
        The rows that were analysed, with any totals expanded, and the arguments.
    outcome
        How the outcome was read: its `kind`, `possible` range, `event`, `time` and `horizon`.
    """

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
        if not isinstance(covariates, Iterable):
            raise ValueError(f"covariates={covariates!r}: list the patients' traits, or give [].")
        covariates = [covariates] if isinstance(covariates, str) else list(covariates)
        # The profile owns its data. From pandas 3 on, a shallow copy is enough for that.
        data = as_frame(data).copy(deep=pd.__version__ < "3")
        data = with_sets_read(data, covariates)
        self._kind = kind = read_kind(data, outcome, provider, covariates, options)
        data, options = kind.data, kind.options
        plain = None if options.keys() & {"time", "exposure"} else outcome
        warn_of_suspect_data(data, outcome=plain, provider=provider, covariates=covariates)
        warn_of_provider_traits(data, provider, covariates)
        refuse_providers_as_clusters(data, provider, options.get("cluster"))
        kind.data, self._imputed = impute_habitual_blanks(kind, provider, covariates)
        self.data = kind.data

        gaps = missing == "model" and outcome in data and data[outcome].hasnans
        self._parameter = self._parameter_type(
            outcome, provider, covariates, gaps, **kind.parameter
        )
        self.fit = self._estimate(self._parameter)
        self.outcome = kind.as_read(self.fit)
        named = {"outcome": outcome, "provider": provider, "covariates": covariates}
        self.settings: dict[str, Any] = named | {"missing": "model" if gaps else "refuse"} | options
        self._providers, labels = self.data[provider].factorize(sort=True)
        index = pd.Index(labels.tolist(), name=provider, tupleize_cols=False)
        self._sizes = pd.Series(self._total(kind.counted), index)

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """Return a row for each provider."""

    def sensitivity(
        self, *, outcome_share: float = 0.03, provider_share: float = 0.03, **options: Any
    ) -> pd.DataFrame:
        """Return how far a hidden confounder could move each provider's estimate and interval.

        Its partial R² is `outcome_share` with the outcome, and `provider_share` with who goes to
        the provider. `robustness_value` is the equal shares at which the estimate could be the
        reference, and `robustness_value_ci` those at which a flag is lost.
        `options` are those of `table`, whose interval this is at zero shares.
        """
        return self._sensitivity(self.table(**options), options).table(
            outcome_share, provider_share
        )

    def benchmarks(self, covariates: Any = None, **options: Any) -> pd.DataFrame:
        """Return, by provider and covariate, the shares that a measured covariate has.

        `strength` is how many times as strong a hidden confounder must be to remove the flag, and
        `equal_shares` puts the covariate on the scale of a robustness value.
        `covariates` is as for `Fit.benchmark`, and each costs a refit. `options` are the table's.
        """
        with collect_warnings():  # each was given for the first fit
            found = self.fit.benchmark(covariates)
        table = self.table(**options)
        return confounding.against(self._sensitivity(table, options), found, table["n"])

    def predictions(self) -> pd.DataFrame:
        """Return a row for each of `data`, to check the outcome model by.

        It has the `provider`'s position in the table, the `outcome`, its `prediction` out of fold
        as it was learned, the row's `weight`, and its raw `events`.
        """
        how = dict.fromkeys(["outcome", "prediction", "weight"], "rows")
        rows = pd.DataFrame(self.fit.gather(partial(_predicted, self._parameter), how))
        events = self._kind.counts(self.outcome).get("events", np.nan)
        return rows.assign(provider=self._providers, events=1.0 * events)

    @cached_property
    def counts(self) -> pd.DataFrame:
        """Each provider's raw counts, among the rows that have weight."""
        by_row = {"patients": self._kind.counted} | self._kind.counts(self.outcome)
        if self._parameter.has_missing:
            by_row["recorded"] = self.data[self._parameter.outcome].notna().to_numpy()
        if (cluster := self.settings.get("cluster")) is not None:
            pairs = pd.factorize(self.data[cluster])[0] * len(self._sizes) + self._providers
            by_row["clusters"] = ~pd.Index(np.where(self.fit.weights > 0, pairs, -1)).duplicated()
        totals = {name: self._total(values) for name, values in by_row.items()}
        return pd.DataFrame(totals, self._sizes.index).astype(int)

    @abstractmethod
    def _sensitivity(self, table: pd.DataFrame, options: dict[str, Any]) -> tmle.Sensitivity: ...

    @cached_property
    def _bias_scales(self) -> Floats:
        with collect_warnings():  # a small provider's huge weights are ordinary here
            return np.asarray(self.fit.bias_scale().value)

    def __repr__(self) -> str:
        shown = ["n", "estimate", "ci_low", "ci_high", "p_value", "flag", "status"]
        table = self.table()[shown].to_string(float_format="{:.3g}".format, max_rows=60, na_rep="")
        return f"{type(self).__name__} of {self.fit.outcome}\n{table}"

    def _estimate(self, parameter: ProviderParameter, **changes: Any) -> tmle.Fit:
        data, options = self._kind.for_engine()
        with collect_warnings() as caught:
            fit = tmle.estimate(parameter, data, **options | changes)
        for warning in caught:
            # A provider with no events is ordinary here, and its row allows for it.
            if not issubclass(warning.category, tmle.BoundaryWarning):
                warnings.warn(warning.message, stacklevel=4)
        return fit

    def by_glm(self) -> Self:
        """Return the usual analysis: a main-terms regression with an intercept for each provider.

        With constant propensities, targeting only undoes any shrinkage of those intercepts.
        """
        parameter = self._parameter
        learners = {"outcome": "glm", "provider": "mean"}
        learners |= {"observed": "mean"} if parameter.has_missing else {}
        learners |= {"censoring": "glm"} if parameter.follow_up else {}
        dropped = ("estimator", "repeats", "short_stacking", "reuse", "bound")
        options = {name: value for name, value in self._kind.options.items() if name not in dropped}
        options |= {"learners": learners, "folds": 1, "balancing": False}
        columns = parameter.outcome, parameter.provider, parameter.covariates
        with collect_warnings():  # each was given for the first fit
            return type(self)(self.data, *columns, "model", options)

    def _is_calibrated(self, inference: Inference) -> bool:
        if inference not in ("calibrated", "wald"):
            raise ValueError(f"inference={inference!r}: use 'calibrated' or 'wald'.")
        return inference == "calibrated" and self.fit.has_interval

    def _verdicts(
        self, test: tmle.SaddlepointTest, statuses: Statuses, min_volume: int, **options: Any
    ) -> pd.DataFrame:
        small = {f"fewer than {min_volume} patients": self._sizes < min_volume}
        if self._parameter.cell and min_volume > 1:  # a table's rows are not patients
            small = {
                f"exposure under {min_volume}": self._follow_up_columns["exposure"] < min_volume
            }
        return verdicts(test, statuses | small, self._sizes, **options)

    @cached_property
    def _peers(self) -> Peers:
        covariates = self.data[list(dict.fromkeys(self._parameter.covariates))]
        return Peers(covariates, self._providers, self.fit.weights)

    @property
    def _follow_up_columns(self) -> dict[str, Any]:
        """What a table adds for this kind of outcome."""
        return {name: self._total(values) for name, values in self._kind.columns().items()}

    @property
    def _statuses(self) -> Statuses:
        statuses = {NO_OUTCOMES: self.counts.get("recorded", self._sizes).to_numpy() == 0}
        if self._parameter.follow_up:
            stayed = self._total(self._kind.reached_horizon())
            statuses[NOT_FOLLOWED] = (stayed == 0) & (self._follow_up_columns["censored"] > 0)
        for name, rows in self._imputed.items():
            statuses[naming(IMPUTED, name)] = self._total(rows) > 0
        return statuses

    def _total(self, values: Any) -> Any:
        """Add up by provider, over the rows that have weight."""
        totals = np.bincount(self._providers, values * (self.fit.weights > 0))
        return totals.astype(int) if values.dtype == bool else totals


def _predicted(parameter: ProviderParameter, block: tmle.Block) -> dict[str, Floats]:
    outcomes, weights = parameter.outcomes(block), parameter.recorded(block)
    if follow_up := parameter.follow_up:
        outcomes, weights = block.column(follow_up.status), follow_up.weight(block)
    rows = {"outcome": outcomes, "prediction": block.raw("outcome"), "weight": weights}
    rows = {name: block.own(values, parameter.provider)[:, 0] for name, values in rows.items()}
    return rows | {"weight": block.weights * rows["weight"]}
