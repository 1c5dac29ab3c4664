"""A profile's results over periods, and its CUSUMs, as they may be published."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from standardization import IndirectProfile, Status
from standardization._app.report.columns import Figures
from standardization._app.report.findings import FLAGS, Findings
from standardization._app.report.words import are, fixed, plain


class OverTime:
    """The periods of a profile that has several."""

    def __init__(self, findings: Findings) -> None:
        self.findings = findings
        self.figures = Figures(findings)
        self.options: dict[str, Any] = findings.options | {"suppress": findings.suppress}
        self.profile = _indirect(findings, "periods")
        if len(self.profile.periods) < 2:
            raise ValueError("A plot over time needs two periods or more, named by period=.")

    @classmethod
    def of(cls, findings: Findings) -> "OverTime | None":
        """None unless there are several periods in a known order."""
        return cls(findings) if len(findings.whole.periods) > 1 and findings.has_order else None

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.profile.table(**self.options)

    @cached_property
    def changes(self) -> pd.DataFrame:
        names = "measure", "level", "min_volume", "suppress"
        return self.profile.changes(**{n: self.options[n] for n in names if n in self.options})

    def sentences(self) -> list[str]:
        provider = self.findings.provider
        flags = self.changes["flag"].dropna()
        higher, lower = ((flags == flag).sum() for flag in FLAGS)
        last = plain(list(self.profile.periods)[-1])
        shown = " shown" * bool((self.changes["status"] == Status.SUPPRESSED).any())
        return [
            f"Of the {provider.count(len(flags))}{shown} that can be compared with earlier "
            f"periods, {are(higher)} higher in {last} and {are(lower)} lower. That allows for "
            "regression to the mean: an extreme result tends to be followed by a milder one."
        ]

    def changed(self) -> list[tuple[Any, str, str]]:
        """Return each changed provider, its flag, and its figures in words."""
        rows = self.changes[self.changes["flag"].isin(FLAGS)].sort_values("p_value", kind="stable")
        text = self.figures.estimate
        return [
            (label, row["flag"], f"From {text(row['earlier'])} to {text(row['last'])}.")
            for label, row in rows.iterrows()
        ]

    def overall(self) -> list[tuple[str, str, str]]:
        """Return each period's crude outcome over all providers, and its ratio to expected."""
        rows = []
        for label in self.profile.periods:
            options = {k: v for k, v in self.options.items() if k != "measure"}
            totals = Findings(
                self.profile, self.findings.measure, options | {"period": label}
            ).totals
            if totals is not None:
                observed, expected = self.findings.means(totals).to_numpy()[0]
                crude = self.figures.mean(observed) + self.findings.units.per
                rows.append((plain(label), crude, fixed(observed / (expected or np.nan), 2)))
        return rows


class Monitoring:
    """Each provider's CUSUM in the order of a column."""

    def __init__(self, findings: Findings, order: str, **options: Any) -> None:
        if findings.suppress:
            raise ValueError("A CUSUM shows single patients' outcomes, so it cannot be suppressed.")
        self.findings = findings
        self.order = order
        profile = _indirect(findings, "a CUSUM")
        self.odds_ratio = options.get("odds_ratio", 2)
        self.limit = options.get("limit")
        self.table = profile.monitor(order, **options)
        self.steps = profile.cusum(order, odds_ratio=self.odds_ratio)

    @property
    def signalled(self) -> pd.DataFrame:
        return self.table[self.table["signal"].notna()]

    def sentences(self) -> list[str]:
        findings = self.findings
        patient = self.findings.patient
        odds = "rate" if findings.kind == "rate" else "odds"
        sentences = [
            f"Followed {patient} by {patient} in the order of “{plain(self.order)}”, "
            f"{len(self.signalled):,} of {findings.provider.count(len(self.table))} signalled a "
            f"change to {self.odds_ratio:g} times the expected {odds}."
            + " Each has its own limit, which chance alone passes for about one in twenty."
            * (self.limit is None)
        ]
        for label, nth, n in self.signalled[["signal", "n"]].head(10).itertuples():
            when = plain(self.steps["order"].loc[label, nth])
            place = f"{patient} {nth:,} of {n:,} ({plain(self.order)} {when})"
            sentences.append(f"{findings.opening(label)} signalled at {place}.")
        return sentences


def _indirect(findings: Findings, wanted: str) -> IndirectProfile:
    if not isinstance(findings.whole, IndirectProfile):
        raise ValueError(f"Only an indirect profile has {wanted}. Use standardization.indirect.")
    return findings.whole
