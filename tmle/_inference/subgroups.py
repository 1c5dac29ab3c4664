"""One estimand fitted within each subgroup, with the joint influence function."""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from superlearn import make_folds, run_parts
from tmle._data.sample import Sample
from tmle._inference import printing
from tmle._inference.estimate import Estimate, found_among, joint
from tmle._inference.fit import Fit
from tmle._inference.labels import Selection, by_parts, has_slice, parts_of
from tmle._learning.split import estimators_in
from tmle._types import Integers


class Subgroups(Fit):
    """What `estimate` returns with `by=`. Indexing by a subgroup gives its own `Fit`.

    `fit["F"] - fit["M"]` is a contrast, and `fit["F", 1]` is `fit["F"][1]`. `fit[:, 1]` is level 1
    in each subgroup, and so is `fit[1]` unless a level and a subgroup have the same label. Tables
    of diagnostics have a part for each subgroup.
    """

    def __init__(self, fits: Mapping[Hashable, Fit], by: Any) -> None:
        together = joint(fits)
        first = next(iter(fits.values()))
        Estimate.__init__(
            self, together._values, together._labels, together._gradients, together._quantities
        )
        self._fits = dict(fits)
        self._by = by
        self.estimand = first.estimand
        self.outcome = first.outcome
        self.estimator = first.estimator
        self.population = first.population
        self.bound = first.bound
        self.weights = first._sample.whole.weights
        self.folds = np.zeros(first._sample.whole.size, int)
        for fit in fits.values():
            self.folds[fit._sample.members] = fit.folds
        self.scores = pd.DataFrame([fit.scores for fit in fits.values()]).max()
        self.bounded = pd.DataFrame([fit.bounded for fit in fits.values()]).max()
        missing = pd.DataFrame([fit.missing_covariates for fit in fits.values()])
        self.missing_covariates = missing.sum().astype(int)

    @property
    def mean_influence(self) -> pd.Series:
        parts = {label: fit.mean_influence for label, fit in self._fits.items()}
        return pd.Series(pd.concat(parts))

    def textbook(self) -> "Subgroups":
        return Subgroups({label: fit.textbook() for label, fit in self._fits.items()}, self._by)

    def spread(self) -> pd.DataFrame:
        return self._stacked(Fit.spread)

    def learners(self) -> pd.DataFrame:
        return self._stacked(Fit.learners)

    def overlap(self) -> pd.DataFrame:
        return self._stacked(Fit.overlap)

    def positivity(self, name: str | None = None) -> pd.DataFrame:
        return self._stacked(lambda fit: fit.positivity(name))

    def balance(self, name: str | None = None, *, population: Hashable = None) -> pd.DataFrame:
        return self._stacked(lambda fit: fit.balance(name, population=population))

    def characteristics(self, covariates: Any = None, *, formatted: bool = False) -> pd.DataFrame:
        return self._stacked(lambda fit: fit.characteristics(covariates, formatted=formatted))

    def benchmark(self, covariates: Any = None) -> pd.DataFrame:
        return self._stacked(lambda fit: fit.benchmark(covariates))

    def predictions(self, name: str, *, raw: bool = False) -> pd.DataFrame:
        parts = [fit.predictions(name, raw=raw) for fit in self._fits.values()]
        places = np.concatenate([fit._sample.members for fit in self._fits.values()])
        return pd.concat(parts).iloc[np.argsort(places)]

    @property
    def _described(self) -> tuple[list[Fit], Any]:
        return list(self._fits.values()), self._by

    @property
    def _subgroups(self) -> Mapping[Hashable, Estimate]:
        return self._fits

    def _find(self, key: Any) -> Estimate | None:
        """Read a key as (subgroup, key within its fit), where either may be partial or absent."""
        if isinstance(key, list):
            return found_among([self], key)
        outer, inner = self._divided(key)
        if not has_slice(outer) and outer in self._fits:
            return _within(self._fits[outer], inner)
        labels = list(self._fits)
        chosen = by_parts(labels, outer)
        if chosen is None and not self._shares_labels_with_its_fits:
            chosen = Selection(list(range(len(labels))), labels)
            inner = parts_of(key)
        if chosen is None:
            return None
        found = {}
        for row, label in zip(*chosen, strict=True):
            if (own := _within(self._fits[labels[row]], inner)) is None:
                return None
            found[label] = own
        return joint(found)

    def _divided(self, key: Any) -> tuple[Any, tuple[Any, ...]]:
        parts = parts_of(key)
        count = len(parts_of(next(iter(self._fits))))
        return parts[0] if count == 1 else parts[:count], parts[count:]

    @cached_property
    def _shares_labels_with_its_fits(self) -> bool:
        """If so, fit[1] could be a subgroup while fit[0] is a level, so a level needs fit[:, 0]."""
        within = [label for fit in self._fits.values() for label in (*fit, *fit._parameters)]
        return not set(parts_of(tuple(self._fits))).isdisjoint(parts_of(tuple(within)))

    def _not_found(self, key: Any) -> str:
        label, fit = next(iter(self._fits.items()))
        every = ", ".join(":" for _ in parts_of(label))
        return (
            f"No subgroup, or estimate in each, is labelled {key!r}. Use {list(self._fits)[:10]}. "
            f"For one estimate in every subgroup, write [{every}, {fit._parameters._labels[0]!r}]."
        )

    def _of_one(self, *_: Any, **__: Any) -> Any:
        """Refuse what only a single subgroup's fit can do."""
        label = next(iter(self._fits))
        raise ValueError(f"Each subgroup has its own models. Choose one first: fit[{label!r}].")

    blocks = gather = calibration = variances = design_effects = plot_overlap = _of_one

    def _stacked(self, table: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        tables = {label: table(fit) for label, fit in self._fits.items()}
        return pd.concat(tables, names=self._by if isinstance(self._by, list) else [self._by])

    def _heading(self) -> list[str]:
        title = printing.heading(self._solution, 1)[0]
        facts = f"{len(self.folds):,} rows, fitted within each level of {self._by}"
        if self._solution.estimator.is_textbook:
            facts += f", {printing.TEXTBOOK}"
        return [title, facts]

    def _notes(self) -> list[str]:
        notes = [] if self.has_interval else [f"The {self.estimator} estimator has no interval."]
        first = next(iter(self._fits))
        notes.append(f"To see a subgroup's models, print its fit, such as fit[{first!r}].")
        for label, fit in self._fits.items():
            notes += [f"Where {self._by} is {label!r}: {text}" for text in fit._notes_on_splits()]
            notes += [f"Warning: Where {self._by} is {label!r}: {text}" for text in fit._warnings]
        return notes


def _within(fit: Fit, parts: tuple[Any, ...]) -> Estimate | None:
    return fit._find(parts[0] if len(parts) == 1 else parts) if parts else fit


def fit_subgroups(
    fit: "partial[Fit]", sample: Sample, by: Any, folds: Any, reuse: Fit | None
) -> Subgroups:
    """Fit within each subgroup. `fit` is `estimate`, with the estimand and the options given."""
    labels = make_folds(sample.size, folds) if np.ndim(folds) else None
    subgroups = sample.subgroups(by)
    calls = {}
    for label, members in subgroups.items():
        own = {
            "folds": folds if labels is None else labels[members],
            "reuse": None if reuse is None else reuse[label],
        }
        calls[f"Where {by} is {label!r}"] = partial(_fit_within, fit, sample, members, own)
    shared = [sample, *fit.args, *estimators_in(fit.keywords["learners"])]
    if isinstance(reuse, Subgroups):
        shared += {each._sample.whole for each in reuse._fits.values()} - {sample}
    sizes = list(map(len, subgroups.values()))
    fits = run_parts(
        calls, sizes, shared=shared, n_jobs=fit.keywords["n_jobs"], label="Subgroups done"
    )
    return Subgroups(dict(zip(subgroups, fits, strict=True)), by)


def _fit_within(
    fit: Callable[..., Fit], sample: Sample, members: Integers, options: dict[str, Any]
) -> Fit:
    return fit(data=sample.part(members), **options)
