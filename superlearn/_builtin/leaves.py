"""Predicting with boosted trees at every level of one column, in one pass through the trees.

A leaf is defined by conditions on the varying column and conditions on the other columns. The sum
of the trees is therefore a matrix product A @ B. A is rows × leaves, and is 1 where the row meets
the leaf's conditions on the other columns. B is leaves × levels, and holds the leaf's value where
the level meets its conditions on the varying column. Calling xgboost once for each level takes
several times as long.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from superlearn._types import Floats, Integers

Booleans = NDArray[np.bool]
_MOST_CELLS = 2_000_000  # at most this many nodes × rows are handled at once, to bound memory


@dataclass(frozen=True)
class _Nodes:
    """The nodes of all trees, numbered consecutively. A leaf's value is held as its threshold."""

    roots: Integers
    left: Integers  # −1 at a leaf
    right: Integers
    feature: Integers
    threshold: Floats
    missing_goes_left: Booleans
    category_split: Integers  # the node's row of `goes_right`, or −1 if it splits on a number
    # This is categorical splits × categories. The last column is for categories that no split
    # names.
    goes_right: Booleans

    def goes_left(self, nodes: Integers, values: Floats) -> Booleans:
        """`values` is nodes × cases: the value of each node's feature."""
        left = values < self.threshold[nodes, None]
        if len(places := np.flatnonzero(self.category_split[nodes] >= 0)):
            categories = np.fmin(values[places], self.goes_right.shape[1] - 1).astype(int)
            left[places] = ~self.goes_right[self.category_split[nodes[places], None], categories]
        if (missing := np.isnan(values)).any():
            left = np.where(missing, self.missing_goes_left[nodes, None], left)
        return left

    def reached(self, columns: Floats, obeyed: Booleans) -> Booleans:
        """Mark the leaves × cases that are reachable if only splits on `obeyed` features apply."""
        reach = np.ones((len(self.left), columns.shape[1]), dtype=bool)
        nodes = self.roots
        while len(nodes := nodes[self.left[nodes] >= 0]):
            here = reach[nodes]
            is_free = ~obeyed[self.feature[nodes]]
            left = self.goes_left(nodes, columns[self.feature[nodes]])
            right = ~left
            left[is_free] = right[is_free] = True
            reach[self.left[nodes]] = here & left
            reach[self.right[nodes]] = here & right
            nodes = np.append(self.left[nodes], self.right[nodes])
        return np.asarray(reach[self.left < 0])


@dataclass(frozen=True)
class Leaves:
    """A booster's trees, which are read when first needed."""

    booster: Any

    def sum_each(self, codes: Floats, column: int, values: Floats) -> Floats:
        """Return rows × values: the sum of the trees with `column` set to each value."""
        nodes = self._nodes
        is_varying = np.arange(codes.shape[1]) == column
        levels = np.tile(values.astype(np.float32), (codes.shape[1], 1))
        by_level = nodes.reached(levels, is_varying) * nodes.threshold[nodes.left < 0, None]
        by_level = by_level.astype(float)
        step = max(_MOST_CELLS // len(nodes.left), 1)
        parts = []
        for start in range(0, len(codes), step):
            columns = np.ascontiguousarray(codes[start : start + step].T, dtype=np.float32)
            parts.append(nodes.reached(columns, ~is_varying).astype(float).T @ by_level)
        return np.concatenate(parts)

    @cached_property
    def _nodes(self) -> _Nodes:
        model = json.loads(self.booster.save_raw("json"))
        trees = model["learner"]["gradient_booster"]["model"]["trees"]
        sizes = [len(tree["left_children"]) for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]])

        def joined(key: str) -> Any:
            return np.concatenate([tree[key] for tree in trees])

        left, right = (
            np.where(joined(key) < 0, -1, joined(key) + np.repeat(roots, sizes))
            for key in ("left_children", "right_children")
        )
        categories = {
            root + node: tree["categories"][start : start + count]
            for root, tree in zip(roots, trees, strict=True)
            for node, start, count in zip(
                *(tree[f"categories_{key}"] for key in ("nodes", "segments", "sizes")), strict=True
            )
        }
        splits = np.full(len(left), -1)
        splits[list(categories)] = np.arange(len(categories))
        goes_right = np.zeros((len(categories), int(joined("categories").max(initial=0)) + 2), bool)
        for row, named in zip(goes_right, categories.values(), strict=True):
            row[named] = True
        thresholds = joined("split_conditions").astype(np.float32)
        features = joined("split_indices")
        missing = joined("default_left").astype(bool)
        return _Nodes(roots, left, right, features, thresholds, missing, splits, goes_right)
