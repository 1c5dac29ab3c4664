"""Decision trees as plain arrays, so that a file does not depend on the library that grew them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from superlearn._builtin.base import in_chunks
from superlearn._builtin.design import Design
from superlearn._builtin.forest import Forest
from superlearn._types import Floats, Integers

_OBJECTIVES = "reg:squarederror", "binary:logistic", "count:poisson", "multi:softprob"
# A file must have fewer columns, classes and categories than this, because xgboost allocates memory
# in proportion to those counts.
_LARGEST = 2**20
_NO_PARENT = 2**31 - 1  # xgboost's value for the parent of a root


@dataclass(frozen=True)
class Trees:
    """The nodes of some trees, end to end. Nodes are numbered from 0 within each tree.

    A row goes to the node `left` if its `feature` is under the `threshold`, and otherwise to the
    node `left` + 1. At a split on categories, the row goes left unless its category is listed in
    `categories`. `category_counts` says how many are listed for each node, and is 0 at other nodes.
    At a leaf, `left` is −1 and `threshold` holds the leaf's value.
    """

    columns: int
    objective: str
    intercept: float
    sizes: Integers
    outputs: Integers  # the class to which each tree adds
    left: Integers
    feature: Integers
    threshold: Floats
    missing_goes_left: Any
    category_counts: Integers
    categories: Integers

    @classmethod
    def of_booster(cls, booster: Any) -> "Trees":
        learner = json.loads(booster.save_raw("json"))["learner"]
        model = learner["gradient_booster"]["model"]
        settings = learner["learner_model_param"]
        trees = model["trees"]
        outputs = model["tree_info"]
        intercepts = np.ravel(json.loads(settings["base_score"])).tolist()
        if classes := int(settings["num_class"]):  # each class's intercept becomes a lone leaf
            leaves = [_lone_leaf(value) for value in np.broadcast_to(intercepts, classes)]
            trees = [*leaves, *trees]
            outputs = [*range(classes), *outputs]
            intercepts = [0.0]

        def joined(key: str, dtype: Any) -> Any:
            return np.concatenate([np.array(tree[key], dtype) for tree in trees])

        counts = [np.zeros(len(tree["left_children"]), np.int32) for tree in trees]
        for own, tree in zip(counts, trees, strict=True):
            own[tree["categories_nodes"]] = tree["categories_sizes"]
        return cls(
            int(settings["num_feature"]),
            learner["objective"]["name"],
            intercepts[0],
            np.array([len(own) for own in counts]),
            np.array(outputs),
            joined("left_children", np.int32),
            joined("split_indices", np.int32),
            joined("split_conditions", np.float32),
            joined("default_left", bool),
            np.concatenate(counts),
            joined("categories", np.int32),
        )

    def check(self) -> None:
        """Raise an error unless the arrays form valid trees. xgboost does not check its input."""
        counts = self.sizes, self.outputs, self.left, self.feature, self.category_counts
        nodes = self.left, self.feature, self.threshold, self.missing_goes_left
        is_shaped = (
            all(each.dtype.kind == "i" and each.ndim == 1 for each in (*counts, self.categories))
            and all(each.shape == self.category_counts.shape for each in nodes)
            and self.outputs.shape == self.sizes.shape
            and self.sizes.min() > 0
            and sum(self.sizes.tolist()) == len(self.left)
            and sum(self.category_counts.tolist()) == len(self.categories)
        )
        if not (is_shaped and self.objective in _OBJECTIVES and type(self.columns) is int):
            raise ValueError("its trees' arrays do not match")
        starts = np.repeat(np.cumsum(self.sizes) - self.sizes, self.sizes)
        numbers = np.arange(len(starts)) - starts
        is_split = self.left != -1
        children = (starts + self.left)[is_split]
        classes = self._classes or 1
        is_proper = (
            np.all(self.left[is_split] > numbers[is_split])
            and np.all(self.left[is_split] < np.repeat(self.sizes, self.sizes)[is_split] - 1)
            and np.array_equal(np.sort([*children, *children + 1]), np.flatnonzero(numbers))
            and np.all((self.feature >= 0) & (self.feature < self.columns))
            and np.all((self.categories >= 0) & (self.categories < _LARGEST))
            and np.all((self.category_counts >= 0) & (is_split | (self.category_counts == 0)))
            and max(self.columns, classes) < _LARGEST
            and len(self.outputs) % classes == 0
            and np.array_equal(self.outputs, np.arange(len(self.outputs)) % classes)
        )
        if not is_proper:
            raise ValueError("its trees are not proper trees")

    @cached_property
    def booster(self) -> Any:
        """The same trees as an xgboost booster, built through the JSON format of xgboost 3.0."""
        import xgboost

        self.check()
        ends = np.cumsum([0, *self.sizes])
        classes = self._classes
        listed = np.split(self.categories, np.cumsum(self.category_counts)[ends[1:-1] - 1])
        trees = [self._tree(k, slice(*span), listed[k]) for k, span in enumerate(pairwise(ends))]
        model = {
            "gbtree_model_param": {"num_parallel_tree": "1", "num_trees": str(len(trees))},
            "iteration_indptr": list(range(0, len(trees) + 1, classes or 1)),
            "tree_info": self.outputs.tolist(),
            "trees": trees,
        }
        learner = {
            "attributes": {},
            "feature_names": [],
            "feature_types": [],
            "gradient_booster": {"model": model, "name": "gbtree"},
            "learner_model_param": {
                "base_score": repr(float(self.intercept)),
                "boost_from_average": "0",
                "num_class": str(classes),
                "num_feature": str(self.columns),
                "num_target": "1",
            },
            "objective": {
                "name": self.objective,
                "reg_loss_param": {"scale_pos_weight": "1"},
                "poisson_regression_param": {"max_delta_step": "0.7"},
                "softmax_multiclass_param": {"num_class": str(classes)},
            },
        }
        text = json.dumps({"learner": learner, "version": [3, 0, 0]})
        return xgboost.Booster({"nthread": 1}, model_file=bytearray(text.encode()))

    @property
    def _classes(self) -> int:
        return int(self.outputs.max()) + 1 if self.objective == "multi:softprob" else 0

    def _tree(self, number: int, nodes: slice, categories: Integers) -> dict[str, Any]:
        left = self.left[nodes]
        counts = self.category_counts[nodes]
        splits = np.flatnonzero(left >= 0)
        zeros = [0.0] * len(left)
        parents = np.full(len(left), _NO_PARENT)
        parents[left[splits]] = parents[left[splits] + 1] = splits
        sizes = counts[counts > 0]
        return {
            "id": number,
            "tree_param": {
                "num_deleted": "0",
                "num_feature": str(self.columns),
                "num_nodes": str(len(left)),
                "size_leaf_vector": "1",
            },
            "left_children": left.tolist(),
            "right_children": np.where(left < 0, -1, left + 1).tolist(),
            "parents": parents.tolist(),
            "split_indices": self.feature[nodes].tolist(),
            "split_conditions": self.threshold[nodes].astype(float).tolist(),
            "default_left": self.missing_goes_left[nodes].astype(bool).astype(int).tolist(),
            "split_type": (counts > 0).astype(int).tolist(),
            "categories": categories.tolist(),
            "categories_nodes": np.flatnonzero(counts).tolist(),
            "categories_segments": (np.cumsum(sizes) - sizes).tolist(),
            "categories_sizes": sizes.tolist(),
            "base_weights": zeros,
            "loss_changes": zeros,
            "sum_hessian": zeros,
        }


def _lone_leaf(value: float) -> dict[str, Sequence[float]]:
    node = {"left_children": [-1], "split_indices": [0], "default_left": [0]}
    node |= {"categories": [], "categories_nodes": [], "categories_sizes": []}
    return {**node, "split_conditions": [value]}


@dataclass(frozen=True)
class StoredForest:
    """A forest as it is stored. `values` has a row of predictions for each node."""

    design: Design
    trees: Trees
    values: Floats

    @classmethod
    def of(cls, forest: Forest) -> "StoredForest":
        left = []
        feature = []
        threshold = []
        values = []
        for tree, own in forest.trees:
            # scikit-learn numbers nodes depth first. Here a split's children are neighbours.
            splits = np.flatnonzero(tree.children_left >= 0)
            children = np.column_stack([tree.children_left, tree.children_right])[splits]
            order = np.append(0, children)
            first_child = np.full(tree.node_count, -1, np.int32)
            first_child[splits] = 1 + 2 * np.arange(len(splits))
            left.append(first_child[order])
            feature.append(np.maximum(tree.feature, 0)[order].astype(np.int32))
            threshold.append(_just_above(tree.threshold[order]))
            values.append(np.where(left[-1][:, None] < 0, own[order], 0))
        sizes = np.array(list(map(len, left)))
        nothing = np.zeros(sum(map(len, left)), np.int32)
        nodes = np.concatenate(left), np.concatenate(feature), np.concatenate(threshold)
        trees = Trees(
            len(forest.design.scale),
            "reg:squarederror",
            0.0,
            sizes,
            np.zeros_like(sizes),
            *nodes,
            nothing > 0,
            nothing,
            nothing[:0],
        )
        return cls(forest.design, trees, np.concatenate(values))

    def predict(self, codes: Floats) -> Floats:
        return in_chunks(self._average, codes)

    def _average(self, codes: Floats) -> Floats:
        import xgboost

        matrix = xgboost.DMatrix(self.design(codes).astype(np.float32), nthread=1)
        leaves = self.trees.booster.predict(matrix, pred_leaf=True).reshape(len(codes), -1)
        starts = np.cumsum(self.trees.sizes) - self.trees.sizes
        total = np.zeros((len(codes), self.values.shape[1]))
        for start, own in zip(starts, leaves.T.astype(int), strict=True):
            total += self.values[start + own]
        return total / len(starts)


def _just_above(thresholds: Floats) -> Floats:
    """For each threshold t, return t′ such that x < t′ exactly when x ≤ t, for float32 x."""
    rounded = thresholds.astype(np.float32)
    return np.where(rounded > thresholds, rounded, np.nextafter(rounded, np.float32(np.inf)))
