"""A fit as the tests read it: who went where, and what each patient's outcome could be."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Protocol, cast

import pandas as pd

import tmle
from standardization._types import Floats, Integers
from standardization._verdicts.censoring import censoring_factors
from standardization._verdicts.patients import Family, Patients
from standardization._verdicts.peers import Peers


class Parameter(Protocol):
    """What the tests ask of the estimand."""

    provider: str
    follow_up: tmle.FollowUp | None

    def influence(self, block: tmle.Block, value: Floats) -> Floats: ...

    def outcomes(self, block: tmle.Block) -> Floats: ...

    def recorded(self, block: tmle.Block) -> Floats: ...

    def over_recorded(self, block: tmle.Block, values: Floats) -> Floats: ...


@dataclass(frozen=True)
class Evidence:
    """What both standardizations test with.

    `providers` is each row's position in `sizes`, the providers' numbers of patients. `family`
    chooses the law, and `possible` is the range of a mean of the outcome. `exposures` is
    each row's person-time T if the outcome is a rate Y/T, and otherwise 1. Rows with one code in
    `cells` are one patient's at one provider, or one cell's of a table.
    """

    fit: tmle.Fit
    providers: Integers
    sizes: pd.Series
    family: Family
    possible: tuple[float, float]
    cells: Integers | None
    exposures: Floats
    has_clusters: bool
    peers: Peers

    @property
    def parameter(self) -> Parameter:
        return cast(Parameter, self.fit.estimand)

    def predicted(self) -> pd.DataFrame:
        """Return each row's outcome, its prediction as learned, and its weight."""
        how = dict.fromkeys(["outcome", "prediction", "weight"], "rows")
        return pd.DataFrame(self.fit.gather(partial(_predicted, self.parameter), how))

    def patients(
        self, rows: Mapping[str, Floats], predictions: Floats, weights: Floats | float = 1.0
    ) -> Patients:
        """Return the patients, from `outcome_rows` and any `weights` besides the survey's."""
        weights = self.fit.weights * rows["recorded"] * weights
        outcomes, predictions = rows["outcome"].astype(float), predictions.astype(float)
        censoring = [rows[name] for name in ("implied", "realised") if name in rows]
        return Patients(
            self.fit,
            self.providers,
            weights,
            outcomes,
            predictions,
            self.family,
            self.exposures,
            self.cells,
            censoring,
        )


# How `gather` is to merge what `outcome_rows` returns.
OUTCOME_ROWS = dict.fromkeys(["outcome", "recorded", "implied", "realised"], "rows")


def outcome_rows(parameter: Parameter, block: tmle.Block) -> dict[str, Floats]:
    """Return what `Evidence.patients` needs to know of a block's outcomes."""
    factors = censoring_factors(parameter.follow_up, block) if parameter.follow_up else {}
    return factors | {
        "outcome": parameter.outcomes(block)[:, 0],
        "recorded": block.own(parameter.recorded(block), parameter.provider)[:, 0],
    }


def _predicted(parameter: Parameter, block: tmle.Block) -> dict[str, Floats]:
    if follow_up := parameter.follow_up:
        seen, weights = block.column(follow_up.status), follow_up.weight(block)
        rows = {"outcome": seen[:, 0], "recorded": weights[:, 0]}
    else:
        rows = outcome_rows(parameter, block)
    return {
        "outcome": rows["outcome"],
        "prediction": block.own(block.raw("outcome"), parameter.provider)[:, 0],
        "weight": block.weights * rows["recorded"],
    }
