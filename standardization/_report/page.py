"""One self-contained HTML page about a profile, for readers who will never see the data."""

import base64
import inspect
import io
import os
import platform
import warnings
from collections.abc import Callable, Mapping
from datetime import date
from importlib import metadata, resources
from typing import Any

import numpy as np
import pandas as pd

import tmle
from standardization._report.findings import (
    AnyProfile,
    Comparison,
    Findings,
    listed,
    percent,
    plain,
)
from standardization._report.plots.canvas import HEIGHT, WIDTH, rows_height
from standardization._report.plots.comparisons import draw_against_glm, draw_league, draw_overlap
from standardization._report.plots.funnel import draw_funnel
from standardization._report.saving import write_whole

SMALL = 10  # in a provider of up to this many, totals can give away a patient's outcome
_PACKAGES = ("superlearn-tmle", "numpy", "scipy", "pandas", "scikit-learn", "xgboost", "cvxpy")


def write_report(
    profile: AnyProfile,
    path: str | os.PathLike[str],
    *,
    measure: Comparison | None = None,
    title: str | None = None,
    command: str | None = None,
    **options: Any,
) -> None:
    """Write the findings, plots, table, diagnostics and settings as one HTML file.

    The file works offline and holds no patient rows, but the totals of a very small provider
    disclose its patients' outcomes. `measure` and `options` are those of `plot_funnel`. `command`
    is shown as the way to repeat the run.
    """
    write_whole(path, as_html(Findings(profile, measure, options), title=title, command=command))


def as_html(findings: Findings, *, title: str | None = None, command: str | None = None) -> str:
    import jinja2

    profile = findings.profile
    table, parameter = findings.table, profile._parameter
    figures = {"funnel": _figure(draw_funnel, findings, HEIGHT)}
    if findings.is_direct:
        figures["league"] = _figure(draw_league, findings, rows_height(len(findings.judged)))
    figures["glm"] = _figure(draw_against_glm, findings, HEIGHT)
    figures["overlap"] = _figure(draw_overlap, findings, rows_height(len(table)))

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"listed": listed, "percent": percent, "count": "{:,}".format}
    template = resources.files("standardization._report").joinpath("page.html").read_text("utf-8")
    columns = findings.columns()
    return environment.from_string(template).render(
        title=title or f"Provider profile: {findings.subject} by {parameter.provider}",
        today=date.today().isoformat(),
        findings=findings,
        fit=profile.fit,
        parameter=parameter,
        patients=int(table["n"].sum()),
        small=int((table["n"] <= SMALL).sum()),
        small_size=SMALL,
        flagged={flag: table.index[table["flag"] == flag].tolist() for flag in ("higher", "lower")},
        figures=figures,
        headings=list(columns),
        rows=_rows(findings, columns),
        learners=_learners(profile.fit),
        command=command,
        settings=_settings(findings),
        versions={"Python": platform.python_version()} | {p: _version(p) for p in _PACKAGES},
    )


def _figure(draw: Callable[[Findings, Any], Any], findings: Findings, height: float) -> str:
    """Return a plot as the address of an image, where a label can be nothing but text."""
    from matplotlib import style
    from matplotlib.figure import Figure

    image, settings = io.BytesIO(), {"svg.fonttype": "none", "svg.hashsalt": "report"}
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((WIDTH, height), layout="constrained")  # the browser supplies the fonts
        draw(findings, figure.subplots())
        figure.savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _rows(findings: Findings, columns: dict[str, tuple[pd.Series, list[str]]]) -> list[Any]:
    """Return each provider's label, its cells as a value to sort by and a text, and its verdict."""
    cells = [
        zip(map("{:.6g}".format, values), texts, strict=True) for values, texts in columns.values()
    ]
    labels, numbers = map(plain, findings.table.index), zip(*cells, strict=True)
    return list(zip(labels, numbers, findings.verdicts, findings.table["status"], strict=True))


def _learners(fit: tmle.Fit) -> list[dict[Any, Any]]:
    """Average over the folds. Failures are only counted, as an error's text may quote the data."""
    if (table := fit.learners()).empty:
        return []
    groups = table.groupby(["nuisance", "learner"], sort=False)
    means = groups.agg(weight=("weight", "mean"), risk=("risk", "mean"))
    failures = groups["risk"].agg(lambda risks: int(np.sum(~np.isfinite(risks))))
    return means.assign(failures=failures).reset_index().to_dict("records")


def _settings(findings: Findings) -> dict[str, str]:
    """Return every argument of the fit and of the table, defaults included."""
    profile, parameter = findings.profile, findings.profile._parameter
    settings: dict[str, Any] = {
        "standardization": "direct" if findings.is_direct else "indirect",
        "outcome": parameter.outcome,
        "provider": parameter.provider,
        "missing": "model" if parameter.has_missing else "refuse",
    }
    settings |= _defaults(tmle.estimate) | profile._options
    settings |= _defaults(profile.table) | findings.options
    texts = {name: _describe(value) for name, value in settings.items() if value is not None}
    if not np.isscalar(settings["folds"]):
        texts["folds"] = "a label for each row (not shown)"
    return {"covariates": repr(list(parameter.covariates))} | texts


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
        defaults, given = _defaults(type(value)), value.get_params(deep=False)
        texts = {name: _describe(each) for name, each in given.items()}
        changed = [f"{n}={text}" for n, text in texts.items() if text != _describe(defaults.get(n))]
        return f"{type(value).__name__}({', '.join(changed)})"
    return f"{type(value).__name__}(not shown)"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # a source tree, or a build under another name
        return "unknown"
