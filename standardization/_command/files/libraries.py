"""The libraries that only some formats need."""

import importlib
from typing import Any


def optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"This format needs {module}. Run: pip install 'superlearn-tmle[files]'"
        ) from error
