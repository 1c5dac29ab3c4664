"""The algorithm on one split: learn each nuisance in turn, target if asked, and average."""

import warnings
from typing import Any

import numpy as np

from superlearn import CrossFit
from tmle._data.study import Study
from tmle._interface.nuisances import Regression
from tmle._learning.predictions import Predictions
from tmle._learning.split import Split
from tmle._targeting.cautions import support_sums, warn_of_limits
from tmle._targeting.estimators import Estimator
from tmle._targeting.fluctuation import counted, fluctuate
from tmle._targeting.solution import Solution
from tmle._targeting.update import EDGE
from tmle._types import Floats

_MOST_ROUNDS = 25


def solve(study: Study, split: Split, estimator: Estimator, bound: float) -> Solution:
    solution, method = Solution(study, split, estimator, bound), estimator.targeting
    tolerance = 1e-5 if study.width > 200 else 1e-10  # wide blocks are single precision
    # Propensities come first, since any regression's clever covariate may need them.
    for name in sorted(study.nuisances, key=lambda name: name in study.regressions):
        solution.predictions[name] = Predictions(study, name, _learn(solution, name), bound)
        if method and name in study.regressions:
            solution.updates.append(fluctuate(solution, name, method, tolerance))

    # A clever covariate that depends on its regression has moved with it, so go round again.
    _summarise(solution)
    for remaining in reversed(range(_MOST_ROUNDS)):
        if method is None or max(solution.scores.values(), default=0) <= 10 * tolerance:
            break
        if remaining == 0:
            warnings.warn(
                f"Targeting left the score unsolved ({solution.scores}), so the estimate may be "
                "biased. Try the weighted fluctuation, a larger `bound`, or estimator='one_step'.",
                stacklevel=3,
            )
            break
        for name in study.regressions:
            solution.updates.append(fluctuate(solution, name, method, tolerance))
        _summarise(solution)
    if estimator.is_efficient:
        divisors = {n: s for n, s in solution.bounded.items() if n not in study.regressions}
        warn_of_limits(solution.support, divisors)

    if estimator.adds_influence:
        sums = solution.gather(
            lambda block: {"D": block.total(study.estimand.influence(block, solution.values))}
        )
        solution.values = solution.values + sums["D"] / study.sample.size
    return solution


def _learn(solution: Solution, name: str) -> CrossFit | Floats:
    study, nuisance = solution.study, solution.study.nuisances[name]
    if isinstance(nuisance, Regression) and not solution.estimator.regresses:
        root = study.root(name)
        weights = study.sample.weights * study.rows(root.where)
        mean = weights @ study.column(root.target, root.where) / weights.sum()
        return np.full((study.sample.size, 1), mean)
    if not (isinstance(nuisance, Regression) and nuisance.sequential):
        return solution.split.learn(study, name)
    target = np.empty(study.sample.size)
    for block in map(solution.block, solution.blocks):
        if block.raw(nuisance.target).shape[1] > 1:
            raise ValueError(f"{name!r} needs one column from {nuisance.target!r}: use `at`.")
        # Targeting may have given each parameter its own column. One fit, to their common
        # starting point, serves them all: each is then targeted to its own.
        targeted = block[nuisance.target]
        target[block.rows] = (targeted if targeted.shape[1] == 1 else block.raw(nuisance.target)).T
    return solution.split.learn(study, name, target)


def _summarise(solution: Solution) -> None:
    """Find the plug-in values, and each nuisance's largest score, share bounded and support."""
    method = solution.estimator.targeting
    study, estimand = solution.study, solution.study.estimand
    limits = {name: study.limits(name) for name in study.regressions}
    values: Floats = np.zeros(len(study.parameters))
    scores: dict[str, Any] = dict.fromkeys(study.regressions, 0.0)
    support: dict[str, Any] = dict.fromkeys(study.regressions, 0.0)
    bounded = dict.fromkeys(study.nuisances, 0.0)
    for block in map(solution.block, solution.blocks):
        terms = solution.checked("plug_in", estimand.plug_in(block), block)
        values = values + block.total(terms) / study.sample.size
        for name, predictions in solution.predictions.items():
            if name not in limits and predictions.floor is predictions.ceiling is None:
                continue
            raw = block.raw(name)
            if name not in limits:
                moved = np.count_nonzero(block[name] != raw)
            else:
                inside = counted(solution, block, name)
                covariate = estimand.clever_covariate(block, name).observed
                low, high = limits[name]
                scores[name] += block.total(covariate, block.residual(name)) / (high - low)
                scaled = (block.target(name) - low) / (high - low)
                support[name] += support_sums(block, inside, covariate, scaled)
                edge = EDGE * (high - low) if method and method.link == "logit" else -np.inf
                moved = np.count_nonzero((raw < low + edge) | (raw > high - edge))
            bounded[name] += moved / raw.shape[1] / study.sample.size
    largest = {
        name: float(np.max(np.abs(scores[name]) / (support[name][0] + 1e-300))) for name in scores
    }
    solution.values, solution.scores = values, largest
    solution.bounded, solution.support = bounded, support
