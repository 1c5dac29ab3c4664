"""How well the models predict: discrimination, calibration, and error against the plain mean."""

from typing import Any

import numpy as np
import pandas as pd

import tmle
from standardization._app.report.findings import Findings

# Calibration is shown by decile of prediction, by convention.
BANDS = 10


def predictions(findings: Findings) -> pd.DataFrame:
    """Return the outcomes and out-of-fold predictions, in the order of the predictions.

    Suppressed providers' patients are left out, so that no diagnostic discloses their outcomes. So
    are a baseline's. `position` is each row's place in the profile's data.
    """
    rows = findings.profile.predictions().assign(patients=1)
    is_shown = np.append(findings.is_shown, False)  # the last is any baseline
    is_used = (rows["weight"] > 0) & is_shown.take(rows["provider"].to_numpy(), mode="clip")
    rows = rows[is_used].assign(position=np.flatnonzero(is_used))
    return rows.sort_values("prediction", ignore_index=True)


def discrimination(rows: pd.DataFrame, kind: str) -> str:
    """Say how well the outcome model tells patients apart, if these rows can show it."""
    if rows["outcome"].nunique() < 2:
        return ""
    if kind == "continuous":
        return f"The outcome model explains {explained(rows):z.1%} of the variance (R²)."
    return (
        f"The outcome model’s C statistic is {concordance(rows, kind == 'rate'):.3f}, "
        "where 0.5 is no better than chance and 1 is perfect."
    )


def concordance(rows: pd.DataFrame, is_rate: bool) -> float:
    """Return the C statistic: the chance that an event had a higher prediction than a non-event.

    For a rate, the event is compared with a random moment of follow-up. A tie counts as a half.
    """
    events = rows["weight"] * rows["outcome"]
    sums = pd.DataFrame({"events": events, "others": rows["weight"] - (0 if is_rate else events)})
    sums = sums.groupby(rows["prediction"]).sum()
    pairs = sums["events"].sum() * sums["others"].sum()
    below = sums["others"].cumsum() - sums["others"] / 2
    return float(sums["events"] @ below / pairs)


def explained(rows: pd.DataFrame) -> float:
    """Return R² = 1 − Σ w (Y − prediction)² / Σ w (Y − mean)²."""
    outcomes = rows["outcome"]
    weights = rows["weight"]
    total = weights @ (outcomes - np.average(outcomes, weights=weights)) ** 2
    within = np.sum(weights * rows.get("variance", 0))  # if each row is a band of patients
    return float(1 - (weights @ (outcomes - rows["prediction"]) ** 2 + within) / (total + within))


def calibration(rows: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Return the mean `prediction` and `outcome`, with its `std_error`, by tenth of prediction."""
    bands = _bands(rows, findings)
    weights = rows["weight"]
    shares = weights / weights.groupby(bands).transform("sum")
    means = rows[["prediction", "outcome"]].mul(shares, axis=0).groupby(bands).sum()
    # A row may stand for several patients, whose outcomes have a variance of their own.
    variances = (rows["outcome"] - bands.map(means["outcome"])) ** 2 + rows.get("variance", 0)
    squares = shares**2 * variances / rows["patients"]
    return means.assign(std_error=np.sqrt(squares.groupby(bands).sum()))


def _bands(rows: pd.DataFrame, findings: Findings) -> pd.Series:
    """Return each row's band of prediction.

    A band's plotted point discloses its counts, so under suppression a small band joins a
    neighbour.
    """
    before = rows["weight"].cumsum() - rows["weight"]
    before = before.groupby(rows["prediction"]).transform("first")  # ties stay together
    bands: pd.Series = (BANDS * before / rows["weight"].sum()).astype(int)
    # Merging can stop at one band, which holds all the providers that are shown, and so is safe.
    while len(sums := rows[["patients", "events"]].groupby(bands).sum()) > 1:
        if not len(small := np.flatnonzero(has_small_count(sums, findings))):
            break
        bands = bands.replace(sums.index[small[0]], sums.index[small[0] - 1 if small[0] else 1])
    return bands


def has_small_count(sums: pd.DataFrame | pd.Series, findings: Findings) -> Any:
    """Mark the sets of patients whose number, or whose number with or without events, is small."""
    counts = [sums["patients"], sums["events"]]
    counts += [sums["patients"] - sums["events"]] * (findings.kind in ("binary", "risk"))
    return findings.suppression.is_small(np.array(counts)).any(axis=0)


def errors(fit: tmle.Fit) -> list[dict[Any, Any]]:
    """Return each model's error, that of the plain mean, and its learners', averaged over folds.

    Failures are only counted, as an error's text may quote the data.
    """
    if (table := fit.learners()).empty:
        return []
    models = []
    for name, rows in table.groupby("nuisance", sort=False):
        learners = rows.groupby("learner", sort=False).agg(
            weight=("weight", "mean"),
            risk=("risk", "mean"),
            failures=("risk", lambda risks: int(np.sum(~np.isfinite(risks)))),
        )
        risks = rows[["ensemble_risk", "mean_risk"]].mean().to_dict()
        models.append(
            {"name": name, "learners": learners.reset_index().to_dict("records"), **risks}
        )
    return models
