"""Undersmoothing against a closed form, and the bias that it is there to remove."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit

import tmle
from tmle._corrections.balancing import boosting, regression, rule
from tmle._corrections.balancing.predictors import indicators
from tmle._corrections.balancing.residuals import Residuals


def test_the_instrument_undoes_shrinkage_where_least_squares_would_not():
    generator = np.random.default_rng(0)
    signal = generator.normal(size=200_000)
    later = 0.4 * signal + generator.normal(0, 0.5, (2, len(signal)))
    errors = signal + generator.normal(size=len(signal)) - later
    kappa = boosting.extrapolation(errors, later, np.ones(len(signal)))
    assert (1 + kappa) * 0.4 == pytest.approx(1, abs=0.03)


def share_of(change, errors, coefficients, **options):
    residuals = Residuals(errors, 0 * errors, np.ones(len(errors)), "continuous")
    proposed = rule.Proposed(change[:, None], change[:, None], **options)
    blocks = [(np.arange(len(errors)), coefficients[None])]
    return rule.worthwhile_share(residuals, proposed, np.zeros(len(errors), int), blocks)


@pytest.mark.parametrize(("lean", "kept"), [(0.0, 0), (1.0, 1)])
def test_a_change_is_kept_only_if_it_moves_the_levels_totals(lean, kept):
    generator = np.random.default_rng(0)
    change, noise = generator.normal(0, [[0.2], [1]], (2, 20_000))
    pull = np.outer(lean * change, np.linspace(-1, 1, 10)) + generator.gumbel(size=(20_000, 10))
    assert share_of(change, noise, np.eye(10)[pull.argmax(axis=1)] - 0.1) == kept


def test_the_share_is_the_one_that_minimizes_squared_bias_and_priced_variance():
    generator = np.random.default_rng(0)
    signal, static, noise = generator.normal(0, [[0.1], [3], [1]], (3, 20_000))
    treated = generator.random(20_000) < expit(3 * signal)
    c, change = (treated - 0.5)[:, None], signal + static
    bias = ((change @ c) ** 2 - change**2 @ c**2).item() / np.sum(noise**2 / 4)
    best = bias / (bias + rule.PRICE * change.var() / noise.var())
    assert 0.1 < best < 0.95
    assert share_of(change, noise, c) == pytest.approx(best, abs=0.06)


def test_a_change_that_falls_short_is_taken_no_further_than_its_largest_share():
    generator = np.random.default_rng(0)
    signal, noise = generator.normal(size=(2, 20_000))
    c = generator.choice([-0.5, 0.5], (20_000, 1))
    c -= signal[:, None] * (signal @ c) / (signal @ signal)  # so the change removes no bias
    assert share_of(signal / 2, signal + noise, c) == pytest.approx(2)
    assert share_of(signal / 2, signal + noise, c, largest_share=1) == 1


@pytest.mark.parametrize("family", ["probability", "rate"])
def test_the_regression_solves_its_equations_though_one_level_was_predicted_absurdly(family):
    """Two categories and the intercept are collinear. Three events were thought impossible."""
    generator = np.random.default_rng(0)
    levels = generator.integers([[1], [20], [5]], size=(3, 5_000))
    levels[1, :3] = 20
    fitted = expit(generator.normal(-1, 1, 5_000))
    target = generator.binomial(1, fitted).astype(float)
    fitted[:3], target[:3] = 1e-4, 1
    basis = sparse.hstack([indicators(each, each.max() + 1) for each in levels], format="csr")
    residuals = Residuals(target, fitted, np.ones(5_000), family)
    after = residuals.moved(basis @ regression.solve_scores(basis, residuals))
    assert np.abs(np.delete(after.errors @ basis, 21)).max() < 1
    assert after.fitted[:3].min() > 0.3


def crossed(effect=0.0, rows=8_000):
    """Two codes confound through their cells alone, which no main term can show."""
    generator = np.random.default_rng(0)
    first, second = generator.integers(16, size=(2, rows))
    cells = generator.normal(size=(16, 16))
    cells -= cells.mean(axis=0) + cells.mean(axis=1, keepdims=True) - cells.mean()
    data = pd.DataFrame({"first": pd.Categorical(first), "second": pd.Categorical(second)})
    data["a"] = generator.binomial(1, expit(cells[first, second] / 2))
    return data.assign(y=cells[first, second] + effect * data.a + generator.normal(size=rows))


def ate(data, **options):
    return tmle.estimate(tmle.ATE("y", "a", ["first", "second"]), data, learners="glm", **options)


@pytest.mark.parametrize("effect", [0.0, 0.5])
def test_confounding_that_both_models_miss_is_removed_and_a_real_effect_is_not(effect, monkeypatch):
    data = crossed(effect)
    fit = ate(data)
    assert abs(fit.value - effect) < 2.5 * fit.std_error
    assert fit.std_error == pytest.approx(2 / np.sqrt(len(data)), rel=0.1)
    assert "was undersmoothed" in repr(fit)
    monkeypatch.setattr(boosting, "FEWEST_ROUNDS", np.inf)
    assert ate(data).value - effect > 6 * fit.std_error


def test_units_order_and_workers_change_nothing():
    data = crossed(rows=2_400)
    fit = ate(data)
    assert "was undersmoothed" in repr(fit)
    assert ate(data.assign(y=50 - 100 * data.y)).value == pytest.approx(-100 * fit.value, rel=1e-4)
    assert ate(data.sample(frac=1, random_state=0), n_jobs=2).value == pytest.approx(fit.value)


@pytest.mark.parametrize("outcome_type", ["binary", "rate"])
def test_it_serves_events_and_counts(outcome_type):
    data, generator = crossed(), np.random.default_rng(1)
    risks = expit(data.groupby(["first", "second"], observed=True).y.transform("mean") - 1)
    data["y"] = generator.poisson(risks) if outcome_type == "rate" else generator.binomial(1, risks)
    fit, plain = (ate(data, outcome_type=outcome_type, balancing=b) for b in (True, False))
    assert abs(fit.value) < 2.5 * fit.std_error < plain.value
