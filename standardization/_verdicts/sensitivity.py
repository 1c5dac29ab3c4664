"""How strong a hidden confounder would have to be to explain a flag.

The engine bounds the bias by c S, with c² = outcome_share × provider_share / (1 − provider_share).
Here the calibrated interval is moved by that much, so at zero shares it is the table's own.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from standardization._types import Floats


@dataclass(frozen=True)
class Sensitivity:
    """A table of verdicts, and each provider's S. For a ratio, S is over the expected mean.

    `reference_scales` is the S of a median, which the same confounder may move the other way.
    """

    table: pd.DataFrame
    scales: Floats
    is_ratio: bool
    possible: tuple[float, float]
    reference_scales: Floats | float = 0.0

    def bounds(self, outcome_share: float, provider_share: float) -> pd.DataFrame:
        if not (0 <= outcome_share <= 1 and 0 <= provider_share < 1):
            raise ValueError(
                f"outcome_share={outcome_share} and provider_share={provider_share} must be at "
                "least 0 and below 1. Write 3% as 0.03."
            )
        c, table = np.sqrt(outcome_share * provider_share / (1 - provider_share)), self.table
        bias, both = c * self.scales, self.scales + self.reference_scales
        distance = (table["estimate"] - table["reference"]).abs()
        columns = {
            "bound_low": self._moved(table["estimate"], -bias),
            "bound_high": self._moved(table["estimate"], bias),
            "ci_low": self._moved(table["ci_low"], -c * both),
            "ci_high": self._moved(table["ci_high"], c * both),
            "robustness_value": equal_shares(distance / both).where(table["flag"].notna()),
            "robustness_value_ci": equal_shares(self._to_lose_flag),
        }
        return pd.DataFrame(columns, table.index)

    def against(self, benchmarks: pd.DataFrame) -> pd.DataFrame:
        """Add `strength` to the engine's benchmarks: the multiple k at which the flag is lost.

        k solves k² outcome_share × provider_share / (1 − k provider_share) = c².
        """
        tables, c = {}, self._to_lose_flag
        for covariate, part in benchmarks.groupby(level=0, sort=False):
            outcome, provider = part[["outcome_share", "treatment_share"]].to_numpy().T
            # One provider's rows say little of how much a covariate explains, so all are pooled.
            outcome = np.full(len(c), np.average(outcome, weights=self.table["n"].fillna(0) + 1e-9))
            root = ((c * provider) ** 2 + 4 * outcome * provider) ** 0.5
            strength = (2 * c / np.where(outcome > 0, c * provider + root, 0)).mask(c == 0, 0)
            table = {"outcome_share": outcome, "provider_share": provider, "strength": strength}
            tables[covariate] = pd.DataFrame(table).where(self.table["n"].notna(), axis=0)
        return pd.concat(tables, names=["covariate"]).swaplevel()

    @property
    def _to_lose_flag(self) -> pd.Series:
        """The c at which the interval reaches the reference."""
        table, reference = self.table, self.table["reference"]
        margins = np.fmax(table["ci_low"] - reference, reference - table["ci_high"])
        both = self.scales + self.reference_scales
        return (pd.Series(margins).clip(lower=0) / both).where(table["flag"].notna())

    def _moved(self, values: pd.Series, bias: Floats) -> Floats:
        """A ratio is ψ₁ / (ψ₂ ∓ c S), since only the expected mean can be biased."""
        start = values.to_numpy(dtype=float)
        if not self.is_ratio:
            low, high = self.possible
            return np.asarray(np.clip(start + bias, np.fmin(low, start), np.fmax(high, start)))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where((bias < 1) | np.isnan(start), start / (1 - bias), np.inf)


def equal_shares(c: pd.Series) -> pd.Series:
    """Solve c² = r² / (1 − r) for r."""
    return 2 / (1 + (1 + 4 / c**2) ** 0.5)
