"""Each device of the calibrated tests, taken out in the design that it guards against.

Percentages are of intervals that lie wholly below or above the true difference (the true ratio,
for Fieller's), among the providers that the design is about. Nominal is 2.5 each. This is the part
"devices" of `benchmarks.calibration`.
"""

import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import standardization
import tmle
from benchmarks.harness import run
from tmle._corrections.calibrated import events, measurements, rows, saddlepoint, variance
from tmle._corrections.calibrated.calibration import Calibration


class Design:
    """Providers of one size, whose patients differ in one covariate. π is known."""

    def __init__(self, name, seed):
        self.generator = np.random.default_rng(seed)
        self.options, self.measure = {}, "difference"
        getattr(self, name.replace(" ", "_"))()

    def patients(self, size, providers=60, mix=0.4):
        self.centres = self.generator.normal(0, mix, providers)
        self.provider = np.repeat(np.arange(providers), size)
        self.w = self.centres[self.provider] + self.generator.normal(size=len(self.provider))
        self.data = pd.DataFrame({"provider": self.provider, "w": self.w})
        self.truth, self.among = np.zeros(providers), np.full(providers, True)
        self.normal = self.generator.normal(size=len(self.w))
        self.skewed = np.exp(0.8 * self.normal) - np.exp(0.32)

    def propensities(self, w):
        return softmax(w[..., None] * self.centres - self.centres**2 / 2, axis=-1)

    def effects(self, effects):
        w = self.centres[:, None] + self.generator.normal(size=400)
        self.truth = effects - np.mean(self.propensities(w) @ effects, axis=1)
        return effects[self.provider]

    def unequal(self):
        spreads = np.exp(self.generator.normal(0, 0.5, len(self.centres)))
        self.among = spreads > np.quantile(spreads, 0.75)
        return spreads[self.provider]

    def events(self, logits):
        self.data["y"] = self.generator.random(len(logits)) < expit(logits)

    def rare_events(self):
        self.patients(25)
        self.events(self.w / 2 - 3.6)

    def overconfident_risks(self):
        self.patients(200, mix=1.5)
        self.among = self.centres < np.quantile(self.centres, 0.25)
        self.data["y"] = self.generator.random(len(self.w)) < 0.002 + expit(3 * self.w - 6)
        self.options["learners"] = {"outcome": tmle.Known(expit(3 * self.w - 6))}

    def far_above_a_rare_average(self):
        self.patients(10, providers=200, mix=0)
        self.among = np.arange(200) < 10
        risks = np.where(self.among, 0.24, 0.005)
        self.truth = risks - risks.mean()
        self.data["y"] = self.generator.random(len(self.w)) < risks[self.provider]

    def three_providers(self):
        self.patients(200, providers=3)
        self.events(self.w / 2 - 1)

    def repeated_patients(self):
        self.patients(60)
        self.data["patient"] = np.arange(len(self.w)) // 3
        self.events(self.w / 2 - 1 + 1.5 * self.normal[self.data.patient])
        self.options["cluster"] = "patient"

    def recurrent_events(self):
        self.patients(10)
        times, frailty = self.generator.exponential(size=(2, len(self.w)))
        counts = self.generator.poisson(np.exp(self.w / 3) * times * frailty)
        self.data = self.data.assign(y=counts, time=times)
        self.options["exposure"] = "time"

    def long_tail(self):
        self.patients(10)
        self.data["y"] = self.w + self.skewed

    def noisy_providers_of_four(self):
        self.patients(4)
        self.data["y"] = self.w + self.unequal() * self.normal

    def noisy_skewed_providers(self):
        self.patients(25)
        self.data["y"] = self.w + self.unequal() * self.skewed

    def large_effects(self):
        self.patients(5)
        self.data["y"] = self.w + self.effects(self.generator.normal(0, 3, 60)) + self.normal

    def skewed_with_effects(self):
        self.patients(15)
        self.data["y"] = self.w + self.effects(self.generator.normal(0, 1, 60)) + self.skewed

    def variance_follows_mean(self):
        self.patients(4, mix=1)
        self.among = self.centres < np.quantile(self.centres, 0.25)
        self.data["y"] = self.w + np.exp(self.w / 2) * self.normal

    def mostly_zero(self):
        self.patients(25, mix=0.7)
        risks = np.where(self.w > 0, 0.5, 0.002)
        self.data["y"] = (self.generator.random(len(risks)) < risks) * np.exp(self.normal / 2)
        self.options["learners"] = {"outcome": tmle.Known(risks * np.exp(1 / 8))}

    def uncertain_expected(self):
        self.patients(25, mix=0)
        self.among = np.arange(60) < 6
        effects = self.effects(10.0 * self.among)
        self.data["y"] = 10 + 3 * self.w + effects + self.normal / 2
        self.measure, self.truth = "ratio", 1 + self.truth / 11

    def profile(self):
        known = tmle.Known(pd.DataFrame(self.propensities(self.w)))
        learners = {"provider": known, "outcome": "glm"} | self.options.get("learners", {})
        options = self.options | {"learners": learners}
        return standardization.indirect(
            self.data, outcome="y", provider="provider", covariates=["w"], **options
        )


def constant(value):
    return lambda first, *others: np.full(len(first), value)


def unshrunk(effects, variances):
    return effects


# Each device's design, and what replaces it: (owner, name, replacement).
DEVICES = {
    "MID_P_BLUR": ("rare events", events, "MID_P_BLUR", 1e-4),
    "LEAST_RISK": ("overconfident risks", rows, "LEAST_RISK", 0),
    "_again": ("far above a rare average", saddlepoint.Tilts, "_again", lambda s, t, x, z: x),
    "others": ("three providers", Calibration, "_others", 0.0),
    "inflation": ("repeated patients", rows.Rows, "inflation", lambda p, c: p.counts**0),
    "dispersions": ("recurrent events", rows, "dispersions", constant(1.0)),
    "borrowing": ("long tail", measurements, "BORROWED", 1e-9),
    "DOUBT": ("long tail", measurements, "DOUBT", 0),
    "probable, not all": ("long tail", measurements, "probable", unshrunk),
    "probable, not none": ("large effects", measurements, "probable", constant(0.0)),
    "bessel": ("noisy providers of four", measurements, "bessel", constant(1.0)),
    "distinctness": ("noisy skewed providers", measurements, "distinctness", lambda *a: 0 * a[2]),
    "shortfall": ("skewed with effects", measurements, "shortfall", constant(0.0)),
    "MOST_BANDS": ("variance follows mean", variance, "MOST_BANDS", 1),
    "LEAST_STD_DEV": ("mostly zero", variance, "LEAST_STD_DEV", 1e-4),
    "Fieller": ("uncertain expected", Calibration, "_fieller", lambda *_: None),
}


def replicate(device, seed):
    warnings.simplefilter("ignore", UserWarning)
    name, *replacement = DEVICES[device]
    design = Design(name, seed)
    profile, row = design.profile(), {"device": device, "design": name}
    tables = {"with": profile.table(design.measure)}
    del profile._measures
    with patch.object(*replacement):
        tables["without"] = profile.table(design.measure)
    for label, table in tables.items():
        table, truth = table[design.among], design.truth[design.among]
        row[f"below, {label}"] = 100 * np.mean(table.ci_high < truth)
        row[f"above, {label}"] = 100 * np.mean(table.ci_low > truth)
        row[f"width, {label}"] = np.mean(table.ci_high - table.ci_low)
    return pd.DataFrame([row])


def each_removed(settings):
    due = [(device, seed) for seed in range(settings.sets) for device in DEVICES]
    return run("devices", replicate, due, settings), ["device", "design"]
