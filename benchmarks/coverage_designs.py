"""Nonlinear truths for the built-in estimands. Each class draws data, fits, and knows the truth."""

import numpy as np
import pandas as pd
from scipy.special import expit

import tmle
from benchmarks import follow_up

COVARIATES = ["w1", "w2", "w3", "w4"]
COLUMNS = "y", "a", COVARIATES
POPULATION = 2_000_000  # rows that a truth is averaged over


def covariates(generator, rows):
    return generator.uniform(-1.5, 1.5, (4, rows))


def propensity(w):
    return expit(-0.3 + 0.8 * np.sin(2 * w[0]) + 0.6 * w[1] * w[2] + 0.7 * (w[3] > 0.3))


def signal(w, a):
    return np.sin(2 * w[0]) + 0.5 * w[1] * w[2] + 0.8 * (w[3] > 0.3) + a * (0.3 + 0.4 * w[1] ** 2)


def table(w, **columns):
    return pd.DataFrame(w.T, columns=COVARIATES).assign(**columns)


def draw(generator, logits, fixed=None):
    return generator.binomial(1, expit(logits)) if fixed is None else np.full(len(logits), fixed)


class Point:
    """One binary treatment and a binary outcome."""

    def data(self, generator, rows):
        w = covariates(generator, rows)
        a = generator.binomial(1, propensity(w))
        return table(w, a=a, y=draw(generator, signal(w, a) - 1))

    def fits(self, data, **options):
        ate = tmle.estimate(tmle.ATE(*COLUMNS), data, **options)
        incremental = tmle.estimate(
            tmle.Incremental(*COLUMNS, odds=[0.5, 2]), data, reuse=ate, **options
        )
        return {
            "ATE": ate,
            "risk ratio": tmle.estimate(tmle.RiskRatio(*COLUMNS), data, reuse=ate),
            "ATT": tmle.estimate(tmle.ATT(*COLUMNS), data, reuse=ate),
            "incremental: odds × 2": incremental[2],
            "incremental: × 2 − × 0.5": incremental[2] - incremental[0.5],
        }

    def truths(self, generator):
        w = covariates(generator, POPULATION)
        g, treated, control = propensity(w), expit(signal(w, 1) - 1), expit(signal(w, 0) - 1)
        low, high = (
            np.mean(control + (treated - control) * d * g / (d * g + 1 - g)) for d in (0.5, 2)
        )
        att = np.average(treated - control, weights=g)
        return [np.mean(treated - control), treated.mean() / control.mean(), att, high, high - low]


class OtherStacking(Point):
    """Nested stacking where the rest of the run is short, and the reverse."""

    def fits(self, data, short_stacking, **options):
        fit = tmle.estimate(tmle.ATE(*COLUMNS), data, short_stacking=not short_stacking, **options)
        return {f"ATE, {'nested' if short_stacking else 'short'} stacking": fit}

    def truths(self, generator):
        return super().truths(generator)[:1]


class Subgroups(Point):
    """The effect is larger where |w2| is."""

    def fits(self, data, **options):
        data = data.assign(group=np.where(data.w2.abs() > 0.75, "outer", "inner"))
        fit = tmle.estimate(tmle.ATE(*COLUMNS), data, by="group", **options)
        return {
            "ATE by subgroup: one": fit["outer"],
            "ATE by subgroup: difference": fit["outer"] - fit["inner"],
        }

    def truths(self, generator):
        w = covariates(generator, POPULATION)
        effect, outer = expit(signal(w, 1) - 1) - expit(signal(w, 0) - 1), np.abs(w[1]) > 0.75
        return [effect[outer].mean(), effect[outer].mean() - effect[~outer].mean()]


class Clusters:
    """Clusters of 1 to 12 rows share two covariates, a level and a treatment effect."""

    def data(self, generator, rows):
        sizes = generator.choice([1, 2, 4, 12], rows // 3, p=[0.4, 0.3, 0.2, 0.1])
        cluster = np.repeat(np.arange(len(sizes)), sizes)
        w = covariates(generator, len(cluster))
        w[:2] = covariates(generator, len(sizes))[:2, cluster]
        a = generator.binomial(1, propensity(w))
        level, effect = generator.normal(0, 0.7, (2, len(sizes)))[:, cluster]
        y = signal(w, a) + level + a * effect + generator.normal(0, 0.7, len(a))
        return table(w, a=a, y=y, cluster=cluster)

    def fits(self, data, **options):
        fit = tmle.estimate(tmle.ATE(*COLUMNS), data, cluster="cluster", **options)
        return {"ATE, unequal clusters": fit}

    def truths(self, generator):
        w = covariates(generator, POPULATION)
        return [np.mean(signal(w, 1) - signal(w, 0))]


class Rates:
    """Overdispersed counts, with follow-up that depends on a covariate."""

    def years(self, generator, w):
        return generator.uniform(0.1, 1.5 + (w[3] > 0.3))

    def data(self, generator, rows):
        w = covariates(generator, rows)
        a, years = generator.binomial(1, propensity(w)), self.years(generator, w)
        frailty = generator.gamma(3, 1 / 3, rows)
        counts = generator.poisson(years * frailty * np.exp(signal(w, a) / 2 - 0.7))
        return table(w, a=a, y=counts / years, years=years)

    def fits(self, data, **options):
        options |= {"weights": "years", "outcome_type": "rate"}
        return {"rate ratio": tmle.estimate(tmle.RiskRatio(*COLUMNS), data, **options)}

    def truths(self, generator):
        w = covariates(generator, POPULATION)
        years = self.years(generator, w)
        return [(years @ np.exp(signal(w, 1) / 2)) / (years @ np.exp(signal(w, 0) / 2))]


class Survival:
    """Continuous times, a competing cause, and censoring that follows the risk and the arm."""

    def data(self, generator, rows):
        return follow_up.follow_up(rows, generator)

    def fits(self, data, **options):
        options |= {"event": 1}
        incidence = tmle.CumulativeIncidence(**follow_up.COLUMNS, times=[1, 3])
        risks = tmle.estimate(incidence, data, **options)
        restricted = tmle.RestrictedMean(**follow_up.COLUMNS, horizon=3)
        means = tmle.estimate(restricted, data, reuse=risks, **options)
        return {
            "incidence: treated, early": risks[1, 1],
            "incidence: difference, late": risks[1, 3] - risks[0, 3],
            "restricted mean: treated": means[1],
            "restricted mean: difference": means[1] - means[0],
        }

    def truths(self, generator):
        risk, mean = follow_up.true_incidence, follow_up.true_restricted_mean
        return [risk(1, 1), risk(1, 3) - risk(0, 3), mean(1, 3), mean(1, 3) - mean(0, 3)]


class TwoVisits:
    """A confounder that the first treatment changes, and drop-out after each visit."""

    name, events, observed = "two visits", None, ["seen1", "seen2"]

    def data(self, generator, rows, plan=None):
        w = generator.uniform(-1.5, 1.5, rows)
        a1 = draw(generator, 0.8 * np.sin(2 * w), plan)
        later = 0.6 * w**2 - 0.7 * a1 + generator.uniform(-1, 1, rows)
        a2 = draw(generator, -0.6 + 1.2 * a1 + 0.7 * (later > 0.3) - 0.3 * w, plan)
        logits = np.sin(2 * w) + 0.8 * np.abs(later) - 0.4 * a1 - 0.6 * a2 * (later > 0) - 0.4
        data = pd.DataFrame({"w": w, "a1": a1, "l": later, "a2": a2, "y": draw(generator, logits)})
        data["died"] = draw(generator, 0.5 * w**2 - 0.5 * a1 - 2, None if self.events else 0)
        if plan is not None:
            return data.assign(y=data.y | data.died)
        data["seen1"] = draw(generator, 2.6 - 0.5 * w**2)
        data["seen2"] = draw(generator, 2.4 - 0.6 * (later > 0.3))
        data["died"] = data.died.where(data.seen1 == 1)
        data[["l", "a2", "seen2"]] = data[["l", "a2", "seen2"]].where(data.died == 0)
        return data.assign(y=data.y.where(data.seen2 == 1))

    def fits(self, data, **options):
        regimes = tmle.Regimes(
            "y",
            ["a1", "a2"],
            [["w"], ["l"]],
            observed=self.observed,
            events=self.events,
            regimes={"always": [1, 1], "never": [0, 0]},
        )
        fit = tmle.estimate(regimes, data, **options)
        contrast = fit["always"] - fit["never"]
        return {f"{self.name}: always": fit["always"], f"{self.name}: always − never": contrast}

    def truths(self, generator):
        always, never = (self.data(generator, POPULATION, plan).y.mean() for plan in (1, 0))
        return [always, always - never]


class Deaths(TwoVisits):
    name, events = "two visits with deaths", ["died", "y"]


class OneDose:
    """A continuous dose, raised by 0.5."""

    def data(self, generator, rows, shift=0):
        w = covariates(generator, rows)
        dose = 2 * propensity(w) - 1 + generator.normal(size=rows) + shift
        return table(w, a=dose, y=signal(w, 1.5 * np.tanh(dose)) + generator.normal(size=rows))

    def fits(self, data, **options):
        policy = tmle.ModifiedPolicy("y", ["a"], [COVARIATES], policies={1: lambda a, _: a + 0.5})
        return {"continuous dose raised": tmle.estimate(policy, data, **options)}

    def truths(self, generator):
        return [self.data(generator, POPULATION, 0.5).y.mean()]


class TwoDoses:
    """Doses of 0 to 4 at two visits, each lowered by one from 3 or 4, with drop-out."""

    def lowered(self, dose, history=None):
        return dose - (dose > 2)

    def data(self, generator, rows, policy=None):
        change, w = policy or np.asarray, generator.uniform(-1.5, 1.5, rows)
        a1 = change(generator.binomial(4, expit(0.5 * np.sin(2 * w))))
        later = 0.6 * w**2 - 0.3 * a1 + generator.uniform(-1, 1, rows)
        a2 = change(generator.binomial(4, expit(0.15 * a1 + 0.5 * (later > 0.3) - 0.5)))
        y = draw(generator, np.sin(2 * w) + 0.8 * np.abs(later) - 0.2 * a1 - 0.3 * a2 * (later > 0))
        data = pd.DataFrame({"w": w, "a1": a1, "l": later, "a2": a2, "y": y})
        data["seen"] = draw(generator, 2.8 - 0.5 * w**2 - 0.2 * a1, 1 if policy else None)
        data[["l", "a2", "y"]] = data[["l", "a2", "y"]].where(data.seen == 1)
        return data

    def fits(self, data, **options):
        policy = tmle.ModifiedPolicy(
            "y", ["a1", "a2"], [["w"], ["l"]], observed=["seen", None], policies={1: self.lowered}
        )
        return {"two discrete doses lowered": tmle.estimate(policy, data, **options)}

    def truths(self, generator):
        return [self.data(generator, POPULATION, self.lowered).y.mean()]


KINDS = (
    Point,
    OtherStacking,
    Clusters,
    Subgroups,
    Rates,
    Survival,
    TwoVisits,
    Deaths,
    OneDose,
    TwoDoses,
)
