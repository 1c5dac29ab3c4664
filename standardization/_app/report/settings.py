"""What a reader needs to repeat an analysis, less anything that has a value for each patient."""

import inspect
import platform
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any

import numpy as np

import tmle
from standardization._app.report.findings import Findings
from standardization._app.report.paths import without_any_folder

_PACKAGES = ("superlearn-tmle", "numpy", "scipy", "pandas", "scikit-learn", "xgboost", "cvxpy")


def settings(findings: Findings) -> dict[str, str]:
    """Return every argument of the fit and of the table, defaults included."""
    profile = findings.profile
    first = {
        name: profile.settings.get(name) for name in ("outcome", "provider", "missing", "groups")
    }
    given: dict[str, Any] = {"standardization": "direct" if findings.is_direct else "indirect"}
    given |= (
        first
        | _defaults(tmle.estimate)
        | {"learners": "default"}
        | profile.settings
        | ({} if profile.parts else {"bound": profile.fit.bound})
        | _defaults(profile.table)
    )
    given |= (
        findings.options
        | findings.shares
        | {"suppress": findings.suppress, "keep_verdicts": findings.keeps_verdicts}
    )
    if given["textbook"]:
        given["balancing"] = False
    covariates = given.pop("covariates")
    texts = {name: _describe(value) for name, value in given.items() if value is not None}
    texts["learners"] = without_any_folder(texts.get("learners", "None"))  # as of a cache
    if not np.isscalar(given["folds"]):
        texts["folds"] = "a label for each row (not shown)"
    return {"covariates": repr(covariates)} | texts


def versions() -> dict[str, str]:
    return {"Python": platform.python_version()} | {name: _version(name) for name in _PACKAGES}


def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def _describe(value: Any) -> str:
    """Like repr, but anything that could have a value for each patient shows only its type."""
    if value is None or isinstance(value, str | int | float | np.generic | tmle.TMLE):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if isinstance(value, Mapping) and len(value) <= 20:
        return "{" + ", ".join(f"{key!r}: {_describe(v)}" for key, v in value.items()) + "}"
    if isinstance(value, list | tuple) and len(value) <= 20:
        return f"[{', '.join(map(_describe, value))}]"
    if hasattr(value, "get_params"):
        defaults = _defaults(type(value))
        given = value.get_params(deep=False)
        texts = {name: _describe(each) for name, each in given.items()}
        changed = [f"{n}={text}" for n, text in texts.items() if text != _describe(defaults.get(n))]
        return f"{type(value).__name__}({', '.join(changed)})"
    return f"{type(value).__name__}(not shown)"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # a source tree, or a build under another name
        return "unknown"
