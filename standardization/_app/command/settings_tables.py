"""The tables of a settings file: [labels], [successors] and [indicators]."""

import math
from collections.abc import Callable, Mapping
from typing import Any

TABLES = ("indicators", "successors", "labels")
# The CSV has the composite among the indicators, by this name.
COMPOSITE = "composite"
# These keys of an indicator are no flags. Each has its default.
OF_THE_COMPOSITE = {"weight": 1, "higher_is_better": False}
# The other flags are about the file, who is who, the rules or the outputs, which all must share.
_OWN_KEYS = (
    "outcome event missing where na_values not_missing same_codes covariates all_covariates "
    "exclude categorical codes trials exposure time horizon entry censored frequency weights rows "
    "sum_rows expected expected_unit model within baseline direct groups learners balancing "
    "textbook repeats separately outcome_name patient_name time_unit per"
)
_EXAMPLE = 'a line like [indicators."Death by day 30"], and below it that indicator\'s keys'


def check_labels(path: str, labels: Any, defaults: Mapping[str, Any]) -> None:
    if not isinstance(labels, dict):
        raise ValueError(
            f'In {path}, labels must be a table: [labels], and then lines like "sex=F" = "women".'
        )
    for key, label in labels.items():
        if isinstance(label, str) and label.strip():
            continue
        if isinstance(label, dict):
            remedy = f'Write "{key}=VALUE" = "its label", and put a key that has a point in quotes.'
        elif key.replace("-", "_") in defaults:
            remedy = "If it is a setting, move it above [labels]."
        else:
            remedy = "Write its words in quotes."
        raise ValueError(f"In {path}, the label for {key!r} must be text, and not empty. {remedy}")


def check_successors(path: str, successors: Any, defaults: Mapping[str, Any]) -> None:
    if not isinstance(successors, dict):
        raise ValueError(
            f"In {path}, successors must be a table: [successors], and then lines like "
            '"OLD" = "NEW".'
        )
    for old, new in successors.items():
        if old.replace("-", "_") in {*defaults, *OF_THE_COMPOSITE}:
            fault = "is a setting. Move it above [successors]"
        elif isinstance(new, list):
            fault = 'has a list. Write "OLD" = "NEW" for each old code. A split cannot be followed'
        elif isinstance(new, dict):
            fault = "is part of a code that has a point. Put the whole code in quotes"
        elif type(new) not in (str, int) or not (old.strip() and str(new).strip()):
            fault = 'needs a code on each side, as in "OLD" = "NEW"'
        else:
            continue
        raise ValueError(f"In {path}, {old!r} under [successors] {fault}.")


def read_indicators(
    path: str,
    indicators: Any,
    defaults: Mapping[str, Any],
    checked: Callable[[str, dict[str, Any], Mapping[str, Any]], dict[str, Any]],
) -> dict[str, dict[str, Any]]:
    """Return each indicator's keys. `checked` does for them what it does for the file's own."""
    is_table = isinstance(indicators, dict) and len(indicators) > 0
    if not (is_table and all(isinstance(keys, dict) for keys in indicators.values())):
        raise ValueError(f"In {path}, each of the indicators needs a table: {_EXAMPLE}.")
    found = {}
    for name, keys in indicators.items():
        where = f"{path}, the indicator {name!r}"
        if name.strip().casefold() in ("", COMPOSITE):
            raise ValueError(f"In {where} needs another name.")
        for key, value in keys.items():
            if isinstance(value, dict):
                raise ValueError(
                    f"In {where} holds a table, {key!r}. Put a name that has a point in quotes. "
                    "[labels] and [successors] serve all the indicators."
                )
            if key.replace("-", "_") in defaults.keys() - _OWN_KEYS.split():
                raise ValueError(
                    f"In {where} has {key!r}, which all the indicators share. Move it to the top "
                    "of the file, above every table."
                )
        found[name] = checked(f"{where},", keys, {**defaults, **OF_THE_COMPOSITE})
        _check_weights(where, found[name])
    if not any(keys.get("weight", 1) for keys in found.values()):
        raise ValueError(f"In {path}, every weight is 0, so there is no composite. Raise one.")
    return found


def _check_weights(where: str, keys: Mapping[str, Any]) -> None:
    weight = keys.get("weight", 1)
    if type(weight) not in (int, float) or not 0 <= weight < math.inf:
        raise ValueError(
            f"In {where} has weight = {weight!r}. Give its weight in the composite as a number "
            "from 0 up, with no quotes. The direction is set by higher_is_better, and a column of "
            "survey weights by weights."
        )
    if not isinstance(keys.get("weights", ""), str):
        raise ValueError(
            f"In {where} has a number for weights, which names a column of survey weights. For its "
            f"weight in the composite, write weight = {keys['weights']}."
        )
