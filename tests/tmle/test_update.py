"""A targeting step against its formula, which the code has in a faster form."""

import numpy as np
import pytest
from scipy.special import expit, logit, softmax

from tmle._targeting.update import Update

FORMULAS = {
    "identity": lambda q, shift: q + shift,
    "logit": lambda q, shift: expit(logit(q) + shift),
    "log": lambda q, shift: q * np.exp(shift),
    "softmax": lambda q, shift: softmax(np.log(q) + shift, axis=1),
}


@pytest.mark.parametrize("link", FORMULAS)
@pytest.mark.parametrize("shape", [(1, 1), (50, 3)])
def test_a_step_is_the_plain_formula(link, shape):
    generator = np.random.default_rng(0)
    start = generator.uniform(0.01, 0.99, (50, 3))
    direction = generator.normal(size=shape)
    epsilon = np.array([-2.0, 0.0, 0.7])
    moved = Update("outcome", link, False, (0, 1), epsilon).move(start.copy(), direction)
    np.testing.assert_allclose(moved, FORMULAS[link](start, epsilon * direction), rtol=1e-12)
