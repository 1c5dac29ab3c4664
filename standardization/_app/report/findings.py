"""A profile's publishable results, gathered once for the plots, the report and the command."""

import copy
import re
import warnings
from collections.abc import Hashable
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from standardization import DirectProfile, IndirectProfile, Status, Suppression
from standardization._app.guards import ROUNDING
from standardization._app.report.amounts import is_scant
from standardization._app.report.labels import Labels, checked_paragraph
from standardization._app.report.mergers import Mergers
from standardization._app.report.rule import RuleInWords
from standardization._app.report.units import Units
from standardization._app.report.words import Noun, capital, listed, plain, provider_noun, time_noun

AnyProfile = IndirectProfile | DirectProfile
Comparison = Literal["ratio", "difference"]
# If more than this share of providers have no ratio, differences are shown by default. The value is
# a judgement.
MOST_WITHOUT_RATIO = 0.1

FLAGS = ("higher", "lower")
AS_EXPECTED = "as expected"
TOO_FEW = "too few"
NO_VERDICT = "no verdict"
HIDDEN = "suppressed"
VERDICTS = (*FLAGS, AS_EXPECTED, TOO_FEW, NO_VERDICT, HIDDEN)  # in the order that they are shown
ALERT = "alert"
ALARM = "alarm"


class Findings:
    """The results that the report, the pages and the plots may show.

    `options` holds the wording options of `write_report` and the options of the profile's `table`.
    `measure` is chosen if it is None. Suppressed providers' figures are dropped here, so that
    nothing drawn or written from `table` can show them. `totals` has the sums for "everyone" and
    the "pool" of suppressed providers, and is None if even those would give a small count away.
    `kept` has the verdicts and size bands that `keep_verdicts` leaves to suppressed providers.
    With periods, `whole` covers all of them, and `profile` is one period: by default, the last.
    """

    def __init__(
        self, profile: AnyProfile, measure: Comparison | None, options: dict[str, Any]
    ) -> None:
        if not isinstance(profile, AnyProfile):
            raise TypeError(f"Give what indirect or direct returns, not {type(profile).__name__}.")
        options, self.period = dict(options), options.get("period")
        self.whole = profile
        self._asked = dict(options)
        self._by_period = dict[Hashable, Findings]()
        is_chosen = self.period is not None
        if options.pop("period", None) is not None and self.period not in profile.periods:
            raise ValueError(f"period={self.period!r}: the periods are {list(profile.periods)}.")
        if profile.periods:
            self.period = list(profile.periods)[-1] if self.period is None else self.period
            if not (is_chosen or self.has_order):
                warnings.warn(
                    f"The periods {list(profile.periods)[:5]} cannot be put in order, so no change "
                    f"is tested, and {self.period!r} is shown. List them from first to last in "
                    "period_order=, or write them as numbers or dates.",
                    stacklevel=3,
                )
            profile = profile.periods[self.period]
        self.profile = profile
        self.is_direct = isinstance(profile, DirectProfile)
        self.is_revision = "revision" in profile.settings
        self.is_given, self.has_baseline = (k in profile.settings for k in ("expected", "baseline"))
        self.is_totals = profile.outcome.kind == "rate" and profile.outcome.time is None
        self.kind = profile.outcome.kind
        self.separately: Hashable = profile.settings.get("separately")

        self.outcome_name: str | None = options.pop("outcome_name", None)
        self.event = Noun.of_plural(self.outcome_name or "events")
        self.provider = provider_noun(options.pop("provider_name", None), profile.counts.index.name)
        patient = options.pop("patient_name", None)
        self.patient = Noun.of(patient or "patient")
        # What `n` counts. With clusters, one patient may have several rows.
        self.row = Noun.of(patient or ("record" if "clusters" in profile.counts else "patient"))
        self.row = self.row if "patients" in profile.counts else Noun.of("row")  # of person-time
        times = profile.outcome.time
        self.time = time_noun(options.pop("time_unit", None), times)
        self.highlight = self._find(options.pop("highlight", None))
        self.suppress: int | None = options.pop("suppress", None)
        self.suppression = self._suppression()
        self.keeps_verdicts = bool(options.pop("keep_verdicts", False))
        per = options.pop("per", None)
        self.cohort: str | None = options.pop("cohort", None)
        self.mergers: Mergers = options.pop("mergers", Mergers())
        self.labels = Labels.of(options.pop("labels", None), self.whole)
        self.paragraph = checked_paragraph(options.pop("paragraph", None))
        names = ("outcome_share", "provider_share")
        self.shares = {name: v for name in names if (v := options.pop(name, None)) is not None}
        options = {"level": 0.95} | options
        if options.get("inference") is None:
            options["inference"] = "wald" if profile.settings.get("textbook") else "calibrated"
        self.level: float = options["level"]
        self.alarm_level: float | None = options.get("alarm_level")
        self.rule = RuleInWords(options, self.provider, self.event)

        whole = profile.table(**options)
        # A few providers without a ratio are only listed, so as not to change everyone's scale.
        self.lacks_ratio = (whole["status"] == Status.NO_RATIO).mean() > MOST_WITHOUT_RATIO
        self.measure = self._chosen(measure)
        self.choice: dict[str, Any] = {"measure": self.measure} if self.measure else {}
        self.options: dict[str, Any] = self.choice | options
        if self.measure == "difference":
            whole = profile.table(**self.options)
        self.groups = whole.get("group")
        self.has_groups = self.groups is not None
        self.group: Hashable = None
        self.table = self._withheld(whole)
        kept = self.suppression.withhold(whole, keep_verdicts=self.keeps_verdicts)
        self.kept = kept.reindex(columns=["flag", "size"]).dropna()
        is_lost = whole["flag"].isin(FLAGS) & kept["flag"].isna()
        # These two are for the analyst alone. A kept verdict does not show an alarm.
        self.hidden_flags = whole["flag"][is_lost]
        alarms = whole.reindex(columns=["alarm"])["alarm"]
        self.hidden_alarms = alarms[alarms.isin(FLAGS) & ~self.is_shown]
        self.tested = int(whole["flag"].notna().sum())
        if self.shares:
            self.table = self.table.join(self._bounds())
        self._tables = {self.level: self.table}
        self.totals = self._totals(whole)
        means = self.means(self.table)["observed"]
        among = self.time if self.kind == "rate" else self.row
        self.units = Units.of(self.kind, means[means > 0].median(), among, per)
        self.units = Units("ratio") if self.is_totals else self.units
        # Under weights, missing outcomes or censoring, an observed total is only an estimate.
        observed = self.means(whole)["observed"] * self.denominators(whole)
        self.has_counts = self.kind != "continuous" and np.allclose(observed, observed.round())

    def at_level(self, level: float) -> pd.DataFrame:
        """Return the table at another level. Each is asked for once, as it takes many passes."""
        if level not in self._tables:
            options: dict[str, Any] = self.options | {"level": level, "alarm_level": None}
            self._tables[level] = self._withheld(self.profile.table(**options))
        return self._tables[level].loc[self.table.index]

    def at(self, period: Hashable) -> "Findings":
        """Return the findings of another period, with the same options and names."""
        if period == self.period:
            return self
        if period not in self._by_period:
            unused = dict.fromkeys([*self.shares, "labels"])
            options = self._asked | unused | {"period": period}
            self._by_period[period] = Findings(self.whole, self.measure, options)
        return self._by_period[period].with_labels(self.labels)

    def with_labels(self, labels: Labels) -> Self:
        renamed = copy.copy(self)
        renamed.labels = labels
        return renamed

    def by_group(self, wanted: Hashable = None) -> list[Self]:
        """Return the findings of each group or of one, as only its members may be compared."""
        parts: dict[Hashable, Self] = {}
        groups: Any = (
            self.table.groupby("group", observed=True) if self.has_groups and self.is_direct else []
        )
        for group, table in groups:
            parts[group] = part = copy.copy(self)
            part.group = group
            part.table = table
        if wanted is None:
            return list(parts.values()) or [self]
        if wanted not in parts:
            raise ValueError(f"group={wanted!r}: the groups that can be shown are {list(parts)}.")
        return [parts[wanted]]

    @cached_property
    def populations(self) -> dict[Hashable, str]:
        """Describe the patients of each group in which some provider is shown."""
        if not (self.has_groups and isinstance(self.profile, DirectProfile)):
            return {}
        described = self.profile.groups()["population"]
        described = described[described.index.isin(self.table["group"])].map(plain)
        return dict(described.str.replace("all patients", f"all {self.patient.many}").items())

    @property
    def adjusted_for(self) -> list[Any]:
        """The covariates, and the column of any groups that have their own models."""
        groups = [] if self.separately is None else [self.separately]
        return list(dict.fromkeys([*groups, *self.profile.settings["covariates"]]))

    @property
    def has_order(self) -> bool:
        return self.whole.has_ordered_periods

    def count_text(self, count: int) -> str:
        """Return a count of patients as it may be written."""
        if self.suppression.is_small(count):
            return f"fewer than {(self.suppress or 0) + 1}"
        return f"{count:,}"

    def warn_of_hidden_flags(self) -> None:
        if len(flags := self.hidden_flags):
            named = [f"{plain(label)!r} ({flag})" for label, flag in flags.items()]
            remedy = "" if self.keeps_verdicts else " keep_verdicts=True shows those that are safe."
            warnings.warn(
                f"Suppression hides the flags of {listed(named, 20)}. Readers are not told, so "
                f"follow them up yourself.{remedy}",
                stacklevel=3,
            )
        if len(alarms := self.hidden_alarms):
            named = [f"{plain(label)!r} ({flag})" for label, flag in alarms.items()]
            warnings.warn(
                f"Suppression hides the alarms of {listed(named, 20)}. Readers are not told that "
                "any reached that level, so follow them up yourself.",
                stacklevel=3,
            )

    @property
    def judged(self) -> pd.DataFrame:
        return self.table[self.table["flag"].notna()]

    @property
    def flagged(self) -> pd.DataFrame:
        """The flagged providers, the clearest first."""
        return self.table[self.table["flag"].isin(FLAGS)].sort_values("p_value", kind="stable")

    @property
    def is_shown(self) -> pd.Series:
        return self.table["status"] != Status.SUPPRESSED

    @property
    def reference(self) -> float:
        """What a verdict compares with. Each group has its own."""
        return float(self.table["reference"].max())

    @property
    def verdicts(self) -> pd.Series:
        """The flags, with one of the other `VERDICTS` where "as expected" would say too much."""
        flags = self.table["flag"].astype(object)
        says_little = self.beyond_reach(self.table).all(axis=1) | self.is_scant(self.table)
        flags = flags.mask((flags == AS_EXPECTED) & says_little, TOO_FEW)
        return flags.fillna(NO_VERDICT).where(self.is_shown, HIDDEN)

    @property
    def grades(self) -> pd.Series:
        """`ALERT` or `ALARM` for each flagged provider that is shown, if there are two levels."""
        flagged = self.flagged
        if self.alarm_level is None:
            return pd.Series(index=flagged.index[:0], dtype=object)
        return flagged["alarm"].isin(FLAGS).map({True: ALARM, False: ALERT})

    def named(self, labels: pd.Index, most: int) -> str:
        """List providers in a sentence, where bare numbers would read as counts."""
        if not all(str(label).isdecimal() for label in labels):
            return listed(labels.tolist(), most)
        noun = self.provider.one if len(labels) == 1 else self.provider.many
        return f"{noun} {listed(labels.tolist(), most)}"

    def name(self, label: Hashable) -> str:
        return self.named(pd.Index([label], tupleize_cols=False), 1)

    def opening(self, label: Hashable) -> str:
        """Name one provider at the start of a sentence."""
        name = self.name(label)
        return name if name == plain(label) else capital(name)

    def period_name(self, period: Hashable) -> str:
        return self.labels.value(self.whole.settings["period"], period)

    def group_name(self, group: Hashable) -> str:
        if pd.isna(pd.Index([group], tupleize_cols=False))[0]:
            return ""
        column = self.whole.settings.get("within", self.whole.settings.get("groups"))
        return self.labels.value(column, group) if isinstance(column, str) else plain(group)

    def status_words(self, status: str) -> str:
        """Return a status in the reader's names, with no "its", as a provider may be a person."""
        reason = Status.reason_of(status)
        words = re.sub(r"\bits\b", "the", reason).replace("provider", self.provider.one)
        return words + self.labels.status(status).removeprefix(reason)

    def verdict_words(self, verdict: str) -> str:
        return f"too few {self.patient.many} to tell" if verdict == TOO_FEW else verdict

    def is_scant(self, table: pd.DataFrame) -> pd.Series:
        """Mark the rows whose numbers are so small that their intervals say next to nothing."""
        if self.is_direct:
            expected = table["reference"] * self.denominators(table)
        else:
            expected = table["expected"]
        return is_scant(self.kind, self.patients(table), expected.astype(float))

    def patients(self, table: pd.DataFrame) -> pd.Series:
        """Return each row's number of patients. A table of totals or person-time has none."""
        has_patients = "patients" in self.profile.counts and not self.is_totals
        return table["n"].astype(float) if has_patients else pd.Series(np.nan, table.index)

    def denominators(self, table: pd.DataFrame) -> pd.Series:
        return table["exposure" if self.kind == "rate" else "n"].astype(float)

    def beyond_reach(self, table: pd.DataFrame) -> pd.DataFrame:
        """Mark, for each flag, the providers that could not get it with any possible result."""
        ends: list[Any] = list(self.profile.outcome.possible)
        if self.measure is not None:
            expected = self.means(table)["expected"]
            ends = [end / expected if self.measure == "ratio" else end - expected for end in ends]
        rounding = ROUNDING * table["null_error"]
        low, high = table["limit_low"] - rounding, table["limit_high"] + rounding
        return pd.DataFrame({"lower": low <= ends[0], "higher": high >= ends[1]})

    def means(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the observed and any expected outcome for each patient or unit of time."""
        if "observed" not in table:
            return pd.DataFrame({"observed": table["crude"]})
        return table.filter(["observed", "expected"]).div(self.denominators(table), axis=0)

    @property
    def subject(self) -> str:
        """The outcome in the user's words, or else its column and event."""
        if self.outcome_name:
            return plain(self.outcome_name) if self.kind == "continuous" else self.event.many
        column = self.profile.settings["outcome"]
        event = self.profile.outcome.event
        name = self.labels.column(column)
        value = self.labels.value(column, event)
        is_plain = event is None or (event == 1 and self.kind != "risk" and value == plain(event))
        return name if is_plain else f"{name} = {value}"

    @property
    def quoted_subject(self) -> str:
        return self.subject if self.outcome_name else f"“{self.subject}”"

    @property
    def title(self) -> str:
        return capital(self.subject) if self.outcome_name else self.quoted_subject

    @property
    def heading(self) -> str:
        return capital(self.measure or f"standardized {self.units.noun}")

    @property
    def estimate_units(self) -> Units:
        return Units("ratio") if self.measure == "ratio" else self.units

    @property
    def axis_label(self) -> str:
        names = {"ratio": "observed / expected", "difference": "observed − expected"}
        name = names.get(str(self.measure), self.heading.lower())
        subject = capital(self.subject) if self.outcome_name else self.subject
        return f"{plain(subject, 40)}: {name}{self.estimate_units.per}"

    @property
    def is_external(self) -> bool:
        """Whether the standard comes from outside the period, so that all may differ from it."""
        return self.is_given or self.has_baseline

    @property
    def is_wald(self) -> bool:
        return self.options.get("inference") == "wald"

    @property
    def benchmark(self) -> str:
        """What a verdict compares with, in words."""
        if not self.is_direct:
            return "expected"
        if self.options.get("reference", "median") != "median":
            return "the stated value"
        return f"the median {self.provider}" + " of the group" * self.has_groups

    @property
    def standard(self) -> str:
        """What a flagged provider is higher or lower than, under the rule."""
        return self.rule.standard(self.benchmark)

    @property
    def peers(self) -> str:
        """Whose care sets what is expected, in words."""
        settings = self.profile.settings
        many = self.provider.many
        if self.is_given:
            return f"the published model in “{self.labels.column(settings['expected'])}”"
        whom = (
            f"the {many} of the same “{self.labels.column(settings['within'])}”"
            if "within" in settings
            else f"all {many}"
        )
        whom += " in this cohort" * (self.cohort is not None)
        if self.has_baseline:
            periods = [self.period_name(each) for each in settings["baseline"]]
            return f"{whom} in the baseline, {listed(periods, 6)}"
        return whom + " in the same period" * (self.period is not None)

    def _chosen(self, measure: Comparison | None) -> Comparison | None:
        if self.is_direct:
            if measure is not None:
                raise ValueError(f"measure={measure!r}: a direct profile has only one.")
            return None
        if measure not in (None, "ratio", "difference"):
            raise ValueError(f"measure={measure!r}: use ratio or difference.")
        return measure or ("difference" if self.lacks_ratio else "ratio")

    def _find(self, wanted: Hashable) -> Hashable:
        if wanted is None:
            return None
        labels = self.providers
        for matches in (lambda label: label == wanted, lambda label: str(label) == str(wanted)):
            if found := list(filter(matches, labels)):
                return found[0]
        raise ValueError(f"highlight={wanted!r} is not a provider. Use one of {listed(labels, 8)}.")

    @property
    def providers(self) -> list[Hashable]:
        """All that get a page, whether or not they have a row in `table`."""
        return self.whole.counts.index.unique(0).tolist()

    @property
    def other_names(self) -> list[Hashable]:
        """The providers' names that are not in these data, which a page must not give either."""
        return list(self.mergers.earlier_codes)

    def _suppression(self) -> Suppression:
        return self.profile.suppression(self.suppress)

    def _withheld(self, table: pd.DataFrame) -> pd.DataFrame:
        return self.suppression.withhold(table)

    def _bounds(self) -> pd.DataFrame:
        if len(self.shares) < 2:
            raise ValueError("outcome_share= and provider_share= go together. Give both.")
        names = {"ci_low": "bound_ci_low", "ci_high": "bound_ci_high"}
        bounds = self.profile.sensitivity(**self.shares, **self.options, suppress=self.suppress)
        return bounds.rename(columns=names)

    def _totals(self, whole: pd.DataFrame) -> pd.DataFrame | None:
        if not self.suppression.allows_totals:
            return None
        sums = self.means(whole).mul(self.denominators(whole), axis=0)
        sums = whole.filter(["n", "exposure", "events"]).astype(float).join(sums)
        return pd.DataFrame({"everyone": sums.sum(), "pool": sums[~self.is_shown].sum()}).T
