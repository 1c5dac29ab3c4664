"""What kind of quantity an estimate is, which settles its null value and its interval's scale."""

from typing import Any, Literal, NamedTuple

import numpy as np


class Traits(NamedTuple):
    """What is known of one estimate beside its value and its influence function."""

    kind: Literal["mean", "difference", "other"] = "other"
    null: float = 0  # what the p-value tests; NaN where that would be a guess
    logged: bool = False  # whether the interval is formed on the log scale
    top: float | None = None  # a risk lies between 0 and this: 1, or 100 for a percentage
    linear: bool = True  # in the parameters
    formula: Any = None  # how it follows from a mean that sits at a limit, if it does

    @property
    def positive(self) -> bool:
        return self.logged or self.top is not None


def traits_after(operation: np.ufunc, left: Traits | float, right: Traits | float = 0) -> Traits:
    """Return the traits of a result. An operand that is no estimate is given as a number."""
    linear = all(operand.linear for operand in (left, right) if isinstance(operand, Traits))
    match operation, left, right:
        case np.subtract, Traits(), Traits():
            return Traits("difference", linear=linear)
        case np.subtract, float(whole), Traits(top=top) if whole == top:
            return Traits("mean", top=top, linear=linear)
        case np.add | np.subtract, _, _:
            return Traits(linear=linear)

        case np.multiply, Traits() as estimate, float(factor):
            return _scaled(estimate, factor)
        case np.divide, Traits() as estimate, float(divisor):
            return _scaled(estimate, np.divide(1, divisor))
        case np.multiply, Traits() as a, Traits() as b:
            return Traits(null=a.null * b.null, logged=a.positive and b.positive, linear=False)
        case np.divide, Traits(kind="difference"), Traits(kind=kind):
            # A ratio of two effects is tested against 0 for an instrument, and 1 for subgroups.
            return Traits(null=np.nan if kind == "difference" else 0, linear=False)
        case np.divide, Traits() as a, Traits() as b:
            return Traits(null=1, logged=a.positive and b.positive, linear=False)

        case np.power, Traits() as base, float(power):
            null = np.power(base.null, power) if base.null > 0 or power > 0 else np.nan
            return Traits(null=null, logged=base.logged, linear=False)
        case np.exp, _, _:
            return Traits(null=1, logged=True, linear=False)
    return Traits(linear=False)


def _scaled(estimate: Traits, factor: float) -> Traits:
    top = estimate.top * factor if estimate.top is not None and factor > 0 else None
    logged = estimate.logged and factor > 0
    return estimate._replace(null=estimate.null * factor, top=top, logged=logged)
