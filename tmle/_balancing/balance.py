"""What one regression of an estimand is balanced on."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from superlearn import CrossFit, read_column
from tmle._balancing.correction import Residuals, fit_correction
from tmle._balancing.referral import first_axis, mean_of_others, regress_trait, standardized
from tmle._data.study import Study
from tmle._learning.predictions import Correction, Family, Predictions
from tmle._learning.split import Split
from tmle._types import Floats, Integers

AXIS_ROWS = 500  # enough patients to tell the levels apart, however many there are
_FAMILIES: dict[str, Family] = {"continuous": "continuous", "rate": "rate"}
_log = logging.getLogger("tmle")


def balance(
    study: Study, split: Split, learned: Mapping[str, Predictions], name: str, target: Floats
) -> Correction | None:
    """Return the correction to regression `name`, or None where there is nothing to balance on.

    A regression that was supplied is balanced only on what a learned propensity adds to it, and
    only if it leaves the treatment out: one shift for all levels can make a wrong one worse.
    Without cross-fitting there are no referral scores, as none could be told from overfitting.
    """
    regression, order = study.regressions[name], split.order
    referral = _referral_model(study, learned, name)
    models = [learned[name], *([] if referral is None else [referral])]
    is_supplied, cross_fits = not isinstance(learned[name].model, CrossFit), bool(split.folds.any())
    held = sorted(set(regression.on) & set(study.treatments), key=str)
    if not any(map(_uses_covariates, models)) or (is_supplied and (held or regression.at)):
        return None
    _log.info("Balancing %r", name)

    altered = {column for view in (regression.at, *regression.views.values()) for column in view}
    covariates = sorted(set(regression.on) - altered - set(study.treatments), key=str)
    table = split.table(study, name, {})
    readings = {column: read_column(table[column]) for column in covariates}
    numbers = [_numbers(r) for r in readings.values() if r.kind != "category"]
    categories = {
        column: reading.values.factorize(use_na_sentinel=False)[0]
        for column, reading in readings.items()
        if reading.kind == "category"
    }
    treatments = [study.treatment(column).codes[order] + 1 for column in held]
    clusters = study.sample.clusters
    residuals = Residuals(
        target[order],
        _as_observed(learned[name]),
        (study.sample.weights * study.rows(regression.where))[order],
        _FAMILIES.get(learned[name].scale.type, "probability"),
        None if clusters is None else pd.factorize(clusters[order])[0],
    )

    traits = []
    if referral is not None and cross_fits and covariates and residuals.pieces:
        risks = None if is_supplied else _risks(residuals, numbers, list(categories.values()))
        traits = _traits(referral, risks, residuals.weights)
    predictors, levels = (numbers, categories, treatments), referral.width if referral else 1
    found = fit_correction(
        residuals,
        *predictors,
        traits,
        cross_fits,
        levels=levels,
        on_levels=not is_supplied,
        n_jobs=split.n_jobs,
    )
    if found is None:
        return None
    shifts, rare = found
    for column, share in rare.items():
        note = (
            f"{column!r} has levels too rare to be balanced, in {max(share, 0.001):.1%} of the "
            "rows. They are adjusted for by the learners alone."
        )
        study.notes += [] if note in study.notes else [note]
    return Correction(shifts[split.places], residuals.family)


def _referral_model(
    study: Study, learned: Mapping[str, Predictions], name: str
) -> Predictions | None:
    """The propensity that rests on most of this regression's predictors, and on no others."""
    regression = study.regressions[name]
    used = study.rows(regression.where)
    candidates = [
        learned[other]
        for other, propensity in study.propensities.items()
        if other in learned
        and set(propensity.on) <= set(regression.on)
        and study.treatment(propensity.target).codes[used].min() >= 0
    ]
    return max(candidates, key=lambda model: len(model.nuisance.on), default=None)


def _uses_covariates(predictions: Predictions) -> bool:
    learners = predictions.split.learners[predictions.name]
    return isinstance(predictions.model, CrossFit) and learners not in ("mean", ["mean"])


def _numbers(reading: Any) -> Any:
    """Plain numbers keep their type, so that a table of small integers is not copied."""
    values = reading.values
    is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    return values.to_numpy() if is_plain else reading.numbers()


def _as_observed(predictions: Predictions) -> Floats:
    """A regression's prediction at each row's own treatment, in canonical order."""
    model, nuisance, order = predictions.model, predictions.nuisance, predictions.split.order
    if isinstance(model, CrossFit) and (nuisance.at or nuisance.varying is not None):
        values = model.predict()
    else:
        values = predictions.raw(order, None)
    return np.asarray(values[:, 0], dtype=float)


def _risks(residuals: Residuals, numbers: list[Floats], categories: list[Integers]) -> Floats:
    """The predictions, with whatever a few trees find that the learners missed."""
    errors = residuals.target - residuals.fitted
    if not (spread := np.sqrt(np.average(errors**2, weights=residuals.weights))):
        return residuals.fitted
    _, missed = regress_trait(
        numbers, categories, standardized(errors, residuals.weights), residuals.weights
    )
    return np.asarray(residuals.fitted + spread * missed)


def _traits(referral: Predictions, risks: Floats | None, weights: Floats) -> list[Floats]:
    """Say what kind of level each row received: its mean risk, and its place on the first axis."""
    order = referral.split.order
    treatment = referral.study.treatment(referral.study.propensities[referral.name].target)
    levels = np.maximum(treatment.codes[order], 0)
    traits: list[Floats] = [1.0 * levels] if len(treatment.levels) == 2 else []
    if len(treatment.levels) > 2:
        traits += [] if risks is None else [mean_of_others(levels, risks, weights)]
        if _uses_covariates(referral):
            some = order[:: len(order) // AXIS_ROWS + 1]
            traits.append(first_axis(referral.raw(some, None))[levels])
    return [standardized(trait, weights) for trait in traits if np.ptp(trait[weights > 0]) > 0]
