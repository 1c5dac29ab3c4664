"""An ATT on outside data with a known truth, beside DoubleML and cleverly (requirements.txt).

Errors and widths are in standard deviations of the outcome.
"""

import time
import warnings

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from xgboost import XGBClassifier, XGBRegressor

import tmle
from benchmarks.calibration import save
from benchmarks.harness import options, run, show, with_error
from benchmarks.outside_designs import DESIGNS

BARE_XGBOOST = {"n_estimators": 200, "max_depth": 4, "learning_rate": 0.05, "n_jobs": 1}
# The first learner of cleverly's default library. The whole library takes minutes a data set.
ITS_BOOSTING = {
    "max_iter": 200,
    "learning_rate": 0.05,
    "max_leaf_nodes": 15,
    "early_stopping": False,
}


def ours(design):
    fit = tmle.estimate(tmle.ATT("y", "a", design.covariates), design.data)
    return fit.value, *fit.interval()


def double_ml(design):
    import doubleml

    data = doubleml.DoubleMLData(pd.get_dummies(design.data, dtype=float), "y", "a")
    learners = XGBRegressor(**BARE_XGBOOST), XGBClassifier(**BARE_XGBOOST)
    np.random.seed(0)  # noqa: NPY002, it draws its folds from there
    fit = doubleml.DoubleMLIRM(data, *learners, score="ATTE").fit()
    return fit.coef[0], *fit.confint().iloc[0]


def clever(design):
    import cleverly

    data = pd.get_dummies(design.data, dtype=float)
    names, margin = tuple(data.columns.drop(["a", "y"])), np.ptp(data.y) / 10
    study = cleverly.CausalStudy(data, design=cleverly.PointTreatment("y", "a", adjustment=names))
    fit = study.identify(cleverly.ATT(reference=0)).estimate(
        outcome_learner=HistGradientBoostingRegressor(**ITS_BOOSTING),
        treatment_learner=HistGradientBoostingClassifier(**ITS_BOOSTING),
        n_folds=5,
        q_bounds=(data.y.min() - margin, data.y.max() + margin),
        random_state=0,
    )
    (found,) = fit.estimates.values()
    return found.psi, *found.ci


METHODS = {"ours": ours, "DoubleML": double_ml, "cleverly": clever}


def replicate(method, name, seed):
    design, start = DESIGNS[name](seed), time.process_time()
    with warnings.catch_warnings(action="ignore"):  # of overlap, which is poor by design
        value, low, high = METHODS[method](design)
    unit = design.data.y.std()
    row = {
        "absolute error": abs(value - design.truth) / unit,
        "bias": (value - design.truth) / unit,
        "covered %": 100 * (low <= design.truth <= high),
        "width": (high - low) / unit,
        "seconds": time.process_time() - start,
    }
    return pd.DataFrame([{"design": name, "method": method} | row])


if __name__ == "__main__":
    settings = options(__doc__, sets=40, first=200, methods=",".join(METHODS))
    seeds = range(settings.first, settings.first + (1 if settings.quick else settings.sets))
    due = [(m, name, s) for s in seeds for name in DESIGNS for m in settings.methods.split(",")]
    results, keys = run("outside", replicate, due, settings), ["design", "method"]
    show(results.groupby(keys).agg(with_error), "The effect on the treated")
    if not settings.quick:
        save("outside", results.drop(columns="seconds"), keys)  # They depend on the machine.
