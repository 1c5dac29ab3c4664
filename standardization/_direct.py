"""Direct standardization: every provider's outcome on one population, so they may be ranked."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import pandas as pd

from standardization._parameters import Direct
from standardization._profile import Profile
from standardization._types import Inference
from standardization._verdicts.direct import DirectTests
from standardization._verdicts.statuses import NO_POSITIVITY
from standardization._verdicts.table import check_level, verdicts


class DirectProfile(Profile):
    """What `direct` returns. `fit` is the engine's fit, keyed by provider."""

    _parameter_type = Direct

    def table(
        self,
        *,
        reference: Literal["median"] | float = "median",
        level: float = 0.95,
        inference: Inference = "calibrated",
        min_volume: int = 1,
        fdr: bool = False,
        overdispersion: bool = False,
        shrinkage: bool = False,
    ) -> pd.DataFrame:
        """Return a row for each provider, with its positivity diagnostics.

        `reference` is what a verdict compares with: the median provider, or a stated value. The
        other options are those of `IndirectProfile.table`.
        """
        low, high = self._possible
        if reference != "median" and not (isinstance(reference, Real) and low < reference < high):
            raise ValueError(
                f"reference={reference!r}: use 'median' or a value in ({low}, {high})."
            )
        tests = self._tests
        if not self._is_calibrated(inference):
            measure = tests.wald()
        else:
            measure = tests.against_median if reference == "median" else tests.calibrated
        if reference != "median":
            measure = replace(measure, reference=float(reference))
        table = verdicts(
            measure.with_statuses({NO_POSITIVITY: tests.lacks_positivity} | self._without_outcomes),
            self._sizes,
            level=level,
            min_volume=min_volume,
            fdr=fdr,
            overdispersion=overdispersion,
            shrinkage=shrinkage,
        )
        return table.assign(**tests.positivity, **self._follow_up_columns)

    def compare(self, baseline: Hashable, *, level: float = 0.95) -> pd.DataFrame:
        """Return each other provider's rate minus that of `baseline`, with its interval and test.

        Each row is a test of its own. A pair in which positivity fails gets no interval.
        """
        return self._tests.pairs(baseline, level)

    def ranks(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return each provider's `rank`, 1 for the lowest rate, with `rank_low` and `rank_high`.

        The interval counts the providers that are surely below and above, by Bonferroni's bound,
        so it holds even when rates are tied. Providers whose positivity fails are not ranked.
        """
        check_level(level)
        return self._tests.ranks(level)

    @cached_property
    def _tests(self) -> DirectTests:
        return DirectTests(self._evidence)


def direct(
    data: Any,
    *,
    outcome: str,
    provider: str,
    covariates: Sequence[str],
    missing: Literal["refuse", "model"] = "refuse",
    **options: Any,
) -> DirectProfile:
    """Estimate each provider's mean outcome had it treated everyone in the data.

    Arguments are those of `indirect`. Every kind of patient must have some chance of going to the
    provider; where that fails, the row has no verdict and a warning says so.

    >>> from standardization import simulate_providers
    >>> data, truth = simulate_providers(providers=4, patients=600)
    >>> profile = direct(
    ...     data, outcome="outcome", provider="provider", covariates=["age"], learners="glm"
    ... )
    >>> bool((profile.table()["estimate"] - truth["direct"]).abs().max() < 0.15)
    True
    """
    profile = DirectProfile(data, outcome, provider, covariates, missing, options)
    if failing := profile._sizes.index[profile._tests.lacks_positivity].tolist():
        warnings.warn(
            f"Positivity fails for {len(failing)} of {len(profile._sizes)} providers, such as "
            f"{failing[:3]}: they rarely or never see some kinds of patient, and get no verdict. "
            "Indirect standardization needs no such overlap.",
            stacklevel=2,
        )
    return profile
