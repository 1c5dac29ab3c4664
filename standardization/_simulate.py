"""Made-up patients and providers with known true values, for trying the library."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from standardization._types import Floats


def simulate_providers(
    *,
    providers: int = 20,
    patients: int = 4_000,
    outcome_type: Literal["binary", "continuous"] = "binary",
    effect_sd: float = 0.3,
    random_state: int | None = 0,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return data, and each provider's true value of the five measures.

    The data have `provider`, `outcome` and the covariates `age`, `severity` and `emergency`.
    Providers differ in size and case mix. `effect_sd` is the spread of their true effects, on the
    logit scale for a binary outcome; at 0 no provider differs.

    >>> data, truth = simulate_providers(providers=3, patients=100)
    >>> list(truth.columns)
    ['direct', 'observed', 'expected', 'difference', 'ratio']
    """
    if outcome_type not in ("binary", "continuous"):
        raise ValueError(f"outcome_type={outcome_type!r}: use 'binary' or 'continuous'.")
    if not 2 <= providers <= patients:
        raise ValueError("Ask for at least two providers, and at least as many patients.")
    generator = np.random.default_rng(random_state)
    sizes, effects = generator.normal(0, [[0.5], [effect_sd]], (2, providers))
    tastes = generator.normal(0, 0.3, (3, providers))

    # Covariates take a few hundred values in all, so the truth is an exact sum.
    kinds = pd.MultiIndex.from_product([range(40, 96), range(5), range(2)]).to_frame().to_numpy()
    age, severity, emergency = (kinds[:, 0] - 68) / 12, kinds[:, 1] - 1.5, kinds[:, 2]
    frequency = softmax(-(age**2) / 2 - severity**2 / 3 - 0.7 * emergency)
    propensity = softmax(sizes + np.column_stack([age, severity, emergency]) @ tastes, axis=1)
    risk = 0.5 * age + 0.15 * age**2 + 0.4 * severity + 0.7 * emergency * (severity > 0)
    linear = risk[:, None] + effects
    means = expit(linear - 1.8) if outcome_type == "binary" else 6 + linear
    joint = frequency[:, None] * propensity

    kind, provider = np.divmod(generator.choice(joint.size, patients, p=joint.ravel()), providers)
    mean = means[kind, provider]
    outcome = generator.binomial(1, mean) if outcome_type == "binary" else generator.normal(mean)
    labels = pd.Index([f"P{k + 1:0{len(str(providers))}}" for k in range(providers)])
    data = pd.DataFrame(kinds[kind], columns=["age", "severity", "emergency"])
    data = data.assign(provider=labels[provider], outcome=outcome)

    def among_own(values: Floats) -> Floats:
        return np.asarray(np.sum(joint * values, axis=0) / joint.sum(axis=0))

    observed = among_own(means)
    expected = among_own(np.sum(propensity * means, axis=1, keepdims=True))
    truth = pd.DataFrame({"direct": frequency @ means, "observed": observed, "expected": expected})
    truth = truth.assign(difference=observed - expected, ratio=observed / expected)
    return data, truth.set_axis(labels.rename("provider")).iloc[np.unique(provider)]
