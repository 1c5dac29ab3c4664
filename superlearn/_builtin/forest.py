"""A random forest of scikit-learn trees.

The trees are grown here rather than by RandomForestRegressor, whose overhead for each tree is most
of the cost on small data. That matters because five-fold cross-fitting grows up to fifteen forests
for each nuisance function.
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

# The values below are judgements that trade accuracy against time, unless a comment derives them.

# This is the usual number of trees. More would reduce only the noise from sampling rows and
# columns, and the time grows in proportion.
_TREES = 40
# With more classes than this, a leaf holds few rows of any one class. Splits must then pass a χ²
# test, and the leaves' class shares are estimated from all the training rows.
_FEW_CLASSES = 4
# With many classes, the number of trees aims to keep trees × rows per tree within this budget.
_ROWS_IN_ALL = 160_000
# It also aims for trees × the rows of an average class to be no more than this, so that small
# classes get more trees than large ones.
_CLASS_ROWS = 10_000
# With many classes, the number of trees stays between these limits before any shortcut halves it.
_FEWEST_CLASS_TREES = _TREES // 2
_MOST_CLASS_TREES = 4 * _TREES
# This is the significance level of the χ² test for a split over many classes. It is strict because
# each node tests the best of many candidate splits.
_SPLIT_TEST_LEVEL = 0.002
# The forest trains on a sample of at most this many rows, to bound its time.
_MOST_ROWS = 200_000
# Each tree is grown on one row in this many, which keeps a large forest quick.
_ROWS_PER_DRAWN_ROW = 10
# But a tree gets at least this many rows, or half of the rows if that is fewer.
_FEWEST_DRAWN = 1_000
# A leaf for a continuous target needs this many rows. Averaging the trees smooths such small
# leaves.
_CONTINUOUS_LEAF_ROWS = 2
# A leaf for a probability or a rate needs √(the tree's rows) divided by this, so that it grows with
# the sample: 10 rows in a tree of 1,000.
_LEAF_ROOT_DIVISOR = 3
# Such a leaf also needs a row for each class, but never so many that the tree could not have this
# many leaves.
_LEAVES_ALLOWED_FOR = 20
# An ordinary split chooses among this share of the columns, which makes the trees less correlated.
_COLUMN_SHARE = 0.5
# With no more columns than this, a split chooses among them all, since half would be one column.
_FEW_COLUMNS = 3
# An extremely randomized split chooses among at most this many columns. With 87 columns, the limit
# cuts the time to a third.
_MOST_OFFERED = 25
# With three or more classes, each numeric column is cut into about this many quantile bins, because
# every candidate threshold costs a pass over the classes.
_BINS = 128
# From FEW_ROWS rows, where time matters more, this smaller number of bins is used.
_COARSE_BINS = 16


@dataclass(frozen=True)
class Forest:
    """A fitted forest. Each tree is paired with a nodes × outputs array of its predictions."""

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
    """Grow each tree on a subsample: half of the rows in small data, down to a tenth in large."""
    training = training.at_most(_MOST_ROWS)
    design = training.shared(Design)
    matrix = design(training.codes()).astype(np.float32)
    rows, columns = matrix.shape
    if columns == 0:
        return fit_mean(training)
    drawn = min((rows + 1) // 2, max(_FEWEST_DRAWN, rows // _ROWS_PER_DRAWN_ROW))
    settings = _settings(training, drawn, columns)
    grow = DecisionTreeRegressor
    if training.is_multiclass:
        grow = DecisionTreeClassifier
        exact = matrix.copy()
        for column in np.flatnonzero(~design.is_indicator):
            matrix[:, column] = _binned(
                matrix[:, column], _COARSE_BINS if rows >= FEW_ROWS else _BINS
            )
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
    """Return the number of trees to grow.

    Small classes get more trees. Their probabilities end up in denominators, as propensities, so
    they must not depend much on the seed. Large classes need fewer trees than other targets do,
    because their leaves are estimated from all the training rows.
    """
    count = _TREES
    if training.outputs > _FEW_CLASSES:
        steady = min(_ROWS_IN_ALL // drawn, _CLASS_ROWS * training.outputs // len(training.rows))
        count = int(
            np.clip(steady, _FEWEST_CLASS_TREES, _TREES if training.is_minor else _MOST_CLASS_TREES)
        )
    return count // 2 if training.may_economize else count


def _class_shares(tree: Any, matrix: Floats, training: Training) -> Floats:
    """Estimate each leaf's class shares from all the training rows.

    In the tree's own subsample, a leaf holds too few rows of any one class.
    """
    cells = tree.apply(matrix) * training.outputs + training.target.astype(int)
    totals = sums_by(cells, training.weights, tree.node_count * training.outputs)
    totals = totals.reshape(-1, training.outputs) + TINY
    return np.asarray(totals / totals.sum(axis=1, keepdims=True))


def _settings(training: Training, drawn: int, columns: int) -> dict[str, Any]:
    # A probability or a rate needs larger leaves than a mean does.
    leaf = (
        _CONTINUOUS_LEAF_ROWS
        if training.is_continuous
        else max(
            drawn**0.5 / _LEAF_ROOT_DIVISOR, min(training.outputs, drawn / _LEAVES_ALLOWED_FOR)
        )
    )
    settings = {"min_samples_leaf": max(int(leaf), 1)}
    if least_gain := _least_gain(training):
        # A node becomes a leaf if no candidate column passes the test, so all columns are tried.
        return settings | {"min_impurity_decrease": least_gain / drawn}
    if training.is_large and not training.is_multiclass:
        # Extremely randomized trees draw their thresholds at random, and cost a fifth as much.
        return settings | {"splitter": "random", "max_features": min(columns, _MOST_OFFERED)}
    return settings | {"max_features": _COLUMN_SHARE if columns > _FEW_COLUMNS else 1.0}


def _binned(values: Floats, bins: int) -> Floats:
    """Replace each value by the mean of its quantile bin, so that fewer splits are tried."""
    quantiles = np.sort(values)[np.arange(2 * bins) * len(values) // (2 * bins)]
    edges = np.unique(quantiles[2::2])
    is_common = np.isin(edges, quantiles[1::2])
    # A value that is common enough to fill half a bin gets one to itself.
    places = np.searchsorted(edges, values) + np.searchsorted(edges[is_common], values, "right")
    means: Floats = np.bincount(places, values)[places] / np.bincount(places)[places]
    return means


def _least_gain(training: Training) -> float:
    """Return the fall in Gini impurity, times the tree's rows, that a split must achieve.

    With many classes, chance alone gives large falls, so a split must pass a χ² test. With few
    classes there is no such test, and the result is 0.
    """
    if training.outputs <= _FEW_CLASSES:
        return 0.0
    shares = np.bincount(training.target.astype(int), training.weights) / len(training.target)
    freedom = np.count_nonzero(shares) - 1
    return float((1 - shares @ shares) * chi2.isf(_SPLIT_TEST_LEVEL, freedom) / max(freedom, 1))
