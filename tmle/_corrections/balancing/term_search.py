"""A stepwise search for the steps, hinges and products of them that explain a target.

It is Friedman's (1991) MARS, with steps beside the hinges. In each round the terms so far are
multiplied by one more factor, the most promising products join a pool, and stepwise least squares
keeps those of the pool whose z² clears a hurdle.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dger

from tmle._numerics.guards import ROUNDING
from tmle._types import Floats, Integers

# Below the z² of 20 or so that would predict best: a term too many adds noise, which intervals
# allow for, and a term too few adds bias, which they do not.
HURDLE = 10
MOST_FACTORS, FEWEST_ROWS = 3, 20  # of a term, and on which it is not zero
KNOTS = 24  # quantiles of each column
ROUNDS, PARENTS, CANDIDATES, MOVES = 7, 60, 100, 60  # the last three in a round; they bound time
RIDGE = 1e-4  # of a term's sum of squares, for terms that are collinear
# Steps and hinges in x − knot, each with its mirror image. If one is promising, both are pooled.
SHAPES: tuple[tuple[Callable[[Floats], Any], ...], ...] = (
    (lambda d: d > 0, lambda d: d <= 0),
    (lambda d: np.maximum(d, 0), lambda d: np.maximum(-d, 0)),
)


class TermFactor(NamedTuple):
    column: int
    shape: int
    side: int
    knot: float


Term = tuple[TermFactor, ...]  # their product; with none, the constant


def evaluate(terms: Sequence[Term], columns: Floats) -> Floats:
    """Return terms × rows, given columns × rows."""
    values = np.ones((len(terms), columns.shape[1]), columns.dtype)
    for product, term in zip(values, terms, strict=True):
        for column, shape, side, knot in term:
            product *= SHAPES[shape][side](columns[column] - knot)
    return values


def search_terms(columns: Floats, target: Floats, weights: Floats) -> list[Term]:
    """Return the terms that were kept, the constant first. `columns` is columns × rows."""
    grid = _Grid(columns)
    roots = np.sqrt(weights / weights.mean()).astype(columns.dtype)
    residuals = target = roots * (target - np.average(target, weights=weights)).astype(roots.dtype)
    terms: list[Term] = [()]
    last_tried: dict[Term, int] = {}
    for number in range(ROUNDS):
        parents = sorted(_parents(terms), key=lambda term: last_tried.get(term, -1))[:PARENTS]
        last_tried |= dict.fromkeys(filter(None, parents), number)  # the constant is always due
        products = grid.promising(parents, roots * evaluate(parents, columns), residuals)
        pool = list(dict.fromkeys([*terms, *parents, *products]))
        values = roots * evaluate(pool, columns)
        is_broad = np.count_nonzero(values, axis=1) >= FEWEST_ROWS
        is_broad[0] = True
        pool = [pool[k] for k in np.flatnonzero(is_broad)]
        values = values[is_broad]
        kept, slopes = _stepwise(values, target, len(terms))
        terms = [pool[k] for k in kept]
        before = residuals @ residuals
        residuals = target - slopes.astype(target.dtype) @ values[kept]
        after = residuals @ residuals
        if before - after < HURDLE * after / len(target) and len(parents) < PARENTS:
            break
    return terms


def _parents(terms: Sequence[Term]) -> list[Term]:
    """Each term may gain a factor, or exchange one, which is how a knot moves."""
    shorter = [[term[:k] + term[k + 1 :] for k in range(len(term))] for term in terms]
    found = (each for term, rest in zip(terms, shorter, strict=True) for each in (term, *rest))
    return [term for term in dict.fromkeys(found) if len(term) < MOST_FACTORS]


class _Grid:
    """Each column cut at its knots, so that sums over the bins score every factor at once."""

    def __init__(self, columns: Floats) -> None:
        count, rows = columns.shape
        self.knots = np.sort(columns)[:, np.arange(KNOTS) * rows // KNOTS]
        bins = np.array([*map(np.searchsorted, self.knots, columns)])
        bins += (KNOTS + 1) * np.arange(count)[:, None]
        entries = np.ones(bins.size, columns.dtype), bins.T.ravel(), count * np.arange(rows + 1)
        self.members = sparse.csc_array(entries, shape=(count * (KNOTS + 1), rows))
        totals = np.bincount(bins.ravel(), columns.ravel(), count * (KNOTS + 1))
        means = (totals / np.maximum(self.members.sum(axis=1), 1)).astype(columns.dtype)
        gaps = means.reshape(count, 1, -1) - self.knots[:, :, None]
        # Columns × factors × bins.
        self.factors = np.hstack([f(gaps) for pair in SHAPES for f in pair], dtype=columns.dtype)

    def promising(self, parents: list[Term], values: Floats, residuals: Floats) -> Iterator[Term]:
        """Yield the products b f that explain most beside their parent b alone.

        That is (Σ r b (f − f̄))² / Σ b² (f − f̄)², with f̄ = Σ b² f / Σ b². Each parent, column and
        shape offers its best knot only.
        """
        squares = self._by_bin(values**2)
        scores = self._by_bin(values * residuals)
        mass = squares.sum(axis=1, keepdims=True) + ROUNDING
        mean = self.factors @ squares / mass
        spread = (1 + RIDGE) * (self.factors**2 @ squares) - mass * mean**2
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
        sums = self.members @ np.ascontiguousarray(values.T)
        return np.asarray(sums.reshape(len(self.knots), KNOTS + 1, -1))


def _stepwise(values: Floats, target: Floats, start: int) -> tuple[Integers, Floats]:
    """Return the places of the terms that are kept, the strongest first, and their slopes.

    It begins with the first `start` of them. Sweeping a term in or out of the matrix of cross
    products (Goodnight, 1979) leaves every slope and every partial sum of squares in place.
    """
    both = np.vstack([values, target])
    matrix = (both @ both.T).astype(float)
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
        if inside.min() < 0.9 * HURDLE:  # a little lower, or a term could go in and out for ever
            sweep(int(inside.argmin()))
        elif outside.max() > HURDLE:
            sweep(int(outside.argmax()))
        else:
            break
    kept = np.flatnonzero(is_in)
    kept = kept[np.argsort(-z_squared()[kept], kind="stable")]
    return kept, matrix[-1, kept]
