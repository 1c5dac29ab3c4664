"""Designs for the sums over groups that each have their own models."""

from functools import partial

import numpy as np

from benchmarks import separately
from benchmarks.ablation.figures import of_flags


def among_equals(seed, make):
    data, options = make(np.random.default_rng(seed))

    def analysis():
        table = separately.profiled(data, options, "glm").table()
        figures = of_flags(table) | {"cautioned %": 100 * (table.status != "ok").mean()}
        if "scale" in data and data.scale.nunique() > 1:
            scales = data.groupby("provider").scale.first()
            noisiest = table.flag[scales > scales.quantile(0.8)]
            figures["noisiest fifth flagged %"] = 100 * (noisiest != "as expected").mean()
        return figures | {"Σ O / Σ E": table.observed.sum() / table.expected.sum()}

    return analysis


def with_tiny_groups(generator):
    """Half the rows are in 30 groups that each have about seven deaths."""
    data, options = separately.deaths(generator, groups=60, rows=4_000, alike=True)
    return data.assign(group=data.group.clip(lower=29)), options


def with_noisy_age(generator):
    """Half of the variance of the recorded age is error, and providers' patients differ in age."""
    data, options = separately.deaths(generator, groups=12, rows=24_000, alike=True, leaning=0.8)
    return data.assign(age=data.age + generator.normal(size=len(data))), options


MAKERS = {
    "12 groups": partial(separately.deaths, groups=12, rows=8_000, alike=True),
    "two large groups": partial(separately.deaths, groups=2, rows=30_000, alike=True),
    "tiny groups": with_tiny_groups,
    "frail patients in several groups": partial(separately.shared_patients, frailty=2.5),
    "unrelated stays in several groups": partial(separately.shared_patients, frailty=0),
    "groups, unequal variances": partial(separately.lengths, spread=0.4),
    "groups, equal variances": separately.lengths,
    "groups, noisy age": with_noisy_age,
}
DESIGNS = {name: partial(among_equals, make=make) for name, make in MAKERS.items()}
