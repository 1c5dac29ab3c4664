"""Rows that stand for several patients, and the rows that the engine gets in their place."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import tmle
from standardization._profile.inputs.columns import amounts
from standardization._types import Floats, Integers
from superlearn import as_frame

# Totals may stand for at most this many patients, since each becomes a row.
MOST_PATIENTS = 50_000_000
# A row takes about 450 bytes by the time of the tests, and never fewer than this.
_FEWEST_BYTES_A_PATIENT = 300
# These columns say which cell of a table a piece belongs to, and mark one piece of each row.
CELL = "cell of the table"
FIRST_PIECE = "first piece of a row"
# Each cell of person-time is cut into at least this many pieces, so that cross-fitting can spread
# every cell over the folds.
_LEAST_PIECES = 10
# A small table is cut more finely, into about this many pieces in all. It is a judgement.
_PIECES_IN_ALL = 10_000


def expand(
    data: pd.DataFrame, outcome: str, trials: str | None, frequency: str | None
) -> tuple[pd.DataFrame, Integers]:
    """Return a row for each patient, and the position of the row that each came from.

    The `trials` and `frequency` columns become 1, so that expanding again changes nothing.
    """
    ones = np.ones(len(data))
    sizes = ones if trials is None else amounts(data, trials, "trials", whole=True)
    copies = ones if frequency is None else amounts(data, frequency, "frequency", whole=True)
    if not 0 < (total := sizes @ copies) <= MOST_PATIENTS:
        raise ValueError(
            f"The totals stand for {total:,.0f} patients, and from 1 to {MOST_PATIENTS:,} can be "
            "profiled. Check the column; for events in a large population, use exposure=."
        )
    _require_memory(int(total))
    patients = (sizes * copies).astype(int)
    sources = np.repeat(np.arange(len(data)), patients)
    expanded = data.take(sources).reset_index(drop=True)
    if trials is not None:
        events = amounts(data, outcome, "outcome", whole=True, complete=False)
        if excess := int(np.sum(events > sizes)):
            raise ValueError(
                f"Outcome {outcome!r} has more events than trials={trials!r} in {excess} rows. "
                "Correct them; if a patient can have several events, use exposure= instead."
            )
        place = np.arange(len(sources)) - (np.cumsum(patients) - patients)[sources]
        expanded[outcome] = np.clip((events * copies)[sources] - place, 0, 1)
    for name in {trials, frequency} - {None}:
        expanded[name] = np.int8(1)
    return expanded, sources


def _require_memory(patients: int) -> None:
    """Ask the system for the memory now, without touching it, so as to fail before the fit."""
    needed = patients * _FEWEST_BYTES_A_PATIENT
    try:
        np.empty(needed, np.uint8)
    except MemoryError:
        raise ValueError(
            f"The totals stand for {patients:,} patients. Each becomes a row, and that needs over "
            f"{needed / 1e9:.0f} GB of memory, which this machine cannot give. For events in a "
            "large population, name the column of its size as exposure=."
        ) from None


def cells_of(data: pd.DataFrame, keys: Sequence[str], events: Floats) -> Integers:
    """Number the cells of a table. Rows that agree in all the `keys` are parts of one cell.

    Rows with a blank count are kept apart from the rest.
    """
    labels = pd.util.hash_pandas_object(data[list(dict.fromkeys(keys))], index=False)
    return np.asarray(
        pd.factorize(2 * labels.factorize(sort=True)[0] + np.isnan(events), sort=True)[0]
    )


def varying_within(data: pd.DataFrame, cells: Integers) -> list[Any]:
    """Return the columns in which some cell's rows differ."""
    firsts = np.unique(cells, return_index=True)[1][cells]
    texts = ((name, column.astype(str).factorize()[0]) for name, column in data.items())
    return [name for name, codes in texts if np.any(codes != codes[firsts])]


def divide(
    data: pd.DataFrame,
    cells: Integers,
    exposure: str,
    outcome: str,
    events: Floats,
    *,
    add_up: bool,
) -> tuple[pd.DataFrame, Integers]:
    """Cut each row of person-time into equal pieces, and return the row that each came from.

    Cross-fitting would otherwise predict a cell from models that had seen no similar row. Events
    are assigned to the pieces at random, which splits a Poisson count into independent Poisson
    counts. With `add_up`, the first row of each cell takes the whole cell's time and events. It
    then makes no difference how the cell was split into rows.
    """
    times = amounts(data, exposure, "exposure")
    rows = np.arange(len(data))
    if add_up:
        rows = np.unique(cells, return_index=True)[1]
        times = np.bincount(cells, times).astype(float)[cells]
        events = np.bincount(cells, events).astype(float)[cells]
    pieces = max(_LEAST_PIECES, _PIECES_IN_ALL // len(rows))
    # Times are compared in single precision, in which the order of addition does not show.
    by_content = rows[np.lexsort((cells[rows], times[rows].astype(np.float32), events[rows]))]
    totals = np.nan_to_num(events[by_content]).astype(int)
    counts = np.random.default_rng(0).multinomial(totals, np.full(pieces, 1 / pieces))
    sources = np.repeat(by_content, pieces)
    divided = data.take(sources).reset_index(drop=True)
    divided[outcome] = np.where(np.isnan(events[sources]), np.nan, counts.ravel())
    divided[exposure] = times[sources] / pieces
    divided[CELL] = cells[sources]
    divided[FIRST_PIECE] = np.arange(len(sources)) % pieces == 0
    return divided, sources


def is_given_by_row(options: dict[str, Any]) -> bool:
    """Whether the user gave each row a value of its own: an expected value, fold or prediction."""
    learners = options.get("learners")
    nuisances = learners.values() if isinstance(learners, Mapping) else [learners]
    is_known = any(isinstance(each, tmle.Known) for each in nuisances)
    return is_known or "expected" in options or np.ndim(options.get("folds", 0)) > 0


def expand_options(options: dict[str, Any], index: pd.Index, sources: Integers) -> dict[str, Any]:
    """Repeat whatever was given row by row: fold labels and known predictions."""

    def repeated(values: Any) -> Any:
        if isinstance(values, tmle.Known):
            return tmle.Known(repeated(values.values))
        if hasattr(values, "columns"):
            values = as_frame(values)
        if np.ndim(values) == 0 or len(values) != len(index):
            return values
        if not isinstance(values, pd.Series | pd.DataFrame):
            return np.asarray(values)[sources]
        if index.is_unique and values.index.is_unique and values.index.isin(index).all():
            values = values.loc[index]
        return values.take(sources).reset_index(drop=True)

    options = dict(options)
    if "folds" in options:
        options["folds"] = repeated(options["folds"])
    if isinstance(learners := options.get("learners"), Mapping):
        options["learners"] = {
            name: repeated(learner) if isinstance(learner, tmle.Known) else learner
            for name, learner in learners.items()
        }
    return options


def warn_of_empty_providers(given: pd.Series, expanded: pd.Series) -> None:
    if empty := given[~given.isin(expanded.unique())].dropna().unique().tolist():
        warnings.warn(
            f"The totals give no patients to {empty[:5]}, so the table has no row for them.",
            stacklevel=6,
        )


def warn_of_masked_cells(counts: pd.Series) -> None:
    if counts.hasnans:
        warnings.warn(
            f"Some of the table's counts in {counts.name!r} are blank. If they were masked as "
            "small, they are not missing at random: missing='model' takes them for typical cells, "
            "and small providers then look worse. Get the full counts, or merge cells.",
            stacklevel=6,
        )
