"""Trees on a column of many categories, each category replaced by its fitted effect.

Trees that split on the categories themselves regroup them at every node, on ever fewer rows.
Ordering them once, on all the rows, lets like categories share what is known about regions where
one of them has no rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from superlearn._builtin.base import Model, Training
from superlearn._builtin.linear import category_effects
from superlearn._types import Floats


@dataclass(frozen=True)
class OnEffects:
    """A model that sees `column` as each category's effect; the last effect is for missing."""

    model: Model
    column: int
    effects: Floats

    def predict(self, codes: Floats) -> Floats:
        return self.model.predict(_encode(codes, self.column, self.effects))


def fit_on_effects(fit: Callable[[Training], Model], training: Training) -> Model:
    """Encode the column of most categories, then fit."""
    if training.is_multiclass or training.sizes.max() < 3:
        return fit(training)
    column = int(training.sizes.argmax())
    effects = category_effects(training, column)
    sizes = np.where(np.arange(len(training.sizes)) == column, 0, training.sizes)
    encoded = replace(training, codes=_encode(training.codes, column, effects), sizes=sizes)
    return OnEffects(fit(encoded), column, effects)


def _encode(codes: Floats, column: int, effects: Floats) -> Floats:
    codes = codes.copy()
    codes[:, column] = effects[np.nan_to_num(codes[:, column], nan=-1).astype(int)]
    return codes
