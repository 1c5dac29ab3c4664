"""The risk-adjusted CUSUM of Steiner, Cook, Farewell and Treasure.

For an odds ratio θ and a patient of risk q, the score is y log θ − log(1 − q + θ q). For a count of
mean q it is y log θ − (θ − 1) q. Then S = max(0, S + score), and S > h is a signal.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from standardization._profile.guards import ROUNDING
from standardization._types import Floats

# The limit is set so that a provider in control signals with this probability over its whole
# sequence of patients. It is the conventional 5%.
FALSE_SIGNALS = 0.05
# The limit comes from this many simulated sequences, which gives the probability of a false signal
# a Monte Carlo standard error of about 0.0035.
RUNS = 4_000
# About this many outcomes are simulated at a time, to limit memory.
_CELLS = 2_000_000
# Only a step's total of events matters. So the patients of a larger step than this are simulated in
# `_BANDS` bands of similar risk, with one draw for each band. That overstates the total's variance
# by the variance of the risks within bands, which is slight. Both values are judgements.
_LARGE_STEP = 200
_BANDS = 40


@dataclass(frozen=True)
class Cusum:
    """A CUSUM that watches for one odds ratio, or for one rate ratio if `is_count`."""

    odds_ratio: float
    is_count: bool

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
        Risks that were estimated from a baseline share a common error, which shifts each run's log
        odds. It depends on the effective numbers of `baseline_events` and `baseline_non_events`.
        """
        draws = self._draws(rows, patients or len(rows))
        # The steps are simulated a few at a time, and none is divided.
        firsts = draws.index.to_series().groupby(draws["step"]).transform("first")
        generator = np.random.default_rng(0)
        events, non_events = rows[["baseline_events", "baseline_non_events"]].iloc[0]
        shifts = _log_factors(events, generator) - _log_factors(non_events, generator)
        sums = np.zeros((RUNS, 1))
        highest = np.zeros(RUNS)
        for _, some in draws.groupby(firsts // (_CELLS // RUNS)):
            path = self._walk(some, shifts, generator) + sums
            path -= np.minimum(np.minimum.accumulate(path, axis=1), 0)
            sums = path[:, -1:]
            highest = np.maximum(highest, path.max(axis=1))
        return float(np.quantile(highest, 1 - FALSE_SIGNALS, method="higher")) + ROUNDING

    def _draws(self, rows: pd.DataFrame, count: int) -> pd.DataFrame:
        """Return a row for each patient or band that is to be simulated, in the order of steps.

        It has the `step`, the number of `patients`, their mean `risk`, and the sum of the scores
        that they would get `without_events`.
        """
        rows = rows.sort_values(["moment", "risk"])
        risks = np.resize(rows["risk"].to_numpy(), count)
        is_first = np.resize(~rows["moment"].duplicated().to_numpy(), count)
        steps = np.cumsum(is_first) - 1
        places = np.arange(count) - np.flatnonzero(is_first)[steps]
        sizes = np.bincount(steps)[steps]
        bands = np.where(sizes > _LARGE_STEP, places * _BANDS // sizes, places)
        scores = self.scores(np.zeros(count), risks)
        patients = pd.DataFrame({"step": steps, "band": bands, "risk": risks, "score": scores})
        draws = patients.groupby(["step", "band"]).agg(
            patients=("risk", "size"), risk=("risk", "mean"), without_events=("score", "sum")
        )
        return draws.reset_index()

    def _walk(self, draws: pd.DataFrame, shifts: Floats, generator: np.random.Generator) -> Floats:
        """Simulate cumulative scores (runs × steps), with `shifts` added to the true log odds.

        For counts, the shifts are added to the log means.
        """
        risks = draws["risk"].to_numpy()
        sizes = draws["patients"].to_numpy()
        if self.is_count:
            events = 1.0 * generator.poisson(sizes * risks * np.exp(shifts))
        else:
            true = risks / (risks + (1 - risks) * np.exp(-shifts)) if shifts.any() else risks[None]
            events = 1.0 * (generator.random((RUNS, len(risks))) < true)
            # A binomial draw takes several times as long, so it is made only for the bands.
            is_band = sizes > 1
            shape = RUNS, is_band.sum()
            events[:, is_band] = generator.binomial(sizes[is_band], true[:, is_band], shape)
        scores = events * np.log(self.odds_ratio) + draws["without_events"].to_numpy()
        ends_a_step = ~draws["step"].duplicated(keep="last").to_numpy()
        return np.asarray(np.cumsum(scores, axis=1)[:, ends_a_step])


def _log_factors(expected: float, generator: np.random.Generator) -> Floats:
    """Draw, for each run, the log of a baseline's true mean count over its `expected` count k.

    By Jeffreys' prior the true mean is Gamma(k + ½), whose log has a variance of about 1 / k. A
    normal error would signal too seldom for worsening, and too often for improvement, if k is
    small. An infinite k stands for a mean that is known.
    """
    if np.isinf(expected):
        return np.zeros((RUNS, 1))
    return np.log(generator.gamma(expected + 0.5, size=(RUNS, 1)) / expected)
