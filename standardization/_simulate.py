"""Made-up patients and providers with known true values, for trying the library."""

from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from standardization._types import Floats

OutcomeType = Literal["binary", "continuous", "trials", "frequency", "exposure", "time"]
_COVARIATES = ["age", "severity", "emergency"]


def simulate_providers(
    *,
    providers: int = 20,
    patients: int = 4_000,
    outcome_type: OutcomeType = "binary",
    horizon: float = 1.0,
    effect_sd: float = 0.3,
    random_state: int | None = 0,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make up patients and providers with known true values.

    Parameters
    ----------
    providers, patients : int
        How many of each to simulate. Providers differ in size and case mix.
    outcome_type : {"binary", "continuous", "trials", "frequency", "exposure", "time"}
        Each of the last four adds a column of that name, to be passed as the keyword of that name.
        "trials" and "frequency" tabulate the binary data. "exposure" gives counts of recurrent
        events, with a gamma frailty for each patient. With "time" the outcome is 0 (censored), 1
        (the event) or 2 (a competing event).
    horizon : float
        With "time", the true values are risks by this time.
    effect_sd : float
        The standard deviation of the providers' true effects. It is on the logit scale for a binary
        outcome, and on the log scale for a rate or hazard. At 0 the providers do not differ.
    random_state : int, optional
        Seeds the draw.

    Returns
    -------
    data : DataFrame
        With `provider`, `outcome` and the covariates `age`, `severity` and `emergency`.
    truth : DataFrame
        By provider: `direct`, `observed`, `expected`, `difference` and `ratio`.

    Examples
    --------
    >>> data, truth = simulate_providers(providers=3, patients=100)
    >>> list(truth.columns)
    ['direct', 'observed', 'expected', 'difference', 'ratio']
    """
    if outcome_type not in get_args(OutcomeType):
        raise ValueError(f"outcome_type={outcome_type!r}: use one of {get_args(OutcomeType)}.")
    if not horizon > 0:
        raise ValueError(f"horizon={horizon!r}: give a positive time.")
    if not 2 <= providers <= patients:
        raise ValueError("Ask for at least two providers, and at least as many patients.")
    generator = np.random.default_rng(random_state)
    sizes, effects = generator.normal(0, [[0.5], [effect_sd]], (2, providers))
    tastes = generator.normal(0, 0.3, (3, providers))

    # Covariates take a few hundred values in all, so the truth is an exact sum.
    kinds = pd.MultiIndex.from_product([range(40, 96), range(5), range(2)]).to_frame().to_numpy()
    age = (kinds[:, 0] - 68) / 12
    severity = kinds[:, 1] - 1.5
    emergency = kinds[:, 2]
    frequency = softmax(-(age**2) / 2 - severity**2 / 3 - 0.7 * emergency)
    propensity = softmax(sizes + np.column_stack([age, severity, emergency]) @ tastes, axis=1)
    risk = 0.5 * age + 0.15 * age**2 + 0.4 * severity + 0.7 * emergency * (severity > 0)
    linear = risk[:, None] + effects
    joint = frequency[:, None] * propensity
    cell = np.divmod(generator.choice(joint.size, patients, p=joint.ravel()), providers)
    labels = pd.Index([f"P{k + 1:0{len(str(providers))}}" for k in range(providers)])
    data = pd.DataFrame(kinds[cell[0]], columns=_COVARIATES).assign(provider=labels[cell[1]])

    if outcome_type == "continuous":
        means = 6 + linear
        data["outcome"] = generator.normal(means[cell])
    elif outcome_type == "exposure":
        means = np.exp(linear - 1.5)
        stays = np.exp(generator.uniform(-1, 1, providers) - 0.2 * severity[:, None])
        times, frailty = generator.gamma(2, 0.5, (2, patients))
        data["outcome"] = generator.poisson((means * stays)[cell] * times * frailty)
        data["exposure"] = stays[cell] * times
        joint = joint * stays
    elif outcome_type == "time":
        hazards = np.exp(linear - 2)
        competing = np.broadcast_to(0.08 * np.exp(0.5 * age[:, None]), hazards.shape)
        censoring = np.exp(generator.uniform(-2.5, 0, providers) + 0.2 * severity[:, None])
        ends = generator.exponential([1 / each[cell] for each in (censoring, hazards, competing)])
        data["outcome"] = ends.argmin(axis=0)
        data["time"] = ends.min(axis=0)
        means = hazards / (hazards + competing) * -np.expm1(-(hazards + competing) * horizon)
    else:
        means = expit(linear - 1.8)
        data["outcome"] = generator.binomial(1, means[cell])

    if outcome_type == "trials":
        by_cell = data.groupby([*_COVARIATES, "provider"])["outcome"]
        data = by_cell.agg(outcome="sum", trials="size").reset_index()
    elif outcome_type == "frequency":
        data = data.groupby(list(data)).size().reset_index(name="frequency")
    truth = _truth(joint / joint.sum(), means).set_axis(labels.rename("provider"))
    return data, truth.iloc[np.unique(cell[1])]


def _truth(joint: Floats, means: Floats) -> pd.DataFrame:
    """Return the true measures, from each covariate pattern's probability and mean by provider."""
    everyone = joint.sum(axis=1)
    own = joint / joint.sum(axis=0)
    observed = np.sum(own * means, axis=0)
    expected = (np.sum(joint * means, axis=1) / everyone) @ own
    truth = pd.DataFrame({"direct": everyone @ means, "observed": observed, "expected": expected})
    return truth.assign(difference=observed - expected, ratio=observed / expected)
