"""What estimands over several visits share: follow-up, and the sequential regressions."""

import warnings
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

import tmle._public as tmle
from tmle._estimands.blanks import empty_texts
from tmle._estimands.means import outcome_range
from tmle._types import Floats


@dataclass(frozen=True)
class Visits(tmle.Estimand):
    """The mean outcome under each of some plans of treatment, had nobody dropped out.

    Within a visit the order is: the covariates, the treatment, whether the person is still
    observed, and the event. The regressions Q_t are learned backwards from Q_{T+1} = Y. Let Q_t^d
    be the prediction at the plan's treatment, and H_t the clever covariate, which a subclass
    defines for those observed through visit t. Then

        Q_t = E[1 if the event, else Q_{t+1}^d | history, observed]        ψ = E[Q_1^d]
        D = Σ_t H_t (target_t − Q_t) + Q_1^d − ψ
    """

    outcome: str
    treatments: Sequence[str | None]
    covariates: Sequence[Sequence[str]]
    _: KW_ONLY
    observed: Sequence[str | None] | None = None
    events: Sequence[str | None] | None = None

    # Q_t^d is read at this view of each regression. None means the regression's own `at` setting.
    view: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [e for e in (self.observed, self.events) if e not in (None, ())]
        entries = [self.treatments, self.covariates, *given]
        sized = all(isinstance(e, tuple) and len(e) == len(self.treatments) for e in entries)
        if not (sized and all(isinstance(c, tuple) for c in self.covariates)):
            raise ValueError(
                "`covariates` needs a list for each visit, and `treatments`, `observed` and "
                "`events` an entry for each. Write [] or None where a visit has none."
            )
        # A treatment column that is repeated at a later visit is decided only at the first.
        decided = [
            a if a not in self.treatments[:v] else None for v, a in enumerate(self.treatments)
        ]
        object.__setattr__(self, "treatments", tuple(decided))
        if all(treatment is None for treatment in decided):
            raise ValueError("`treatments` names no column. Give one for some visit.")
        for visit, treatment in enumerate(decided):
            if any(treatment in covariates for covariates in self.covariates[: visit + 1]):
                raise ValueError(f"Column {treatment!r} is also among the covariates. Remove it.")
        if not self._plans or len(set(map(str, self._plans))) < len(self._plans):
            raise ValueError(f"Give one or more plans, by names that differ: {list(self._plans)}.")
        for plan in self._plans:
            self._by_visit(plan)

    def prepare(self, data: pd.DataFrame) -> pd.DataFrame:
        data, present, earlier = data.copy(), np.full(len(data), True), list[str]()
        for visit in range(len(self.treatments)):
            if not present.any():
                raise ValueError(f"Nobody is still followed at visit {visit + 1}. Leave it out.")
            # Values after the end of follow-up are never used, but a learner must still be able to
            # predict the row. They are filled with the commonest value.
            for column in self._history(visit)[len(earlier) :]:
                if len(commonest := data[column][present].mode()):
                    data[column] = data[column].where(present, commonest.iloc[0])
            if (treatment := self.treatments[visit]) is not None:
                _warn_of_empty_texts(data[treatment][present])
            stays, event = self._follow_up(data, visit, present)
            data[f"present {visit}"] = present
            data[f"stays {visit}"] = stays
            data[f"ended {visit}"] = np.where(event, 1.0, np.nan)
            # A copy defragments the table, of which pandas would otherwise warn.
            data = data.copy()
            present = stays & ~event
            earlier = self._history(visit)
        if missing := int(np.sum(present & data[self.outcome].isna())):
            raise ValueError(
                f"Column {self.outcome!r} has {missing} missing values in rows that are still "
                "followed. Mark a drop-out 0 in `observed`, and a death 1 in `events`."
            )
        if self.events and not data[self.outcome].dropna().isin([0, 1]).all():
            raise ValueError(
                f"An event counts as an outcome of 1, but {self.outcome!r} is not 0/1. "
                "Name the last column of `events` as the outcome."
            )
        return data.assign(**{self.outcome: data[self.outcome].mask(event, 1.0)})

    def parameters(self, data: pd.DataFrame) -> Sequence[Hashable]:
        return list(self._plans)

    def parameter_range(self, data: pd.DataFrame) -> tuple[float, float]:
        return outcome_range(data[self.outcome])

    def plug_in(self, block: tmle.Block) -> Floats:
        return np.hstack([block[f"outcome:{plan}:1", self.view] for plan in self._plans])

    def influence(self, block: tmle.Block, value: Floats) -> Floats:
        def residuals(plan: Hashable) -> Any:
            names = [f"outcome:{plan}:{visit + 1}" for visit in range(len(self.treatments))]
            return sum(self.clever_covariate(block, n).observed * block.residual(n) for n in names)

        weighted: Floats = np.hstack([residuals(plan) for plan in self._plans])
        return weighted + self.plug_in(block) - value

    @property
    @abstractmethod
    def _plans(self) -> dict[Any, Any]:
        """The plans as the user gave them, by name."""

    def _by_visit(self, plan: Hashable) -> dict[int, Any]:
        """Return a plan's entry for each visit that has a treatment."""
        entries = self._plans[plan]
        count = len(self.treatments)
        treated = [visit for visit in range(count) if self.treatments[visit] is not None]
        if callable(entries):
            return dict.fromkeys(treated, entries)
        if not isinstance(entries, tuple) or len(entries) not in (count, len(treated)):
            raise ValueError(f"{plan!r} needs an entry for each of the {len(treated)} treatments.")
        if len(entries) < count:
            return dict(zip(treated, entries, strict=True))
        for visit in set(range(count)).difference(treated):
            if entries[visit] is not None and entries[visit] not in entries[:visit][-1:]:
                raise ValueError(f"{plan!r} sets visit {visit + 1}, which has no treatment.")
        return {visit: entries[visit] for visit in treated}

    def _history(self, visit: int) -> list[str]:
        """Return every column up to this visit's treatment, which comes last if there is one."""
        columns = (c for v in range(visit + 1) for c in (*self.covariates[v], self.treatments[v]))
        return [column for column in dict.fromkeys(columns) if column is not None]

    def _models(self, plan: Hashable, visit: int, **setting: Any) -> Mapping[str, tmle.Nuisance]:
        """Return the probability of staying through a visit, and its regression."""
        on = self._history(visit)
        key = f"{plan}:{visit + 1}"
        stays = f"stays {visit}"
        models: dict[str, tmle.Nuisance] = {}
        if self._drops_out(visit):
            models[f"observed:{key}"] = tmle.Probability(
                stays, on, where=f"present {visit}", **setting
            )
        target: Any = self.outcome
        if visit + 1 < len(self.treatments):
            target = f"outcome:{plan}:{visit + 2}"
            target = target if self.view is None else (target, self.view)
            setting |= {"sequential": True, "known": f"ended {visit}" if self.events else None}
        return models | {f"outcome:{key}": tmle.Regression(target, on, where=stays, **setting)}

    def _drops_out(self, visit: int) -> bool:
        return bool(self.observed and self.observed[visit] is not None)

    def _follow_up(self, data: pd.DataFrame, visit: int, present: Any) -> tuple[Any, Any]:
        """Return who is observed through a visit, and who has the event in it."""
        observed, ended = (c[visit] if c else None for c in (self.observed, self.events))
        event = present & (False if ended is None else data[ended].isin([1]).to_numpy())
        stays = present
        if observed is not None:
            seen = _marked(data[observed], present & ~event, "1 for observed and 0 for dropped out")
            stays = seen | event
            unmarked = event.any() and not data[observed][event].isin([1]).any()
            if unmarked and data[ended][present & ~stays].isin([0]).any():
                warnings.warn(
                    f"Drop-outs in {observed!r} have {ended!r} = 0, which is ignored: drop-out is "
                    "taken to come before the event. If it comes after, move it to a visit of "
                    "its own, with None for the treatment and the event.",
                    stacklevel=2,
                )
        if ended is not None:
            _marked(data[ended], stays, "1 for the event and 0 for none, or give `observed`")
        return stays, event


def plan_and_visit(name: str) -> tuple[str, int]:
    """Read "outcome:always:2" as ("always", 1)."""
    plan, _, number = name.removeprefix("outcome:").rpartition(":")
    return plan, int(number) - 1


def _warn_of_empty_texts(treatment: pd.Series) -> None:
    if count := int(empty_texts(treatment).sum()):
        warnings.warn(
            f"Treatment {treatment.name!r} is empty text in {count} rows that are still followed, "
            "which is taken as a treatment of its own. If it means 'none', give it a name. If the "
            "treatment is unknown, mark those rows as drop-outs at the visit before.",
            stacklevel=2,
        )


def _marked(column: pd.Series, followed: Any, coding: str) -> Any:
    if invalid := int(np.sum(followed & ~column.isin([0, 1]))):
        raise ValueError(
            f"Column {column.name!r} is missing or not 0/1 in {invalid} rows that are still in "
            f"the study. Code {coding}. If they died earlier, name the deaths in `events`."
        )
    return followed & column.isin([1]).to_numpy()
