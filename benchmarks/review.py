"""Whether the caution on recording finds the right providers, and a breakdown the right case."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import standardization
from benchmarks.harness import run

HABITS = ["blanks", "lists", "columns", "worse and sicker"]


def referred(pull, generator):
    """Draw each patient's provider, with these log odds."""
    return (pull + generator.gumbel(size=pull.shape)).argmax(axis=1)


def with_habit(name, seed, rows=20_000, providers=40):
    """Return the data, the covariates, and the providers that record badly.

    With "blanks" a quarter leave severity out for 70% of patients. With "lists" and "columns" a
    fifth write down half as many conditions. In the last nobody records badly, but real effects
    are common, and patients differ in their number of conditions beyond what age explains.
    """
    generator, places = np.random.default_rng(seed), np.arange(providers)
    age, severity = generator.normal(size=(2, rows))
    lean = np.linspace(-0.6, 0.6, providers) * (name in ("blanks", "worse and sicker"))
    provider = referred(np.outer(severity, lean), generator)
    data = pd.DataFrame({"age": age, "provider": provider})
    if name == "blanks":
        is_affected = places % 4 == 0
        is_blank = generator.random(rows) < np.where(is_affected[provider], 0.7, 0.03)
        data["y"] = generator.binomial(1, expit(-2 + severity + 0.4 * age))
        return (
            data.assign(severity=np.where(is_blank, np.nan, severity)),
            ["age", "severity"],
            is_affected,
        )

    is_real = name == "worse and sicker"
    is_affected = (places < providers // 5) & (not is_real)
    has = (
        generator.random((rows, 12)) < expit(-1.4 + is_real * (0.5 * severity + 0.3 * age))[:, None]
    )
    effects = is_real * generator.choice([0, 0, 0.5, -0.5], providers)
    data["y"] = generator.binomial(
        1, expit(-3 + 0.45 * has.sum(axis=1) + 0.5 * age + effects[provider])
    )
    written = has & (
        generator.random(has.shape) < np.where(is_affected[provider], 0.45, 0.9)[:, None]
    )
    if name == "columns":
        flags = pd.DataFrame(written.astype(int)).add_prefix("has_")
        return data.join(flags), ["age", *flags], is_affected
    data["age"] = data["age"].mask(is_real & (generator.random(rows) < 0.1 * expit(severity)))
    data["diagnoses"] = [[f"C{code}" for code in np.flatnonzero(row)] for row in written]
    return data, ["age", "diagnoses"], is_affected


def profile(data, covariates, learners="fast"):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return standardization.indirect(
            data, outcome="y", provider="provider", covariates=covariates, learners=learners
        )


def recording_replicate(name, seed):
    data, covariates, is_affected = with_habit(name, seed)
    table = profile(data, covariates).table()
    is_flagged = table.flag.isin(["higher", "lower"])
    cautioned = 100 * table.status.str.startswith("caution: recording")
    row = {
        "affected: flagged %": 100 * is_flagged[is_affected].mean(),
        "of those, cautioned %": cautioned[is_affected & is_flagged].mean(),
        "normal: cautioned %": cautioned[~is_affected].mean(),
        "normal and flagged: cautioned %": cautioned[~is_affected & is_flagged].mean(),
    }
    return pd.DataFrame([{"design": name} | row])


def with_excess(seed, rows, providers=20):
    """Provider 0 has three times the odds in the kind "b". Risk and referral are both nonlinear.

    `risk` is each patient's own, and `usual` that from providers at large.
    """
    generator = np.random.default_rng(seed)
    age, kind = generator.normal(size=rows), generator.integers(4, size=rows)
    pull = np.outer(
        np.abs(age) + (kind == 2),
        np.linspace(-0.5, 0.5, providers)[generator.permutation(providers)],
    )
    provider, first = referred(pull, generator), np.exp(pull[:, 0]) / np.exp(pull).sum(axis=1)
    log_odds = -2.8 + 0.4 * age + 0.3 * age**2 + 0.4 * kind + 0.5 * (kind == 3) * age
    plain, raised = expit(log_odds), expit(log_odds + np.log(3) * (kind == 1))
    risk = np.where(provider == 0, raised, plain)
    columns = {"age": age, "kind": np.array(list("abcd"))[kind], "provider": provider}
    truths = {"risk": risk, "usual": plain + first * (raised - plain)}
    return pd.DataFrame(columns | truths).assign(y=generator.binomial(1, risk))


def breakdown_replicate(rows, is_covariate, seed):
    data = with_excess(seed, rows)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        table = profile(data, ["age", "kind"] if is_covariate else ["age"]).breakdown("kind")
    totals = data.groupby(["provider", "kind"])[["risk", "usual"]].sum()
    truths = (totals.risk / totals.usual).to_numpy()
    is_planted, is_higher = table.index.isin([(0, "b")]), 100 * (table.flag == "higher")
    row = {
        "coverage %": 100 * ((table.ci_low <= truths) & (truths <= table.ci_high)).mean(),
        "found %": is_higher[is_planted].mean(),
        "higher in its other kinds %": is_higher.loc[0].drop("b").mean(),
        "higher elsewhere %": is_higher.drop(0, level=0).mean(),
    }
    return pd.DataFrame([{"rows": rows, "is a covariate": is_covariate} | row])


def recording(settings):
    due = [(name, seed) for seed in range(settings.sets // 4 or 1) for name in HABITS]
    return run("recording", recording_replicate, due, settings), ["design"]


def breakdown(settings):
    cells = [(rows, is_covariate) for rows in (3_000, 15_000) for is_covariate in (True, False)]
    due = [(*cell, seed) for seed in range(settings.sets // 2 or 1) for cell in cells]
    return run("breakdown", breakdown_replicate, due, settings), ["rows", "is a covariate"]
