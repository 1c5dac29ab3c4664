"""One row of a profile's `screen` in words: what stands out, and what that means for the verdict.

Nothing here accuses, since even a caution may be a true difference in patients.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.report.amounts import FEWEST_FOR_PERCENT
from standardization._app.report.findings import FLAGS, Findings
from standardization._app.report.words import capital, fixed

CAUTION = "caution"
DECISIVE = "could change the verdict"
UNUSUAL = "unusual"
_OF_OUTCOMES = ("lost outcomes", "other endings")
_IF_USUAL = "Without that difference in the records"


@dataclass(frozen=True)
class Anomaly:
    """`found` is the screen's row for this `check`, and `row` is the provider's in the table."""

    findings: Findings
    check: str
    found: Mapping[Any, Any]
    row: Mapping[Any, Any]

    @property
    def is_caution(self) -> bool:
        return bool(self.found["result"] == CAUTION)

    @property
    def matters(self) -> bool:
        return self.found["result"] in (CAUTION, DECISIVE)

    @property
    def fact(self) -> str:
        found = self.found
        labels = self.findings.labels
        patients = self.findings.patient.many
        cause = "" if pd.isna(found["cause"]) else f"“{labels.cause(found['cause'])}”"
        direction = found["direction"]
        is_higher = direction == "higher"
        more = "more" if is_higher else "fewer"
        values = {
            "share": f"{cause} is recorded {'more' if is_higher else 'less'} often",
            "mean": f"{cause} is {direction}",
            "score": f"what is recorded in {cause} points to a {direction} outcome",
        }
        similar = f"than for similar {patients} elsewhere"
        facts = {
            "values": f"{values.get(found['scale'])} {similar}",
            "blanks": f"{cause} is left blank more often {similar}",
            "depth": f"{more} conditions are listed in {cause} {similar}",
            "lost outcomes": f"the outcome is unknown more often {similar}",
            "other endings": f"{cause} is recorded more often {similar}",
            "repeats": "more records are identical, or nearly so, than chance would give",
            "volume": f"the {patients} are {more} than expected from the period before",
        }
        is_by_group = self.findings.separately is not None and self.check != "volume"
        lead = "in one or more of the groups, " * is_by_group
        fact = f"{capital(lead + facts[self.check])}{self._figures}."
        if isinstance(found["also"], tuple):
            fact += f" Also unusual: {', '.join(map(labels.column, found['also']))}."
        return fact

    @property
    def meaning(self) -> str:
        patients = self.findings.patient.many
        is_flagged = self.row["flag"] in FLAGS
        if self.check == "repeats":
            return "Copies make a likely range too narrow, and a flag too likely."
        if self.check == "volume" and self.found["direction"] == "higher":
            return "The change may be real."
        if self.check == "volume":
            return f"The change may be real, or some {patients} may be missing from the extract."
        if not self.matters and self.check == "values":
            meaning = "The estimate rests on that, although the verdict is unlikely to change."
            return meaning + self._without(_IF_USUAL)
        if not self.matters:
            return "That alone is unlikely to change the verdict."
        if self.check in _OF_OUTCOMES:
            meaning = f"The verdict rests on how those {patients} fared."
            return meaning + self._without("At the extreme")
        if not self.is_caution:
            meaning = f"The verdict rests on that. The {patients} may well truly differ."
        elif is_flagged and self.check != "values":
            meaning = "That could account for the flag."
        elif is_flagged:
            meaning = f"The flag rests on that, and stands if the {patients} truly differ so."
        else:
            meaning = (
                f"The {patients} may truly differ, but the rest of the data do not confirm that, "
                "so a difference in results could be hidden."
            )
        return meaning + self._without(_IF_USUAL)

    @property
    def _figures(self) -> str:
        here = self.found["here"]
        usual = self.found["usual"]
        scale = self.found["scale"]
        if pd.isna(here) or (scale == "share" and self.row["n"] < FEWEST_FOR_PERCENT):
            return ""
        if self.check == "volume":
            return f": {here:,.0f}, against {usual:,.0f} had they followed the others’ trend"
        if self.check == "repeats":
            return f": about {here:.0%} seem to be copies"
        if scale == "share":
            return f": about {_percent(here)}, against {_percent(usual)}"
        decimals = _decimals(here - usual) if scale == "mean" else 0
        return f": {fixed(here, decimals)}, against {fixed(usual, decimals)}"

    def _without(self, condition: str) -> str:
        if pd.isna(without := self.found["without"]):
            return ""
        units = self.findings.estimate_units
        # The figure is rough, but must be fine enough to be told from the estimate itself.
        sizes = units.factor * without, 10 * units.factor * (without - self.row["estimate"])
        text = units.text(without, max(map(_decimals, sizes))) + units.per
        return f" {condition}, the {self.findings.heading.lower()} would be roughly {text}."


def _percent(share: float) -> str:
    return f"{share:.1%}" if share < 0.1 else f"{share:.0%}"


def _decimals(value: float) -> int:
    """Return the decimals that show two significant digits of a value."""
    return max(1 - int(np.floor(np.log10(abs(value)))), 0) if value else 0
