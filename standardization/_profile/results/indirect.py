"""The profile of indirect standardization."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

import tmle
from standardization._parameters import Expected, Observed
from standardization._profile.holding.risk_model import RiskModel, risk_model_of
from standardization._profile.inputs.cases import MOST_VALUES, kinds_of_case
from standardization._profile.inputs.columns import require_column
from standardization._profile.inputs.keywords import TOTALS
from standardization._profile.periods.monitoring import matched_to_baselines, monitored, signals
from standardization._profile.periods.order import moments
from standardization._profile.results.base import Profile
from standardization._profile.review import breakdown
from standardization._profile.review.alignment import aligned
from standardization._profile.review.merged import MergedRows, merged_rows
from standardization._profile.review.patients import as_given, matched
from standardization._profile.review.screen.reading import NOTHING_MORE, Background
from standardization._profile.verdicts.choice import PUBLISHED_RULES, PublishedRule
from standardization._profile.verdicts.confounding import moved_table
from standardization._profile.verdicts.indirect import (
    REFERENCES,
    IndirectMeasures,
    require_verdicts,
)
from standardization._profile.verdicts.rounding import without_rounding_error
from standardization._profile.verdicts.suppression import withhold
from standardization._types import Floats, Inference, Integers, Overdispersion
from superlearn import as_frame, collect_warnings

MeasureName = Literal["ratio", "difference", "observed", "expected"]
_USUAL = {"level": 0.95, "alarm_level": None}
_USUAL |= dict.fromkeys(["fdr", "overdispersion", "shrinkage"], False)


class IndirectProfile(Profile):
    """What `indirect` returns.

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
    parts, pooled
        With `separately=`, each group's own profile, and the groups that share "pooled groups".
    has_rows
        False if the data were read in `Parts`, so that only sums by provider are held.
    has_ordered_periods
        False if the periods' labels do not say which came first.

    Examples
    --------
    >>> import standardization
    >>> data, _ = standardization.simulate_providers(providers=4, patients=600)
    >>> columns = {"outcome": "outcome", "provider": "provider", "covariates": ["age"]}
    >>> profile = standardization.indirect(data, **columns, learners="glm")
    >>> profile.table("difference", level=0.99).index.tolist()
    ['P1', 'P2', 'P3', 'P4']
    >>> len(profile.patients()), len(profile.breakdown("emergency")), len(profile.sensitivity())
    (600, 8, 4)
    """

    _parameter_type = Expected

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
        super().__init__(data, outcome, provider, covariates, missing, options, background)
        self._merged = merged_rows(as_frame(data), options, self._kind)

    def table(
        self,
        measure: MeasureName = "ratio",
        *,
        level: float = 0.95,
        inference: Inference | None = None,
        min_volume: int = 1,
        fdr: bool = False,
        overdispersion: Overdispersion = False,
        shrinkage: bool = False,
        alarm_level: float | None = None,
        suppress: int | None = None,
        keep_verdicts: bool = False,
    ) -> pd.DataFrame:
        """Return each provider's estimate, interval and verdict.

        Parameters
        ----------
        measure : {"ratio", "difference", "observed", "expected"}
            "ratio" or "difference" of the observed and expected means, which get verdicts, or
            either mean alone.
        level : float
            The confidence level.
        inference : {"calibrated", "wald", "poisson", "shmi"}, optional
            "calibrated", the default, keeps its level even for the smallest provider. "wald" is the
            published method, and is the default with `textbook=True`. "poisson" (exact Poisson
            limits) and "shmi" (England's rule) are programmes' rules for a ratio of counts.
        min_volume : int
            Providers with fewer patients get no verdict. Their patients stay in the reference.
        fdr : bool
            Hold the false discovery rate at 1 − level, and add `q_value`.
        overdispersion : bool or "empirical"
            True widens the test by the variation between providers that chance does not explain.
            "empirical" compares each provider's score with those of providers of its size.
        shrinkage : bool
            Add empirical-Bayes `shrunken` estimates, their interval, and each one's `reliability`.
        alarm_level : float, optional
            A stricter level, such as 0.998. It adds `alarm`, which is the flag at that level.
        suppress : int, optional
            Empty any row that would disclose a count of patients or events from 1 to this number.
        keep_verdicts : bool
            Let a suppressed row keep its `flag` and show a `size` band, if it has at least five
            times `suppress` patients.

        Returns
        -------
        DataFrame
            By provider: `n`, `estimate`, `std_error`, `ci_low`, `ci_high`, `p_value`, `flag`
            ("higher", "lower", "as expected", or missing for no verdict) and `status`; the
            `reference`, with the `null_error`, `limit_low` and `limit_high` of a funnel; the
            `observed` and `expected` totals; its `own_share` in its reference; and, if any
            outcomes are `missing` or `censored`, their number.
        """
        if measure not in REFERENCES:
            raise ValueError(f"Unknown measure {measure!r}. Use one of {list(REFERENCES)}.")
        options: dict[str, Any] = {"level": level, "alarm_level": alarm_level, "fdr": fdr}
        options |= {"overdispersion": overdispersion, "shrinkage": shrinkage}
        is_usual = (measure, min_volume, options) == ("ratio", 1, _USUAL)
        if is_usual and inference in (None, "wald" if self._is_textbook else "calibrated"):
            table = self._usual_table.copy()
        else:
            table = self._table(measure, inference, min_volume, options)
        return withhold(table, self.counts, suppress, self._groups, keep_verdicts)

    def patients(self) -> pd.DataFrame:
        """Return what each patient could expect. This is patient-level data.

        Returns
        -------
        DataFrame
            It has the data's index. `provider` is the row's provider, and `observed` its outcome,
            which may be missing. `prediction` is the risk, rate or mean under the reference's care.
            `expected` is the row's contribution to its provider's expected total, which is the
            prediction times any weight, time at risk or number of patients. The predictions are the
            learners' out-of-fold ones, scaled so that each provider's rows add up to its total in
            the table. A baseline's rows get no figures.
        """
        peers = self._peers
        columns = self._kind.columns()
        sizes = (
            self._total(columns["exposure"]) if "exposure" in columns else self._sizes.to_numpy()
        )
        parts = peers.weights * (sizes / peers.total(peers.weights))[self._providers]
        predictions = self._adding_up("learned")
        rows = {
            "observed": self._kind.observed(self.outcome),
            "expected": parts * predictions,
            "prediction": predictions,
        }
        table = pd.DataFrame(rows)
        table.loc[self._providers >= self._listed.stop] = np.nan
        index = self._specification.given_providers.index
        if (merged := self._merged) is None:
            table = as_given(table, self._kind.sources, index)
        else:
            table = merged.patients(table).set_axis(index)
        table.insert(0, "provider", self._specification.given_providers.array)
        return table

    def risk_model(self) -> RiskModel:
        """Return the model of what a patient could expect, to publish or to score others by.

        It is one Super Learner, fitted to all the reference rows, and then undersmoothed.
        With `period=` it is the last period's model, and with `baseline=` it is the baseline's.

        Returns
        -------
        RiskModel
            It holds no patient's row, and serves as `expected=`.
        """
        self._require_models("fitted risk model")
        if isinstance(self._published, IndirectProfile):
            return self._published.risk_model()
        is_reference = self._peers.references[self._providers] & (self.fit.weights > 0)
        return risk_model_of(self.fit, self.outcome, self.data[is_reference])

    def breakdown(
        self,
        column: str | pd.Series,
        measure: Literal["ratio", "difference"] = "ratio",
        *,
        level: float = 0.95,
        suppress: int | None = None,
        rescale: bool = True,
    ) -> pd.DataFrame:
        """Return each provider's results by kind of case.

        Parameters
        ----------
        column : str or Series
            A column's name, or a Series, which is matched to the data's rows by its index. A
            numeric column with over ten values is cut at its quartiles. Sets of codes are grouped
            by how many codes they hold.
        measure : {"ratio", "difference"}
            What is estimated.
        level : float
            The confidence level.
        suppress : int, optional
            Hide all of a provider's kinds if one has a count from 1 to this.
        rescale : bool
            If a column that was no covariate predicts the outcome at all providers, scale each
            kind's expected outcomes to match. False leaves in view a gap that all providers share.

        Returns
        -------
        DataFrame
            By provider and kind: `n`, `observed`, `expected`, `estimate`, `ci_low`, `ci_high`,
            `p_value`, `flag` and `status`.
        """
        column, merged = self._column_of_kinds(column)
        outcome, provider, covariates = (
            self.settings[k] for k in ("outcome", "provider", "covariates")
        )
        if column.name in (outcome, provider):
            raise ValueError(
                f"{column.name!r} cannot define kinds of case. Give a column that describes each "
                "patient, other than the outcome and the provider."
            )
        require_verdicts(measure)
        kinds = kinds_of_case(column)
        if len(kinds.categories) > max(len(column) / 2, MOST_VALUES):
            raise ValueError(
                f"{column.name!r} has a value for nearly every patient. Group its values, or see "
                "patients()."
            )
        rows = self._rows_to_break_down()
        data = self.data
        times, weights = rows["time"].to_numpy(), rows["counted"].to_numpy()
        options = breakdown.options_for_cells(self.settings)
        if merged is not None:
            rows = merged.predictions(rows)
            data = merged.data
            times = merged.times
            weights = merged.shared_out(weights)
            options["rows"] = TOTALS

        predictions = rows["prediction"].to_numpy()
        if rescale and column.name not in covariates and "expected" not in self.settings:
            predictions = breakdown.allowing_for(
                column.name, rows, kinds.codes, self.outcome.possible
            )
        providers = rows["provider"].to_numpy()
        cells = providers * len(kinds.categories) + kinds.codes
        is_used = (weights > 0) & (providers < self._listed.stop)
        data = data.assign(**{breakdown.CELL: cells, breakdown.EXPECTED: predictions * times})
        is_modelled = self._has_unknown_outcomes
        if not is_modelled:
            # Nothing is fitted, and a period may have fewer rows than folds.
            options["folds"] = 1
        # The first fit has already given these warnings.
        with collect_warnings():
            parts = IndirectProfile(
                data[is_used],
                outcome,
                breakdown.CELL,
                covariates if is_modelled else [],
                "model",
                options,
            )
            if is_modelled:
                owners = parts.data[breakdown.CELL].to_numpy() // len(kinds.categories)
                parts._add_up_to(np.ravel(self._measures.means["observed"])[self._listed], owners)
            table = parts.table(measure, level=level)[[*breakdown.COLUMNS, "status"]]
        labels: Any = [self.counts.index, kinds.categories]
        codes: Any = divmod(table.index.to_numpy(), len(kinds.categories))
        index = pd.MultiIndex(labels, codes, names=[provider, column.name])
        counts = parts.counts.set_axis(index)
        return breakdown.withheld(
            table.set_axis(index), counts, self.counts, suppress, self._groups
        )

    def changes(
        self,
        measure: Literal["ratio", "difference"] = "ratio",
        *,
        level: float = 0.95,
        min_volume: int = 1,
        suppress: int | None = None,
    ) -> pd.DataFrame:
        """Compare each provider's last period with its earlier ones. It needs `period=`.

        Parameters
        ----------
        measure : {"ratio", "difference"}
            What is compared.
        level : float
            The confidence level.
        min_volume : int
            Providers with fewer patients get no verdict.
        suppress : int, optional
            Hide whatever would give away a count from 1 to this.

        Returns
        -------
        DataFrame
            By provider: `estimate` is the `last` ratio over the `earlier` one, or their difference.
            Its `ci_low`, `ci_high`, `p_value` and `flag` allow for regression to the mean.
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
        """Run each provider's risk-adjusted CUSUM.

        The patients' risks are those given as `expected=`. Otherwise they are the outcome model's
        predictions, undersmoothed but not targeted.

        Parameters
        ----------
        order : str
            The column of dates, or of periods. Patients who tie in it are one step.
        odds_ratio : float
            The change to watch for: above 1 for worsening, and below for improvement.
        limit : float, optional
            The value above which the CUSUM signals. By default it is simulated from each provider's
            sequence of risks, so that a provider in control passes it 5% of the time.
        patients : int, optional
            The number of patients over which that 5% applies. By default it is the provider's
            number so far, so the limit grows with the data.

        Returns
        -------
        DataFrame
            By provider: `n`, `maximum`, `limit`, and `signal`, the number of patients by which the
            limit was first passed.
        """
        rows, cusum = monitored(
            self._rows_in_time(order), self.outcome.kind, self.settings, odds_ratio
        )
        found = dict(signals(rows, cusum, limit, patients, self.settings))
        columns = ["n", "maximum", "limit", "signal"]
        labels = self._labels
        table = pd.DataFrame([found.get(label, {"n": 0}) for label in labels], labels, columns)
        return table.astype({"signal": "Int64"})

    def cusum(self, order: str, *, odds_ratio: float = 2) -> pd.DataFrame:
        """Return the steps behind `monitor`. They show single patients' outcomes.

        Parameters
        ----------
        order, odds_ratio : object
            As for `monitor`.

        Returns
        -------
        DataFrame
            By provider and number of patients so far: the `order`, the `cusum`, and the `excess` of
            events over those expected.
        """
        rows, cusum = monitored(
            self._rows_in_time(order), self.outcome.kind, self.settings, odds_ratio
        )
        charts = [
            cusum.chart(own).assign(provider=label)
            for label, own in rows.groupby("provider", sort=False)
        ]
        return pd.concat(charts).set_index(["provider", "patient"])[["order", "cusum", "excess"]]

    @cached_property
    def _usual_table(self) -> pd.DataFrame:
        """The table at its defaults is kept, so that a worker can make it."""
        return self._table("ratio", None, 1, _USUAL)

    def _table(
        self, measure: str, inference: Inference | None, min_volume: int, options: dict[str, Any]
    ) -> pd.DataFrame:
        measures = self._measures
        test, statuses = measures.test(measure, self._is_calibrated(inference))
        statuses = (measures.lacks_ratio if measure == "ratio" else {}) | self._statuses | statuses
        columns = {k: without_rounding_error(each) for k, each in self._follow_up_columns.items()}
        size = columns.get("exposure", self._sizes.to_numpy())
        totals = {name: size * means for name, means in measures.means.items()}
        totals = {name: without_rounding_error(each) for name, each in totals.items()}
        if inference in PUBLISHED_RULES:
            published = PublishedRule(inference, totals["observed"], totals["expected"])
            published.check(measure, self.outcome.kind, options["overdispersion"])
            options = options | {"published": published}
        table = self._verdicts(test, statuses, min_volume, **options)
        table = table.assign(**totals, own_share=measures.own_shares, **columns)
        table = self._with_cautions(table, measure)
        table = table.iloc[self._listed].set_axis(self.counts.index)
        return table if self._groups is None else table.assign(group=self._groups)

    def _adding_up(self, stage: Literal["learned", "corrected"]) -> Floats:
        """Return each row's prediction, scaled to its provider's expected mean."""
        own = self.fit.gather(_predictions, dict.fromkeys(["learned", "corrected"], "rows"))[stage]
        means = self._measures.means["expected"]
        return matched(own.astype(float), means, self._peers, self.outcome.possible)

    def _rows_to_break_down(self) -> pd.DataFrame:
        """Return `predictions` that add up to the table's, with `weight` in the reference alone.

        `counted` is each row's own weight, and `time` is its time at risk.
        """
        rows = self.predictions().assign(prediction=self._adding_up("corrected"))
        rows["weight"] *= self._peers.references[self._providers]
        return rows.assign(counted=self.fit.weights, time=self._kind.columns().get("exposure", 1.0))

    @property
    def _has_unknown_outcomes(self) -> bool:
        return bool(self._parameter.has_missing or self._parameter.follow_up)

    @property
    def _sources(self) -> Integers | None:
        """The given row that each row of `data` came from, unless they are the same rows."""
        return self._kind.sources

    def _column_of_kinds(self, column: str | pd.Series) -> tuple[pd.Series, MergedRows | None]:
        """Return the column for the rows of `data`, or for the given rows if it may part a cell."""
        merged = self._merged
        if not isinstance(column, pd.Series):
            require_column(self.data if merged is None else merged.data, column, "column")
            if merged is None or column in self.settings["covariates"]:
                return self._specification.unimputed[column], None
            return merged.data[column], merged
        given = self._specification.given_providers.index
        if merged is None or column.index.equals(self.data.index):
            return aligned(column, self.data, given, self._kind.sources), None
        return aligned(column, merged.data, given), merged

    def _add_up_to(self, means: Floats, owners: Integers) -> None:
        """Move the observed means of a breakdown's cells, to agree with their providers' `means`.

        `owners` codes each row's provider.
        """
        measures = self._measures
        possible = self.outcome.possible
        known = self._known_outcomes
        rows = breakdown.completed(known, measures.means["observed"], self._peers, possible)
        providers = replace(self._peers, providers=owners)
        rows = breakdown.reconciled(rows, np.isnan(known), means, providers, possible)
        observed = _moved_to(measures.observed, self._peers.mean(rows))
        self._measures = replace(measures, observed=observed)

    @property
    def _known_outcomes(self) -> Floats:
        """Each row's outcome or rate. It is NaN unless it is known for the whole follow-up."""
        times = self._kind.columns().get("exposure", 1.0)
        outcomes = self._kind.observed(self.outcome) / np.where(times > 0, times, 1)
        return np.where((self._kind.entries() > 0) & (outcomes == 0), np.nan, outcomes)

    @property
    def _labels(self) -> pd.Index:
        return self.counts.index

    def _rows_in_time(self, order: str) -> pd.DataFrame:
        return self._rows_at(order, moments(self.data, order))

    def _rows_at(self, order: str, places: Floats) -> pd.DataFrame:
        """Return each patient's outcome, risk and place in time, for a CUSUM.

        The risks are taken before targeting, so that later outcomes cannot affect a baseline's
        risks.
        """
        if self._parameter.cell:
            raise ValueError(
                "A CUSUM follows single patients, and these rows are totals. Give a row for each "
                "patient, or follow the totals with period= and changes()."
            )
        rows = self._measures.rows
        columns = self._kind.columns()
        times = columns.get("exposure", 1.0)
        within = self.settings.get("within")
        groups = np.zeros(len(self.data)) if within is None else self.data[within]
        found = {
            "provider": self._sizes.index.to_numpy(object)[self._providers],
            "group": np.asarray(groups, dtype=object),
            "moment": places,
            "order": self.data[order].to_numpy(),
            "outcome": times * rows["outcome"].astype(float),
            "risk": times * rows["balanced"].astype(float),
            "is_recorded": rows["recorded"] > 0,
            "is_baseline": self._providers >= self._listed.stop,
            "is_censored": columns.get("censored", False) | (self._kind.entries() > 0),
        }
        if within is None or "baseline" not in self.settings or self.outcome.kind == "continuous":
            return pd.DataFrame(found)
        return matched_to_baselines(pd.DataFrame(found), is_count=self.outcome.kind == "rate")

    def _denominators(self, measure: str | None) -> Floats | None:
        return self._measures.means["expected"] if measure in (None, "ratio") else None

    def _test(self, **options: Any) -> tmle.SaddlepointTest:
        is_calibrated = self._is_calibrated(options.get("inference"))
        return self._measures.test(options.get("measure") or "ratio", is_calibrated)[0]

    def _sensitivity(self, table: pd.DataFrame, options: dict[str, Any]) -> tmle.Sensitivity:
        measure = options.get("measure") or "ratio"
        scales = self._bias_scales[self._listed]
        require_verdicts(measure)
        if measure == "ratio":
            return moved_table(table, scales / self._measures.means["expected"][self._listed], None)
        return moved_table(table, scales, (-np.inf, np.inf))

    @cached_property
    def _measures(self) -> IndirectMeasures:
        parameter = Observed(*(getattr(self._parameter, each.name) for each in fields(Observed)))
        observed: tmle.Estimate = self._estimate(parameter, reuse=self.fit)
        means = np.ravel(observed.value)
        if not (self._is_textbook and (parameter.follow_up or parameter.has_missing)):
            means = self._kept_possible(means) if parameter.follow_up else means
            # Where all of a provider's outcomes are known, their mean needs no model. It is worked
            # out again here, since the engine may add up in single precision.
            known = np.where(self.fit.weights > 0, self._known_outcomes, 0)
            plain = self._peers.mean(known)
            observed = _moved_to(observed, np.where(np.isnan(plain), means, plain))
        lowest = self.outcome.possible[0]
        return IndirectMeasures(
            self._parameter, self.fit, observed, self._peers, lowest, self._is_textbook
        )

    def _kept_possible(self, risks: Floats) -> Floats:
        """The mean of a few pseudo-outcomes Ỹ can be impossibly low or high.

        It is kept between the risks if none, and if all, of the incompletely followed patients had
        the event.
        """
        known = self._known_outcomes
        least, most = (self._peers.mean(np.nan_to_num(known, nan=end)) for end in (0, 1))
        return np.asarray(np.clip(risks, least, most))


def _moved_to(estimate: tmle.Estimate, values: Floats) -> tmle.Estimate:
    """Return an estimate with exactly these values, and the same influence function."""
    return estimate - np.ravel(estimate.value) + values


def _predictions(block: tmle.Block) -> dict[str, Floats]:
    return {"learned": block.raw("outcome")[:, 0], "corrected": block.initial("outcome")[:, 0]}
