"""Every public name has a docstring in numpydoc form, whose example runs as a reader would."""

import doctest
import importlib
import inspect

import numpy as np
import pandas as pd
import pytest

validate = pytest.importorskip("numpydoc.validate").validate

PACKAGES = ["superlearn", "tmle", "standardization"]
# These are handed to the user, who never calls their constructors.
RETURNED = (
    "Block Calibration CrossFit DirectProfile Estimate Fit FittedRegression IndirectProfile "
    "LevelSums Reading RiskModel SaddlepointTest Scorecard Status Suppression"
)
NAMES = {
    f"{package}.{name}": getattr(module, name)
    for package in PACKAGES
    for module in [importlib.import_module(package)]
    for name in module.__all__
}
METHODS = [
    f"{name}.{method}"
    for name, item in NAMES.items()
    if inspect.isclass(item)
    for method, function in inspect.getmembers(item, inspect.isroutine)
    if method[0] != "_" and str(getattr(function, "__module__", "")).partition(".")[0] in PACKAGES
]
CALLED = [
    name
    for name, item in NAMES.items()
    if item.__name__ not in RETURNED.split()
    and not (inspect.isclass(item) and issubclass(item, Warning))
]


@pytest.mark.parametrize("name", CALLED + METHODS)
def test_parameters_and_returns_are_described(name):
    errors = validate(name)["errors"]
    assert [text for code, text in errors if code[:2] in ("PR", "RT", "YD") or code == "GL08"] == []


@pytest.mark.parametrize("name", NAMES)
def test_the_example_needs_only_what_the_reference_says(name):
    item, package = NAMES[name], importlib.import_module(name.partition(".")[0])
    names = {"np": np, "pd": pd, package.__name__: package}
    names |= {each: getattr(package, each) for each in package.__all__}
    example = doctest.DocTestParser().get_doctest(item.__doc__, names, name, None, 0)
    assert example.examples or inspect.isclass(item)
    assert doctest.DocTestRunner().run(example).failed == 0
