"""What one regression of an estimand is balanced on."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from superlearn import CrossFit, make_folds, read_column
from tmle._balancing.basis import RARE
from tmle._balancing.correction import balancing_shifts, pieces, rare_level_terms, score_curves
from tmle._balancing.predictors import Predictors
from tmle._balancing.products import product_shifts, searched_columns
from tmle._balancing.residuals import Residuals
from tmle._balancing.scores import first_axis, mean_of_others, regress_feature, standardized
from tmle._balancing.undersmoothing import SHARES, rounds_for, unshrunken_change, worthwhile_part
from tmle._data.blocks import Blocks
from tmle._data.study import Study
from tmle._learning.predictions import Correction, Predictions, VarianceFunction
from tmle._learning.split import Split
from tmle._types import Floats, Integers

FOLDS = 10  # a level of up to this many rows is in effect left out one row at a time
AXIS_ROWS = 500  # enough rows to tell the levels apart, however many there are
_FAMILIES: dict[str, VarianceFunction] = {"continuous": "continuous", "rate": "rate"}
_log = logging.getLogger("tmle")


def balance(
    study: Study, split: Split, learned: Mapping[str, Predictions], name: str, target: Floats
) -> Correction | None:
    """Return the correction to regression `name`, or None where there is nothing to balance on.

    A regression that was supplied is balanced only on what a learned propensity adds to it, and
    only if it leaves the treatment out: one shift for all levels can make a wrong one worse.
    Without cross-fitting there are no balancing scores, as none could be told from overfitting.
    """
    regression, order = study.regressions[name], split.order
    propensity = _propensity_model(study, learned, name)
    models = [learned[name], *([] if propensity is None else [propensity])]
    is_supplied, cross_fits = not isinstance(learned[name].model, CrossFit), bool(split.folds.any())
    held = sorted(set(regression.on) & set(study.treatments), key=str)
    if not any(map(_uses_covariates, models)) or (is_supplied and (held or regression.at)):
        return None
    _log.info("Balancing %r", name)

    altered = {column for view in (regression.at, *regression.views.values()) for column in view}
    covariates = sorted(set(regression.on) - altered - set(study.treatments), key=str)
    table = split.table(study, name, {})
    clusters, weights = (
        study.sample.clusters,
        (study.sample.weights * study.rows(regression.where))[order],
    )
    units = None if clusters is None else pd.factorize(clusters[order])[0]
    family = _FAMILIES.get(learned[name].scale.type, "probability")
    residuals = Residuals(target[order], _as_observed(learned[name]), weights, family, units)
    readings = {column: read_column(table[column]) for column in covariates}
    predictors = Predictors.of(readings, np.flatnonzero(weights), units)
    folds = make_folds(
        len(weights),
        min(FOLDS, residuals.count) if cross_fits else 1,
        strata=max(predictors.categories.values(), key=np.max, default=None),
        groups=units,
        random_state=0,
    )

    treatments = [study.treatment(column).codes[order] + 1 for column in held]
    by_arm: Floats = np.zeros((len(order), 1))
    affords_curves = cross_fits and bool(covariates) and pieces(residuals) > 0
    if affords_curves and _is_measured_in_two_arms(learned[name]):
        by_arm, residuals = _refit_on_products(learned[name], residuals, predictors, held, folds)

    terms, rounds = [] if is_supplied else predictors.indicators(), 0
    done = ["steps, bends and their products"] if by_arm.any() else []
    done += ["every category"] if terms else []
    if propensity is not None and affords_curves and _has_trees():
        if (
            feature := _level_feature(propensity, learned[name], residuals, predictors)
        ) is not None:
            terms += score_curves(
                residuals, predictors, feature, folds, None if held else propensity.width
            )
            done.append("balancing scores from boosted trees")
            if propensity.width > 2 and not is_supplied:
                terms += rare_level_terms(predictors, feature, weights)
        rounds = 0 if is_supplied else rounds_for(np.bincount(_levels(propensity)[weights > 0]))
    shifts = balancing_shifts(residuals, terms, treatments, folds, split.n_jobs)
    if done:
        study.note(
            f"{name!r} was balanced: its residuals were refitted on {' and on '.join(done)}."
        )

    if propensity is not None and propensity.width > 1 and rounds:
        _log.info("Undersmoothing %r", name)
        balanced = residuals.shifted(shifts)
        change = unshrunken_change(balanced, predictors, folds, rounds, split.n_jobs)
        if (change := worthwhile_part(balanced, change, _contrasts(propensity))).any():
            # What the trees have found, balancing must not take out a second time.
            rest = replace(residuals, target=residuals.target - change)
            shifts = balancing_shifts(rest, terms, treatments, folds, split.n_jobs)
            shifts += residuals.shifts_for(change)
            study.note(f"{name!r} was undersmoothed, by boosted trees on its residuals.")
    for column, codes in predictors.categories.items():
        if not is_supplied and (share := np.average(codes == RARE, weights=weights)):
            study.note(
                f"{column!r} has levels too rare to be balanced, in {max(share, 0.001):.1%} of the "
                "rows. They are adjusted for by the learners alone."
            )
    total = shifts[:, None] + by_arm
    return Correction(total[split.places], family) if total.any() else None


def _is_measured_in_two_arms(regression: Predictions) -> bool:
    """Say whether it is a learned regression of a continuous target, predicted in each arm."""
    is_measured = regression.scale.type == "continuous"
    return is_measured and regression.width == 2 and _uses_covariates(regression)


def _refit_on_products(
    regression: Predictions,
    residuals: Residuals,
    predictors: Predictors,
    treatments: Sequence[str],
    folds: Integers,
) -> tuple[Floats, Residuals]:
    """Return each row's shift in either arm, and the residuals after the shift in its own."""
    study, split, varying = regression.study, regression.split, regression.nuisance.varying
    codes = {name: study.treatment(name).codes[split.order] for name in treatments}
    arms = next(np.maximum(each, 0) for name, each in codes.items() if name == varying)
    others = [each + 1 for name, each in codes.items() if name != varying]
    columns, fits = searched_columns(predictors, others, arms), regression.raw(split.order, None)
    by_arm = product_shifts(residuals, fits, arms, columns, folds, split.n_jobs)
    return by_arm, residuals.shifted(by_arm[np.arange(len(arms)), arms])


def _has_trees() -> bool:
    try:
        import xgboost  # noqa: F401
    except (ImportError, OSError, ValueError) as error:
        warnings.warn(
            f"xgboost cannot be loaded ({str(error)[:80].strip()}), so balancing does without its "
            "scores and may leave bias. Reinstall it; on a Mac, run `brew install libomp`.",
            stacklevel=2,
        )
        return False
    return True


def _levels(propensity: Predictions) -> Integers:
    """Each row's level of the treatment, in canonical order."""
    treatment = propensity.study.treatment(propensity.study.propensities[propensity.name].target)
    return np.maximum(treatment.codes[propensity.split.order], 0)


def _contrasts(propensity: Predictions) -> Iterator[tuple[Integers, Floats]]:
    """Yield blocks of rows, by their places in canonical order, with their I − π̂."""
    study, split, levels = propensity.study, propensity.split, _levels(propensity)
    for rows in Blocks(
        study.sample, split.visiting_order(study), propensity.width + len(SHARES), None
    ):
        places = split.places[rows]
        yield (
            places,
            (levels[places, None] == np.arange(propensity.width)) - propensity.raw(rows, None),
        )


def _propensity_model(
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


def _as_observed(predictions: Predictions) -> Floats:
    """A regression's prediction at each row's own treatment, in canonical order."""
    model, nuisance, order = predictions.model, predictions.nuisance, predictions.split.order
    if isinstance(model, CrossFit) and (nuisance.at or nuisance.varying is not None):
        values = model.predict()
    else:
        values = predictions.raw(order, None)
    return np.asarray(values[:, 0], dtype=float)


def _risks(residuals: Residuals, predictors: Predictors) -> Floats:
    """The predictions, with whatever a few trees find that the learners missed.

    Without the trees, the mean z for `glm` on `extremes` is 3.2 in place of 0.07.
    """
    errors, weights = residuals.errors, residuals.weights
    if not (std_dev := np.sqrt(np.average(errors**2, weights=weights))):
        return residuals.fitted
    _, missed = regress_feature(predictors, standardized(errors, weights), weights)
    return np.asarray(residuals.fitted + std_dev * missed)


def _level_feature(
    propensity: Predictions, regression: Predictions, residuals: Residuals, predictors: Predictors
) -> Floats | None:
    """Say what kind of level each row received, if they differ: by its other rows' mean risk.

    With no learned risks to go by, it is the level's place on the propensities' first axis.
    """
    levels, weights = _levels(propensity), residuals.weights
    if propensity.width <= 2:
        feature: Floats = 1.0 * levels
    elif _uses_covariates(regression):
        feature = mean_of_others(levels, _risks(residuals, predictors), weights)
    else:
        order = propensity.split.order
        feature = first_axis(propensity.raw(order[:: len(order) // AXIS_ROWS + 1], None))[levels]
    return standardized(feature, weights) if np.ptp(feature[weights > 0]) > 0 else None
