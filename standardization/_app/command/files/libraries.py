"""The libraries that only some formats need, and what their errors mean."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from standardization._app.command.files import layout
from standardization._app.command.files.encodings import ENCODING_REMEDY
from standardization._app.command.files.request import Faults
from standardization._app.command.files.spelling import tidy


def optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"This format needs {module}. Run: pip install 'superlearn-tmle[files]'"
        ) from error


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise ValueError(f"{path.name!r} does not fit in memory. {layout.SMALLER}") from None
    except Exception as error:  # each library has exceptions of its own for a damaged file
        if type(error) in (ValueError, Faults) or isinstance(error, Warning):
            raise
        remedy = "If it is damaged, locked or in another format, save it again as CSV."
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            remedy = ENCODING_REMEDY
        raise ValueError(f"Cannot read {path.name!r}: {tidy(error)}. {remedy}") from error
