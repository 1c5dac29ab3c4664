"""Comparisons with a group, a period, a baseline; change, shrinkage and monitoring.

These are parts of `benchmarks.calibration`. Case mix differs by provider and drifts over time, and
the risk is curved in it.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import standardization
from benchmarks.claims import claims
from benchmarks.harness import run, seconds

COLUMNS = {"outcome": "y", "provider": "provider", "covariates": ["w"]}
LEARNERS = {"outcome": "glm", "provider": "discriminant"}
EXPECTED = [2, 20, 200]
# Providers, how many share a group, and whether the baseline is only as large as one of them.
DESIGNS = {
    "within, pairs": (40, 2, False),
    "within, tens": (40, 10, False),
    "period": (20, None, False),
    "baseline": (20, None, False),
    "small baseline": (4, None, True),
}


def patients(generator, providers, size, periods=1, ratios=1.0, shifts=0.0, typical=0.1):
    """`ratios` and `shifts` (of the log odds) are providers × periods, or broadcast to that."""
    provider, period = np.indices((providers, periods)).reshape(2, -1).repeat(size, axis=1)
    mixes = generator.normal(0, 0.3, (providers, 1)) + generator.normal(
        0.15, 0.1, (providers, 1)
    ) * np.arange(periods)
    w = generator.normal(mixes[provider, period])
    shift, ratio = (np.broadcast_to(x, mixes.shape)[provider, period] for x in (shifts, ratios))
    risk = 0.4 * expit(0.6 * w + 0.15 * w**2 + np.log(typical / 0.38) + shift)
    y = generator.binomial(1, np.minimum(ratio * risk, 1))
    return pd.DataFrame(
        {"provider": provider, "period": period, "w": w, "risk": risk, "y": y}
    ), mixes


def profile(data, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # counted as statuses
        return standardization.indirect(data, **COLUMNS, **{"learners": LEARNERS} | options)


def true_ratios(data, mixes, ratios, groups):
    """Σ own risks over what their group's providers would give them, with equal sizes."""
    provider, period, w = data.provider.to_numpy(), data.period.to_numpy(), data.w.to_numpy()
    weights = np.exp(-((w - mixes[:, period]) ** 2) / 2) * (groups[:, None] == groups[provider])
    mean = np.sum(weights * ratios[:, period], axis=0) / weights.sum(axis=0)
    sums = data.assign(own=data.risk * ratios[provider, period], theirs=data.risk * mean)
    sums = sums.groupby(["provider", "period"])[["own", "theirs"]].sum()
    return (sums.own / sums.theirs).to_numpy()


def replicate(name, expected, has_effects, seed):
    generator, (providers, per_group, is_small) = np.random.default_rng(seed), DESIGNS[name]
    size, periods = 10 * expected, 1 if per_group else 2
    groups = np.arange(providers) // (per_group or providers)
    ratios = np.ones((providers, periods))
    ratios[::4, -1] += has_effects
    if "baseline" in name:
        data, _ = patients(generator, providers, size, 2, ratios)
        data = data[(data.period == 1) | (data.index % providers == 0) | (not is_small)]
        table, truth = profile(data, period="period", baseline=[0]).table(), ratios[:, -1]
    else:
        shifts = generator.normal(0, 0.4, providers)[groups, None] if per_group else [0.2, -0.2]
        data, mixes = patients(generator, providers, size, periods, ratios, shifts)
        options = {"within": "group"} if per_group else {"period": "period"}
        table = profile(data.assign(group=groups[data.provider]), **options).table()
        truth = true_ratios(data, mixes, ratios, groups)
    judged, is_real = table.flag.notna().to_numpy(), truth > 1.2
    covered = ((table.ci_low <= truth) & (truth <= table.ci_high)).to_numpy()
    row = {f"{flag} %": 100 * (table.flag[judged] == flag).mean() for flag in ("lower", "higher")}
    row = {"coverage %": 100 * pd.Series(covered[judged & is_real]).mean()} if has_effects else row
    return pd.DataFrame(
        [{"design": name, "expected": expected, "no verdict %": 100 * (1 - judged.mean())} | row]
    )


def references(settings):
    """Each cell has 40 × `--sets` providers with equal care, and half as many with effects."""
    due = [
        (name, expected, has_effects, seed)
        for name, (providers, per_group, _) in DESIGNS.items()
        for expected in EXPECTED
        for has_effects in (0, 1)
        for seed in range(
            -(-40 * settings.sets // providers // (1 + has_effects) // (1 + (name == "period")))
        )
    ]
    return run("references", replicate, due, settings), ["design", "expected"]


def change_replicate(expected, seed):
    """True ratios vary with τ = 0.2, a tenth stay at 2, and nothing changes."""
    generator = np.random.default_rng(seed)
    ratios, is_high = generator.lognormal(0, 0.2, (200, 1)), np.arange(200) % 10 == 0
    ratios[is_high] = 2
    data, _ = patients(generator, 200, 10 * expected, 2, ratios)
    found = profile(data, period="period")
    flags, first = found.changes().flag, found.periods[0].table().flag
    changed = 100 * (flags != "as expected")
    row = {"flagged %": changed.mean(), "of those at 2 %": changed[is_high].mean()}
    row["first higher, then improved %"] = 100 * (flags[first == "higher"] == "lower").mean()
    return pd.DataFrame([{"expected": expected} | row])


def change(settings):
    due = [(expected, seed) for seed in range(settings.sets) for expected in (3, 10, 50)]
    return run("change", change_replicate, due, settings), ["expected"]


def shrinkage_replicate(providers, tau, seed):
    generator = np.random.default_rng(seed)
    expected, truth = (
        np.exp(generator.uniform(np.log(3), np.log(100), providers)),
        generator.lognormal(0, tau, providers),
    )
    data = pd.DataFrame(
        {"provider": range(providers), "e": expected, "y": generator.poisson(expected * truth)}
    )
    table = standardization.indirect(data, outcome="y", provider="provider", expected="e").table(
        shrinkage=True
    )
    covered = (table.shrunken_low <= truth) & (truth <= table.shrunken_high)
    return pd.DataFrame([{"providers": providers, "tau": tau, "coverage %": 100 * covered.mean()}])


def shrinkage(settings):
    due = [
        (n, tau, seed)
        for n, times in [(15, 5), (500, 1)]
        for tau in (0.15, 0.4)
        for seed in range(times * settings.sets)
    ]
    return run("shrinkage", shrinkage_replicate, due, settings), ["providers", "tau"]


def monitor_replicate(size, has_baseline, seed):
    """A baseline has about 100 events."""
    data, _ = patients(np.random.default_rng(seed), 20, size, 2)
    data["order"] = np.arange(len(data))
    if has_baseline:
        data = data[(data.period == 1) | (data.index % size < 50)]
        found = profile(data, period="period", baseline=[0])
    else:
        found = profile(data[data.period == 1], expected="risk")
    row = {"patients": size, "risks": "baseline" if has_baseline else "given"}
    return pd.DataFrame([row | {"signal %": 100 * found.monitor("order").signal.notna().mean()}])


def monitor(settings):
    due = [
        (size, base, seed) for seed in range(settings.sets) for size in (50, 500) for base in (0, 1)
    ]
    return run("monitor", monitor_replicate, due, settings), ["patients", "risks"]


def period_speed(settings):
    """Run it on an idle machine."""
    data, covariates = claims(1_000_000, 1_000, 30)
    data["period"] = np.arange(len(data)) % 4
    columns = {
        "outcome": "outcome",
        "provider": "provider",
        "covariates": covariates,
        "learners": "fast",
    }
    times = {
        str(period): seconds(
            lambda p=period: standardization.indirect(data, **columns, period=p).table()
        )
        for period in (None, "period")
    }
    return pd.DataFrame({"period": list(times), "seconds": list(times.values())}), ["period"]
