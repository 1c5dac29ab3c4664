"""Appeals against a published profile: `revise` and `revisions`."""

import os
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Self

import pandas as pd

from standardization._profile.holding.records import changed_records, check_records, spelt_as
from standardization._profile.holding.unseen_values import unseen_in, warn_of_unseen
from standardization._profile.inputs.columns import with_sets_read
from standardization._profile.inputs.kinds import OutcomeKind
from standardization._profile.meanings.codes import labels_of
from standardization._profile.verdicts.statuses import Status
from superlearn import as_frame, read_column

PUBLISHED = "revises"  # the private option that names the profile whose models are to be used
_COLUMN_OPTIONS = "weights cluster strata time entry exposure trials frequency within period groups"
_COLUMN_OPTIONS += " separately"


class Revisable:
    """A profile's methods for appeals. `indirect` and `direct` call `_keep_for_revision`."""

    settings: dict[str, Any]
    outcome: OutcomeKind
    periods: Mapping[Hashable, Self]
    table: Callable[..., pd.DataFrame]

    _remake: Callable[..., Self] | None = None  # the same call, given other data
    _records: pd.DataFrame | None = None  # the columns that were analysed, as they were given
    _original: Self | None = None  # the published run, if this is a revision
    _previous: Self | None = None  # what `revise` was called on

    def revise(self, corrected: Any) -> Self:
        """Profile corrected rows with the same models, so that an appeal barely affects others.

        Each record is predicted by the models that held it out in this run's cross-fitting, and no
        model is refitted. The estimates are then targeted and tested afresh. The profile must have
        been made with `record=`.

        Parameters
        ----------
        corrected : DataFrame
            All the rows, after the corrections. Records may be changed, removed or added, but no
            provider or period may be new.

        Returns
        -------
        IndirectProfile or DirectProfile
            The profile of the corrected rows. Its `revisions()` says what changed.
        """
        if self._remake is None:
            remedy = "Fit again with record=, the column that identifies each row."
            if "record" in self.settings:
                remedy = "This is a part of a profile, so revise the whole."
            raise ValueError(f"revise must know which record is which. {remedy}")
        original = self._original or self
        corrected = original._checked(corrected)
        revised = self._remake(corrected, **{PUBLISHED: original})
        assert revised._records is not None
        assert original._records is not None
        outside = unseen_in(revised._records, original._records, self.settings["covariates"])
        warn_of_unseen(outside, "the published models have", "Check the corrections.")
        if revised.outcome.kind != original.outcome.kind:
            raise ValueError(
                f"The outcome {self.settings['outcome']!r} was {original.outcome.kind}, and the "
                f"corrections make it {revised.outcome.kind}. Look for a mistyped value."
            )
        revised._original = original
        revised._previous = self
        for part in (revised, *revised.periods.values()):
            part.settings["revision"] = self.settings.get("revision", 0) + 1
        return revised

    def revisions(self, **options: Any) -> pd.DataFrame:
        """Return what a revision changed.

        Parameters
        ----------
        **options : dict
            Those of `table`. With `suppress`, the counts of records are left out.

        Returns
        -------
        DataFrame
            By provider: its estimate `before` and `after`, its `flag_before` and `flag_after`, and
            the numbers of its records that were `added`, `removed` and `changed`.
        """
        previous = self._previous
        if previous is None or previous._records is None or self._records is None:
            raise ValueError(
                "This profile is no revision. Call revisions() on what revise returns."
            )
        before, after = previous.table(**options), self.table(**options)
        index = before.index.append(after.index[~after.index.isin(before.index)])
        before, after = before.reindex(index), after.reindex(index)
        columns = {"before": before["estimate"], "after": after["estimate"]}
        table = pd.DataFrame(columns | {"flag_before": before["flag"], "flag_after": after["flag"]})
        if options.get("suppress") is not None:
            # A count that is hidden in one table would nearly follow from the other.
            is_hidden = (before["status"] == Status.SUPPRESSED) | (
                after["status"] == Status.SUPPRESSED
            )
            return table.mask(is_hidden, axis=0)
        keys = [self.settings[role] for role in ("provider", "period")[: index.nlevels]]
        counts = changed_records(previous._records, self._records, self.settings["record"], keys)
        return table.join(counts.reindex(index).set_axis(index).fillna(0).astype(int))

    def _checked(self, corrected: Any) -> pd.DataFrame:
        """Return the corrected rows, with their providers spelt as they were in this run."""
        assert self._records is not None
        provider = self.settings["provider"]
        rows = pd.DataFrame() if isinstance(corrected, str | os.PathLike) else as_frame(corrected)
        known = self._records[provider]
        if rows.empty or (provider in rows and rows[provider].nunique() == 1 < known.nunique()):
            raise ValueError(
                "revise takes a table of all the rows, at every provider, with the corrections "
                "made in it."
            )
        if provider not in rows:
            return rows
        rows = rows.copy(deep=False)
        rows[provider] = spelt_as(rows[provider], known)
        return rows

    def _keep_for_revision(self, data: pd.DataFrame, remake: Callable[..., Self]) -> None:
        if (record := self.settings.get("record")) is not None:
            named = [record, *analysed_columns(self.settings)]
            rows = data[[name for name in dict.fromkeys(named) if name in data]].copy()
            self._records = with_sets_read(rows, self.settings["covariates"])
            self._remake = remake


def spellings_known_to(published: Revisable | None) -> dict[Any, list[Any]]:
    """Return each covariate's categories or codes, as the published run spelt them."""
    if published is None or (records := published._records) is None:
        return {}
    return {
        name: labels_of(read_column(records[name])) for name in published.settings["covariates"]
    }


def analysed_columns(settings: dict[str, Any]) -> list[Any]:
    roles = ["outcome", "provider", "expected", *_COLUMN_OPTIONS.split()]
    named = [settings[role] for role in roles if isinstance(settings.get(role), str | int)]
    covariates = settings.get("covariates")
    return [*named, *([covariates] if isinstance(covariates, str) else covariates or [])]


def for_revision(data: pd.DataFrame, arguments: dict[str, Any]) -> dict[str, Any]:
    """Check any records, and return the arguments that a revision is to share."""
    if "record" in arguments:
        check_records(data, arguments["record"], analysed_columns(arguments))
    return {name: x for name, x in arguments.items() if name not in ("folds", "reuse", PUBLISHED)}
