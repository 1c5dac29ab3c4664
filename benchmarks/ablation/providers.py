"""Designs for the calibrated test. Patients differ in one covariate, w, and π is known."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, softmax

import standardization
import tmle
from benchmarks.ablation.figures import of_flags, of_intervals


class Providers:
    """Providers of one size. By default none differs, and the indirect difference is judged.

    `among` marks the providers that the design is about.
    """

    def __init__(self, seed, size, count=60, mix=0.4):
        self.generator = np.random.default_rng(seed)
        self.centres = self.generator.normal(0, mix, count)
        self.provider = np.repeat(np.arange(count), size)
        self.w = self.centres[self.provider] + self.generator.normal(size=len(self.provider))
        self.normal = self.generator.normal(size=len(self.w))
        self.skewed = np.exp(0.8 * self.normal) - np.exp(0.32)
        self.data = pd.DataFrame({"provider": self.provider, "w": self.w})
        self.truth = np.zeros(count)
        self.among = np.full(count, True)

    def propensities(self, w):
        return softmax(w[..., None] * self.centres - self.centres**2 / 2, axis=-1)

    def with_effects(self, effects):
        """Return each row's added effect, and record the true differences."""
        w = self.centres[:, None] + self.generator.normal(size=400)
        self.truth = effects - np.mean(self.propensities(w) @ effects, axis=1)
        return effects[self.provider]

    def unequal_spreads(self):
        """Return each row's standard deviation, and judge the noisiest quarter of providers."""
        spreads = np.exp(self.generator.normal(0, 0.5, len(self.centres)))
        self.among = spreads > np.quantile(spreads, 0.75)
        return spreads[self.provider]

    def events(self, risks):
        return 1 * (self.generator.random(len(risks)) < risks)

    def profile(self, standardize, y, outcome="glm", **options):
        learners = {"provider": tmle.Known(pd.DataFrame(self.propensities(self.w)))}
        learners |= {"outcome": outcome} | options.pop("learners", {})
        roles = {"outcome": "y", "provider": "provider", "covariates": ["w"]}
        return standardize(self.data.assign(y=y), **roles, learners=learners, **options)

    def indirect(self, y, measure="difference", **options):
        def analysis():
            table = self.profile(standardization.indirect, y, **options).table(measure)
            return of_intervals(table[self.among], self.truth[self.among])

        return analysis

    def direct(self, mean, y, **options):
        """`mean` gives the true mean outcome at some values of w, as values × providers."""
        everyone = self.centres[:, None] + stats.norm.ppf((np.arange(200) + 0.5) / 200)
        truth = np.mean(mean(everyone.reshape(-1, 1)), axis=0)
        return lambda: of_intervals(
            self.profile(standardization.direct, y, **options).table(), truth
        )

    def direct_events(self, risk, **options):
        own = np.broadcast_to(risk(self.w[:, None]), (len(self.w), len(self.centres)))
        return self.direct(risk, self.events(own[np.arange(len(own)), self.provider]), **options)

    def against_median(self, y):
        return lambda: of_flags(self.profile(standardization.direct, y).table())


def common_events(seed):
    """100 patients each, at a risk of 27%."""
    p = Providers(seed, 100, count=40)
    return p.indirect(p.events(expit(p.w / 2 - 1)))


def rare_events(seed):
    """25 patients each, at a risk of 3%."""
    p = Providers(seed, 25)
    return p.indirect(p.events(expit(p.w / 2 - 3.6)))


def few_events(seed):
    """The same patients, and how often a provider that had an event gets a lower limit of 0."""
    p = Providers(seed, 25, count=8)
    y = p.events(expit(p.w / 2 - 2.5))

    def analysis():
        table = p.profile(standardization.indirect, y).table()
        at_zero = table.ci_low[table.observed > 0] <= 0
        return of_intervals(table, 1) | {"limit at 0, %": 100 * at_zero.mean()}

    return analysis


def overconfident_risks(seed):
    """Risks of 0.2% are predicted as nearly 0."""
    p = Providers(seed, 200, mix=1.5)
    p.among = p.centres < np.quantile(p.centres, 0.25)
    predicted = expit(3 * p.w - 6)
    return p.indirect(p.events(0.002 + predicted), outcome=tmle.Known(predicted))


def far_above_average(seed):
    """10 patients at a risk of 24%, where other providers' have 0.5%."""
    p = Providers(seed, 10, count=200, mix=0)
    p.among = np.arange(200) < 10
    risks = np.where(p.among, 0.24, 0.005)
    p.truth = risks - risks.mean()
    return p.indirect(p.events(risks[p.provider]))


def three_providers(seed):
    """Three providers of 200 patients."""
    p = Providers(seed, 200, count=3)
    return p.indirect(p.events(expit(p.w / 2 - 1)))


def repeated_stays(seed, alike=1.5):
    """Each patient has three stays."""
    p = Providers(seed, 60)
    p.data["patient"] = np.arange(len(p.w)) // 3
    risks = expit(p.w / 2 - 1 + alike * p.normal[p.data.patient])
    return p.indirect(p.events(risks), cluster="patient")


def recurrent_events(seed, is_frail=True):
    """Counts over person-time, from 10 patients each."""
    p = Providers(seed, 10)
    times, frailties = p.generator.exponential(size=(2, len(p.w)))
    p.data["time"] = times
    counts = p.generator.poisson(np.exp(p.w / 3) * times * frailties**is_frail)
    return p.indirect(counts, exposure="time")


def censored_patients(seed, most=2.0):
    """Providers lose up to 86% of their 100 patients before the horizon."""
    p = Providers(seed, 100, count=30)
    death = p.generator.exponential(np.exp(1 - p.w / 2))
    loss = p.generator.exponential(1 / p.generator.uniform(0.01, most, 30)[p.provider])
    p.data["time"] = np.minimum(death, loss)
    return p.indirect(1 * (death < loss), time="time", horizon=1, learners={"censoring": "glm"})


def few_patients_censored(seed):
    """Most of 5 patients each are censored. A risk is impossible if it is outside [0, 1]."""
    p = Providers(seed, 5)
    death = p.generator.exponential(np.exp(1 - p.w / 2))
    loss = p.generator.exponential(0.5, len(death))
    p.data["time"] = np.minimum(death, loss)
    options = {"time": "time", "horizon": 1, "learners": {"censoring": "glm"}}

    def analysis():
        table = p.profile(standardization.indirect, 1 * (death < loss), **options).table()
        is_impossible = ~(table.observed / table.n).between(0, 1)
        return of_intervals(table, 1) | {"impossible, %": 100 * is_impossible.mean()}

    return analysis


def normal_outcome(seed):
    """25 normal measurements each."""
    p = Providers(seed, 25)
    return p.indirect(p.w + p.normal)


def long_tail(seed):
    """10 lognormal measurements each."""
    p = Providers(seed, 10)
    return p.indirect(p.w + p.skewed)


def noisy_providers(seed):
    """Variances differ, and each provider has 4 measurements."""
    p = Providers(seed, 4)
    return p.indirect(p.w + p.unequal_spreads() * p.normal)


def noisy_and_skewed(seed):
    """Variances differ, and each provider has 25 lognormal measurements."""
    p = Providers(seed, 25)
    return p.indirect(p.w + p.unequal_spreads() * p.skewed)


def large_effects(seed):
    """Providers differ by three standard deviations, and have 5 measurements each."""
    p = Providers(seed, 5)
    return p.indirect(p.w + p.with_effects(p.generator.normal(0, 3, 60)) + p.normal)


def skewed_with_effects(seed):
    """Providers differ, and have 15 lognormal measurements each."""
    p = Providers(seed, 15)
    return p.indirect(p.w + p.with_effects(p.generator.normal(0, 1, 60)) + p.skewed)


def variance_follows_mean(seed):
    """The variance grows with the mean, and the quietest providers are judged."""
    p = Providers(seed, 4, mix=1)
    p.among = p.centres < np.quantile(p.centres, 0.25)
    return p.indirect(p.w + np.exp(p.w / 2) * p.normal)


def mostly_zero(seed):
    """A cost is zero for nearly all of half the patients."""
    p = Providers(seed, 25, mix=0.7)
    risks = np.where(p.w > 0, 0.5, 0.002)
    costs = p.events(risks) * np.exp(p.normal / 2)

    def analysis():
        known = tmle.Known(risks * np.exp(1 / 8))
        table = p.profile(standardization.indirect, costs, outcome=known).table("difference")
        return of_intervals(table, 0) | {"widest interval": np.max(table.ci_high - table.ci_low)}

    return analysis


def uncertain_expected(seed, effect=10.0):
    """A ratio is near 2, and case mix explains most of the variance."""
    p = Providers(seed, 25, mix=0)
    p.among = np.arange(60) < 6
    effects = p.with_effects(effect * p.among)
    p.truth = 1 + p.truth / (10 + effect / 10)
    return p.indirect(10 + 3 * p.w + effects + p.normal / 2, measure="ratio")


def direct_common_events(seed):
    """Direct rates of equal providers, from 100 patients each."""
    return Providers(seed, 100, count=30).direct_events(lambda w: expit(w / 2 - 1))


def direct_own_slopes(seed):
    """Direct means, where overlap is thin and the covariate matters more at some providers."""
    p = Providers(seed, 100, count=30, mix=0.7)
    slopes = 1 + p.generator.normal(0, 0.7, 30)
    return p.direct(lambda w: w * slopes, p.w * slopes[p.provider] + p.normal)


def direct_large_effects(seed, size=400, count=20):
    """Direct rates, where providers' odds differ by a factor of about 4."""
    p = Providers(seed, size, count, mix=0.6)
    effects = p.generator.normal(0, 1.4, count)
    return p.direct_events(lambda w: expit(1.5 * w - 2 + effects))


def direct_poor_predictions(seed):
    """Direct rates, from predictions that are far too confident."""
    p = Providers(seed, 400, count=20)
    return p.direct_events(lambda w: expit(w / 2 - 1), outcome=tmle.Known(expit(3 * p.w - 2)))


def median_of_rare_rates(seed):
    """Direct rates against the median, where most providers have no event."""
    p = Providers(seed, np.repeat([15, 600], [50, 10]), mix=0.2)
    return p.against_median(p.events(expit(p.w / 2 - 3.6)))


def median_of_few(seed):
    """A large provider's true mean is the median of those of six small ones, which differ."""
    p = Providers(seed, np.repeat([2_000, 20], [1, 6]), count=7, mix=0.1)
    effects = np.array([0, -2, -1, -0.05, 0.05, 1, 2])
    y = p.w + effects[p.provider] + p.normal
    return lambda: of_flags(p.profile(standardization.direct, y).table().iloc[:1])


def no_overlap(seed):
    """Providers see different patients, and would do much worse with those that they never see."""
    p = Providers(seed, 100, count=30, mix=1.5)

    def mean(w):
        return w + 10 * (np.abs(w - p.centres) > 3)

    y = mean(p.w[:, None])[np.arange(len(p.w)), p.provider] + p.normal
    truth = np.mean(mean(p.w[:, None]), axis=0)

    def analysis():
        table = p.profile(standardization.direct, y).table()
        is_missed = (table.ci_high < truth) | (table.ci_low > truth)
        return {
            "verdicts on a wrong interval, %": 100 * np.mean(is_missed & table.flag.notna()),
            "no verdict, %": 100 * table.flag.isna().mean(),
        }

    return analysis


def median_of_many(seed):
    """Thirty providers of 100 patients, against their median."""
    p = Providers(seed, 100, count=30)
    return p.against_median(p.events(expit(p.w / 2 - 1)))


DESIGNS = {
    design.__name__.replace("_", " "): design
    for design in (
        common_events,
        rare_events,
        few_events,
        overconfident_risks,
        far_above_average,
        three_providers,
        repeated_stays,
        recurrent_events,
        censored_patients,
        normal_outcome,
        long_tail,
        noisy_providers,
        noisy_and_skewed,
        large_effects,
        skewed_with_effects,
        variance_follows_mean,
        mostly_zero,
        uncertain_expected,
        direct_common_events,
        direct_own_slopes,
        direct_large_effects,
        direct_poor_predictions,
        median_of_rare_rates,
        no_overlap,
        median_of_few,
        median_of_many,
    )
} | {
    "independent stays": partial(repeated_stays, alike=0),
    "Poisson counts": partial(recurrent_events, is_frail=False),
    "few patients, censored": few_patients_censored,
    "few censored": partial(censored_patients, most=0.1),
    "ratio of 1": partial(uncertain_expected, effect=0.0),
    "direct small providers": partial(direct_large_effects, size=30, count=60),
}
