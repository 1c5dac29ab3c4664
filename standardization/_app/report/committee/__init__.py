"""The report's part for the methods committee: what `templates/committee.html` shows."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.report import diagnostics
from standardization._app.report.columns import Figures
from standardization._app.report.committee import (
    drivers,
    plain_model,
    refits,
    subgroups,
)
from standardization._app.report.committee.groups import by_group
from standardization._app.report.committee.performance import performances
from standardization._app.report.committee.validation import validate
from standardization._app.report.findings import NO_VERDICT, Findings
from standardization._app.report.plots.calibration import draw_calibration
from standardization._app.report.plots.panels import OVERLAP, Plot, against_glm_plot
from superlearn import collect_warnings


def committee(findings: Findings, refit: bool) -> dict[str, Any]:
    """Return the variable `committee` of the template. `refit` allows further fits.

    If `obstacle` is not None, it says why there is no more than `checks`, if even those.
    """
    if findings.is_totals:
        return {
            "obstacle": "The data are observed and expected totals, so the model behind them "
            "cannot be checked here."
        }
    # Most figures give the overall rate away, so they go only with the totals.
    if findings.totals is None:
        return {
            "obstacle": "Totals and diagnostics are withheld, as a small count would follow from "
            "them."
        }
    if findings.separately is not None:
        return {"obstacle": None, "groups": by_group(findings)}
    rows = diagnostics.predictions(findings)
    if rows.empty:
        return {"obstacle": f"Every {findings.provider} is suppressed, so no check can be shown."}
    if findings.profile.settings.get("estimator") == "weighting":
        words = "The weighting estimator has no model of the outcome to check."
        return {"obstacle": words, "checks": _checks(findings, rows)}
    # The profile's own fit has given the warnings that these data call for.
    with collect_warnings():
        return {"obstacle": None, **_parts(findings, rows, refit)}


def _parts(findings: Findings, rows: pd.DataFrame, refit: bool) -> dict[str, Any]:
    found = drivers.Drivers(findings, rows, refit)
    if refit and _has_two_steps(findings):
        predictions = refits.out_of_fold(findings, refits.outcome_learners(findings.profile))
        rows = rows.assign(prediction=predictions[rows["position"]])
        rows = rows.sort_values("prediction", ignore_index=True)
    [overall] = performances(findings, [rows])
    by_subgroup = {}
    # Where even the whole is too small to judge, its parts would only describe single patients.
    for name in found.order[: subgroups.MOST_COVARIATES] if overall else []:
        parts = subgroups.subgroups(findings, rows, name)
        judged = performances(findings, list(parts.values()), subgroups.fewest(findings))
        by_subgroup[name] = dict(zip(parts, judged, strict=True))
    return {
        "mean": Figures(findings).mean,
        "drivers": found,
        "fewest_described": drivers.FEWEST,
        "origin": _origin(findings, refit),
        "overall": overall,
        "subgroups": by_subgroup,
        "validation": validate(findings, rows, refit),
        "plain": _plain(findings, rows, refit),
        "checks": _checks(findings, rows),
    }


def _has_two_steps(findings: Findings) -> bool:
    """Say whether the model learned from predictions that had seen the held-out outcomes."""
    if findings.is_direct or findings.is_given or findings.has_baseline:
        return False
    is_learned = refits.outcome_learners(findings.profile) is not None
    return is_learned and findings.profile.settings["missing"] == "model"


def _origin(findings: Findings, refit: bool) -> str:
    """Say whether the predictions could have seen the outcomes that they are judged on."""
    if findings.is_given:
        return "The predictions are the published model’s."
    if refits.outcome_learners(findings.profile) is None:
        return "The predictions were supplied, and may have been made from these same outcomes."
    if findings.has_baseline:
        return "The predictions are from the baseline’s model, which has not seen this period."
    if len(np.unique(findings.profile.fit.folds)) == 1:
        return "With one fold the model has seen every outcome, so these figures flatter it."
    if _has_two_steps(findings):
        words = "With missing outcomes, the model is fitted in two steps, and is not out of fold."
        if refit:
            return f"{words} So its learners were fitted again in one step, out of fold."
        return f"{words} So these figures flatter it. A fair check {refits.NEEDS_REFIT}."
    return (
        f"Each {findings.row} is predicted by a model that was fitted to other folds of the data."
    )


def _plain(findings: Findings, rows: pd.DataFrame, refit: bool) -> dict[str, Any]:
    found: dict[str, Any] = {"name": plain_model.NAMES[findings.kind], "obstacle": None}
    if findings.is_given:
        return found | {"obstacle": "the expected outcomes are a published model’s"}
    if not refit:
        return found | {"obstacle": f"it {refits.NEEDS_REFIT}"}
    predictions = plain_model.predictions(findings)[rows["position"]]
    usual = plain_model.table(findings)
    figures = Figures(findings)

    def result(table: pd.DataFrame, label: Any) -> dict[str, Any]:
        row = table.loc[[label]].iloc[0]
        if pd.isna(row["flag"]):
            return {"flag": NO_VERDICT, "text": ""}
        value, low, high = (figures.estimate(row[n]) for n in ("estimate", "ci_low", "ci_high"))
        return {"flag": row["flag"], "text": f"{value} ({low} to {high})"}

    return found | {
        "performance": performances(findings, [rows.assign(prediction=predictions)])[0],
        "flags": usual["flag"].value_counts().to_dict(),
        "differing": [
            (label, result(findings.table, label), result(usual, label))
            for label in plain_model.differing(findings, usual)
        ],
        "image": against_glm_plot(usual["estimate"]).as_address(findings),
    }


def _checks(findings: Findings, rows: pd.DataFrame) -> dict[str, Any]:
    bands = diagnostics.calibration(rows, findings)
    plots = {"calibration": Plot(partial(draw_calibration, bands=bands), lambda _: 4)}
    plots |= {} if findings.is_given else {"overlap": OVERLAP}
    return {
        "fit": findings.profile.fit,
        "discrimination": diagnostics.discrimination(rows, findings.kind),
        "models": diagnostics.errors(findings.profile.fit),
        "images": {name: plot.as_address(findings) for name, plot in plots.items()},
    }
