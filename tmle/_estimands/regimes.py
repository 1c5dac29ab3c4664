"""The mean outcome under treatment regimes over several visits, by sequential regression."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

import tmle._public as tmle
from tmle._estimands.means import outcome_range
from tmle._estimands.rules import apply_rule
from tmle._types import Floats


@dataclass(frozen=True)
class Regimes(tmle.Estimand):
    """E[Y] had everyone followed a regime and nobody dropped out, keyed by the regimes' names.

    Each visit runs: covariates, treatment, then whether the person is still observed afterwards.
    The nuisances' roles are "treatment", "observed" and "outcome".

    Parameters
    ----------
    treatments, covariates, observed
        An entry for each visit: a column, a list of columns, and a 0/1 column. Leave `observed`
        out if nobody drops out. Whatever follows a drop-out may be missing.
    regimes
        {name: an entry for each visit}. An entry is a level, or a function that takes a DataFrame
        of the history so far and returns a level for each row.
    """

    outcome: str
    treatments: Sequence[str]
    covariates: Sequence[Sequence[str]]
    _: KW_ONLY
    regimes: Mapping[Any, Sequence[Any]]
    observed: Sequence[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        entries = [self.covariates, self.observed or self.treatments, *self._plans.values()]
        sized = all(isinstance(e, tuple) and len(e) == len(self.treatments) for e in entries)
        if not (sized and self.regimes and all(isinstance(c, tuple) for c in self.covariates)):
            raise ValueError(
                f"With {len(self.treatments)} visits, `covariates` needs a list for each, and "
                "`observed` and every regime an entry for each."
            )
        if len(set(map(str, self._plans))) < len(self._plans):
            raise ValueError(f"Two of the regimes {list(self._plans)} read alike. Rename one.")

    def prepare(self, data: pd.DataFrame) -> pd.DataFrame:
        data = data.copy()
        present = np.full(len(data), True)
        following = dict.fromkeys(self._plans, present)
        for visit, treatment in enumerate(self.treatments):
            data[f"present {visit}"] = present
            # Cells after a drop-out count for nothing, but a learner must still predict the row.
            for column in (*self.covariates[visit], treatment):
                if len(commonest := data[column][present].mode()):
                    data[column] = data[column].where(present, commonest.iloc[0])
            levels, stays = tmle.levels(data[treatment]), self._stays(data, visit, present)
            for regime, plan in self._plans.items():
                given = {a: data[f"{regime}: {a}"] for a in self.treatments[:visit]}
                history = data[self._history(visit)[:-1]].assign(**given)
                chosen = apply_rule(plan[visit], history)
                chosen = np.broadcast_to(np.asarray(chosen, dtype=object), len(data))
                codes = np.select([chosen == level for level in levels], range(len(levels)), -1)
                if codes.min() < 0:
                    raise ValueError(
                        f"Regime {regime!r} must set {treatment!r} to one of {levels}."
                    )
                data[f"{regime}: {treatment}"] = np.array(levels, dtype=object)[codes]
                data[f"{regime}: code {visit}"] = codes
                agrees = data[treatment].factorize(sort=True)[0] == codes
                data[f"{regime}: follows {visit}"] = following[regime] = following[regime] & agrees
                if not np.any(following[regime] & stays) and data[treatment].notna().all():
                    raise ValueError(f"Nobody follows {regime!r} through {treatment!r}. Drop it.")
            present = stays
        if missing := int(np.sum(present & data[self.outcome].isna())):
            raise ValueError(
                f"Column {self.outcome!r} has {missing} missing values in rows that have not "
                "dropped out. Mark them 0 in the last column of `observed`."
            )
        return data.assign(**{f"present {len(self.treatments)}": present})

    def nuisances(self) -> Mapping[str, tmle.Nuisance]:
        nuisances: dict[str, tmle.Nuisance] = {}
        for regime in self._plans:
            target = self.outcome
            for visit, treatment in reversed(list(enumerate(self.treatments))):
                on, key = self._history(visit), f"{regime}:{visit + 1}"
                at = {a: f"{regime}: {a}" for a in self.treatments[: visit + 1]}
                before, after = f"present {visit}", f"present {visit + 1}"
                nuisances[f"treatment:{key}"] = tmle.Propensity(
                    treatment, on[:-1], where=before, at=at
                )
                if self.observed:
                    nuisances[f"observed:{key}"] = tmle.Probability(after, on, where=before, at=at)
                nuisances[f"outcome:{key}"] = tmle.Regression(
                    target, on, where=after, at=at, sequential=target != self.outcome
                )
                target = f"outcome:{key}"
        return nuisances

    def parameters(self, data: pd.DataFrame) -> Sequence[Hashable]:
        return list(self._plans)

    def parameter_range(self, data: pd.DataFrame) -> tuple[float, float]:
        return outcome_range(data[self.outcome])

    def clever_covariate(self, block: tmle.Block, name: str) -> tmle.Clever:
        regime, _, visits = name.removeprefix("outcome:").rpartition(":")
        chance: Floats = np.ones((len(block.rows), 1))
        for visit in range(int(visits)):
            codes = block.column(f"{regime}: code {visit}").astype(int)
            chance = chance * np.take_along_axis(block[f"treatment:{regime}:{visit + 1}"], codes, 1)
            if self.observed:
                chance = chance * block[f"observed:{regime}:{visit + 1}"]
        return tmle.Clever(1 / chance, where=block.column(f"{regime}: follows {int(visits) - 1}"))

    def plug_in(self, block: tmle.Block) -> Floats:
        return np.hstack([block[f"outcome:{regime}:1"] for regime in self._plans])

    def influence(self, block: tmle.Block, value: Floats) -> Floats:
        def residuals(regime: Hashable) -> Any:
            names = [f"outcome:{regime}:{visit + 1}" for visit in range(len(self.treatments))]
            return sum(self.clever_covariate(block, n).observed * block.residual(n) for n in names)

        weighted: Floats = np.hstack([residuals(regime) for regime in self._plans])
        return weighted + self.plug_in(block) - value

    @property
    def _plans(self) -> dict[Any, Sequence[Any]]:
        return dict(self.regimes)

    def _history(self, visit: int) -> list[str]:
        """Return every column up to this visit's treatment, which comes last."""
        return [c for v in range(visit + 1) for c in (*self.covariates[v], self.treatments[v])]

    def _stays(self, data: pd.DataFrame, visit: int, present: Any) -> Any:
        if not self.observed:
            return present
        column = data[self.observed[visit]]
        if invalid := int(np.sum(present & ~column.isin([0, 1]))):
            raise ValueError(
                f"Column {column.name!r} is missing or not 0/1 in {invalid} rows that are still "
                "in the study. Code 1 for observed and 0 for dropped out."
            )
        return present & column.isin([1]).to_numpy()
