"""The four estimators: learn each nuisance in turn, target if asked, and average."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tmle._data.sample import KEPT_CELLS, column_sums
from tmle._data.study import Study
from tmle._interface.block import State
from tmle._interface.nuisances import Regression
from tmle._learning.learning import Learned, Learning
from tmle._learning.predictions import Predictions
from tmle._targeting.cautions import support_sums, warn_of_limits
from tmle._targeting.fluctuation import EDGE, TMLE, fitting_weights, fluctuate
from tmle._types import Floats, Integers

_MOST_ROUNDS = 25


@dataclass(frozen=True)
class Estimator:
    """An estimator is a choice of targeting, of correction, and of whether to regress at all."""

    label: str
    targeting: TMLE | None = None
    adds_influence: bool = False
    regresses: bool = True

    @property
    def is_efficient(self) -> bool:
        return self.regresses and (self.targeting is not None or self.adds_influence)


def choose_estimator(estimator: Any) -> Estimator:
    if isinstance(estimator, TMLE):
        return Estimator(f"TMLE ({estimator.fluctuation}, {estimator.link})", estimator)
    named = {
        "tmle": choose_estimator(TMLE()),
        "one_step": Estimator("one-step", adds_influence=True),
        "plug_in": Estimator("plug-in"),
        # Targeting a constant gives the mean of the outcome weighted by H, the weights normalised.
        "weighting": Estimator("weighting", TMLE(link="identity"), regresses=False),
    }
    if not isinstance(estimator, str) or estimator not in named:
        raise ValueError(f"Unknown estimator {estimator!r}. Use one of {list(named)} or TMLE(...).")
    return named[estimator]


@dataclass(eq=False)
class Solution:
    """One cross-fitted pass: the parameters' values, and their influence function on demand."""

    state: State
    values: Floats
    has_interval: bool
    scores: dict[str, float]
    bounded: dict[str, float]

    def influence(self, rows: Integers) -> Floats:
        study = self.state.study
        if study.sample.size * study.width > KEPT_CELLS:
            return self._influence(rows)
        return self._kept[rows]

    @cached_property
    def _kept(self) -> Floats:
        study = self.state.study
        kept = np.empty((study.sample.size, len(self.values)))
        for rows in study.sample.blocks(self.state.folds, study.width):
            kept[rows] = self._influence(rows)
        return kept

    def _influence(self, rows: Integers) -> Floats:
        study = self.state.study
        terms = study.estimand.influence(self.state.block(rows), self.values)
        return _checked(study, "influence", terms, rows)


def solve(study: Study, learning: Learning, estimator: Estimator, bound: float) -> Solution:
    state, method = State(study, learning.folds, {}), estimator.targeting
    tolerance = 1e-5 if study.width > 200 else 1e-10  # wide blocks are single precision
    # Propensities come first, since any regression's clever covariate may need them.
    for name in sorted(study.nuisances, key=lambda name: name in study.regressions):
        state.predictions[name] = Predictions(
            study, name, _learn(state, learning, estimator, name), bound
        )
        if method and name in study.regressions:
            state = state.then(fluctuate(state, name, method, tolerance))

    # A clever covariate that depends on its regression has moved with it, so go round again.
    values, scores, bounded, support = _summarise(state, method)
    for remaining in reversed(range(_MOST_ROUNDS)):
        if method is None or max(scores.values(), default=0) <= 10 * tolerance:
            break
        if remaining == 0:
            warnings.warn(
                f"Targeting left the score unsolved ({scores}), so the estimate may be biased. "
                "Try the weighted fluctuation, a larger `bound`, or estimator='one_step'.",
                stacklevel=3,
            )
            break
        for name in study.regressions:
            state = state.then(fluctuate(state, name, method, tolerance))
        values, scores, bounded, support = _summarise(state, method)
    if estimator.is_efficient:
        warn_of_limits(support, {n: s for n, s in bounded.items() if n not in study.regressions})

    if estimator.adds_influence:
        weights = study.sample.weights / study.sample.size
        values = values + sum(
            column_sums(weights[block.rows], study.estimand.influence(block, values))
            for block in state.blocks()
        )
    has_interval = estimator.is_efficient or not study.nuisances
    return Solution(state, values, has_interval, scores, bounded)


def _learn(state: State, learning: Learning, estimator: Estimator, name: str) -> Learned:
    study, nuisance = state.study, state.study.nuisances[name]
    if isinstance(nuisance, Regression) and not estimator.regresses:
        root = study.root(name)
        weights = study.sample.weights * study.rows(root.where)
        mean = weights @ study.column(root.target, root.where) / weights.sum()
        return Learned(np.full((study.sample.size, 1), mean))
    if not (isinstance(nuisance, Regression) and nuisance.sequential):
        return learning.learn(study, name)
    target = np.empty(study.sample.size)
    for block in state.blocks():
        if block.raw(nuisance.target).shape[1] > 1:
            raise ValueError(f"{name!r} needs one column from {nuisance.target!r}: use `at`.")
        # Targeting may have given each parameter its own column. One fit, to their common
        # starting point, serves them all: each is then targeted to its own.
        targeted = block[nuisance.target]
        target[block.rows] = (targeted if targeted.shape[1] == 1 else block.raw(nuisance.target)).T
    return learning.learn(study, name, target)


def _summarise(
    state: State, method: TMLE | None
) -> tuple[Floats, dict[str, float], dict[str, float], dict[str, Floats]]:
    """Return the plug-in values, and each nuisance's largest score, share bounded and support."""
    study, estimand = state.study, state.study.estimand
    limits = {name: study.limits(name) for name in study.regressions}
    values: Floats = np.zeros(len(study.parameters))
    scores: dict[str, Any] = dict.fromkeys(study.regressions, 0.0)
    support: dict[str, Any] = dict.fromkeys(study.regressions, 0.0)
    bounded = dict.fromkeys(study.nuisances, 0.0)
    for block in state.blocks():
        terms = _checked(study, "plug_in", estimand.plug_in(block), block.rows)
        values = values + column_sums(study.sample.weights[block.rows], terms) / study.sample.size
        for name, predictions in state.predictions.items():
            if name not in limits and predictions.floor is predictions.ceiling is None:
                continue
            raw = block.raw(name)
            if name not in limits:
                moved = np.count_nonzero(block[name] != raw)
            else:
                weights = fitting_weights(state, block, name)
                covariate = estimand.clever_covariate(block, name).observed
                low, high = limits[name]
                scores[name] += column_sums(weights / (high - low), covariate, block.residual(name))
                scaled = (block.target(name) - low) / (high - low)
                support[name] += support_sums(weights, covariate, scaled)
                edge = EDGE * (high - low) if method and method.link == "logit" else -np.inf
                moved = np.count_nonzero((raw < low + edge) | (raw > high - edge))
            bounded[name] += moved / raw.shape[1] / study.sample.size
    largest = {
        name: float(np.max(np.abs(scores[name]) / (support[name][0] + 1e-300))) for name in scores
    }
    return values, largest, bounded, support


def _checked(study: Study, method: str, terms: Floats, rows: Integers) -> Floats:
    if np.shape(terms) != (len(rows), len(study.parameters)):
        raise ValueError(
            f"{type(study.estimand).__name__}.{method} returned shape {np.shape(terms)}. "
            f"Return rows × parameters: {len(rows)} × {len(study.parameters)} for this block."
        )
    return terms
