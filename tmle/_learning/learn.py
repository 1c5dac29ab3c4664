"""Learning one nuisance: each kind becomes a question for the Super Learner."""

import logging

import numpy as np
import pandas as pd

from superlearn import CrossFit
from tmle._data.study import Study
from tmle._interface.nuisances import DensityRatio, Hazard, Probability, Propensity
from tmle._learning.hazards import Hazards, Periods
from tmle._learning.known import Known, known_matrix
from tmle._learning.predictions import Predictions
from tmle._learning.split import Split
from tmle._learning.targets import TargetScale
from tmle._types import Floats

# A learned hazard is shrunk toward the pooled hazard by its calibration slope, and the printed fit
# says so if the slope is below this. The value is a judgement: a good model's slope is seldom lower
# by chance.
_SHRINKAGE_WORTH_NOTING = 0.8
# Supplied propensities may have been rounded. A row's sum may differ from 1 by the first amount,
# plus the second for each level. That allows for a few levels rounded to two decimals, or for many
# rounded to four.
_SUM_SLACK = 0.01
_SUM_SLACK_PER_LEVEL = 1e-4
_log = logging.getLogger("tmle")


def learn(study: Study, split: Split, name: str, bound: float) -> Predictions:
    """Learn a nuisance other than a regression, unless it is known or already fitted."""
    nuisance = study.nuisances[name]
    if isinstance(nuisance, Hazard):
        return _learn_hazard(study, split, name, nuisance, bound)
    scale = TargetScale()
    target: Floats = np.zeros(study.sample.size)
    if isinstance(nuisance, Probability):
        target = study.column(nuisance.target, nuisance.where)[:, 0]
    elif isinstance(nuisance, Propensity):
        treatment = study.treatment(nuisance.target)
        if len(treatment.levels) == 1:
            return Predictions(study, split, name, np.ones((len(target), 1)), scale, bound)
        scale = TargetScale("multiclass" if len(treatment.levels) > 2 else "binary")
        target = 1.0 * np.maximum(treatment.codes, 0)
    return regress(study, split, name, target, scale, bound)


def regress(
    study: Study, split: Split, name: str, target: Floats, scale: TargetScale, bound: float
) -> Predictions:
    """Cross-fit `target`, which has a value for each row, on a nuisance's predictors."""
    nuisance = study.nuisances[name]
    learners = split.learners[name]
    if isinstance(learners, Known):
        return Predictions(
            study, split, name, _supplied(study, name, learners, scale), scale, bound
        )
    _log.info("Learning %r", name)
    table = split.table(study, name, {})
    target = scale.keep_inside(target)[split.order]
    weights = (study.sample.weights * study.rows(nuisance.where))[split.order]
    if isinstance(nuisance, DensityRatio):
        table = pd.concat([table, split.table(study, name, nuisance.change)], ignore_index=True)
        target = np.repeat([0.0, 1.0], len(target))
        weights = np.tile(weights, 2)
    used = target[weights > 0]
    is_inverted = isinstance(nuisance, Probability | Propensity) and scale.type == "binary"
    if not nuisance.on:
        learners = "mean"
    elif is_inverted and split.folds.any():
        learners = split.safeguards.learners_for(study, name, learners, used > 0)
    model = split.cross_fit(study, name, table, target, weights, scale.type, learners)
    return Predictions(study, split, name, model, scale, bound)


def _learn_hazard(study: Study, split: Split, name: str, hazard: Hazard, bound: float) -> Hazards:
    periods = Periods(study, hazard)
    learners = split.learners[name]
    ended = study.column(hazard.target, hazard.where)[study.sample.weights > 0]
    model: CrossFit | Floats
    shrinkage = 1.0
    if isinstance(learners, Known):
        model = _supplied(study, name, learners, TargetScale())[:, None]
    elif hazard.empirical and ended.any():
        arms = study.treatment(hazard.on[0])
        rates = np.array([periods.among(arms.codes == a)[1] for a in range(len(arms.levels))])
        everyone = np.broadcast_to(rates, (study.sample.size, *rates.shape))
        model = everyone if hazard.varying else rates[arms.codes, None]
    elif not (hazard.on and ended.any()):
        model = np.broadcast_to(periods.pooled, (study.sample.size, 1, len(periods.pooled)))
    else:
        _log.info("Learning %r", name)
        table = periods.stacked(split.table(study, name, {}))
        target, weights = periods.outcomes(split.order)
        model = split.cross_fit(study, name, table, target, weights, "binary", learners)
        shrinkage = split.safeguards.shrinkage(model, periods.of_period, target, weights)
        if shrinkage < _SHRINKAGE_WORTH_NOTING:
            study.note(
                f"The hazard model {name!r} predicted poorly on held-out rows, so it was shrunk "
                "toward the hazard with no covariates."
            )
    return Hazards(periods, split, name, model, shrinkage, bound)


def _supplied(study: Study, name: str, known: Known, scale: TargetScale) -> Floats:
    nuisance = study.nuisances[name]
    if nuisance.views:
        raise ValueError(f"{name!r} is needed at several settings, so it cannot be Known.")
    by = nuisance.target if isinstance(nuisance, Propensity) else nuisance.varying
    by = nuisance.time if isinstance(nuisance, Hazard) else by
    levels = None if by is None else study.treatment(by).levels
    values = known_matrix(known, name, study.sample, levels)
    used = values[study.sample.has_weight]
    is_probability = scale.type not in ("continuous", "rate")
    outside = int(np.sum((used < 0) | (used > 1)))
    if is_probability and outside and not isinstance(nuisance, DensityRatio):
        raise ValueError(f"Known({name!r}) has {outside} values outside [0, 1]: not probabilities.")
    if isinstance(nuisance, Propensity) and (values.shape[1], len(levels or [])) != (1, 2):
        slack = _SUM_SLACK + _SUM_SLACK_PER_LEVEL * values.shape[1]
        if off := int(np.sum(np.abs(used.sum(axis=1) - 1) > slack)):
            raise ValueError(
                f"Known({name!r}) has {off} rows that do not sum to 1. "
                "Give a column for each level, and divide each row by its sum."
            )
    return values
