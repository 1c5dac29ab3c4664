"""A prediction problem whose inputs have been checked: features, target, row weights and groups."""

import re
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from superlearn._builtin.base import WIDE_ABOVE
from superlearn._folds import label_codes
from superlearn._tables.columns import Reading, as_frame
from superlearn._tables.features import Features, read_table
from superlearn._tables.text import are_joined_codes
from superlearn._types import Floats, Integers, TargetType

_SLOT_NAME = re.compile(r"dx|diag|icd|proc|opcs", re.IGNORECASE)
# Similarly named columns are taken to share their codes if the number of distinct codes in all of
# them is below this fraction of the sum of each column's number. Unrelated columns would give 1,
# and three columns with the same codes 1/3. The cut-off between those is a judgement.
_SHARED_CODES_BELOW = 0.75
# Fewer similarly named columns than this draw no warning, since a pair may well be two different
# variables. The value is a judgement.
_FEWEST_SLOTS = 3


@dataclass(frozen=True)
class Problem:
    """The data and settings of one prediction problem.

    `outputs` is the number of columns in a prediction. `varying` is the column that `predict_each`
    sets to each of its `levels`. `remarks` holds warnings about how text columns were read, which
    are raised only if the library has a named learner. `classes` holds the user's label for each
    code of the target, or None if the target was given as codes.
    """

    features: Features
    target: Floats
    weights: Floats
    groups: Integers | None
    target_type: TargetType
    outputs: int
    seed: int
    varying: Hashable | None
    levels: list[Any]
    level_codes: Floats
    remarks: list[str]
    classes: Any = None

    @property
    def strata(self) -> Integers | None:
        return self.target.astype(int) if self.target_type in ("binary", "multiclass") else None

    @property
    def width(self) -> int:
        """How many numbers will be predicted for each row."""
        return max(self.outputs, len(self.levels))

    @property
    def missing(self) -> pd.Series:
        """The number of blanks in each column that has any."""
        schema = self.features.schema
        gaps = np.isnan(self.features.codes).sum(axis=0)
        counts = pd.Series(gaps, list(schema.columns)).reindex(schema.names)
        return pd.Series(counts[counts > 0])

    def owning_its_table(self, is_needed: bool) -> "Problem":
        """Return the problem with a private copy of the user's table, for later predictions.

        A large table is dropped instead if no learner needs it.
        """
        given = self.features.given
        if not is_needed and self.features.codes.dtype == np.float32:
            given = None
        elif isinstance(given, np.ndarray):  # `Schema.picked` has already copied a DataFrame
            given = given.copy()
        return replace(self, features=replace(self.features, given=given))


def make_problem(
    table: Any,
    target: Any,
    target_type: TargetType,
    sample_weight: Any,
    groups: Any,
    random_state: Any,
    varying: Hashable | None = None,
) -> Problem:
    features, readings = read_table(table, varying)
    rows = len(features.codes)
    if features.codes.shape[1] == 0:
        raise ValueError("X has no columns. Give at least one feature.")
    target = _checked_target(target, rows, target_type)
    outputs = int(target.max()) + 1 if target_type == "multiclass" else 1
    if target_type == "multiclass" and outputs < 3:
        raise ValueError("A multiclass target needs three classes or more. Use 'binary' for two.")
    levels = pd.Series([])
    level_codes: Floats = np.empty(0)
    if varying is not None:
        values = readings[varying].values
        is_category = readings[varying].kind == "category"
        levels = pd.Series(values.cat.categories if is_category else np.unique(values))
        level_codes = features.schema.columns[varying].encode(levels)
    remarks = [
        remark
        for name, dtype in as_frame(features.given).dtypes.items()
        if dtype.kind in "OU" and not isinstance(dtype, pd.CategoricalDtype) and name != varying
        for remark in _remarks(readings[name])
    ]
    remarks += _remarks_on_slots(readings) + _remarks_on_joined_codes(readings)
    if not isinstance(random_state, Integral):
        random_state = check_random_state(random_state).randint(2**31 - 1)
    return Problem(
        features,
        target,
        _checked_weights(sample_weight, rows),
        None if groups is None else label_codes(groups, rows, "groups"),
        target_type,
        outputs,
        int(random_state),
        varying,
        list(levels),
        level_codes,
        remarks,
    )


def _remarks(reading: Reading) -> list[str]:
    name = reading.values.name
    if reading.note:
        return [f"Column {name!r}: {reading.note}. If it holds codes, make it a Categorical."]
    if reading.doubt:
        return [f"Column {name!r} was read as categories: it {reading.doubt}."]
    if reading.kind == "category" and reading.is_identifier:
        return [f"Column {name!r} looks like an identifier. Drop it, or make it a Categorical."]
    return []


def _remarks_on_slots(readings: dict[Hashable, Reading]) -> list[str]:
    """Warn of columns such as dx1, dx2 and dx3, which seem to be slots for one list of codes.

    Slots have names that differ only by a number, and they share many of their codes.
    """
    alike: dict[str, dict[Hashable, set[Any]]] = defaultdict(dict)
    for name, reading in readings.items():
        if reading.kind == "category":
            codes = set(reading.values.cat.categories)
            is_many = len(codes) > WIDE_ABOVE and any(isinstance(code, str) for code in codes)
            if is_many or _SLOT_NAME.search(str(name)):
                alike[re.sub(r"\d+", "*", str(name))][name] = codes
    return [
        f"The columns {stem!r} look like slots for one list of codes, but a code gets a separate "
        "effect in each column. One column that holds each row's list is quicker, and predicts "
        f"better. From a file, use --codes {stem!r}."
        for stem, slots in alike.items()
        if len(slots) >= _FEWEST_SLOTS
        and len(set().union(*slots.values())) < _SHARED_CODES_BELOW * sum(map(len, slots.values()))
    ]


def _checked_target(values: Any, rows: int, target_type: TargetType) -> Floats:
    if np.shape(values) != (rows,):
        raise ValueError(
            f"y has shape {np.shape(values)}, but X has {rows} rows. Give one value for each row."
        )
    try:
        target: Floats = pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"y must hold numbers ({error}). For class labels, use SuperLearnerClassifier."
        ) from error
    if bad := int(np.sum(~np.isfinite(target))):
        raise ValueError(f"y has {bad} missing (NaN) or infinite values. Remove those rows first.")
    whole = target == np.round(target)
    share = (target >= 0) & (target <= 1)
    rules = {
        "continuous": (np.isfinite(target), "finite"),
        "fractional": (share, "between 0 and 1"),
        "rate": (target >= 0, "zero or more"),
        "binary": (share & whole, "0 or 1"),
        "multiclass": (whole & (target >= 0), "a class code: 0, 1, 2 and so on"),
    }
    if target_type not in rules:
        raise ValueError(f"Unknown target_type {target_type!r}. Use one of {list(rules)}.")
    valid, rule = rules[target_type]
    if not valid.all():
        raise ValueError(f"A {target_type} y must be {rule}; {np.sum(~valid)} values are not.")
    return target


def _checked_weights(sample_weight: Any, rows: int) -> Floats:
    weights = np.ones(rows) if sample_weight is None else np.asarray(sample_weight, dtype=float)
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows.")
    if bad := int(np.sum(~np.isfinite(weights) | (weights < 0))):
        raise ValueError(f"sample_weight has {bad} negative or non-finite values. Correct them.")
    if not weights.any():
        raise ValueError("Every sample weight is zero. Give some rows a positive weight.")
    # Rescaling the weights alters their last digits, which could break a tie in a learner. Rounding
    # to single precision removes that dependence on their scale.
    return np.array(weights / weights.max(), dtype=np.float32).astype(float)


def _remarks_on_joined_codes(readings: dict[Hashable, Reading]) -> list[str]:
    return [
        f"Column {name!r} looks like lists of codes, yet each list is taken as one category. "
        f"Split the cells, as with .str.split(';'). From a file, use --codes {name!r}."
        for name, reading in readings.items()
        if reading.kind == "category" and are_joined_codes(pd.Series(reading.values.cat.categories))
    ]
