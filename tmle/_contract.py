"""The contract that every estimand must meet, checked exactly on a finite distribution."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from superlearn import collect_warnings
from tmle._data.checks import checked_nuisances
from tmle._engine import estimate
from tmle._inference.fit import Fit
from tmle._interface.estimand import Estimand
from tmle._interface.nuisances import Derived, Regression
from tmle._numerics.guards import ROUNDING
from tmle._targeting.estimators import TMLE
from tmle._types import Floats

_MASS = "probability of the row"


def check_estimand(
    estimand: Estimand,
    support: pd.DataFrame,
    *,
    truth: Callable[[pd.DataFrame, Floats], Any] | None = None,
    robust_to: Sequence[str] | None = None,
    random_state: int = 0,
) -> None:
    """Raise AssertionError unless the estimand's formulas are consistent with each other.

    Random probabilities are put on the rows of `support`, and each nuisance is computed exactly.
    Then the influence function must be the parameter's numerical derivative, targeting must solve
    the score equation, and the estimate must stay right with each nuisance wrong in turn.

    Parameters
    ----------
    estimand : Estimand
        The estimand to check.
    support : DataFrame
        Every combination of a few values of each column, as from `pd.MultiIndex.from_product`.
    truth : callable, optional
        A function of (support, probabilities) that computes what the estimand reports, straight
        from its definition. By default, the truth is taken to be the plug-in value at the exact
        nuisances.
    robust_to : list of str, optional
        The roles of the nuisances that may be wrong; by default all.
    random_state : int
        Seeds the probabilities.

    Examples
    --------
    >>> import tmle
    >>> values = {"w": [0, 1], "a": [0, 1], "y": [0, 1]}
    >>> support = pd.MultiIndex.from_product(values.values(), names=values).to_frame(index=False)
    >>> check_estimand(tmle.ATE("y", "a", ["w"]), support)
    """
    generator = np.random.default_rng(random_state)
    mass = generator.uniform(0.2, 1, len(support)) ** 2
    mass /= mass.sum()
    nuisances = {n: x for n, x in checked_nuisances(estimand).items() if not isinstance(x, Derived)}
    roles = {name: name.partition(":")[0] for name in nuisances}

    def fit(estimator: Any, wrong: Sequence[str] = (), mass: Floats = mass) -> Fit:
        # A full-grown tree returns each cell's mean, and so the exact nuisance.
        exact = {True: DecisionTreeRegressor(), False: DecisionTreeClassifier()}
        learners = {
            name: "mean" if roles[name] in wrong else exact[isinstance(nuisance, Regression)]
            for name, nuisance in nuisances.items()
        }
        data = support.assign(**{_MASS: mass})
        options = {"learners": learners, "estimator": estimator, "weights": _MASS}
        with collect_warnings():  # Warnings concern samples. Real faults fail the checks below.
            return estimate(estimand, data, folds=1, bound=0, balancing=False, **options)

    def parameter(mass: Floats) -> Floats:
        return np.ravel(truth(support, mass) if truth else fit("plug_in", mass=mass).value)

    exact = fit("plug_in")
    influence = exact.influence().to_numpy()
    true_value = parameter(mass)
    scale = np.sqrt(mass @ influence**2) + ROUNDING

    def require(found: Any, wanted: Any, tolerance: float, claim: str, hint: str = "") -> None:
        if not np.all(np.abs(np.ravel(found) - wanted) <= tolerance * scale):
            figures = f"for {list(exact)}, the estimand gives {np.ravel(found)}"
            raise AssertionError(f"{claim}: {figures} where {wanted} is right. {hint}".strip())

    require(exact.value, true_value, 1e-6, "What the estimand reports is not the parameter")
    require(mass @ influence, 0, 1e-6, "The influence function does not have mean zero")
    for _ in range(2):
        direction = generator.normal(size=len(mass))
        direction = mass * (direction - mass @ direction)
        slope = (parameter(mass + 0.01 * direction) - parameter(mass - 0.01 * direction)) / 0.02
        claim = "The influence function is not the derivative of the parameter"
        require(direction @ influence, slope, 1e-4, claim, "Is a residual term missing from it?")

    fluctuations: list[Any] = ["weighted", "covariate"]
    links: list[Any] = ["logit", "identity"]
    methods = [TMLE(fluctuation=f, link=link) for f, link in product(fluctuations, links)]
    targeted = [roles[name] for name in nuisances if nuisances[name].targeted]
    # An exact nuisance solves its score equation with no targeting, which would hide a fault. So
    # each nuisance is made wrong in turn.
    others = [[role] for role in dict.fromkeys(roles.values()) if role not in targeted]
    for method, wrong in [*product(methods, [targeted]), *product(methods[:1], others)]:
        left = mass @ fit(method, wrong).influence().to_numpy()
        claim = f"{method} does not solve the score equation of the whole influence function"
        require(left, 0, 1e-6, claim, "Is every nuisance with a residual term targeted?")
    for role in dict.fromkeys(roles.values()) if robust_to is None else robust_to:
        for estimator in (methods[0], methods[2], "one_step"):
            found = fit(estimator, wrong=[role]).value
            hint = (
                "Check that any indicator is in Clever's where=, and not in its values. If the "
                "estimand needs this nuisance to be right, leave it out of robust_to."
            )
            require(found, true_value, 1e-5, f"{estimator} is biased when {role!r} is wrong", hint)
