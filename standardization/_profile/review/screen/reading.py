"""From a fitted profile to what the screen needs of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standardization._parameters import Direct
from standardization._profile.inputs.blanks import is_blank
from standardization._profile.inputs.columns import with_sets_read
from standardization._profile.inputs.keywords import UNKNOWN
from standardization._profile.inputs.kinds import OutcomeKind
from standardization._profile.inputs.references import MODELLED
from standardization._profile.inputs.specification import Specification
from standardization._profile.review.screen.anomalies import Screening
from standardization._profile.review.screen.outcomes import Outcomes
from standardization._profile.review.screen.panel import Panel
from standardization._profile.review.screen.repeats import Repeats
from standardization._profile.review.screen.signals import Covariates, of_outcomes
from standardization._profile.review.screen.values import TOGETHER
from standardization._profile.review.screen.volume import Volumes
from standardization._types import Floats


class Background(NamedTuple):
    """What a profile cannot tell from its own rows and settings.

    That is the `volumes` of the period before, and the `model_covariates` of a risk model that was
    given as `expected=`.
    """

    volumes: Volumes | None = None
    model_covariates: Sequence[Any] = ()


NOTHING_MORE = Background()


def screening_of(
    specification: Specification,
    outcome: OutcomeKind,
    panel: Panel,
    labels: pd.Index,
    predictions: Floats,
    repeats: Repeats,
    background: Background,
) -> Screening:
    kind = specification.kind
    settings = specification.settings
    times = kind.columns().get("exposure", np.ones(len(predictions)))
    times = np.where(times > 0, times, 1)
    outcomes = Outcomes(panel, outcome, kind.observed(outcome) / times, predictions, times)
    covariates = _covariates(specification, background.model_covariates)

    volumes = None
    if background.volumes is not None:
        now, before = (sizes_by_label(each, labels) for each in background.volumes)
        volumes = now, before
    return Screening(
        panel,
        covariates,
        outcomes,
        list(of_outcomes(kind, outcome)),
        repeats,
        volumes,
        is_given="expected" in settings,
        together=_together(specification, covariates),
    )


def _together(specification: Specification, covariates: Covariates) -> str | None:
    """Name the predicted outcome as a signal, unless it cannot serve as one."""
    expected = specification.settings.get("expected")
    # Expected totals serve as the exposure, and leave every row a prediction of 1. A direct
    # profile's predictions include the provider's own effect.
    if specification.has_expected_totals or isinstance(specification.parameter, Direct):
        return None
    if expected is None:
        return TOGETHER if len(covariates.names) > 1 else None
    return TOGETHER if expected == MODELLED else str(expected)


def _covariates(specification: Specification, of_model: Sequence[Any]) -> Covariates:
    """Return the covariates before any imputation, with the values that mean unknown made blank."""
    rows = specification.unimputed
    names = dict.fromkeys([*specification.settings["covariates"], *of_model])
    present = [name for name in names if name in rows]
    table = with_sets_read(rows[present].copy(deep=False), present)
    for name, values in specification.settings.get(UNKNOWN, {}).items():
        if name in table:
            table[name] = table[name].mask(is_blank(table[name], values))
    return Covariates(table)


def sizes_by_label(sizes: pd.Series, labels: pd.Index) -> Floats:
    known = sizes[sizes > 0].to_dict()
    return np.array([known.get(label, np.nan) for label in labels])
