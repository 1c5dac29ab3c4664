"""The findings in sentences, for a reader who is no statistician."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import stats

from standardization import Status
from standardization._app.guards import ROUNDING
from standardization._app.report.columns import Figures
from standardization._app.report.findings import (
    AS_EXPECTED,
    FLAGS,
    HIDDEN,
    NO_VERDICT,
    TOO_FEW,
    Findings,
)
from standardization._app.report.words import are, capital, fixed, percent, plain

# The report says that far more providers are flagged than chance explains on two conditions, both
# of them judgements. First, the flags are at least this multiple of the number expected by chance.
FAR_MORE = 1.5
# Second, the binomial probability of so many flags is at most this.
RARELY = 0.001
# The report remarks on an overall ratio that is further than this from 1. The value is a judgement:
# sound fits are within a few percent.
MOST_IMBALANCE = 0.1
# A provider is named if its share of its own reference exceeds this. The value is a judgement: at
# this share, a true ratio of 2 shows as 2 / (0.75 + 0.25 × 2) = 1.6.
LARGE_OWN_SHARE = 0.25
# Against a baseline or a published model, the overall ratio must also be this many standard errors
# from 1, which is about the usual 5% level.
OVERALL_ERRORS = 2
_STALE = " That is far from 1, so many may be flagged for what they all share."


class Prose:
    def __init__(self, findings: Findings) -> None:
        self.findings = findings
        self.figures = Figures(findings)
        self.verdicts = findings.verdicts
        self.provider = findings.provider
        self.patient = findings.patient

    def overall(self) -> list[str]:
        """Say what was measured, and how common it was."""
        findings = self.findings
        sentences = []
        if findings.period is not None:
            sentences.append(f"These are the results for {plain(findings.period)}.")
        if findings.is_revision:
            sentences.append(
                "This is a revision: corrected records were scored by the models of an earlier run."
            )
        overall = self._overall_ratio()
        if (findings.is_given or findings.has_baseline) and overall is not None:
            # The sum of the providers' variances, as though their totals were independent.
            judged = findings.judged
            error = np.linalg.norm(judged["null_error"] * judged["expected"]) / max(
                judged["expected"].sum(), ROUNDING
            )
            sentences.append(
                f"Against {findings.peers}, the ratio over all {self.provider.many} is "
                f"{overall:.2f}."
                + _STALE
                * (abs(overall - 1) > max(MOST_IMBALANCE, OVERALL_ERRORS * float(error)))
            )
        if findings.kind == "continuous":
            sentences.append(f"The outcome is {findings.quoted_subject}.")
        elif not findings.outcome_name:
            sentences.append(f"The events counted are {findings.quoted_subject}.")
        if (horizon := findings.profile.outcome.horizon) is not None:
            sentences.append(
                f"The risk counts {findings.event.many} within {findings.time.count(horizon)}, "
                f"and allows for {self.patient.many} who were followed for less."
            )
        if findings.totals is not None:
            everyone = findings.totals.loc[["everyone"]]
            sentences.append(f"All {self.provider.many} together had {self._outcomes(everyone)}.")
        return sentences

    def summary(self) -> list[str]:
        findings = self.findings
        counts = self.verdicts.value_counts()
        if not (tested := len(findings.judged)):
            return [f"No {self.provider} can be given a verdict.", *self.without_verdict()]
        higher, lower, rest, few = (counts.get(v, 0) for v in (*FLAGS, AS_EXPECTED, TOO_FEW))
        whom = self.provider.count(findings.is_shown.sum())
        whom = whom if findings.is_shown.all() else f"the {whom} whose results are shown"
        sentences = [
            f"Of {whom}, {are(higher)} higher than "
            f"{findings.benchmark}, {are(lower)} lower, and {are(rest)} not clearly different."
        ]
        if few:
            sentences.append(
                f"For {few:,} there are too few {self.patient.many} to tell: "
                "no result could have been flagged."
            )
        chance = tested * (1 - findings.level)
        about = f"up to about {chance:,.0f}" if chance >= 1 else "now and then one"
        return [
            *sentences,
            *self.without_verdict(),
            f"The false discovery rate is held at {percent(1 - findings.level)}: on average, no "
            "more than that share of the flags are due to chance."
            if findings.options.get("fdr")
            else f"At the {percent(findings.level)} level, chance alone would flag {about} of the "
            f"{tested:,} tested, even if none truly differed.",
        ]

    def without_verdict(self) -> list[str]:
        """Return a sentence for each reason that some providers have no verdict."""
        left = self.findings.table["status"][self.verdicts == NO_VERDICT]
        sentences = [
            f"No verdict for {len(group):,} ({reason}): {self.findings.named(group.index, 4)}."
            for reason, group in left.groupby(left)
        ]
        if hidden := int((self.verdicts == HIDDEN).sum()):
            sentences.append(
                f"The results of {self.provider.count(hidden)} are suppressed, so that no count "
                f"from 1 to {self.findings.suppress} is shown or can be worked out from this "
                "release alone. Some of them may be flagged."
            )
        if len(kept := self.findings.kept["flag"]):
            parts = [
                f"{are(len(group))} {flag}"
                + (f" ({self.findings.named(group.index, 10)})" if flag in FLAGS else "")
                for flag, group in kept.groupby(kept)
            ]
            sentences.append(
                f"Verdicts alone are given for {len(kept):,} of them: {'; '.join(parts)}."
            )
        return sentences

    def under_shares(self) -> list[str]:
        """Say which flags outlast a hidden factor of the strength that the user stated."""
        shares = self.findings.shares
        flagged = self.findings.flagged
        if not shares or flagged.empty:
            return []
        reference = flagged["reference"]
        kept = flagged[
            (flagged["bound_ci_low"] > reference) | (flagged["bound_ci_high"] < reference)
        ]
        names = f": {self.findings.named(kept.index, 10)}" if len(kept) else ""
        return [
            f"If a hidden factor explained {percent(shares['outcome_share'])} of the unexplained "
            f"variation in outcomes and {percent(shares['provider_share'])} of who goes where, "
            f"{len(kept):,} of the {len(flagged):,} flags would still stand{names}."
        ]

    def cautions(self) -> list[str]:
        """Return what a reader must know before acting on a flag."""
        findings = self.findings
        judged = self.findings.judged
        sentences = self._imbalance() + self._excess_of_flags()
        doubted = judged["status"][judged["status"] != Status.OK]
        sentences += [
            f"Read the verdict with care for {self.findings.named(group.index, 6)}: "
            f"{self.doubt(str(reason))}."
            for reason, group in doubted.groupby(doubted)
        ]
        if "own_share" in judged and len(large := judged[judged["own_share"] > LARGE_OWN_SHARE]):
            sentences.append(
                f"For {findings.named(large.index, 6)}, over {percent(LARGE_OWN_SHARE)} of what "
                f"is expected rests on the {self.provider}’s own results, as it sees so large a "
                f"share of such {self.patient.many}. That understates a true difference."
            )
        if findings.is_wald:
            sentences.append(
                f"These are Wald tests, which flag small {self.provider.many} too often."
            )
        return sentences

    def result(self, label: Hashable, with_caution: bool = True) -> str:
        """Give one provider's figures."""
        findings = self.findings
        figures = self.figures
        rows = findings.table[findings.table.index.isin([label])]
        if rows.empty:
            return f"It had no {self.patient.many} in {plain(findings.period)}."
        row = rows.iloc[0]
        if pd.isna(row["n"]):
            kept = findings.kept["size"].to_dict().get(label)
            size = f"It had {kept} {findings.row.many}. " if kept else ""
            return f"{size}Its {'figures' if kept else 'results'} are {row['status']}."
        own = capital(self._outcomes(rows))
        caution = "" if row["status"] == Status.OK else f" {capital(row['status'])}."
        if pd.isna(row["flag"]):
            return f"{own}.{caution}"
        caution *= with_caution
        if findings.is_direct:
            benchmark = findings.benchmark
            if findings.has_groups:
                benchmark = benchmark.replace("of the group", f"of group {plain(row['group'])}")
            return (
                f"{own}. Standardized, that is {figures.estimate(row['estimate'])}, against "
                f"{figures.estimate(row['reference'])} for {benchmark}.{caution}"
            )
        expected = figures.mean(findings.means(rows)["expected"].iloc[0])
        if findings.has_counts:
            as_rate = "" if findings.is_totals else f" ({expected}{findings.units.per})"
            expected = fixed(row["expected"], 1) + as_rate
        gap = ""
        if findings.measure == "ratio":
            less = "less" if findings.kind == "continuous" else "fewer"
            gap = f": {abs(row['estimate'] - 1):,.0%} {'more' if row['estimate'] >= 1 else less}"
        return f"{own}, against an expected {expected}{gap}.{caution}"

    def highlighted(self) -> list[str]:
        label = self.findings.highlight
        return [] if label is None else [self.verdict(label), self.result(label)]

    def verdict(self, label: Hashable) -> str:
        verdicts = self.verdicts.to_dict() | self.findings.kept["flag"].to_dict()
        verdict = verdicts.get(label, NO_VERDICT)
        benchmark = self.findings.benchmark
        states = {flag: f"is {flag} than {benchmark}" for flag in FLAGS} | {
            AS_EXPECTED: f"is not clearly different from {benchmark}",
            TOO_FEW: f"has too few {self.patient.many} to tell",
        }
        name = self.findings.opening(label)
        return f"{name} {states.get(verdict, 'has no verdict here')}."

    def doubt(self, status: str) -> str:
        patient = self.patient
        patients = self.patient.many
        doubts = {
            Status.FEW_PEERS: f"it rests on kinds of {patient} that no other {self.provider} has",
            Status.MISFIT: f"the models may not fully account for the {patients} seen there",
            Status.IMPUTED: "a detail is mostly blank there, and was filled in from the others",
            Status.UNLIKE_BASELINE: f"the baseline had no {patients} like many of its own",
            Status.UNLIKE_MODEL: f"the risk model had no {patients} like many of its own",
            Status.RECORDING: (
                "it records differently from the others, which could account for the flag"
            ),
            Status.FEW_EVENTS: f"too few {patients} are like its own to say what to expect",
        }
        reason = Status.reason_of(status)
        return doubts.get(reason, reason.removeprefix("caution: ")) + status.removeprefix(reason)

    def _outcomes(self, rows: pd.DataFrame) -> str:
        """Put the outcomes of a table of one row in words."""
        findings = self.findings
        row = rows.iloc[0]
        mean = findings.means(rows)["observed"].iloc[0]
        size = f"among {findings.row.count(row['n'])}"
        if findings.kind == "rate":
            size = f"in {findings.time.count(round(row['exposure'], 1))} of follow-up"
        if pd.isna(mean):
            return findings.row.count(row["n"])
        text = self.figures.mean(mean) + findings.units.per
        if findings.is_totals:
            return findings.event.count(round(row["observed"]))
        if not findings.has_counts:
            return f"a {findings.units.noun} of {text} {size}"
        count = round(mean * row["exposure" if findings.kind == "rate" else "n"])
        return f"{findings.event.count(count)} {size} ({text})"

    def _overall_ratio(self) -> float | None:
        totals = self.findings.totals
        if totals is None or self.findings.measure != "ratio" or self.findings.lacks_ratio:
            return None
        observed, expected = totals[["observed", "expected"]].to_numpy()[0]
        return float(observed / expected) if expected > 0 else None

    def _imbalance(self) -> list[str]:
        """Warn if the overall ratio is far from 1 when providers are compared with each other."""
        ratio = self._overall_ratio()
        is_external = self.findings.is_given or self.findings.has_baseline
        if ratio is None or is_external or abs(ratio - 1) <= MOST_IMBALANCE:
            return []
        return [
            f"Over all {self.provider.many} the ratio is {ratio:.2f}, where it should be 1. The "
            "models may have failed, so have them checked before using any flag."
        ]

    def _excess_of_flags(self) -> list[str]:
        findings = self.findings
        provider = self.provider
        flagged = len(findings.flagged)
        tested = len(findings.judged)
        alpha = 1 - findings.level
        if (
            flagged < FAR_MORE * alpha * tested
            or stats.binom.sf(flagged - 1, tested, alpha) > RARELY
        ):
            return []
        remedy = (
            f" If some variation between {provider.many} is accepted, the overdispersion option "
            "flags only those that stand out from it."
        )
        return [
            f"Far more are flagged ({flagged:,} of {tested:,}) than chance explains. "
            f"{capital(provider.many)} may truly differ this widely. But the same is seen when "
            f"their {self.patient.many} differ in ways that were not recorded, or when they keep "
            "their records differently, so check both before acting on any one flag."
            + remedy
            * (not findings.options.get("overdispersion"))
        ]
