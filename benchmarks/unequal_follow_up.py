"""False flags and power where follow-up differs widely by provider, and by patient.

Each data set has 74 providers of 10 to 400 patients. A provider keeps from 95% to 25% of its
typical patients to the horizon, or follows them for between a quarter and four units of time.
These are the parts "follow_up_null" and "follow_up_power" of `benchmarks.calibration`.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

import standardization
from benchmarks.harness import run
from benchmarks.verdicts import COVARIATES, flagged, signal

SIZES = np.repeat([10, 25, 100, 400], [32, 24, 12, 6])
FIRST_SEED = 200
DOUBLED = np.isin(np.arange(len(SIZES)), [0, 1, 2, 32, 33, 34, 56, 57, 58, 68])


@dataclass(frozen=True)
class Design:
    """Each patient has a constant hazard of the event, and an `end` to follow-up."""

    hazard: float

    def hazards(self, w, effects):
        return self.hazard * np.exp(signal(w)[:, None] - 0.4 + effects)


class Risk(Design):
    """Death by time 1, with censoring and a competing event."""

    keywords = (("time", "time"), ("horizon", 1.0), ("event", 1))

    def pace(self, generator):
        return generator.uniform(0.05, 1.4, len(SIZES))

    def ends(self, w, pace, generator):
        return generator.exponential(1 / (pace * np.exp(0.3 * w[:, 0])))

    def draw(self, data, hazards, ends, generator):
        others = generator.exponential(1 / 0.1, len(ends))
        times = np.array([ends, generator.exponential(1 / hazards), others])
        return data.assign(y=times.argmin(axis=0), time=times.min(axis=0))

    def risks(self, hazards, until):
        return hazards / (hazards + 0.1) * -np.expm1(-(hazards + 0.1) * until)

    def moments(self, hazards, ends):
        """The numerator and denominator of the mean outcome."""
        return self.risks(hazards, 1), np.ones_like(hazards)

    def seen(self, data):
        return (data.y == 1) & (data.time <= 1)

    def counts(self, hazards, ends):
        """The law of a patient's events, given the time at which follow-up would have ended."""
        return stats.bernoulli(self.risks(hazards, np.minimum(ends, 1)))


class LateEntry(Risk):
    """The same, where 10 to 70% of a provider's patients enter late. Hazards have no memory."""

    keywords = (*Risk.keywords, ("entry", "entry"))

    def draw(self, data, hazards, ends, generator):
        late = generator.random(len(data)) < generator.uniform(0.1, 0.7, len(SIZES))[data.provider]
        data, entry = (
            super().draw(data, hazards, ends, generator),
            generator.uniform(0, 0.8, len(data)),
        )
        return data.assign(entry=late * entry, time=data.time + late * entry)


class Deaths(Design):
    """Deaths over person-time, which death ends."""

    keywords = (("exposure", "time"),)

    def pace(self, generator):
        return 4 ** generator.uniform(-1, 1, len(SIZES))

    def ends(self, w, pace, generator):
        return generator.gamma(2, np.exp(-0.2 * w[:, 0]) / pace / 2)

    def draw(self, data, hazards, ends, generator):
        deaths = generator.exponential(1 / hazards)
        return data.assign(y=1 * (deaths < ends), time=np.minimum(deaths, ends))

    def moments(self, hazards, ends):
        risks = -np.expm1(-hazards * ends)
        return risks, risks / hazards

    def seen(self, data):
        return data.y

    def counts(self, hazards, ends):
        return stats.bernoulli(-np.expm1(-hazards * ends))


class Recurrent(Deaths):
    """Events that recur, in patients whose frailty has variance 1."""

    def draw(self, data, hazards, ends, generator):
        frailty = generator.exponential(size=len(ends))
        return data.assign(y=generator.poisson(hazards * frailty * ends), time=ends)

    def moments(self, hazards, ends):
        return hazards * ends, np.broadcast_to(ends, hazards.shape)

    def counts(self, hazards, ends):
        return stats.nbinom(1, 1 / (1 + hazards * ends))


class Split(Recurrent):
    """The same, with a new row after each event."""

    keywords = (("exposure", "time"), ("cluster", "patient"))

    def draw(self, data, hazards, ends, generator):
        return split_at_events(super().draw(data, hazards, ends, generator), generator)


def split_at_events(data, generator):
    """Cut each patient's `time` at its `y` events, which fall at random."""
    patient = np.repeat(np.arange(len(data)), data.y + 1)
    rows = data.iloc[patient].assign(patient=patient).reset_index(drop=True)
    gaps = pd.Series(generator.exponential(size=len(rows)))
    times = rows.time * gaps / gaps.groupby(patient).transform("sum")
    return rows.assign(y=1 * rows.patient.duplicated(keep="last"), time=times)


DESIGNS = {
    "risk 10%": Risk(0.1),
    "risk 40%": Risk(0.55),
    "deaths": Deaths(0.2),
    "recurrent": Recurrent(1.0),
    "recurrent, split rows": Split(1.0),
    "risk 25%, late entry": LateEntry(0.3),
}


class Sample:
    """One data set, with what is true of it."""

    def __init__(self, name, seed, doubled):
        generator = np.random.default_rng([list(DESIGNS).index(name), doubled, FIRST_SEED + seed])
        self.design, self.generator = DESIGNS[name], generator
        self.centres = generator.normal(0, 0.4, (len(SIZES), 3))
        self.effects, self.pace = np.log(2) * doubled * DOUBLED, self.design.pace(generator)
        self.provider = np.repeat(np.arange(len(SIZES)), SIZES)
        self.w = self.centres[self.provider] + generator.normal(size=(len(self.provider), 3))
        self.ends = self.design.ends(self.w, self.pace[self.provider], generator)
        hazards = self.design.hazards(self.w, self.effects[self.provider, None])[:, 0]
        data = pd.DataFrame(self.w, columns=COVARIATES).assign(provider=self.provider)
        self.data = self.design.draw(data, hazards, self.ends, generator)
        self.settings = {"outcome": "y", "provider": "provider", "covariates": COVARIATES}
        self.settings |= {"learners": "fast", **dict(self.design.keywords)}

    def propensities(self, w):
        logits = w @ self.centres.T - np.sum(self.centres**2, axis=1) / 2 + np.log(SIZES)
        return softmax(logits, axis=1)

    def true_ratio(self, level):
        w = self.centres[level] + self.generator.normal(size=(1_000, 3))
        ends = np.column_stack([self.design.ends(w, pace, self.generator) for pace in self.pace])
        events, times = self.design.moments(self.design.hazards(w, self.effects), ends)
        chances = self.propensities(w)
        at_large = np.sum(chances * events, axis=1) / np.sum(chances * times, axis=1)
        return events[:, level].sum() / (times[:, level] @ at_large)

    def exact_mid_p(self, level):
        """Test its count of events against providers at large, knowing every hazard and end."""
        w, ends = self.w[self.provider == level], self.ends[self.provider == level]
        hazards = np.sum(self.propensities(w) * self.design.hazards(w, self.effects), axis=1)
        events = int(self.design.seen(self.data)[self.data.provider == level].sum())
        total = np.ones(1)
        for chances in self.design.counts(hazards, ends).pmf(np.arange(events + 1)[:, None]).T:
            total = np.convolve(total, chances)[: events + 1]
        return 1 - total.sum() + total[-1] / 2


def null_replicate(name, seed):
    warnings.filterwarnings("ignore", "Positivity fails")
    sample = Sample(name, seed, doubled=False)
    indirect = standardization.indirect(sample.data, **sample.settings)
    direct = standardization.direct(sample.data, reuse=indirect.fit, **sample.settings)
    rows = []
    for method, table in [("indirect", indirect.table()), ("direct", direct.table())]:
        for size, part in [*table.groupby(SIZES), ("all", table)]:
            cell = {"standardization": method, "outcome": name, "patients": size}
            rows.append(cell | flagged(part))
    return pd.DataFrame(rows)


def power_replicate(name, seed):
    sample = Sample(name, seed, doubled=True)
    table = standardization.indirect(sample.data, **sample.settings).table()
    truth = [sample.true_ratio(level) for level in table.index]
    covered = (table.ci_low <= truth) & (truth <= table.ci_high)
    shares = {
        "found": np.mean(table.flag[DOUBLED] == "higher"),
        "exact": np.mean([sample.exact_mid_p(level) < 0.025 for level in table.index[DOUBLED]]),
        "coverage": covered[table.ci_low.notna()].mean(),
        "coverage, doubled": covered[DOUBLED & table.ci_low.notna()].mean(),
    }
    return pd.DataFrame([{"outcome": name} | {key: 100 * share for key, share in shares.items()}])


def _due(settings):
    names = list(DESIGNS)[::4] if settings.quick else DESIGNS
    return [(name, seed) for seed in range(settings.sets) for name in names]


def null(settings):
    keys = ["standardization", "outcome", "patients"]
    return run("follow_up_null", null_replicate, _due(settings), settings), keys


def power(settings):
    due = [task for task in _due(settings) if "late entry" not in task[0]]  # it has no exact test
    return run("follow_up_power", power_replicate, due, settings), ["outcome"]
