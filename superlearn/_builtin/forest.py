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

from superlearn._builtin.base import FEW_ROWS, Model, Training, fit_mean, in_chunks, sums_by
from superlearn._builtin.design import Design
from superlearn._guards import TINY
from superlearn._types import Floats

_TREES = 40
_FEW_CLASSES = 4
_ROWS_IN_ALL = 160_000  # over the trees of a forest of many classes
_CLASS_ROWS = 10_000  # trees × the rows of an average class
_CHANCE_SPLITS = 0.002  # the level of the test that a split over many classes must pass
_MOST_ROWS = 200_000  # of which a tree takes a tenth
_MOST_OFFERED = 25  # columns at a random split; among 87, that takes a third of the time


@dataclass(frozen=True)
class Forest:
    """Each tree comes with its nodes' predictions, nodes × outputs."""

    design: Design
    trees: list[tuple[Any, Floats]]

    def predict(self, codes: Floats) -> Floats:
        return in_chunks(self._average, codes)

    def _average(self, codes: Floats) -> Floats:
        matrix = np.ascontiguousarray(self.design(codes), dtype=np.float32)
        total = np.zeros((len(codes), self.trees[0][1].shape[1]))
        for tree, values in self.trees:
            total += values[tree.apply(matrix)]
        return total / len(self.trees)


def fit_forest(training: Training) -> Model:
    """Grow each tree on a sample: half of few rows, a tenth of many."""
    training = training.at_most(_MOST_ROWS)
    design = training.shared(Design)
    matrix = design(training.codes()).astype(np.float32)
    rows, columns = matrix.shape
    if columns == 0:
        return fit_mean(training)
    drawn = min((rows + 1) // 2, max(1_000, rows // 10))
    settings = _settings(training, drawn, columns)
    grow = DecisionTreeRegressor
    if training.is_multiclass:
        grow = DecisionTreeClassifier
        exact = matrix.copy()
        for column in np.flatnonzero(~design.is_indicator):
            matrix[:, column] = _binned(matrix[:, column], 16 if rows >= FEW_ROWS else 128)
    generator = np.random.default_rng(training.seed)
    state = np.random.RandomState(training.seed)
    target = training.target.astype(int) if training.is_multiclass else training.target
    trees = []
    is_weighted = np.ptp(training.weights) > 0
    with config_context(skip_parameter_validation=True):
        for _ in range(_tree_count(training, drawn)):
            sample = generator.choice(rows, drawn, replace=False)
            weights = training.weights[sample] if is_weighted else None
            tree = grow(random_state=state, **settings)
            tree.fit(matrix[sample], target[sample], weights, check_input=False)
            if training.outputs > _FEW_CLASSES:
                values = _class_shares(tree.tree_, exact, training)
            else:
                values = np.zeros((tree.tree_.node_count, training.outputs))
                values[:, np.asarray(getattr(tree, "classes_", [0]), int)] = tree.tree_.value[:, 0]
            trees.append((tree.tree_, values))
    return Forest(design, trees)


def _tree_count(training: Training, drawn: int) -> int:
    """A small class's probability is divided by, so it must not hang on the seed.

    Large classes need fewer trees than other targets do, since their leaves hold every row.
    """
    count = _TREES
    if training.outputs > _FEW_CLASSES:
        steady = min(_ROWS_IN_ALL // drawn, _CLASS_ROWS * training.outputs // len(training.rows))
        count = int(np.clip(steady, _TREES // 2, _TREES if training.is_minor else 4 * _TREES))
    return count // 2 if training.may_economize else count


def _class_shares(tree: Any, matrix: Floats, training: Training) -> Floats:
    """Fill the leaves from every row: in a tree's own sample, a leaf holds few of any one class."""
    cells = tree.apply(matrix) * training.outputs + training.target.astype(int)
    totals = sums_by(cells, training.weights, tree.node_count * training.outputs)
    totals = totals.reshape(-1, training.outputs) + TINY
    return np.asarray(totals / totals.sum(axis=1, keepdims=True))


def _settings(training: Training, drawn: int, columns: int) -> dict[str, Any]:
    # A probability or a rate needs larger leaves than a mean does.
    leaf = 2 if training.is_continuous else max(drawn**0.5 / 3, min(training.outputs, drawn / 20))
    settings = {"min_samples_leaf": max(int(leaf), 1)}
    if least_gain := _least_gain(training):
        # A node stops if no column on offer passes the test, so every column is on offer.
        return settings | {"min_impurity_decrease": least_gain / drawn}
    if training.is_large and not training.is_multiclass:
        # Extremely randomized trees, at a fifth the cost.
        return settings | {"splitter": "random", "max_features": min(columns, _MOST_OFFERED)}
    return settings | {"max_features": 0.5 if columns > 3 else 1.0}


def _binned(values: Floats, bins: int) -> Floats:
    """Return each value's bin's mean: each split that is tried costs a pass over the classes."""
    quantiles = np.sort(values)[np.arange(2 * bins) * len(values) // (2 * bins)]
    edges = np.unique(quantiles[2::2])
    is_common = np.isin(edges, quantiles[1::2])
    # A value that is common enough to fill half a bin gets one to itself.
    places = np.searchsorted(edges, values) + np.searchsorted(edges[is_common], values, "right")
    means: Floats = np.bincount(places, values)[places] / np.bincount(places)[places]
    return means


def _least_gain(training: Training) -> float:
    """With many classes, chance alone offers large gains: a split must pass a χ² test."""
    if training.outputs <= _FEW_CLASSES:
        return 0.0
    shares = np.bincount(training.target.astype(int), training.weights) / len(training.target)
    freedom = np.count_nonzero(shares) - 1
    return float((1 - shares @ shares) * chi2.isf(_CHANCE_SPLITS, freedom) / max(freedom, 1))
