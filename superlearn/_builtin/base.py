"""What every named learner is given, and what it gives back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from superlearn._folds import TrainTest, make_folds, splits_of
from superlearn._types import Floats, Integers, TargetType

# A column with more categories than this is called wide. It gets shrunken (random) effects in place
# of indicators, which would be noisy and costly for so many. The cut-off is a judgement.
WIDE_ABOVE = 20
# A fit is small if it has fewer rows than FEW_ROWS and fewer rows × columns than FEW_CELLS. Small
# fits are cheap and their variance matters most, so they take no shortcuts. Both are judgements.
FEW_ROWS = 5_000
FEW_CELLS = 100_000
# A learner tunes itself on up to this many folds. Five is the convention in cross-validation.
_TUNING_FOLDS = 5
# Predictions with more columns than this are single precision. The cut-off is a judgement.
_MOST_DOUBLE_COLUMNS = 200
_CHUNK = 8_192  # the model matrix for this many rows fits in the processor's cache
Derived = TypeVar("Derived")


@dataclass(frozen=True)
class Training:
    """The rows of one fit. All fits share `table`, and each reads its own `rows` of it.

    `sizes` counts each column's categories, and is 0 for a numeric column. `flags` marks the
    numeric columns that hold only 0 and 1. `varying` is the column that will be set to each of its
    levels for prediction. The weights are positive, with mean 1.

    `is_minor` marks a fit that serves only to choose the ensemble weights, or whose own ensemble
    weight is small. Such a fit may take shortcuts.

    `sets` holds the indicators for any columns that are sets of codes. Each such column has a block
    for its codes and then one for their prefixes. `set_widths` gives the blocks' widths.
    """

    table: Floats
    sizes: Integers
    flags: NDArray[np.bool]
    varying: int | None
    rows: Integers
    target: Floats
    weights: Floats
    groups: Integers | None
    target_type: TargetType
    outputs: int
    seed: int
    is_minor: bool = False
    sets: Any = None
    set_widths: tuple[int, ...] = ()
    _derived: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def is_multiclass(self) -> bool:
        return self.target_type == "multiclass"

    @property
    def is_continuous(self) -> bool:
        return self.target_type == "continuous"

    @property
    def is_large(self) -> bool:
        return len(self.rows) >= FEW_ROWS or len(self.rows) * len(self.sizes) >= FEW_CELLS

    @property
    def may_economize(self) -> bool:
        """Whether this fit may take shortcuts.

        With thousands of rows, half the work gives nearly the same held-out squared error.
        """
        return self.is_minor and self.is_large

    @property
    def wide(self) -> list[int]:
        return [int(column) for column in np.flatnonzero(self.sizes > WIDE_ABOVE)]

    def codes(self, part: slice | Integers = slice(None)) -> Floats:
        return self.table.take(self.rows[part], axis=0)

    def set_rows(self) -> sparse.csr_array:
        return self.sets[self.rows].astype(float)

    def levels(self, column: int) -> Integers:
        return levels_of(self.table[self.rows, column], self.sizes[column])

    def shared(self, derive: Callable[["Training"], Derived]) -> Derived:
        """Return `derive(self)`, computed once for all the learners that train on these rows."""
        if derive not in self._derived:
            self._derived[derive] = derive(self)
        derived: Derived = self._derived[derive]
        return derived

    def take(self, part: Integers) -> "Training":
        weights = self.weights[part]
        return replace(
            self,
            rows=self.rows[part],
            target=self.target[part],
            weights=weights / weights.mean(),
            groups=None if self.groups is None else self.groups[part],
        )

    def sample(self, count: int) -> Integers:
        """Return the positions of at most `count` rows, drawn at random."""
        if len(self.rows) <= count:
            return np.arange(len(self.rows))
        return np.sort(np.random.default_rng(self.seed).choice(len(self.rows), count, False))

    def at_most(self, count: int) -> "Training":
        """Return a random sample of the rows, for learners that would gain little from more."""
        return self if len(self.rows) <= count else self.take(self.sample(count))

    def tuning_folds(self) -> Integers:
        """Return each row's fold among up to five that keep groups whole."""
        if self.groups is None:
            return np.random.default_rng(self.seed).permutation(len(self.rows)) % _TUNING_FOLDS
        count = min(_TUNING_FOLDS, int(np.count_nonzero(np.bincount(self.groups))))
        return make_folds(len(self.rows), count, groups=self.groups, random_state=self.seed)

    def tuning_splits(self) -> list[TrainTest]:
        """Return the splits of the tuning folds. There are none if all rows are in one group."""
        folds = self.shared(Training.tuning_folds)
        return splits_of(folds) if folds.any() else []


class Model(Protocol):
    """A fitted learner. It may also offer `predict_each`: see the function of that name."""

    def predict(self, codes: Floats) -> Floats:
        """Return rows × outputs: one column, or one for each of three or more classes."""


def predict_each(model: Model, codes: Floats, column: int, values: Floats) -> Floats:
    """Return rows × values: the predictions with `column` set to each value in turn."""
    if hasattr(model, "predict_each"):
        at_once: Floats | None = model.predict_each(codes, column, values)
        if at_once is not None:  # the model has a shortcut for this column
            return at_once
    codes = codes.copy()
    parts = []
    for value in values:
        codes[:, column] = value
        parts.append(model.predict(codes))
    return np.hstack(parts)


@dataclass(frozen=True)
class Constant:
    """Predicts the same for every row."""

    value: Floats

    def predict(self, codes: Floats) -> Floats:
        return np.broadcast_to(self.value, (len(codes), len(self.value)))

    def predict_each(self, codes: Floats, column: int, values: Floats) -> Floats:
        return self.predict(codes)


def fit_mean(training: Training) -> Constant:
    """The weighted mean, or the share of each class."""
    if not training.is_multiclass:
        return Constant(np.array([np.average(training.target, weights=training.weights)]))
    totals = class_totals(training)
    return Constant((totals / totals.sum()).astype(precision(training.outputs)))


def class_totals(training: Training) -> Floats:
    return sums_by(training.target.astype(int), training.weights, max(training.outputs, 2))


def sums_by(labels: Integers, values: Floats, count: int = 0) -> Floats:
    return np.asarray(np.bincount(labels, values, count), dtype=float)


def levels_of(codes: Floats, size: Any) -> Integers:
    """Return a column's category numbers as integers, with missing values as an extra category."""
    return np.where(np.isnan(codes), size, codes).astype(np.int32)


def chunks(rows: int, size: int = _CHUNK) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, rows, size))


def in_chunks(predict: Callable[[Floats], Floats], codes: Floats) -> Floats:
    """Predict a chunk at a time, so that an expanded matrix of all rows never exists."""
    if len(codes) <= _CHUNK:
        return predict(codes)
    return np.concatenate([predict(codes[part]) for part in chunks(len(codes))])


def precision(columns: int) -> type[np.floating]:
    """Very wide predictions are single precision, which halves their time and memory."""
    return np.float32 if columns > _MOST_DOUBLE_COLUMNS else np.float64


def target_matrix(target: Floats, outputs: int) -> Floats:
    """Return the target in the shape of a prediction."""
    return target[:, None] if outputs == 1 else 1.0 * (target[:, None] == np.arange(outputs))
