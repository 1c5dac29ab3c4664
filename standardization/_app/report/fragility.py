"""How strong a hidden factor would have to be to explain each flag, beside measured covariates."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from standardization import Status
from standardization._app.report import yardsticks
from standardization._app.report.findings import Findings
from standardization._app.report.words import listed
from standardization._app.report.yardsticks import leading_covariates as leading_covariates

# By default, models are refitted only if rows × providers is at most this, to limit the time.
MOST_REFITTED = 20_000_000
# Up to this many rows × providers, three covariates serve as benchmarks. Above it, one does.
MOST_FOR_THREE = 300_000
# A flag is called firm from this strength up. The value is a judgement, which leaves room for the
# error in a strength whose true value is 1.
FIRM = 2
_MULTIPLES = {
    0: "under a tenth as",
    1 / 10: "about a tenth as",
    1 / 5: "about a fifth as",
    1 / 3: "about a third as",
    1 / 2: "about half as",
    3 / 4: "about three quarters as",
    1: "about as",
    1.5: "about one and a half times as",
    2: "about twice as",
    3: "about three times as",
    5: "about five times as",
    10: "over ten times as",
}


class Fragility:
    """The sensitivity of each flag to a hidden confounder. Each of `covariates` costs a refit.

    `table` has a row for each flagged provider, with its robustness values. `strength` is how many
    times as strong as `covariate` a confounder must be to remove the flag, and `benchmark` is that
    covariate's strength on the scale of a robustness value. The covariate is the one that makes the
    flag look least firm, among those refitted and, with `tries_all`, among all the `yardsticks`.
    `is_asked` says that the user chose `covariates`.
    """

    def __init__(
        self,
        findings: Findings,
        covariates: Sequence[str],
        *,
        tries_all: bool = False,
        is_asked: bool = False,
    ) -> None:
        self._findings = findings
        self.covariates = [covariates] if isinstance(covariates, str) else list(covariates)
        flagged = findings.flagged.index
        options: dict[str, Any] = findings.options | {"suppress": findings.suppress}
        table = findings.profile.sensitivity(**options).loc[flagged].filter(like="robustness")

        refitted = pd.DataFrame(index=flagged)
        if self.covariates and len(flagged):
            found = findings.profile.benchmarks(self.covariates, **options)["least_strength"]
            refitted = found.unstack("covariate").loc[flagged]
        self._asked = _least(refitted if is_asked else refitted.iloc[:, :0])
        strengths = refitted
        if tries_all:
            mattering = yardsticks.strengths(findings)
            # A multiple of a covariate that hardly matters is no reason to trust a flag.
            refitted = refitted.where((refitted < FIRM) | (not mattering.columns.empty))
            strengths = pd.concat([refitted, mattering], axis=1)
        table = table.join(_least(strengths))
        benchmarks = table["robustness_value_ci"] / table["strength"]
        self.table = table.assign(benchmark=benchmarks.clip(upper=1))

    @classmethod
    def of(
        cls, findings: Findings, refit: bool | None, covariates: Sequence[str] | None = None
    ) -> "Fragility | None":
        """Return None if there is no flag to bound. The defaults depend on the data's size."""
        if findings.flagged.empty or findings.is_given:
            return None
        is_asked = covariates is not None
        if covariates is None and may_refit(findings, refit):
            is_small = len(findings.profile.data) * len(findings.table) <= MOST_FOR_THREE
            covariates = leading_covariates(findings.profile, 3 if is_small else 1)
        return cls(
            findings, covariates or [], tries_all=findings.profile.has_rows, is_asked=is_asked
        )

    def lead(self) -> str:
        """Introduce the report's section on hidden factors."""
        findings = self._findings
        provider = findings.provider
        patients = findings.patient.many
        said = [
            "The results allow only for what was recorded. A hidden factor, one that affects both "
            f"the outcome and where {patients} go, could make any {provider} look unusual. The "
            "stronger it would have to be, the more a flag can be trusted."
        ]
        if not findings.profile.has_rows:
            said.append("The data were read in parts, so no recorded factor serves as a yardstick.")
        elif self.table["strength"].isna().all():
            said.append("No recorded factor matters enough to compare a hidden one with.")
        else:
            said.append(
                "Each flag is set against whichever recorded factor makes it look least firm, "
                f"going by that {provider}’s own {patients}. The multiple is rounded down, and a "
                f"flag is called firm if the multiple is {FIRM} or more."
            )
        if findings.rule.allows_variation:
            said.append(
                f"The variation between {provider.many} is taken to stay as it was measured."
            )
        if self.covariates:
            names = [f"“{findings.labels.column(name)}”" for name in self.covariates]
            said.append(
                f"For a closer measure, the models were refitted without {listed(names, 10)}."
            )
        return " ".join([*said, "None of this says that such a factor exists."])

    def sentences(self) -> dict[Hashable, str]:
        """Return words for each flag. There are none if no covariate can serve as a yardstick."""
        return {label: self._words(label) for label in self.table.index}

    def _words(self, label: Any) -> str:
        findings = self._findings
        row = self.table.loc[label]
        if pd.isna(row["strength"]):
            return ""
        # A caution is a doubt of another kind, beside which "firm" would mislead.
        has_caution = findings.table.loc[label, "status"] != Status.OK
        words = sentence(row["strength"], findings.labels.column(row["covariate"]), has_caution)
        asked = self._asked.loc[label]
        if pd.notna(asked["strength"]) and asked["covariate"] != row["covariate"]:
            name = findings.labels.column(asked["covariate"])
            words += f" That is {_multiple(asked['strength'])} strong as “{name}”."
        return words


def may_refit(findings: Findings, asked: bool | None) -> bool:
    if findings.separately is not None:  # There is no one model to fit again.
        return False
    cells = len(findings.profile.data) * len(findings.table)
    return cells <= MOST_REFITTED if asked is None else asked


def sentence(strength: float, covariate: str, has_caution: bool = False) -> str:
    factor = f"A hidden factor {_multiple(strength)} strong as “{covariate}”"
    if strength < FIRM:
        return f"{factor} could explain this."
    return (
        f"{factor} would be needed to explain this{'' if has_caution else ', so the flag is firm'}."
    )


def _multiple(strength: float) -> str:
    """Round down, so that the words never make a flag sound firmer than it is."""
    return _MULTIPLES[max(value for value in _MULTIPLES if value <= strength)]


def _least(strengths: pd.DataFrame) -> pd.DataFrame:
    """Return each row's least finite `strength`, and its `covariate`."""
    values = np.c_[np.full(len(strengths), np.inf), strengths.to_numpy(float)]
    values = np.where(np.isnan(values), np.inf, values)
    names = np.array([None, *strengths.columns], dtype=object)
    least = values.min(axis=1)
    columns = {"covariate": names[values.argmin(axis=1)], "strength": least}
    return pd.DataFrame(columns, strengths.index).replace({"strength": {np.inf: np.nan}})
