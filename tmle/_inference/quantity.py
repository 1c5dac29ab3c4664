"""What kind of quantity an estimate is, which decides its null value and its interval."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from tmle._types import Booleans, Floats

Inference = Literal["calibrated", "effective_size", "wald"] | None

DERIVATIVES: dict[np.ufunc, Callable[..., tuple[Any, ...]]] = {
    np.add: lambda a, b: (1, 1),
    np.subtract: lambda a, b: (1, -1),
    np.multiply: lambda a, b: (b, a),
    np.divide: lambda a, b: (1 / b, -a / b**2),
    np.power: lambda a, b: (b * a ** (b - 1), None),
    np.log: lambda a: (1 / a,),
    np.exp: lambda a: (np.exp(a),),
}


@dataclass(frozen=True, eq=False)
class Expression:
    """An operation on numbers, other expressions and leaves.

    A leaf is a pair (estimate, row), or an `AtLimit`, which stands for a mean with no events.
    """

    operation: Callable[..., Any]
    operands: tuple[Any, ...]


def leaves(expression: Any) -> Iterator[Any]:
    if isinstance(expression, Expression):
        for operand in expression.operands:
            yield from leaves(operand)
    elif not isinstance(expression, float):
        yield expression


def evaluate(expression: Any, values: Mapping[Any, Any]) -> Any:
    if isinstance(expression, Expression):
        with np.errstate(divide="ignore", invalid="ignore"):
            return expression.operation(*(evaluate(each, values) for each in expression.operands))
    return expression if isinstance(expression, float) else values[expression]


class Quantity(NamedTuple):
    """What is known of one estimate beside its value and its influence function."""

    kind: Literal["mean", "difference", "other"] = "other"
    null: float = 0  # what the p-value tests; NaN where that would be a guess
    logged: bool = False  # whether the interval is formed on the log scale
    top: float | None = None  # the upper end of a probability's range: 1, or 100 for a percentage
    linear: bool = True  # whether it is linear in the estimand's parameters
    possible: tuple[float, float] = (-np.inf, np.inf)
    at_limit: bool = False  # whether it depends on a mean with no events
    expression: Any = None  # its formula in other estimates, if it is nonlinear or `at_limit`
    source: tuple[Any, int] | None = None  # the object that supplies its limits, and its row there
    comparison: str | None = None  # which level it compares with which, if its label does not say

    @property
    def positive(self) -> bool:
        return self.logged or self.top is not None


def mean_on_own_scale(values: Sequence[Floats], is_logged: Booleans) -> Floats:
    """Average several data sets' estimates. A ratio gets the geometric mean."""
    with np.errstate(divide="ignore", invalid="ignore"):
        geometric = np.exp(np.log(values).mean(axis=0))
        return np.asarray(np.where(is_logged, geometric, np.mean(values, axis=0)))


def quantity_of_sum(terms: Sequence[tuple[float, Quantity, Any]]) -> Quantity:
    """Return the `Quantity` of Σ c θ. A term is c, the `Quantity` of θ, and θ as a leaf."""
    ends = [sorted(c * end for end in each.possible) for c, each, _ in terms]
    found = Quantity(
        linear=all(each.linear for _, each, _ in terms),
        possible=(sum(low for low, _ in ends), sum(high for _, high in ends)),
        at_limit=any(each.at_limit for _, each, _ in terms),
    )
    if found.linear and not found.at_limit:
        return found
    products = [Expression(np.multiply, (each.expression or leaf, c)) for c, each, leaf in terms]
    return found._replace(expression=Expression(_total, tuple(products)))


def _total(*terms: Any) -> Any:
    return sum(terms)


def quantity_after(operation: np.ufunc, *operands: Quantity | float) -> Quantity:
    """Return the `Quantity` of an operation's result. A constant operand is given as a number."""
    known = [operand for operand in operands if isinstance(operand, Quantity)]
    found = _kind_after(operation, *operands)
    return found._replace(
        linear=found.linear and all(each.linear for each in known),
        possible=_range_after(operation, operands),
        at_limit=any(each.at_limit for each in known),
    )


def _kind_after(
    operation: np.ufunc, left: Quantity | float, right: Quantity | float = 0
) -> Quantity:
    match operation, left, right:
        case np.subtract, Quantity(), Quantity():
            return Quantity("difference")
        case np.subtract, float(whole), Quantity(top=top) if whole == top:
            return Quantity("mean", top=top)
        case np.add | np.subtract, _, _:
            return Quantity()

        case np.multiply, Quantity() as estimate, float(factor):
            return _scaled(estimate, factor)
        case np.divide, Quantity() as estimate, float(divisor):
            return _scaled(estimate, np.divide(1, divisor))
        case np.multiply, Quantity() as a, Quantity() as b:
            return Quantity(null=a.null * b.null, logged=a.positive and b.positive, linear=False)
        case np.divide, Quantity(kind="difference"), Quantity(kind=kind):
            # A ratio of two differences has no default null. The natural one is 0 for an
            # instrument, but 1 for a comparison of subgroups.
            return Quantity(null=np.nan if kind == "difference" else 0, linear=False)
        case np.divide, Quantity() as a, Quantity() as b:
            return Quantity(null=1, logged=a.positive and b.positive, linear=False)

        case np.power, Quantity() as base, float(power):
            null = np.power(base.null, power) if base.null > 0 or power > 0 else np.nan
            return Quantity(null=null, logged=base.logged, linear=False)
        case np.exp, _, _:
            return Quantity(null=1, logged=True, linear=False)
    return Quantity(linear=False)


def _scaled(estimate: Quantity, factor: float) -> Quantity:
    top = estimate.top * factor if estimate.top is not None and factor > 0 else None
    scaled = Quantity(estimate.kind, estimate.null * factor, estimate.logged and factor > 0, top)
    return scaled._replace(comparison=estimate.comparison) if factor > 0 else scaled


def _range_after(operation: np.ufunc, operands: Any) -> tuple[float, float]:
    """Interval arithmetic: the extremes are at the corners, unless a range passes through 0."""
    ranges = [each.possible if isinstance(each, Quantity) else (each, each) for each in operands]
    critical = {np.divide: -1, np.power: 0, np.log: 0}.get(operation)
    if critical is not None and ranges[critical][0] < 0:
        return -np.inf, np.inf
    with np.errstate(all="ignore"):
        corners = operation(*np.ix_(*np.array(ranges, float)))
    return float(np.fmin.reduce(corners, None)), float(np.fmax.reduce(corners, None))
