"""Turning the user's `learners` argument into a library, which is a dict of learners by name."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline

from superlearn._builtin import adapters, boosting, linear, softmax
from superlearn._builtin.base import WIDE_ABOVE, fit_mean
from superlearn._builtin.discriminant import fit_discriminant
from superlearn._builtin.effects import fit_on_effects, fit_on_ordered_levels
from superlearn._builtin.forest import fit_forest
from superlearn._foreign import gives_probabilities
from superlearn._problem import Problem

NAMED = {
    "mean": fit_mean,
    "glm": linear.fit_glm,
    "elastic_net": partial(fit_on_effects, adapters.fit_elastic_net),
    "splines": linear.fit_splines,
    "interactions": linear.fit_interactions,
    "knn": partial(fit_on_effects, adapters.fit_knn),
    "forest": partial(fit_on_effects, fit_forest),
    "xgboost": partial(fit_on_effects, boosting.fit_xgboost, keep=True),
    "quick_xgboost": partial(fit_on_effects, boosting.fit_quick_xgboost, keep=True),
    "effects_forest": partial(fit_on_ordered_levels, fit_forest),
    "effects_xgboost": partial(fit_on_ordered_levels, boosting.fit_brisk_xgboost, keep=True),
    "discriminant": partial(fit_on_effects, fit_discriminant),
}
_MULTICLASS = NAMED | {
    "glm": partial(fit_on_effects, softmax.fit_multinomial),
    "splines": partial(fit_on_effects, softmax.fit_multinomial_splines),
    "interactions": partial(
        fit_on_effects, partial(softmax.fit_multinomial_splines, products=True)
    ),
}
PRESETS = ("default", "fast")

# Above this many rows × classes (or rows × levels), only learners that can work on one block of
# rows at a time are allowed. That many predictions take 1.6 GB in double precision.
_MOST_CELLS = 200_000_000

# The presets leave out a learner where it costs more than it adds. The limits below are judgements
# of where that happens.

# With more classes than this, boosting is left out, because it grows a tree for each class. With
# more levels of the varying column than this, the trees get the levels ordered by their effects.
_FEW_LEVELS = 4
# With more classes than this, multinomial regression is left out. The discriminant then does about
# as well at far less cost.
_MOST_GLM_CLASSES = 20
# With more classes than this, the forest is left out. Each leaf, and each split that is tried, has
# a cost in proportion to the number of classes.
_MOST_FOREST_CLASSES = 200
# Above this many rows × classes (or rows × levels, if the levels are many), trees are left out. So
# many predictions are not kept in memory, so the trees would recompute them at every pass.
_MOST_TREE_CELLS = 20_000_000
# Above this many rows × levels, "effects_forest" is left out. A forest has to predict each level
# separately, and it helps most when rows are few.
_MOST_FOREST_CELLS = 40_000
# Up to this many rows × columns, the "fast" preset includes "interactions". Trees need more data
# than this to find a product of two columns.
_MOST_FAST_PRODUCT_CELLS = 1_000_000


def entries_of(learners: Any) -> list[tuple[str, Any]]:
    """Return a (name, learner) pair for each entry. A preset stays one entry."""
    if _is_pair(learners):
        return [learners]
    if not _is_collection(learners):
        return [(_name(learners), learners)]
    if isinstance(learners, Mapping):
        entries = list(learners.items())
    else:
        if isinstance(learners, set | frozenset):  # Its order would differ between runs.
            learners = sorted(learners, key=str)
        entries = [entry for each in learners for entry in entries_of(each)]
    if not entries:
        raise ValueError("`learners` is empty. Give a preset such as 'default', or a learner.")
    return entries


def make_library(learners: Any, problem: Problem) -> dict[str, Any]:
    named = _MULTICLASS if problem.target_type == "multiclass" else NAMED
    library = {}
    seen = Counter[str]()
    for label, entry in entries_of(learners):
        is_preset = _is_among(entry, PRESETS) and label == entry
        for name, learner in entries_of(_preset(entry, problem)) if is_preset else [(label, entry)]:
            _check_suits(name, learner, problem)
            seen[name] += 1
            unique = name if seen[name] == 1 else f"{name}_{seen[name]}"
            library[unique] = named[learner] if isinstance(learner, str) else learner
    return library


def _preset(preset: str, problem: Problem) -> list[str]:
    cells = np.count_nonzero(problem.weights) * problem.width
    fast = preset == "fast"
    if problem.target_type == "multiclass" and (fast or problem.outputs > _FEW_LEVELS):
        if fast or problem.outputs > _MOST_FOREST_CLASSES or cells > _MOST_TREE_CELLS:
            return ["mean", "discriminant"]
        glm = ["glm"] if problem.outputs <= _MOST_GLM_CLASSES else []
        return ["mean", "discriminant", *glm, "forest"]
    if cells > _MOST_TREE_CELLS and problem.width > WIDE_ABOVE:
        return ["mean", "glm"] if fast else ["mean", "glm", "interactions"]
    if fast:
        is_small = problem.features.codes.size <= _MOST_FAST_PRODUCT_CELLS
        return ["mean", "glm", *["interactions"] * is_small, "quick_xgboost"]
    if len(problem.levels) <= _FEW_LEVELS:
        return ["mean", "glm", "interactions", "forest", "xgboost"]
    forest = ["effects_forest"] if cells <= _MOST_FOREST_CELLS else []
    return ["mean", "glm", "interactions", *forest, "effects_xgboost"]


def _is_among(entry: Any, names: Any) -> bool:
    return isinstance(entry, str) and entry in names


def _is_collection(entry: Any) -> bool:
    """Say whether an entry holds several learners. A forest is iterable, but is one learner."""
    return isinstance(entry, Iterable) and not (isinstance(entry, str) or hasattr(entry, "fit"))


def _is_pair(entry: Any) -> bool:
    """Tell (name, learner) from a tuple of two learners, such as ("fast", "knn")."""
    if not (isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], str)):
        return False
    name, learner = entry
    are_both_built_in = name in (*NAMED, *PRESETS) and isinstance(learner, str)
    return not (are_both_built_in or _is_collection(learner))


def _name(learner: Any) -> str:
    if isinstance(learner, Pipeline):
        return _name(learner[-1])
    return learner if isinstance(learner, str) else type(learner).__name__


def _check_suits(name: str, learner: Any, problem: Problem) -> None:
    target_type = problem.target_type
    if not _is_among(learner, NAMED):
        if isinstance(learner, type) or not hasattr(learner, "get_params"):
            raise ValueError(
                f"Unknown learner {learner!r}. Use a preset {PRESETS}, one of {list(NAMED)}, "
                "or an instance of a scikit-learn estimator."
            )
        if is_classifier(learner) and not gives_probabilities(learner):
            raise ValueError(
                f"Learner {name!r} gives no probabilities (it has no predict_proba). "
                "Wrap it in CalibratedClassifierCV."
            )
        if target_type in (("continuous", "rate") if is_classifier(learner) else ("multiclass",)):
            needed = "regressor" if is_classifier(learner) else "classifier"
            raise ValueError(f"Learner {name!r} cannot fit a {target_type} target. Use a {needed}.")
    elif learner == "discriminant" and problem.strata is None:
        raise ValueError(f"'discriminant' is for classes, not a {target_type} target. Use 'glm'.")

    streams = ["discriminant"] if problem.outputs > 1 else ["glm", "splines", "interactions"]
    cells = len(problem.target) * problem.width
    if cells > _MOST_CELLS and not _is_among(learner, ["mean", *streams]):
        raise MemoryError(
            f"Learner {name!r} would need {len(problem.target):,} rows × {problem.width:,} levels "
            f"({8 * cells / 1e9:.0f} GB). Use {streams[0]!r} or a preset, which work in blocks."
        )
