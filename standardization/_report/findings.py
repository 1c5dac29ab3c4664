"""A profile's table with the words that explain it, for the plots, the report and the command."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from standardization._direct import DirectProfile
from standardization._indirect import IndirectProfile

AnyProfile = IndirectProfile | DirectProfile
Comparison = Literal["ratio", "difference"]
NO_VERDICT = "no verdict"


class Findings:
    """`options` are those of the profile's `table`. `measure` is settled if it is None."""

    def __init__(
        self, profile: AnyProfile, measure: Comparison | None, options: dict[str, Any]
    ) -> None:
        if not isinstance(profile, AnyProfile):
            raise TypeError(f"Give what indirect or direct returns, not {type(profile).__name__}.")
        wording = ("highlight", "outcome_name", "provider_name", "patient_name")
        options = {name: value for name, value in options.items() if name not in wording}
        self.profile, self.is_direct = profile, isinstance(profile, DirectProfile)
        if measure not in ((None,) if self.is_direct else (None, "ratio", "difference")):
            remedy = (
                "a direct profile has only one" if self.is_direct else "use ratio or difference"
            )
            raise ValueError(f"measure={measure!r}: {remedy}.")
        # A few providers without a ratio are better listed than made to change everyone's scale.
        self.lacks_ratio = (
            isinstance(profile, IndirectProfile) and np.mean(profile._lacks_denominator) > 0.1
        )
        if isinstance(profile, IndirectProfile):
            measure = measure or ("difference" if self.lacks_ratio else "ratio")
        self.measure, self.outcome = measure, profile.fit.outcome
        self.choice: dict[str, Any] = {"measure": measure} if measure else {}
        self.options: dict[str, Any] = {**self.choice, "level": 0.95, **options}
        self.level: float = self.options["level"]
        self.table = profile.table(**self.options)
        self.verdicts = self.table["flag"].fillna(NO_VERDICT)
        self.judged = self.table[self.table["flag"].notna()]
        self.reference = float(self.table["reference"].iloc[0])
        self.is_binary = self.outcome.type == "binary"
        self._decimals = _decimals(self.table["ci_high"] - self.table["ci_low"])

    @property
    def subject(self) -> str:
        """The outcome, with its event where that is not plain."""
        is_plain = not self.is_binary or self.outcome.event == 1
        return self.outcome.name + ("" if is_plain else f" = {self.outcome.event}")

    @property
    def heading(self) -> str:
        rate = "Standardized rate" if self.is_binary else "Standardized mean"
        return self.measure.capitalize() if self.measure else rate

    @property
    def axis_label(self) -> str:
        names = {"ratio": "observed / expected", "difference": "observed − expected"}
        return f"{plain(self.subject, 40)}: {names.get(str(self.measure), self.heading.lower())}"

    @property
    def benchmark(self) -> str:
        """What a verdict compares with."""
        if not self.is_direct:
            return "expected"
        is_median = self.options.get("reference", "median") == "median"
        return "the median provider" if is_median else "the stated value"

    def summary(self) -> list[str]:
        """Return the verdicts in plain words."""
        counts, tested = self.verdicts.value_counts(), len(self.judged)
        if not tested:
            return ["No provider can be given a verdict.", *self.without_verdict()]
        higher, lower, rest = (counts.get(flag, 0) for flag in ("higher", "lower", "as expected"))
        chance = tested * (1 - self.level)
        about = f"up to about {chance:,.0f}" if chance >= 1 else "now and then one"
        return [
            f"Of {len(self.table):,} providers, {_are(higher)} higher than {self.benchmark}, "
            f"{_are(lower)} lower, and {_are(rest)} not clearly different.",
            *self.without_verdict(),
            f"The false discovery rate is held at {percent(1 - self.level)}: on average, no more "
            "than that share of the flags are due to chance."
            if self.options.get("fdr")
            else f"At the {percent(self.level)} level, chance alone would flag {about} of the "
            f"{tested:,} tested, even if none truly differed.",
        ]

    def without_verdict(self) -> list[str]:
        """Return a sentence for each reason that some providers have no verdict."""
        left = self.table["status"][self.table["flag"].isna()]
        return [
            f"No verdict for {len(group):,} ({reason}): {listed(group.index.tolist(), 4)}."
            for reason, group in left.groupby(left)
        ]

    def how_to_read(self) -> list[str]:
        expected = "Expected is what the provider's own patients could expect from all providers."
        reference = _fixed(self.reference, self._decimals if self.is_direct else 0)
        what = {
            "ratio": f"The ratio is observed over expected, so 1.2 is 20% more. {expected}",
            "difference": f"The difference is observed minus expected, per patient. {expected}",
            None: f"The {self.heading.lower()} is what the provider would have had if it had "
            f"treated everyone in the data. It is compared with {self.benchmark}, {reference}.",
        }
        return [
            what[self.measure],
            "A provider is flagged higher or lower when its whole interval lies to one side of "
            f"{reference}. A wide interval means that the data say little, not that all is well.",
            "Providers may be ranked, but where intervals overlap the order is uncertain."
            if self.is_direct
            else "Do not rank providers by these figures: each is judged on its own patients.",
            "A flag is a reason to look closer, not proof of better or worse care.",
        ]

    def columns(self) -> dict[str, tuple[pd.Series, list[str]]]:
        """Return the numbers that a reader sees, by heading: their values and their text."""
        table = self.table

        def column(values: pd.Series, decimals: int) -> tuple[pd.Series, list[str]]:
            return values, [_fixed(value, decimals) for value in values]

        columns = {"Patients": column(table["n"], 0)}
        for name in [] if self.is_direct else ["observed", "expected"]:
            if self.is_binary:
                is_whole = np.allclose(table[name], table[name].round(), atol=0.01)
                columns[name.capitalize()] = column(table[name], 0 if is_whole else 1)
            else:
                decimals = _decimals((table["observed"] - table["expected"]).abs() / table["n"])
                columns[f"{name.capitalize()} mean"] = column(table[name] / table["n"], decimals)
        columns[self.heading] = column(table["estimate"], self._decimals)
        # Under a false discovery rate the intervals are wider than the level says.
        prefix = "Interval" if self.options.get("fdr") else percent(self.level)
        columns[f"{prefix} low"] = column(table["ci_low"], self._decimals)
        columns[f"{prefix} high"] = column(table["ci_high"], self._decimals)
        if "shrunken" in table:
            columns["Shrunken"] = column(table["shrunken"], self._decimals)
            columns["Reliability"] = column(table["reliability"], 2)
        for name in table.columns.intersection(["p_value", "q_value"]):
            texts = ["<0.001" if value < 0.001 else _fixed(value, 3) for value in table[name]]
            columns[name.replace("_", "-")] = table[name], texts
        return columns


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def plain(label: Hashable, width: int | None = None) -> str:
    """Return a user's label on one line, with nothing that a terminal or an SVG would act on."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(label))
    if width is None or len(text) <= width:
        return text
    return f"{text[: width - 9]}…{text[-8:]}"  # like names tend to differ at the end


def listed(labels: Sequence[Hashable], most: int) -> str:
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(plain(label) for label in labels[:most]) + more


def _are(count: int) -> str:
    return {0: "none is", 1: "1 is"}.get(count, f"{count:,} are")


def _decimals(widths: pd.Series) -> int:
    """Return the decimals that show the typical width to two or three digits."""
    widths = widths[np.isfinite(widths) & (widths > 0)]
    return int(np.clip(np.ceil(1.7 - np.log10(widths.median())), 0, 12)) if len(widths) else 3


def _fixed(value: float, decimals: int) -> str:
    return "" if np.isnan(value) else f"{value:z,.{decimals}f}"
