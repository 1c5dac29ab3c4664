"""The risk-adjusted CUSUM of Steiner, Cook, Farewell and Treasure.

For an odds ratio θ and a patient of risk q, the score is y log θ − log(1 − q + θ q). For a count of
mean q it is y log θ − (θ − 1) q. Then S = max(0, S + score), and S > h is a signal.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from standardization._profile.guards import ROUNDING
from standardization._types import Floats, Integers

# The limit is set so that a provider in control signals with this probability over its whole
# sequence of patients. It is the conventional 5%.
FALSE_SIGNALS = 0.05
# The limit comes from this many simulated sequences, which gives the probability of a false signal
# a Monte Carlo standard error of about 0.0035.
RUNS = 4_000
# About this many outcomes are simulated at a time, to limit memory.
_CELLS = 2_000_000


@dataclass(frozen=True)
class Cusum:
    """A CUSUM that watches for one odds ratio, or for one rate ratio if `is_count`.

    Risks that were estimated from a baseline share a common error. `error` is its standard error,
    on the scale of the log odds or the log rate.
    """

    odds_ratio: float
    is_count: bool
    error: float = 0.0

    def scores(self, outcomes: Floats, risks: Floats) -> Floats:
        excess = (self.odds_ratio - 1) * risks
        return np.asarray(
            outcomes * np.log(self.odds_ratio) - (excess if self.is_count else np.log1p(excess))
        )

    def chart(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return a row for each step of one provider. Rows that tie in `moment` are one step."""
        outcomes = rows["outcome"].to_numpy()
        risks = rows["risk"].to_numpy()
        terms = rows.assign(patient=1, score=self.scores(outcomes, risks), excess=outcomes - risks)
        steps = terms.groupby("moment")
        sums = steps[["patient", "score", "excess"]].sum().cumsum()
        sums["cusum"] = sums["score"] - sums["score"].cummin().clip(upper=0)
        return sums.drop(columns="score").assign(order=steps["order"].first())

    def limit(self, rows: pd.DataFrame, patients: int | None) -> float:
        """Return the limit h that a provider in control, with these risks, passes 5% of the time.

        If `patients` is given, the sequence of risks is cut short or repeated to that length.
        """
        rows = rows.sort_values(["moment", "risk"])
        risks = rows["risk"].to_numpy()
        is_last = ~rows["moment"].duplicated(keep="last").to_numpy()
        count = patients or len(rows)
        risks = np.resize(risks, count)
        is_last = np.resize(is_last, count)
        ends = np.append(np.flatnonzero(is_last[:-1]) + 1, len(risks))
        generator = np.random.default_rng(0)
        shifts = generator.normal(0, self.error, (RUNS, 1))
        sums = np.zeros((RUNS, 1))
        highest = np.zeros(RUNS)
        start = 0
        for some in np.array_split(ends, min(len(risks) * RUNS // _CELLS + 1, len(ends))):
            path = self._walk(risks[start : some[-1]], some - start - 1, shifts, generator) + sums
            path -= np.minimum(np.minimum.accumulate(path, axis=1), 0)
            sums = path[:, -1:]
            highest = np.maximum(highest, path.max(axis=1))
            start = some[-1]
        return float(np.quantile(highest, 1 - FALSE_SIGNALS, method="higher")) + ROUNDING

    def _walk(
        self, risks: Floats, ends: Integers, shifts: Floats, generator: np.random.Generator
    ) -> Floats:
        """Simulate cumulative scores (runs × steps), with `shifts` added to the true log odds.

        For counts, the shifts are added to the log means.
        """
        if self.is_count:
            outcomes = 1.0 * generator.poisson(risks * np.exp(shifts))
        else:
            true = risks / (risks + (1 - risks) * np.exp(-shifts)) if self.error else risks
            outcomes = 1.0 * (generator.random((RUNS, len(risks))) < true)
        return np.asarray(np.cumsum(self.scores(outcomes, risks), axis=1)[:, ends])
