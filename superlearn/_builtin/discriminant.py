"""Linear discriminant analysis with shrunken class means: the learner for thousands of classes."""

import numpy as np
from scipy import sparse

from superlearn._builtin.base import Training, class_totals, precision
from superlearn._builtin.design import Design, gram, model_matrix
from superlearn._builtin.softmax import NEVER, Softmax
from superlearn._guards import ROUNDING, TINY
from superlearn._types import Floats

# An indicator is rare, and is modelled as Bernoulli, if its share of ones is below this. A one then
# lies over seven standard deviations from the mean. Under a normal model, a few rows that share the
# indicator would rule out every other class.
_RARE_SHARE = 0.02
# An indicator is also rare if fewer rows than this have it. The value is a judgement.
_RARE_ROWS = 20
# This is added to the within-class variances, to keep the slopes finite when columns are collinear
# or determine the class. It is small beside the standardized columns' total variance of 1.
_RIDGE = 1e-3


def fit_discriminant(training: Training) -> Softmax:
    """Bayes's rule, taking most columns as normal and rare indicators as Bernoulli."""
    design = training.shared(Design)
    mass = class_totals(training)
    matrix = model_matrix(training, design)
    rows = len(training.rows)
    entries = (
        training.weights.astype(matrix.dtype),
        training.target.astype(int),
        np.arange(rows + 1),
    )
    sums = sparse.csc_array(entries, shape=(len(mass), rows)) @ matrix
    means = sums[:, 1:] / np.where(mass > 0, mass, 1)[:, None]
    total = gram(matrix, training.weights)[1:, 1:]

    is_rare = design.is_indicator & (design.centre < max(_RARE_SHARE, _RARE_ROWS / rows))
    common, rare = np.flatnonzero(~is_rare), np.flatnonzero(is_rare)
    coefficients = np.empty((matrix.shape[1], len(mass)))
    normal, coefficients[1 + common] = _normal(
        means[:, common], total[np.ix_(common, common)], mass
    )
    bernoulli, coefficients[1 + rare] = _bernoulli(
        means[:, rare], design.centre[rare], design.scale[rare], mass
    )
    priors = np.log(np.maximum(mass, TINY) / rows)
    coefficients[0] = np.where(mass > 0, priors + normal + bernoulli, NEVER)
    return Softmax(design, coefficients.astype(precision(len(mass))))


def _normal(means: Floats, total: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """Return intercepts and slopes, each class mean shrunk by its reliability on each axis."""
    rows = mass.sum()
    classes = np.count_nonzero(mass)
    between = means.T * mass @ means
    variances, axes = np.linalg.eigh((total - between) / max(rows - classes, 1))
    whiten = axes / np.sqrt(np.maximum(variances, 0) + _RIDGE)
    variances, axes = np.linalg.eigh(whiten.T @ between @ whiten)
    signal = np.maximum(variances - (classes - 1), 0) / rows  # subtract what noise would give
    reliability = np.outer(mass, signal) / (np.outer(mass, signal) + 1)
    centres = means @ whiten @ axes * reliability
    return -np.sum(centres**2, axis=1) / 2, whiten @ axes @ centres.T


def _bernoulli(means: Floats, share: Floats, scale: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """Return intercepts and slopes, each class's share of ones shrunk toward the overall share.

    The prior's strength, in rows, is estimated from the excess of χ² over its degrees of freedom.
    It is at least 1 / share, so that the prior includes at least one row that has the indicator.
    """
    excess = np.maximum(mass @ means**2 - (np.count_nonzero(mass) - 1), ROUNDING)
    strength = np.maximum(mass.sum() / excess, 1 / share)
    shares = share + scale * means * mass[:, None] / (mass[:, None] + strength)
    zero = np.log1p(-shares)
    log_odds = np.log(shares) - zero - np.log(share / (1 - share))
    return zero.sum(axis=1) + log_odds @ share, (log_odds * scale).T
