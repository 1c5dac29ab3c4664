"""Reading all that the tests need from a fit, in one pass over its rows × parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tmle._corrections.calibrated.rows import Rows
from tmle._interface.block import Block
from tmle._interface.residual_sum import ResidualSum
from tmle._numerics.guards import ALMOST_NEVER, ROUNDING, TINY
from tmle._targeting.replay import Replay
from tmle._targeting.solution import Solution
from tmle._types import Booleans, Floats

Also = Callable[[Block], Mapping[str, Any]]
_BY_ROW = "level coefficient outcome learned initial targeted pooled reference working"
_RULES = dict.fromkeys([*_BY_ROW.split(), "exposure", "cell", "inflation"], "rows")


class AtAverageLevel(NamedTuple):
    """Each row's prediction had it received an average level, and the estimates that result.

    Those plug-in estimates are the `centres`, which serve as the null.
    """

    predictions: Floats
    centres: Floats


class WorkingVariances(NamedTuple):
    """The modelled variance of each row's outcome, and of each level's sum over the other rows."""

    of_rows: Floats
    of_others: Floats


@dataclass(frozen=True)
class Gathered:
    """The error of each level's estimate, as Σ c (Y − Q) over its own rows plus a remainder R.

    Y is a row's outcome, Q its prediction, and c its coefficient in the influence function.

    Attributes
    ----------
    rows
        The rows, with the predictions that targeting started from.
    has_level
        Marks the rows that belong to some level.
    learned, targeted
        Each row's prediction before undersmoothing, and after targeting.
    remainder_variances
        The empirical variance of each level's R.
    at_average
        The predictions at an average level. Only a standardized mean has them.
    reference
        Each row's part in its own level's reference, which is usually the propensity π(A | W).
        Only an expected mean has it.
    working
        The working variances. Only an expected mean whose reference may have few events has them.
    """

    rows: Rows
    has_level: Booleans
    learned: Floats
    targeted: Floats
    remainder_variances: Floats
    at_average: AtAverageLevel | None
    reference: Floats | None
    working: WorkingVariances | None


def gather(
    solution: Solution, also: Also | None, how: Mapping[str, str]
) -> tuple[Gathered, dict[str, Any]]:
    """Return what the tests need, and whatever `also` asked for."""
    study = solution.study
    sample = solution.study.sample
    rules = _RULES | {"remainder": "variance"} | {f"also {key}": how[key] for key in how}
    found = solution.gather(partial(_read, solution, also), rules)
    others = {key[5:]: found.pop(key) for key in list(found) if key.startswith("also ")}
    found = {key: values.astype(float) for key, values in found.items()}

    levels = found["level"].astype(int)
    kind = study.outcome.type
    exposures = found.get(
        "exposure", sample.exposures(found["outcome"]) if kind == "rate" else None
    )
    cells = found.get("cell") if sample.clusters is None else sample.clusters
    rows = Rows(
        sample,
        np.maximum(levels, 0),
        sample.weights * found["coefficient"] * (levels >= 0),
        found["outcome"],
        found["initial"],
        "binary" if study.is_of_risks else "continuous" if exposures is None else "rate",
        np.ones(sample.size) if exposures is None else exposures,
        None if cells is None else pd.factorize(cells * len(study.parameters) + levels)[0],
        found.get("inflation"),
    )
    if rows.weights.min() < 0 or not rows.weights.any() or len(rows.counts) != len(solution.values):
        raise ValueError(
            f"{type(study.estimand).__name__}.residual_sum must describe means of the outcome. "
            "Give positive coefficients, and as `by` the column whose levels are the parameters."
        )
    at_average = working = None
    if "pooled" in found:
        centres = np.broadcast_to(found["centre"] / sample.size, solution.values.shape)
        at_average = AtAverageLevel(found["pooled"], centres)
    if "working" in found:
        working = WorkingVariances(found["working"], found["working_of_others"])
    gathered = Gathered(
        rows,
        levels >= 0,
        found["learned"],
        found["targeted"],
        found["remainder"],
        at_average,
        found.get("reference"),
        working,
    )
    return gathered, others


def _read(solution: Solution, also: Also | None, block: Replay) -> dict[str, Any]:
    """Return one block's part of `Gathered`, with the remainder R as rows × parameters.

    For an expected mean, R has the term π × coefficient × (Y − Q) for each row of another level,
    where π is the row's part in the reference. For a standardized mean, R is by default the
    influence function less the own rows' coefficient × (Y − Q). It is zero if the population is the
    sample itself.
    """
    estimand = solution.study.estimand
    value = solution.values_for_blocks
    terms = estimand.residual_sum(block, value)
    name = terms.regression
    by = terms.by
    levels = np.zeros(len(block.rows), int) if by is None else block.codes(by)

    def own(values: Floats) -> Floats:
        return (values if by is None else block.own(values, by))[:, 0]

    outcome = terms.outcome
    counted = []
    if outcome is None:
        outcome = block.target(name)
        counted = block.counted(name)
    found = {
        "level": levels,
        "coefficient": own(terms.coefficients) * np.prod(counted, axis=0).ravel(),
        "outcome": own(outcome),
        "learned": own(block.raw(name)),
        "initial": own(block.initial(name)),
        "targeted": own(block[name] if by is None else block.own(name, by)),
    }
    cells = (np.flatnonzero(levels >= 0), levels[levels >= 0])
    kind = solution.study.outcome.type
    if (reference := terms.reference) is not None:  # the other levels' rows are the remainder
        found["reference"] = own(reference)
        remainder = reference * found["coefficient"][:, None].astype(reference.dtype)
        remainder[cells[0], cells[1] % reference.shape[1]] = 0
        if terms.few_references:
            found["working"] = _working_variances(found["initial"], block, kind)
            factors = (block.weights * found["working"])[:, None]
            found["working_of_others"] = block.total(remainder, remainder, factors)
        remainder *= (found["outcome"] - found["initial"])[:, None].astype(reference.dtype)
    else:
        if solution.estimator.population == "sample":
            remainder = np.zeros((len(block.rows), len(value)))
        elif (remainder := terms.remainder) is None:
            remainder = np.array(solution.terms(block, estimand.influence, value))
            residuals = found["coefficient"] * (found["outcome"] - found["targeted"])
            remainder[cells] -= residuals[cells[0]]
        found["pooled"] = found["initial"] if terms.pooled is None else own(terms.pooled)
        found["centre"] = block.total(estimand.plug_in(block.untargeted(name, terms.pooled)))
    found |= {"remainder": remainder} | _as_given(terms, block)
    return found | {f"also {key}": each for key, each in (also(block) if also else {}).items()}


def _as_given(terms: ResidualSum, block: Block) -> dict[str, Any]:
    given = {
        "exposure": terms.exposure and block.column(terms.exposure)[:, 0],
        "cell": terms.cell and block.codes(terms.cell),
        "inflation": terms.inflation,
    }
    return {key: values for key, values in given.items() if values is not None}


def _working_variances(means: Floats, block: Block, kind: str) -> Floats:
    """Return the variance of each row's outcome at its mean μ, up to a constant factor.

    It is μ (1 − μ) for a binary outcome, μ / w for a rate whose weight w is its time at risk, and 1
    for any other outcome.
    """
    if kind == "binary":
        return np.maximum(means * (1.0 - means), ROUNDING, dtype=float)
    return (
        np.maximum(means, ALMOST_NEVER) / (block.weights + TINY)
        if kind == "rate"
        else np.ones(len(means))
    )
