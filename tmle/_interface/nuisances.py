"""The kinds of nuisance that an estimand can ask for. None holds data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from tmle._interface.block import Block
from tmle._types import Floats

Formula = Callable[[Block], Floats]
Censoring = Callable[[Block], tuple[Floats, ...]]


@dataclass(frozen=True, kw_only=True)
class Nuisance:
    """The options that every kind of nuisance takes.

    Parameters
    ----------
    where : str, optional
        A 0/1 column that marks the rows to learn from. Every row is predicted.
    at : dict, optional
        {column: substitute}: predict with the substitute's values in that column.
    views : dict, optional
        Counterfactual predictions: further settings like `at`, read as `block[name, view]`.
    varying : str, optional
        A treatment among the predictors: predict at each of its levels, a column each.
    targeted : bool
        Move it until Σ H × residual = 0, with H from the estimand's `clever_covariate`.
    """

    where: str | None = None
    at: Mapping[str, str] = field(default_factory=dict)
    views: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    varying: str | None = None
    targeted: bool = False

    @property
    def follows_others(self) -> bool:
        """Whether its target is made from other nuisances, which must then be learned first."""
        return isinstance(self, Derived) or (isinstance(self, Regression) and self.sequential)


@dataclass(frozen=True)
class Regression(Nuisance):
    """E[target | on], targeted by default.

    Parameters
    ----------
    target : str, tuple or callable
        A column. With `sequential=True` it is an earlier regression's name, or (name, view), whose
        targeted prediction is the target; or a function of a `Block` that returns rows × 1.
    on : list of str
        The predictors' columns.
    where, at, views, varying, targeted : optional
        As for `Nuisance`.
    sequential : bool
        Whether the target is made from other nuisances.
    known : str, optional
        A column that replaces a sequential target wherever it is not blank, as after a death.
    start : callable, optional
        A function of a `Block` to learn from in place of a target that is a function. A bounded
        pseudo-outcome keeps predictions in range, and targeting still answers to the target.
    structural_zeros : bool
        A level may by design have all its targets at one limit, so that gets no warning.
    censoring : callable, optional
        If the target is a censored pseudo-outcome, a function like `FollowUp.censoring`. The
        diagnostics and the variance then allow for those who are seldom followed to the end.

    Examples
    --------
    >>> Regression("y", ["a", "w"], varying="a").targeted
    True
    """

    target: str | tuple[str, str] | Formula
    on: Sequence[str]
    _: KW_ONLY
    sequential: bool = False
    known: str | None = None
    start: Formula | None = None
    structural_zeros: bool = False
    censoring: Censoring | None = None
    targeted: bool = True

    @property
    def source(self) -> tuple[str, str | None] | None:
        """The (name, view) of the regression whose prediction is the target, if there is one."""
        if not self.sequential or callable(self.target):
            return None
        return self.target if isinstance(self.target, tuple) else (self.target, None)


@dataclass(frozen=True)
class Derived(Nuisance):
    """A regression that follows from other nuisances, as a risk does from hazards. It is targeted.

    Parameters
    ----------
    values : callable
        From a `Block` to the regression, given the others as they were learned.
    target : callable
        From a `Block` to what it predicts.
    where, at, views, varying, targeted : optional
        As for `Nuisance`.
    limits : tuple or str
        Within which each column lies on average: two numbers, or the name of a regression whose
        range it shares.
    on : list of str
        Unused, as nothing is learned.
    censoring : callable, optional
        As for `Regression`.

    Examples
    --------
    >>> Derived(lambda block: block["p"] * block["q"], lambda block: block.column("y")).limits
    (0.0, 1.0)
    """

    values: Formula
    target: Formula
    _: KW_ONLY
    limits: tuple[float, float] | str = (0.0, 1.0)
    on: Sequence[str] = ()
    censoring: Censoring | None = None
    targeted: bool = True


@dataclass(frozen=True)
class Propensity(Nuisance):
    """P(target = level | on): one model, with a column for each level.

    If `targeted`, its clever covariate has a column for each level, and one tilt of the whole
    distribution solves Σ Σₐ Hₐ (Iₐ − πₐ) = 0. Of two levels, a single column belongs to the second.

    Parameters
    ----------
    target : str
        The treatment's column.
    on : list of str
        The predictors' columns.
    where, at, views, varying, targeted : optional
        As for `Nuisance`.
    bounded : bool
        Pass False if the estimand never divides by it.
    needed : str, optional
        A column with the one level that each row divides by, blank if none. Only those count as
        bounded, and the treatment may then have a single level.

    Examples
    --------
    >>> Propensity("a", ["w"]).bounded
    True
    """

    target: str
    on: Sequence[str]
    _: KW_ONLY
    bounded: bool = True
    needed: str | None = None


@dataclass(frozen=True)
class Probability(Nuisance):
    """P(target = 1 | on), bounded below.

    Parameters
    ----------
    target : str
        A 0/1 column.
    on : list of str
        The predictors' columns.
    where, at, views, varying, targeted : optional
        As for `Nuisance`.

    Examples
    --------
    >>> Probability("seen", ["a", "w"], varying="a").targeted
    False
    """

    target: str
    on: Sequence[str]


@dataclass(frozen=True)
class Hazard(Nuisance):
    """P(target = 1 at time t | followed until t, on), a column for each distinct value of `time`.

    With `varying` it is rows × levels × times.

    Parameters
    ----------
    target : str
        The column that is 1 if follow-up ended in this way, and otherwise 0.
    on : list of str
        The predictors' columns.
    where, at, views, varying, targeted : optional
        As for `Nuisance`.
    time : str
        The column of times at which it ended.
    after : list of str
        0/1 columns for other ends, which come first at a tie.
    bounded : bool
        Pass True if the estimand divides by Π (1 − hazard).
    empirical : bool
        `on` is a single treatment, and each level gets its own events over its own rows at risk.
    entry : str, optional
        A column: the first time at which the row is at risk, if that is not the first of all.

    Examples
    --------
    >>> Hazard("lost", ["a", "w"], time="day", after=["died"], bounded=True).time
    'day'
    """

    target: str
    on: Sequence[str]
    _: KW_ONLY
    time: str
    after: Sequence[str] = ()
    bounded: bool = False
    empirical: bool = False
    entry: str | None = None


@dataclass(frozen=True)
class DensityRatio(Nuisance):
    """The density of `on` after a change, over its density as observed; bounded above.

    It is the odds from a classifier that tells changed rows from observed ones, and has no residual
    to target.

    Parameters
    ----------
    change : dict
        {column: the column that stands in for it}.
    on : list of str
        The predictors' columns.
    where, at, views, varying, targeted : optional
        As for `Nuisance`.

    Examples
    --------
    >>> DensityRatio({"dose": "new_dose"}, ["dose", "w"]).targeted
    False
    """

    change: Mapping[str, str]
    on: Sequence[str]


AnyNuisance = Regression | Derived | Propensity | Probability | Hazard | DensityRatio
