"""A stepwise search for the steps, hinges and products of them that explain a target.

It is Friedman's (1991) MARS, with step functions as well as hinges. In each round, the terms so far
(the *parents*) are multiplied by one more factor, and the most promising products join a pool.
Stepwise least squares then keeps the terms of the pool whose z² exceeds `HURDLE`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dger

from tmle._numerics.guards import ROUNDING
from tmle._types import Floats, Integers

# A term is kept if its z² exceeds this. A threshold of about 20 would predict best. This one is
# lower because an extra term adds noise, which intervals allow for, whereas a missing term adds
# bias, which they do not.
HURDLE = 10
# A term is dropped only once its z² is below this share of the threshold. The value only has to be
# a little under 1, so that no term can enter and leave for ever.
_SHARE_TO_STAY = 0.9
# A term has at most this many factors. The value is a judgement: higher interactions are hard to
# find, and rest on few rows.
MOST_FACTORS = 3
# A term must be nonzero on at least this many rows. The value is a judgement, meant to keep a term
# from fitting a few outliers.
FEWEST_ROWS = 20
# Each column offers this many of its quantiles as knots. The value is a judgement between speed and
# how closely a step can be placed.
KNOTS = 24
# These four limits are judgements, which bound the time that a search takes.
ROUNDS = 7  # a search has at most this many rounds
PARENTS = 60  # a round extends at most this many terms
CANDIDATES = 100  # it pools this many of the best products, each with its mirror image
MOVES = 60  # it then adds or drops a term at most this many times
# Each term's sum of squares is raised by this share, so that collinear terms can be solved for. It
# is too small to shrink the other slopes noticeably.
RIDGE = 1e-4
# These are the step and the hinge in d = x − knot, each with its mirror image. If either of a pair
# is promising, both join the pool.
SHAPES: tuple[tuple[Callable[[Floats], Any], ...], ...] = (
    (lambda d: d > 0, lambda d: d <= 0),
    (lambda d: np.maximum(d, 0), lambda d: np.maximum(-d, 0)),
)


class TermFactor(NamedTuple):
    column: int
    shape: int
    side: int
    knot: float


Term = tuple[TermFactor, ...]  # the product of its factors; the empty term is the constant


def evaluate(terms: Sequence[Term], columns: Floats, scales: Floats | float = 1) -> Floats:
    """Return terms × rows, given columns × rows. Each row is multiplied by its scale."""
    values = np.full((len(terms), columns.shape[1]), scales, columns.dtype)
    for product, term in zip(values, terms, strict=True):
        for column, shape, side, knot in term:
            product *= SHAPES[shape][side](columns[column] - knot)
    return values


def search_terms(columns: Floats, target: Floats, weights: Floats) -> list[Term]:
    """Return the terms that were kept, the constant first. `columns` is columns × rows."""
    columns = np.ascontiguousarray(columns)  # A term reads whole columns.
    grid = _Grid(columns)
    roots = np.sqrt(weights / weights.mean()).astype(columns.dtype)
    residuals = target = roots * (target - np.average(target, weights=weights)).astype(roots.dtype)
    terms: list[Term] = [()]
    last_tried: dict[Term, int] = {}
    for number in range(ROUNDS):
        parents = sorted(_parents(terms), key=lambda term: last_tried.get(term, -1))[:PARENTS]
        # The constant is never marked as tried, so it is a parent in every round.
        last_tried |= dict.fromkeys(filter(None, parents), number)
        products = grid.promising(parents, evaluate(parents, columns, roots), residuals)
        pool = list(dict.fromkeys([*terms, *parents, *products]))
        values = evaluate(pool, columns, roots)
        is_broad = np.array([np.count_nonzero(row != 0) >= FEWEST_ROWS for row in values])
        is_broad[0] = True
        pool = [pool[k] for k in np.flatnonzero(is_broad)]
        values = values if is_broad.all() else values[is_broad]
        kept, slopes = _stepwise(values, target, len(terms))
        terms = [pool[k] for k in kept]
        before = residuals @ residuals
        residuals = target - slopes.astype(target.dtype) @ values[kept]
        after = residuals @ residuals
        if before - after < HURDLE * after / len(target) and len(parents) < PARENTS:
            break
    return terms


def _parents(terms: Sequence[Term]) -> list[Term]:
    """Return the terms that may gain a factor: each term, and each term less one of its factors.

    Dropping one factor and gaining another is how a knot moves.
    """
    shorter = [[term[:k] + term[k + 1 :] for k in range(len(term))] for term in terms]
    found = (each for term, rest in zip(terms, shorter, strict=True) for each in (term, *rest))
    return [term for term in dict.fromkeys(found) if len(term) < MOST_FACTORS]


class _Grid:
    """Each column cut at its knots, so that sums over the bins score every factor at once.

    A gain is the same for f as for f less a constant. So each factor is measured from its value in
    the column's fullest bin, whose rows then need not be read. For an indicator that is most rows.
    """

    def __init__(self, columns: Floats) -> None:
        count, rows = columns.shape
        self.knots = np.sort(columns)[:, np.arange(KNOTS) * rows // KNOTS]
        bins = np.array([*map(np.searchsorted, self.knots, columns)])
        bins += (KNOTS + 1) * np.arange(count)[:, None]
        sizes = np.bincount(bins.ravel(), minlength=count * (KNOTS + 1)).reshape(count, -1)
        totals = np.bincount(bins.ravel(), columns.ravel(), sizes.size).reshape(count, -1)
        means = (totals / np.maximum(sizes, 1)).astype(columns.dtype)
        gaps = means[:, None, :] - self.knots[:, :, None]
        # Columns × factors × bins.
        factors = np.hstack([f(gaps) for pair in SHAPES for f in pair], dtype=columns.dtype)
        fullest = sizes.argmax(axis=1)
        self.factors = factors - np.take_along_axis(factors, fullest[:, None, None], axis=2)
        self.squared = self.factors**2
        is_read = (bins % (KNOTS + 1) != fullest[:, None]).T
        starts = np.append(0, np.cumsum(is_read.sum(axis=1)))
        entries = np.ones(starts[-1], columns.dtype), bins.T[is_read], starts
        self.members = sparse.csc_array(entries, shape=(sizes.size, rows))

    def promising(self, parents: list[Term], values: Floats, residuals: Floats) -> Iterator[Term]:
        """Yield the products b f, of a parent b and a factor f, that explain most beyond b alone.

        For the residuals r, the gain is (Σ r b (f − f̄))² / Σ b² (f − f̄)², with f̄ = Σ b² f / Σ
        b². Each combination of parent, column and shape offers only its best knot.
        """
        by_row = np.ascontiguousarray(values.T)
        squares = self._by_bin(by_row**2)
        scores = self._by_bin(by_row * residuals[:, None])
        mass = np.einsum("ij,ij->i", values, values) + ROUNDING
        mean = self.factors @ squares / mass
        spread = (1 + RIDGE) * (self.squared @ squares) - mass * mean**2
        gains = (self.factors @ scores - mean * (values @ residuals)) ** 2 / (spread + ROUNDING)
        gains = gains.reshape(len(gains), len(SHAPES), 2 * KNOTS, len(parents))
        best = gains.max(axis=2)
        chosen = np.argsort(-best, axis=None, kind="stable")[:CANDIDATES]
        columns, shapes, places = np.unravel_index(chosen, best.shape)
        knots = self.knots[columns, gains[columns, shapes, :, places].argmax(axis=1) % KNOTS]
        found = (each.tolist() for each in (columns, shapes, places, knots))
        for column, shape, parent, knot in zip(*found, strict=True):
            for side in (0, 1):
                yield tuple(sorted([*parents[parent], TermFactor(column, shape, side, knot)]))

    def _by_bin(self, values: Floats) -> Floats:
        """Add up rows × parents within the bins, as columns × bins × parents."""
        return np.asarray((self.members @ values).reshape(len(self.knots), KNOTS + 1, -1))


def _stepwise(values: Floats, target: Floats, start: int) -> tuple[Integers, Floats]:
    """Return the positions of the terms that are kept, the strongest first, and their slopes.

    The model begins with the first `start` terms. Sweeping a term in or out of the matrix of cross
    products (Goodnight, 1979) updates every slope and every partial sum of squares at once.
    """
    crossed = (values @ target)[:, None]
    matrix = np.block([[values @ values.T, crossed], [crossed.T, target @ target]]).astype(float)
    matrix[:-1, :-1] += RIDGE * np.diag(np.diag(matrix)[:-1])
    is_in = np.zeros(len(values), bool)

    def sweep(k: int) -> None:
        pivot = matrix[k, k]
        column = matrix[k].copy()
        dger(-1 / pivot, column, column, a=matrix.T, overwrite_a=True)  # less their outer product
        matrix[k] = matrix[:, k] = column / abs(pivot)
        matrix[k, k] = -1 / pivot
        is_in[k] = not is_in[k]

    def z_squared() -> Floats:
        variance = max(matrix[-1, -1], ROUNDING) / max(len(target) - is_in.sum(), 1)
        explained = matrix[-1, :-1] ** 2 / np.abs(np.diag(matrix)[:-1])
        return np.append(np.inf, (explained / variance)[1:])  # the constant stays

    for k in range(start):
        sweep(k)
    for _ in range(MOVES):
        z = z_squared()
        inside = np.where(is_in, z, np.inf)
        outside = np.where(is_in, 0, z)
        if inside.min() < _SHARE_TO_STAY * HURDLE:
            sweep(int(inside.argmin()))
        elif outside.max() > HURDLE:
            sweep(int(outside.argmax()))
        else:
            break
    kept = np.flatnonzero(is_in)
    kept = kept[np.argsort(-z_squared()[kept], kind="stable")]
    return kept, matrix[-1, kept]
