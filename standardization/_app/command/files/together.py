"""Open a file once, and read from it the columns and rows of one analysis or of several."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.command.files.columns import Column
from standardization._app.command.files.extract import Extract, typed
from standardization._app.command.files.formats import open_cells
from standardization._app.command.files.labels import identity
from standardization._app.command.files.layout import Cells, match_names
from standardization._app.command.files.request import Faults, Request, attempt_all
from standardization._app.command.files.selection import select_rows
from standardization._app.command.files.spelling import tidy
from standardization._app.command.files.successors import Succession

# A file of up to this many rows may be a published table, and is quick to read twice.
MOST_ROWS_OF_A_TABLE = 100_000


def read_extract(path: str | PathLike[str], **flags: Any) -> Extract:
    """Read a file of patients. `flags` are the fields of `Request`.

    Anything ambiguous raises a ValueError, with a line for each fault and its remedy.
    """
    request = Request(**flags)
    with open_cells(Path(path), request) as cells:
        succession = _succession(cells, request)
        extract = typed(succession.cells, request)
    _add_other_labels([extract], Path(path), len(cells.rows))
    return replace(extract, mergers=succession.mergers(extract.data[request.provider]))


def read_extracts(path: str | PathLike[str], requests: Mapping[str, Request]) -> dict[str, Extract]:
    """Read each indicator's extract. A row has the same label in all: its number in the file."""
    first = next(iter(requests.values()))
    shared = {field.name: getattr(first, field.name) for field in fields(Request)}
    shared |= {"all_covariates": any(each.all_covariates for each in requests.values())}
    union = _Union(**shared, parts=list(requests.values()))  # its notes are the first's
    extracts: dict[str, Extract] = {}

    def read(name: str, request: Request) -> None:
        try:
            own = replace(succession.cells, positions=match_names(cells.header, request))
            extracts[name] = typed(own, request)
        except ValueError as error:
            faults = (f"For the indicator {name!r}: {each}" for each in str(error).splitlines())
            raise Faults(*faults) from error

    with open_cells(Path(path), union) as cells:
        succession = _succession(cells, union)
        attempt_all(partial(read, *each) for each in requests.items())
    _add_other_labels(list(extracts.values()), Path(path), len(cells.rows))

    # Each cohort takes a provider's commonest spelling among its own rows, which may differ.
    spellings: dict[str, str] = {}
    for extract in extracts.values():
        providers = extract.data[union.provider].cat
        names = [spellings.setdefault(identity(each), each) for each in providers.categories]
        extract.data[union.provider] = providers.rename_categories(names)
        extract.data.index = pd.Index(extract.rows, name="row")
    return {
        name: replace(each, mergers=succession.mergers(each.data[union.provider]))
        for name, each in extracts.items()
    }


@dataclass(frozen=True, kw_only=True)
class _Union(Request):
    """Asks for every column that any of the `parts` needs."""

    parts: Sequence[Request]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.parts for name in part.names))

    @property
    def may_hold_totals(self) -> bool:
        return any(part.may_hold_totals for part in self.parts)

    def code_sets(self, header: Iterable[str]) -> dict[str, list[str]]:
        header = list(header)
        sets = [slots for part in self.parts for slots in part.code_sets(header).values()]
        return {",".join(slots): slots for slots in sets}


def _succession(cells: Cells, request: Request) -> Succession:
    if not len(cells.rows):
        raise ValueError("The file has a header but no rows of data. Export it again.")
    return Succession(cells, request)


def _add_other_labels(extracts: Sequence[Extract], path: Path, rows: int) -> None:
    """Add to a table the columns that were not asked for, since one may show which rows are sums.

    They are no part of the analysis, so a fault in them is no reason to stop it.
    """
    tables = [e for e in extracts if e.request.may_hold_totals and not e.request.sum_rows]
    if not tables or rows > MOST_ROWS_OF_A_TABLE or not path.is_file():
        return
    everything = replace(tables[0].request, all_covariates=True, notes=[])
    quiet = warnings.catch_warnings(action="ignore")
    with suppress(ValueError), quiet, open_cells(path, everything) as opened:
        every_row = Succession(opened, everything).cells
        for extract in tables:
            request = replace(extract.request, all_covariates=True, notes=[])
            own = replace(every_row, positions=match_names(opened.header, request))
            _add_labels(extract, select_rows(own, request), request)


def _add_labels(extract: Extract, cells: Cells, request: Request) -> None:
    taken = {cells.positions.get(name) for name in extract.data.columns}
    for name, position in cells.positions.items():
        with suppress(ValueError):
            if position not in taken and len(cells.rows) == len(extract.data):
                column = Column(cells, name, request)
                labels = [tidy(column.labelled(value)) for value in column.values]
                extract.data[name] = np.array(labels, object)[column.codes]
