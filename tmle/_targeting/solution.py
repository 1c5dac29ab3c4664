"""An estimand solved on one split: its nuisances, its values, and their influence function."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np

from tmle._data.blocks import Blocks, Rule
from tmle._data.study import Study
from tmle._data.trial import Adjustment
from tmle._interface.nuisances import Derived, Hazard, Regression
from tmle._learning.split import Split
from tmle._numerics.guards import TINY
from tmle._targeting.estimators import Estimator
from tmle._targeting.replay import Key, Nuisances, Replay
from tmle._targeting.shifted import change_with_targets
from tmle._targeting.update import Update
from tmle._types import Floats, Integers

OfBlock = Callable[[Replay], Mapping[str, Any]]
Found = TypeVar("Found")
# A sparse pass takes blocks this many times as long. Even if a formula does form a rows × levels
# array, that array is then only 64 MB.
_SPARSE_STRETCH = 16
# A score is solved once it is below this share of its target's range. Each value is far below a
# usual standard error, and well above the rounding error of its floating-point precision.
_DOUBLE_TOLERANCE = 1e-10
_SINGLE_TOLERANCE = 1e-5
# In `mean_influence`, a standard error counts as at least this many tolerances. A score that is
# solved to tolerance then shows as about 0.01 standard errors at most, even with no noise.
_LEAST_ERROR_IN_TOLERANCES = 100


class Solution(Nuisances):
    """What `solve` builds up, a nuisance and a targeting step at a time.

    Attributes
    ----------
    values
        The estimates of the parameters.
    scores, bounded
        By nuisance: the largest score that remains, as |Σ w H (Y − Q)| / Σ w |H|, and the share of
        predictions that were bounded.
    support
        By targeted regression: Σ w |H|, Σ (w H)² and Σ w |H| Y for each column, where w is the
        survey weight and Y is scaled to [0, 1].
    adjustments
        In a trial, for each nuisance that got the trial's outcome model, how far it adjusted.
    tolerance
        A score counts as solved once it is below this share of its target's range.
    """

    def __init__(self, study: Study, split: Split, estimator: Estimator, bound: float) -> None:
        super().__init__(study)
        self.split = split
        self.estimator = estimator
        self.bound = bound
        times = [n.time for n in study.nuisances.values() if isinstance(n, Hazard)]
        width = study.width + max([0, *(4 * len(study.treatment(t).levels) for t in times)])
        width *= 1 if study.is_wide else 2  # a double takes the room of two cells
        self.blocks = Blocks(study.sample, split.visiting_order(study), width, split.n_jobs)
        self.has_interval = estimator.is_efficient or not study.nuisances
        self.tolerance = _SINGLE_TOLERANCE if study.is_wide else _DOUBLE_TOLERANCE
        self.values: Floats = np.zeros(len(study.parameters))
        self.scores: dict[str, float] = {}
        self.bounded: dict[str, float] = {}
        self.support: dict[str, Floats] = {}
        self.adjustments: dict[str, Adjustment] = {}
        self._applied: list[Update] = []
        self._found: dict[Callable[..., Any], Any] = {}

    @property
    def is_untargeted(self) -> bool:
        """Whether there are models, and the estimand has none of them targeted."""
        nuisances = self.study.nuisances.values()
        return bool(nuisances) and not any(each.targeted for each in nuisances)

    def __getstate__(self) -> dict[str, Any]:
        # The cache is large, and no worker reads it.
        state: dict[str, Any] = vars(self) | {"_found": {}}
        if self.study.is_left_behind(self.study.width):
            state.pop("targeted", None)
            state.pop("_kept_influence", None)
        return state

    @cached_property
    def targeted(self) -> dict[Key, Floats]:  # type: ignore[override]
        """This is reached only if a worker left the matrices behind. The steps are taken again."""
        self.targeted = {}
        for update in self._applied:
            self._apply_once(update)
        return self.targeted

    def once(self, find: Callable[["Solution"], Found]) -> Found:
        """Return `find(self)`. The result is cached, because it takes a pass over the rows."""
        if find not in self._found:
            self._found[find] = find(self)
        return cast(Found, self._found[find])

    @property
    def targeted_regressions(self) -> dict[str, Regression | Derived]:
        return {
            name: nuisance
            for name, nuisance in self.study.nuisances.items()
            if isinstance(nuisance, Regression | Derived) and nuisance.targeted
        }

    def gather(
        self,
        function: OfBlock,
        how: Mapping[str, Rule] | None = None,
        *,
        parallel: bool = True,
        is_sparse: bool = False,
    ) -> dict[str, Any]:
        """Make one pass over the rows, and merge what `function` returns for each block.

        Pass `is_sparse` if the function forms no rows × levels array. Its blocks are then longer.
        """
        width = max(self.blocks.width // (_SPARSE_STRETCH if is_sparse else 1), 1)
        blocks = replace(self.blocks, width=width)
        return blocks.gather(partial(self._apply, function), how or {}, parallel=parallel)

    def advance(self, update: Update) -> None:
        if self.study.keeps(self.study.width):
            self._apply_once(update)
            self._applied.append(update)
        else:
            self.updates.append(update)

    def _apply_once(self, update: Update) -> None:
        views = {str(view): view for view in (None, *self.study.nuisances[update.name].views)}

        def moved(block: Replay) -> dict[str, Floats]:
            given = [None, *(block.clever(update.name).views if len(views) > 1 else [])]
            return {key: block.moved(update, view) for key, view in views.items() if view in given}

        for key, values in self.gather(moved, dict.fromkeys(views, "rows"), parallel=False).items():
            self.targeted[update.name, views[key]] = values

    def limits(self, name: str) -> tuple[float, float]:
        """Return the range that a nuisance is scaled by for targeting."""
        stated = getattr(self.study.nuisances[name], "limits", name)
        return self.predictions[stated].scale.limits if isinstance(stated, str) else stated

    def terms(self, block: Replay, formula: Callable[..., Floats], *arguments: Any) -> Floats:
        """Return a formula of the estimand's that must have a column for each parameter."""
        terms = block.evaluate(formula, *arguments)
        parameters = self.study.parameters
        if terms.shape[1] != len(parameters):
            raise ValueError(
                f"{type(self.study.estimand).__name__}.{formula.__name__} returned shape "
                f"{terms.shape}. Return rows × parameters: `parameters` names {len(parameters)}, "
                f"{parameters[:5]}."
            )
        return terms

    def influence(self, rows: Integers) -> Floats:
        if self.study.keeps(self.study.width):
            return self._kept_influence[rows]
        return np.asarray(self.block_influence(self.block(rows)))

    @cached_property
    def influence_moments(self) -> tuple[Floats, Floats]:
        """The mean of the whole influence function, and the standard error of that mean."""
        sample = self.study.sample
        self.influence(self.blocks.order[:1])  # This fills the cache once, not in every worker.

        def moments(rows: Integers) -> dict[str, Floats]:
            terms = self.influence(rows)
            return {"sum": sample.weights[rows].astype(terms.dtype) @ terms, "variance": terms}

        sums = self.blocks.gather(moments, {"variance": "variance"})
        return sums["sum"] / sample.size, np.sqrt(sums["variance"])

    @property
    def mean_influence(self) -> Floats:
        """The mean of the whole influence function, in standard errors. Targeting makes it 0."""
        mean, error = self.influence_moments
        ranges = [high - low for low, high in map(self.limits, self.scores)]
        scale = np.maximum(np.abs(self.values), max(ranges, default=0))
        rounding = _LEAST_ERROR_IN_TOLERANCES * self.tolerance * scale
        return np.asarray(mean / np.maximum(error, np.maximum(rounding, TINY)))

    @cached_property
    def _kept_influence(self) -> Floats:
        kept = self.gather(lambda block: {"D": self.block_influence(block)}, {"D": "rows"})["D"]
        return np.asarray(kept, dtype=float)

    @property
    def values_for_blocks(self) -> Floats:
        return self.values.astype(np.float32 if self.study.is_wide else float)

    def plug_in(self, block: Replay) -> Floats:
        return self.terms(block, self.study.estimand.plug_in)

    def efficient_influence(self, block: Replay) -> Floats:
        return self.terms(block, self.study.estimand.influence, self.values_for_blocks)

    def weighted_residuals(self, block: Replay, factors: Mapping[str, Any]) -> Floats:
        """Return Σ factor × α (Y − Q), given a factor for each of some regressions."""
        shifts = {name: factor * block.residual(name) for name, factor in factors.items()}
        return change_with_targets(block, self.efficient_influence, shifts)

    def block_influence(self, block: Replay) -> Floats:
        """Return the influence function that the variance is based on.

        With population="sample" the covariates are fixed, so only Σ α (Y − Q) is kept.
        """
        if self.estimator.population == "sample":
            return self.weighted_residuals(block, dict.fromkeys(self.targeted_regressions, 1))
        return self.efficient_influence(block)

    def _apply(self, function: OfBlock, rows: Integers) -> Mapping[str, Any]:
        return function(self.block(rows))
