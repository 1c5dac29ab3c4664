"""How far each covariate, taken alone, sets a provider's patients apart. No model is refitted.

For one covariate, g is the mean prediction among the patients who share a band or category of it.
A provider's own patients have the mean g_own, and those it is compared with have g_peers. A hidden
twin of that covariate would bias the provider's result by about as much as those two differ, so

    strength = |h(limit) − h(null)| / |h(g_own ± z × its standard error) − h(g_peers)|

`limit` is the confidence limit nearest to the null, and both are on the outcome's scale. The sign
is the one that makes the strength least, and so is the choice of h, which is either the outcome's
link or the identity.
"""

import numpy as np
import pandas as pd

import tmle
from standardization._app.report.findings import AnyProfile, Findings
from standardization._app.report.links import link
from superlearn import Reading, read_column

# The leading covariates are chosen from at most about this many rows, to limit the time.
_MOST_SCREENED = 200_000
# A code's mean prediction is shrunk toward zero by this many extra rows, so that a rare code is not
# taken for the riskiest by chance. The value is a judgement.
_PRIOR_ROWS = 20
# A number is cut into this many bands, which keep 98% of the variance of a normal one.
BANDS = 20
# The normal quantile for a one-sided 95% limit. A small provider's case mix is uncertain, and the
# doubt must count against the flag.
_Z = 1.645
# A covariate hardly matters if the standard deviation of g is under this share of the mean risk or
# rate, or of a measurement's standard deviation. The value is a judgement.
_LEAST_SPREAD = 0.1


def strengths(findings: Findings) -> pd.DataFrame:
    """Return each flag's strength against each covariate that matters: flags × covariates."""
    profile = findings.profile
    rows = profile.predictions().assign(weight=profile.weights)
    places = findings.table.index.get_indexer(findings.flagged.index)
    groups = _groups(findings, rows["provider"])
    limits, nulls = _limits_and_nulls(findings)
    is_measured = findings.kind == "continuous"
    unit = rows["outcome"].std() if is_measured else rows["prediction"].mean()
    # A measurement that cannot be negative, such as a length of stay, may well act by factors.
    is_positive = is_measured and profile.outcome.possible[0] == 0
    scales = ["continuous", "rate" if is_positive else findings.kind]

    found = {}
    for name in profile.settings["covariates"]:
        rows["g"] = mean_predictions(profile.data[name], rows["prediction"])
        if not rows["g"].std() > _LEAST_SPREAD * unit:
            continue
        own, peers = _case_mix(rows, groups, len(findings.table))
        ratios = []
        for kind in scales:
            needed = np.abs(link(limits, kind) - link(nulls, kind))
            gaps = [
                np.abs(link(a[places], kind) - link(b[places], kind)) for a in own for b in peers
            ]
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios.append(needed / np.fmax.reduce(gaps))
        found[name] = np.fmin.reduce(ratios)
    return pd.DataFrame(found, findings.flagged.index, dtype=float)


def leading_covariates(profile: AnyProfile, most: int) -> list[str]:
    """Return the covariates by which providers' expected outcomes differ most, one at a time.

    That needs no refit. There are none if predictions were supplied, as those cannot be refitted.
    """
    if has_known_predictions(profile):
        return []
    rows = slice(None, None, len(profile.data) // _MOST_SCREENED + 1)
    screened = profile.predictions().iloc[rows].reset_index(drop=True)
    variances = {}
    for name in profile.settings["covariates"]:
        effects = mean_predictions(profile.data[name].iloc[rows], screened["prediction"])
        variances[name] = effects.groupby(screened["provider"]).transform("mean").var()
    return sorted(variances, key=lambda name: -variances[name])[:most]


def has_known_predictions(profile: AnyProfile) -> bool:
    learners = profile.settings.get("learners")
    given = learners.values() if isinstance(learners, dict) else [learners]
    return any(isinstance(each, tmle.Known) for each in given)


def mean_predictions(column: pd.Series, predictions: pd.Series, bands: int = BANDS) -> pd.Series:
    """Return g for each row. A set of codes counts as its riskiest code."""
    reading = read_column(column)
    if reading.kind == "codes":
        has = reading.indicators()[0]
        if not has.shape[1]:
            return pd.Series(predictions.mean(), predictions.index)
        means = predictions.to_numpy() @ has / (has.sum(axis=0) + _PRIOR_ROWS)
        reading = Reading(pd.Series(has.multiply(means).max(axis=1).toarray().ravel()))
    levels = reading.values.factorize()[0]
    if reading.kind != "category" and levels.max() >= bands:
        levels = np.ceil(bands * reading.values.rank(pct=True).fillna(0).to_numpy())
    return predictions.astype(float).groupby(levels).transform("mean")


def _groups(findings: Findings, providers: pd.Series) -> pd.Series:
    """Return the code of the group within which each provider, and any baseline, is compared."""
    profile = findings.profile
    groups: pd.Series = pd.Series(0, range(providers.max() + 1))
    if (within := profile.settings.get("within")) is not None:
        groups = pd.Series(profile.data[within].factorize()[0]).groupby(providers).first()
    elif findings.groups is not None:
        groups = pd.Series(findings.groups.factorize()[0])
    return groups


def _case_mix(
    rows: pd.DataFrame, groups: pd.Series, listed: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each provider's two limits for g_own, and two values of g_peers.

    The peers are the group's patients, and its median provider. Levels beyond the `listed`
    providers are a baseline, which then stands for the peers.
    """
    providers = rows["provider"].to_numpy()
    weights = rows["weight"].to_numpy()
    g = rows["g"].to_numpy()
    sizes = np.bincount(providers, weights)
    means = np.bincount(providers, weights * g) / sizes

    # A few patients can be much alike by chance, so their variance is at least that of everyone.
    own_variances = np.bincount(providers, weights * (g - means[providers]) ** 2) / sizes
    effective_sizes = sizes**2 / np.bincount(providers, weights**2)
    margins = _Z * np.sqrt(np.maximum(own_variances, g.var()) / effective_sizes)
    own = [np.clip(means + side * margins, g.min(), g.max()) for side in (-1, 1)]

    peers = pd.DataFrame({"mean": means, "size": sizes, "total": means * sizes})
    by_group = (peers[listed:] if len(peers) > listed else peers).groupby(groups)
    centres = by_group["total"].sum() / by_group["size"].sum(), by_group["mean"].median()
    return own, [groups.map(centre).to_numpy(float) for centre in centres]


def _limits_and_nulls(findings: Findings) -> tuple[np.ndarray, np.ndarray]:
    """Return each flag's nearer confidence limit and its null, as risks, rates or means."""
    flagged = findings.flagged
    nulls, low, high = flagged[["reference", "ci_low", "ci_high"]].to_numpy(float).T
    limits = np.clip(nulls, low, high)
    if findings.is_direct:
        return limits, nulls
    expected = findings.means(flagged)["expected"].to_numpy(float)
    return (expected * limits if findings.measure == "ratio" else expected + limits), expected
