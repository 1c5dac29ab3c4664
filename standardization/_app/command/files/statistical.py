"""The files of Stata, SPSS and SAS."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from standardization._app.command.files import layout
from standardization._app.command.files.libraries import optional
from standardization._app.command.files.request import Request

MARKS = {  # by first bytes, or else by extension
    "sav": (b"$FL2", b"$FL3"),
    "dta": (b"<stata_dta>",),
    "xport": (b"HEADER RECORD*******LIB",),
    "sas7bdat": (bytes(12) + b"\xc2\xea\x81\x60",),
    "por": (),
}
_DAY = 86_400_000  # in milliseconds
_CARD = 80  # the bytes in one record of a SAS transport file
# By display format: the milliseconds in a unit, and the origin, which a duration lacks.
_STATA = {r"%-?t[cC]": (1, "1960-01-01"), r"%-?t?d": (_DAY, "1960-01-01")}
_SPSS = {r"[DM]?TIME": (1000, None), r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": (1000, "1582-10-14")}
_SAS = {
    r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|DT|(E|B|IS)8601D[TNZX]": (1000, "1960-01-01"),
    r"TIME|HHMM|MMSS|TOD|(E|B|IS)8601TM": (1000, None),
    r"(WEEK|WORD|NL)?DAT[EX]|YYM|MMDDYY|DDMMYY|MONYY|JULIAN|(E|B|IS)8601DA": (_DAY, "1960-01-01"),
}
_TIMES: dict[str, Any] = {"dta": _STATA, "sav": _SPSS, "por": _SPSS}


def read_statistical(path: Path, kind: str, request: Request) -> layout.Cells:
    read = partial(getattr(optional("pyreadstat"), f"read_{kind}"), str(path))
    if request.encoding and kind != "por":
        read = partial(read, encoding=request.encoding)
    _, about = read(metadataonly=True)
    header = about.column_names
    promised = about.number_rows or 0  # not all kinds record it
    positions = layout.match_names(header, request)
    layout.require_few_rows(promised, len(positions))
    wanted = list({header[i] for i in positions.values()})
    most = promised or layout.MOST_ROWS + 1
    table = read(usecols=wanted, row_limit=most, disable_datetime_conversion=True)[0]
    layout.require_few_rows(len(table))
    if len(table) < promised or (kind == "xport" and _ends_within_a_row(path, about)):
        raise ValueError(f"{path.name!r} is cut short. Copy or export it again.")

    def load(position: int) -> Any:
        column = table[name := header[position]]
        for pattern, (unit, origin) in _TIMES.get(kind, _SAS).items():
            if column.dtype.kind in "iuf" and re.match(
                pattern, about.original_variable_types.get(name) or ""
            ):
                spans = (1.0 * unit * column).round().to_numpy().astype("timedelta64[ms]")
                return pd.Series(spans if origin is None else np.datetime64(origin) + spans)
        if about.readstat_variable_types[name] == "float":  # 63.4, and not 63.400001525
            codes, values = column.factorize(use_na_sentinel=False)
            return pd.Series(values.to_numpy(np.float32).astype(str).astype(float)[codes])
        return column

    labels = {i: about.variable_value_labels.get(header[i], {}) for i in positions.values()}
    return layout.Cells(positions, load, layout.numbered(len(table)), value_labels=labels)


def _ends_within_a_row(path: Path, about: Any) -> bool:
    """A transport file records no count of rows, but pads its last record with spaces."""
    size = path.stat().st_size
    width = sum(about.variable_storage_width.values())
    with path.open("rb") as file:
        start = file.read(1 << 23).find(b"HEADER RECORD*******OBS") + _CARD
        file.seek(size - (size - start) % width)
        return bool(size % _CARD or file.read().strip(b" "))
