"""Settings in TOML: a key for each flag, `file` for the data, and some tables."""

import argparse
import difflib
import json
import tomllib
from collections.abc import Collection, Mapping
from datetime import date
from pathlib import Path
from typing import Any

from standardization._app.command.settings_tables import (
    OF_THE_COMPOSITE,
    TABLES,
    check_labels,
    check_successors,
    read_indicators,
)

# Every release refuses a key that it does not know, so new keys need no new format.
FORMAT = 1
MOST_BYTES = 1_000_000
# These change no figure, and a run from a report's settings must not overwrite that report.
_LEFT_OUT = {"settings", "given", "csv", "report", "pages", "patients", "save_model", "jobs"}
_LEFT_OUT |= {"by_indicator", "scheduler"}
SEVERAL_OUTCOMES = (
    "For a scorecard of several outcomes, give each a table in a --settings file: a line like "
    '[indicators.deaths], and below it outcome = "died".'
)


def read_settings(path: str, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the file's values by flag. `defaults` show which are lists, and which yes or no."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise ValueError("it is over a megabyte")
        is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")  # as PowerShell writes
        found = tomllib.loads(data.decode("utf-16" if is_wide else "utf-8-sig"))
    except OSError as error:
        raise ValueError(f"--settings {path} cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise ValueError(
            f"--settings {path} is not TOML in UTF-8: {error}. A line is like outcome = 'died'."
        ) from None
    version = found.pop("format", FORMAT)
    if type(version) is not int or version < 1:
        raise ValueError(
            f"In {path}, format must be a whole number. Write format = {FORMAT}, with no quotes."
        )
    if version != FORMAT:
        raise ValueError(
            f"{path} is not in format {FORMAT}. Upgrade this program, or correct `format`."
        )
    tables = {name: found.pop(name) for name in TABLES if name in found}
    settings = _checked(path, found, defaults)
    check_labels(path, tables.get("labels", {}), defaults)
    check_successors(path, tables.get("successors", {}), defaults)
    if "indicators" in tables:
        tables["indicators"] = read_indicators(path, tables["indicators"], defaults, _checked)
    return settings | tables


def _checked(where: str, found: dict[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for key, value in found.items():
        name = key.replace("-", "_")
        if name not in defaults or name == "settings":
            raise ValueError(f"{where} has no use for {key!r}. {_remedy(name, defaults)}")
        if name in settings:
            raise ValueError(f"{where} gives {name!r} twice. Keep one.")
        place = f"In {where.removesuffix(',')}, {key}"
        if name == "outcome" and isinstance(value, list):
            raise ValueError(f"{place} must be one text or number. {SEVERAL_OUTCOMES}")
        if name == "overdispersion":
            if not (isinstance(value, bool) or value == "empirical"):
                raise ValueError(f'{place} must be true, false or "empirical".')
        else:
            _check(place, value, defaults[name], is_switch=name == "refit")
        settings[name] = value
    return settings


def _remedy(name: str, defaults: Mapping[str, Any]) -> str:
    if name in OF_THE_COMPOSITE:
        return "It belongs in an indicator's table. A column of survey weights is `weights`."
    close = difflib.get_close_matches(name, defaults, n=1)
    return f"Did you mean {close[0]}?" if close else "The keys are the flags, less their dashes."


def _check(where: str, value: Any, default: Any, *, is_switch: bool) -> None:
    if is_switch or isinstance(default, bool):
        if not isinstance(value, bool):
            raise ValueError(f"{where} must be true or false, with no quotes.")
        return
    takes_many = isinstance(default, list)
    values = value if takes_many and isinstance(value, list) else [value]
    if not all(isinstance(each, str | int | float | date) for each in values):
        raise ValueError(f"{where} must be one text or number{', or a list of them' * takes_many}.")


def as_arguments(
    settings: Mapping[str, Any], defaults: Mapping[str, Any], typed: Collection[str]
) -> list[str]:
    """Return the settings as flags, less those that were `typed`, which replace them whole."""
    arguments = []
    for name, value in settings.items():
        flag = name.replace("_", "-")
        if name in ("file", *TABLES) or f"--{flag}" in typed or f"--no-{flag}" in typed:
            continue
        if name == "overdispersion" and value:
            arguments.append(f"--{flag}={str(value).lower()}")
        elif name == "refit" or isinstance(defaults[name], bool):
            arguments.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            arguments += [
                f"--{flag}={each}" for each in (value if isinstance(value, list) else [value])
            ]
    return arguments


def as_toml(flags: argparse.Namespace) -> str:
    """Defaults are written too, so that a later release cannot change them."""
    given = {name: value for name, value in vars(flags).items() if name not in _LEFT_OUT}
    tables = {name: given.pop(name) for name in TABLES}
    lines = [
        f"{name} = {_written(value)}"
        for name, value in ({"format": FORMAT} | given).items()
        if value is not None and value != []
    ]
    # A table takes every line below it, so the tables come last.
    for name, keys in tables.pop("indicators").items():
        lines += ["", f"[indicators.{_written(name)}]"]
        lines += [f"{key} = {_written(value)}" for key, value in keys.items()]
    for name, table in tables.items():
        lines += ["", f"[{name}]"] if table else []
        lines += [f"{_written(key)} = {_written(value)}" for key, value in table.items()]
    # Invisible characters are escaped, so that they survive being copied from a page.
    return "\n".join(
        "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in line) for line in lines
    )


def _written(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)
