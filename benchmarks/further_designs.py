"""The same for the questions that follow an average effect."""

import warnings

import numpy as np
from scipy.special import expit

import tmle
from benchmarks import follow_up
from benchmarks.coverage_designs import (
    COLUMNS,
    POPULATION,
    covariates,
    draw,
    propensity,
    signal,
    table,
)


class Modified:
    """The effect bends in w2, so the line is only its projection."""

    def effect(self, w):
        return 0.5 + 0.4 * np.maximum(w[1], 0) ** 2 + 0.3 * (w[3] > 0.3)

    def data(self, generator, rows):
        w = covariates(generator, rows)
        a = generator.binomial(1, propensity(w))
        y = signal(w, 0) + a * self.effect(w) + generator.normal(size=rows)
        return table(w, a=a, y=y, band=np.where(w[3] > 0.3, "upper", "lower"))

    def fits(self, data, **options):
        line = tmle.estimate(tmle.EffectModel(*COLUMNS, modifiers=["w2", "band"]), data, **options)
        return {f"effect model: {label}": line[label] for label in line}

    def truths(self, generator):
        w = covariates(generator, POPULATION)
        design = np.c_[np.ones(POPULATION), w[1], w[3] > 0.3]
        return np.linalg.lstsq(design, self.effect(w))[0]


class Doses:
    """A line through the means of four doses, which do not lie on one."""

    def mean(self, w, dose):
        return signal(w, np.sqrt(dose))

    def data(self, generator, rows):
        w = covariates(generator, rows)
        dose = generator.binomial(3, 0.25 + propensity(w) / 2)
        return table(w, a=dose, y=self.mean(w, dose) + generator.normal(size=rows))

    def fits(self, data, **options):
        means = tmle.estimate(tmle.Means(*COLUMNS), data, **options)
        return {"working model: slope": tmle.working_model(means, {"dose": range(4)})["dose"]}

    def truths(self, generator):
        w = covariates(generator, POPULATION)
        return np.polyfit(range(4), [self.mean(w, dose).mean() for dose in range(4)], 1)[:1]


class PoorOverlap:
    """A sixth of the propensities lie outside 0.05 to 0.95."""

    def propensity(self, w):
        return expit(1.5 * np.sin(2 * w[0]) + w[1] * w[2] + 1.8 * w[3])

    def data(self, generator, rows):
        w = covariates(generator, rows)
        a = generator.binomial(1, self.propensity(w))
        return table(w, a=a, y=signal(w, a) + generator.normal(size=rows))

    def fits(self, data, **options):
        return {"ATO": tmle.estimate(tmle.ATO(*COLUMNS), data, **options)}

    def truths(self, generator):
        g = self.propensity(w := covariates(generator, POPULATION))
        return [np.average(signal(w, 1) - signal(w, 0), weights=g * (1 - g))]


class Mediated:
    """A number and a category mediate, and the first interacts with the treatment."""

    def data(self, generator, rows, a=None, b=None):
        w = covariates(generator, rows)
        a = generator.binomial(1, propensity(w)) if a is None else a
        b = a if b is None else b
        m = 0.6 * b + np.sin(2 * w[0]) / 2 + generator.normal(size=rows)
        kind = draw(generator, 0.7 * b + w[1] * w[2] / 2 - 0.5)
        y = signal(w, a) + (0.6 + 0.3 * a) * np.tanh(m) + 0.5 * kind + generator.normal(size=rows)
        return table(w, a=a, m=m, kind=np.array(["x", "y"])[kind], y=y)

    def fits(self, data, **options):
        fit = tmle.estimate(tmle.Mediation(*COLUMNS, mediators=["m", "kind"]), data, **options)
        return {f"mediation: {label}": fit[label] for label in ("direct", "indirect")}

    def truths(self, generator):
        arms = (0, 0), (1, 0), (1, 1)
        return np.diff(
            [self.data(np.random.default_rng(0), POPULATION, *ab).y.mean() for ab in arms]
        )


class Instrumented:
    """A hidden u drives both uptake and the outcome, and the size of the effect."""

    name, strength = "LATE", 1.4

    def people(self, generator, rows):
        w, u = covariates(generator, rows), generator.normal(size=rows)
        leaning = np.sin(2 * w[0]) / 2 + u
        uptake = 1 * (leaning + self.strength * np.array([[-0.5], [0.5]]) > 0)
        return w, u, uptake, signal(w, 1) - signal(w, 0) + u / 2

    def data(self, generator, rows):
        w, u, uptake, effect = self.people(generator, rows)
        z = generator.binomial(1, propensity(w))
        a = uptake[z, np.arange(rows)]
        return table(w, z=z, a=a, y=signal(w, 0) + u + a * effect + generator.normal(0, 0.5, rows))

    def fits(self, data, **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The instrument")
            return {self.name: tmle.estimate(tmle.LATE(*COLUMNS, instrument="z"), data, **options)}

    def truths(self, generator):
        *_, uptake, effect = self.people(generator, POPULATION)
        return [effect[uptake[1] > uptake[0]].mean()]


class WeaklyInstrumented(Instrumented):
    """At 1,000 rows the first-stage F averages about 3."""

    name, strength = "LATE, weak instrument", 0.13


class LateEntry:
    """Over half enter late, the sicker later. The truth is that of those who lived to enter."""

    def data(self, generator, rows):
        data = follow_up.follow_up(rows * 3 // 2, generator)
        late = generator.random(len(data)) < expit(0.5 + data.w / 2 + data.a / 2)
        data["entry"] = late * generator.uniform(0, 1.5, len(data))
        return data[data.time > data.entry].iloc[:rows]

    def fits(self, data, **options):
        risks = tmle.CumulativeIncidence(**follow_up.COLUMNS, times=[1, 3], entry="entry")
        fit = tmle.estimate(risks, data, event=1, **options)
        return {
            "late entry: treated, early": fit[1, 1],
            "late entry: difference, late": fit[1, 3] - fit[0, 3],
        }

    def truths(self, generator):
        people = self.data(generator, POPULATION)
        risks = [follow_up.true_incidence(a, t, people) for a, t in [(1, 1), (1, 3), (0, 3)]]
        return [risks[0], risks[1] - risks[2]]


class Stratified:
    """Twenty strata, of two clusters each, differ in their effects and their weights."""

    effects, weights = np.linspace(-1, 1, 20), np.linspace(1, 3, 20)

    def data(self, generator, rows):
        w, unit = covariates(generator, rows), np.arange(rows) % 40
        a, stratum = generator.binomial(1, propensity(w)), unit // 2
        level, effect = generator.normal(0, 0.3, (2, 40))[:, unit]
        y = (
            signal(w, a)
            + level
            + a * (effect + self.effects[stratum])
            + generator.normal(size=rows)
        )
        return table(w, a=a, y=y, stratum=stratum, psu=unit % 2, weight=self.weights[stratum])

    def fits(self, data, **options):
        design = {"weights": "weight", "cluster": "psu", "strata": "stratum"}
        return {"ATE, strata": tmle.estimate(tmle.ATE(*COLUMNS), data, **design, **options)}

    def truths(self, generator):
        w = covariates(generator, POPULATION)
        return [
            np.mean(signal(w, 1) - signal(w, 0)) + np.average(self.effects, weights=self.weights)
        ]


class Imputed:
    """A third of the outcomes are missing, and are drawn five times from their posterior."""

    def basis(self, data):
        w, a = data[COLUMNS[2]].to_numpy().T, data.a
        return np.c_[a * 0 + 1, np.sin(2 * w[0]), w[1] * w[2], w[3] > 0.3, a, a * w[1] ** 2]

    def data(self, generator, rows):
        w = covariates(generator, rows)
        a = generator.binomial(1, propensity(w))
        data = table(w, a=a, y=signal(w, a) + generator.normal(size=rows))
        x, seen = self.basis(data), draw(generator, 0.8 + w[0] / 2 - a / 2) > 0
        slopes, (squares,), *_ = np.linalg.lstsq(x[seen], data.y[seen])
        inverse, imputed = np.linalg.inv(x[seen].T @ x[seen]), []
        for variance in squares / generator.chisquare(seen.sum() - x.shape[1], 5):
            means = x @ generator.multivariate_normal(slopes, variance * inverse)
            imputed.append(
                data.assign(y=data.y.where(seen, generator.normal(means, variance**0.5)))
            )
        return imputed

    def fits(self, imputed, **options):
        first = tmle.estimate(tmle.ATE(*COLUMNS), imputed[0], **options)
        # The treatment and covariates are complete, so one model of them serves all.
        known = tmle.Known(first.predictions("treatment", raw=True))
        options["learners"] = {"treatment": known, "outcome": options["learners"]}
        options["folds"] = first.folds
        others = [tmle.estimate(tmle.ATE(*COLUMNS), data, **options) for data in imputed[1:]]
        return {"ATE, pooled": tmle.pool([first, *others])}

    def truths(self, generator):
        w = covariates(generator, POPULATION)
        return [np.mean(signal(w, 1) - signal(w, 0))]


KINDS = (
    Modified,
    Doses,
    PoorOverlap,
    Mediated,
    Instrumented,
    WeaklyInstrumented,
    LateEntry,
    Stratified,
    Imputed,
)
