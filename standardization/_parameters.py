"""The provider parameters and their influence functions.

W is the covariates, A the provider and Y the outcome. For provider a, I = 1[A = a], and its share
is p = P(A = a). The propensity is π = P(A = a | W). The outcome regressions are μ̄ = E[Y | A, W]
and μ̃ = E[Y | W]. With missing outcomes, ρ = P(Y observed | A, W). D is an influence function, and
H a clever covariate. The difference and the ratio follow from `Observed` and `Expected` by the
delta method.

Under censoring, Y is the pseudo-outcome Ỹ of `tmle.FollowUp`. For a rate, Y is events over time at
risk, and every mean and probability is over person-time.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import tmle
from standardization._types import Floats

# These three are the names of columns that are added to the data.
RECORDED = "outcome is recorded"
REFERENCE = "is a reference row"
GIVEN = "expected of one"

# P(reference row | W) is a divisor, so it is kept above this fraction of the reference rows'
# overall share of the stratum. No weight then exceeds 50 times its typical size. The value is a
# judgement, and equals the engine's default `bound`.
LEAST_OVERLAP = 0.02
# This names the nuisance μ̄ wherever the name "outcome" is taken by μ̃.
WITH_PROVIDER = "outcome:provider"


@dataclass(frozen=True)
class ProviderParameter(tmle.Estimand):
    """A parameter with a value for each provider.

    For a rate, `exposure` names the column of time at risk. Each row of a table of person-time is
    cut into pieces, and `cell` names the column that says which row a piece came from.
    """

    outcome: str
    provider: str
    covariates: Sequence[str]
    has_missing: bool = False
    follow_up: tmle.FollowUp | None = None
    exposure: str | None = None
    cell: str | None = None
    # True if the data hold a single provider, which is compared with a published model.
    is_alone: bool = False

    def code_outcome(self, column: pd.Series, event: Any) -> tuple[pd.Series, Any] | None:
        return self.follow_up.code_outcome(column, event) if self.follow_up else None

    def prepare(self, data: pd.DataFrame) -> pd.DataFrame:
        if self.follow_up:
            return self.follow_up.prepare(data)
        return data.assign(**{RECORDED: data[self.outcome].notna()})

    def parameters(self, data: pd.DataFrame) -> Sequence[Hashable]:
        return tmle.levels(data[self.provider])

    def outcome_range(self, data: pd.DataFrame) -> tuple[float, float]:
        values = data[self.outcome].dropna()
        return (0, 1) if values.isin([0, 1]).all() else (values.min(), values.max())

    def residuals(self, block: tmle.Block, coefficients: Floats, **terms: Any) -> tmle.ResidualSum:
        """Return the sum of the outcome model's residuals, weighted by `coefficients`."""
        terms |= {"exposure": self.exposure, "cell": self.cell, "inflation": self.inflation(block)}
        return tmle.ResidualSum("outcome", coefficients, by=self.provider, **terms)

    def inflation(self, block: tmle.Block) -> Floats | None:
        """Return the factor by which each residual's variance is inflated, or None if it is not."""
        return self.follow_up.inflation(block) if self.follow_up else None

    def models(self, varying: str | None = None) -> dict[str, tmle.Nuisance]:
        """Return π, with the hazards under censoring, or with ρ if outcomes are missing."""
        on = [self.provider, *self.covariates]
        needed = self.provider if self.is_alone else None
        chance = tmle.Propensity(
            self.provider, self.covariates, bounded=bool(varying), needed=needed
        )
        models: dict[str, tmle.Nuisance] = {"provider": chance}
        if self.has_missing:
            models["observed"] = tmle.Probability(RECORDED, on, varying=varying)
        return models | self.follow_up.nuisances(on) if self.follow_up else models

    def regression(self, *given: str, varying: str | None = None) -> tmle.Regression:
        """Return the regression E[Y | `given`, W]."""
        on = [*given, *self.covariates]
        if self.follow_up:
            return self.follow_up.regression(on, varying)
        where = RECORDED if self.has_missing else None
        return tmle.Regression(self.outcome, on, where=where, varying=varying)

    def own(self, block: tmle.Block) -> Floats:
        """I / p."""
        return block.indicator(self.provider) / block.share(self.provider)

    def reference(self, block: tmle.Block) -> Floats:
        """Return each row's weight in each provider's reference: π, if all rows are in it."""
        return block["provider"]

    def outcomes(self, block: tmle.Block) -> Floats:
        """Y, and zero where it is missing."""
        if not (self.has_missing or self.follow_up):
            return block.column(self.outcome)
        return block.target(WITH_PROVIDER if WITH_PROVIDER in self.nuisances() else "outcome")

    def recorded(self, block: tmle.Block) -> Floats:
        """Return 1[Y is recorded] / ρ, the inverse probability weight for missing outcomes."""
        if not self.has_missing:
            return np.ones((len(block.rows), 1))
        return self.over_recorded(block, block.column(RECORDED))

    def over_recorded(self, block: tmle.Block, values: Floats) -> Floats:
        return values / block["observed"] if self.has_missing else values


class Direct(ProviderParameter):
    """φ = E[μ̄(a, W)], the mean outcome had everyone gone to provider a.

    D = I/π (Y − μ̄) + μ̄ − φ
    """

    parameter_range = ProviderParameter.outcome_range

    def nuisances(self) -> Mapping[str, tmle.Nuisance]:
        each = self.regression(self.provider, varying=self.provider)
        return self.models(varying=self.provider) | {"outcome": each}

    def clever_covariate(self, block: tmle.Block, name: str) -> tmle.Clever:
        inverse = self.over_recorded(block, 1 / block["provider"])
        return tmle.Clever(inverse, where=block.indicator(self.provider))

    def plug_in(self, block: tmle.Block) -> Floats:
        return block["outcome"]

    def influence(self, block: tmle.Block, value: Floats) -> Floats:
        weighted = self.clever_covariate(block, "outcome").observed * block.residual("outcome")
        return weighted + self.from_population(block, value)

    def from_population(self, block: tmle.Block, value: Floats) -> Floats:
        """Return the term of D that comes from sampling the population, μ̄ − φ.

        It is zero for a table of person-time, which is taken as a fixed standard population.
        """
        return np.zeros_like(block["outcome"]) if self.cell else block["outcome"] - value

    def residual_sum(self, block: tmle.Block, value: Floats) -> tmle.ResidualSum:
        """Each residual enters D with the clever covariate H as its coefficient."""
        inverse = self.clever_covariate(block, "outcome").values
        return self.residuals(
            block,
            inverse,
            remainder=self.from_population(block, value),
            pooled=self.average(block, block.initial("outcome")),
        )

    def representer(self, block: tmle.Block) -> tmle.Representer:
        """Return the Riesz representer α = H, for the sensitivity analysis.

        M(α) is 1/π over the population. The residual variance σ² comes from the provider's own
        rows.
        """
        clever = self.clever_covariate(block, "outcome")
        members = self.members(block)
        own = block.indicator(self.provider) * np.sign(self.recorded(block))
        residual = own * (self.outcomes(block) - block.initial("outcome"))
        return tmle.Representer(
            own * clever.values, members * clever.values, residual, members=members
        )

    def members(self, block: tmle.Block) -> Floats:
        """Return each row's weight in the standard population, which here is all patients."""
        return np.ones((len(block.rows), 1))

    def average(self, block: tmle.Block, values: Floats) -> Floats:
        """The mean of `values` over the population's providers, weighted by their shares."""
        return values @ block.share(self.provider).T

    def tilted(self, block: tmle.Block, values: Floats, propensity: Floats) -> Floats:
        """Multiply `values` by the density ratio of W, standard population to all rows."""
        return values


@dataclass(frozen=True)
class DirectInGroup(Direct):
    """φ = E[μ̄(a, W) | A ∈ g], where g is the group of provider a.

    D = I/π π_g/p_g (Y − μ̄) + I_g/p_g (μ̄ − φ), where I_g, π_g and p_g are sums over the group

    `groups` holds the integer code of each provider's group.
    """

    groups: Sequence[int] = ()

    def clever_covariate(self, block: tmle.Block, name: str) -> tmle.Clever:
        everyone = super().clever_covariate(block, name)
        return tmle.Clever(self.tilted(block, everyone.values, block["provider"]), everyone.where)

    def plug_in(self, block: tmle.Block) -> Floats:
        return self.members(block) * block["outcome"]

    def from_population(self, block: tmle.Block, value: Floats) -> Floats:
        return self.members(block) * super().from_population(block, value)

    # These methods of `Direct` hold within groups too, because they depend on the population only
    # through methods that this class overrides.
    representer = Direct.representer
    residual_sum = Direct.residual_sum
    parameter_range = Direct.parameter_range

    def members(self, block: tmle.Block) -> Floats:
        return self.over_group(block, np.asarray(block.indicator(self.provider)))

    def average(self, block: tmle.Block, values: Floats) -> Floats:
        return self.over_group(block, values * block.share(self.provider))

    def over_group(self, block: tmle.Block, values: Floats) -> Floats:
        """Sum `values` over the providers in each provider's group g, and divide by p_g."""
        groups = np.array(self.groups)
        belongs = np.eye(groups.max() + 1, dtype=values.dtype)[groups]
        return np.asarray((values @ belongs / (block.share(self.provider) @ belongs))[:, groups])

    def tilted(self, block: tmle.Block, values: Floats, propensity: Floats) -> Floats:
        return values * self.over_group(block, propensity)


class Observed(ProviderParameter):
    """ψ₁ = E[Y | A = a], the provider's observed mean.

    D₁ = I/p (Y − ψ₁)

    A model is needed only if some outcomes are missing or censored.
    """

    def nuisances(self) -> Mapping[str, tmle.Nuisance]:
        if self.has_missing:
            return self.models() | {WITH_PROVIDER: self.regression(self.provider)}
        return self.models() if self.follow_up else {}

    def clever_covariate(self, block: tmle.Block, name: str) -> tmle.Clever:
        inverse = self.over_recorded(block, 1 / block.share(self.provider))
        return tmle.Clever(inverse, where=block.indicator(self.provider))

    def plug_in(self, block: tmle.Block) -> Floats:
        if self.follow_up:
            return self.own(block) * self.follow_up.pseudo_outcome(block)
        outcome = block[WITH_PROVIDER] if self.has_missing else block.column(self.outcome)
        return self.own(block) * outcome

    def influence(self, block: tmle.Block, value: Floats) -> Floats:
        influence = self.plug_in(block) - self.own(block) * value
        if self.has_missing:
            clever = self.clever_covariate(block, WITH_PROVIDER).observed
            return influence + clever * block.residual(WITH_PROVIDER)
        return influence


class Expected(ProviderParameter):
    """ψ₂ = E[μ̃(W) | A = a], what the provider's patients could expect from providers at large.

        D₂ = π/p (Y − μ̃) + I/p (μ̃ − ψ₂)

    The clever covariate is H = π/p. Each provider has its own fluctuation, logit μ̃* = logit μ̃ + ε,
    and its ε solves Σ H (Y − μ̃*) = 0 over the rows of all providers.

    With missing outcomes, μ̃ is the regression of μ̄ on W. Y − μ̃ then splits into Y − μ̄, which is
    weighted by 1[Y is recorded] / ρ, and μ̄ − μ̃.
    """

    parameter_range = ProviderParameter.outcome_range

    def nuisances(self) -> Mapping[str, tmle.Nuisance]:
        if not self.has_missing:
            return self.models() | {"outcome": self.regression()}
        average = tmle.Regression(WITH_PROVIDER, self.covariates, sequential=True)
        return self.models() | {WITH_PROVIDER: self.regression(self.provider), "outcome": average}

    def clever_covariate(self, block: tmle.Block, name: str) -> tmle.Clever:
        tilt = self.odds(block) * (1 / block.share(self.provider))
        return tmle.Clever(tilt if name == "outcome" else self.over_recorded(block, tilt))

    def odds(self, block: tmle.Block) -> Floats:
        """Return π / P(reference row | W). Here every row is a reference row, so this is π."""
        return block["provider"]

    def plug_in(self, block: tmle.Block) -> Floats:
        return self.own(block) * block.own("outcome", self.provider)

    def influence(self, block: tmle.Block, value: Floats) -> Floats:
        names = ["outcome", WITH_PROVIDER] if self.has_missing else ["outcome"]
        weighted = sum(self.clever_covariate(block, n).observed * block.residual(n) for n in names)
        return np.asarray(weighted + self.own(block) * (block["outcome"] - value))

    def residual_sum(self, block: tmle.Block, value: Floats) -> tmle.ResidualSum:
        """A residual enters ψ₁ − ψ₂ with the coefficient (I − π) / p."""
        recorded = self.recorded(block)
        outcomes = self.outcomes(block)
        return self.residuals(block, recorded, reference=self.reference(block), outcome=outcomes)

    def representer(self, block: tmle.Block) -> tmle.Representer:
        """Return the Riesz representer α = π/p, for the sensitivity analysis. M(α) = I π/p²."""
        clever = self.clever_covariate(block, "outcome")
        own = self.own(block)
        residual = np.sqrt(self.recorded(block)) * (self.outcomes(block) - block.initial("outcome"))
        return tmle.Representer(clever.observed, own * clever.values, residual, members=own)


@dataclass(frozen=True)
class ExpectedAmong(Expected):
    """ψ = E[m(W) | A = a], what the provider's patients could expect from some reference rows.

    R marks the reference rows, and m = E[Y | W, R = 1]. In this class ρ is P(R = 1 | W), and not
    the probability that Y is observed.

    D = R π/(ρ p) (Y − m) + I/p (m − ψ)

    A level is a value of the provider column: a provider, or the pooled rows of a baseline.
    `strata` codes each level's value of the column `within`, which is then part of W. `references`
    marks the levels that serve as a reference. Each level is compared with the marked levels in its
    stratum.
    """

    within: str | None = None
    strata: Sequence[int] = ()
    references: Sequence[bool] = ()

    def prepare(self, data: pd.DataFrame) -> pd.DataFrame:
        marks = np.array(self.references)[data[self.provider].factorize(sort=True)[0]]
        return super().prepare(data).assign(**{REFERENCE: marks})

    def nuisances(self) -> Mapping[str, tmle.Nuisance]:
        nuisances: dict[str, Any] = dict(super().nuisances())
        on = list(dict.fromkeys([*self.covariates, *filter(None, [self.within])]))
        return nuisances | {"outcome": replace(nuisances["outcome"], on=on, where=REFERENCE)}

    def odds(self, block: tmle.Block) -> Floats:
        """π/ρ within the row's own stratum, and zero outside it."""
        strata = np.array(self.strata)
        marks = np.array(self.references)
        own = strata[block.codes(self.provider)]
        shares = block.share(self.provider)[0]
        inside = block["provider"] * (own[:, None] == strata)
        usual = (np.bincount(strata, shares * marks) / np.bincount(strata, shares))[own]
        least = LEAST_OVERLAP * usual.astype(inside.dtype) * inside.sum(axis=1)
        rho = np.maximum(inside @ marks.astype(inside.dtype), least)
        return np.asarray(inside / np.where(rho > 0, rho, np.inf)[:, None])

    def reference(self, block: tmle.Block) -> Floats:
        return (
            self.odds(block) if all(self.references) else self.odds(block) * block.column(REFERENCE)
        )

    def clever_covariate(self, block: tmle.Block, name: str) -> tmle.Clever:
        where = None if all(self.references) else block.column(REFERENCE)
        return tmle.Clever(super().clever_covariate(block, name).values, where)

    def residual_sum(self, block: tmle.Block, value: Floats) -> tmle.ResidualSum:
        """A residual enters observed − ψ with the coefficient (I − R π/ρ) / p."""
        return replace(super().residual_sum(block, value), few_references=True)


@dataclass(frozen=True)
class Given(Observed):
    """ψ = E[m | A = a], where m is a published model's expected outcome, taken as known.

    D = I/p (m − ψ)

    The variance of Y − m is `dispersion` times the variance of an event whose risk is m.
    """

    dispersion: float = 1.0

    def nuisances(self) -> Mapping[str, tmle.Nuisance]:
        given = tmle.Derived(self.given, self.outcomes, targeted=False)
        return {**super().nuisances(), "outcome": given}

    def given(self, block: tmle.Block) -> Floats:
        return block.column(GIVEN)

    def outcomes(self, block: tmle.Block) -> Floats:
        return self.follow_up.pseudo_outcome(block) if self.follow_up else super().outcomes(block)

    def reference(self, block: tmle.Block) -> Floats:
        return np.zeros((len(block.rows), 1))

    def plug_in(self, block: tmle.Block) -> Floats:
        return self.own(block) * block["outcome"]

    def influence(self, block: tmle.Block, value: Floats) -> Floats:
        return self.own(block) * (block["outcome"] - value)

    def inflation(self, block: tmle.Block) -> Floats | None:
        of_censoring = super().inflation(block)
        if self.dispersion == 1:
            return of_censoring
        plain = np.ones((len(block.rows), 1))
        return (plain if of_censoring is None else of_censoring) + self.dispersion - 1

    residual_sum = Expected.residual_sum
