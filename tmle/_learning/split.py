"""A split into folds: what the Super Learner is asked on it, and when a fit is reused."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from superlearn import CrossFit, cross_fit, make_folds
from tmle._data.study import Study
from tmle._interface.nuisances import DensityRatio, Probability, Propensity
from tmle._learning.known import Known, known_matrix
from tmle._types import Floats, Integers

TargetType = Literal["continuous", "fractional", "binary", "multiclass"]


def choose_learners(
    learners: Any, names: list[str], inherited: Mapping[str, Any]
) -> dict[str, Any]:
    """Return each nuisance's learners: by its name, else its role, else the inherited ones."""
    roles = {name: name.partition(":")[0] for name in names}
    if isinstance(learners, Known):
        raise ValueError(f"Say which nuisance is known: learners={{name: Known(...)}}, of {names}.")
    if not isinstance(learners, Mapping):
        is_default = isinstance(learners, str) and learners == "default"
        learners = {} if is_default else dict.fromkeys(names, learners)
    if names and (unknown := [key for key in learners if key not in [*roles, *roles.values()]]):
        raise ValueError(f"`learners` names {unknown}, but the nuisances are {names}.")
    chosen = {}
    for name, role in roles.items():
        chosen[name] = learners.get(name, learners.get(role, inherited.get(name, "default")))
        if isinstance(learners.get(role), Known) and name not in learners:
            raise ValueError(f"Known({role!r}) cannot also serve {name!r}. Give that its own.")
    return chosen


def draw_folds(study: Study, folds: Any, seed: int) -> Integers:
    """Return each row's fold: clusters stay whole, and the first treatment is spread evenly."""
    sample = study.sample
    strata = study.treatment(study.treatments[0]).codes if study.treatments else None
    return make_folds(sample.size, folds, strata=strata, groups=sample.clusters, random_state=seed)


@dataclass(eq=False)
class Split:
    """One draw of folds, and how to learn on them. `fitted` holds the fits so far, by their inputs.

    A later fit to the same data may reuse the split, and with it whatever was learned.
    """

    learners: dict[str, Any]
    folds: Integers
    seed: int
    n_jobs: int | None
    short_stacking: bool
    fitted: dict[str, tuple[Any, CrossFit]] = field(default_factory=dict)

    def again(self, learners: dict[str, Any], n_jobs: int | None) -> "Split":
        return replace(self, learners=learners, n_jobs=n_jobs, fitted=dict(self.fitted))

    def learn(self, study: Study, name: str, target: Floats | None = None) -> CrossFit | Floats:
        """Fit a nuisance unless it is known or already fitted. A sequential one needs `target`."""
        nuisance, learners = study.nuisances[name], self.learners[name]
        if isinstance(learners, Known):
            return _supplied(study, name, learners)
        table, folds = study.predictors(nuisance.on, {}), self.folds
        weights, groups = study.sample.weights * study.rows(nuisance.where), study.sample.clusters
        if isinstance(nuisance, DensityRatio):
            changed = study.predictors(nuisance.on, nuisance.change)
            table, target = pd.concat([table, changed]), np.repeat([0.0, 1.0], len(table))
            folds, weights, groups = (np.tile(a, 2) for a in (folds, weights, study.sample.units))
        elif isinstance(nuisance, Propensity):
            target = 1.0 * np.maximum(study.treatment(nuisance.target).codes, 0)
        elif target is None:
            target = study.column(nuisance.target, nuisance.where)[:, 0]
        target_type = _target_type(study, name)
        if target_type == "fractional":
            target = np.clip(target, 0, 1)  # the identity link can step outside

        hashes = pd.util.hash_pandas_object(table, index=False).to_numpy()
        digest = hashlib.sha256(b"".join(a.tobytes() for a in (hashes, target, weights)))
        key = str((digest.hexdigest(), list(table), type(nuisance), target_type, nuisance.varying))
        if key not in self.fitted or self.fitted[key][0] != learners:
            try:
                model = cross_fit(
                    table,
                    target,
                    target_type=target_type,
                    learners=learners if nuisance.on else "mean",
                    folds=folds,
                    short_stacking=self.short_stacking,
                    varying=nuisance.varying,
                    sample_weight=weights,
                    groups=groups,
                    n_jobs=self.n_jobs,
                    random_state=self.seed,
                )
            except ValueError as error:
                hint = f"To give this nuisance its own learners, pass learners={{{name!r}: ...}}."
                raise ValueError(f"While learning {name!r}: {error} {hint}") from error
            self.fitted[key] = learners, model
        return self.fitted[key][1]


def _target_type(study: Study, name: str) -> TargetType:
    nuisance = study.nuisances[name]
    if isinstance(nuisance, Propensity):
        return "multiclass" if len(study.treatment(nuisance.target).levels) > 2 else "binary"
    if isinstance(nuisance, Probability | DensityRatio):
        return "binary"
    if study.root(name).target != study.estimand.outcome or study.outcome.type == "continuous":
        return "continuous"
    return "fractional" if nuisance.sequential else study.outcome.type


def _supplied(study: Study, name: str, known: Known) -> Floats:
    nuisance = study.nuisances[name]
    if nuisance.views:
        raise ValueError(f"{name!r} is needed at several settings, so it cannot be Known.")
    by = nuisance.target if isinstance(nuisance, Propensity) else nuisance.varying
    levels = None if by is None else study.treatment(by).levels
    values = known_matrix(known, name, study.data.index, levels)
    is_probability = _target_type(study, name) != "continuous"
    outside = int(np.sum((values < 0) | (values > 1)))
    if is_probability and outside and not isinstance(nuisance, DensityRatio):
        raise ValueError(f"Known({name!r}) has {outside} values outside [0, 1]: not probabilities.")
    if isinstance(nuisance, Propensity) and (values.shape[1], len(levels or [])) != (1, 2):
        slack = 0.01 + 1e-4 * values.shape[1]  # for probabilities that were rounded
        if off := int(np.sum(np.abs(values.sum(axis=1) - 1) > slack)):
            raise ValueError(
                f"Known({name!r}) has {off} rows that do not sum to 1. "
                "Give a column for each level, and divide each row by its sum."
            )
    return values
