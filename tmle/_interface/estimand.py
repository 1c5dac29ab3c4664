"""The interface that every estimand is written on, the built-in ones included."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tmle._interface.block import Block
from tmle._interface.nuisances import Nuisance
from tmle._interface.representer import Representer
from tmle._interface.residual_sum import ResidualSum
from tmle._types import Floats


@dataclass(frozen=True)
class Clever:
    """A clever covariate, H = `where` × `values`, with a column for each fluctuation parameter.

    `values` is H at the setting that the regression is predicted at, and `where` marks the rows
    that really had that setting. `views` gives the values at each of the regression's views.
    """

    values: Floats
    where: Floats | None = None
    views: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def observed(self) -> Floats:
        """H for the data as they were observed."""
        return self.values if self.where is None else self.values * self.where


class Estimand(ABC):
    """What to estimate: an immutable value that names columns and holds no data.

    Subclass it as a frozen dataclass with an `outcome` field. Methods that take a `Block` are pure
    functions of its arrays, and return a row for each of its rows.

    >>> import tmle
    >>> @dataclass(frozen=True)
    ... class Average(tmle.Estimand):
    ...     outcome: str
    ...     def nuisances(self):
    ...         return {}
    ...     def plug_in(self, block):
    ...         return block.column(self.outcome)
    ...     def influence(self, block, value):
    ...         return block.column(self.outcome) - value
    >>> fit = tmle.estimate(Average("y"), pd.DataFrame({"y": [1.0, 2.0, 6.0]}), folds=1)
    >>> fit.value, round(fit.std_error, 3)
    (3.0, 1.528)
    """

    outcome: str

    def __init_subclass__(cls, **options: Any) -> None:
        """What held for a parent's parameter is not taken to hold for a new formula."""
        super().__init_subclass__(**options)
        inherited = super(cls, cls).plug_in  # type: ignore[misc]
        if "plug_in" in vars(cls) and not getattr(inherited, "__isabstractmethod__", False):
            for name in {"parameter_range", "representer", "residual_sum"} - vars(cls).keys():
                setattr(cls, name, getattr(Estimand, name))

    def __post_init__(self) -> None:
        """Turn lists into tuples, and dicts into tuples of pairs, so that nothing can change."""
        for name, value in list(vars(self).items()):
            object.__setattr__(self, name, _frozen(value))

    def code_outcome(self, column: pd.Series, event: Any) -> tuple[pd.Series, Any] | None:
        """To read the outcome in your own way, return it as numbers, and the event's value.

        `event` is the argument of `estimate`. By default the engine reads the outcome.
        """
        return None

    def prepare(self, data: pd.DataFrame) -> pd.DataFrame:
        """Return the data with any derived columns added, the rows unchanged."""
        return data

    @abstractmethod
    def nuisances(self) -> Mapping[str, Nuisance]:
        """Name what must be learned, in the order of fitting and targeting.

        The text before a colon is the nuisance's role: "outcome:2" takes the "outcome" learners.
        """

    def parameters(self, data: pd.DataFrame) -> Sequence[Hashable]:
        """Label the columns of `plug_in` and `influence`."""
        return [type(self).__name__]

    def parameter_range(self, data: pd.DataFrame) -> tuple[float, float] | None:
        """If the parameters are means, return the range of what they average: (0, 1) for risks.

        Intervals then respect it, and stay valid for an arm that has no events.
        """
        return None

    def clever_covariate(self, block: Block, name: str) -> Clever:
        """Return what multiplies the residual of nuisance `name` in the influence function."""
        raise NotImplementedError(f"Define {type(self).__name__}.clever_covariate for {name!r}.")

    @abstractmethod
    def plug_in(self, block: Block) -> Floats:
        """Return rows × parameters, whose mean over the rows is the plug-in estimate."""

    @abstractmethod
    def influence(self, block: Block, value: Floats) -> Floats:
        """Return the efficient influence function at the parameters' `value`: rows × parameters."""

    def residual_sum(self, block: Block, value: Floats) -> ResidualSum:
        """Say with what coefficient each residual enters, to get calibrated tests and limits."""
        raise NotImplementedError(
            f"{type(self).__name__}.residual_sum is not defined, so it has no calibrated test."
        )

    def representer(self, block: Block) -> Representer:
        """Return the weights that `sensitivity` needs, for parameters linear in one regression."""
        raise NotImplementedError(
            f"{type(self).__name__}.representer is not defined, so confounding cannot be bounded. "
            "Means, ATE, ATT, ATC and PolicyMean have one."
        )

    def constrain(self, values: Floats) -> Floats:
        """Return the nearest values that are possible together, such as a curve that never falls.

        The influence function stays as it is.
        """
        return values

    def report(self, parameters: Any) -> Any:
        """Derive what the table shows, such as a contrast, from the parameters' `Estimate`."""
        return parameters


def _frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple | pd.Index | np.ndarray):
        return tuple(_frozen(item) for item in value)
    return value
