"""Converting fitted objects to and from the JSON document in a model file.

A file can name only the kinds that are listed here, and set only their listed fields. These names
are the format: when a class changes, its old record must still be read.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from superlearn._builtin.base import Constant
from superlearn._builtin.boosting import Boosted
from superlearn._builtin.class_effects import WithCounts
from superlearn._builtin.curves import Expansion
from superlearn._builtin.design import Design
from superlearn._builtin.effects import Encoding, OnEffects
from superlearn._builtin.families import Family, family_of
from superlearn._builtin.forest import Forest
from superlearn._builtin.linear import LinearModel
from superlearn._builtin.set_effects import SetEncoding
from superlearn._builtin.softmax import Softmax
from superlearn._estimators import BaseSuperLearner
from superlearn._learners import FittedNamed
from superlearn._storage.container import DTYPES
from superlearn._storage.ensembles import StoredEnsemble
from superlearn._storage.trees import StoredForest, Trees
from superlearn._tables.columns import as_objects
from superlearn._tables.encoder import Encoder
from superlearn._tables.features import Coding, Schema

KINDS: dict[str, tuple[type, str]] = {
    "ensemble": (
        StoredEnsemble,
        "target_type learners metalearner classes is_named schema outputs "
        "weights risks std_errors failures missing models",
    ),
    "encoder": (Encoder, "_schema _lowest _highest _has_blanks"),
    "schema": (Schema, "names columns dtype"),
    "column": (Coding, "categories origin step is_flag day_first vocabulary"),
    "learner": (FittedNamed, "model centre scale encoding"),
    "code effects": (SetEncoding, "effects shown"),
    "category effects": (Encoding, "effects kept"),
    "on effects": (OnEffects, "model encoding"),
    "with counts": (WithCounts, "model factors fallback"),
    "design": (Design, "numeric gappy marks_present indicators centre scale"),
    "curves": (Expansion, "design pairs low high hinged knots"),
    "constant": (Constant, "value"),
    "linear": (LinearModel, "basis slopes effects family limits"),
    "softmax": (Softmax, "basis coefficients"),
    "boosted": (Boosted, "booster"),
    "forest": (StoredForest, "design trees values"),
    "trees": (
        Trees,
        "columns objective intercept sizes outputs left feature threshold missing_goes_left "
        "category_counts categories",
    ),
}
_NAMES = {kind: name for name, (kind, _) in KINDS.items()}
_FAMILIES = {
    "gaussian": family_of("continuous"),
    "binomial": family_of("binary"),
    "poisson": family_of("rate"),
}
_PRECISIONS = {"float32": np.float32, "float64": np.float64}


def written(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return a value in a form that JSON can hold, and append its arrays to `arrays`."""
    value = value.item() if isinstance(value, np.generic) else value
    match value:
        case float() if not np.isfinite(value):
            return {"number": str(value)}
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [written(each, arrays) for each in value]
        case tuple():
            return {"tuple": written(list(value), arrays)}
        case dict():
            return {"pairs": written([list(pair) for pair in value.items()], arrays)}
        case np.ndarray():
            return {"array": _place_of(value, arrays)}
        case sparse.csr_array():
            parts = [value.data, value.indices, value.indptr, list(value.shape)]
            return {"sparse": written(parts, arrays)}
        case pd.Index():  # a label that is not text or a number is stored as its text
            plain = bool | int | float | str | np.number | np.bool
            return {
                "labels": written([x if isinstance(x, plain) else str(x) for x in value], arrays)
            }
        case Family():
            return {"family": value.name}
        case type() if value in _PRECISIONS.values():
            return {"precision": value.__name__}
        case BaseSuperLearner():
            return written(StoredEnsemble.of(value), arrays)
        case Forest():
            return written(StoredForest.of(value), arrays)
    if "xgboost" in sys.modules and isinstance(value, sys.modules["xgboost"].Booster):
        return {"booster": written(Trees.of_booster(value), arrays)}
    if type(value) not in _NAMES:
        raise ValueError(
            f"A {type(value).__name__} cannot be saved. Save a fitted Super Learner, whose columns "
            "and classes are named by text or numbers."
        )
    name = _NAMES[type(value)]
    fields = KINDS[name][1].split()
    return {name: {each.lstrip("_"): written(getattr(value, each), arrays) for each in fields}}


def _place_of(array: np.ndarray, arrays: list[np.ndarray]) -> int:
    little = array.astype(array.dtype.newbyteorder("<"))
    if little.dtype.str not in DTYPES:
        raise ValueError(f"An array of {array.dtype} cannot be saved. Convert it to numbers.")
    arrays.append(little)
    return len(arrays) - 1


def read(node: Any, arrays: list[np.ndarray]) -> Any:
    """Undo `written`."""
    if isinstance(node, list):
        return [read(each, arrays) for each in node]
    if not isinstance(node, dict):
        return node
    ((name, content),) = node.items()
    if name in KINDS:
        kind, fields = KINDS[name]
        value: Any = object.__new__(kind)
        for field in fields.split():
            object.__setattr__(value, field, read(content[field.lstrip("_")], arrays))
        if isinstance(value, Encoder):
            value.encode(value._schema.examples())
        return value.estimator() if isinstance(value, StoredEnsemble) else value
    content = read(content, arrays)
    match name:
        case "number":
            return float(content)
        case "tuple":
            return tuple(content)
        case "pairs":
            return dict(content)
        case "array":
            return arrays[content]
        case "sparse":
            matrix = sparse.csr_array(tuple(content[:3]), tuple(content[3]))
            matrix.check_format()
            return matrix
        case "labels":
            return as_objects(content)
        case "family":
            return _FAMILIES[content]
        case "precision":
            return _PRECISIONS[content]
        case "booster":
            return content.booster
    raise ValueError(f"it has a record of the unknown kind {name!r}")
