"""The kinds of nuisance that an estimand can ask for. Each only names columns."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field


@dataclass(frozen=True, kw_only=True)
class Nuisance:
    """The options that every kind of nuisance takes.

    Parameters
    ----------
    where
        A 0/1 column that marks the rows to learn from. Every row is predicted.
    at
        {column: stand-in}: predict with the stand-in's values in that column.
    views
        Further settings like `at`, by name, read as `block[name, view]`.
    varying
        A treatment among the predictors: predict at each of its levels, a column each.
    """

    where: str | None = None
    at: Mapping[str, str] = field(default_factory=dict)
    views: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    varying: str | None = None


@dataclass(frozen=True)
class Regression(Nuisance):
    """E[target | on], which the engine targets. Options are those of `Nuisance`.

    `target` is a column or, with `sequential=True`, the name of an earlier regression, whose
    targeted prediction then becomes the target.
    """

    target: str
    on: Sequence[str]
    _: KW_ONLY
    sequential: bool = False


@dataclass(frozen=True)
class Propensity(Nuisance):
    """P(target = level | on): one model, a column for each level. Options are those of `Nuisance`.

    Pass `bounded=False` if the estimand never divides by it.
    """

    target: str
    on: Sequence[str]
    _: KW_ONLY
    bounded: bool = True


@dataclass(frozen=True)
class Probability(Nuisance):
    """P(target = 1 | on) for a 0/1 column, bounded below. Options are those of `Nuisance`."""

    target: str
    on: Sequence[str]


@dataclass(frozen=True)
class DensityRatio(Nuisance):
    """The density of `on` after a change, over its density as observed; bounded above.

    `change` is {column: stand-in}. The ratio is the odds from a classifier that tells changed
    rows from observed ones. Other options are those of `Nuisance`.
    """

    change: Mapping[str, str]
    on: Sequence[str]
