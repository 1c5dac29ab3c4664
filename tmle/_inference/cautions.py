"""The warnings that the data cannot answer the question, or that an interval is too narrow."""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from tmle._interface.nuisances import Probability, Propensity, Regression
from tmle._numerics.guards import ROUNDING
from tmle._targeting.cautions import MOST_CHECKED_CELLS
from tmle._targeting.solution import Solution
from tmle._weights.arms import Arm, every_arm
from tmle._weights.density_ratios import overlap_of_ratios
from tmle._weights.reading import has_inverse_weights

_FEWEST_ROWS = 3  # in effect: fewer show next to nothing of a variance
# A mean of under 20 rows in effect, with uneven weights, is far from normal. That is said only if
# they are also under a tenth of an arm's fair share, and so not of a study that is merely small.
_FEW_ROWS, _FEW_OF_A_SHARE = 20, 0.1
_MOST_UNREACHED = 0.05  # of the population; with good overlap it is under 0.02
_LEAST_ADDED_VARIANCE = 0.5  # by the unreached rows, as a share of the rest, to be worth a warning
# Any arm has a least likely member. So the share beyond it counts only if it would hold this many
# of the arm's rows, were they spread evenly. If the arm is merely half as common there, it holds
# none once in 150 times.
_CLEARLY_ABSENT = 10
_MOST_UNSUPPORTED = 0.1  # of the rows that a change takes past the bound of its density ratio
# What a density ratio's mean lacks of 1 is the share of the changed rows with no like row. A smooth
# model sees about half of that: 0.77 where half have none.
_LEAST_MEAN_RATIO = 0.85
_MOST_NAMED = 3


class BoundaryWarning(UserWarning):
    """The data behind an estimate are too few, sit at a limit, or miss part of the population."""


def warn_of_limits(solution: Solution) -> None:
    sentences = []
    if thin := _thin_arms(solution):
        sentences.append(
            f"The data can hardly answer this question: {_listed(list(map(_described, thin)))}. "
            "Unreached rows have almost no chance of being in that arm, so the estimate there is "
            f"an extrapolation by the outcome model. {_other_question(thin)}"
        )
    if solution.estimator.is_efficient and (causes := list(_limits(solution))):
        sentences.append(
            f"An interval may be too narrow: {_listed(causes)}. Ask for something that more of "
            "the data speak to, or use an exact method."
        )
    if sentences:
        message = " ".join([*sentences, "See overlap()."])
        warnings.warn(message, BoundaryWarning, stacklevel=2)


def _thin_arms(solution: Solution) -> list[Arm]:
    """Return the arms that miss much of their population or rest on few rows, the worst first."""
    study = solution.study
    if study.sample.size * study.width > MOST_CHECKED_CELLS or not has_inverse_weights(solution):
        return []
    arms = every_arm(solution)
    fair_share = np.count_nonzero(study.sample.weights) / len({arm.label for arm in arms})
    few = min(_FEW_ROWS, _FEW_OF_A_SHARE * fair_share)
    thin = [arm for arm in arms if _misses_many(arm) or arm.summary["effective_n"] < few]
    worst: dict[Hashable, Arm] = {}
    for arm in sorted(thin, key=lambda arm: -arm.uncertainty):
        worst.setdefault(arm.label, arm)
    return list(worst.values())


def _limits(solution: Solution) -> Iterator[str]:
    # A late visit may have no events where earlier ones do, so only a chain's end is judged.
    regressions = solution.study.regressions
    spared = {r.source[0] for r in regressions.values() if r.source}
    spared |= {name for name, regression in regressions.items() if regression.structural_zeros}
    for name, (mass, squares, events) in solution.support.items():
        if name not in spared and np.any(np.minimum(events, mass - events) < ROUNDING * mass):
            yield f"in {name!r}, a level has all its outcomes at one limit (no events, say)"
        elif np.any(mass**2 < _FEWEST_ROWS * squares) or not mass.any():
            yield f"in {name!r}, a level rests on fewer than {_FEWEST_ROWS} rows, in effect"
    for ratio, row in overlap_of_ratios(solution).iterrows():
        if row["share_unsupported"] > _MOST_UNSUPPORTED or row["ratio_mean"] < _LEAST_MEAN_RATIO:
            yield f"in {ratio!r}, the change takes many rows to where no like row was observed"


def _misses_many(arm: Arm) -> bool:
    """The unreached share s adds about s² σ² to the variance σ² / effective n."""
    share = arm.summary["share_unreached"]
    return (
        share > _MOST_UNREACHED
        and share**2 * arm.summary["effective_n"] >= _LEAST_ADDED_VARIANCE
        and sum(term.absent for last in arm.terms for term in last.chain) >= _CLEARLY_ABSENT
    )


def _described(arm: Arm) -> str:
    name = f"{arm.study.treatments[0]} = {arm.label!r}" if arm.is_level else repr(arm.label)
    summary = arm.summary
    return (
        f"{name} is seen in {summary['n']:,} rows, which count as {summary['effective_n']:,.1f} "
        f"with their weights, and {summary['share_unreached']:.0%} of the population is unreached"
    )


def _other_question(thin: Sequence[Arm]) -> str:
    """Name an estimand whose population these arms do reach."""
    study = thin[0].study
    chain = thin[0].terms[0].chain
    if _misses_many(thin[0]) and max(chain, key=lambda term: term.unreached).is_censoring:
        return "Such rows are censored before that time, so ask for an earlier one."
    if len(set(study.treatments)) > 1:
        return "Ask for a shorter regime, or for one that is nearer to what was done."
    narrower = "Narrow the population to those who could have been seen in each arm."
    # Only a plain comparison of two levels has these other forms.
    kinds = [type(each) for each in study.nuisances.values() if not isinstance(each, Probability)]
    if Counter(kinds) != Counter([Propensity, Regression]) or not thin[0].is_level:
        return narrower
    (propensity,) = study.propensities.values()
    levels = study.treatment(propensity.target).levels
    if len(levels) > 2 or not propensity.bounded:
        return narrower

    answerable = "tmle.ATO, the effect on those who could have had either, or tmle.Incremental"
    is_of_everyone = len(chain[0].wanted.rows) == np.count_nonzero(study.sample.weights)
    if len(thin) == 1 and is_of_everyone:
        name = "ATT" if thin[0].label == levels[1] else "ATC"
        own = f"tmle.{name}, the effect on those with {propensity.target} = {thin[0].label!r}"
        answerable = f"{own}; or {answerable}"
    if len(kinds) < len(study.nuisances):
        return f"{narrower} If missing outcomes are not the cause, try {answerable}."
    return f"These data may answer {answerable}."


def _listed(causes: Sequence[str]) -> str:
    others = len(causes) - _MOST_NAMED
    return "; ".join([*causes[:_MOST_NAMED], *[f"and {others} more like these"] * (others > 0)])
