"""The search for products against known terms and least squares, and the bias that it removes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import tmle
from tmle._corrections.balancing import term_search
from tmle._corrections.balancing.correction import FINE_FOLDS, out_of_fold
from tmle._corrections.balancing.fitting import Balancer
from tmle._corrections.balancing.predictors import PredictorCoder
from tmle._corrections.balancing.products import fit_products
from tmle._corrections.balancing.residuals import Residuals


def test_stepwise_keeps_the_real_terms_with_their_least_squares_slopes():
    generator = np.random.default_rng(0)
    values = np.vstack([np.ones(2_000), generator.normal(size=(9, 2_000))])
    values[5] += values[2]
    target = 1 + 3 * values[2] - values[5] + generator.normal(size=2_000)
    kept, slopes = term_search._stepwise(values, target, start=2)
    assert kept[:3].tolist() == [0, 2, 5]
    exact, (left,), *_ = np.linalg.lstsq(values[kept].T, target)
    assert slopes == pytest.approx(exact, rel=1e-3)
    for term in range(1, 10):  # each is in if and only if its F statistic clears the hurdle
        (other,) = np.linalg.lstsq(values[list(set(kept) ^ {term})].T, target)[1]
        assert (abs(other - left) / (left / 2_000) > 0.9 * term_search.HURDLE) == (term in kept)


def test_the_search_finds_a_product_of_three_among_idle_columns():
    generator = np.random.default_rng(0)
    columns = generator.normal(size=(20, 3_000)).astype(np.float32)
    truth = 3 * (columns[3] > 0) * np.maximum(columns[7], 0) * (columns[11] <= 0.5)
    terms = term_search.search_terms(
        columns, truth + generator.normal(0, 0.3, 3_000), np.ones(3_000)
    )
    assert {factor.column for factor in terms[1]} == {3, 7, 11}
    basis = term_search.evaluate(terms, columns).T
    assert np.var(truth - basis @ np.linalg.lstsq(basis, truth)[0]) < 0.03 * truth.var()


def test_rows_of_no_weight_do_not_steer_the_search():
    generator = np.random.default_rng(0)
    columns, weights = generator.normal(size=(2, 2_000)), np.tile([1, 1e-9], 1_000)
    target = np.where(weights == 1, *columns) + generator.normal(0, 0.3, 2_000)
    terms = term_search.search_terms(columns, target, weights)
    assert {factor.column for factor in terms[1]} == {0}


def test_no_row_is_corrected_by_its_own_fold_s_outcomes():
    generator, rows = np.random.default_rng(0), np.arange(1_000)
    arms, folds, x = generator.integers(2, size=1_000), rows % FINE_FOLDS, generator.random(1_000)
    _, predictors = PredictorCoder.fit(pd.DataFrame({"x": x}), rows, rows)
    y = 3 * x * arms + generator.random(1_000)

    def shifts(y):
        residuals = Residuals(y, np.ones(1_000), np.ones(1_000), "continuous")
        products = fit_products(residuals, predictors, arms, folds, None)
        return out_of_fold(products, predictors, np.ones((1_000, 2)), folds)

    shuffled = y.copy()
    shuffled[folds == 4] = y[folds == 4][::-1]
    changes = np.abs(shifts(shuffled) - shifts(y))
    assert changes[folds == 4].max() < 1e-9 < 0.01 < changes[folds != 4].max()


def tangled(seed, rows=1_000):
    """A product of three confounds. The effect varies, with a mean of 1 in both arms."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, 6))
    risk = 2 * (x[:, 0] > -0.3) * (x[:, 1] > -0.3) * np.abs(x[:, 2])
    data = pd.DataFrame(x).add_prefix("x").assign(a=generator.binomial(1, expit(risk / 2 - 0.5)))
    return data.assign(y=risk + data.a * (1 + x[:, 3] / 2) + generator.normal(0, 0.5, rows))


def att(data, **options):
    effect = tmle.ATT("y", "a", [f"x{j}" for j in range(6)])
    return tmle.estimate(effect, data, learners="glm", **options)


def test_an_effect_confounded_by_a_product_is_covered_with_the_right_standard_error(monkeypatch):
    fits = [att(tangled(seed)) for seed in range(25)]
    scores = np.array([(fit.value - 1) / fit.std_error for fit in fits])
    assert abs(scores.mean()) < 0.6
    assert scores.std() == pytest.approx(1, abs=0.3)
    assert "was undersmoothed" in repr(fits[0])
    monkeypatch.setattr(Balancer, "_products", lambda _: [])
    assert np.mean([att(tangled(seed)).value - 1 for seed in range(5)]) > 2 * fits[0].std_error


def test_units_labels_order_and_workers_change_nothing():
    data = tangled(0)
    data.loc[::7, "x4"] = np.nan
    value = att(data).value
    rescaled = data.assign(y=50 - 100 * data.y, x2=1e6 + 1e3 * data.x2)
    assert att(rescaled).value == pytest.approx(-100 * value, rel=1e-4)
    assert att(data.sample(frac=1, random_state=0), n_jobs=2).value == value
    controls = tmle.ATC("y", "a", [f"x{j}" for j in range(6)])
    swapped = tmle.estimate(controls, data.assign(a=1 - data.a), learners="glm")
    assert swapped.value == pytest.approx(-value, rel=1e-4)


def test_an_outcome_without_noise_is_left_exact():
    data = tangled(0)
    assert att(data.assign(y=2 * data.a + data.x0)).value == pytest.approx(2, abs=1e-4)


def test_a_constant_outcome_has_nothing_to_search():
    assert att(tangled(0).assign(y=3.5), outcome_type="continuous").value == 0
