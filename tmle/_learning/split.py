"""A split into folds: the tables that the Super Learner gets on it, and when a fit is reused."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from superlearn import CrossFit, cross_fit, make_folds, read_column
from tmle._data.study import Study
from tmle._interface.nuisances import AnyNuisance, Derived, Probability, Propensity
from tmle._learning.known import Known
from tmle._learning.safeguards import Safeguards
from tmle._types import Booleans, Floats, Integers

_FIXED_SEED = 1  # It must differ from the seed in `canonical_order`, whose shuffle it would undo.


def choose_learners(
    learners: Any, nuisances: Mapping[str, AnyNuisance], inherited: Mapping[str, Any]
) -> dict[str, Any]:
    """Return each nuisance's learners: by its name, else its role, else the inherited ones."""
    names = [name for name, nuisance in nuisances.items() if not isinstance(nuisance, Derived)]
    roles = {name: name.partition(":")[0] for name in names}
    if isinstance(learners, Known):
        raise ValueError(f"Say which nuisance is known: learners={{name: Known(...)}}, of {names}.")
    if not isinstance(learners, Mapping):
        learners = {} if learners is None else dict.fromkeys(names, learners)
    if names and (unknown := [key for key in learners if key not in [*roles, *roles.values()]]):
        raise ValueError(f"`learners` names {unknown}, but the nuisances are {names}.")
    chosen = {}
    for name, role in roles.items():
        chosen[name] = learners.get(name, learners.get(role, inherited.get(name, "default")))
        if isinstance(learners.get(role), Known) and name not in learners:
            served = [n for n in names if n == role or (roles[n] == role and n not in learners)]
            if any(nuisances[other] != nuisances[name] for other in served):
                raise ValueError(f"Known({role!r}) cannot also serve {name!r}. Give that its own.")
    return chosen


def flattened(learners: Any) -> list[Any]:
    """Return every name and estimator in a nuisance's learners, however they are nested."""
    if isinstance(learners, Mapping):
        learners = list(learners.values())
    if isinstance(learners, list | tuple):
        return [entry for each in learners for entry in flattened(each)]
    return [learners]


def estimators_in(learners: Any) -> list[Any]:
    """Return the user's own objects among the learners, which a later fit knows by identity."""
    return [entry for entry in flattened(learners) if not isinstance(entry, str | None)]


def is_built_in(learners: Any) -> bool:
    """Say whether the learners are all named ones, with no estimator of the user's."""
    return all(isinstance(entry, str) for entry in flattened(learners))


def draw_seeds(random_state: Any, repeats: int) -> list[int]:
    return list(np.random.default_rng(random_state).integers(2**31, size=repeats).tolist())


def draw_folds(study: Study, order: Integers, folds: Any, seed: int, is_first: bool) -> Integers:
    """Return each row's fold: clusters stay whole, and the first treatment is spread evenly.

    When the treatment has more levels than there are folds, a level may have few rows, and its
    estimate depends on which of them share a fold. Nobody should be able to pick a result by trying
    seeds. In that case the first split therefore ignores `seed`, and depends only on the data,
    through the canonical order.
    """
    size = study.sample.size
    clusters = study.sample.clusters
    if np.ndim(folds):
        return make_folds(size, folds, groups=clusters)
    strata = study.treatment(study.treatments[0]).codes[order] if study.treatments else None
    groups = None if clusters is None else clusters[order]
    labels = np.empty(size, dtype=int)
    is_by_content = is_first and strata is not None and strata.max() >= folds
    seed = _FIXED_SEED if is_by_content else seed
    labels[order] = folds_among(study.sample.has_weight[order], folds, strata, groups, seed)
    return labels


def folds_among(
    has_weight: Booleans, folds: Any, strata: Integers | None, groups: Integers | None, seed: int
) -> Integers:
    """Draw the folds that the rows with weight would have by themselves.

    A row of weight zero takes the fold of its group, or else the first fold.
    """
    units = np.arange(len(has_weight)) if groups is None else groups
    if has_weight.all() or len(np.unique(units[has_weight])) < folds:
        return make_folds(len(units), folds, strata=strata, groups=groups, random_state=seed)
    of_unit = np.zeros(units.max() + 1, dtype=int)
    of_unit[units[has_weight]] = make_folds(
        int(has_weight.sum()),
        folds,
        strata=None if strata is None else strata[has_weight],
        groups=None if groups is None else groups[has_weight],
        random_state=seed,
    )
    return of_unit[units]


@dataclass(eq=False)
class Split:
    """One draw of folds, and how to learn on them.

    A later fit to the same data may reuse the split, and with it whatever was learned.

    Attributes
    ----------
    order
        The rows' positions in canonical order, in which the learners get them.
    folds
        Each row's fold, in the data's own order.
    fitted
        The cross-fits made so far, each with its learners, keyed by a hash of their inputs.
    """

    learners: dict[str, Any]
    order: Integers
    folds: Integers
    seed: int
    n_jobs: int | None
    short_stacking: bool
    safeguards: Safeguards
    fitted: dict[str, tuple[Any, CrossFit]] = field(default_factory=dict)
    _columns: dict[tuple[str, str, bool], Any] = field(default_factory=dict, init=False)

    @cached_property
    def places(self) -> Integers:
        """Each row's place in the canonical order."""
        places = np.empty_like(self.order)
        places[self.order] = np.arange(len(places))
        return places

    def __getstate__(self) -> dict[str, Any]:
        # `_columns` is a copy of the data that few workers would read, so it is not sent.
        return vars(self) | {"_columns": {}}

    def again(
        self, learners: dict[str, Any], n_jobs: int | None, safeguards: Safeguards
    ) -> "Split":
        """Return a split with these folds, which starts with all that this one has fitted."""
        settings = self.seed, n_jobs, self.short_stacking, safeguards
        return Split(learners, self.order, self.folds, *settings, fitted=dict(self.fitted))

    def visiting_order(self, study: Study) -> Integers:
        """Return the rows fold by fold and cluster by cluster, and otherwise in canonical order."""
        keys = [self.folds[self.order]]
        if study.sample.clusters is not None:
            keys.insert(0, pd.factorize(study.sample.clusters[self.order])[0])
        return self.order[np.lexsort(keys)]

    def table(self, study: Study, name: str, substitutes: Mapping[str, str]) -> pd.DataFrame:
        """Return a nuisance's predictors in canonical order, with treatments as categories.

        A user's own estimator may pick columns by position or by type, so it gets the columns as
        they were given.
        """
        nuisance = study.nuisances[name]
        is_tidied = is_built_in(self.learners[name])
        columns = {}
        for column in sorted(nuisance.on, key=str) if is_tidied else nuisance.on:
            key = column, substitutes.get(column, column), is_tidied
            if key not in self._columns:
                self._columns[key] = _predictor(study, *key).array.take(self.order)
            columns[column] = self._columns[key]
        if is_tidied:
            columns = self.safeguards.predictors_for(study, name, columns)
        if (varying := nuisance.varying) is not None and pd.isna(columns[varying]).any():
            # The treatment is missing only outside `where`. Any value will do for those rows, since
            # they are predicted at every level and not learned from.
            columns[varying] = pd.Series(columns[varying]).ffill().bfill().array
        return pd.DataFrame(columns or {"constant": np.zeros(len(self.order))}, copy=False)

    def cross_fit(
        self,
        study: Study,
        name: str,
        table: pd.DataFrame,
        target: Floats,
        weights: Floats,
        target_type: Any,
        learners: Any,
    ) -> CrossFit:
        """Cross-fit a model, or return an earlier one with the same inputs and learners.

        `table` may hold several copies of the rows, one below the other.
        """
        nuisance = study.nuisances[name]
        sample = study.sample
        copies = len(table) // len(self.order)
        digests = [_digest(column) for _, column in table.items()]
        digests += [_digest(pd.Series(vector)) for vector in (target, weights)]
        key = str((digests, list(table), type(nuisance), target_type, nuisance.varying))
        if key in self.fitted and flattened(self.fitted[key][0]) == flattened(learners):
            return self.fitted[key][1]
        has_groups = copies > 1 or sample.clusters is not None
        try:
            model = cross_fit(
                table,
                target,
                target_type=target_type,
                learners=learners,
                metalearner=metalearner_for(nuisance, target_type),
                folds=np.tile(self.folds[self.order], copies),
                short_stacking=self.short_stacking,
                varying=nuisance.varying,
                sample_weight=weights,
                groups=np.tile(sample.units[self.order], copies) if has_groups else None,
                n_jobs=self.n_jobs,
                random_state=self.seed,
            )
        except ValueError as error:
            hint = f"To give this nuisance its own learners, pass learners={{{name!r}: ...}}."
            raise ValueError(f"While learning {name!r}: {error} {hint}") from error
        self.fitted[key] = learners, model
        return model


def metalearner_for(nuisance: AnyNuisance, target_type: str) -> str:
    """Choose the loss for the ensemble weights: log loss if a probability will be inverted.

    Squared error can hardly tell 0.002 from 0.0002, but their inverses differ tenfold.
    """
    is_inverted = isinstance(nuisance, Propensity | Probability) and target_type == "binary"
    return "log_loss" if is_inverted else "nnls"


def _digest(column: pd.Series) -> str:
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"):
        try:
            column = pd.util.hash_pandas_object(column, index=False)
        except TypeError:  # lists of codes, as a user's estimator gets them
            column = pd.util.hash_pandas_object(column.map(str), index=False)
    return hashlib.sha256(column.to_numpy().tobytes()).hexdigest()


def _predictor(study: Study, name: str, source: str, is_tidied: bool) -> pd.Series:
    """Return the column `source`, with the type of the predictor `name` that it supplies."""
    column = study.data[source]
    if name in study.treatments:
        return _as_category(column, name, study.treatment(name).levels)
    reading = study.covariates[name]
    if reading.kind == "codes" and not is_tidied:
        return column
    if reading.kind != "category":
        return reading.values if source == name else read_column(column).values
    if not (is_tidied or reading.doubt):
        return column
    categories = reading.values.cat.categories
    if not reading.values.cat.ordered:  # they may run as they first appeared
        categories = categories[np.argsort([str(category) for category in categories])]
    if source == name:
        return reading.values.cat.reorder_categories(categories)
    codes = categories.astype(object).get_indexer(pd.Index(column, dtype=object))
    return pd.Series(pd.Categorical.from_codes(codes, categories))


def _as_category(column: pd.Series, name: str, levels: list[Hashable]) -> pd.Series:
    places, found = column.factorize()
    known = pd.Index(levels, dtype=object).get_indexer(pd.Index(found.tolist(), dtype=object))
    codes = np.append(known, -1)[places]
    if set(levels) == {0, 1}:
        # The learners predict at 0 and then at 1, so those must be the first and second levels.
        return pd.Series(np.where(codes < 0, np.nan, codes))
    # Labels that read as numbers would be taken for a dose by a user's estimator.
    numeric = pd.to_numeric(pd.Series(levels).astype(str), errors="coerce").notna().any()
    labels = [f"{name}={level!r}" if numeric else str(level) for level in levels]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(labels)))
