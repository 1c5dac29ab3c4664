"""The arms of an estimate: for each level or regime, the rows whose outcomes stand for it."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tmle._data.study import Study
from tmle._interface.nuisances import Derived
from tmle._targeting.solution import Solution
from tmle._types import Floats, Integers
from tmle._weights.reading import terms_of
from tmle._weights.term import Term


@dataclass(frozen=True, eq=False)
class Arm:
    """The weighted rows that stand for one level or regime.

    Each of the `terms` is the last in its chain of visits, so its weights are cumulative over all
    the visits. `label` is a level of the treatment if `is_level`, and otherwise a parameter's
    label.
    """

    study: Study
    label: Hashable
    is_level: bool
    terms: Sequence[Term]

    def weights_from(self, step: int) -> tuple[Integers, Floats]:
        """Return the rows whose outcome was seen at this `step` or later, and their weights.

        An event ends follow-up, so a row with an event keeps the weight of the visit at which the
        event occurred.
        """
        rows = []
        weights = []
        for last in self.terms:
            for term in last.chain[step:]:
                is_final = np.full(len(term.seen.rows), term is last)
                if term is not last and getattr(self._regression(term), "known", None):
                    is_final = ~np.isnan(self.study.known(term.regression)[term.seen.rows, 0])
                rows.append(term.seen.rows[is_final])
                weights.append(term.weights[is_final])
        return np.concatenate(rows), np.concatenate(weights)

    @cached_property
    def summary(self) -> dict[str, float]:
        """A row of `Fit.overlap`."""
        weights = self.weights_from(0)[1]
        stride = self.terms[0].seen.stride
        total = weights.sum()
        sizes = [term.chain[0].population.sum() for term in self.terms]
        shares = [term.share_unreached for term in self.terms]
        return {
            "n": stride * len(weights),
            "effective_n": stride * total**2 / (weights @ weights) if total else 0.0,
            "largest_share": weights.max() / (stride * total) if total else np.nan,
            "share_unreached": np.average(shares, weights=sizes) if any(sizes) else 0.0,
        }

    @property
    def uncertainty(self) -> float:
        """Roughly the variance of the arm's mean, for an outcome of variance 1."""
        size = self.summary["effective_n"]
        return self.summary["share_unreached"] ** 2 + (1 / size if size else np.inf)

    def _regression(self, term: Term) -> object:
        return self.study.nuisances[term.regression]


def every_arm(solution: Solution) -> list[Arm]:
    """Return the arms. A level recurs for each time, coefficient or policy that uses it."""
    return solution.once(_find_arms)


def arms_of(solution: Solution) -> list[Arm]:
    """Return one arm for each label. Of several with the same label, return the least certain."""
    if not (arms := every_arm(solution)):
        raise ValueError(
            f"{type(solution.study.estimand).__name__} targets no regression, so it gives the "
            "outcomes no weights to examine."
        )
    by_label = defaultdict(list)
    for arm in arms:
        by_label[arm.is_level, arm.label].append(arm)
    return [max(alike, key=lambda arm: arm.uncertainty) for alike in by_label.values()]


def index_of(arms: Sequence[Arm]) -> pd.Index:
    """Return the arms' labels, named after the treatment if they are its levels."""
    study = arms[0].study
    labels = [arm.label for arm in arms]
    treatment = study.treatments[0] if study.treatments else None
    are_levels = any(arm.is_level for arm in arms) or (
        treatment is not None and labels == study.treatment(treatment).levels
    )
    return pd.Index(labels, name=treatment if are_levels else "parameter", tupleize_cols=False)


def _find_arms(solution: Solution) -> list[Arm]:
    study = solution.study
    terms = terms_of(solution)
    followed = {term.before for term in terms}
    finals = [term for term in terms if term not in followed]
    signs = defaultdict(set)
    columns = defaultdict(list)
    for term in finals:
        signs[term.parameter].add(term.is_subtracted)
        columns[term.regression, term.column].append(term)

    groups = defaultdict(list)
    for term in finals:
        regression = study.nuisances[term.regression]
        is_contrast = len(signs[term.parameter]) > 1
        level = None
        if is_contrast or regression.varying is not None or isinstance(regression, Derived):
            level = _level(study, [term])
            if level is None:
                level = _level(study, columns[term.regression, term.column])
        if level is not None:
            groups[0, level, term.parameter].append(term)
        else:
            groups[1, term.parameter, term.is_subtracted].append(term)

    arms = []
    for (is_parameter, place, detail), own in sorted(groups.items()):
        if not is_parameter:
            label = study.treatment(study.treatments[0]).levels[place]
        elif len(signs[place]) > 1:
            label = study.parameters[place], "subtracted" if detail else "added"
        else:
            label = study.parameters[place]
        arms.append(Arm(study, label, not is_parameter, own))
    return arms


def _level(study: Study, terms: Sequence[Term]) -> int | None:
    """Return the level of the treatment that all the rows with weight have, if they have one."""
    if not study.treatments:
        return None
    if study.nuisances[terms[0].regression].varying == study.treatments[0]:
        return terms[0].column
    rows = np.concatenate([term.seen.rows for term in terms])
    codes = np.unique(study.treatment(study.treatments[0]).codes[rows])
    return int(codes[0]) if len(codes) == 1 and codes[0] >= 0 else None
