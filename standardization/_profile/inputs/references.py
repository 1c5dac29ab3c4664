"""What a provider is compared with, where that is not everyone: its group, a baseline, or risks."""

import os
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from standardization._parameters import GIVEN
from standardization._profile.inputs.columns import amounts, require_column, require_complete
from standardization._profile.inputs.keywords import TOTALS
from superlearn import read_column

MODELLED = "expected by the risk model"  # the column of its predictions
# In each row with a value that the risk model never saw, this column names the covariate.
OUTSIDE = "outside the risk model"


def check_comparison(options: dict[str, Any], covariates: Any) -> None:
    if "expected" in options and (others := sorted(options.keys() & {"within", "baseline"})):
        raise ValueError(f"expected= is itself the reference, so leave out {others[0]}=.")
    if "separately" in options and "expected" in options:
        raise ValueError(
            "With expected= no model is fitted, so leave out separately=. For each group's "
            "results, use `breakdown`."
        )
    if "separately" in options and options.get("reuse") is not None:
        raise ValueError("Each group has its own models, so leave out reuse=.")
    if "baseline" in options and "period" not in options:
        raise ValueError("baseline= lists periods, so name their column with period=.")
    if covariates is None and "expected" not in options:
        raise ValueError(
            "covariates=None: list the columns, or give [], or the risks as expected=."
        )


def as_list(values: Any) -> list[Hashable]:
    return list(values) if types.is_list_like(values) else [values]


def where(column: Hashable, label: Hashable) -> str:
    """Return the words that introduce the warnings and errors of one period or group."""
    return f"Where {column} is {label!r}"


def with_given(
    data: pd.DataFrame, outcome: str, provider: str, options: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Add the column `GIVEN`: the expected outcome of one patient, or of one unit of time.

    If the rows are totals of no stated size, their expected counts serve as the exposure.
    """
    name = options["expected"]
    require_column(data, outcome, "outcome")
    require_complete(data, provider, "provider")
    if isinstance(name, os.PathLike) or (str(name).endswith(".model") and name not in data):
        raise ValueError(f"expected={name!r} names a file. Give load_model({str(name)!r}) instead.")
    reading = read_column(require_complete(data, name, "expected"))
    if reading.kind != "number" or name == outcome:
        raise ValueError(f"expected={name!r} must be a column of numbers, apart from the outcome.")
    values = reading.numbers()
    is_sized = name == MODELLED or options.keys() & {"exposure", "trials", "frequency"}
    if options.get("rows") == TOTALS and not is_sized:
        options = options | {"exposure": name}
    if unit := next((role for role in ("exposure", "trials") if role in options), None):
        sizes = amounts(data, options[unit], unit)
        values = amounts(data, name, "expected")
        # A stratum with nothing expected is harmless, unless it has events or is all there is.
        is_void = (sizes == 0) & (values > 0)
        if options[unit] == name:
            in_all = pd.Series(sizes).groupby(data[provider].factorize()[0]).transform("sum")
            is_void = (sizes == 0) & ((in_all == 0) | (read_column(data[outcome]).numbers() > 0))
        if bad := int(np.sum(is_void)):
            raise ValueError(
                f"{bad} rows have {options[unit]!r} = 0, so nothing can be expected of them. "
                "Correct them, or remove those rows yourself."
            )
        values = values / np.where(sizes > 0, sizes, 1)
    return data.assign(**{GIVEN: values}), options


def check_given(data: pd.DataFrame, name: str, possible: tuple[float, float]) -> None:
    if name != MODELLED and possible[1] == 1 and (bad := int(np.sum(~data[GIVEN].between(0, 1)))):
        raise ValueError(
            f"expected={name!r} gives {bad} patients a risk outside [0, 1]. If they are in per "
            "cent, give expected_unit='percent'. If they are counts, give rows='totals'."
        )


def label_levels(data: pd.DataFrame, provider: str, within: Any) -> pd.DataFrame:
    """Give a provider that works in several groups a label in each, such as "Lee (North)"."""
    groups = require_complete(data, within, "within")
    require_complete(data, provider, "provider")
    if within == provider:
        raise ValueError(f"within={within!r} is the provider. Name a column that groups providers.")
    is_shared = groups.groupby(data[provider], observed=True).transform("nunique") > 1
    if not is_shared.any():
        return data
    own = data[provider].astype(object)
    labels = own.mask(is_shared, own.astype(str) + " (" + groups.astype(str) + ")")
    pairs = pd.DataFrame({"provider": data[provider], "group": groups, "label": labels})
    order = pairs.drop_duplicates().sort_values(["provider", "group"])["label"]
    return data.assign(**{provider: pd.Categorical(labels, pd.Index(order, dtype=object))})


def with_references(
    data: pd.DataFrame, provider: str, options: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the data, and each level's group and whether it is a reference.

    A baseline's rows become one more level for each group, after the providers.
    """
    require_complete(data, provider, "provider")
    within = options.get("within")
    groups = np.zeros(len(data), int) if within is None else data[within].factorize(sort=True)[0]
    is_baseline = np.zeros(len(data), bool)
    if "baseline" in options:
        is_baseline = data[options["period"]].isin(as_list(options["baseline"])).to_numpy()
    codes = np.empty(len(data), int)
    codes[~is_baseline], labels = data[provider][~is_baseline].factorize(sort=True)
    places, found = pd.factorize(groups[is_baseline], sort=True)
    codes[is_baseline] = len(labels) + places
    names: Any = [*labels.tolist(), *(f"the baseline {k + 1}" for k in found)]
    strata = np.empty(len(names), int)
    strata[codes] = groups
    references = np.arange(len(names)) >= (len(labels) if len(found) else 0)
    has_none = np.bincount(strata, references)[strata] <= references
    if len(alone := np.flatnonzero(has_none[: len(labels)])):
        lack = "no baseline in their group" if len(found) else "no other provider in their group"
        warnings.warn(
            f"{len(alone)} providers, such as {[names[k] for k in alone[:5]]}, have {lack}, and "
            f"so no verdict. To judge them, merge their {within!r} with a similar one.",
            stacklevel=5,
        )
    levels = pd.Categorical.from_codes(codes, pd.Index(names, dtype=object, tupleize_cols=False))
    fields = {"within": within, "strata": strata.tolist(), "references": references.tolist()}
    return data.assign(**{provider: levels}), fields
