"""What the two standardizations share: the checks, the fit, and the table's options."""

import html
import logging
import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

import tmle
from standardization._parameters import Given, ProviderParameter
from standardization._profile.holding.records import sources_of
from standardization._profile.inputs import references
from standardization._profile.inputs.specification import specify
from standardization._profile.results.pickling import Picklable
from standardization._profile.results.revising import PUBLISHED, Revisable
from standardization._profile.results.screening import Screenable
from standardization._profile.review.bands import in_bands
from standardization._profile.review.screen.reading import NOTHING_MORE, Background
from standardization._profile.review.screen.repeats import repeats_in, warn_of_repeats
from standardization._profile.verdicts import confounding
from standardization._profile.verdicts.choice import PUBLISHED_RULES
from standardization._profile.verdicts.peers import MOST_OWN, Peers
from standardization._profile.verdicts.power import Direction, detectable
from standardization._profile.verdicts.statuses import NEAR_THE_START, Status, Statuses, naming
from standardization._profile.verdicts.suppression import Suppression
from standardization._profile.verdicts.table import verdicts
from standardization._types import Floats, Inference, Integers
from superlearn import collect_warnings

_log = logging.getLogger("standardization")
_PRINTING: dict[str, Any] = {"float_format": "{:.3g}".format, "max_rows": 60, "na_rep": ""}


class Profile(Screenable, Revisable, Picklable, ABC):
    """A fitted comparison of providers.

    Attributes
    ----------
    fit
        The engine's fit, with its diagnostics.
    data, settings
        The rows that were analysed, with any totals expanded, and the arguments.
    outcome
        How the outcome was read: its `kind`, `possible` range, `event`, `time` and `horizon`.
    periods
        With `period=`, each period's own profile, in order.
    has_ordered_periods
        False if the periods' labels do not say which came first.
    readings
        What the data were taken to mean, in sentences: what a row stands for, and any blanks,
        spellings, unit, rows of sums and order of periods.
    """

    _parameter_type: ClassVar[type[ProviderParameter]]
    periods: Mapping[Hashable, Self] = MappingProxyType({})
    parts: Mapping[Hashable, Any] = MappingProxyType({})
    pooled: tuple[Hashable, ...] = ()
    has_ordered_periods = True
    has_rows = True
    readings: tuple[str, ...] = ()
    # This holds the group of each provider in the table.
    _groups: pd.Series | None = None

    def __init__(
        self,
        data: Any,
        outcome: str,
        provider: str,
        covariates: Sequence[str],
        missing: str,
        options: dict[str, Any],
        background: Background = NOTHING_MORE,
    ) -> None:
        self._background = background
        asked = {name: value for name, value in options.items() if name != PUBLISHED}
        self._published: Profile | None = options.get(PUBLISHED)
        self._specification = specify(
            self._parameter_type, data, outcome, provider, covariates, missing, asked
        )
        self._parameter = self._specification.parameter
        self._kind = self._specification.kind
        self.data = self._kind.data
        self.settings: dict[str, Any] = dict(self._specification.settings)

        self._fits: dict[type, tmle.Fit] = {}
        self.fit = self._estimate(self._parameter)
        self.outcome = self._kind.as_read(self.fit)
        if "expected" in asked:
            references.check_given(self.data, asked["expected"], self.outcome.possible)
        # The expected totals serve as the exposure, but are not a time at risk.
        if self._specification.has_expected_totals:
            self.outcome = self.outcome._replace(time=None)

        self._providers, labels = self.data[provider].factorize(sort=True)
        index = pd.Index(labels.tolist(), name=provider, tupleize_cols=False)
        self._sizes = pd.Series(self._total(self._kind.counted), index)
        self._listed = slice(len(index) - self._specification.baseline_levels)
        if "within" in asked:
            firsts = np.unique(self._providers, return_index=True)[1][self._listed]
            groups = self.data[asked["within"]].to_numpy()[firsts]
            self._groups = pd.Series(groups, self.counts.index)
        self._repeats = repeats_in(self._specification, self._providers, self.fit.clusters)
        warn_of_repeats(self._repeats, index.tolist())

    def sensitivity(
        self, *, outcome_share: float = 0.03, provider_share: float = 0.03, **options: Any
    ) -> pd.DataFrame:
        """Return how far a hidden confounder could move each provider's estimate and interval.

        Parameters
        ----------
        outcome_share, provider_share : float
            The confounder's partial R² with the outcome, and with who goes to the provider.
        **options : dict
            Those of `table`. With both shares at zero, the interval is that table's.

        Returns
        -------
        DataFrame
            By provider: `bound_low`, `bound_high`, `ci_low` and `ci_high`. `robustness_value` is
            the value of both shares at which the estimate could equal the reference.
            `robustness_value_ci` is the value at which a flag is lost.
        """
        return self._sensitivity(self.table(**options), options).table(
            outcome_share, provider_share
        )

    def benchmarks(
        self, covariates: Any = None, *, pooled: bool = False, **options: Any
    ) -> pd.DataFrame:
        """Compare the measured covariates with the confounding that would remove each flag.

        Parameters
        ----------
        covariates : list or dict, optional
            As for `tmle.Fit.benchmark`. Each costs a refit.
        pooled : bool
            Give every provider the average share, since a small provider's share is noisy.
        **options : dict
            Those of `table`.

        Returns
        -------
        DataFrame
            By provider and covariate: its shares; the `strength`, which is how many times as strong
            a hidden confounder must be to remove the flag; and `equal_shares`, which puts the
            covariate on the scale of a robustness value. `least_strength` takes the larger of the
            provider's own share and the average one, whatever `pooled` is.
        """
        self._require_models("benchmark")
        with collect_warnings():  # The first fit has already given these warnings.
            found = self.fit.benchmark(covariates)
        table = self.table(**options)
        return confounding.against(self._sensitivity(table, options), found, table["n"], pooled)

    def predictions(self) -> pd.DataFrame:
        """Return the outcome model's prediction for each row of `data`, to check the model.

        Returns
        -------
        DataFrame
            The columns are the `outcome`, its `prediction`, the row's `weight`, the `provider` and
            the row's raw `events`. The prediction is out of fold, and is neither undersmoothed nor
            scaled. `provider` is a position in the table, and is past the table's end for a
            baseline.
        """
        how = dict.fromkeys(["outcome", "prediction", "weight"], "rows")
        rows = pd.DataFrame(self.fit.gather(partial(_predicted, self._parameter), how))
        events = self._kind.counts(self.outcome).get("events", np.nan)
        return rows.assign(provider=self._providers, events=1.0 * events)

    def calibration(self) -> pd.DataFrame:
        """Return the outcome model's predictions against the outcomes, in up to 100 bands.

        Returns
        -------
        DataFrame
            By band of the `predictions`, and first by group with `separately=`. It has the band's
            `patients`, `events` and `weight`, its mean `prediction` and `outcome`, and the
            outcome's `variance`. A baseline's rows are left out.
        """
        rows = self.predictions()
        rows["weight"] *= self._given_weights.mean()
        return in_bands(rows[(rows["weight"] > 0) & (rows["provider"] < len(self.counts))])

    def exceeds(self, value: float, **options: Any) -> pd.Series:
        """Return the probability that each provider's true figure is above some value.

        It rests on the provider's own data and on how much providers vary, as `shrunken` does.

        Parameters
        ----------
        value : float
            On the table's scale, such as a ratio of 1.2.
        **options : dict
            Those of `table`.

        Returns
        -------
        Series
            By provider, and missing where the table has no verdict.
        """
        table = self.table(**options)
        shown = table["flag"].notna().to_numpy()
        judged = self.table(**options | {"suppress": None})["flag"].notna().to_numpy()
        found = np.full(len(table), np.nan)
        if judged.any():
            found[judged] = self._test(**options).exceeds(self._padded(judged), value)
        return pd.Series(found, table.index, name="probability").where(shown)

    def reliability(self, **options: Any) -> Any:
        """Return the share of the variation between providers that is not chance.

        Parameters
        ----------
        **options : dict
            Those of `table`.

        Returns
        -------
        float
            The inter-unit reliability τ² / (τ² + s²), for a provider of average precision. With
            periods it is a Series.
        """
        table = self.table(**options | {"suppress": None})
        judged = self._padded(table["flag"].notna().to_numpy())
        if not judged.any():
            return np.nan
        shares = self._test(**options).shrunken(judged)[1]
        odds = np.mean(shares / (1 - shares))
        return float(odds / (1 + odds))

    def detectable(
        self, *, power: float = 0.8, direction: Direction = "higher", **options: Any
    ) -> pd.Series:
        """Return the least true ratio that each provider would show, or what could be missed.

        Parameters
        ----------
        power : float
            The chance that a provider with that true ratio is flagged.
        direction : {"higher", "lower"}
            The flag in question. For "lower" it is the greatest ratio that would be shown.
        **options : dict
            Those of `table`, whose rule gives the flag. With another measure, or in a direct
            profile, the result is on that table's scale.

        Returns
        -------
        Series
            By provider, and missing where the table has no limits. It is infinite where no
            possible result would be flagged so often.
        """
        table = self.table(**options)
        test = self._test(**options)
        if test.null is None:
            raise ValueError("This measure has no flags. Use 'ratio' or 'difference'.")
        rows = table.reset_index(drop=True).reindex(range(len(self._sizes)))
        found = detectable(test, rows, power, direction)
        return pd.Series(found[self._listed], table.index, name="detectable")

    def suppression(self, suppress: int | None) -> Suppression:
        """Return the rule behind `suppress=`, to apply to tables of your own.

        Parameters
        ----------
        suppress : int or None
            The largest count to hide. With None, nothing is hidden.

        Returns
        -------
        Suppression
            For this profile's providers.
        """
        return Suppression(self.counts, suppress, self._groups)

    @property
    def weights(self) -> Floats:
        """Each row's weight, with mean 1. For a rate it includes the time at risk."""
        return self.fit.weights

    @property
    def counts(self) -> pd.DataFrame:
        """Each provider's raw counts, among the rows that have weight."""
        # Without the baseline's labels, the providers' labels regain their original dtype.
        labels = self._sizes.index[self._listed].tolist()
        index = pd.Index(labels, name=self._sizes.index.name, tupleize_cols=False)
        return self._counts.iloc[self._listed].set_axis(index)

    @abstractmethod
    def _test(self, **options: Any) -> tmle.SaddlepointTest:
        """The test behind the table with these options."""

    @property
    def _given_weights(self) -> Floats:
        """The rows' weights before any scaling, which can be compared with another profile's."""
        data, options = self._kind.for_engine()
        name = options.get("weights")
        return np.ones(len(data)) if name is None else data[name].to_numpy(float)

    def _worked_out(self) -> Self:
        """Do now all that the first table would do, so that it falls to this profile's worker."""
        # If the default test fails, the user may yet ask for another.
        with suppress(ArithmeticError):
            self.table()
        return self

    def _padded(self, marked: Any) -> Any:
        return np.append(marked, np.full(len(self._sizes) - len(marked), False))

    @cached_property
    def _counts(self) -> pd.DataFrame:
        by_row = {} if self._parameter.cell else {"patients": self._kind.counted}
        by_row |= self._kind.counts(self.outcome)
        if self._parameter.has_missing:
            by_row["recorded"] = self.data[self._parameter.outcome].notna().to_numpy()
        if (clusters := self.fit.clusters) is not None:
            pairs = clusters * len(self._sizes) + self._providers
            by_row["clusters"] = ~pd.Index(np.where(self.fit.weights > 0, pairs, -1)).duplicated()
        totals = {name: self._total(values) for name, values in by_row.items()}
        return pd.DataFrame(totals, self._sizes.index).astype(int)

    @abstractmethod
    def _sensitivity(self, table: pd.DataFrame, options: dict[str, Any]) -> tmle.Sensitivity: ...

    @cached_property
    def _bias_scales(self) -> Floats:
        self._require_models("bound on confounding")
        with collect_warnings():  # a small provider's huge weights are ordinary here
            return np.asarray(self.fit.bias_scale().value)

    def __repr__(self) -> str:
        lines, table = self._printed()
        return "\n".join([*lines, table.to_string(**_PRINTING)])

    def _repr_html_(self) -> str:
        lines, table = self._printed()
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>{table.to_html(**_PRINTING)}"

    def _printed(self) -> tuple[list[str], pd.DataFrame]:
        shown = ["n", "estimate", "ci_low", "ci_high", "p_value", "flag", "status"]
        method = ", by the textbook estimator and Wald limits" if self._is_textbook else ""
        title = f"{type(self).__name__} of {self._subject}{method}"
        return [title, *self.readings], self.table()[shown]

    @property
    def _subject(self) -> str:
        return str(self.fit.outcome)

    def _estimate(self, parameter: ProviderParameter, **changes: Any) -> tmle.Fit:
        data, options = self._kind.for_engine()
        # The engine leaves out a level that has no weight, but a table needs every provider.
        if (weights := options.get("weights")) in data:
            has_weight = data[weights].ne(0).groupby(data[parameter.provider], observed=True).any()
            if empty := has_weight.index[~has_weight].tolist():
                raise ValueError(
                    f"Levels {empty[:5]} of {parameter.provider!r} have only rows of weight zero. "
                    "Remove those rows, or give them weight."
                )
        with collect_warnings() as caught:
            if (published := self._published) is None:
                fit = tmle.estimate(parameter, data, **options | changes)
            else:
                record = self._kind.options["record"]
                sources = sources_of(self.data[record], published.data[record])
                earlier = published._fit_of(type(parameter))
                fit = tmle.revise(earlier, data, sources, estimand=parameter)
        for warning in caught:
            # A provider with no events is ordinary here, and its row allows for it.
            if not issubclass(warning.category, tmle.BoundaryWarning):
                warnings.warn(warning.message, stacklevel=4)
        self._fits[type(parameter)] = fit
        return fit

    def _fit_of(self, parameter: type[ProviderParameter]) -> tmle.Fit:
        if parameter not in self._fits:
            # Some fits are put off until they are needed, and the table needs them all.
            self.table()
        return self._fits[parameter]

    def by_glm(self) -> Self:
        """Return the usual analysis: a main-terms regression with an intercept for each provider.

        With constant propensities, targeting only undoes any shrinkage of those intercepts.

        Returns
        -------
        IndirectProfile or DirectProfile
            Of the same kind as this.
        """
        self._require_models("regression to compare with")
        _log.info("Fitting the usual regression, to compare with")
        parameter = self._parameter
        learners = {"outcome": "glm", "provider": "mean"}
        learners |= {"observed": "mean"} if parameter.has_missing else {}
        learners |= {"censoring": "glm"} if parameter.follow_up else {}
        learners |= {"entry": "glm"} if parameter.follow_up and parameter.follow_up.entry else {}
        dropped = ("estimator", "repeats", "short_stacking", "reuse", "bound")
        options = {name: value for name, value in self._kind.options.items() if name not in dropped}
        options |= {"learners": learners, "folds": 1, "balancing": False}
        columns = parameter.outcome, parameter.provider, parameter.covariates
        with collect_warnings():  # The first fit has already given these warnings.
            usual = type(self)(self.data, *columns, "model", options)
        return usual._leave_out_of_pickles(self._unread)

    def _require_models(self, wanted: str) -> None:
        if "expected" in self.settings:
            raise ValueError(f"With expected= there is no {wanted}. For that, give covariates=.")

    @property
    def _is_textbook(self) -> bool:
        return bool(self.settings.get("textbook"))

    def _is_calibrated(self, inference: Inference | None) -> bool:
        if inference is None:
            inference = "wald" if self._is_textbook else "calibrated"
        if inference not in (known := ("calibrated", "wald", *PUBLISHED_RULES)):
            raise ValueError(f"inference={inference!r}: use one of {list(known)}.")
        return inference != "wald" and self._has_interval

    @property
    def _has_interval(self) -> bool:
        return self.fit.has_interval

    def _verdicts(
        self, test: tmle.SaddlepointTest, statuses: Statuses, min_volume: int, **options: Any
    ) -> pd.DataFrame:
        small = {f"fewer than {min_volume} patients": self._sizes < min_volume}
        if "patients" not in self._counts and min_volume > 1:  # a table's rows are not patients
            small = {
                f"exposure under {min_volume}": self._follow_up_columns["exposure"] < min_volume
            }
        return verdicts(test, statuses | small, self._sizes, **options)

    @property
    def _strata(self) -> Integers:
        return self._peers.strata

    @cached_property
    def _peers(self) -> Peers:
        covariates = self.data[list(dict.fromkeys(self._parameter.covariates))]
        count = len(self._sizes)
        parameter = self._parameter
        strata = np.array(getattr(parameter, "strata", [0] * count))
        marks = np.array(
            getattr(parameter, "references", [not isinstance(parameter, Given)] * count)
        )
        return Peers(
            covariates, self._providers, self.fit.weights, strata, marks, self._unusual_recorders
        )

    @property
    def _follow_up_columns(self) -> dict[str, Any]:
        """What a table adds for this kind of outcome, and for outcomes that are missing."""
        columns = self._kind.columns()
        if self._parameter.has_missing:
            is_missing = self.data[self._parameter.outcome].isna().to_numpy()
            columns = columns | {"missing": is_missing & self._kind.counted}
        return {name: self._total(values) for name, values in columns.items()}

    @property
    def _statuses(self) -> Statuses:
        statuses = {Status.NO_OUTCOMES: self._counts.get("recorded", self._sizes).to_numpy() == 0}
        if self._parameter.follow_up:
            stayed = self._total(self._kind.reached_horizon())
            statuses[Status.NOT_FOLLOWED] = (stayed == 0) & (
                self._follow_up_columns["censored"] > 0
            )
            statuses[Status.NOT_FROM_START] = (
                self._total(self._kind.entries() <= NEAR_THE_START) == 0
            )
        for name, rows in self._specification.imputed.items():
            statuses[naming(Status.IMPUTED, name)] = self._total(rows) > 0
        if references.OUTSIDE in self.data:
            names = self.data[references.OUTSIDE]
            is_unlike = self._total(names.notna().to_numpy()) > MOST_OWN * self._sizes.to_numpy()
            causes = pd.crosstab(self._providers, names.to_numpy()).idxmax(axis=1)
            causes = causes.reindex(range(len(self._sizes)))
            for name in causes[is_unlike].unique():
                statuses[naming(Status.UNLIKE_MODEL, name)] = (
                    is_unlike & (causes == name).to_numpy()
                )
        return statuses

    def _total(self, values: Any) -> Any:
        """Add up by provider, over the rows that have weight."""
        totals = np.bincount(self._providers, values * (self.fit.weights > 0))
        return totals.astype(int) if values.dtype == bool else totals


def _predicted(parameter: ProviderParameter, block: tmle.Block) -> dict[str, Floats]:
    outcomes = parameter.outcomes(block)
    weights = parameter.recorded(block)
    if follow_up := parameter.follow_up:
        outcomes = block.column(follow_up.status)
        weights = follow_up.weight(block)
    rows = {"outcome": outcomes, "prediction": block.raw("outcome"), "weight": weights}
    rows = {name: block.own(values, parameter.provider)[:, 0] for name, values in rows.items()}
    return rows | {"weight": block.weights * rows["weight"]}
