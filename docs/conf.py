"""Settings for Sphinx. The site loads nothing from the network: formulas become MathML here."""

import importlib
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

project = html_title = "superlearn-tmle"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "furo"
html_math_renderer = "mathml"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_show_copyright = html_copy_source = False
html_show_search_summary = False  # a page opened as a file may not fetch another
smartquotes = False  # quotes in docstrings are Python's
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give them in words
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
numpydoc_show_class_members = False
numpydoc_attributes_as_param_list = False
python_maximum_signature_line_length = 90

PACKAGES = ["standardization", "tmle", "superlearn"]
API = Path(__file__).parent / "api"
FOREIGN = "BaseEstimator, ClassifierMixin, RegressorMixin, object, Exception, BaseException"
ESTIMAND_NOTE = "Pass it to :func:`tmle.estimate`. Its methods are those of :class:`tmle.Estimand`."


def write_reference():
    """Write a page for every public name, and an index for each package."""
    API.mkdir(exist_ok=True)
    estimand = importlib.import_module("tmle").Estimand
    for package in PACKAGES:
        module, rows, pages = importlib.import_module(package), [], []
        for name in sorted(module.__all__, key=str.casefold):
            item, full = getattr(module, name), f"{package}.{name}"
            kind = "class" if isinstance(item, type) else "function"
            text = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: {package}\n\n"
            text += f".. auto{kind}:: {name}\n"
            if kind == "class" and issubclass(item, estimand) and item is not estimand:
                text += f"\n{ESTIMAND_NOTE}\n"
            elif kind == "class":
                text += f"   :members:\n   :inherited-members: {FOREIGN}, _MetadataRequester\n"
                text += "   :exclude-members: set_fit_request, set_score_request\n"
            pages.append(f"{package}-{kind}-{name}")  # `estimate` and `Estimate` would clash
            (API / f"{pages[-1]}.rst").write_text(text, "utf-8")
            summary = escaped(" ".join(item.__doc__.split("\n\n")[0].split()))
            rows.append(f"   * - :obj:`~{full}`\n     - {summary}\n")
        index = f"{package}\n{'=' * len(package)}\n\n{module.__doc__}\n\n"
        index += "The examples assume ``import numpy as np``, ``import pandas as pd``, "
        index += f"``import {package}`` and ``from {package} import *``.\n\n"
        index += (
            f".. list-table::\n   :widths: 1 3\n\n{''.join(rows)}\n.. toctree::\n   :hidden:\n\n"
        )
        (API / f"{package}.rst").write_text(index + "".join(f"   {p}\n" for p in pages), "utf-8")


def escaped(text):
    """A bar is a condition or an absolute value here, and never a substitution."""
    return "".join(
        part if part.startswith("`") else part.replace("|", r"\|")
        for part in re.split("(`.*?`)", text)
    )


def keep_formulas_as_typed(app, what, name, item, options, lines):
    """Before the first section of a docstring, an indented paragraph is a formula."""
    end = next((k for k, line in enumerate(lines) if line.startswith(("---", ">>>"))), len(lines))
    for k in reversed(range(end)):
        if not lines[k].startswith("    "):
            lines[k] = escaped(lines[k])
        elif not lines[k - 1]:
            lines[k:k] = ["::", ""]


def as_mathml(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    write_reference()
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("autodoc-process-docstring", keep_formulas_as_typed, priority=100)
