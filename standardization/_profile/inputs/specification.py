"""A profile's arguments and data, checked and resolved once into what is to be estimated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from standardization._parameters import ExpectedAmong, Given, ProviderParameter
from standardization._profile.checks import warn_of_suspect_data
from standardization._profile.inputs import references
from standardization._profile.inputs.blanks import impute_habitual_blanks
from standardization._profile.inputs.columns import with_sets_read
from standardization._profile.inputs.design import (
    refuse_providers_as_clusters,
    warn_of_provider_traits,
)
from standardization._profile.inputs.kinds import Kind, read_kind
from superlearn import as_frame


@dataclass(frozen=True)
class Specification:
    """Everything that a profile needs before any model is fitted.

    Attributes
    ----------
    parameter
        The estimand.
    kind
        The kind of outcome, with a row for each patient and the options for the engine.
    settings
        The arguments, as they were understood.
    given_providers
        The provider's column as it was given, before any totals were expanded.
    unimputed, imputed
        The rows before any blank was imputed, and for each covariate the rows in which one was.
    baseline_levels
        The number of levels that stand for a baseline. They come after the providers.
    has_expected_totals
        Each row holds a provider's observed and expected totals.
    """

    parameter: ProviderParameter
    kind: Kind
    settings: Mapping[str, Any]
    given_providers: pd.Series
    unimputed: pd.DataFrame
    imputed: Mapping[str, Any]
    baseline_levels: int
    has_expected_totals: bool


def specify(
    default: type[ProviderParameter],
    data: Any,
    outcome: str,
    provider: str,
    covariates: Sequence[str],
    missing: str,
    asked: Mapping[str, Any],
) -> Specification:
    """Check the inputs. The estimand is `default`, unless `asked` sets another reference."""
    if missing not in ("refuse", "model"):
        raise ValueError(f"missing={missing!r}: use 'refuse' or 'model'.")
    # The profile owns its data. From pandas 3 on, a shallow copy is enough for that.
    given = with_sets_read(as_frame(data).copy(deep=pd.__version__ < "3"), covariates)

    # 1. Read the outcome, and give each patient a row.
    rows = given
    options = dict(asked)
    if "expected" in asked:
        rows, options = references.with_given(rows, outcome, provider, options)
    kind = read_kind(rows, outcome, provider, covariates, options)
    rows = kind.data
    options = kind.options

    # 2. Look for signs that a column is not what it seems.
    plain_outcome = None if options.keys() & {"time", "exposure", "trials"} else outcome
    undeclared = [name for name in covariates if name not in list(options.get("not_missing", []))]
    warn_of_suspect_data(given, outcome=plain_outcome, provider=provider, covariates=undeclared)
    warn_of_provider_traits(rows, provider, covariates, len(given))
    refuse_providers_as_clusters(rows, provider, options.get("cluster"))

    # 3. Choose what each provider is compared with.
    parameter = default
    fields = dict[str, Any]()
    if "expected" in options:
        parameter = Given
        fields["is_alone"] = rows[provider].nunique() == 1
        fields["dispersion"] = options.get("dispersion", 1.0)
    elif options.keys() & {"within", "baseline"}:
        parameter = ExpectedAmong
        rows, fields = references.with_references(rows, provider, options)

    # 4. Impute the blanks that would nearly identify a provider.
    completed = rows
    imputed: Mapping[str, Any] = {}
    if not options.get("textbook"):
        completed, imputed = impute_habitual_blanks(kind.with_rows(rows), provider, covariates)

    has_missing = missing == "model" and outcome in rows and rows[outcome].hasnans
    roles = {"outcome": outcome, "provider": provider, "covariates": covariates}
    settings = roles | {"missing": "model" if has_missing else "refuse"} | options
    return Specification(
        parameter(outcome, provider, covariates, has_missing, **kind.parameter, **fields),
        kind.with_rows(completed),
        settings,
        # If the provider's column is absent, the engine raises the error.
        given[provider] if provider in given else pd.Series(),
        rows,
        imputed,
        baseline_levels=sum(fields["references"]) if "baseline" in options else 0,
        has_expected_totals="exposure" in options.keys() - asked.keys(),
    )
