"""How strong a confounder a measured covariate would be, had it gone unmeasured."""

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tmle._data.study import Study
from tmle._interface.estimand import Estimand
from tmle._types import Floats


def groups_to_omit(study: Study, covariates: Any) -> dict[Hashable, list[str]]:
    used = dict.fromkeys(name for nuisance in study.nuisances.values() for name in nuisance.on)
    known = [name for name in used if name not in study.treatments]
    if not isinstance(covariates, Mapping):
        covariates = {name: name for name in _listed(known if covariates is None else covariates)}
    groups = {label: _listed(columns) for label, columns in covariates.items()}
    unknown = [name for columns in groups.values() for name in columns if name not in known]
    if unknown or not groups:
        raise ValueError(f"{unknown} are not among the covariates. Choose from {known[:20]}.")
    return groups


def without(estimand: Estimand, columns: Sequence[str]) -> Estimand:
    """Return the same estimand, with nuisances that do not see these columns."""
    nuisances: Mapping[str, Any] = estimand.nuisances()
    blinded = {
        name: replace(nuisance, on=[column for column in nuisance.on if column not in columns])
        for name, nuisance in nuisances.items()
    }
    short = copy.copy(estimand)
    object.__setattr__(short, "nuisances", partial(dict, blinded))
    return short


def shares(long: Sequence[Floats], short: Sequence[Floats], index: pd.Index) -> pd.DataFrame:
    """Compare (θ, σ², ν²) between the `long` fit, with all covariates, and a `short` one."""
    value, sigma2, nu2 = long
    short_value, short_sigma2, short_nu2 = short
    columns = {
        "outcome_share": np.clip((short_sigma2 - sigma2) / sigma2, 0, 1),
        "treatment_share": np.clip((nu2 - short_nu2) / short_nu2, 0, 1),
        "change": short_value - value,
    }
    return pd.DataFrame(columns, index)


def _listed(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
