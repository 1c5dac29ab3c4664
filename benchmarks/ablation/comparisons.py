"""Designs with another reference: a baseline, a published model, or the provider's own past."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import standardization
from benchmarks import case_mix_designs, comparisons, national_designs
from benchmarks.ablation.figures import of_flags, of_intervals

ROLES = {"outcome": "y", "provider": "provider"}
QUICK = {"outcome": "glm", "provider": "discriminant"}


def baseline(seed, size=200, baseline_rows=200, is_drifted=False, providers=10):
    """Providers are set against a baseline with no more rows than one of them has."""
    generator = np.random.default_rng(seed)
    data, _ = comparisons.patients(generator, providers, size, periods=2)
    earlier = data[data.period == 0].sample(baseline_rows, random_state=seed)
    later = data[data.period == 1]
    if is_drifted:  # the baseline has only one patient in 100 of those with w above 0
        earlier = earlier[(earlier.w < 0) | (generator.random(len(earlier)) < 0.01)]
    data = pd.concat([earlier, later])
    return lambda: of_flags(comparisons.profile(data, period="period", baseline=[0]).table())


def shifted_baseline(seed, shift, oddest):
    """Today's w is greater by `shift`, and one baseline patient has w = `oddest`. Risk is 20%."""
    generator = np.random.default_rng(seed)
    data, _ = comparisons.patients(generator, 10, 200, periods=2)
    data["w"] = generator.normal(shift * data.period)
    data["y"] = generator.binomial(1, 0.2, len(data))
    data.loc[0, "w"] = oddest

    def analysis():
        table = comparisons.profile(data, period="period", baseline=[0]).table()
        is_plain = table.flag.isin(["higher", "lower"]) & (table.status == "ok")
        return of_flags(table) | {"flags with no caution, %": 100 * is_plain.mean()}

    return analysis


def varying_ratios(seed, tau=0.4):
    """True ratios are lognormal, and `overdispersion=True` is to flag 2.5% on each side."""
    generator = np.random.default_rng(seed)
    expected = np.exp(generator.uniform(np.log(10), np.log(200), 200))
    y = generator.poisson(expected * generator.lognormal(-(tau**2) / 2, tau, 200))
    data = pd.DataFrame({"provider": range(200), "expected": expected, "y": y})
    profile = standardization.indirect(data, **ROLES, expected="expected")
    return lambda: of_flags(profile.table(overdispersion=True))


def plain_counts(seed, least=0.2, most=3):
    """Observed and expected totals are given, so that the exact mid-p value is known."""
    generator = np.random.default_rng(seed)
    expected = generator.uniform(least, most, 100)
    y = generator.poisson(expected)
    data = pd.DataFrame({"provider": range(100), "expected": expected, "y": y})
    below = stats.poisson.cdf(y, expected) - stats.poisson.pmf(y, expected) / 2
    exact = 2 * np.minimum(below, 1 - below)

    def analysis():
        table = standardization.indirect(data, **ROLES, expected="expected").table()
        return of_flags(table) | {"largest error in p": np.abs(table.p_value - exact).max()}

    return analysis


def change(seed, rise=1.0):
    """True ratios vary a little between providers. A tenth of them are multiplied by `rise`."""
    generator = np.random.default_rng(seed)
    ratios = generator.lognormal(0, 0.1, (100, 1)) * [1, 1]
    ratios[::10, 1] *= rise
    expected = np.full((100, 2), 20.0)
    provider, period = np.indices(expected.shape).reshape(2, -1)
    data = pd.DataFrame({"provider": provider, "period": period, "expected": expected.ravel()})
    data["y"] = generator.poisson(expected * ratios).ravel()

    def analysis():
        profile = standardization.indirect(data, **ROLES, expected="expected", period="period")
        flags = profile.changes().flag
        if rise > 1:
            return {"rises found, %": 100 * np.mean(flags.iloc[::10] == "higher")}
        was_higher = profile.periods[0].table().flag == "higher"
        return {"flagged, then called improved, %": 100 * (flags[was_higher] == "lower").mean()}

    return analysis


def tiny_providers(seed):
    """Surgeons have very unequal volumes and rare deaths, and their hospital is a covariate."""
    data, risks = national_designs.colleagues(seed)

    def analysis():
        options = {"covariates": ["age", "hospital"], "learners": QUICK}
        table = standardization.indirect(data, **ROLES, **options).table()
        least = np.min(table.expected / np.bincount(data.provider, risks))
        return of_flags(table) | {"least expected / truth": least}

    return analysis


def blanks(seed, **how):
    """One provider has twice the odds, and with `careless=1` it never records severity."""
    design = national_designs.blanks(seed, **how)
    own = design.data.provider == 0
    truth = design.data.y[own].sum() / design.risks[own].sum()

    def analysis():
        options = {"covariates": design.covariates, "learners": "glm"}
        table = standardization.indirect(design.data, **ROLES, **options).table()
        return of_flags(table.iloc[1:]) | {"its ratio / truth": table.estimate[0] / truth}

    return analysis


def many_codes(seed):
    """Each of 800 diagnoses has 10 patients, so that the correction for bias is noisy."""
    design = case_mix_designs.codes(seed, rows=8_000, providers=20, diagnoses=800)
    options = {"covariates": design.covariates, "learners": QUICK}
    return lambda: of_flags(standardization.indirect(design.data, **ROLES, **options).table())


def held_model(seed, diagnoses=400, kept=1.0):
    """A model of 4,000 patients judges 30,000 others, at 100 providers that do not differ."""
    design = case_mix_designs.codes(seed, rows=34_000, providers=100, diagnoses=diagnoses)
    is_kept = np.random.default_rng([seed, 1]).random(34_000) < kept  # of the events
    data = design.data.assign(y=design.data.y * is_kept)
    earlier, later = data[:4_000], data[4_000:]
    earlier = earlier.assign(provider=earlier.provider // 10)
    options = {"covariates": design.covariates, "learners": QUICK}
    profile = standardization.indirect(earlier, **ROLES, **options)

    def analysis():
        model = profile.risk_model()
        table = standardization.indirect(later, **ROLES, expected=model).table()
        overall = table.expected.sum() / (kept * design.risks[4_000:].sum())
        return of_intervals(table, 1) | {"expected / truth": overall}

    return analysis


DESIGNS = {
    "small baseline": partial(baseline, size=50, baseline_rows=50),
    "large baseline": partial(baseline, baseline_rows=2_000),
    "baseline unlike today": partial(baseline, baseline_rows=2_000, is_drifted=True),
    "one odd baseline patient": partial(shifted_baseline, shift=1.0, oddest=10.0),
    "baseline far from today": partial(shifted_baseline, shift=3.0, oddest=0.0),
    "varying ratios": varying_ratios,
    "equal ratios": partial(varying_ratios, tau=0.0),
    "small counts": plain_counts,
    "large counts": partial(plain_counts, least=50, most=200),
    "no change": change,
    "real change": partial(change, rise=2.0),
    "tiny providers": tiny_providers,
    "habitual blanks": partial(blanks, careless=1, rows=4_000),
    "telling blanks": partial(blanks, careless=0, news=1.0, rows=4_000),
    "many codes": many_codes,
    "held, many codes": held_model,
    "held, rare events": partial(held_model, diagnoses=200, kept=0.3),
    "held, few codes": partial(held_model, diagnoses=20),
}
