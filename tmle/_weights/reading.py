"""Reading the terms Σ α (Y − Q) of an influence function from the estimand's own formulas.

The clever covariate H gives the rows that were seen, and their weights α. The plug-in formula gives
the population that they stand for. At a later visit, the population comes instead from the weights
of the visit before. `term` defines the symbols.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tmle._interface.nuisances import Derived, Regression
from tmle._interface.sparse import is_sparse
from tmle._targeting.replay import Replay
from tmle._targeting.shifted import change_with_prediction, change_with_targets, observed_covariate
from tmle._targeting.solution import Solution
from tmle._types import Floats, Integers
from tmle._weights.term import Seen, Term, Wanted

# Beyond this many rows × columns, an evenly spaced sample of the rows stands for the population, so
# that memory stays bounded.
_MOST_CELLS = 2**22
# That sample aims at no fewer rows than this, which give a share a standard error of about 0.01.
_FEWEST_ROWS = 2_000
_FEW_COLUMNS = 3  # up to this many, it is quickest to move each column in turn
_OF_CENSORING = "is known", "1/G", "share"
_FIELDS = "row", "column", "H", "Q", "residual", *_OF_CENSORING  # kept for each weighted cell


class Link(NamedTuple):
    """The parameter that each column of a regression enters, with the weight α = `factors` × H."""

    parameters: Integers
    factors: Floats


def terms_of(solution: Solution) -> list[Term]:
    """Return the terms, each after the one that gives its population."""
    return solution.once(_read)


def has_inverse_weights(solution: Solution) -> bool:
    """Say whether the estimand needs unobserved outcomes, such as those under another treatment."""
    block = solution.block(solution.blocks.order[:2])
    return any(
        regression.where
        or regression.views
        or regression.censoring
        or block.clever(name).where is not None
        for name, regression in solution.targeted_regressions.items()
    )


def _read(solution: Solution) -> list[Term]:
    study = solution.study
    order = solution.blocks.order
    stride = math.ceil(len(order) / max(_MOST_CELLS // study.width, _FEWEST_ROWS))
    block = solution.block(order[::stride])
    seen, seen_stride = _gather_seen(solution, block, stride)

    terms: list[Term] = []
    links: dict[str, Link] = {}
    for name in reversed(solution.targeted_regressions):  # from the first visit to the last
        links[name] = link = _link(solution, block, name)
        earlier = _earlier(solution, name, links)
        settings = _populations(solution, block, name, earlier, links)
        own = _columns(seen[name], len(link.factors))
        before = {(t.column, t.is_negative): t for t in terms if t.regression == earlier}
        for column, cells in enumerate(own):
            factor = link.factors[column]
            parameter = int(link.parameters[column])
            for is_negative in (False, True):
                half = {key: x[(cells["H"] < 0) == is_negative] for key, x in cells.items()}
                weights = np.abs(factor * half["H"])
                term = Term(
                    study.sample,
                    name,
                    column,
                    is_negative,
                    is_negative != (factor < 0),
                    parameter,
                    Seen(half["row"], weights, half["Q"], half["residual"], seen_stride),
                    _wanted(settings, block.rows, column, is_negative, abs(factor), stride),
                    before.get((column, is_negative)),
                )
                if len(term.seen.rows) or len(term.wanted.rows):
                    terms += [term, *_after_censoring(term, half)]
    return terms


def _gather_seen(
    solution: Solution, block: Replay, stride: int
) -> tuple[dict[str, dict[str, Any]], int]:
    """Return each regression's cells that have weight, and the stride at which rows were read.

    Every row is read, unless a regression has more such cells than rows. Then only every
    `stride`-th row is read, to bound the memory.
    """
    names = list(solution.targeted_regressions)
    cells = [np.count_nonzero(np.asarray(observed_covariate(block, name))) for name in names]
    stride = stride if max(cells, default=0) > len(block.rows) else 1
    blocks = replace(solution.blocks, order=solution.blocks.order[::stride])
    how = {f"{field} of {name}": "joined" for name in names for field in _FIELDS}
    found = blocks.gather(partial(_seen_cells, solution), how)
    by_name = {
        name: {field: found[key] for field in _FIELDS if (key := f"{field} of {name}") in found}
        for name in names
    }
    return by_name, stride


def _seen_cells(solution: Solution, places: Integers) -> dict[str, Any]:
    block = solution.block(places)
    found: dict[str, Any] = {}
    for name, regression in solution.targeted_regressions.items():
        covariate: Any = observed_covariate(block, name)
        has_weight = block.weights > 0
        if is_sparse(covariate):
            rows = np.flatnonzero(has_weight & (covariate.entries != 0))
            columns = covariate.codes[rows]
            values = covariate.entries[rows]
        else:
            rows, columns = np.nonzero(has_weight[:, None] & (covariate != 0))
            values = covariate[rows, columns]

        matrices = {"Q": block[name], "Y": block.target(name)}
        if regression.censoring is not None:
            matrices |= zip(_OF_CENSORING, regression.censoring(block), strict=True)
        cells = {
            key: np.broadcast_to(matrix, covariate.shape)[rows, columns].astype(float)
            for key, matrix in matrices.items()
        }
        cells["residual"] = cells.pop("Y") - cells["Q"]
        cells |= {"row": block.rows[rows], "column": columns, "H": values.astype(float)}
        found |= {f"{field} of {name}": each for field, each in cells.items()}
    return found


def _columns(cells: Mapping[str, Any], width: int) -> Iterator[dict[str, Any]]:
    order = np.argsort(cells["column"], kind="stable")
    for part in np.split(order, np.searchsorted(cells["column"][order], np.arange(1, width))):
        yield {key: values[part] for key, values in cells.items()}


def _link(solution: Solution, block: Replay, name: str) -> Link:
    """Find the parameter that each column enters, and the factor with which it does."""
    covariate = np.asarray(observed_covariate(block, name))

    def change(shift: Floats) -> Floats:
        return change_with_targets(block, solution.efficient_influence, {name: shift})

    parameters, weights = _by_column(change, covariate.shape[1], len(solution.values))
    products = np.sum(weights * covariate, axis=0)
    squares = np.sum(covariate**2, axis=0)
    return Link(parameters, np.divide(products, squares, np.ones(len(squares)), where=squares > 0))


def _by_column(
    change: Callable[[Floats], Floats], columns: int, parameters: int
) -> tuple[Integers, Floats]:
    """Return the parameter that each column moves most, and rows × columns of those derivatives."""
    if columns == parameters > _FEW_COLUMNS:
        # If each column moves only its own parameter, one shift of all the columns gives every
        # derivative. A second, uneven shift checks that this is so.
        uneven = 1 + np.arange(columns)[None] % 7 / 7
        together = change(np.ones((1, columns)))
        if np.allclose(change(uneven), uneven * together, 1e-2, 1e-3 * np.abs(together).max()):
            return np.arange(columns), together
    places = []
    derivatives = []
    for column in range(columns):
        moved = change(np.eye(1, columns, column))
        sizes = np.abs(moved).sum(axis=0)
        places.append(int(sizes.argmax()) if sizes.any() else column * parameters // columns)
        derivatives.append(moved[:, places[-1]])
    return np.array(places), np.column_stack(derivatives)


def _earlier(solution: Solution, name: str, links: Mapping[str, Link]) -> str | None:
    """Return the regression whose target is this one's prediction, column for column."""
    for other, link in links.items():
        source = getattr(solution.study.nuisances[other], "source", None)
        if source and source[0] == name and len(link.factors) == len(links[name].factors):
            return other
    return None


def _populations(
    solution: Solution, block: Replay, name: str, earlier: str | None, links: Mapping[str, Link]
) -> list[tuple[Floats, ...]]:
    """Return |m|, H and Q, as rows × columns, at each setting where the regression is needed."""
    study = solution.study
    clever = block.clever(name)
    shape = len(block.rows), len(links[name].factors)
    shares: dict[str | None, Floats] = {}
    if earlier is None:
        for view in (None, *clever.views):
            change = partial(change_with_prediction, block, solution.plug_in, (name, view))
            shares[view] = _by_column(change, shape[1], len(solution.values))[1]
    else:
        regression: Regression | Derived = solution.targeted_regressions[earlier]
        weights = links[earlier].factors * np.asarray(observed_covariate(block, earlier))
        if getattr(regression, "known", None) is not None:  # drop rows whose follow-up has ended
            weights = weights * np.isnan(study.known(earlier)[block.rows])
        shares[getattr(regression, "source", (name, None))[1]] = weights

    settings = []
    for view, share in shares.items():
        covariate = clever.values if view is None else clever.views[view]
        share = np.abs(share) * (block.weights > 0)[:, None]
        matrices = share, np.asarray(covariate), block[name, view]
        dtype = block.raw(name).dtype
        settings.append(tuple(np.broadcast_to(x, shape).astype(dtype, order="F") for x in matrices))
    return settings


def _wanted(
    settings: list[tuple[Floats, ...]],
    rows: Integers,
    column: int,
    is_negative: bool,
    factor: float,
    stride: int,
) -> Wanted:
    parts = []
    for matrices in settings:
        shares, covariate, predictions = (matrix[:, column] for matrix in matrices)
        is_wanted = (shares > 0) & ((covariate < 0) == is_negative)
        kept: Any = slice(None) if is_wanted.all() else is_wanted  # a slice spares the copies
        weights = np.abs(covariate[kept]) * float(factor)
        parts.append((rows[kept], shares[kept], weights, predictions[kept]))
    joined = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    return Wanted(*joined, stride)  # type: ignore[call-arg]


def _after_censoring(term: Term, cells: Mapping[str, Any]) -> list[Term]:
    """Return the term for censoring, if any row was censored.

    The uncensored rows stand for all the rows of `term`. Their weights are |α| / G, where G is the
    probability of remaining uncensored.
    """
    if "1/G" not in cells or cells["is known"].all():
        return []
    rows, before, predictions, residuals, stride = term.seen
    weights = before * cells["1/G"]
    known = cells["is known"] > 0
    seen = Seen(rows[known], weights[known], predictions[known], residuals[known], stride)
    wanted = Wanted(rows, before * cells["share"], weights, predictions, stride)
    return [replace(term, seen=seen, wanted=wanted, before=term, is_censoring=True)]
