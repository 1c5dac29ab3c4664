"""Claims-like data: unequal providers, differing case mix, mostly binary covariates."""

import numpy as np
import pandas as pd
from scipy.special import expit


def claims(rows, providers, covariates, seed=0):
    """Return the data and the covariates' names. The risk is nonlinear, and no provider differs."""
    generator = np.random.default_rng(seed)
    sizes = generator.lognormal(0, 0.7, providers)
    provider = generator.choice(providers, rows, p=sizes / sizes.sum())
    # Two traits of a provider's catchment move all the covariates, and each varies a little alone.
    shifts = generator.normal(0, 0.2, (providers, 2)) @ generator.normal(0.5, 1, (2, covariates))
    shifts += generator.normal(0, 0.1, shifts.shape)
    columns = {}
    for j in range(covariates):
        if j < 4:
            columns[f"x{j}"] = generator.normal(shifts[provider, j])
        else:
            chance = expit(generator.uniform(-3, -0.5) + shifts[provider, j])
            columns[f"x{j}"] = (generator.random(rows) < chance).astype(np.int8)
    x = list(columns.values())
    slopes = generator.uniform(0, 0.3, covariates)
    risk = sum(slope * column for slope, column in zip(slopes, x, strict=True))
    risk += 0.15 * x[0] ** 2 + 0.4 * (x[1] > 0.5) + 0.5 * x[4] * x[5] + 0.3 * x[2] * x[6]
    outcome = (generator.random(rows) < expit(risk - risk.mean() - 1.6)).astype(np.int8)
    labels = pd.Index([f"{code:06}" for code in range(providers)])[provider]
    return pd.DataFrame(columns).assign(provider=labels, outcome=outcome), list(columns)
