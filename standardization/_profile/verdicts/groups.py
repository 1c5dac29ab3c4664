"""Finding groups of providers with a similar case mix, and describing each group's patients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from scipy.sparse.linalg import svds

import tmle
from standardization._profile.guards import TINY_SINGLE
from standardization._profile.verdicts.positivity import MOST_UNREACHED, reach, share_unreached
from standardization._types import Floats, Integers
from superlearn import Reading, read_column

# The groups are found from about this many propensities (patients × providers) at most. Larger data
# are thinned, to limit memory.
MOST_CELLS = 20_000_000
# Providers are clustered on this many principal components of their case mix. The value is a
# judgement that later components hold mostly noise.
AXES = 8
# The tree is cut at most this many levels down, which allows 64 groups. It is a judgement.
MOST_DEPTH = 6
# Each extra group must give positivity to this share of all providers, and to at least one. The
# value is a judgement, which keeps groups from being split for a trivial gain.
LEAST_GAIN = 0.01
# A group's description names a covariate only if it differs from all patients' by this many
# standard deviations (or by this Cohen's h). It is a conventional cut-off for imbalance.
NOTABLE = 0.25
# A description names at most this many covariates, to stay short.
MOST_NAMED = 3


@dataclass(frozen=True)
class Referrals:
    """Some patients' propensities (patients × providers), their providers and their weights."""

    propensities: Floats
    providers: Integers
    weights: Floats
    shares: Floats
    sizes: Floats

    def verdicts(self, members: Integers) -> int:
        """Count the `members` that have positivity when standardized to their pooled patients."""
        rows = np.flatnonzero(np.isin(self.providers, members) & (self.weights > 0))
        if len(members) < 2 or not len(rows):
            return 0
        within = self.propensities[np.ix_(rows, members)]
        shares = self.shares[members]
        ratios = (
            within / (within.sum(axis=1, keepdims=True) + TINY_SINGLE) / (shares / shares.sum())
        )
        own = np.searchsorted(members, self.providers[rows])
        least = reach(own, ratios[np.arange(len(rows)), own], len(members))
        beyond = np.average(ratios < least, axis=0, weights=self.weights[rows])
        passing = int(np.sum(share_unreached(beyond, self.sizes[members]) <= MOST_UNREACHED))
        return passing if passing > 1 else 0


def find_groups(fit: tmle.Fit, providers: Integers, sizes: Floats) -> Integers:
    """Return each provider's group, numbered from 0 by size. Only the provider model is read.

    Providers are joined by Ward's method, on the Hellinger distance between their case mixes. The
    tree is then cut where the most providers have positivity within their own group.
    """
    referrals = _referrals(fit, providers, sizes)
    mixes = np.sqrt(referrals.propensities / referrals.shares).T
    mixes -= mixes.mean(axis=0)
    if len(sizes) < 4 or not mixes.any():
        return np.zeros(len(sizes), dtype=int)
    directions, lengths, _ = svds(mixes, min(AXES, min(mixes.shape) - 1), random_state=0)
    least_gain = max(1, LEAST_GAIN * len(sizes))

    def best_cut(node: Any, depth: int) -> tuple[int, list[Integers]]:
        members = np.sort(node.pre_order())
        together = referrals.verdicts(members)
        most = np.sum(share_unreached(np.zeros(len(members)), sizes[members]) <= MOST_UNREACHED)
        if node.is_leaf() or depth == MOST_DEPTH or most - together < least_gain:
            return together, [members]
        (left, some), (right, others) = (best_cut(n, depth + 1) for n in (node.left, node.right))
        if left + right - together >= least_gain * (len(some) + len(others) - 1):
            return left + right, some + others
        return together, [members]

    _, found = best_cut(hierarchy.to_tree(hierarchy.ward(directions * lengths)), 0)
    groups = np.empty(len(sizes), dtype=int)
    for number, members in enumerate(sorted(found, key=lambda m: (-sizes[m].sum(), m[0]))):
        groups[members] = number
    return groups


def _referrals(fit: tmle.Fit, providers: Integers, sizes: Floats) -> Referrals:
    step = len(providers) * len(sizes) // MOST_CELLS + 1
    parts = [(block.rows[::step], block.raw("provider")[::step].copy()) for block in fit.blocks()]
    rows, propensities = (np.concatenate(part) for part in zip(*parts, strict=True))
    shares = np.bincount(providers, fit.weights) / len(providers)
    return Referrals(propensities, providers[rows], fit.weights[rows], shares, sizes)


def describe(covariates: pd.DataFrame, groups: Integers) -> Sequence[str]:
    """Say how each group's patients differ most from all patients. `groups` codes each row."""
    found: list[list[tuple[float, str]]] = [[] for _ in range(groups.max() + 1)]
    for name, column in covariates.items():
        reading = read_column(column)
        if reading.kind == "codes":
            name = f"the number of codes in {name}"
            reading = Reading(pd.Series(reading.numbers()))
        is_labels = reading.kind == "category" or reading.values.nunique() <= 2
        compare = _labels if is_labels else _amounts
        for group, contrasts in enumerate(found):
            contrasts.append(compare(str(name), reading.values, groups == group))
    notable = [
        sorted((t for t in contrasts if t[0] > NOTABLE), reverse=True) for contrasts in found
    ]
    return [
        "; ".join(text for _, text in contrasts[:MOST_NAMED]) or "much like all patients"
        for contrasts in notable
    ]


def _labels(name: str, column: pd.Series, inside: Any) -> tuple[float, str]:
    """Return the largest Cohen's h between the group and all patients, and a description.

    The description names the level that differs most. If there are only two levels, it names the
    one that is commoner in the group.
    """
    overall = column.value_counts(normalize=True)
    here = column[inside].value_counts(normalize=True).reindex(overall.index, fill_value=0)
    gaps = 2 * (np.arcsin(np.sqrt(here)) - np.arcsin(np.sqrt(overall))).abs()
    if not gaps.max() > 0:
        return 0.0, ""
    level = here.idxmax() if len(gaps) == 2 else gaps.idxmax()
    text = f"{name} is {level} for {here[level]:.0%} (all patients: {overall[level]:.0%})"
    return float(gaps.max()), text


def _amounts(name: str, column: pd.Series, inside: Any) -> tuple[float, str]:
    """Compare the 10th and 90th percentiles, which show a narrower spread as well as a shift."""
    here = column[inside].quantile([0.1, 0.9])
    overall = column.quantile([0.1, 0.9])
    if here.isna().any():
        return 0.0, ""

    def span(ends: pd.Series) -> str:
        return " to ".join(
            f"{float(f'{end:.3g}'):,g}" if isinstance(end, float) else str(end)[:10] for end in ends
        )

    gap = float((here - overall).abs().max() / column.std())
    return gap, f"{name} mostly {span(here)} (all patients: {span(overall)})"
