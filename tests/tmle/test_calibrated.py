"""Calibrated tests, for `Means` and for an outsider's estimand."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit

import tmle

pytestmark = pytest.mark.filterwarnings("ignore::tmle.BoundaryWarning")


def mid_p_limits(distribution, events, highest):
    def beyond(mean):
        return distribution(mean).sf(events) + distribution(mean).pmf(events) / 2

    return [brentq(lambda mean, p=p: beyond(mean) - p, 1e-9, highest) for p in (0.025, 0.975)]


def arms(events):
    data = pd.DataFrame({"a": np.repeat([0, 1, 2], 300), "place": np.tile(np.arange(300), 3)})
    return data.assign(y=1 * (data.place < np.array([events, 30, 40])[data.a]))


@pytest.mark.parametrize("events", [2, 5, 30, 150])
def test_a_plain_risk_has_the_mid_p_limits(events):
    risk = tmle.estimate(tmle.Means("y", "a", []), arms(events), learners="glm", folds=1)[0]
    wanted = mid_p_limits(lambda p: stats.binom(300, p), events, 0.99)
    assert risk.interval() == pytest.approx(wanted, abs=0.04 * np.ptp(wanted))
    assert risk.table(null=risk.interval()[1]).p_value.item() == pytest.approx(0.05, abs=0.005)
    assert (100 - 100 * risk).interval() == pytest.approx(
        100 - 100 * np.array(risk.interval()[::-1])
    )
    exact = risk.table(inference="effective_size")[["ci_low", "ci_high"]].iloc[0]
    assert list(exact) == pytest.approx(
        list(stats.binomtest(events, 300).proportion_ci()), rel=0.01
    )


def test_a_plain_count_has_poissons():
    data = arms(4).assign(years=0.5, y=lambda d: 2.0 * d.y)
    options = {"learners": "glm", "folds": 1, "weights": "years", "outcome_type": "rate"}
    found = tmle.estimate(tmle.Means("y", "a", []), data, **options).table(inference="calibrated")
    wanted = np.array(mid_p_limits(stats.poisson, 4, 50)) / 150
    assert [found.ci_low[0], found.ci_high[0]] == pytest.approx(wanted, abs=0.04 * np.ptp(wanted))


def test_a_skewed_measurement_is_covered_where_walds_limits_miss():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"a": np.arange(4000) % 400, "y": generator.lognormal(size=4000)})
    fit = tmle.estimate(tmle.Means("y", "a", []), data, learners="mean")
    calibrated, wald = (
        np.mean(fit.table(inference=method).ci_high < np.exp(0.5))
        for method in ("calibrated", "wald")
    )
    assert calibrated < 0.04
    assert wald > 0.12


@pytest.mark.parametrize("noise", [0, 2])
def test_with_many_events_the_limits_are_as_wide_as_walds_whatever_the_model(noise):
    """The arms are far apart, and with noise the predictions are overconfident."""
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"w": generator.normal(size=20_000)})
    propensity = expit(data.w)
    data["a"] = generator.binomial(1, propensity)
    logits = pd.DataFrame({0: data.w - 3, 1: data.w})
    data["y"] = generator.binomial(1, expit(data.w - 3 + 3 * data.a))
    risks = expit(logits.add(generator.normal(0, noise, 20_000), axis=0))
    learners = {"treatment": tmle.Known(propensity), "outcome": tmle.Known(risks)}
    fit = tmle.estimate(tmle.Means("y", "a", ["w"]), data, learners=learners)
    calibrated, wald = (fit.table(inference=method) for method in ("calibrated", "wald"))
    ratios = (calibrated.ci_high - calibrated.ci_low) / (wald.ci_high - wald.ci_low)
    assert ratios.between(0.93, 1.2).all()


def test_what_has_no_calibrated_test_says_so():
    fit = tmle.estimate(tmle.Means("y", "a", []), arms(5))
    with pytest.raises(ValueError, match="leave `inference` out"):
        (fit[1] - fit[0]).table(inference="calibrated")
    with pytest.raises(ValueError, match="use calibrated, effective_size or wald"):
        fit.table(inference="exact")

    @dataclass(frozen=True)
    class Unlabelled(tmle.Means):
        def residual_sum(self, block, value):
            return tmle.ResidualSum("outcome", 1 / block["treatment"], remainder=block["outcome"])

    with pytest.raises(ValueError, match="as `by` the column"):
        tmle.estimate(Unlabelled("y", "a", []), arms(5)).table()


def test_the_manuals_rare_event_estimand_is_short():
    page = (Path(__file__).parents[2] / "docs/own-estimand.md").read_text("utf-8")
    [code] = [
        block for block in re.findall(r"```python\n(.*?)```", page, re.S) if "ResidualSum" in block
    ]
    assert len(code.splitlines()) < 60
