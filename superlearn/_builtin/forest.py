"""A random forest of scikit-learn trees.

The trees are grown here, not by RandomForestRegressor, whose overhead for each tree is most of the
cost on small data: cross-fitting grows fifteen forests for each nuisance.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import chi2
from sklearn import config_context
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from superlearn._builtin.base import Model, Training, fit_mean, in_chunks
from superlearn._builtin.design import Design
from superlearn._types import Floats, Integers

_TREES = 40
_MOST_ROWS = 200_000  # of which a tree takes a tenth


@dataclass(frozen=True)
class Forest:
    """Each tree comes with the output columns that it saw."""

    design: Design
    trees: list[tuple[Any, Integers]]
    outputs: int

    def predict(self, codes: Floats) -> Floats:
        return in_chunks(self._average, codes)

    def _average(self, codes: Floats) -> Floats:
        matrix = np.ascontiguousarray(self.design(codes), dtype=np.float32)
        total = np.zeros((len(codes), self.outputs))
        for tree, columns in self.trees:
            seen = slice(None) if len(columns) == self.outputs else columns
            total[:, seen] += tree.predict(matrix)
        return total / len(self.trees)


def fit_forest(training: Training) -> Model:
    """Grow each tree on half the rows. A probability needs larger leaves than a mean does."""
    training = training.at_most(_MOST_ROWS)
    design = training.shared(Design)
    matrix = design(training.codes()).astype(np.float32)
    rows, columns = matrix.shape
    if columns == 0:
        return fit_mean(training)
    drawn = min((rows + 1) // 2, max(1_000, rows // 10))
    leaf = 2 if training.is_continuous else max(drawn**0.5 / 3, min(training.outputs, drawn / 20))
    if training.is_multiclass:
        matrix = _coarsened(matrix)
    grow = DecisionTreeClassifier if training.is_multiclass else DecisionTreeRegressor
    generator, state = np.random.default_rng(training.seed), np.random.RandomState(training.seed)
    least_gain = _least_gain(training) / drawn
    # A node stops if no column on offer passes the test, so then every column must be on offer.
    offered = 0.5 if columns > 3 and not least_gain else 1.0
    trees, is_weighted = [], np.ptp(training.weights) > 0
    with config_context(skip_parameter_validation=True):
        for _ in range(_TREES):
            sample = generator.choice(rows, drawn, replace=False)
            tree = grow(
                max_features=offered,
                min_samples_leaf=max(int(leaf), 1),
                min_impurity_decrease=least_gain,
                random_state=state,
            )
            weights = training.weights[sample] if is_weighted else None
            tree.fit(matrix[sample], training.target[sample], weights, check_input=False)
            trees.append((tree.tree_, np.asarray(getattr(tree, "classes_", [0]), dtype=int)))
    return Forest(design, trees, training.outputs)


def _coarsened(matrix: Floats) -> Floats:
    """Round standardized columns: each split that is tried costs a pass over the classes."""
    return np.round(matrix * 64) / 64


def _least_gain(training: Training) -> float:
    """With many classes, chance alone offers large gains: a split must pass a χ² test."""
    if training.outputs <= 4:
        return 0.0
    shares = np.bincount(training.target.astype(int), training.weights) / len(training.target)
    freedom = np.count_nonzero(shares) - 1
    return float((1 - shares @ shares) * chi2.isf(0.002, freedom) / max(freedom, 1))
