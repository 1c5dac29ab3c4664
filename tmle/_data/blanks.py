"""The warning that a confounder's blanks could leave enough confounding to matter.

The learners fill every blank alike, so the rows with one are not adjusted for that covariate. If a
share m of the rows is blank, about m times the covariate's confounding remains. That confounding is
estimated by linear regression, in the rows where the covariate is recorded:

1. Regress the outcome on the covariate, the other covariates and the treatment. Let s be the
   covariate's part of the prediction, and σ² the residual variance.
2. Regress s on the other covariates, without and with the treatment. Let B be the fall in the
   residual sum of squares, less what chance would give, for each of the treatment's degrees of
   freedom.

Leaving the covariate out would bias a contrast by √(B / σ²) of those rows' standard errors. So its
blanks bias the contrast in all the rows by about m √(B / (σ² (1 − m))) standard errors. This only
decides whether to warn, and changes no estimate.
"""

import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from tmle._data.covariates import as_numbers
from tmle._data.study import Study
from tmle._interface.nuisances import DensityRatio, Propensity
from tmle._numerics.guards import ROUNDING, TINY
from tmle._types import Floats, Integers

# A bias of this many standard errors lowers the coverage of a 95% interval to 92%.
_MOST_BIAS = 0.5
# A covariate is a confounder only if it is related to the outcome, and to the treatment, each at
# this p-value. The level is a judgement: it is strict because many covariates may have blanks.
_CLEARLY = 0.001
# A smaller share of blanks than this is never warned of. The value is a judgement.
_LEAST_SHARE = 0.01
# The regressions take at most this many rows, and this many columns of other covariates. Both are
# judgements, which keep the check to a small part of a fit's time.
_MOST_ROWS = 50_000
_MOST_OTHERS = 30


class _Rows(NamedTuple):
    """The outcome, the weights and the treatment: a level's code, and any doses (rows × doses)."""

    outcome: Floats
    weights: Floats
    levels: Integers
    doses: Floats


def warn_of_blank_confounders(study: Study, order: Integers, known: Collection[str]) -> None:
    """Check the covariates of each treatment's model, unless its values are `known`."""
    biases: dict[str, float] = {}
    checked = set()
    for name, model in study.nuisances.items():
        if isinstance(model, Propensity | DensityRatio) and name not in known:
            key = tuple(model.on), model.where
            if key not in checked:  # Each regime or policy has its own copy of a model.
                checked.add(key)
                for covariate, bias in _biases(study, model, order).items():
                    biases[covariate] = max(bias, biases.get(covariate, 0))
    if sum(biases.values()) > _MOST_BIAS:
        worst = sorted(biases, key=lambda name: -biases[name])[:5]
        warnings.warn(
            f"The covariates {worst} are confounders and have blanks, for which nothing can be "
            "adjusted. Unless the unrecorded values played no part in who got what, that could "
            f"bias a comparison by about {sum(biases.values()):.1f} standard errors. Recover the "
            "values, or impute them several times and combine the fits with tmle.pool.",
            stacklevel=3,
        )


def _biases(study: Study, model: Propensity | DensityRatio, order: Integers) -> dict[str, float]:
    """Return the bias from each confounder's blanks, in standard errors."""
    doses = list(model.change) if isinstance(model, DensityRatio) else []
    names = [name for name in model.on if name not in doses]
    outcome = study.data[study.estimand.outcome].to_numpy(float, na_value=np.nan)
    is_used = study.rows(model.where) & study.sample.has_weight & ~np.isnan(outcome)
    used = order[is_used[order]]
    sampled = used[:_MOST_ROWS]  # The canonical order is shuffled.
    readings = {name: study.covariates[name] for name in names if name in study.covariates}
    blanks = {name: reading.values.isna().to_numpy()[sampled] for name, reading in readings.items()}
    suspects = [
        name
        for name, is_blank in blanks.items()
        if readings[name].kind != "codes" and _LEAST_SHARE * len(sampled) <= is_blank.sum()
    ]
    if not (suspects and len(sampled)):
        return {}

    levels = np.zeros(len(outcome), int)
    if isinstance(model, Propensity):
        levels = study.treatment(model.target).codes
    columns = {name: _standardized(study.data[name].iloc[sampled]) for name in model.on}
    of_doses = np.hstack([np.empty((len(sampled), 0)), *(columns[name] for name in doses)])
    standard = _standardized(pd.Series(outcome[sampled]))[:, 0]
    rows = _Rows(standard, study.sample.weights[sampled], levels[sampled], of_doses)
    matrix = np.hstack([columns[name] for name in names])
    owners = np.repeat(np.arange(len(names)), [columns[name].shape[1] for name in names])
    with_outcome = np.abs(standard @ matrix)

    biases = {}
    for name in suspects:
        own = columns[name]
        relevance = np.maximum(with_outcome, np.abs(own.T @ matrix).max(axis=0, initial=0))
        candidates = np.flatnonzero(owners != names.index(name))
        others = matrix[:, candidates[np.argsort(-relevance[candidates])[:_MOST_OTHERS]]]
        if readings[name].kind != "category":
            own = np.hstack([own, own**2])
        recorded = ~blanks[name]
        theirs = _Rows(*(each[recorded] for each in rows))
        if strength := _confounding(own[recorded], others[recorded], theirs):
            share = blanks[name].mean()
            biases[name] = float(share * strength * np.sqrt(len(used) / recorded.sum()))
    return biases


def _confounding(own: Floats, others: Floats, rows: _Rows) -> float:
    """Return √(B / σ²), or 0 unless the covariate `own` is clearly a confounder."""
    if not len(own):
        return 0
    adjusted = np.hstack([others, rows.doses])
    without = _regress(rows.outcome, adjusted, rows.levels, rows.weights)
    full = _regress(rows.outcome, np.hstack([own, adjusted]), rows.levels, rows.weights)
    if not _is_clearly_better(full, without, rows.weights):
        return 0
    score = own @ full.slopes[: own.shape[1]]
    pooled = _regress(score, others, np.zeros_like(rows.levels), rows.weights)
    by_treatment = _regress(score, adjusted, rows.levels, rows.weights)
    if not _is_clearly_better(by_treatment, pooled, rows.weights):
        return 0
    between = by_treatment.variance * (_f_ratio(by_treatment, pooled, rows.weights) - 1)
    return float(np.sqrt(between / max(full.variance, TINY)))


class _Regression(NamedTuple):
    slopes: Floats
    squares: float  # the residual sum of squares
    freedom: int

    @property
    def variance(self) -> float:
        return self.squares / max(self.freedom, 1)


def _regress(target: Floats, columns: Floats, levels: Integers, weights: Floats) -> _Regression:
    """Fit weighted least squares with an intercept for each level, by centring within levels."""
    weighted = pd.DataFrame(np.column_stack([target, columns]) * weights[:, None])
    means = weighted.groupby(levels).transform("sum").to_numpy()
    means = means / np.bincount(levels, weights)[levels, None]
    centred = (np.column_stack([target, columns]) - means) * np.sqrt(weights)[:, None]
    products = centred.T @ centred
    slopes, _, rank, _ = np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=ROUNDING)
    squares = float(np.sum((centred[:, 0] - centred[:, 1:] @ slopes) ** 2))
    return _Regression(slopes, squares, len(target) - len(np.unique(levels)) - int(rank))


def _f_ratio(larger: _Regression, smaller: _Regression, weights: Floats) -> float:
    """Return the F statistic, divided by Kish's design effect of unequal weights."""
    gain = (smaller.squares - larger.squares) / (smaller.freedom - larger.freedom)
    design_effect = np.mean(weights**2) / np.mean(weights) ** 2
    return float(gain / max(larger.variance, TINY) / design_effect)


def _is_clearly_better(larger: _Regression, smaller: _Regression, weights: Floats) -> bool:
    added = smaller.freedom - larger.freedom
    if added < 1 or larger.freedom < 1 or smaller.squares < ROUNDING * weights.sum():
        return False
    return bool(stats.f.sf(_f_ratio(larger, smaller, weights), added, larger.freedom) < _CLEARLY)


def _standardized(column: pd.Series) -> Floats:
    """Return a covariate's numeric columns, with mean 0 and variance 1, and 0 for a blank."""
    table = pd.DataFrame(dict(as_numbers(column)), index=range(len(column)))
    return np.asarray(((table - table.mean()) / table.std()).fillna(0).to_numpy(float))
