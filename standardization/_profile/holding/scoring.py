"""A risk model as `expected=`: its predictions become the column of expected outcomes."""

import warnings
from typing import Any

import pandas as pd

from standardization._profile.holding.risk_model import RiskModel
from standardization._profile.inputs.columns import amounts
from standardization._profile.inputs.kinds import OutcomeKind
from standardization._profile.inputs.references import MODELLED, OUTSIDE

_WORDS = {
    "binary": "an event",
    "continuous": "a measurement",
    "rate": "a rate",
    "risk": "a risk by a horizon",
}


def scored(
    data: pd.DataFrame, model: RiskModel, options: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the data with each row's expected risk or count, and the options that name it.

    The codes in `data` have been spelt as the model knows them, or else as the user declared.
    """
    if model.kind == "rate" and "exposure" not in options:
        raise ValueError(
            f"The risk model gives a rate for each unit of {model.time!r}. Name the column of time "
            "at risk as exposure=, in that unit."
        )
    expected = model._predict(data).to_numpy()
    outside = model._regression.outside(data)
    if outside.to_numpy().any():
        data = data.assign(**{OUTSIDE: outside.idxmax(axis=1).where(outside.any(axis=1))})
    for role in {"exposure", "trials"} & options.keys():
        expected = expected * amounts(data, options[role], role)
    if (dispersion := model._regression.dispersion) > 1:
        options = options | {"dispersion": dispersion}
    return data.assign(**{MODELLED: expected}), options | {"expected": MODELLED}


def require_same_outcome(model: RiskModel, name: str, outcome: OutcomeKind) -> None:
    """Refuse an outcome that cannot be the model's, and warn of one that may not be."""
    kinds = {model.kind, outcome.kind}
    if len(kinds) > 1 and kinds != {"binary", "risk"}:
        raise ValueError(
            f"The risk model predicts {_WORDS[model.kind]} ({model.outcome!r}), and this outcome "
            f"is {_WORDS[outcome.kind]}. Give the outcome that the model was fitted to."
        )
    if kinds == {"risk"} and model.horizon != outcome.horizon:
        raise ValueError(
            f"The risk model is for the horizon {model.horizon:g}, in the unit of {model.time!r}, "
            f"and not {outcome.horizon:g}. Give that horizon."
        )
    events = {_spelt(model.event), _spelt(outcome.event)}
    # A plain 1 may stand for any event that has a name, but not for 0.
    may_agree = events & {"1", "true", "none"} and not events & {"0", "false"}
    if len(events) > 1 and not may_agree:
        raise ValueError(
            f"The risk model predicts the event {model.event!r}, and not {outcome.event!r}. Name "
            "that as event=, or recode the outcome as 0 and 1."
        )
    fitted_to = _described(model.outcome, model.kind, model.time)
    if (given := _described(name, outcome.kind, outcome.time)) != fitted_to:
        warnings.warn(
            f"The risk model predicts {fitted_to}, and is set against {given}. The ratios mean "
            "something only if these are the same outcome, in the same units.",
            stacklevel=3,
        )


def _described(outcome: Any, kind: str, time: Any) -> str:
    ending = {"rate": f" for each unit of {time!r}", "risk": f" by a horizon in {time!r}"}
    return f"{outcome!r}{ending.get(kind, '')}"


def _spelt(event: Any) -> str:
    return str(event).casefold().removesuffix(".0")
