"""The one rule: how much of a proposed change is worth its noise.

Adding δ to the regression moves an estimate by T = Σ c δ. Here c is the estimand's own coefficient:
a row's part in the population, less its weight. If the weights were right, T would be mere noise,
of variance Σ c² δ². What T² has beyond that is a squared bias B. The share s of δ minimizes

    B (1 − s)²  +  PRICE × the variance that s δ adds

Both are in units of each estimate's variance, and are averaged over the estimates by their size.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tmle._corrections.balancing.residuals import Residuals
from tmle._numerics.guards import TINY
from tmle._types import Floats, Integers

PRICE = 0.2  # of variance against squared bias: intervals allow for the one and not the other
# Like rows share the error of δ itself, which about doubles the noise in T. Less is no bias.
DOUBT = 2
LEAST_GAIN = 0.002  # a bias of a twentieth of a standard error, or 1% of the variance
SHARES = np.linspace(0, 2, 21)  # above 1 they make up for the curve of the link

# Some rows, and their c for each arm in which δ differs: arms × rows × estimates.
Coefficients = Iterable[tuple[Integers, Floats]]


class Proposed(NamedTuple):
    """`change` estimates Q − Q̂, and `steps` bring it about on the link's scale.

    Both are out of fold, as rows × arms.
    """

    steps: Floats
    change: Floats


def sizes_of(coefficients: Coefficients) -> Floats:
    """Return about how many rows each estimate rests on: (Σ |c|)² / Σ c²."""
    mass = squares = np.zeros(1)
    for _, by_arm in coefficients:
        c = by_arm.sum(axis=0)
        mass = mass + np.abs(c).sum(axis=0)
        squares = squares + (c**2).sum(axis=0)
    return np.asarray(mass**2 / np.maximum(squares, TINY))


def worthwhile_share(
    residuals: Residuals, proposed: Proposed, arms: Integers, coefficients: Coefficients
) -> float:
    """`arms` has each row's own column of the steps."""
    is_used = residuals.weights > 0
    usual_square = np.mean(residuals.errors[is_used] ** 2)
    total = noise = by_share = variances = mass = squares = np.zeros(1)
    for rows, by_arm in coefficients:
        terms = np.einsum("aip,ia->ip", by_arm, proposed.change[rows])
        total = total + terms.sum(axis=0)
        noise = noise + (terms**2).sum(axis=0)

        block = residuals.take(rows)
        changes = block.change(SHARES[:, None, None] * proposed.steps[rows])
        by_share = by_share + sum(changes[..., arm] @ c for arm, c in enumerate(by_arm))

        # A row with no outcome here adds the usual noise, whatever the share.
        errors = block.errors - changes[:, np.arange(len(rows)), arms[rows]]
        c = by_arm.sum(axis=0)
        variances = variances + np.where(is_used[rows], errors**2, usual_square) @ c**2
        mass = mass + np.abs(c).sum(axis=0)
        squares = squares + (c**2).sum(axis=0)

    sizes = np.where(variances[0] > 1e-12 * variances[0].max(), mass**2 / (squares + TINY), 0)
    unit = sizes / (sizes.sum() or 1) / np.maximum(variances[0], TINY)
    moved = total**2 @ unit
    by_chance = noise @ unit
    bias = moved - by_chance if moved > DOUBT * by_chance else 0
    removed = (by_share * total) @ unit / (moved or 1)  # s itself, if the link is the identity
    losses = bias * (1 - removed) ** 2 + PRICE * (variances - variances[0]) @ unit
    return float(SHARES[losses.argmin()]) if losses[0] - losses.min() > LEAST_GAIN else 0.0
