"""The rule that decides how much of a proposed correction is worth the noise that it adds.

Adding δ to the regression moves an estimate by T = Σ c δ. The coefficient c comes from the
estimand: it is a row's part in the target population, less its weight. If the weights were right, T
would be only noise, of variance Σ c² δ². The excess of T² over that variance is taken as a squared
bias B, provided that T² is over DOUBT times the variance. The share s of δ minimizes

    B (1 − s)²  +  PRICE × the variance that s δ adds

Both terms are in units of each estimate's variance. They are averaged over the estimates, with
weights in proportion to the estimates' effective sizes.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tmle._corrections.balancing.residuals import Residuals
from tmle._numerics.guards import TINY
from tmle._types import Floats, Integers

# Added variance costs this much, relative to the same amount of squared bias. It is below 1 because
# confidence intervals allow for variance but not for bias. The exact value is a judgement.
PRICE = 0.2
# T² shows bias only if it exceeds this multiple of Σ c² δ². Similar rows share the estimation error
# of δ, which about doubles the variance of T.
DOUBT = 2
# A proposal is refused unless it lowers the loss by more than this. The value is a judgement of
# what is negligible: it equals a bias of about a twentieth of a standard error, or 1% of the
# variance.
LEAST_GAIN = 0.002
# These shares are tried. They go above 1 because a curved link can make a step on its scale remove
# less than the whole bias. The spacing and the upper end are judgements.
SHARES = np.linspace(0, 2, 21)

# Each item has some rows and their coefficients c, as arms × rows × estimates. There are several
# arms only if δ differs by arm.
Coefficients = Iterable[tuple[Integers, Floats]]


class Proposed(NamedTuple):
    """`change` estimates Q − Q̂, and `steps` are the same correction on the link's scale.

    Both are out of fold, as rows × arms. No share above `largest_share` is taken.
    """

    steps: Floats
    change: Floats
    largest_share: float = np.inf


def sizes_of(coefficients: Coefficients) -> Floats:
    """Return the effective number of rows behind each estimate, (Σ |c|)² / Σ c²."""
    mass = squares = np.zeros(1)
    for _, by_arm in coefficients:
        c = by_arm.sum(axis=0)
        mass = mass + np.abs(c).sum(axis=0)
        squares = squares + (c**2).sum(axis=0)
    return np.asarray(mass**2 / np.maximum(squares, TINY))


def worthwhile_share(
    residuals: Residuals, proposed: Proposed, arms: Integers, coefficients: Coefficients
) -> float:
    """Return the share s that minimizes the module's loss, or 0 if the gain is negligible.

    `arms` gives, for each row, the column of the steps that belongs to the arm that it received.
    """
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

        # A row that the regression did not learn from adds the mean squared residual, whatever the
        # share.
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
    losses[proposed.largest_share < SHARES] = np.inf
    return float(SHARES[losses.argmin()]) if losses[0] - losses.min() > LEAST_GAIN else 0.0
